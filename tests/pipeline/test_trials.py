"""`cvdask trials`, on series whose every event has a known size."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import cvdask
from cvdask.cli import execute
from cvdask.core.records import Timing
from cvdask.design.hrf import responses
from cvdask.models.trials import decompose
from cvdask.pipeline import trials

SHAPE, VOLUMES = (10, 10, 2), 200


def events_every(seconds):
    onset = np.arange(10, VOLUMES - 20, seconds, dtype=float)
    kinds = np.random.default_rng(0).choice(["a", "=b"], len(onset))
    return pd.DataFrame({"onset": onset, "duration": 1.0, "trial_type": kinds})


def each_events_response(events):
    count, runs = len(events), np.zeros(VOLUMES, int)
    columns = events.onset.values, events.duration.values, np.ones(count), np.arange(count)
    timing = Timing(*columns, runs[:count], np.arange(VOLUMES)[None] * 1.0, "glover")
    return responses(timing, runs, count)[0]


def estimated(folder, series, events, **settings):
    read = cvdask.read_series(complex=series, tr=1)
    design = cvdask.build_design(read, events=events, **settings)
    cvdask.ingest(read, design, folder, mask="none", phase_correction=False, dummy_volumes=0)
    *images, table = cvdask.trials(folder)
    return *(nib.load(path).get_fdata() for path in images), pd.read_csv(table, sep="\t")


def series_of(events, noise, seed=0):
    """The series, and the true (x, y, z, event) changes in percent and in radians."""
    rng, x = np.random.default_rng(seed), each_events_response(events)
    size, turn = rng.normal(3, 2, (2, *SHAPE, len(events))) * np.array([1, 0.01]).reshape(
        2, 1, 1, 1, 1
    )
    errors = rng.normal(0, noise, (*SHAPE, VOLUMES, 2)) @ [1, 1j]
    return (100 + size @ x.T) * np.exp(1j * (0.7 + turn @ x.T)) + errors, size, turn


def test_each_volume_is_its_rows_event_in_percent_and_radians(tmp_path):
    events = events_every(12)
    series, size, turn = series_of(events, 0.01)
    early = events.assign(onset=events.onset - 2)[::-1]
    magnitude, phase, table = estimated(tmp_path, series, early, shift=2, censor="50")
    assert np.abs(magnitude - size).mean() < 0.1
    assert np.abs(phase - turn).mean() < 0.001
    assert table["onset"].tolist() == (events.onset - 2).tolist()
    assert table["trial_type"].tolist() == events.trial_type.replace("=b", "'=b").tolist()


@pytest.mark.parametrize("noise", [0.05, 0.5])
def test_close_events_beat_one_regressor_each_and_least_squares_separate(tmp_path, noise):
    events = events_every(2).sample(frac=0.7, random_state=0).sort_index()
    series, size, _ = series_of(events, noise)
    found = estimated(tmp_path, series, events, high_pass=0)[0]
    x, y, one = each_events_response(events), np.abs(series), np.ones(VOLUMES)
    together = y @ np.linalg.pinv(np.c_[x, one])[:-1].T
    separate = y @ np.array([np.linalg.pinv(np.c_[own, x.sum(1) - own, one])[0] for own in x.T]).T
    errors = [np.square(each - size).mean() for each in (found, together, separate)]
    assert errors[0] < 1.03 * min(errors[1:])
    assert errors[0] < 0.5 * max(errors[1:])
    assert np.polyfit(size.ravel(), found.ravel(), 1)[0] == pytest.approx(1, abs=0.07)


def test_the_trial_types_leave_no_mark_on_noise(tmp_path):
    events = events_every(3)
    series = 100 + np.random.default_rng(1).normal(size=(*SHAPE, VOLUMES, 2)) @ [1, 1j]
    first = estimated(tmp_path / "a", series, events)[0]
    second = estimated(tmp_path / "b", series, events.assign(trial_type="all"))[0]
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.999


def test_an_event_whose_response_is_censored_is_named_and_not_a_number(tmp_path, caplog):
    events = events_every(40)
    found = estimated(tmp_path, series_of(events, 0.1)[0], events, censor="50-85")[0]
    assert np.isnan(found).all(axis=(0, 1, 2)).tolist() == [False, True, False, False, False]
    assert "The volumes 1 of the trials are NaN" in caplog.text


def test_the_command_refuses_a_ready_regressor_and_keeps_earlier_trials(tmp_path, capsys):
    truth = cvdask.simulate("short")
    data = {"complex": truth.series, "tr": truth.tr, "report": False}
    cvdask.run(tmp_path / "ready", **data, regressor=truth.regressor)
    with pytest.raises(cvdask.InputError, match="has no events"):
        cvdask.trials(tmp_path / "ready")
    cvdask.run(tmp_path / "events", **data, events=pd.DataFrame(truth.events))
    assert execute(["trials", str(tmp_path / "events"), "--workers", "1"]) == 0
    assert execute(["trials", str(tmp_path / "events")]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_the_events_are_decomposed_once_for_all_parcels(tmp_path, monkeypatch):
    events, calls = events_every(12), []
    series, size, _ = series_of(events, 0.01)
    read = cvdask.read_series(complex=series, tr=1)
    design = cvdask.build_design(read, events=events)
    cvdask.ingest(read, design, tmp_path, mask="none", parcels=8, phase_correction=False)
    monkeypatch.setattr(trials, "decompose", lambda *given: calls.append(1) or decompose(*given))
    assert np.abs(nib.load(cvdask.trials(tmp_path)[0]).get_fdata() - size).mean() < 0.1
    assert len(calls) == 1
