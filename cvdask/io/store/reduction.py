"""The reduction store: a series store's contents, with a model's reduction in place of the series.

Each voxel's numbers are one packed record, and so are each parcel's. Attributes list the fields.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array, Columns, Reduction
from cvdask.io.store import arrays
from cvdask.io.store.series import Store, read_contents, write_contents

_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class ReducedStore(Store):
    """An opened reduction. Its identity is that of the series that it came from."""

    hrfs: Columns
    """What was learned of the voxels' HRFs, if anything."""


def write_reduction(store: ReducedStore, parcels: Iterable[Sequence[Reduction]]) -> None:
    """Store each parcel's reductions: one, or with several echoes one for each of their sums."""
    group = zarr.open_group(store.path, mode="w-")
    packed = [
        (_pack([each.columns for each in sums]), _pack([_as_row(each.shared) for each in sums]))
        for sums in parcels
    ]
    for name, pieces in zip(("voxels", "parcels"), zip(*packed, strict=True), strict=True):
        kind = pieces[0].dtype
        values = (
            np.concatenate(pieces).view(np.uint8).reshape(-1, pieces[0].shape[1], kind.itemsize)
        )
        group.create_array(
            name,
            data=values,
            chunks=(min(1 + _CHUNK_BYTES // values[0].size, len(values)), *values.shape[1:]),
            compressors=arrays.CHECKED,
            dimension_names=(name[:-1], "sum", f"{name[:-1]}_byte"),
            attributes={"fields": [(k, kind[k].base.str, kind[k].shape) for k in kind.names or ()]},
            config={"write_empty_chunks": True},
        )
    for name, values in store.hrfs.items():
        arrays.write_array(group, f"hrf_{name}", values, "voxel")
    about = arrays.format_attributes("reduction") | {"hrfs": list(store.hrfs)}
    write_contents(group, store.contents, store.identity, about)


def _as_row(values: dict[str, Array]) -> Columns:
    return {name: each[None] for name, each in values.items()}


def _pack(sums: Sequence[Columns]) -> Array:
    """(row, sum) records."""
    fields = [(name, v.dtype.newbyteorder("<"), v.shape[1:]) for name, v in sums[0].items()]
    records = np.empty((len(sums[0][fields[0][0]]), len(sums)), fields)
    for number, columns in enumerate(sums):
        for name, values in columns.items():
            records[name][:, number] = values
    return records


def open_reduction(path: Path) -> ReducedStore:
    """Read all of a store but the parcels' reductions."""
    path = path.resolve()
    group, read = arrays.open_group(path, "reduction", {1: read_contents})
    with arrays.reading(path, "reduction"):
        about: Any = group.attrs
        for name in ("voxels", "parcels"):
            arrays.check_chunks(group[name])
        hrfs = {name: arrays.read_array(group, f"hrf_{name}") for name in about["hrfs"]}
        contents = read(group)
    return ReducedStore(path, about["identity"], contents, int((contents.labels >= 0).sum()), hrfs)


def read_reductions(path: Path, parcels: Parcellation, numbers: range) -> Iterator[list[Reduction]]:
    """What `write_reduction` was given of these parcels."""
    starts = parcels.starts[numbers.start : numbers.stop + 1]
    with arrays.reading(path, "reduction"):
        voxels = _unpack(path / "voxels", starts[0], starts[-1])
        shared = _unpack(path / "parcels", numbers.start, numbers.stop)
    for own, common in zip(np.split(voxels, starts[1:-1] - starts[0]), shared, strict=True):
        yield [Reduction(_fields(own[:, n]), _fields(each)) for n, each in enumerate(common)]


def _unpack(path: Path, start: int, stop: int) -> Array:
    array: Any = zarr.open_array(path, mode="r", zarr_format=3)
    kind = np.dtype([(name, base, tuple(shape)) for name, base, shape in array.attrs["fields"]])
    return np.ascontiguousarray(array[int(start) : int(stop)]).view(kind)[..., 0]


def _fields(records: Array) -> dict[str, Array]:
    return {name: np.array(records[name], order="C") for name in records.dtype.names or ()}
