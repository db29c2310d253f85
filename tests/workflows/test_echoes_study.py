"""The study of several echoes, on one smaller head."""

import pytest

import cvdask
from workflows.subject import echoes_study

SMALL = {"shape": (28, 28, 14)}


@pytest.mark.parametrize("phase", [True, False])
def test_four_echoes_are_more_precise_than_one_and_unbiased(phase):
    simulation = cvdask.simulate("multi-echo", noise="white", **SMALL)
    found = echoes_study.precision(simulation, phase)
    assert found["error ratio"] <= 0.6
    assert 0.95 <= found["slope"] <= 1.05
    assert 0.92 <= found["coverage"] <= 0.98
    assert found["T2* ratio"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("t2star", echoes_study.HEADS)
def test_all_echoes_find_more_than_any_one_and_than_tedana_with_nilearn(t2star):
    simulation = cvdask.simulate("multi-echo", **SMALL, **echoes_study.HEADS[t2star])
    found = {
        name: row["all"] for name, row in echoes_study.detection(simulation, (4, 6, 8)).items()
    }
    del found["all echoes, magnitude"]
    assert found.pop("all echoes") > max(found.values())


def test_a_change_that_does_not_grow_with_echo_time_is_not_active():
    found = echoes_study.specificity(0, "physiological", **SMALL)
    assert found["with one echo"] > 0.8
    assert found["artefact active"] <= 0.05
    assert found["artefact flagged"] > 0.8
    assert found["BOLD flagged"] < 0.01
    assert found["false in 2,500"] <= 1
