"""Family-wise p values, from the largest statistic in each resample of the whole mask.

A map comes with some samples for each voxel that would be exchangeable if nothing responded: a
subject's estimate and its noise maps, or each subject's share of a group's estimate. A resample
mixes them anew, in the same way in every voxel, so it keeps whatever noise the voxels share.

The statistics are t values of three spatial filters, for a lone voxel, a small patch and a broad
region. The three are combined by their smallest p, as Westfall and Young do.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cvdask.core.records import Array
from cvdask.models.spatial.features import shell_means
from cvdask.models.spatial.smoothing import Smoother
from cvdask.numerics.functions import f32
from cvdask.numerics.jit import kernel

_PROFILES = np.array([(1, 0, 0), (1, 0.6, 0.2), (1, 1, 1)])
"""The response that each filter is matched to: in the voxel, its inner shell and its outer."""
_MEANS = np.array([(1, 0, 0), (0.3, 0.7, 0), (0.03, 0.2, 0.8)])
"""The weights on those that give plain local means, about those of Gaussian smoothing."""
_BLOCK, _VOXELS = 128, 1000
"""Resamples and voxels at a time, so that their values stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class Resamples:
    """The first is the data as they are.

    With x a voxel's samples, an estimate is `x @ mix`, and the sum of squares that it leaves is
    `x @ x - 2 * estimate * (x @ fit) + estimate**2 * fit_size`.
    """

    mix: Array
    """(sample, resample)."""
    fit: Array
    fit_size: float
    scale: Array
    """(resample,) the factor that gives each one's t the same spread."""


@dataclass(frozen=True, eq=False)
class Rotations:
    """For normal samples of one variance, of which the first is the estimate (Langsrud, 2005)."""

    samples: int
    pooling: float = 0
    """The share of a voxel's variance that is taken from its parcel's."""

    def draw(self, count: int) -> Resamples:
        """`count` random directions. They are the same in every fit, whatever its seed."""
        mix = _directions(self.samples, count)
        return Resamples(mix, mix, 1.0, np.ones(count + 1))


@lru_cache(8)
def _directions(samples: int, count: int) -> Array:
    mix = np.random.default_rng(0).standard_normal((count + 1, samples)).T
    mix[:, 0] = np.arange(samples) == 0
    return mix / np.linalg.norm(mix, axis=0)


@dataclass(frozen=True, eq=False)
class SignFlips:
    """For independent, symmetric samples whose sum is the estimate: the wild bootstrap."""

    covariance: Array
    """(sample, sample) as the design gives it. Nuisance terms make the samples correlate."""
    shares: Array
    """(sample,) each one's expected share of a true effect."""
    pooling: float = 0

    @property
    def samples(self) -> int:
        """How many there are."""
        return len(self.shares)

    def draw(self, count: int) -> Resamples:
        """Every pattern of signs, up to a reversal of all, or `count` random ones if more."""
        if (patterns := 2 ** (self.samples - 1)) <= count + 1:
            flipped = np.arange(patterns) >> np.arange(self.samples)[:, None] & 1
        else:
            flipped = np.random.default_rng(0).integers(2, size=(count + 1, self.samples)).T
            flipped[:, 0] = 0
        mix = 1.0 - 2 * flipped
        fit, size = mix * self.shares[:, None], float(self.shares @ self.shares)
        spread, along = ((self.covariance @ mix * each).sum(axis=0) for each in (mix, fit))
        left = np.trace(self.covariance) - 2 * along + size * spread
        # A pattern that the design gives no spread can only be a nuisance term's.
        return Resamples(mix, fit, size, np.sqrt(left / np.maximum(spread, 1e-3 * spread[0])))


Scheme = Rotations | SignFlips


def filtered(samples: Array, smoother: Smoother, matched: bool) -> Array:
    """(voxel, filter, sample) from (voxel, sample) values of about unit size.

    A filter that is `matched` to the measured noise discounts what the surroundings share. That
    suits a series, whose broad noise is unlike a response. It does not suit a group, whose
    subjects differ in the response itself.
    """
    shells, filters = shell_means(samples, smoother), _MEANS.copy()
    if matched:
        some = np.array([each[:: len(samples) // 20_000 + 1].ravel() for each in shells], float)
        covariance = some @ some.T
        covariance += (1e-4 * np.trace(covariance) + 1e-30) * np.eye(3)
        filters = np.linalg.solve(covariance, _PROFILES.T).T
    filters /= np.abs(filters).sum(axis=1, keepdims=True)
    found, weights = np.empty((len(samples), 3, samples.shape[1]), np.float16), filters.astype("f4")
    for first in range(0, len(found), _VOXELS):
        rows = slice(first, first + _VOXELS)
        found[rows] = np.tensordot(weights, [each[rows] for each in shells], 1).swapaxes(0, 1)
    return found


def resample(values: Array, scheme: Scheme, count: int, two_sided: bool) -> tuple[Array, Array]:
    """One parcel's (voxel, filter) t values, and the (filter, resample) largest in each resample.

    `values` are its rows of `filtered`. The first resample is the data's own.
    """
    drawn = scheme.draw(count)
    mix, fit = drawn.mix.astype(np.float32), drawn.fit.astype(np.float32)
    own, largest = np.empty(values.shape[:2]), np.zeros((len(_PROFILES), mix.shape[1]))
    # An unpooled rotation's t rises with its cosine, so only the largest need be turned into t.
    by_cosine = isinstance(scheme, Rotations) and not scheme.pooling
    for at, peaks in enumerate(largest):
        samples = values[:, at].astype(np.float32)
        squares = np.vecdot(samples, samples)
        if by_cosine:
            samples /= np.sqrt(squares + f32(1e-20))[:, None]
        for first in range(0, len(peaks), _BLOCK):
            part = slice(first, first + _BLOCK)
            t = samples @ mix[:, part]
            if not by_cosine:
                fitted = t if drawn.fit is drawn.mix else samples @ fit[:, part]
                t = _studentised(t, fitted, squares, f32(drawn.fit_size), f32(scheme.pooling))
            peaks[part] = _peaks(t, two_sided)
            if not first:
                own[:, at] = t[:, 0]
    if by_cosine:
        own, largest = (c / np.sqrt(np.maximum(1 - c * c, 1e-6)) for c in (own, largest))
    return own * drawn.scale[0], largest * drawn.scale


def family_wise_p(scores: Array, largest: Array) -> Array:
    """(voxel,) p values of (voxel, filter) scores, given the whole mask's `largest`."""
    ordered = np.sort(largest, axis=1)

    def fewest_as_large(values: Array) -> Array:
        below = [np.searchsorted(*pair) for pair in zip(ordered, values, strict=True)]
        return ordered.shape[1] - np.max(below, axis=0)

    chance = np.sort(fewest_as_large(largest))
    return np.searchsorted(chance, fewest_as_large(scores.T), "right").clip(1) / len(chance)


@kernel
def _peaks(values: Array, two_sided: bool) -> Array:
    """The (resample,) largest of (voxel, resample) values or of their sizes, and at least 0."""
    out, flip = np.zeros(values.shape[1], np.float32), f32(-1) if two_sided else f32(1)
    for v in range(len(values)):
        row = values[v]
        for n in range(len(row)):
            out[n] = max(out[n], max(row[n], flip * row[n]))
    return out


@kernel
def _studentised(
    estimates: Array, fitted: Array, squares: Array, fit_size: float, pooling: float
) -> Array:
    """(voxel, resample) estimates over the root of the sum of squares that each leaves."""
    out, pooled = np.empty_like(estimates), np.zeros(estimates.shape[1], np.float32)
    for v in range(len(out)):
        row, fit, left, least = estimates[v], fitted[v], out[v], f32(1e-6) * squares[v] + f32(1e-20)
        for n in range(len(row)):
            left[n] = max(squares[v] + row[n] * (row[n] * fit_size - f32(2) * fit[n]), least)
            pooled[n] += left[n]
    pooled *= pooling / f32(len(out))
    for v in range(len(out)):
        row, left = estimates[v], out[v]
        for n in range(len(row)):
            left[n] = row[n] / np.sqrt((f32(1) - pooling) * left[n] + pooled[n])
    return out
