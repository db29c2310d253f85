"""Recognising a series that has been denoised by keeping a few components of each patch.

NORDIC and MP-PCA do that. If the task's time course is among the components that stay, each
voxel's estimate is as noisy as it was, but its residuals no longer show that noise. No error that
is worked out from them holds, and whole patches pass for active.

Thermal noise fills every dimension of a raw patch, so its singular values have a floor. Mild
filters in space or time only weigh the floor by frequency, which is undone before it is measured.
"""

from collections.abc import Callable

import numpy as np
from scipy.fft import dctn
from scipy.ndimage import uniform_filter

from cvdask.core.records import Array

_PATCHES, _PATCH_VOXELS = 5, 1000
_VOLUMES = (30, 100)
"""The fewest that can be judged, and the most that are read."""
_LEAST_FLOOR = 0.2
"""Of white noise's. Real series that were not denoised have 0.4 or more."""
_LEAST_DETAIL = 0.1
"""The median spatial frequency's share of the mean power. A smoother patch cannot be judged:
smoothing or upsampling leaves it too few independent voxels to have a floor."""


def is_low_rank(volume: Callable[[int], Array], times: Array) -> bool:
    """Whether typical patches of the head lack a noise floor. `volume` reads one magnitude."""
    times = times[: _VOLUMES[1]]
    if len(times) < _VOLUMES[0]:
        return False
    boxes = _patches(np.nan_to_num(volume(times[0]), posinf=0, neginf=0))
    series = zip(
        *([image[box].copy() for box in boxes] for image in map(volume, times)), strict=True
    )
    return bool(np.median([_floor(np.stack(patch, axis=3)) for patch in series]) < _LEAST_FLOOR)


def _patches(image: Array) -> list[tuple[slice, ...]]:
    """Boxes, as near to cubes as the image allows, that lie as far as possible within the head."""
    sides = np.ones(3, int)
    for left, axis in zip((3, 2, 1), np.argsort(image.shape), strict=True):
        sides[axis] = min(image.shape[axis], round((_PATCH_VOXELS / sides.prod()) ** (1 / left)))
    filled = uniform_filter((image > image.mean() / 2).astype(np.float32), sides, mode="constant")
    centres = np.argwhere(filled >= 0.99 * filled.max())
    starts = centres[np.linspace(0, len(centres) - 1, _PATCHES).astype(int)] - sides // 2
    starts = np.clip(starts, 0, image.shape - sides)
    return [tuple(map(slice, start, start + sides)) for start in starts]


def _floor(patch: Array) -> float:
    """How level the eigenvalues of an (x, y, z, time) patch are: 1 in white noise."""
    patch = np.nan_to_num(patch, posinf=0, neginf=0).astype(float)
    steps = np.diff(patch).std(axis=3, keepdims=True)
    if (volumes := min(patch.shape[3], np.count_nonzero(steps) // 3)) < _VOLUMES[0]:
        return 1.0
    patch = np.divide(patch[..., :volumes], steps, out=0 * patch[..., :volumes], where=steps > 0)
    modes = dctn(patch, norm="ortho").reshape(-1, volumes)[:, 1:]
    power = (modes[:, volumes // 2 :] ** 2).sum(axis=1)
    if np.median(power) < _LEAST_DETAIL * power.mean():
        return 1.0
    for axis in (1, 0) * 3:
        modes /= np.linalg.norm(modes, axis=axis, keepdims=True) + 1e-300
    return _level(modes) / _level(np.random.default_rng(0).standard_normal(modes.shape))


def _level(matrix: Array) -> float:
    low, high = np.quantile(np.linalg.eigvalsh(matrix.T @ matrix), (0.3, 0.9))
    return float(low / high) if high > 1e-9 else 1.0
