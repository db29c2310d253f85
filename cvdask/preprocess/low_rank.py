"""Recognising a series that has been denoised by keeping a few components of each patch.

NORDIC and MP-PCA do that. If the task's time course is among the components that stay, each
voxel's estimate is as noisy as it was, but its residuals no longer show that noise. No error that
is worked out from them holds, and whole patches pass for active.

Thermal noise fills every dimension of a raw patch, so its eigenvalues have a level floor. Motion
and pulses add time courses that the whole head shares, and mild filters weigh the floor by
frequency. Both are undone before it is measured.
"""

from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy.fft import dct, dctn
from scipy.ndimage import uniform_filter

from cvdask.core.records import Array

_PATCHES, _PATCH_VOXELS, _HEAD_VOXELS = 5, 1000, 3000
_VOLUMES = (30, 100)
"""The fewest that can be judged, and the most that are read."""
_LEAST_LEVEL = 0.4
"""Of white noise's. Real raw series have 0.8 or more, and 0.55 under violent motion."""
_LEAST_DETAIL = 0.1
"""The median spatial frequency's share of the mean power. A smoother patch cannot be judged:
smoothing or upsampling leaves it too few independent voxels to have a floor."""


def is_low_rank(volume: Callable[[int], Array], times: Array) -> bool:
    """Whether typical patches of the head lack a noise floor. `volume` reads one magnitude."""
    if len(times := times[: _VOLUMES[1]]) < _VOLUMES[0]:
        return False
    images = (np.nan_to_num(volume(time), posinf=0, neginf=0) for time in times)
    first = next(images)
    bright, rng = first > first.mean() / 2, np.random.default_rng(0)
    parts = [tuple(rng.permutation(np.argwhere(bright))[:_HEAD_VOXELS].T), *_patches(bright)]
    values = [[image[part].astype(float) for part in parts] for image in chain([first], images)]
    head, *patches = (np.stack(series, axis=-1) for series in zip(*values, strict=True))
    if (own := _unshared(head)) is None:
        return False
    return bool(np.median([_level(patch, own, rng) for patch in patches]) < _LEAST_LEVEL)


def _unshared(head: Array) -> Array | None:
    """(time, column) whitened time courses, less the third that the (voxel, time) values share."""
    spectra = dct(head, norm="ortho")[:, 1:]
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-300
    power = (spectra**2).sum(axis=0)
    passed = np.flatnonzero(power > 1e-3 * np.quantile(power, 0.9))
    if len(passed) < _VOLUMES[0] - 1:
        return None
    white = spectra[:, passed] / np.sqrt(power[passed])
    cosines = dct(np.eye(head.shape[1]), norm="ortho")[:, 1 + passed] / np.sqrt(power[passed])
    return cosines @ np.linalg.eigh(white.T @ white)[1][:, : 2 * len(passed) // 3]


def _patches(head: Array) -> list[tuple[slice, ...]]:
    """Boxes, as near to cubes as the image allows, that lie within the `head` if they can."""
    sides = np.ones(3, int)
    for left, axis in zip((3, 2, 1), np.argsort(head.shape), strict=True):
        sides[axis] = min(head.shape[axis], round((_PATCH_VOXELS / sides.prod()) ** (1 / left)))
    filled = uniform_filter(head.astype(np.float32), sides, mode="constant")
    centres = np.argwhere(filled >= 0.99 * filled.max())
    starts = centres[np.linspace(0, len(centres) - 1, _PATCHES).astype(int)] - sides // 2
    starts = np.clip(starts, 0, head.shape - sides)
    return [tuple(map(slice, start, start + sides)) for start in starts]


def _level(patch: Array, courses: Array, rng: np.random.Generator) -> float:
    """How level an (x, y, z, time) patch's eigenvalues are along `courses`: 1 in white noise."""
    steps = np.diff(patch).std(axis=3, keepdims=True)
    patch = patch @ courses / np.where(steps > 0, steps, np.inf)
    modes = dctn(patch, axes=(0, 1, 2), norm="ortho").reshape(steps.size, -1)
    power = (modes**2).sum(axis=1)
    too_few = np.count_nonzero(steps) < 3 * modes.shape[1]
    if too_few or np.median(power) <= _LEAST_DETAIL * power.mean():
        return 1.0
    for axis in (1, 0) * 3:
        modes /= np.linalg.norm(modes, axis=axis, keepdims=True) + 1e-300
    own, white = (
        np.quantile(np.linalg.eigvalsh(each.T @ each), (0.3, 0.9))
        for each in (modes, rng.standard_normal(modes.shape))
    )
    return float(own[0] * white[1] / (own[1] * white[0]))
