"""Each part of the spatial stage against an answer that is worked out in another way."""

import numpy as np
import pytest
from scipy import ndimage, stats

from cvdask.models.spatial.components import components
from cvdask.models.spatial.features import PAIRS, measure
from cvdask.models.spatial.kernels import beyond, evaluate, summarise
from cvdask.models.spatial.posterior import normal_scores
from cvdask.models.spatial.prior import learn_prior
from cvdask.models.spatial.smoothing import Smoother
from tests.models.parcels import box

SHAPE = (30, 30, 20)
CUBES = Smoother(box(*SHAPE), np.ones(3))


def full(listed):
    matrix = np.zeros((3, 3))
    matrix[PAIRS] = listed
    return matrix + np.triu(matrix, 1).T


def noise_maps(width, seed, count=33):
    maps = np.random.default_rng(seed).standard_normal((*SHAPE, count))
    maps = ndimage.gaussian_filter(maps, (width, width, width, 0), mode="wrap").reshape(-1, count)
    return maps / maps.std()


def probability(found):
    each, prior = evaluate(found.values, found.covariance), learn_prior(found)
    return summarise(each, prior.weight, prior.gaps, np.full(each.shape[2], 0.5))[:2].sum(axis=0)


def test_normal_scores_have_the_tail_of_students_t():
    t, dof = np.meshgrid(np.linspace(-8, 8, 17), [10, 30, 300])
    exact = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), dof))
    assert normal_scores(t, dof) == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize("size", [(1, 1, 1), (2, 2, 6), (3, 1.5, 2)])
def test_sums_are_gaussian_in_millimetres_on_any_mask(size):
    rng = np.random.default_rng(0)
    voxels = box(7, 9, 6)[rng.random(378) < 0.5] + 3
    maps, places = rng.standard_normal((len(voxels), 20)), voxels * size / np.prod(size) ** (1 / 3)
    weights = np.exp(-((places[:, None] - places) ** 2).sum(axis=2) / (2 * 1.5**2))
    assert Smoother(voxels, np.array(size)).sums(maps, 1.5) == pytest.approx(
        weights @ maps, abs=2e-3
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("gap", [0, 1.6])
def test_the_kernels_give_the_posterior_that_linear_algebra_gives(seed, gap):
    rng, prior = np.random.default_rng(seed), components()
    root = rng.standard_normal((3, 6)) * [[0.4], [0.2], [0.1]]
    noise, values = root @ root.T, rng.normal(seed / 2, 0.5, 3)
    weight, rows = rng.dirichlet(np.ones(len(prior.weight))), []
    for mean, spread in zip(prior.mean, map(full, prior.covariance), strict=True):
        gain = np.linalg.solve(noise + spread, spread[0])
        density = stats.multivariate_normal(mean, noise + spread).pdf(values)
        rows.append((density, mean[0] + gain @ (values - mean), spread[0, 0] - gain @ spread[0]))
    density, mean, variance = np.transpose(rows)
    gaps, sd = prior.gaps(gap), np.sqrt(variance + 1e-12)
    # Each component is two normals, cut off at the ends of its gap.
    low, high = (np.r_[a, b] for a, b in ((gaps, gaps - np.inf), (gaps + np.inf, -gaps)))
    mean, sd = np.tile(mean, 2), np.tile(sd, 2)
    share = np.tile(weight * density, 2) * np.diff(stats.norm.cdf([low, high], mean, sd), axis=0)[0]
    kept = share > 1e-9 * share.sum()
    low, high, mean, sd, share = (x[kept] for x in (low, high, mean, sd, share / share.sum()))
    tails = stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
    mean, variance = tails.stats("mv")
    expected = [share @ tails.sf(0.4), share @ tails.cdf(-0.4)]
    expected += [share @ mean, np.sqrt(share @ (mean**2 + variance) - (share @ mean) ** 2)]
    found = summarise(evaluate(values[None], noise[PAIRS][None]), weight, gaps, np.array([0.4]))
    assert found[:, 0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("width", [0, 0.8, 1.5])
def test_the_features_noise_is_as_large_as_it_is_said_to_be(width):
    ratios = []
    for seed in range(8):
        maps = noise_maps(width, seed)
        found = measure(maps[:, 0], maps[:, 1:], CUBES)
        ratios.append((found.values**2 / found.covariance[:, [0, 3, 5]]).mean(axis=0))
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.2)


def test_smooth_noise_is_no_response_unless_it_is_taken_for_white():
    maps = noise_maps(1.2, 0)
    assert (probability(measure(maps[:, 0], maps[:, 1:], CUBES)) > 0.8).sum() <= 2
    assert (probability(measure(maps[:, 0], noise_maps(0, 1), CUBES)) > 0.8).sum() > 1000


def test_a_pattern_that_the_residuals_hold_too_is_partly_taken_out():
    rng, maps, pattern = np.random.default_rng(0), noise_maps(0, 0), noise_maps(0.6, 1, 1)
    scores = (maps[:, 0] + 2.5 * pattern[:, 0]) / 2**0.5
    known = measure(scores, maps[:, 1:] + pattern * rng.standard_normal(32), CUBES)
    unknown = measure(scores, maps[:, 1:], CUBES)
    left = [np.polyfit(pattern[:, 0], one.values[:, 0], 1)[0] for one in (known, unknown)]
    assert left[1] == pytest.approx(2.5 / 2**0.5, rel=0.05)
    assert 0 < left[0] < 0.7 * left[1]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_prior_learns_how_much_of_the_map_responds_and_with_which_sign(sign):
    maps, inside = noise_maps(0, 0), (box(*SHAPE) < [15, 15, 10]).all(axis=1)
    prior, parts = (
        learn_prior(measure(maps[:, 0] + 2 * sign * inside, maps[:, 1:], CUBES)),
        components(),
    )
    weight = prior.weight * beyond(parts.mean[:, :1], parts.covariance[:, :1], prior.gaps)[:, 0]
    own = sign * components().mean[:, 0]
    assert weight[own > 1].sum() == pytest.approx(inside.mean(), rel=0.15)
    assert weight[own < -1].sum() < 0.02 * inside.mean()


@pytest.mark.parametrize("sharp", [False, True])
def test_the_prior_has_a_gap_only_where_responses_end_at_an_edge(sharp):
    maps, distance = noise_maps(0, 0), np.linalg.norm(box(*SHAPE) % [15, 15, 10] - 5, axis=1)
    truth = 5 * (distance < 3.5) if sharp else 6 * np.exp(-(distance**2) / 8)
    found = measure(maps[:, 0] + truth, maps[:, 1:], CUBES)
    assert (learn_prior(found).gaps.max() > 2) == sharp
    assert (probability(found)[truth < 0.1] > 0.7).sum() < 0.01 * (truth > 1).sum()


def test_a_last_digit_of_the_scores_does_not_move_the_probabilities():
    maps, distance = noise_maps(0, 0), np.linalg.norm(box(*SHAPE) % [15, 15, 10] - 5, axis=1)
    scores = maps[:, 0] + 3 * np.exp(-(distance**2) / 8)
    first, second = (probability(measure(scores * k, maps[:, 1:], CUBES)) for k in (1, 1.0001))
    assert np.abs(first - second).max() < 0.01
