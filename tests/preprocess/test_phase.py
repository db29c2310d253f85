import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvdask.preprocess.phase import correct_slice
from cvdask.preprocess.phase_kernels import unwrap
from cvdask.simulation.fields import dipole_field

SIDE, VOLUMES, SNR = 32, 120, 40
POSITIONS = np.argwhere(np.ones((SIDE, SIDE)))
X, Y = (POSITIONS / (SIDE - 1) * 2 - 1).T
TIME = np.linspace(0, 1, VOLUMES)[:, None]
TASK = np.convolve(np.arange(VOLUMES) // 10 % 2, [0.2, 0.4, 0.3, 0.1])[:VOLUMES, None]
DRIFT = np.cos(np.pi * np.outer(np.arange(VOLUMES) + 0.5, np.arange(5)) / VOLUMES)
SPACING = np.array([3.0, 3.0])
VALID = np.ones(VOLUMES, bool)
BREATH = 0.05 * np.sin(1.9 * np.arange(VOLUMES))[:, None]
JUMPS = np.random.default_rng(9).uniform(-np.pi, np.pi, (VOLUMES, 1))

ARTEFACTS = {
    "jumps": JUMPS,
    "breathing": BREATH * (1 + Y + 0.5 * X**2),
    "drift": 2 * TIME * (1 + 0.5 * X - 0.3 * X * Y),
    "many turns of drift": 20 * TIME * (1 + 0.1 * X),
    "task-locked shift": 0.02 * TASK,
    "task-locked field": 0.02 * TASK * (1 + X - Y**2),
    "all at once": JUMPS + BREATH * Y + 2 * TIME**2 * (1 + 0.5 * Y) + 0.02 * TASK,
}


def series_with(turn=0.0, snr=SNR, seed=0):
    noise = np.random.default_rng(seed).normal(size=(VOLUMES, len(X), 2)) @ [1, 1j]
    return ((snr + noise) * np.exp(1j * (5 * X - 3 * Y**2 + turn))).astype(np.complex64)


def corrected(series, positions=POSITIONS, valid=VALID):
    series = series.copy()
    correct_slice(series, positions, SPACING, valid)
    return series


def phase_fit(series, task=TASK):
    """Each voxel's (condition, voxel) phase effects and their t values, and its residual spread."""
    angles = np.angle(series * series.mean(axis=0).conj())
    design = np.hstack([task, DRIFT])
    fit = np.linalg.pinv(design) @ angles
    spread = np.sqrt(((angles - design @ fit) ** 2).sum(axis=0) / (VOLUMES - design.shape[1]))
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[:, None] * spread
    return fit[: task.shape[1]], (fit / errors)[: task.shape[1]], spread


def test_clean_data_come_back_untouched():
    for seed in range(3):
        series = series_with(seed=seed)
        np.testing.assert_array_equal(corrected(series), series)


@pytest.mark.parametrize("snr", [4, SNR, 200])
@pytest.mark.parametrize("artefact", ARTEFACTS)
def test_an_artefact_leaves_only_noise(artefact, snr):
    # The task-locked ones are as large against the noise at any lower SNR.
    larger = max(SNR / snr, 1) if artefact.startswith("task") else 1
    series = series_with(larger * ARTEFACTS[artefact], snr)
    mended = corrected(series)
    _, t, spread = phase_fit(mended)
    assert np.median(spread) * snr == pytest.approx(1, abs=0.06)
    assert abs(t.mean()) < 0.25
    assert t.std() < 1.15
    np.testing.assert_allclose(np.abs(mended), np.abs(series), rtol=2e-5)


def dipole(radius):
    """The field of a ball in the slice, with a peak of 1."""
    grid = np.indices((SIDE, SIDE, 15)) - np.reshape((12, 18, 7), (3, 1, 1, 1))
    field = dipole_field(1.0 * (np.linalg.norm(grid, axis=0) <= radius), 2)[..., 7].ravel()
    return field / np.abs(field).max()


@pytest.mark.parametrize("radians", [0.08, 0.5])
@pytest.mark.parametrize("response", [dipole(1), dipole(2), 1.0 * (X[500] == X)], ids=list("12|"))
def test_a_local_response_is_kept_and_hardly_spread(response, radians):
    series = series_with(ARTEFACTS["all at once"] + radians * TASK * response)
    effect, t, _ = phase_fit(corrected(series))
    assert 0.65 < effect[0] @ response / (response @ response) / radians < 1.05
    assert (np.abs(t[0, np.abs(response) < 0.02]) > 3).mean() < 0.05


def test_a_field_that_no_quadratic_follows_is_mostly_removed():
    sinus = np.exp(-(X**2 + (Y - 1.3) ** 2) / 0.5)
    effect = phase_fit(corrected(series_with(BREATH + 0.1 * TASK * sinus)))[0][0]
    assert np.abs(effect @ sinus) / (sinus @ sinus) < 0.1 * 0.1


WIDE = ((X - 0.5) ** 2 + Y**2 < 0.2) | (X**2 + (Y - 0.6) ** 2 < 0.15) | (X + Y > 1.2)


@pytest.mark.parametrize(("size", "region"), [(0.3, WIDE), (3, X**2 + Y**2 < 0.2)], ids=list("ws"))
def test_a_wide_or_strong_response_in_clean_data_is_no_field(size, region):
    series = series_with(size / SNR * TASK * region)
    assert WIDE.mean() > 0.3
    np.testing.assert_array_equal(corrected(series), series)


def test_air_does_not_sway_the_field():
    head = X**2 + Y**2 < 0.3
    series = series_with(ARTEFACTS["all at once"], snr=SNR * head)
    _, t, spread = phase_fit(corrected(series)[:, head])
    assert np.median(spread) * SNR == pytest.approx(1, abs=0.06)
    assert abs(t.mean()) < 0.25


@pytest.mark.parametrize("voxels", [4, 12, 30, 80])
def test_a_small_slice_keeps_its_noise(voxels):
    few = np.argsort(X**2 + Y**2)[:voxels]
    mended = corrected(series_with(JUMPS + BREATH)[:, few], POSITIONS[few])
    # The mean of the other voxels adds their noise, and takes none of the voxel's own.
    expected = np.sqrt(voxels / (voxels - 1))
    assert phase_fit(mended)[2].mean() * SNR == pytest.approx(expected, abs=0.08)


def test_invalid_volumes_are_neither_read_nor_changed():
    valid = ~np.isin(np.arange(VOLUMES), [0, 50, 51, 119])
    series = series_with(ARTEFACTS["all at once"])
    spoilt = np.where(valid[:, None], series, np.nan)
    np.testing.assert_array_equal(corrected(series, valid=valid)[~valid], series[~valid])
    np.testing.assert_array_equal(*(corrected(s, valid=valid)[valid] for s in (series, spoilt)))


@given(st.integers(-6, 6), st.floats(-np.pi, np.pi))
def test_the_scale_and_a_constant_turn_change_nothing(power, turn):
    series, factor = series_with(ARTEFACTS["all at once"]), 10.0**power * np.exp(1j * turn)
    scaled = corrected((series * factor).astype(np.complex64))
    np.testing.assert_allclose(scaled / factor, corrected(series), rtol=2e-3)


@given(st.integers(1, 40), st.integers(1, VOLUMES), st.sampled_from([0, 1, 50]), st.integers(0, 99))
def test_any_scrap_of_a_slice_stays_finite(voxels, volumes, snr, seed):
    rng = np.random.default_rng(seed)
    few, valid = rng.choice(len(X), voxels, replace=False), rng.permutation(VOLUMES) < volumes
    series = series_with(JUMPS, snr, seed)[:, few]
    mended = corrected(series, POSITIONS[few], valid=valid)
    np.testing.assert_allclose(np.abs(mended), np.abs(series), rtol=2e-5)


def test_the_mean_phase_is_reported_before_and_after():
    series = series_with(2 * TIME + BREATH)
    before, after = correct_slice(series, POSITIONS, SPACING, VALID)
    added = (2 * TIME + BREATH)[:, 0]
    np.testing.assert_allclose(before, added - added.mean(), atol=0.005)
    assert np.abs(after).max() < 0.005


def test_the_kernels_angle_is_as_good_as_float32():
    true = np.linspace(-np.pi, np.pi, 20001)[1:-1]
    values = (np.logspace(-8, 8, len(true)) * np.exp(1j * true)).astype(np.complex64)[None]
    angles, sums = np.empty(values.shape, np.float32), np.zeros((4, len(true)), np.float32)
    unwrap(values.view(np.float32), np.arange(1), angles, np.empty(1), sums)
    assert np.abs(angles[0] - true).max() < 1e-6
