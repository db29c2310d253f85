"""Each voxel's three features, and the measured covariance of their noise.

The noise is measured on noise maps: maps made of residuals, whose products between two voxels sum
to the correlation of those voxels' errors. Any smoothness, and any noise that a whole area
shares, is in them.
"""

from dataclasses import dataclass

import numpy as np

from cvdask.core.records import Array
from cvdask.models.spatial.smoothing import Smoother

PAIRS = np.triu_indices(3)
"""The order in which a symmetric matrix over the features is listed."""

_SHELLS = (0.75, 1.75)
"""The SDs of two Gaussians, in voxels. A shell is what each adds to the one before it."""
_NOISE_WIDTH = 2.0
"""The SD, in voxels, over which the noise's covariance is averaged locally."""
_DEPTHS, _FEW = 6, 5
"""Voxels are classed by how full their inner shell is. The mask's mean counts as a few in each."""
_RIDGE = 6.0
"""A pattern of noise with this many times the mean power is half removed."""
_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class Features:
    """Of one map of normal scores."""

    values: Array
    """(voxel, 3) the voxel's own score, and the mean scores of the inner and the outer shell."""
    covariance: Array
    """(voxel, 6) of their noise, in the order of `PAIRS`."""
    patch: float
    """About how many voxels one patch of noise covers."""


def measure(
    scores: Array, noise_maps: Array, smoother: Smoother, remove_patterns: bool = True
) -> Features:
    """The features of (voxel,) normal scores, given (voxel, map) noise maps of any scale."""
    own = np.ones((len(scores), 2 + noise_maps.shape[1]), np.float32, order="F")
    own[:, 1], own[:, 2:] = scores, noise_maps
    own[:, 2:] /= np.sqrt(_dots(own[:, 2:], own[:, 2:]))[:, None] + 1e-20
    inner, outer, mass = _shells(own, smoother)
    shells = own, inner, outer
    shared = _shared_noise(own, inner, smoother) if remove_patterns else np.zeros(own.shape[1] - 2)
    weights = np.r_[0, 1, -shared].astype(np.float32)
    values = np.column_stack([shell @ weights for shell in shells])

    # Scaled by the shells' masses, the covariance varies less between the mask's edge and inside.
    scale = np.sqrt(mass[:, PAIRS[0]] * mass[:, PAIRS[1]])
    products = [_dots(shells[i][:, 2:], shells[j][:, 2:]) for i, j in zip(*PAIRS, strict=True)]
    products.append(_dots(outer[:, 2::2], outer[:, 2::2]))
    scaled = np.column_stack(products) * scale[:, [*range(6), 5]]
    covariance = _moderate(scaled, mass[:, 1] / mass[:, 1].max(), smoother)
    covariance[:, 0] = 1
    covariance[:, [3, 5]] += _FLOOR
    return Features(values, covariance / scale, 4 * float(np.median(covariance[:, 5])))


def shell_means(maps: Array, smoother: Smoother) -> list[Array]:
    """(voxel, map) values, and their means over each voxel's two shells."""
    own = np.ones((len(maps), 1 + maps.shape[1]), np.float32, order="F")
    own[:, 1:] = maps
    return [each[:, 1:] for each in (own, *_shells(own, smoother)[:2])]


def _shells(own: Array, smoother: Smoother) -> tuple[Array, Array, Array]:
    """The means of the inner and of the outer shell, and the (voxel, 3) weights of all three.

    The first column of `own` holds ones.
    """
    inner, outer = (smoother.sums(own, width) for width in _SHELLS)
    outer -= inner
    inner -= own
    mass = np.maximum(np.column_stack([shell[:, 0] for shell in (own, inner, outer)]), _FLOOR**2)
    # A shell that has no voxel to speak of holds only rounding error.
    share = (mass > _FLOOR) / mass
    inner *= share[:, 1:2]
    outer *= share[:, 2:]
    return inner, outer, mass


def _dots(first: Array, second: Array) -> Array:
    """Of each voxel's rows. `vecdot` is slow where the maps, and not the rows, are contiguous."""
    return np.einsum("vm,vm->v", first, second)


def _moderate(products: Array, fullness: Array, smoother: Smoother) -> Array:
    """Mix each voxel's local mean covariance with that of all voxels as near the mask's edge.

    The last column of `products` is the one before it, from half of the noise maps. The noise is
    taken to vary from place to place as far as the two halves agree on it.
    """
    depth = np.rint(fullness * _DEPTHS).astype(int)
    sums = np.column_stack([np.bincount(depth, column) for column in products.T])
    usual = (sums + _FEW * products.mean(axis=0)) / (np.bincount(depth)[:, None] + _FEW)
    usual = usual.astype(np.float32)[depth]
    local = smoother.means(np.hstack([products[:, :6], (products - usual)[:, 5:]]), _NOISE_WIDTH)
    whole, half = local[:, 6:].T
    trust = np.clip(4 * np.cov(half, whole - half, bias=True)[0, 1] / (whole.var() + 1e-20), 0, 1)
    return usual[:, :6] + np.float32(trust) * (local[:, :6] - usual[:, :6])


def _shared_noise(own: Array, inner: Array, smoother: Smoother) -> Array:
    """How much of each noise map the scores hold. The columns are ones, scores and noise maps.

    A movement or a breath leaves one pattern on the whole brain. By chance some of it falls on the
    task, and every voxel repeats that one accident. The pattern is in the residuals too, so a
    ridge regression finds its share: from the fine detail, of which a response has little, and
    with little weight where the scores are large.
    """
    detail, noise = own[:, 1:] - inner[:, 1:], own[:, 2:]
    count = max(np.count_nonzero(noise.any(axis=0)), 1)
    found = np.zeros(noise.shape[1], np.float32)
    for _ in range(2):
        power = smoother.means(((own[:, 1] - noise @ found) ** 2)[:, None], 1.0) + _FLOOR
        weighted = detail / np.maximum(power / np.median(power), 1)
        sums = (weighted.T @ weighted).astype(float)[1:]
        ridge = _RIDGE * np.trace(sums[:, 1:]) / count + count
        found[:] = np.linalg.solve(sums[:, 1:] + ridge * np.eye(len(sums)), sums[:, 0])
    return found
