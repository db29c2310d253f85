"""Modulators, tests and a file's HRF in a batch."""

import json

import pytest
import xarray as xr

import cvdask
from cvdask.study.status import study_status
from tests.study.studies import QUICK, small_run, write_run

HRF = "0\t0\n3\t0.5\n{}\t1\n10\t0.1\n16\t0\n"


@pytest.fixture
def study(tmp_path):
    for label, other in (("01", "a"), ("02", "b"), ("03", "b")):
        func = write_run(tmp_path, f"sub-{label}_task-tap", small_run(int(label)))
        rows = [(3, "a", 1), (17, other, 2), (36, "a", 4), (47, other, 9), (62, other, 3)]
        lines = ["onset\tduration\ttrial_type\trt", *("{}\t2\t{}\t{}".format(*row) for row in rows)]
        (func / f"sub-{label}_task-tap_events.tsv").write_text("\n".join(lines))
    return tmp_path


def fit(study, **settings):
    paths = cvdask.fit_bids(study, study / "derivatives/out", **QUICK | settings)
    return [xr.open_zarr(path).load() for path in paths]


def test_a_subject_gets_what_it_has_conditions_for_and_the_group_no_test(study):
    lacking, whole, _ = fit(study, modulator=["a:rt", "b:rt"], test="any=a; b:rt")
    assert lacking["condition"].values.tolist() == ["a", "a:rt"]
    assert {"contrast-left-out", "modulator-left-out"} <= set(lacking.attrs["note_codes"])
    assert whole["condition"].values.tolist() == ["a", "b", "a:rt", "b:rt", "any"]
    assert json.loads(whole.attrs["settings"])["test"] == ["any=a; b:rt"]
    (group,) = fit(study, level="group", assume_aligned=True)
    assert sorted(group["condition"].values) == ["a", "a:rt", "b", "b:rt"]


def test_an_hrf_counts_by_its_content(study):
    (path := study / "hrf.tsv").write_text(HRF.format(5))
    identity = fit(study, hrf=path, participant_label="01")[0].attrs["series_identity"]
    path = path.rename(study / "moved.tsv")
    assert fit(study, hrf=path, participant_label="01")[0].attrs["series_identity"] == identity
    path.write_text(HRF.format(6.5))
    assert study_status(study / "derivatives/out")[0].state == "outdated"


def test_a_constant_modulator_costs_a_subject_only_its_own_maps(study):
    events = study / "sub-02/func/sub-02_task-tap_events.tsv"
    events.write_text(events.read_text().replace("a\t4", "a\t1"))
    asked = {"modulator": ["a:rt", "b:rt"], "contrast": "d=a:rt - b:rt", "participant_label": "02"}
    (maps,) = fit(study, **asked)
    assert maps["condition"].values.tolist() == ["a", "b", "b:rt"]
    assert {"contrast-left-out", "modulator-left-out"} <= set(maps.attrs["note_codes"])
    assert study_status(study / "derivatives/out")[0].state == "done"
