"""Susceptibility distortion, from the field maps that SDCFlows estimates for fMRIPrep."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from cvdask.core.errors import InputError
from cvdask.core.records import Array, Grid
from cvdask.io.bids.files import File, parse_name
from cvdask.io.bids.sidecars import read_sidecar
from cvdask.io.nifti.files import open_image
from cvdask.io.nifti.grids import read_volume
from cvdask.io.nifti.timing import is_number
from cvdask.io.spaces.names import NATIVE
from cvdask.io.spaces.search import RunFiles, is_shared, is_transform, run_of
from cvdask.io.spaces.warps import check_transform, forward_affine

_HERTZ = {"Hz": 1.0, "rad/s": 1 / math.tau, "T": 42.577e6}


@dataclass(frozen=True)
class FieldMap:
    """A field map, and how a run was read out in it."""

    path: Path
    registration: Path | None
    """From the run's reference to the field map; None if only their headers place them."""
    direction: str
    """The run's PhaseEncodingDirection."""
    voxels_per_unit: float

    def shifts(self, points: Array) -> Array:
        """(..., 3) how many voxels the signal of the reference's world points is displaced."""
        values, grid = read_volume(self.path, "field map")
        registration = forward_affine([self.registration] if self.registration else [])
        indices = nib.affines.apply_affine(np.linalg.solve(grid.affine, registration), points)
        field = ndimage.map_coordinates(
            np.nan_to_num(values), np.moveaxis(indices, -1, 0), order=1, mode="nearest"
        )
        axis = np.eye(3)["ijk".index(self.direction[0])] * (-1 if "-" in self.direction else 1)
        return field[..., None] * self.voxels_per_unit * axis


def find_field_map(run: RunFiles, folder: Path, reference: File, grid: Grid) -> FieldMap | None:
    """The run's field map. Raises InputError, with the cause, if it has one that can't be used."""
    images = [f for _, files in run.everywhere(folder) for f in files if "fmapid" in f.entities]
    ids = {_id(file.entities["fmapid"]) for file in images}
    images = [f for f in images if f.is_image and f.entities.get("desc") == "preproc"]
    sidecar = read_sidecar(run.series.path)
    own = [file for file in run.folders[folder] if run_of(file) == run_of(reference)]
    registration = run.only(file for file in own if _is_registration(file, ids))
    if registration:
        label = _id(registration.entities["to"])
        images = [f for f in images if _id(f.entities["fmapid"]) == label]
        if not (image := run.only(_of_one_folder(run, folder, images))):
            raise InputError(
                f"{registration.path} has no *_fmapid-{label}_desc-preproc_fieldmap image. "
                "Restore fMRIPrep's fmap folder."
            )
        check_transform(registration.path)
    elif reference.entities["from"] != "scanner":
        return None  # A version that saves the registration, so it used no field map.
    elif not (image := run.only(f for f in images if _is_meant_for(f, run.series, sidecar))):
        return None
    open_image(image.path, "field map")
    units = read_sidecar(image.path).get("Units", "Hz")
    if str(units) not in _HERTZ:
        raise InputError(f"The Units of {image.path} are {units!r:.40}. Give them in Hz.")
    direction, seconds = _readout(sidecar, run.series.path, grid)
    return FieldMap(
        image.path, registration.path if registration else None, direction, seconds * _HERTZ[units]
    )


def _id(identifier: str) -> str:
    """An image's name keeps only an identifier's letters and digits. A transform's may keep all."""
    return re.sub("[^A-Za-z0-9]", "", identifier)


def _of_one_folder(run: RunFiles, folder: Path, images: list[File]) -> list[File]:
    """Those in `folder`, or else in the derivative from which fMRIPrep reused them."""
    by_folder = {top: own for top, all_ in run.folders.items() if (own := set(all_) & set(images))}
    if folder not in by_folder and len(by_folder) > 1:
        raise InputError(
            f"{' and '.join(map(str, by_folder))} each have {images[0].path.name}. "
            f"Copy the one that fMRIPrep used into {folder}."
        )
    return [image for image in images if image in by_folder.get(folder, images)]


def _is_registration(file: File, ids: set[str]) -> bool:
    named = file.entities
    to = _id(named.get("to", ""))
    is_named_so = to in ids or named.get("desc") == "fmap" or bool(re.fullmatch(r"auto\d+", to))
    return (
        is_transform(file) and not is_shared(file) and named.get("from") in NATIVE and is_named_so
    )


def _is_meant_for(image: File, series: File, sidecar: Mapping[str, Any]) -> bool:
    """By BIDS' two ways to link them."""
    sources = list(map(_id, _listed(sidecar.get("B0FieldSource"))))
    if sources:
        return _id(image.entities["fmapid"]) in sources
    targets = map(Path, _listed(read_sidecar(image.path).get("IntendedFor")))
    return run_of(series) in [run_of(File(path, *parse_name(path.name))) for path in targets]


def _listed(value: Any) -> list[str]:
    return [
        each for each in (value if isinstance(value, list) else [value]) if isinstance(each, str)
    ]


def _readout(sidecar: Mapping[str, Any], series: Path, grid: Grid) -> tuple[str, float]:
    """The phase-encoding direction, and the total readout time in seconds."""
    direction = sidecar.get("PhaseEncodingDirection")
    if not (isinstance(direction, str) and re.fullmatch("[ijk]-?", direction)):
        raise InputError(f"The sidecar of {series} gives no usable PhaseEncodingDirection. Add it.")
    gaps = grid.shape["ijk".index(direction[0])] - 1
    for prefix in ("", "Estimated"):
        for key, factor in (("TotalReadoutTime", 1), ("EffectiveEchoSpacing", gaps)):
            if is_number(value := sidecar.get(prefix + key)) and 0 < value * factor < 1:
                return direction, value * factor
    raise InputError(f"The sidecar of {series} gives no TotalReadoutTime in seconds. Add it.")
