"""Modulators, lags and joint tests on Haxby's series, against nilearn."""

import numpy as np
import pytest

from workflows.subject import designs_study as study


@pytest.fixture
def haxby(real_data, monkeypatch):
    pytest.importorskip("nilearn")
    monkeypatch.setenv("CVDASK_TEST_DATA", str(real_data))
    return study.SERIES["haxby"]()


def test_modulators_and_lags_agree_with_nilearns(haxby):
    assert study.modulator_agreement(haxby) > 0.95
    assert study.lag_agreement(haxby.with_columns(trial_type=study.POOLED))[0] > 0.95


def test_a_test_of_the_categories_finds_what_nilearns_does(haxby):
    active, ours, theirs = study.categories(haxby)
    assert active[theirs > 5].mean() >= 0.9
    assert np.corrcoef(ours, theirs)[0, 1] > 0.95


def test_tests_of_made_up_conditions_find_next_to_nothing_in_smooth_noise():
    rng = np.random.default_rng(0)
    runs = study.noise_runs(1.5, rng)
    assert max(study.false_voxels(runs, rng)) <= runs.mask.sum() / 2500
