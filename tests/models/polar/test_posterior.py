"""From a parcel's series to its maps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvdask.models.polar import POLAR
from tests.models.parcels import box, design_of, noise, response
from tests.models.polar.regions import fit, posterior

THRESHOLD = POLAR.threshold
X = response(160)
ERROR = 1 / np.linalg.norm(X - X.mean())
DESIGN = design_of(X)
SQUARE = box(16, 16)
INSIDE = ((SQUARE[:, :2] >= 4) & (SQUARE[:, :2] < 12)).all(axis=1)


def series_of(scores, seed=0):
    """Voxels of unit noise, whose responses are `scores` standard errors."""
    errors = noise(np.random.default_rng(seed), len(scores), len(X))
    return (100 + errors + ERROR * np.outer(scores, X)).astype(np.complex64)


@given(st.floats(-6, 6), st.floats(-np.pi, np.pi))
def test_units_and_a_constant_phase_change_nothing_but_beta(exponent, angle):
    series, factor = series_of(3.5 * INSIDE), 10**exponent * np.exp(1j * angle)
    before, after = (fit(series * np.complex64(f), SQUARE, DESIGN) for f in (1, factor))
    assert after["probability"] == pytest.approx(before["probability"], abs=0.01)
    assert after["effect"] == pytest.approx(before["effect"], abs=1e-3)
    beta = [maps["beta_real"] + 1j * maps["beta_imag"] for maps in (before, after)]
    assert np.abs(beta[1] / factor - beta[0]).max() < 0.3 * ERROR


@pytest.mark.parametrize("effect", [5, -5, 5j, -5j, 5 + 5j, 5 - 5j])
def test_each_direction_of_response_is_found_and_put_down_to_its_axis(effect):
    maps = fit(series_of(effect * INSIDE), SQUARE, DESIGN)
    assert ((maps["probability"] > THRESHOLD) != INSIDE * bool(np.real(effect))).sum() <= 3
    for axis, name, part, unit in (
        ("magnitude", "percent_change", np.real(effect), 1),
        ("phase", "phase_change", np.imag(effect), 0.01),
    ):
        assert maps[f"probability_{axis}"][INSIDE].mean() == pytest.approx(abs(part) / 5, abs=0.1)
        assert maps[name][INSIDE].mean() / unit / ERROR == pytest.approx(part, abs=0.4)


def test_effects_do_not_show_the_priors_grid():
    truth = np.linspace(6, 40, 256)
    maps = fit(series_of(truth), SQUARE, DESIGN)
    errors = (maps["percent_change"] - truth * ERROR) / maps["percent_change_sd"]
    assert np.abs(errors.reshape(4, -1).mean(axis=1)).max() < 0.5
    assert errors.std() == pytest.approx(1, abs=0.15)


def test_the_magnitude_alone_is_fitted_on_one_axis():
    maps = fit(np.abs(series_of(-5 * INSIDE)), SQUARE, DESIGN)
    assert ((maps["probability"] > THRESHOLD) != INSIDE).sum() <= 2
    assert maps["beta_real"][INSIDE].mean() / ERROR == pytest.approx(-5, abs=0.4)
    assert not maps["beta_imag"].any()
    assert not {"probability_phase", "phase_change"} & set(maps)


@pytest.mark.parametrize("score", [0, 10, 1e4])
@pytest.mark.parametrize(
    "voxels", [box(1), box(2), box(1, 1, 7), 3 * box(3, 3), 2 * box(2, 2, 3)], ids=len
)
def test_lone_voxels_and_islands_are_judged_on_their_own(voxels, score):
    maps = fit(series_of(np.full(len(voxels), score)), voxels, DESIGN)
    assert all(np.isfinite(values).all() for values in maps.values())
    assert ((maps["probability"] > 0.5) == bool(score)).all()


@pytest.mark.filterwarnings("error")
def test_voxels_with_no_noise_or_no_phase_leave_the_others_alone():
    series = series_of(5 * INSIDE)
    series[0], series[1], series[2], series[3] = 100, 0, np.abs(series[2]), 100 + X
    maps = fit(series, SQUARE, DESIGN)
    assert all(np.isfinite(values).all() for values in maps.values())
    assert (maps["probability"][:4] > 0.5).tolist() == [False, False, False, True]
    assert ((maps["probability"] > THRESHOLD) != INSIDE)[4:].sum() <= 2


def test_a_contrasts_map_does_not_depend_on_what_else_is_mapped():
    task, series = np.c_[X, response(160, 24)], series_of(3 * INSIDE)
    both = posterior(series, SQUARE, design_of(task)).maps["probability"]
    alone = fit(series, SQUARE, design_of(task, contrasts={"a": np.array([1, 0])}))
    assert alone["probability"] == pytest.approx(both[:, 0], abs=1e-3)
    assert both[INSIDE, 0].mean() > 0.8
    assert both[:, 1].max() < 0.5


def test_draws_are_those_behind_the_maps_and_chains_agree():
    series, traced = series_of((2.5 + 1j) * INSIDE), np.arange(0, 256, 3)
    found = posterior(series, SQUARE, DESIGN, traced, chains=2, iterations=5000)
    maps = {name: values[traced, 0] for name, values in found.maps.items()}
    draws = {name: values.reshape(len(traced), -1) for name, values in found.draws.items()}
    assert found.draws["gamma"].shape == (len(traced), 1, 2, 4000)
    assert not {"mcse", "converged", "rhat", "rho_real"} & maps.keys()
    assert (found.draws["beta_real"][:, :, 0] != found.draws["beta_real"][:, :, 1]).mean() > 0.3
    assert draws["gamma"].mean(axis=1) == pytest.approx(maps["probability"], abs=0.03)
    for name, unit in (("percent_change", ERROR), ("phase_change", ERROR / 100)):
        assert draws[name].mean(axis=1) == pytest.approx(maps[name], abs=0.1 * unit)
        assert draws[name].std(axis=1) == pytest.approx(maps[f"{name}_sd"], abs=0.1 * unit)


def test_a_sign_counts_only_its_own_changes_of_the_magnitude():
    left, turned = SQUARE[:, 0] < 8, SQUARE[:, 1] >= 14
    series = series_of(np.where(left, 5, -5) * INSIDE + 6j * turned)
    both, rises, falls = (
        fit(series, SQUARE, DESIGN, sign=sign) for sign in ("both", "positive", "negative")
    )
    for maps, truth in ((both, INSIDE), (rises, INSIDE & left), (falls, INSIDE & ~left)):
        active = maps["probability"] > THRESHOLD
        assert active[truth].mean() > 0.95
        assert not active[(INSIDE | turned) & ~truth].any()
    assert np.array_equal(rises["probability"], both["probability_positive"])
    assert np.array_equal(falls["probability"], both["probability_negative"])


def test_the_least_effect_is_in_percent_of_the_baseline():
    truth = 40.0 * (SQUARE[:, 0] + 1) / 16
    maps = fit(series_of(truth), SQUARE, DESIGN, min_effect=21.25 * ERROR)
    assert maps["probability"][truth < 17].max() < 0.2
    assert maps["probability"][truth > 26].min() > 0.8
    anything = fit(series_of(0 * truth), SQUARE, DESIGN, min_effect=0)
    assert anything["probability"].max() < 0.8


def test_a_hole_in_a_region_does_not_get_the_sign_of_its_noise():
    series = np.array([series_of(2 * INSIDE, seed) for seed in range(10)])
    maps = [fit(one, SQUARE, DESIGN) for one in series]
    assert sum((one["effect"][INSIDE] < 0).sum() for one in maps) >= 5
    assert max(one["probability_negative"][INSIDE].max() for one in maps) < 0.3
