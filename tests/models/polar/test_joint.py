"""Joint tests under `polar`, and the normal scores of t and F."""

import numpy as np
import pytest
from scipy import ndimage, stats

from cvdask.numerics.normal_scores import f_to_z, t_to_z
from tests.models.parcels import box, design_of, noise, response
from tests.models.polar.regions import posterior, summary

VOLUMES, SQUARE = 240, box(40, 40)
X = np.column_stack([response(VOLUMES, period) for period in (16, 26, 38, 54)])
STEPS = -np.diff(np.eye(4), axis=0)
DESIGN = design_of(X, contrasts={"any": STEPS} | dict(zip("123", STEPS, strict=True)))
INSIDE = (np.abs(SQUARE[:, :2] - 20) < 5).all(axis=1)


def series_of(effects=(0, 0, 0, 0), smooth=0.0, seed=0):
    values = noise(np.random.default_rng(seed), len(SQUARE), VOLUMES, 0.4).reshape(40, 40, -1)
    values = ndimage.gaussian_filter(values, (smooth, smooth, 0), mode="wrap")
    return 100 + values.reshape(-1, VOLUMES) / values.real.std() + np.outer(INSIDE, X @ effects)


def test_scores_have_the_tails_of_t_and_f_however_far_out():
    t = np.array([-9, -2, 0, 0.3, 4, 30])
    np.testing.assert_allclose(t_to_z(t, 12), np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), 12)))
    f = np.array([0.1, 1, 3, 50])
    np.testing.assert_allclose(f_to_z(f, 7, 80), stats.norm.isf(stats.f.sf(f, 7, 80)))
    steps = np.diff(t_to_z(np.arange(30, 90, 0.1), 1000))
    assert 0 < steps.min() < steps.max() < 0.1
    assert np.isfinite(f_to_z(np.array([0, 1e30]), 3, 500)).all()


def test_in_coloured_noise_the_score_of_a_test_is_standard_normal_on_both_axes():
    scores = summary(series_of(), SQUARE, DESIGN)["z"][:, :2]
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.1)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.06)


def test_other_rows_of_the_same_span_give_the_same_test():
    other = design_of(X, contrasts={"any": 3 * np.cumsum(STEPS, axis=0)})
    series = series_of((1, 0, 0, -1))
    first, second = (summary(series, SQUARE, each)["z"][:, 0] for each in (DESIGN, other))
    assert np.abs(first - second).max() < 0.25


@pytest.mark.parametrize("smooth", [0, 1.5])
@pytest.mark.parametrize("effects", [(0, 0, 0, 0), (2, 2, 2, 2)], ids=["none", "all alike"])
def test_a_test_finds_nothing_where_no_row_differs(effects, smooth):
    maps = posterior(series_of(effects, smooth), SQUARE, DESIGN).maps
    assert (maps["probability"][:, 0] > 0.7).sum() <= 1


@pytest.mark.parametrize("size", [1.2, -1.2, 1.2j])
def test_a_test_finds_a_difference_of_either_sign_on_either_axis(size):
    series = series_of((0, 0, 0, size))
    maps = posterior(series, SQUARE, DESIGN, sign="positive", min_effect=50).maps
    found = maps["probability_phase" if np.imag(size) else "probability"][:, 0] > 0.7
    assert found[INSIDE].mean() > 0.9
    assert found[~INSIDE].sum() <= 8
    assert not np.imag(size) or maps["probability"][:, 0].max() < 0.7


def test_a_test_has_no_effect_and_shows_its_leading_row():
    found = posterior(series_of((0, 0, 1, 3)), SQUARE, DESIGN, traced=[820])
    maps = found.maps
    assert np.isnan([maps[name][:, 0] for name in ("effect", "effect_variance")]).all()
    leading = np.abs(maps["z_score"][:, 1:]).argmax(axis=1)
    same = np.isclose(maps["percent_change"][:, 0], maps["effect"][range(1600), 1 + leading])
    assert same[INSIDE].all()
    assert found.draws["gamma"][0, 0].all()
    assert np.isnan(found.draws["percent_change"][0, 0]).all()
