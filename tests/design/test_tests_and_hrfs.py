"""The designs of --test, --hrf fir and --hrf FILE, and the factor for one typical event."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvdask.core.errors import InputError
from cvdask.design.contrasts import parse_rows
from cvdask.design.hrf import LAGS, _glover
from cvdask.design.regressors import shifted
from cvdask.design.typical_event import event_scale
from cvdask.io.config import read_config
from tests.designs import a_run, blocks, design_of, saved

ONSETS = np.array([11, 37, 70, 95.5, 133, 160, 199, 231.2, 263, 300, 327, 365])
RUN = a_run(200)


def events(duration=0, **columns):
    return blocks(ONSETS, duration, trial_type=list("abcabcbacacb"), **columns)


@given(st.lists(st.permutations(["a;b", "x=1", "no-go", "c"]), min_size=1, max_size=1))
def test_rows_are_parted_by_the_semicolons_that_are_in_no_name(orders):
    first, second, third, _ = names = orders[0]
    name, rows = parse_rows(f"any={first} - {second} ;2*{third};", names, "test")
    assert (name, rows.tolist()) == ("any", [[1, -1, 0, 0], [0, 0, 2, 0]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"test": "bad=a - b; b - c; a - c"}, "test 'bad=.*cannot be estimated: its row 3"),
        ({"test": "bad=a; b - b"}, "test 'bad=.*all zero"),
        ({"test": "bad=a; d"}, "test 'bad=.*names 'd', which is not a condition"),
        ({"test": "a=b; c"}, "'a' is taken"),
        ({"contrast": "bad=a; b"}, "'bad=a; b' has several rows. Give it as --test"),
        ({"hrf": "glovr"}, "'glovr'. Give one of glover, spm, learned, fir, or a file"),
    ],
)
def test_what_cannot_be_tested_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        design_of(RUN, events=events(), **settings)


def test_a_test_of_conditions_that_always_come_together_is_named():
    twice = pd.concat([events(), events().query("trial_type == 'a'").assign(trial_type="d")])
    with pytest.raises(InputError, match="the test 'any' cannot be estimated"):
        design_of(RUN, events=twice, test="any=a; d")


@pytest.mark.parametrize("duration", [0, 0.6, 2, 7.4])
def test_the_lags_are_nilearns_but_for_their_scale(duration):
    peer = pytest.importorskip("nilearn.glm.first_level")
    design = design_of(RUN, events=events(duration), hrf="fir")
    assert design.basis == tuple(f"{lag}s" for lag in range(0, 21, 2))
    timing = np.array([ONSETS, [duration] * 12, [1] * 12])[:, design.timing.condition == 0]
    theirs = peer.compute_regressor(timing, "fir", 2.0 * np.arange(200), fir_delays=range(11))[0]
    assert np.corrcoef(design.task[0, :, :11].ravel(), theirs.ravel())[0, 1] > 0.995
    np.testing.assert_allclose(design.task[0, :, 3].sum(), 4 * max(duration / 2, 1))


def test_each_lag_of_a_condition_or_a_contrast_is_a_map_and_a_test_has_none():
    design = design_of(RUN, events=events(), hrf="fir", contrast="d=a - b", test="any=a; c")
    sizes = {name: len(rows) for name, rows in design.contrasts.items()}
    assert list(sizes.items())[:6] == [*dict.fromkeys("abcd", 11).items(), ("any", 22), ("a:0s", 1)]
    assert len(sizes) == 5 + 4 * 11
    assert np.flatnonzero(design.contrasts["d:4s"]).tolist() == [2, 13]
    assert design.weights_of("d:4s").tolist() == design.weights_of("d").tolist() == [[1, -1, 0]]
    np.testing.assert_allclose(shifted(design, 2).task[..., :10], design.task[..., 1:11])


def test_evenly_spaced_events_are_refused_for_fir_with_its_own_cure():
    with pytest.raises(InputError, match="fir needs onsets at varied intervals"):
        design_of(RUN, events=blocks(np.arange(-40, 396, 8), 0), hrf="fir")


@pytest.mark.parametrize(("header", "step"), [("", 0.1), ("time\tvalue\n", 1), (None, 2)])
def test_a_sampled_glover_hrf_gives_glovers_design_at_any_scale(tmp_path, header, step):
    times = np.arange(0, 32, step)
    rows = [f"{t:g}\t" * (header is not None) + f"{37 * _glover(t):f}" for t in times]
    design = design_of(RUN, events=events(3), hrf=saved(tmp_path, (header or "") + "\n".join(rows)))
    np.testing.assert_allclose(design.task, design_of(RUN, events=events(3)).task, atol=0.02)
    assert ("hrf-without-times" in [note.code for note in design.notes]) == (header is None)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.column_stack([1000 * LAGS, _glover(LAGS)]), "peaks after 52.. s"),
        (_glover(LAGS[::20]), "peaks after 10. s"),
        (np.column_stack([_glover(LAGS), LAGS]), "no later than the row before"),
        (np.array([[0, 0], [5, np.nan], [9, 0]]), "Row 2 .* lacks a value"),
        (np.array([[0, 1], [5, 1], [9, 1]]), "flat"),
        (np.arange(7), "largest in its last row"),
        (np.ones((9, 3)), "3 columns"),
    ],
)
def test_a_table_that_is_no_hrf_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        design_of(RUN, events=events(), hrf=table)


def test_a_first_sample_with_a_word_is_not_taken_for_the_header(tmp_path):
    path = saved(tmp_path, "time\tvalue\n0\tabout 0\n3\t0.5\n5\t1\n9\t0.2\n20\t0\n")
    with pytest.raises(InputError, match="both text and numbers"):
        design_of(RUN, events=events(), hrf=path)


def test_a_config_tells_an_hrfs_name_from_its_file(tmp_path):
    for value, wanted in {"fir": "fir", "own.tsv": str(tmp_path / "own.tsv")}.items():
        assert read_config(saved(tmp_path, f'hrf = "{value}"', "c.toml")) == {"hrf": wanted}


@pytest.mark.parametrize("hrf", ["glover", "spm", "fir"])
@pytest.mark.parametrize(("duration", "amplitude"), [(0, 1), (0.05, 1), (2, 3), (20, 1)])
def test_the_event_scale_is_the_peak_of_one_events_regressor(hrf, duration, amplitude):
    table = blocks((20, 101, 187), duration, modulation=amplitude)
    design = design_of(a_run(1000, 0.25), events=table, hrf=hrf)
    assert event_scale(design, "task") == pytest.approx(design.task.max(), rel=0.01)


@pytest.mark.parametrize(
    ("header", "row", "doubtful"),
    [
        ("sd\ttime\thrf\n", "0.1\t{t}\t{value:f}", False),
        ("", "{t}\t{value:f}\t{slope:f}", True),
        ("index\tseconds\ty\n", "{n}\t{t}\t{value:f}", False),
    ],
)
def test_an_hrf_table_may_have_more_columns(tmp_path, header, row, doubtful):
    times = np.arange(0, 32, 0.5)
    curves = enumerate(zip(times, _glover(times), np.gradient(_glover(times)), strict=True))
    rows = [row.format(n=n, t=t, value=value, slope=slope) for n, (t, value, slope) in curves]
    design = design_of(RUN, events=events(3), hrf=saved(tmp_path, header + "\n".join(rows)))
    np.testing.assert_allclose(design.task, design_of(RUN, events=events(3)).task, atol=0.02)
    assert any("the first of its curves" in note for note in design.notes) == doubtful
