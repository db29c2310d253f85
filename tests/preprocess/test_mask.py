import numpy as np
import pytest

from cvdask.preprocess.mask import find_object, moments, survey
from tests.io.scans import ball

SHAPE = (30, 30, 12)


def mask_of(baseline, volumes=30):
    noise = np.random.default_rng(0).normal(size=(volumes, *baseline.shape, 2)) @ [1, 1j]
    return find_object(*moments(np.abs(baseline + noise) * np.isfinite(baseline)))[0]


@pytest.mark.parametrize(
    "baseline",
    [
        np.zeros((50, 50, 1)),
        np.full((50, 50, 1), 2.5),
        np.full((50, 50, 1), 10.0),
        10.0 + 5 * ball((50, 50, 1)),
        np.linspace(10, 100, 2500).reshape(50, 50, 1),
        np.where(np.arange(2500) < 30, 1000.0, 20).reshape(50, 50, 1),
    ],
)
def test_an_image_with_no_background_is_kept_whole(baseline):
    assert mask_of(baseline).all()


@pytest.mark.parametrize("snr", [5, 20, 1000])
@pytest.mark.parametrize("margin", [0, 25])
def test_an_object_is_cut_from_noise(snr, margin):
    inside = np.pad(ball(SHAPE), ((margin, margin), (margin, margin), (0, 0)))
    mask = mask_of(snr * inside)
    assert mask[inside].all()
    assert mask[~inside].sum() <= 0.01 * inside.sum()


def test_holes_are_filled_specks_dropped_and_a_second_object_kept():
    inside = np.concatenate([ball(SHAPE), np.pad(ball((14, 14, 12)), ((0, 0), (8, 8), (0, 0)))])
    baseline = 50.0 * inside
    baseline[14:16, 14:16, 6], baseline[0, 0, 0] = 0, 5000
    np.testing.assert_array_equal(mask_of(baseline), inside)


def test_a_thin_dim_scalp_goes_and_a_thick_dim_region_stays():
    x, y, z = np.indices((40, 40, 40)) - 20
    radius = np.sqrt(x**2 + y**2 + z**2)
    brain = radius < 13
    baseline = brain * np.where(x > 6, 25.0, 100) + 25 * (np.abs(radius - 17) < 0.7)
    np.testing.assert_array_equal(mask_of(baseline, 10), brain)


@pytest.mark.parametrize("outside", [0, np.nan])
def test_a_masked_image_keeps_its_dim_edge(outside):
    rng, inside = np.random.default_rng(0), ball(SHAPE)
    baseline = rng.choice([20.0, 400], SHAPE, p=[0.2, 0.8])
    volumes = np.where(inside, baseline + rng.normal(size=(20, *SHAPE)), outside)
    np.testing.assert_array_equal(find_object(*moments(volumes))[0], inside)


def test_survey_judges_by_valid_volumes():
    rng = np.random.default_rng(0)
    series = (100 + rng.normal(size=(30, 8, 2)) @ [1, 1j]).astype(np.complex64)
    series[5, 1], series[6, 2], series[:, 3], series[:, 4] = np.nan, np.inf, 0, 3 + 4j
    series[:, 5] = 7 * series[:, 5] / np.abs(series[:, 5])
    series[:, 6] = np.abs(series[:, 6]) * np.exp(0.3j)
    series[0, 3:] = [9, 1j, 2, 5, np.nan]
    result = survey(series, np.arange(30) > 0)
    assert np.flatnonzero(~result.finite).tolist() == [1, 2]
    assert np.flatnonzero(result.varies).tolist() == [0, 7]
    kept = np.abs(series[1:, [0, 7]])
    np.testing.assert_allclose(result.mean[[0, 7]], kept.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(result.sd[[0, 7]], kept.std(axis=0), rtol=1e-4)
