"""Reading a series store, or its sufficient statistics, as a model's tasks do."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from cvdask.compute.graph import read_series
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array, Geometry
from cvdask.io.store.reduction import ReducedStore, read_reductions
from cvdask.io.store.series import Store

_PARCELS_AT_ONCE = 32

Reader = Callable[[Parcellation, range], Iterable[Any]]


def geometry_of(store: Store) -> Geometry:
    """The space that a store's series is fitted in."""
    by_slice = store.contents.settings.get("by_slice", False)
    return Geometry(store.contents.series.grid, by_slice, store.mask_size)


def reader(store: Store, is_complex: bool) -> Reader:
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
        yield from sums_of(reader(store, is_complex), parcels, numbers)


def sums_of(read: Reader, parcels: Parcellation, numbers: range) -> Iterator[tuple[Any, Array]]:
    """What `each_parcel` gives, for these parcels alone."""
    for number, data in zip(numbers, read(parcels, numbers), strict=True):
        alone = isinstance(data, np.ndarray) and data.ndim == 2
        yield [data] if alone else data, parcels.voxels_of(number)
