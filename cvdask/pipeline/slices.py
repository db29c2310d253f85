"""The transpose: each slice's series is checked, corrected and put aside voxel by voxel."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cvdask.io.loading import LoadedRun
from cvdask.io.spool import Spool
from cvdask.prepare.mask import survey
from cvdask.prepare.phase import correct_slice
from cvdask.records import Array, Design

_PIECE_VALUES = 1 << 16


class VoxelSeries:
    """The series of a mask's voxels, 0 in invalid volumes. Threads may `add` slices at once."""

    def __init__(self, runs: Sequence[LoadedRun], mask: Array, scratch: Path) -> None:
        self._runs, self._axis = runs, runs[0].grid.slice_axis
        self._mask = mask
        self._row = np.zeros(mask.shape, np.int32)
        self.slice_sizes = self._slices(mask).sum(axis=(1, 2))
        self._ends = np.cumsum([run.run.volumes for run in runs])
        self.spool = Spool(int(mask.sum()), int(self._ends[-1]), runs[0].dtype, scratch)
        self.not_finite, self.constant = np.zeros((2, *mask.shape), bool)
        self.mean, self.tsnr = np.zeros((2, *mask.shape), np.float32)

    def add(self, index: int, correct_for: Design | None) -> Array:
        """Store one slice, with its phase corrected if there is a design to correct it for.

        Returns its (2, time) mean phase before and after, times its number of voxels.
        """
        inside = np.nonzero(self._slices(self._mask)[index])
        positions = np.column_stack(inside[::-1])
        blocks = [run.slice_series(index, positions) for run in self._runs]
        keep = self._judge(blocks, index, inside)
        phases = np.zeros((2, self.spool.width))
        if not keep.any():
            return phases
        for number, run in enumerate(self._runs):
            times = slice(self._ends[number] - run.run.volumes, self._ends[number])
            if not keep.all():
                blocks[number] = blocks[number].compress(keep, axis=1)
            blocks[number][~run.valid] = 0
            if correct_for is not None:
                columns = _columns(correct_for, index, times)
                phases[:, times] = correct_slice(
                    blocks[number], positions[keep], *columns, run.valid
                )
        self._write(blocks, index, (inside[0][keep], inside[1][keep]))
        return phases * keep.sum()

    def read(self, voxels: Array) -> Array:
        """The (voxel, time) series of (voxel, 3) grid indices."""
        rows = self._row[tuple(voxels.T)]
        order = np.argsort(rows)
        return self.spool.read(rows[order])[np.argsort(order)]

    def _slices(self, image: Array) -> Array:
        """A view as (slice, second in-plane axis, first in-plane axis)."""
        return np.moveaxis(image, self._axis, 2).T

    def _judge(self, blocks: list[Array], index: int, inside: tuple[Array, ...]) -> Array:
        """Record what the slice's voxels hold, and return which of them can be fitted."""
        surveys = [survey(block, run.valid) for block, run in zip(blocks, self._runs, strict=True)]
        finite = np.all([found.finite for found in surveys], axis=0)
        keep = np.all([found.varies for found in surveys], axis=0)
        self._slices(self.not_finite)[index][inside] = ~finite
        self._slices(self.constant)[index][inside] = finite & ~keep
        kept = (inside[0][keep], inside[1][keep])
        self._slices(self.mean)[index][kept] = np.mean([s.mean[keep] for s in surveys], axis=0)
        ratios = [found.mean[keep] / found.sd[keep] for found in surveys]
        self._slices(self.tsnr)[index][kept] = np.mean(ratios, axis=0)
        return keep

    def _write(self, blocks: list[Array], index: int, kept: tuple[Array, Array]) -> None:
        first = int(self.slice_sizes[:index].sum())
        count, width = len(kept[0]), self.spool.width
        self._slices(self._row)[index][kept] = first + np.arange(count)
        step = max(16, _PIECE_VALUES // width)
        buffer = np.empty((step, width), self.spool.dtype)
        for begin in range(0, count, step):
            rows = buffer[: min(step, count - begin)]
            np.concatenate([block[:, begin : begin + step].T for block in blocks], axis=1, out=rows)
            self.spool.write(first + begin, rows)


def _columns(design: Design, index: int, times: slice) -> tuple[Array, Array]:
    """The task and nuisance columns that one slice has in one run."""
    group = 0 if design.slice_group is None else design.slice_group[index]
    task, nuisance = design.task[group, times], design.nuisance[times]
    return task[:, task.any(axis=0)], nuisance[:, nuisance.any(axis=0)]
