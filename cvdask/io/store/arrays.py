"""Versioned Zarr groups, and arrays in them that are never read back wrong.

Zarr reads a missing chunk as its fill value. So every chunk is written, even an empty one, and
carries a checksum; a reader counts the chunks first.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from cvdask.core.errors import InputError
from cvdask.core.records import Array

T = TypeVar("T")

FORMAT_VERSIONS = {"series": 2, "maps": 2, "draws": 1, "diagnostics": 2, "reduction": 1}
"""The latest version of each. A store's module has a reader for every version so far."""
CHECKED = (Crc32cCodec(),)
PACKED = (ZstdCodec(level=1), Crc32cCodec())

_REMAKE = {
    "series": "cvdask ingest",
    "reduction": "cvdask batch",
    "maps": "cvdask fit",
    "draws": "cvdask fit",
    "diagnostics": "cvdask report",
}


def format_attributes(kind: str, version: int | None = None) -> dict[str, Any]:
    """The attributes that say what a store is: by default, of the latest version."""
    return {"cvdask_format": kind, "format_version": version or FORMAT_VERSIONS[kind]}


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a damaged store raises into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Make it again: `{_REMAKE[kind]} --overwrite`."
        ) from error


def reader_for(path: Path, version: Any, readers: Mapping[int, T]) -> T:
    """The reader of a format version. A file from a later release is refused."""
    if not isinstance(version, int) or version not in readers:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{max(readers)}. Upgrade cvdask."
        )
    return readers[version]


def open_group(path: Path, kind: str, readers: Mapping[int, T]) -> tuple[zarr.Group, T]:
    """Open a store of this kind, and choose the reader of its format version."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the folder, or run `{_REMAKE[kind]}`.")
    with reading(path, kind):
        group = zarr.open_group(path, mode="r")
    if group.attrs.get("cvdask_format") != kind:
        raise InputError(f"{path} is not a cvdask {kind} store. Make one with `{_REMAKE[kind]}`.")
    return group, reader_for(path, group.attrs.get("format_version"), readers)


def write_array(group: zarr.Group, name: str, values: Array, *dimensions: str) -> None:
    """Store a small array as one checked chunk."""
    array = group.create_array(
        name,
        shape=values.shape,
        dtype=values.dtype,
        chunks=tuple(max(side, 1) for side in values.shape),
        compressors=PACKED,
        dimension_names=dimensions,
        config={"write_empty_chunks": True},
    )
    if values.size:
        array[...] = values


def check_chunks(array: Any) -> None:
    """Raise unless every chunk of a Zarr array is there."""
    if array.size and array.nchunks_initialized != array.nchunks:
        raise ValueError(f"a chunk of {array.basename} is missing")


def read_array(group: Any, name: str) -> Array:
    """Read what `write_array` stored."""
    array = group[name]
    check_chunks(array)
    return np.asarray(array[...])
