import numpy as np
import pytest
from scipy import ndimage

import cvdask
from workflows.group import group_designs, group_real


@pytest.mark.parametrize("kind", group_designs.DESIGNS)
def test_a_planted_effect_is_found_and_its_interval_holds_it(kind):
    scores = group_designs.score_design(kind, 0, size=5, fwhm=0, variances=kind != "slope")
    assert scores["F1"] >= 0.9
    assert 0.9 <= scores["`effect` covers"] <= 0.98


def test_subjects_that_do_not_line_up_give_more_than_smoothing_does():
    found = group_designs.score_jitter(0, radius=9, strength=0.7, fwhm=0)
    ours, theirs = ([found[f"{m}: {k}"] for k in ("true", "false")] for m in ("cvdask", "nilearn"))
    assert ours[0] >= theirs[0] > 50
    assert ours[1] / sum(ours) <= theirs[1] / sum(theirs)


def test_real_halves_agree_and_real_null_groups_stay_nearly_empty(real_data):
    group = group_real.Group.read(real_data, "words")
    flips = group_real.top_flips(group, 0)
    assert flips.pop("cvdask") <= min(flips.values())
    assert max(group_real.null_voxels(group, kind, 0) for kind in ("signs", "labels")) <= 50


@pytest.mark.parametrize("fwhm", [0, 2, 4])
@pytest.mark.parametrize("spread", [1, 5])
def test_a_null_group_stays_empty(fwhm, spread):
    noise = np.random.default_rng(fwhm).normal(size=(50, 50, 1, 12))
    noise = ndimage.gaussian_filter(noise, (fwhm / 2.355, fwhm / 2.355, 0, 0), mode="wrap")
    maps = cvdask.fit_group(spread * noise / noise.std(), variances=np.ones_like(noise))
    assert maps["active"].sum() <= 1


def test_voxels_that_every_subject_measured_badly_do_not_borrow_a_small_error():
    variances = np.ones((40, 40, 1, 3))
    variances[::5, ::5] = 25
    effects = np.sqrt(variances) * np.random.default_rng(0).normal(size=variances.shape)
    assert not cvdask.fit_group(effects, variances=variances)["active"].any()


@pytest.mark.parametrize("size", [4, 100])
@pytest.mark.parametrize("where", [np.s_[5:25, 5:25], np.s_[::4, ::4]])
def test_one_subjects_response_is_not_the_groups(size, where):
    effects = np.random.default_rng(0).normal(size=(40, 40, 1, 8))
    effects[*where, 0, 0] += size
    assert not cvdask.fit_group(effects, variances=np.ones_like(effects))["active"].any()


@pytest.fixture(scope="module")
def effects():
    """A rise of 3, and a fall of 1.5."""
    effects = np.random.default_rng(0).normal(size=(30, 30, 1, 16))
    effects[2:12, 2:12] += 3
    effects[18:28, 18:28] -= 1.5
    return effects


@pytest.mark.parametrize(
    ("settings", "shares"),
    [
        ({}, [1, 1]),
        ({"sign": "positive"}, [1, 0]),
        ({"sign": "negative"}, [0, 1]),
        ({"min_effect": 2.2}, [1, 0]),
        ({"min_effect": 4}, [0, 0]),
    ],
)
def test_the_sign_and_the_least_effect_choose_what_is_active(effects, settings, shares):
    maps = cvdask.fit_group(effects, **settings).isel(condition=0)
    active = maps["active"].values
    assert [active[2:12, 2:12].mean(), active[18:28, 18:28].mean()] == pytest.approx(
        shares, abs=0.05
    )
    assert maps["probability_negative"][2:12, 2:12].max() < 0.01


@pytest.mark.parametrize("unit", [1e-8, 1e6])
def test_the_maps_unit_does_not_matter(effects, unit):
    variances = np.random.default_rng(1).uniform(0.2, 1, effects.shape)
    plain, scaled = (cvdask.fit_group(k * effects, variances=k**2 * variances) for k in (1, unit))
    np.testing.assert_allclose(scaled["probability"], plain["probability"], atol=0.01)
    np.testing.assert_allclose(scaled["effect"] / unit, plain["effect"], atol=1e-4)
