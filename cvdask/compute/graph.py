"""A fit as two layers of tasks: data to statistics, then statistics to posteriors.

Between them, a model may learn from all statistics in one task. Workers read the data themselves,
so none travels in the graph. A task takes a few parcels in turn, to spare the scheduler; each is
seeded by its own number, so the grouping has no effect on the maps.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from cvdask.compute.executor import Executor, task_keys
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.maps import in_stored_types
from cvdask.core.options import SamplerOptions
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import (
    Array,
    Columns,
    Geometry,
    Learned,
    Posterior,
    Region,
    join_columns,
)
from cvdask.io.store.series import read_parcels
from cvdask.io.threads import limit_blas

UPDATES_PER_TASK = 5_000_000
LEAST_TASKS = 16
TASKS_PER_WORKER = 32
"""Enough to share the work out evenly. More would take the workers' cores for the scheduler."""

Progress = Callable[[int, int], None]
"""Called with the parcels done and the parcels in all."""


@dataclass(frozen=True, eq=False)
class Job:
    """What all tasks of one fit share."""

    model: str
    read: Callable[[Parcellation, range], Iterable[Array]]
    """Gives the data of each of these parcels, on a worker."""
    parcels: Parcellation
    design: Any
    """What the model's `plan` takes: a `Design`, an `HrfFamily`, or a group's conditions."""
    geometry: Geometry


class FitGraph:
    """The statistics are computed once, and kept for as many posteriors as are asked for."""

    def __init__(self, job: Job, options: SamplerOptions, executor: Executor, label: str) -> None:
        self._job, self._executor, self._label = job, executor, label
        self._model = CATALOGUE[job.model]
        self._groups = group_parcels(job.parcels.sizes, options.iterations, executor.workers())
        shared = delayed(job, name=self._keys("job", 1)[0], traverse=False)
        planned = _task(_plan, self._keys("plan", 1)[0], shared, _Opaque(options))
        statistics = self._by_group(_summarise, "statistics", planned)
        if self._model.learns:
            learned = _task(_learn, self._keys("learn", 1)[0], planned, *statistics)
            statistics = self._by_group(_learned_rows, "rows", planned, learned)
            planned = _task(_with_learned, self._keys("learned", 1)[0], planned, learned)
        self._planned, *self._statistics = executor.persist([planned, *statistics])

    def posterior(
        self, options: SamplerOptions, traced: Sequence[int] = (), progress: Progress | None = None
    ) -> Posterior:
        """Sample every parcel. Rows, `traced` among them, are those of `Parcellation.voxels`."""
        parcels, (groups, tasks) = self._job.parcels, self._sampling(options, traced)
        done = 0

        def finished(index: int) -> None:
            nonlocal done
            done += len(groups[index])
            if progress:
                progress(done, len(parcels))

        if progress:
            progress(0, len(parcels))
        return _join(self._executor.compute(tasks, finished))

    def start_posterior(self, options: SamplerOptions) -> Callable[[], Posterior]:
        """Begin `posterior`, and give the function that waits for it."""
        parts = self._executor.start(self._sampling(options, ())[1])
        return lambda: _join(parts())

    def _sampling(
        self, options: SamplerOptions, traced: Sequence[int]
    ) -> tuple[list[range], list[Delayed]]:
        parcels = self._job.parcels
        groups = self._pools() if self._model.pooled else self._groups
        source = np.searchsorted([g.stop for g in self._groups], np.arange(len(parcels)), "right")
        tasks = []
        for key, numbers in zip(self._keys("posterior", len(groups)), groups, strict=True):
            needed = [self._statistics[i] for i in np.unique(source[numbers])]
            share = _Opaque(_Share(numbers, traced, options))
            tasks.append(_task(_sample, key, self._planned, share, *needed))
        return groups, tasks

    def resample(self, contrasts: Sequence[int], count: int) -> list[tuple[Array, Array]]:
        """Resample these contrasts `count` times, each task in its own parcels.

        Returns, for each, the data's (voxel, filter) scores, and the (filter, resample) largest in
        the whole mask.
        """
        keyed = zip(self._keys("resample", len(self._groups)), self._statistics, strict=True)
        asked = _Opaque((contrasts, count))
        tasks = [_task(_resample, key, self._planned, asked, part) for key, part in keyed]
        return _join_resamples(self._executor.compute(tasks))

    def learned_attributes(self) -> dict[str, Any]:
        """What the model wants the maps to record of what it learned."""
        if not self._model.learns:
            return {}
        task = _task(_attributes, self._keys("learned", 1)[0], self._planned)
        return self._executor.compute([task])[0]

    def _pools(self) -> list[range]:
        """The parcels of each image: one slice, or the whole mask."""
        parcels, geometry = self._job.parcels, self._job.geometry
        slices = parcels.voxels[parcels.starts[:-1], geometry.grid.slice_axis]
        edges = [0, *(np.flatnonzero(np.diff(slices * geometry.by_slice)) + 1), len(parcels)]
        return list(map(range, edges[:-1], edges[1:]))

    def _by_group(self, function: Callable[..., Any], step: str, *shared: Any) -> list[Delayed]:
        keyed = zip(self._keys(step, len(self._groups)), self._groups, strict=True)
        return [_task(function, key, *shared, _Opaque(numbers)) for key, numbers in keyed]

    def _keys(self, step: str, count: int) -> list[tuple[str, int]]:
        return task_keys(step, self._label, count)


def learned_columns(job: Job, options: SamplerOptions, executor: Executor, label: str) -> Columns:
    """The first layer and the learning alone: the statistics that result, for the whole mask."""
    groups = group_parcels(job.parcels.sizes, options.iterations, executor.workers())
    first, second, *keys, last = task_keys(job.model, label, len(groups) + 3)
    planned = _task(_plan, second, delayed(job, name=first, traverse=False), _Opaque(options))
    parts = [_task(_summarise, k, planned, _Opaque(g)) for k, g in zip(keys, groups, strict=True)]
    return executor.compute([_task(_learn, last, planned, *parts)])[0].statistics


def read_series(
    path: Path,
    has_phase: bool,
    is_complex: bool,
    parcels: Parcellation,
    numbers: range,
    every_sum: bool = False,
) -> Iterable[Array]:
    """Each parcel's series from a store: complex, or else its magnitude."""
    for series in read_parcels(path, parcels, numbers, every_sum=every_sum):
        if not is_complex:
            series = np.abs(series) if has_phase else np.ascontiguousarray(series.real)
        yield series


def group_parcels(sizes: Array, iterations: int, workers: int = 0) -> list[range]:
    """Runs of neighbouring parcels, each with enough work to be worth a task. None is empty.

    `workers` is 0 where their number is not known.
    """
    filled, count = sizes > 0, int(np.count_nonzero(sizes))
    worthwhile = int(UPDATES_PER_TASK / (iterations * sizes[filled].mean()))
    shared_out = count // (TASKS_PER_WORKER * workers) if workers else 0
    step = max(1, shared_out, min(worthwhile, count // LEAST_TASKS))
    spans = np.flatnonzero(np.diff(filled, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [range(n, min(n + step, end)) for first, end in spans for n in range(first, end, step)]


@dataclass(frozen=True, eq=False)
class _Planned:
    job: Job
    options: SamplerOptions
    plan: Any
    learned: Learned | None = None


@dataclass(frozen=True, eq=False)
class _Share:
    numbers: range
    traced: Sequence[int]
    options: SamplerOptions


class _Opaque:
    """Hides a value from Dask, which would search a dataclass for tasks, field by field."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _task(function: Callable[..., Any], key: Any, *arguments: Any) -> Delayed:
    return delayed(function)(*arguments, dask_key_name=key)


def _plan(job: Job, held: _Opaque) -> _Planned:
    return _Planned(job, held.value, _load(job.model).plan(job.design, job.geometry, held.value))


def _load(model: str) -> Any:
    """Threaded BLAS would fight the other workers, and might round by its number of threads."""
    module = CATALOGUE[model].load()
    limit_blas()
    return module


def _summarise(planned: _Planned, held: _Opaque) -> dict[int, Columns]:
    job, numbers, code = planned.job, held.value, _load(planned.job.model)
    return {
        n: code.summarise(data, job.parcels.voxels_of(n), planned.plan, planned.options)
        for n, data in zip(numbers, job.read(job.parcels, numbers), strict=True)
    }


def _learn(planned: _Planned, *parts: dict[int, Columns]) -> Learned:
    job, voxels = planned.job, planned.job.parcels.voxels
    statistics = join_columns([columns for part in parts for columns in part.values()])
    whole = Region(0, voxels, statistics, np.zeros(0, int))
    learned = _load(job.model).learn(whole, planned.plan, planned.options)
    return replace(learned, statistics=learned.statistics or statistics)


def _learned_rows(planned: _Planned, learned: Learned, held: _Opaque) -> dict[int, Columns]:
    """Copies, so that the whole mask's columns can be freed."""
    starts, columns = planned.job.parcels.starts, learned.statistics or {}
    return {
        n: {name: values[starts[n] : starts[n + 1]].copy() for name, values in columns.items()}
        for n in held.value
    }


def _with_learned(planned: _Planned, learned: Learned) -> _Planned:
    return replace(planned, learned=replace(learned, statistics=None))


def _attributes(planned: _Planned) -> dict[str, Any]:
    recorded = planned.learned.attributes if planned.learned else {}
    return {name: np.asarray(value).tolist() for name, value in recorded.items()}


def _sample(planned: _Planned, held: _Opaque, *parts: dict[int, Columns]) -> Posterior:
    share, code = held.value, _load(planned.job.model)
    statistics = {number: columns for part in parts for number, columns in part.items()}
    pooled = CATALOGUE[planned.job.model].pooled
    spans = [share.numbers] if pooled else [range(n, n + 1) for n in share.numbers]
    regions = (_region(planned, numbers, statistics, share.traced) for numbers in spans)
    found = _join([code.sample(region, planned.plan, share.options) for region in regions])
    return replace(found, maps=found.maps | in_stored_types(found.maps))  # Half as much to send.


def _resample(
    planned: _Planned, held: _Opaque, part: dict[int, Columns]
) -> list[tuple[Array, Array]]:
    (contrasts, count), code = held.value, _load(planned.job.model)
    regions = (_region(planned, range(number, number + 1), part, ()) for number in part)
    return _join_resamples(
        [code.resample(region, planned.plan, planned.options, at, count) for at in contrasts]
        for region in regions
    )


def _join_resamples(parts: Iterable[list[tuple[Array, Array]]]) -> list[tuple[Array, Array]]:
    by_contrast = (zip(*own, strict=True) for own in zip(*parts, strict=True))
    return [(np.concatenate(scores), np.max(largest, axis=0)) for scores, largest in by_contrast]


def _region(
    planned: _Planned, numbers: range, statistics: dict[int, Columns], traced: Sequence[int]
) -> Region:
    parcels = planned.job.parcels
    own = np.arange(parcels.starts[numbers.start], parcels.starts[numbers.stop])
    return Region(
        number=int(numbers.start),
        voxels=parcels.voxels[own],
        statistics=join_columns([statistics[number] for number in numbers]),
        traced=np.flatnonzero(np.isin(own, traced)),
        learned=planned.learned and planned.learned.shared,
        tests=planned.learned.tests if planned.learned else (),
    )


def _join(posteriors: Sequence[Posterior]) -> Posterior:
    return Posterior(
        join_columns([posterior.maps for posterior in posteriors]),
        join_columns([posterior.draws for posterior in posteriors if posterior.draws]),
    )
