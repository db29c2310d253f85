"""The measures of the study of `polar`, on cases whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from workflows import scoring
from workflows.subject import polar_graded, polar_real, polar_study, real_series


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Run one replicate of a section, and return the cells of its first table."""
    monkeypatch.setattr(scoring, "RESULTS", tmp_path)

    def run(section, *arguments):
        polar_study.main([section, *arguments, "--replicates", "1", "--workers", "1"])
        text = (tmp_path / f"polar-{section}.md").read_text()
        table = next(part for part in text.split("\n\n") if part.startswith("|"))
        heading, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
        return [dict(zip(heading, (cell.strip("*") for cell in row), strict=False)) for row in rows]

    return run


def runs_of(volumes, **events):
    values = np.arange(volumes).reshape(1, 1, 1, -1)
    table = pd.DataFrame(events | {"trial_type": "task"})
    return real_series.Runs([values], [table], 2, np.eye(4), np.ones((1, 1, 1), bool))


def test_flips_are_counted_down_the_ranking_and_among_the_active():
    other = np.ones(200)
    other[[1, 9]] = -1
    found = polar_real.SignedMap("", "", -np.arange(200.0), np.ones(200), np.arange(200) < 8)
    top = np.mean([0 / 1, 1 / 2, 1 / 4, 1 / 8, 2 / 16])
    expected = {"top flips": top, "net": 6, "active": 8, "flips": 1}
    assert polar_real.replicated(found, other) == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(0, 3), st.booleans()), min_size=1))
def test_the_order_of_tied_voxels_counts_for_nothing(voxels):
    rank, flags = np.array(voxels).T
    counts = scoring.down_the_ranking(rank, flags)
    assert counts == pytest.approx(scoring.down_the_ranking(rank[::-1], flags[::-1]))
    assert counts[(rank == rank.max()).sum() - 1] == pytest.approx(flags[rank == rank.max()].sum())


def test_ranked_recall_stops_where_a_tenth_are_false():
    sizes = np.array([2] * 5 + [0.4] + [-1] * 5 + [0.7, 0, 0] + [3] * 2)
    assert polar_graded.ranked_recall(sizes, -np.arange(16)) == pytest.approx(10 / 12)


def test_each_half_keeps_its_own_volumes_and_the_events_that_reach_it():
    runs = runs_of(101, onset=[10, 85, 120], onset_logged=[13, 88, 123], duration=10)
    first, second = runs.halves()
    assert first.volumes[0].ravel().tolist() == list(range(50))
    assert second.volumes[0].ravel().tolist() == list(range(50, 100))
    assert first.events[0]["onset"].tolist() == [10, 85]
    assert second.events[0][["onset", "onset_logged"]].values.tolist() == [[-15, -12], [20, 23]]


@given(st.sampled_from(list(polar_real.SHAMS)), st.integers(60, 300), st.integers(0, 2**32))
def test_sham_events_lie_apart_and_within_the_run(kind, volumes, seed):
    true = runs_of(volumes, onset=[10.0], duration=10)
    table = polar_real.with_sham(true, kind, np.random.default_rng(seed)).events[0]
    sham = table[table["trial_type"] == "sham"]
    edges = np.column_stack([sham["onset"], sham["onset"] + sham["duration"]]).ravel()
    assert len(table) - 1 == len(sham) >= 2
    assert (np.diff([0, *edges, 2 * volumes]) >= 0).all()


def test_rows_are_kept_for_each_method_and_setting(study):
    short = ("panels", "--cases", "short", "--methods")
    study(*short, "nilearn")
    [default] = study(*short, "polar")
    assert 0.8 < float(default["nilearn"]) < float(default["polar"]) <= 1
    [strict] = study(*short, "polar", "--set", "threshold=0.99999")
    assert float(strict["polar"]) < float(default["polar"])
    assert study(*short, "nilearn") == [default]


def test_the_true_response_finds_what_a_fixed_one_misses(study):
    rows = study("latency", "--cases", "events", "--methods", "polar", "--set", "hrf=spm")
    recall = {row["Method"]: float(row["Recall"]) for row in rows}
    assert recall["polar true HRF"] > 0.8 > recall["polar with --set"]


def test_house_against_face_replicates(study, real_data, monkeypatch, tmp_path):
    monkeypatch.setenv("CVDASK_TEST_DATA", str(real_data))
    [row] = study("replication", "--cases", "haxby")
    assert max(float(row[name]) for name in ("polar", "nilearn 0 mm", "nilearn 6 mm")) < 0.1
    assert (tmp_path / "polar-replication-haxby.png").exists()


@pytest.mark.parametrize("wrong", [["--set", "hfr=spm"], ["--cases", "haxbi"], ["shams"]])
def test_a_mistyped_name_is_refused_before_any_fit(wrong):
    with pytest.raises(SystemExit, match="2"):
        polar_study.main(wrong)
