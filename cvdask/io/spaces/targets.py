"""The grid on which maps are written in a space, and the anatomical image there."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.records import MNI_CODE, Array, Grid
from cvdask.io.bids.files import File
from cvdask.io.nifti.files import open_image
from cvdask.io.nifti.grids import grid_of
from cvdask.io.spaces.chain import TransformChain
from cvdask.io.spaces.names import ANATOMICAL, Space
from cvdask.io.spaces.search import RunFiles, is_shared
from cvdask.io.spaces.warps import forward_affine, warp_grid
from cvdask.preprocess.template import is_mni

_ALIGNED, _OTHER_TEMPLATE = 2, 5  # NIfTI's space codes.
_MNI_BOX = np.array([[-78, -112, -72], [78, 78, 87]])
_MARGIN = 3
"""Voxels around a field of view, for head motion and distortion."""


def template_grid(run: RunFiles, chain: TransformChain, grid: Grid) -> tuple[Grid, Path] | None:
    """The space's grid and the file that gives it, if one does. `grid` is the series'.

    A functional image's grid is kept. An anatomical image or a warp is finer than the maps need,
    so it gives only the field of view, unless a resolution was asked for.
    """
    space = chain.space
    images = _images_in(run, chain)
    if space.res and not images:
        raise InputError(
            f"No *_space-{space}_* image of sub-{run.series.entities['sub']} gives the grid of "
            f"res-{space.res}. Leave the resolution out, or run fMRIPrep with it."
        )
    if images:
        image, name = open_image(images[0].path, "reference")
        found, source = grid_of(image, name), images[0].path
        is_kept = bool(space.res) or not is_shared(images[0])
    elif chain.transforms and (field := warp_grid(chain.transforms[-1])):
        found, source, is_kept = replace(field, space_code=0), chain.transforms[-1], False
    else:
        return None
    code = _space_code(space, found.space_code)
    if not (is_kept or (images and found.voxel_size.min() >= 0.99 * grid.voxel_size.min())):
        found = _enclosing(_corners(found), grid, margin=0)
    return replace(found, space_code=code), source


def enclosing_grid(chains: Sequence[TransformChain], grids: Sequence[Grid]) -> Grid:
    """A grid that holds these series' whole fields of view, with the first one's voxel size."""
    corners = [
        nib.affines.apply_affine(forward_affine(chain.transforms), _corners(grid))
        for chain, grid in zip(chains, grids, strict=True)
    ]
    found = _enclosing(np.concatenate(corners), grids[0], _MARGIN)
    return replace(found, space_code=_space_code(chains[0].space, 0))


def mni_grid(space: Space, series: Grid) -> Grid:
    """The box around the template's brain, with the series' voxels, or those of `res-N` mm."""
    if space.res and not (space.res.isdecimal() and 1 <= int(space.res) <= 10):
        raise InputError(f"res-{space.res} is no size. Give millimetres, as in MNI:res-2.")
    sized = Grid(series.shape, np.diag([*[float(space.res)] * 3, 1])) if space.res else series
    return replace(_enclosing(_MNI_BOX, sized, margin=0), space_code=MNI_CODE)


def find_anatomy(run: RunFiles, chain: TransformChain) -> Path | None:
    """The subject's preprocessed T1w or T2w image in the chain's space."""
    images = _images_in(run, replace(chain, space=replace(chain.space, res="")), _is_anatomy)
    return images[0].path if images else None


def _is_anatomy(file: File) -> bool:
    return file.suffix in ("T1w", "T2w") and file.entities.get("desc") == "preproc"


def _images_in(
    run: RunFiles, chain: TransformChain, wanted: Callable[[File], bool] = lambda file: True
) -> list[File]:
    """The subject's images in the space: those beside the transforms, and the run's own, first."""
    space = chain.space

    def is_there(file: File) -> bool:
        there = Space.of(file.entities)
        if not there.name:
            return space.name in ANATOMICAL and _is_anatomy(file)
        return space.matches(there) and space.res in ("", there.res)

    beside = [f for f in run.folders if chain.transforms and f in chain.transforms[-1].parents]
    for _, files in run.everywhere(max(beside, key=lambda f: len(f.parts), default=None)):
        # DataLad leaves a dangling link for an image that was not fetched.
        found = [f for f in files if f.is_image and is_there(f) and wanted(f) and f.path.exists()]
        if found:
            functional = [file for file in found if not is_shared(file)]
            return run.closest(functional) or functional or run.closest(found)
    return []


def _space_code(space: Space, stated: int) -> int:
    if is_mni(space.name):
        return MNI_CODE
    return (stated != MNI_CODE) * stated or (_OTHER_TEMPLATE if space.is_template else _ALIGNED)


def _corners(grid: Grid) -> Array:
    indices = list(itertools.product(*((0, side - 1) for side in grid.shape)))
    return nib.affines.apply_affine(grid.affine, indices)


def _enclosing(points: Array, series: Grid, margin: int) -> Grid:
    """Along the world's axes, with the series' voxel size, and a voxel's centre at the origin."""
    size = series.voxel_size[np.argsort(nib.io_orientation(series.affine)[:, 0])].round(3)
    low = np.floor(points.min(axis=0) / size + 1e-3) - margin
    x, y, z = map(int, np.ceil(points.max(axis=0) / size - 1e-3) + margin - low + 1)
    return Grid((x, y, z), nib.affines.from_matvec(np.diag(size), low * size))
