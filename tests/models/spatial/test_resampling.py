"""Family-wise p values: against an enumeration, and over many null maps."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import cvdask
from cvdask.models.spatial.resampling import Rotations, SignFlips, family_wise_p, resample
from workflows.scoring import fit_simulation


def flips(count):
    return SignFlips(np.eye(count) / count, np.full(count, 1 / count))


def p_of(samples, scheme, count=500):
    scores, largest = resample(np.repeat(samples[:, None], 3, axis=1), scheme, count, True)
    return family_wise_p(np.abs(scores), largest)


@given(st.integers(3, 8), st.integers(0, 99))
def test_sign_flips_give_the_p_of_the_largest_t_over_all_patterns(subjects, seed):
    samples = np.random.default_rng(seed).normal(0.7, 1, (20, subjects))
    t = [np.abs(stats.ttest_1samp(samples * s, 0, 1)[0]) for s in product((1, -1), repeat=subjects)]
    expected = (np.max(t, axis=1) >= t[0][:, None] - 1e-9).mean(axis=1)
    assert p_of(samples, flips(subjects)) == pytest.approx(expected)


def test_rotations_of_one_voxel_give_students_p():
    samples = np.r_[2.4, np.random.default_rng(0).normal(size=9)]
    expected = 2 * stats.t.sf(2.4 / np.sqrt(np.mean(samples[1:] ** 2)), 9)
    assert p_of(samples[None], Rotations(10), 20_000)[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("scheme", [Rotations(12), Rotations(3, 0.9), flips(12)], ids=list("rsf"))
def test_p_is_uniform_in_smooth_noise(scheme):
    noise = np.random.default_rng(0).normal(size=(400, 200, scheme.samples))
    least = [p_of(each, scheme, 200).min() for each in ndimage.gaussian_filter1d(noise, 2, 1)]
    assert np.mean(np.less_equal(least, 0.05)) == pytest.approx(0.05, abs=0.025)
    assert np.mean(least) == pytest.approx(0.5, abs=0.04)


def test_only_clusters_that_pass_are_active_and_each_has_one_p():
    simulation = cvdask.simulate("graded", seed=1, shape=(24, 24, 12))
    every, default = (fit_simulation(simulation, **more) for more in ({"alpha": 1}, {}))
    np.testing.assert_array_equal(every["active"], every["probability"] > 0.7)
    np.testing.assert_array_equal(default["active"], every["active"] & (every["p_fwe"] <= 0.05))
    assert 0 < default["active"].sum() < every["active"].sum()
    assert (default["p_fwe"].values[~every["active"].values] == 1).all()
    assert ((default["response"] != 0) == default["active"]).all()
    rises = every["active"].values & (every["percent_change"].values >= 0)
    labels, count = ndimage.label(rises, np.ones((3, 3, 3)))
    assert all(np.ptp(every["p_fwe"].values[labels == k]) == 0 for k in range(1, count + 1))


def test_too_few_resamples_for_alpha_are_refused():
    with pytest.raises(cvdask.InputError, match=r"cannot give a family-wise p of 0\.05"):
        cvdask.fit_group(np.ones((4, 4, 4, 8)) + np.arange(8), permutations=10)


@pytest.mark.parametrize(("subjects", "rotated"), [(3, True), (5, True), (8, False)])
def test_a_small_group_is_rotated_and_told_so(subjects, rotated):
    effects = np.random.default_rng(0).normal(size=(16, 16, 8, subjects))
    effects[2:6, 2:6, 2:6] += 3
    maps = cvdask.fit_group(effects)
    assert ("small-group" in maps.attrs["note_codes"]) == rotated
    assert maps["active"].values[0, 2:6, 2:6, 2:6].mean() > 0.95


@pytest.mark.parametrize("count", [4, 14])
def test_null_groups_with_covariates_seldom_have_an_active_voxel(count):
    rng, found = np.random.default_rng(0), []
    table = pd.DataFrame({"group": np.resize(["a", "b"], count)})
    for _ in range(12):
        effects = ndimage.gaussian_filter(rng.normal(size=(10, 10, 6, count)), (1, 1, 1, 0)) + 1
        maps = cvdask.fit_group(effects, design=table, formula="group", threshold=0.01)
        found.append(float(maps["p_fwe"][1].min()))
    assert np.sum(np.less_equal(found, 0.05)) <= 2
    assert 0.3 < np.mean(found) < 0.9
