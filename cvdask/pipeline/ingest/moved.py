"""Runs whose motion is undone: a volume at a time when asked, and then all, within the mask."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from cvdask.compute.tasks import Tasks, worth_a_task
from cvdask.core.records import Array
from cvdask.io.nifti.loading import LoadedRun
from cvdask.io.spool import Spool

_RESLICE_BYTES = 64  # For each voxel of a volume, with the temporaries.


@dataclass(frozen=True, eq=False, kw_only=True)
class MovedRun(LoadedRun):
    """A run whose `magnitude` is in the reference's position. Its other values are as stored."""

    matrices: Array
    """(time, 4, 4) from the reference's indices to each volume's."""

    @classmethod
    def of(cls, run: LoadedRun, matrices: Array) -> MovedRun:
        """`run`, to be moved by these matrices."""
        return cls(**vars(run), matrices=matrices)

    def magnitude(self, time: int) -> Array:
        """The moved magnitude of one volume; NaN where it has nothing to give."""
        from cvdask.preprocess.reslice import reslice

        moved = reslice(super().magnitude(time), self.matrices[time], self.grid.slice_axis)
        return moved if self.encoding == "magnitude" else np.abs(moved)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReslicedRun(LoadedRun):
    """The moved values of one mask's voxels. It has no parts, and serves only `slice_series`."""

    blocks: list[tuple[Spool, list[int]]]
    """Some volumes in a row, with their times. Each holds one (time, voxel) slice after another."""
    starts: Array
    """(slice + 1,) how many voxels of the mask come before each slice."""

    def slice_series(self, index: int, positions: Array) -> Array:
        """The (time, voxel) series of one slice, whose `positions` must be the mask's."""
        series: Array = np.empty((self.run.volumes, len(positions)), self.dtype)
        for spool, times in self.blocks:
            spool.read_into(self.starts[index] * len(times), series[times[0] : times[-1] + 1])
        return series

    def close(self) -> None:
        """Give back the scratch space."""
        for spool, _ in self.blocks:
            spool.remove()
        for echo in self.later_echoes:
            echo.close()


def resliced(runs: list[LoadedRun], mask: Array, scratch: Path, tasks: Tasks) -> list[LoadedRun]:
    """Move every echo's volumes, some to a task, and close the runs. Unmoved runs are left be."""
    moved = [run for run in runs if isinstance(run, MovedRun)]
    if not moved:
        return runs
    grid = runs[0].grid
    sizes = np.moveaxis(mask, grid.slice_axis, 0).sum(axis=(1, 2))
    starts, size = np.r_[0, np.cumsum(sizes)], int(sizes.sum()) * np.dtype(runs[0].dtype).itemsize
    stretches = [worth_a_task(range(len(run.valid)), [size] * len(run.valid)) for run in moved]
    jobs = [
        (echo, times, run.matrices[times])
        for run, own in zip(moved, stretches, strict=True)
        for echo in run.echoes
        for times in own
    ]
    work = partial(_reslice_block, mask, starts, scratch)
    spools = iter(tasks.map("ingest_reslice", work, jobs, _RESLICE_BYTES * math.prod(grid.shape)))

    def collect(echo: LoadedRun, own: list[list[int]]) -> LoadedRun:
        blocks = [(next(spools), times) for times in own]
        later = tuple(collect(each, own) for each in echo.later_echoes)
        known = (echo.run, grid, echo.encoding, (), echo.valid, later)
        return ReslicedRun(*known, blocks=blocks, starts=starts)

    for run in moved:
        run.close()
    return [collect(run, own) for run, own in zip(moved, stretches, strict=True)]


def _reslice_block(
    mask: Array, starts: Array, scratch: Path, job: tuple[LoadedRun, list[int], Array]
) -> Spool:
    from cvdask.preprocess.reslice import reslice, spans_of

    run, times, matrices = job
    axis, spans = run.grid.slice_axis, spans_of(mask)
    places = np.arange(mask.size).reshape(mask.shape, order="F")
    inside = np.moveaxis(places, axis, 2).T[np.moveaxis(mask, axis, 2).T]
    values: Array = np.zeros((len(times), len(inside)), run.dtype)
    for time, matrix, out in zip(times, matrices, values, strict=True):
        if run.valid[time]:
            # The indices are sound, and "wrap" is the fastest mode.
            reslice(run.volume(time), matrix, axis, spans).T.take(inside, out=out, mode="wrap")
    spool = Spool.new(1, run.dtype, scratch)
    with spool.writing() as write:
        for begin, end in pairwise(starts):
            write(begin * len(times), values[:, begin:end])
    return spool
