"""The HRFs that `--hrf learned` chooses from: Glover's, moved and stretched in time.

To respond later is the same as to be sampled earlier. So slice times are rounded to the step of
the latencies, and all slices share a few dozen sets of regressors.
"""

from dataclasses import replace

import numpy as np

from cvdask.core.records import Array, Design, HrfFamily
from cvdask.design.hrf import GLOVER_PEAK, retimed, stretched
from cvdask.numerics.linalg import orthonormal, without

STEP, REACH = 0.5, 5.0
"""Seconds between the latencies, and the most either way."""
WIDTHS = (0.75, 1.0, 1.4)
GRID = np.array([(t, width) for width in WIDTHS for t in np.arange(-REACH, REACH + STEP, STEP)])
"""(hrf, 2) seconds by which the peak is late, and the factor of the stretch about that peak."""

_LEAST_PRECISION = 0.1
"""An HRF is passed over if it leaves less than this of a regressor's own, canonical, length."""


def hrf_family(design: Design) -> HrfFamily:
    """The design's regressors under each HRF that leaves all conditions estimable.

    An event at the very end of a run, for one, has no response in it if that is late.
    """
    groups = np.arange(len(design.task))[:, None]
    task, candidate = _regressors(design, *np.broadcast_arrays(groups, *GRID.T))
    nuisance = orthonormal(design.nuisance * design.valid[:, None])
    lengths = np.linalg.qr(without(task * design.valid[:, None], nuisance)).R.diagonal(0, 1, 2)
    lengths, canonical = np.abs(lengths)[candidate], (GRID == (0, 1)).all(axis=1)
    kept = (lengths >= _LEAST_PRECISION * lengths[:, canonical]).all(axis=(0, 2))
    used, index = np.unique(candidate[:, kept], return_inverse=True)
    return HrfFamily(design, GRID[kept, 0], GRID[kept, 1], task[used], index)


def with_hrfs(design: Design, latency: Array, width: Array) -> Design:
    """The design in which each voxel has the HRF of these images, NaN outside the mask."""
    inside = np.isfinite(latency)
    slices = design.group_of(np.argwhere(inside))
    task, group = _regressors(design, slices, latency[inside], width[inside])
    # Models take the middle group for the typical one.
    turn = len(task) // 2 - np.bincount(group).argmax()
    image = np.zeros(inside.shape, np.int16)
    image[inside] = (group + turn) % len(task)
    return replace(design, task=np.roll(task, turn, axis=0), voxel_group=image)


def _regressors(design: Design, group: Array, latency: Array, width: Array) -> tuple[Array, Array]:
    """The distinct (time, condition) regressors of these slice groups and HRFs, and their index."""
    timing = design.timing
    assert timing is not None
    starts = np.searchsorted(design.run, np.arange(len(design.tr)))
    middle = np.median(timing.sample_times, axis=0)
    offsets = np.rint((timing.sample_times - middle)[:, starts] / STEP) * STEP
    # Complex numbers sort far faster than rows do.
    hrfs, hrf = np.unique(width.astype(float).round(4) + 1j * latency, return_inverse=True)
    pairs, pair = np.unique(group * len(hrfs) + hrf, return_inverse=True)
    hrfs, offsets = hrfs[pairs % len(hrfs)], offsets[pairs // len(hrfs)]
    keys = np.column_stack([hrfs.real, offsets - hrfs.imag[:, None]])
    keys, index = np.unique(keys, axis=0, return_inverse=True)
    tasks = []
    for factor in np.unique(keys[:, 0]):
        moves = keys[keys[:, 0] == factor, 1:] + GLOVER_PEAK * (factor - 1)
        moved = replace(
            timing, sample_times=middle + moves[:, design.run], curves=stretched(factor)
        )
        tasks.append(retimed(design, moved))
    return np.concatenate(tasks), index[pair]
