"""The transpose: each slice's series is checked, corrected and put aside voxel by voxel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.compute.tasks import Tasks, worth_a_task
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array
from cvdask.io.nifti.loading import LoadedRun
from cvdask.io.spool import Spool
from cvdask.io.store.series import WriteParcel
from cvdask.preprocess.decay import above_noise_floor, fit_decay
from cvdask.preprocess.mask import Survey, survey
from cvdask.preprocess.phase import correct_echoes

_PIECE_VALUES = 1 << 16


class VoxelSeries:
    """The series of a mask's voxels, 0 in invalid volumes, with the echoes in turn in each row.

    Making it uses up the runs, and corrects their phase if `correct_phase` is set.
    """

    def __init__(
        self,
        runs: Sequence[LoadedRun],
        mask: Array,
        correct_phase: bool,
        scratch: Path,
        tasks: Tasks,
    ) -> None:
        slices = partial(_as_slices, runs[0].grid.slice_axis)
        transposer = _Transposer(runs, correct_phase, scratch)
        self._tasks = tasks
        self._row_bytes = transposer.width * np.dtype(runs[0].dtype).itemsize
        planes = [(index, plane) for index, plane in enumerate(slices(mask)) if plane.any()]
        sizes = [int(plane.sum()) * self._row_bytes for _, plane in planes]
        done = tasks.map("ingest_phase", transposer, worth_a_task(planes, sizes), max(sizes))
        for run in runs:
            run.close()

        self._spools = [spool for spool, _ in done]
        self._source, self._row = np.zeros((2, *mask.shape), np.int32)
        self.not_finite, self.constant = np.zeros((2, *mask.shape), bool)
        self.mean, self.tsnr, self.t2star = np.zeros((3, *mask.shape), np.float32)
        total: Any = 0.0
        for number, found in ((n, each) for n, (_, own) in enumerate(done) for each in own):
            inside: Any = (found.index, *np.nonzero(slices(mask)[found.index]))
            kept = (found.index, inside[1][found.keep], inside[2][found.keep])
            slices(self.not_finite)[inside] = ~found.finite
            slices(self.constant)[inside] = found.finite & ~found.keep
            slices(self._source)[kept] = number
            slices(self._row)[kept] = found.first_row + np.arange(found.keep.sum())
            for image, values in zip(
                (self.mean, self.tsnr, self.t2star), found.quality, strict=False
            ):
                slices(image)[kept] = values
            total = total + found.phases * found.keep.sum()
        self.phases = total / max(int(np.count_nonzero(self.tsnr)), 1)
        """(2, time) the mean phase before and after its correction."""

    def store(self, parcels: Parcellation, write_parcel: WriteParcel) -> None:
        """Write each parcel's chunk, some to a task."""
        voxels = tuple(parcels.voxels.T)
        places = np.column_stack([self._source[voxels], self._row[voxels]])
        jobs = list(enumerate(np.split(places, parcels.starts[1:-1])))
        sizes = (parcels.sizes * self._row_bytes).tolist()
        gather = partial(_gather, self._spools, write_parcel)
        self._tasks.map("ingest_chunks", gather, worth_a_task(jobs, sizes), max(sizes))


def _as_slices(axis: int, image: Array) -> Array:
    """A view as (slice, second in-plane axis, first in-plane axis)."""
    return np.moveaxis(image, axis, 2).T


def _gather(spools: list[Spool], write_parcel: WriteParcel, jobs: list[tuple[int, Array]]) -> None:
    """Each job is a parcel's number, and the (voxel, 2) spool and row of each of its voxels."""
    for number, places in jobs:
        rows = np.empty((len(places), spools[0].width), spools[0].dtype)
        order = np.lexsort(places.T[::-1])
        for own in np.split(order, np.flatnonzero(np.diff(places[order, 0])) + 1):
            rows[own] = spools[places[own[0], 0]].read(places[own, 1])
        write_parcel(number, rows)


@dataclass(frozen=True, eq=False)
class _Slice:
    """What was found in the mask's voxels of one slice."""

    index: int
    first_row: int
    """Where the kept voxels start in their spool."""
    finite: Array
    keep: Array
    quality: list[Array]
    """The mean, the tSNR and perhaps T2* of the kept voxels."""
    phases: Array


@dataclass(frozen=True, eq=False)
class _Transposer:
    """The task: some slices, each with its plane of the mask, into one new spool."""

    runs: Sequence[LoadedRun]
    correct_phase: bool
    scratch: Path

    @property
    def width(self) -> int:
        return sum(run.run.volumes * len(run.echoes) for run in self.runs)

    def __call__(self, planes: list[tuple[int, Array]]) -> tuple[Spool, list[_Slice]]:
        spool, found, row = Spool.new(self.width, self.runs[0].dtype, self.scratch), [], 0
        with spool.writing() as write:
            for index, plane in planes:
                found.append(self._add(index, plane, row, write))
                row += int(found[-1].keep.sum())
        return spool, found

    def _add(
        self, index: int, plane: Array, row: int, write: Callable[[int, Array], None]
    ) -> _Slice:
        positions = np.argwhere(plane)[:, ::-1].copy()
        blocks = [[e.slice_series(index, positions) for e in run.echoes] for run in self.runs]
        finite, keep, quality = self._judge(blocks)
        ends = np.cumsum([run.run.volumes for run in self.runs])
        phases = np.zeros((2, ends[-1]))
        for number, run in enumerate(self.runs if keep.any() else ()):
            times = slice(ends[number] - run.run.volumes, ends[number])
            if not keep.all():
                blocks[number] = [block.compress(keep, axis=1) for block in blocks[number]]
            for block in blocks[number]:
                block[~run.valid] = 0
            if self.correct_phase:
                spacing = np.delete(run.grid.voxel_size, run.grid.slice_axis)
                phases[:, times] = correct_echoes(
                    blocks[number], run.run.echo_times, positions[keep], spacing, run.valid
                )
        by_echo = [block for echo in zip(*blocks, strict=True) for block in echo]
        count, step = int(keep.sum()), max(16, _PIECE_VALUES // self.width)
        buffer: Array = np.empty((step, self.width), self.runs[0].dtype)
        for begin in range(0, count, step):
            rows = buffer[: min(step, count - begin)]
            np.concatenate(
                [block[:, begin : begin + step].T for block in by_echo], axis=1, out=rows
            )
            write(row + begin, rows)
        return _Slice(index, row, finite, keep, quality, phases)

    def _judge(self, blocks: list[list[Array]]) -> tuple[Array, Array, list[Array]]:
        """Which voxels are finite, which can be fitted, and the quality of those.

        A late echo may have no signal left, so the first decides, and gives the mean and the tSNR.
        """
        runs = zip(blocks, self.runs, strict=True)
        by_run = [[survey(block, run.valid) for block in echoes] for echoes, run in runs]
        surveys = [echoes[0] for echoes in by_run]
        finite = np.all([found.finite for echoes in by_run for found in echoes], axis=0)
        keep = finite & np.all([found.varies for found in surveys], axis=0)
        quality = [
            np.mean([found.mean[keep] for found in surveys], axis=0),
            np.mean([found.mean[keep] / found.sd[keep] for found in surveys], axis=0),
        ]
        if len(blocks[0]) > 1:
            times = (run.run.echo_times for run in self.runs)
            rates = [_decay_rate(*each, keep) for each in zip(by_run, times, strict=True)]
            quality.append(1 / np.mean(rates, axis=0))
        return finite, keep, quality


def _decay_rate(echoes: list[Survey], times: Sequence[float], keep: Array) -> Array:
    mean = np.column_stack([echo.mean[keep] for echo in echoes])
    variance = np.column_stack([echo.sd[keep] for echo in echoes]).astype(float) ** 2
    return fit_decay(mean * np.sqrt(above_noise_floor(mean, variance)), np.array(times))[1]
