"""The slab: what a response may look like, and the evidence for each kind.

A component is a Gaussian over the effect in standard errors, with a direction and a size. None
lies near zero, so noise is evidence against all of them and an empty parcel stays empty.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cvdask.numerics.functions import exp, f32, log
from cvdask.numerics.jit import kernel
from cvdask.records import Array

SIZES = {2.0: 1, 3.0: 1, 4.5: 1, 7.0: 0.7, 12.0: 0.4, 22.0: 0.2}
"""Sizes in standard errors, with their prior weights."""
_DIRECTIONS = {(1, 0): 6, (0, 1): 2, (1, 1): 1, (1, -1): 1}
"""(magnitude, phase), with their prior weights. Each stands for its opposite as well."""
SPREAD = 0.2
_LARGEST_SCORE = 30


@dataclass(frozen=True, eq=False)
class Slab:
    """(component, 2) means and variances along the magnitude and the phase; (component,) weights."""

    mean: Array
    variance: Array
    weight: Array


@cache
def slab_for(axes: int) -> Slab:
    """The components for complex data (2 axes), or for the magnitude alone (1)."""
    rows = [
        (sign * size * np.array(direction) / np.linalg.norm(direction), often * likely)
        for direction, often in list(_DIRECTIONS.items())[: None if axes == 2 else 1]
        for sign in (1, -1)
        for size, likely in SIZES.items()
    ]
    mean, weight = (np.array(column, np.float32) for column in zip(*rows, strict=True))
    variance = (SPREAD * mean) ** 2 * np.where(mean.all(axis=1, keepdims=True), 3, 1)
    return Slab(mean, variance.astype(np.float32), weight / weight.sum())


def normal_scores(t: Array, dof: Array) -> Array:
    """The z with the same tail as Student's t, by Wallace's approximation."""
    z = np.sqrt(dof * np.log1p(t.astype(float) ** 2 / dof)) * (8 * dof + 1) / (8 * dof + 3)
    return np.copysign(np.minimum(z, _LARGEST_SCORE), t)


def likelihood_ratios(
    scores: Array, correlation: Array, inflation: Array, toll: Array, slab: Slab
) -> tuple[Array, Array]:
    """Each component's likelihood over that of no response, as `ratios * exp(offset)`.

    `scores` (voxel, axis) have variances `inflation`; a component pays the `toll` of the axes that
    it moves. Returns (component, voxel) ratios of at most 1, and the (voxel,) offset.
    """
    planes = np.zeros((3, 2, len(scores)), np.float32)
    planes[1] = 1
    planes[:, : scores.shape[1]] = scores.T, inflation.T, toll.T
    ratios = np.empty((len(slab.weight), len(scores)), np.float32)
    offset = np.full(len(scores), -1e30, np.float32)
    covariance = (correlation * np.sqrt(planes[1, 0] * planes[1, 1])).astype(np.float32)
    _ratios(*planes, covariance, slab.mean, slab.variance, ratios, offset)
    return ratios, offset


@kernel
def _ratios(
    scores: Array,
    noise: Array,
    toll: Array,
    covariance: Array,
    mean: Array,
    variance: Array,
    ratios: Array,
    offset: Array,
) -> None:
    for m in range(len(mean)):
        mean0, mean1, variance0, variance1 = mean[m, 0], mean[m, 1], variance[m, 0], variance[m, 1]
        moves0, moves1 = f32(mean0 != 0), f32(mean1 != 0)
        for v in range(len(offset)):
            a, b, c = noise[0, v], noise[1, v], covariance[v]
            x, y, null = scores[0, v], scores[1, v], a * b - c * c
            gain = (b * x * x - f32(2) * c * x * y + a * y * y) / null
            a, b, x, y = a + variance0, b + variance1, x - mean0, y - mean1
            full = a * b - c * c
            gain -= (b * x * x - f32(2) * c * x * y + a * y * y) / full + log(full / null)
            ratios[m, v] = f32(0.5) * gain - moves0 * toll[0, v] - moves1 * toll[1, v]
        for v in range(len(offset)):
            offset[v] = ratios[m, v] if ratios[m, v] > offset[v] else offset[v]
    for m in range(len(mean)):
        for v in range(len(offset)):
            # The floor keeps later products clear of subnormal numbers, which are slow.
            ratios[m, v] = exp(ratios[m, v] - offset[v]) + f32(1e-15)
