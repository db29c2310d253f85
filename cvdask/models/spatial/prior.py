"""Empirical Bayes: the weights of the prior's components, learned from the whole mask by EM."""

from dataclasses import dataclass

import numpy as np

from cvdask.core.records import Array
from cvdask.models.spatial.components import SIZES, components
from cvdask.models.spatial.features import Features
from cvdask.models.spatial.kernels import beyond, evaluate

_SAMPLE = 5000
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples' fractions are spread more evenly than random numbers."""
_ROUNDS = 30
_PRIOR_VOXELS = 5.0
"""Before it is seen, a map is expected to have this many responding voxels, and as many quiet."""
_BLUR = 0.05
"""The share of its weight that each size hands to its neighbours in a round (smoothed EM)."""
_GAPS = (1.6, 2.3, 3.2, 4.5)
"""The least effects of a responding voxel that are tried in turn, in standard errors."""
_LEAST_OUTSIDE = 0.02
"""A component with less than this outside the gap is dropped."""
_VOXELS_PER_NAT = 400
"""A gap must gain a nat for each patch of noise, and another for so many responding voxels. The
components fit no real map exactly, and in a large one any change of them gains something."""


@dataclass(frozen=True, eq=False)
class Prior:
    """One map's."""

    weight: Array
    """(component,) each over the share of the component that lies outside its gap."""
    gaps: Array
    """(component,) as in `Components.gaps`."""


def learn_prior(features: Features, sharp_edges: bool = True) -> Prior:
    """The weights, and the gap if the responses may have `sharp_edges`, and do.

    Where they do, no voxel has a small effect. A prior that fades cannot say so, and takes the
    voxels beside the edge for faint responses.
    """
    rows, counts = _sample(features)
    logs, mean, variance = evaluate(features.values[rows], features.covariance[rows])
    logs -= logs.max(axis=0)
    # The floor keeps later products clear of subnormal numbers, which are slow.
    ratios, parts = np.exp(np.maximum(logs, -35, out=logs), out=logs), components()
    weight, fading = _weights(ratios, counts, features.patch, np.ones(len(ratios), bool))
    responding = counts.sum() * (weight @ parts.gaps(1))
    margin = features.patch * (1 + responding / _VOXELS_PER_NAT)
    found, best = Prior(weight, parts.gaps(0)), fading + margin
    for gaps in map(parts.gaps, _GAPS if sharp_edges and responding > 2 * _PRIOR_VOXELS else ()):
        outside = beyond(parts.mean[:, :1], parts.covariance[:, :1], gaps)[:, 0]
        kept, outside = outside > _LEAST_OUTSIDE, np.maximum(outside, _LEAST_OUTSIDE)
        cut = np.maximum(beyond(mean, variance, gaps) * ratios, 1e-15) * (kept / outside)[:, None]
        weight, likelihood = _weights(cut, counts, features.patch, kept)
        if likelihood > best:
            found, best = Prior(np.maximum(weight / outside, 1e-30), gaps), likelihood
        elif likelihood < fading - 2 * margin:
            break
    return found


def _weights(ratios: Array, counts: Array, patch: float, kept: Array) -> tuple[Array, float]:
    """EM on (component, voxel) likelihoods. Returns the weights and their log likelihood."""
    prior = _PRIOR_VOXELS * components().weight * kept
    prior[0] = _PRIOR_VOXELS
    weight = prior / prior.sum()
    # A patch of noise would vote for its own size, so each size gives up that many voxels: more
    # if it is small, as noise reaches it over a wider area. The two smallest are next to nothing.
    by_chance = patch * (1 + 0.5 / SIZES[:, None] ** 2)
    by_chance[:2] = 0
    for _ in range(_ROUNDS):
        found = weight * (ratios @ (counts / (weight @ ratios)))
        by_size = found[1:].reshape(2, len(SIZES), -1)
        by_size *= np.maximum(1 - by_chance / (by_size.sum(axis=2, keepdims=True) + 1e-20), 0)
        flow = _BLUR * np.diff(by_size, axis=1)
        by_size[:, :-1] += flow
        by_size[:, 1:] -= flow
        found = found * kept + prior
        weight = found / found.sum()
    return weight, float(np.log(weight @ ratios, dtype=float) @ counts)


def _sample(features: Features) -> tuple[Array, Array]:
    """Rows to learn from, and how many voxels each stands for. Large features are taken oftener."""
    size = (features.values**2 / features.covariance[:, [0, 3, 5]]).mean(axis=1, dtype=float)
    need = np.minimum(1 + size, 10) ** 2
    chance = np.minimum(need * _SAMPLE / need.sum() + (len(need) <= _SAMPLE), 1)
    # Each row has a fixed lot, so that a last digit elsewhere does not draw another sample.
    rows = np.flatnonzero(np.arange(len(chance)) * _GOLDEN % 1 < chance)
    return rows, (1 / chance[rows]).astype(np.float32)
