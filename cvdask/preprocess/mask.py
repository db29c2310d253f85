"""Which voxels to fit: the object against its background, less those that hold no series."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cvdask.core.records import Array

_NOISE_TSNR = 4.0  # The magnitude of pure noise has a mean of 1.9 standard deviations.
_CUT, _BRIGHT = 0.15, 0.5  # As shares of the way from the background to the object.
_SPECK = 0.02
_ROUNDING = 1e-6
_PIECE_VALUES = 1 << 17


@dataclass(frozen=True, eq=False)
class Survey:
    """(voxel,) facts about the valid volumes of one run."""

    mean: Array
    sd: Array
    finite: Array
    varies: Array
    """Whether the magnitude changes, and the phase too if there is one."""


def moments(volumes: Iterable[Array]) -> tuple[Array, Array]:
    """The mean and standard deviation of each voxel's finite values; 0 where it has none."""
    for number, volume in enumerate(volumes):
        if number == 0:
            count, total, squares = (np.zeros_like(volume, np.float64) for _ in range(3))
        finite = np.isfinite(volume)
        values = (volume if finite.all() else np.where(finite, volume, 0)).astype(np.float64)
        count += finite
        total += values
        squares += np.square(values, out=values)
    mean = total / np.maximum(count, 1)
    return mean, np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 0))


def find_object(mean: Array, sd: Array) -> tuple[Array, str]:
    """The object in an (x, y, z) image, from its magnitude's temporal mean and SD.

    The mask is generous, for a voxel too many costs only time. A threshold is used only where
    there is a background to cut off.
    """
    held = (mean != 0) | (sd > 0)
    stripped = held.mean() < 0.8
    live = sd > 0
    if levels := _background_and_object(mean[live], mean[live] / sd[live], stripped):
        cut, bright = (levels[0] + share * (levels[1] - levels[0]) for share in (_CUT, _BRIGHT))
        mask = _filled(_without_specks(_thick(mean > cut) | (mean > bright)))
        return mask, f"by a threshold of {cut:.4g}"
    if stripped:
        return _filled(held), "as the image is masked already"
    return np.ones(mean.shape, bool), "as the image has no background"


def bright_object(mean: Array) -> Array:
    """The solid bright part of an image of a head, less its ghosts and most of its scalp."""
    bright = _brighter_class(mean.ravel()).reshape(mean.shape)
    return _filled(_thick(mean > 0.3 * np.median(mean[bright]))) if bright.any() else bright


def survey(series: Array, valid: Array) -> Survey:
    """Look over a (time, voxel) series, real or complex, in its `valid` volumes alone."""
    times = np.flatnonzero(valid)
    pieces = np.array_split(times, min(len(times), 1 + series.size // _PIECE_VALUES))
    magnitude = np.abs if series.dtype.kind == "c" else np.asarray
    total, squares = np.zeros((2, series.shape[1]))
    with np.errstate(invalid="ignore", over="ignore"):
        first = magnitude(series[times[0]])
        for piece in pieces:
            change = magnitude(series[piece])
            change -= first
            total += change.sum(axis=0)
            squares += np.einsum("tv,tv->v", change, change)
        shift = total / len(times)
        mean, sd = first + shift, np.sqrt(np.maximum(squares / len(times) - shift**2, 0))
        finite = np.isfinite(mean) & np.isfinite(sd)
        varies = finite & (sd > _ROUNDING * np.abs(mean))
    if series.dtype.kind == "c":
        varies[_fixed_phase(series, pieces, np.flatnonzero(varies))] = False
    return Survey(mean, sd, finite, varies)


def _fixed_phase(series: Array, pieces: list[Array], voxels: Array) -> Array:
    """Those of `voxels` whose values all lie on one line through 0. Few outlast the first look."""
    axis = np.zeros(len(voxels), complex)
    for piece in (pieces[0][:4], *pieces):
        if not len(voxels):
            break
        values = series[np.ix_(piece, voxels)]
        largest = values[np.abs(values).argmax(axis=0), np.arange(len(voxels))]
        axis = np.where(axis == 0, largest, axis)
        rotated = values * axis.conj()
        fixed = (np.abs(rotated.imag) <= _ROUNDING * np.abs(rotated.real)).all(axis=0)
        voxels, axis = voxels[fixed], axis[fixed]
    return voxels


def _background_and_object(mean: Array, tsnr: Array, stripped: bool) -> tuple[float, float] | None:
    """The brightness of each, or None if the dim voxels are object too."""
    bright = _brighter_class(mean)
    if bright.all() or not bright.any() or np.median(tsnr[bright]) < 2.5:
        return None
    low, high = max(float(np.median(mean[~bright])), 0.0), float(np.median(mean[bright]))
    if np.median(tsnr[~bright]) < _NOISE_TSNR:
        background = low < 0.6 * high
    else:  # Ghosts, many coils and smoothing all steady a background. A masked brain has none.
        background = low < 0.15 * high and not stripped and bright.mean() > 0.03
    return (low, high) if background else None


def _brighter_class(mean: Array) -> Array:
    """Otsu's split of the square roots, which a bright rim near the coil sways less."""
    if len(mean) < 2:
        return np.ones(len(mean), bool)
    roots = np.sqrt(np.maximum(mean, 0))
    ordered = np.sort(roots)
    ordered = np.minimum(ordered, ordered[int(0.998 * len(ordered))])
    below = np.arange(1, len(ordered))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * (len(ordered) - below))
    return roots > ordered[between.argmax()]


def _thick(mask: Array) -> Array:
    """The mask less its sheets and threads, such as the scalp."""
    core = _without_specks(ndimage.binary_erosion(mask, border_value=1))
    return mask & ndimage.binary_dilation(core, iterations=2)


def _without_specks(mask: Array) -> Array:
    pieces = ndimage.label(mask)[0]
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    return (sizes > _SPECK * sizes.max())[pieces]


def _filled(mask: Array) -> Array:
    """The mask with the holes that it encloses, in the plane if it has one slice."""
    gaps = ndimage.label(np.pad(~np.atleast_1d(mask.squeeze()), 1, constant_values=True))[0]
    outside = gaps == gaps.flat[0]
    return ~outside[(slice(1, -1),) * gaps.ndim].reshape(mask.shape)
