"""The estimates are unbiased, and their errors are as large as they are said to be."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from cvdask.models.spatial.posterior import normal_scores
from cvdask.simulation.noise import NOISES
from tests.models.parcels import box, design_of, noise, response
from tests.models.polar.regions import summary

VOXELS = box(40, 40)


def noise_of(kind, volumes, seed=0):
    return NOISES[kind]((40, 40, 1, volumes), np.random.default_rng(seed)).reshape(-1, volumes)


def drifts(volumes, count):
    return np.cos(np.pi * np.outer(np.arange(volumes) + 0.5, 1 + np.arange(count)) / volumes)


def scores(found, truth=0):
    return normal_scores((found["estimate"] - truth) / found["error"], found["dof"])


@pytest.mark.parametrize("volumes", [80, 400])
@pytest.mark.parametrize("kind", NOISES)
def test_null_scores_are_standard_normal_in_any_noise(kind, volumes):
    design = design_of(response(volumes, delay=5), drifts(volumes, volumes // 50))
    z = np.array([scores(summary(50 + noise_of(kind, volumes, n), VOXELS, design)) for n in (0, 1)])
    # The sharp peak of "ar1" leaks over a short series' spectrum, which errs on the safe side.
    least = 0.85 if (kind, volumes) == ("ar1", 80) else 0.92
    assert all(least < deviation < 1.08 for deviation in z.std(axis=(0, 1)))
    assert (np.abs(z) > 3).mean() < 0.007


@pytest.mark.parametrize("kind", ["one-over-f", "ar-plus-white", "non-circular"])
def test_a_short_task_beside_the_drift_cut_off_understates_slow_noise_only_a_little(kind):
    design = design_of(response(80), drifts(80, 2))
    assert scores(summary(50 + noise_of(kind, 80), VOXELS, design)).std() < 1.12


def test_the_estimate_is_nearly_as_precise_as_that_of_the_true_noise_model():
    x = np.random.default_rng(0).random(150)
    series = 50 + noise(np.random.default_rng(1), 1600, 150, 0.8) + (2 + 1j) * x
    found = summary(series, VOXELS, design_of(x))
    columns, covariance = np.c_[x, np.ones(150)], toeplitz(0.8 ** np.arange(150)) / 0.36
    best = np.linalg.inv(columns.T @ np.linalg.solve(covariance, columns))[0, 0] ** 0.5
    plain = np.linalg.pinv(columns)[0]
    assert found["estimate"].mean(axis=0) == pytest.approx((2, 1), abs=0.04)
    assert found["estimate"].std(axis=0).max() < 1.15 * best < (plain @ covariance @ plain) ** 0.5


def test_a_few_voxels_of_slow_noise_are_not_given_their_parcels_error():
    rng = np.random.default_rng(2)
    series = noise(rng, 1600, 200)
    series[:80] = 0.6 * noise(rng, 80, 200, 0.8)
    z = scores(summary(50 + series, VOXELS, design_of(response(200))))
    assert z[:80].std() < 1.25
    assert z[80:].std() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("kind", "common", "near", "far"),
    [("white", 0, 0, 0), ("smooth", 0, 0.7, 0), ("white", 1, 0.5, 0.5)],
)
def test_noise_maps_hold_the_correlation_between_voxels(kind, common, near, far):
    series = noise_of(kind, 400) + common * noise_of("white", 400, 1)[0]
    found = summary(50 + series, VOXELS, design_of(np.random.default_rng(0).random(400)))
    maps = found["noise_maps"].reshape(40, 40, 2, -1) / 127
    for step, expected in ((1, near), (10, far)):
        assert np.vecdot(maps[step:], maps[:-step]).mean() == pytest.approx(expected, abs=0.08)


def test_runs_with_their_own_baseline_scale_phase_and_noise_are_pooled():
    x, run = np.tile(response(120), 2), np.repeat([0, 1], 120)
    series = 100 + np.hstack([noise_of("white", 120), noise_of("real-ar1", 120)]) + x
    series[:, 120:] *= 3 * np.exp(2j)
    found = summary(series, VOXELS, design_of(x, run=run))
    truth = found["baseline"][:, None] * np.array([0.01, 0])
    assert np.abs(scores(found, truth).mean(axis=0)).max() < 0.1
    assert scores(found, truth).std() == pytest.approx(1, abs=0.08)


def test_each_contrast_and_each_slices_timing_gets_its_own_effect():
    voxels = box(20, 20, 4)
    task = np.array([np.c_[response(200, 16, lag), response(200, 50, lag)] for lag in (0, 3)])
    contrasts = {"a": np.array([1, 0]), "a - b": np.array([1, -1])}
    design = design_of(task, contrasts=contrasts, slice_group=np.array([0, 1, 0, 1]))
    series = 1000 + noise_of("real-ar1", 200) + task[voxels[:, 2] % 2] @ np.array([2, 0.5 + 1j])
    z = scores(summary(series, voxels, design), np.array([2, 0, 1.5, -1]))
    for group in (0, 1):
        assert np.abs(z[voxels[:, 2] % 2 == group].mean(axis=0)).max() < 0.15
    assert z.std(axis=0) == pytest.approx(1, abs=0.07)


def test_censored_volumes_have_no_effect_and_leave_the_errors_right():
    valid = np.random.default_rng(3).random(200) > 0.2
    series, design = 50 + noise_of("real-ar1", 200), design_of(response(200), valid=valid)
    found = summary(series, VOXELS, design)
    spoilt = summary(np.where(valid, series, np.complex64(1e6)), VOXELS, design)
    assert all(np.array_equal(found[name], spoilt[name]) for name in found)
    assert scores(found).std() == pytest.approx(1, abs=0.06)
