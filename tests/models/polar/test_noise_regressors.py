import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import lfilter

from cvdask.models.polar.noise_regressors import noise_regressors
from tests.models.parcels import box, context, design_of, noise, response
from tests.models.polar.regions import fit

SHAPE = (16, 16, 8)
VOXELS, X = box(*SHAPE), response(160)
DESIGN = design_of(X)
ERROR = 1 / np.linalg.norm(X - X.mean())
INSIDE = (VOXELS[:, :2] < 5).all(axis=1)


def series_of(seed, shared=1.0, effect=0.0):
    """Three slow time courses, with patterns of their own on each axis."""
    rng = np.random.default_rng(seed)
    patterns = ndimage.gaussian_filter(rng.standard_normal((2, *SHAPE, 3)), (0, 1, 1, 1, 0))
    patterns = (patterns[0] + 1j * patterns[1]).reshape(-1, 3) / patterns.std()
    courses = lfilter([0.5], [1, -0.6], rng.standard_normal((3, len(X))))
    values = 100 + noise(rng, len(VOXELS), len(X)) + shared * patterns @ courses
    return (values + ERROR * np.outer(effect * INSIDE, X)).astype(np.complex64)


def found_in(series, of_magnitude=False):
    return noise_regressors(series, VOXELS, DESIGN, context(VOXELS, DESIGN)[0], of_magnitude)


@pytest.mark.parametrize("of_magnitude", [False, True])
def test_shared_noise_is_removed_and_the_errors_allow_for_it(of_magnitude):
    scores, gains, sizes = [], [], []
    for seed in range(4):
        series = series_of(seed, effect=4)
        series = np.abs(series) if of_magnitude else series
        found = found_in(series, of_magnitude)
        assert len(found) == 3
        plain, maps = (fit(series, VOXELS, DESIGN.with_noise_regressors(f)) for f in ({}, found))
        scores.append(maps["z_score"][~INSIDE])
        gains.append(np.median(maps["effect_variance"] / plain["effect_variance"]))
        sizes.append(maps["effect"][INSIDE].mean() / ERROR)
    assert np.std(scores) == pytest.approx(1, abs=0.07)
    assert np.mean(gains) < 0.5
    assert np.mean(sizes) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("memory", [0, 0.9])
def test_noise_that_no_voxels_share_gives_none_however_slow(memory):
    errors = lfilter([1], [1, -memory], noise(np.random.default_rng(0), len(VOXELS), len(X)))
    assert not found_in((100 + errors).astype(np.complex64), of_magnitude=True)


def test_a_broad_response_that_varies_between_blocks_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    sizes = ERROR * rng.uniform(2, 8, len(VOXELS))
    course = X * (1 + ndimage.gaussian_filter1d(rng.standard_normal(len(X)), 1))
    series = np.abs(series_of(0, shared=0)) + np.outer(sizes, course).astype(np.float32)
    design = DESIGN.with_noise_regressors(found_in(series, of_magnitude=True))
    plain, maps = (fit(series, VOXELS, each) for each in (DESIGN, design))
    assert maps["effect"].mean() == pytest.approx(plain["effect"].mean(), rel=0.05)
