"""Reading a store as a model's tasks do, and keeping its reduction for later contrasts."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from cvdask.compute.graph import read_series
from cvdask.compute.tasks import Tasks, worth_a_task
from cvdask.core.options import SamplerOptions
from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Array, Columns, Design, Geometry, Reduction
from cvdask.io.store.reduction import ReducedStore, read_reductions, write_reduction
from cvdask.io.store.series import Store

_PARCELS_AT_ONCE = 32

_Reader = Callable[[Parcellation, range], Iterable[Any]]


def geometry_of(store: Store) -> Geometry:
    """The space that a store's series is fitted in."""
    by_slice = store.contents.settings.get("by_slice", False)
    return Geometry(store.contents.series.grid, by_slice, store.mask_size)


def reader(store: Store, is_complex: bool) -> _Reader:
    """What gives a model's `summarise` its data: series, sums of echoes, or their reductions."""
    if isinstance(store, ReducedStore):
        return partial(read_reductions, store.path)
    has_phase = store.contents.series.has_phase
    return partial(read_series, store.path, has_phase, is_complex, every_sum=True)


def each_parcel(store: Store, is_complex: bool) -> Iterator[tuple[Any, Array]]:
    """Each parcel's sums of echoes, of which one echo has one, and its voxels."""
    parcels = Parcellation(store.contents.labels)
    for start in range(0, len(parcels), _PARCELS_AT_ONCE):
        numbers = range(start, min(start + _PARCELS_AT_ONCE, len(parcels)))
        yield from _sums(reader(store, is_complex), parcels, numbers)


def _sums(read: _Reader, parcels: Parcellation, numbers: range) -> Iterator[tuple[Any, Array]]:
    for number, data in zip(numbers, read(parcels, numbers), strict=True):
        alone = isinstance(data, np.ndarray) and data.ndim == 2
        yield [data] if alone else data, parcels.voxels_of(number)


def keep_reduction(
    store: Store, design: Design, hrfs: Columns, tasks: Tasks, layout: ResultPaths
) -> ReducedStore:
    """Write `polar`'s reduction of a series. `design` and `hrfs` are from `adapt_design`."""
    stored = store.contents.design.with_noise_regressors(design.noise_regressors)
    contents = replace(store.contents, design=stored)
    sizes = np.bincount(contents.labels[contents.labels >= 0]) * 8 * len(contents.valid)
    groups = [range(own[0], own[-1] + 1) for own in worth_a_task(range(len(sizes)), sizes.tolist())]
    read = reader(store, contents.series.has_phase)
    work = partial(_reduce, read, contents.labels, design, geometry_of(store))
    found = tasks.map("reduce", work, groups)
    kept = ReducedStore(layout.reduction, store.identity, contents, store.mask_size, hrfs)
    write_reduction(kept.path, kept, chain.from_iterable(found))
    return kept


def _reduce(
    read: _Reader, labels: Array, design: Design, geometry: Geometry, numbers: range
) -> list[list[Reduction]]:
    from cvdask.models.polar.reduction import reduce
    from cvdask.models.polar.spectrum import plan

    planned = plan(design, geometry, SamplerOptions())
    parcels = _sums(read, Parcellation(labels), numbers)
    return [[reduce(each, voxels, planned)[0] for each in sums] for sums, voxels in parcels]
