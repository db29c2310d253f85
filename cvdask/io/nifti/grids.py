"""Voxel grids: reading them from headers, and comparing them."""

import itertools
from dataclasses import replace
from typing import Any

import nibabel as nib
import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array, Grid
from cvdask.io.nifti.files import dimensions, open_image, scaling, stored_volumes

SAME_PLACE = 0.05
"""Grids whose voxels lie within this share of a voxel of each other are one grid."""

_LENGTHS = {1: ("metres", 1e3), 3: ("microns", 1e-3)}  # By NIfTI's codes, with their millimetres.
_SPACE_BITS = 0x07
_SMALLEST_VOXEL, _LARGEST_VOXEL = 0.02, 50.0


def grid_of(image: Any, name: str, notes: Notes | None = None) -> Grid:
    """The grid of a nibabel image, in millimetres. With no orientation, its space code is 0."""
    shape = dimensions(image)[0]
    if image.affine is None:
        return Grid(shape, np.diag([*(*image.header.get_zooms(), 1.0, 1.0)[:3], 1.0]), 0)
    affine = np.array(image.affine, dtype=np.float64)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(
            f"The affine of {name} is singular or not finite, so its voxels have no place. "
            "Mend the header's sform and qform."
        )
    # Plain Analyze has no orientation: nibabel assumes one, unless SPM's .mat file gives it.
    is_analyze = isinstance(image, nib.AnalyzeImage) and not hasattr(image.header, "get_sform")
    code = 0 if is_analyze and np.allclose(affine, image.header.get_best_affine()) else 2
    if hasattr(image.header, "get_sform"):
        code = int(image.header["sform_code"]) or int(image.header["qform_code"])
    grid = Grid(shape, affine, code)
    has_units = hasattr(image.header, "get_xyzt_units")
    length = _LENGTHS.get(int(image.header["xyzt_units"]) & _SPACE_BITS) if has_units else None
    if length is None:
        return grid
    unit, factor = length
    size = float(np.median(grid.voxel_size))
    if _SMALLEST_VOXEL <= size * factor <= _LARGEST_VOXEL:
        grid, outcome = _scaled(grid, factor), "The maps' affine is converted to millimetres"
    else:
        outcome = "No scanner's are, so they are taken as millimetres"
    if notes is not None:
        notes.warn(
            "voxel-units",
            f"The header of {name} says that its voxels are {size:g} {unit}. {outcome}.",
        )
    return grid


def read_volume(path: Any, what: str) -> tuple[Array, Grid]:
    """The values of an image's first volume, and their grid."""
    image, name = open_image(path, what)
    slope, intercept = scaling(image)
    stored, *_ = stored_volumes(image, name)
    return stored * np.float32(slope) + np.float32(intercept), grid_of(image, name)


def in_units_of(series: Grid, other: Grid) -> Grid:
    """`other`, rescaled if it copied an affine in metres or microns and lost the unit."""
    for _, factor in _LENGTHS.values():
        if np.allclose(other.voxel_size * factor, series.voxel_size, rtol=1e-3):
            return _scaled(other, factor)
    return other


def _scaled(grid: Grid, factor: float) -> Grid:
    return replace(grid, affine=np.diag([factor, factor, factor, 1.0]) @ grid.affine)


def separation(first: Grid, second: Grid) -> float:
    """How far apart two grids of one shape put the same voxel, at most, in voxels."""
    corners = np.array(list(itertools.product(*((0, n - 1) for n in first.shape), (1,))))
    moves = corners @ (first.affine - second.affine)[:3].T
    return float(np.linalg.norm(moves, axis=1).max() / first.voxel_size.min())


def shape_text(shape: tuple[int, ...]) -> str:
    """A shape, as messages give it."""
    return " × ".join(map(str, shape))
