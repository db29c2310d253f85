"""The maps as NIfTI images on the input's grid, or on the part of it that was selected."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import xarray as xr
from isal import igzip

from cvdask.core.catalogue import VARIABLES
from cvdask.core.errors import InputError
from cvdask.core.maps import SPACE
from cvdask.core.paths import MASK, MEAN_IMAGE, PARCELS, ResultPaths, file_labels, sidecar_of
from cvdask.core.records import Array
from cvdask.core.selection import on_regular_grid, with_variables
from cvdask.core.text import listing
from cvdask.io.nifti.writing import nifti_image
from cvdask.io.store.maps import read_maps
from cvdask.pipeline.sidecars import about_the_fit, sidecar
from cvdask.pipeline.work import Facts, Work

THRESHOLDED = "thresholded_effect"
_MASK = "the voxels that were fitted"


def export_stage(work: Work, out: ResultPaths) -> Facts:
    """Write the stored maps as images."""
    export_maps(read_maps(work.files.maps), out)
    return {}


def export_maps(maps: xr.Dataset, layout: ResultPaths) -> list[Path]:
    """Write one file for each variable of each condition, with a sidecar. Returns the images."""
    maps, grid = on_regular_grid(maps)
    written, facts = [], about_the_fit(maps)
    for name in maps.data_vars:
        for path, about, image, description in _images(maps, str(name), layout):
            if path in written:
                raise InputError(f"Two of the maps would be written as {path.name}. Rename one.")
            content = nifti_image(image, grid, description).to_bytes()
            path.write_bytes(igzip.compress(content, compresslevel=1, mtime=0))
            sidecar_of(path).write_text(json.dumps(facts | about, indent=1) + "\n")
            written.append(path)
    return written


def image_of(maps: xr.Dataset, name: str, stacked: bool, fill: float) -> nib.Nifti1Image:
    """What `export_maps` writes of one variable, with `fill` for NaN. If `stacked`, it is 4D."""
    is_mask = name == "mask" and name not in maps
    maps, grid = on_regular_grid(with_variables(maps, name := "parcel" if is_mask else name))
    if not stacked:
        if "condition" in maps[name].dims and maps.sizes["condition"] > 1:
            names = listing(map(repr, maps["condition"].values.tolist()), 30, joint="or")
            raise InputError(f"The maps have several conditions. Give condition= one of {names}.")
        maps = maps.isel(condition=0)
    values, description = _values(maps[name])
    if is_mask:
        values, description = values > 0, _MASK
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), values.dtype.type(fill), values)
    return nifti_image(np.array(np.moveaxis(values, range(-3, 0), range(3))), grid, description)


def _images(
    maps: xr.Dataset, name: str, layout: ResultPaths
) -> Iterator[tuple[Path, Any, Array, str]]:
    """A variable's files, each with its sidecar, its values and its header's description."""
    if "condition" in maps[name].dims:
        for number, label in enumerate(_labels(maps[name])):
            one = maps[name][{"condition": number}]
            facts = {}
            if "subjects" in maps:  # Some may lack this condition.
                facts["NumberOfSubjects"] = int(maps["subjects"][{"condition": number}].max())
            values, description = _values(one)
            is_test = "is_test" in one.coords and bool(one["is_test"])
            if not (is_test and np.isnan(values).all()):  # A joint test has no single effect.
                yield layout.statmap(label, name), sidecar(one) | facts, values, description
                if name == "effect" and "active" in maps:
                    one = one.where(maps["active"][{"condition": number}] == 1, 0).rename(
                        THRESHOLDED
                    )
                    one.attrs = maps[name].attrs | {
                        "long_name": "the effect where it is active, or else 0"
                    }
                    yield layout.statmap(label, THRESHOLDED), sidecar(one) | facts, *_values(one)
        return
    values, description = _values(maps[name])
    if name == "parcel":
        yield layout.path(PARCELS), _of_labels(description), values, description
        yield layout.path(MASK), _of_labels(_MASK), values > 0, _MASK
    elif name == "mean_image":
        yield layout.path(MEAN_IMAGE), sidecar(maps[name]), values, description
    elif name in VARIABLES and VARIABLES[name].shared:
        yield layout.statmap(None, name), sidecar(maps[name]), values, description
    else:
        yield layout.statmap(_labels(maps[name])[0], name), sidecar(maps[name]), values, description


def _of_labels(description: str) -> dict[str, str]:
    return {"Description": f"{description.capitalize()}.", "Units": "1"}


def _values(variable: xr.DataArray) -> tuple[Array, str]:
    """A variable as ([condition,] x, y, z), and its header's description."""
    name = str(variable.name)
    if set(variable.dims) - {"condition"} != set(SPACE):
        raise InputError(
            f"{name} has the dimensions {variable.dims}, so it is no map. "
            f"Leave it out with `.drop_vars({name!r})`."
        )
    values = variable.variable.compute().transpose(..., *SPACE).values
    if name == "parcel":  # Other tools take 0 for the background.
        return np.nan_to_num(values + 1).astype(np.int32), "parcel + 1, and 0 outside the mask"
    units = variable.attrs.get("units", VARIABLES[name].units if name in VARIABLES else "unknown")
    return values, f"{name} [{units}]"


def _labels(variable: xr.DataArray) -> list[str]:
    """Those of the whole fit, so that a selection's files are named as the whole's are."""
    if "label" in variable.coords:
        return list(map(str, np.atleast_1d(variable["label"].values)))
    if "condition" in variable.coords or "condition" in variable.dims:
        return file_labels(list(map(str, np.atleast_1d(variable["condition"].values))))
    return ["unnamed"]
