"""The maps and the draws as Zarr stores that plain `xarray.open_zarr` opens."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from cvdask.core.masked import MaskedImages, as_opened, images_of
from cvdask.core.records import Array, Design
from cvdask.io.store import arrays, upgrade
from cvdask.io.store.design import needed_version, read_design, write_design
from cvdask.io.threads import without_expected_warnings

_STACK = ("condition", "x", "y", "z")


def write_dataset(path: Path, dataset: xr.Dataset, kind: str, design: Design | None = None) -> None:
    """Store `dataset` as maps or draws, with one chunk for each condition of each variable."""
    encoding = {
        name: {
            "chunks": tuple(1 if dim == "condition" else n for dim, n in values.sizes.items()),
            "compressors": arrays.PACKED,
        }
        for name, values in dataset.variables.items()
    }
    # xarray would load all conditions at once, so it writes the first, and the others are added.
    stacked = [name for name, values in dataset.variables.items() if values.dims == _STACK]
    first = dataset.isel(condition=slice(1)) if stacked else dataset
    first.assign_attrs(arrays.format_attributes(kind, needed_version(design))).to_zarr(
        path,
        mode="w-",
        zarr_format=3,
        encoding=encoding,
        write_empty_chunks=True,
        consolidated=False,
    )
    if stacked and dataset.sizes["condition"] > 1:
        _add_conditions(path, dataset)
    if design is not None:
        write_design(zarr.open_group(path, mode="r+"), design)
    with without_expected_warnings():
        zarr.consolidate_metadata(path)


def _add_conditions(path: Path, dataset: xr.Dataset) -> None:
    for name, values in dataset.variables.items():
        if values.dims[:1] == ("condition",):
            array = zarr.open_array(path / str(name), mode="r+")
            array.resize(values.shape)
            array = array.with_config({"write_empty_chunks": True})
            for number in range(1, len(values)):
                array[number : number + 1] = values[number : number + 1].values


def read_maps(path: Path) -> xr.Dataset:
    """Load the maps. A lost or damaged chunk is an error."""
    group, (read, _) = arrays.open_group(path, "maps", _READERS)
    with arrays.reading(path, "maps"):
        for array in group.array_values():
            arrays.check_chunks(array)
        return read(path)


def read_attributes(path: Path) -> dict[str, Any]:
    """The maps' attributes, without reading any map."""
    return upgrade.maps_attributes(arrays.open_group(path, "maps", _READERS)[0].attrs)


def read_fitted_design(path: Path) -> Design:
    """The design that the maps were fitted with."""
    group, (_, read) = arrays.open_group(path, "maps", _READERS)
    with arrays.reading(path, "maps"):
        return read(group)


def _read_version_1(path: Path) -> xr.Dataset:
    maps: xr.Dataset = xr.open_zarr(path, chunks=None)
    voxels = np.argwhere(maps["parcel"].values >= 0)
    for name, variable in maps.variables.items():
        variable.encoding = {}
        if variable.dims == _STACK:
            variable.data = _in_mask(maps[name], voxels)
        else:
            variable.load()
    return as_opened(maps.assign_attrs(upgrade.maps_attributes(maps.attrs)))


def _in_mask(variable: xr.DataArray, voxels: Array) -> Any:
    """A stack of images without the voxels outside the mask, unless they hold something."""
    outside, where = np.array(np.nan if variable.dtype.kind == "f" else 0), tuple(voxels.T)
    values = np.empty((len(variable), len(voxels)), variable.dtype)
    for row, image in zip(values, images_of(variable), strict=True):
        row[:], image[where] = image[where], outside
        if not np.isnan(image).all() if np.isnan(outside) else image.any():
            return variable.values
    return MaskedImages(values, voxels, variable.shape[1:], outside).lazy()


_READERS = dict.fromkeys((1, 2), (_read_version_1, read_design))
"""By format version, the readers of the maps and of their design, which alone differs."""
