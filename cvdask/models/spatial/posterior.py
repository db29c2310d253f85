"""The stage's two steps: learning from whole maps, and each parcel's posterior.

Arrays have the axes (voxel, map), where a map is one contrast on one axis of the complex plane.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from cvdask.core.records import Array, Columns, Geometry, Learned, Region
from cvdask.models.spatial import resampling
from cvdask.models.spatial.features import measure
from cvdask.models.spatial.kernels import beyond, evaluate, summarise
from cvdask.models.spatial.options import LEAST_ERRORS
from cvdask.models.spatial.prior import Prior, learn_prior
from cvdask.models.spatial.smoothing import Smoother

_BLOCK = 128
"""Voxels at a time, so that their components stay in the processor's cache."""
_LARGEST_SCORE = 30
_NOT_ZERO = 1e-3


@dataclass(frozen=True, eq=False)
class Effects:
    """(voxel, map) posterior summaries. Sizes are in the units of the estimates."""

    positive: Array
    """The probability of an effect above the minimum size."""
    negative: Array
    mean: Array
    sd: Array

    @property
    def either(self) -> Array:
        """The probability of an effect beyond the minimum size, of either sign."""
        return np.minimum(self.positive + self.negative, 1)


def normal_scores(t: Array, dof: Array) -> Array:
    """The z with the same tail as Student's t, by Wallace's approximation."""
    z = np.sqrt(dof * np.log1p(t.astype(float) ** 2 / dof)) * (8 * dof + 1) / (8 * dof + 3)
    return np.copysign(np.minimum(z, _LARGEST_SCORE), t).astype(np.float32)


def learn(
    statistics: Columns,
    voxels: Array,
    geometry: Geometry,
    *,
    remove_patterns: bool = True,
    patch_share: float = 1,
    sharp_edges: bool = True,
) -> Learned:
    """Measure every map's features, and learn its prior: in each slice, if they are fitted apart.

    `statistics` hold each map's `estimate`, its standard `error`, the degrees of freedom `dof` of
    that, and its (voxel, map, any) `noise_maps`. All but the last two are handed on.
    `patch_share` scales what the prior gives up for a patch of noise.
    """
    kept = {name: v for name, v in statistics.items() if name not in ("dof", "noise_maps")}
    estimate, error = kept["estimate"], kept["error"]
    scores = normal_scores(estimate / error, statistics["dof"])
    places = voxels[:, geometry.grid.slice_axis] * geometry.by_slice
    slices, image = np.unique(places, return_inverse=True)
    values, covariance = (np.empty((*scores.shape, size), np.float32) for size in (3, 6))
    priors: list[list[Prior]] = [[] for _ in slices]
    for number, own in enumerate(priors):
        rows = np.flatnonzero(image == number)
        smoother = Smoother(voxels[rows], geometry.grid.voxel_size)
        for at in range(scores.shape[1]):
            found = measure(
                scores[rows, at], statistics["noise_maps"][rows, at], smoother, remove_patterns
            )
            values[rows, at], covariance[rows, at] = found.values, found.covariance
            own.append(learn_prior(replace(found, patch=patch_share * found.patch), sharp_edges))
    # One unit of a score is a standard error, or more where t is far out in its tail.
    unit = np.divide(estimate, scores, out=error.copy(), where=np.abs(scores) > _NOT_ZERO)
    found_all = {"features": values, "covariance": covariance, "unit": unit, "image": image}
    return Learned(priors, kept | found_all)


def with_tests(
    learned: Learned,
    tests: Iterable[tuple[Array, resampling.Scheme]],
    voxels: Array,
    geometry: Geometry,
    *,
    matched: bool = True,
) -> Learned:
    """Add what `resample` needs, from each contrast's (voxel, sample) values and their scheme."""
    places = voxels[:, geometry.grid.slice_axis] * geometry.by_slice
    images = [np.flatnonzero(places == place) for place in np.unique(places)]
    smoothers = [Smoother(voxels[rows], geometry.grid.voxel_size) for rows in images]
    columns, schemes = {}, []
    for at, (samples, scheme) in enumerate(tests):
        schemes.append(scheme)
        values = columns[f"samples_{at}"] = np.empty((len(voxels), 3, scheme.samples), np.float16)
        for rows, smoother in zip(images, smoothers, strict=True):
            values[rows] = resampling.filtered(samples[rows], smoother, matched)
    return replace(learned, statistics=(learned.statistics or {}) | columns, tests=schemes)


def resample(region: Region, at: int, count: int, two_sided: bool) -> tuple[Array, Array]:
    """`resampling.resample` of one contrast in one parcel."""
    return resampling.resample(
        region.statistics[f"samples_{at}"], region.tests[at], count, two_sided
    )


def least_sizes(region: Region, given: Array | float | None) -> Array:
    """The minimum size of an effect that counts: the one `given`, or else the default."""
    columns = region.statistics
    least = LEAST_ERRORS * columns["error"] if given is None else given
    return np.maximum(least, _NOT_ZERO * columns["unit"])


def posterior(region: Region, least: Array) -> Effects:
    """The exact posterior of a parcel's effects, given what `learn` returned."""
    columns = region.statistics
    unit = columns["unit"]
    found = np.empty((4, *unit.shape))
    for at, prior in enumerate(region.learned[columns["image"][0]]):
        for first in range(0, len(unit), _BLOCK):
            rows = np.s_[first : first + _BLOCK, at]
            each = evaluate(columns["features"][rows], columns["covariance"][rows])
            found[:, *rows] = summarise(each, prior.weight, prior.gaps, least[rows] / unit[rows])
    return Effects(found[0], found[1], found[2] * unit, found[3] * columns["error"])


def draw(region: Region, at: int, count: int, rng: np.random.Generator) -> Array:
    """(traced voxel, draw) independent draws of the effects of the map `at`."""
    columns, rows = region.statistics, (region.traced, at)
    prior = region.learned[columns["image"][0]][at]
    each = evaluate(columns["features"][rows], columns["covariance"][rows])
    draws, outside = np.empty((len(region.traced), count)), beyond(each[1], each[2], prior.gaps)
    centre = summarise(each, prior.weight, prior.gaps, np.ones(len(draws)))[2][:, None]
    for voxel, (logs, mean, variance) in enumerate(zip(*each.mT, strict=True)):
        chances = prior.weight * outside[:, voxel] * np.exp(logs - logs.max(), dtype=float)
        chosen = rng.choice(len(chances), count, p=chances / chances.sum())
        draws[voxel] = _outside(mean[chosen], np.sqrt(variance[chosen]), prior.gaps[chosen], rng)
    unit, error = (columns[name][rows][:, None] for name in ("unit", "error"))
    return centre * unit + (draws - centre) * error


def _outside(mean: Array, sd: Array, gap: Array, rng: np.random.Generator) -> Array:
    """Normal draws that are no nearer to 0 than `gap`, by inverting the two tails."""
    below, above = (ndtr((sign * mean - gap) / (sd + 1e-20), dtype=float) for sign in (-1, 1))
    place = (1 - rng.random(len(mean))) * (below + above)
    is_below = place <= below
    depth = ndtri(np.clip(np.where(is_below, place, place - below), 1e-300, 1 - 1e-16))
    return mean + sd * np.where(is_below, depth, -depth)
