"""A subject's maps in another space, by one resampling from the grid on which they were fitted."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from cvdask.core.catalogue import VARIABLES
from cvdask.core.errors import InputError
from cvdask.core.maps import SPACE, build_maps, grid_of, mni_of
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array, Grid
from cvdask.core.resampling import invert, world_points
from cvdask.io.spaces.chain import DISTORTION, NORMALISATION, Step, TransformChain, describe_steps
from cvdask.io.spaces.names import Space
from cvdask.preprocess import template

_LEAST_KEPT = 0.4
"""The share of the head's volume that must arrive. A template may be smaller than the head."""


class RegisteredChain(TransformChain):
    """The way to the template by the maps' own MNI coordinates, with no file."""

    @classmethod
    def to(cls, space: Space) -> "RegisteredChain":
        """To the template, at the resolution of `space`."""
        steps = [
            Step(DISTORTION, False, "cvdask has none of its own"),
            Step(NORMALISATION, True, "cvdask's registration of the mean image"),
        ]
        return cls(Space(template.SPACE, res=space.res), steps=steps)


def resampling_attributes(chains: Sequence[TransformChain]) -> dict[str, str]:
    """What resampled maps record of it, for their page and their methods text."""
    by = "registration" if isinstance(chains[0], RegisteredChain) else "transforms"
    return {"space": str(chains[0].space), "resampling": describe_steps(chains), "resampled_by": by}


def source_points(maps: xr.Dataset, chain: TransformChain, target: Grid) -> Array:
    """(x, y, z, 3) where in the maps' world each voxel of `target` lies."""
    if isinstance(chain, RegisteredChain) and (places := mni_of(maps)) is not None:
        return invert(places, grid_of(maps), world_points(target))
    volume = maps.attrs["reference_volume"]
    return chain.source_points(target, grid_of(maps), volume, maps["mean_image"].values)


def check_coverage(maps: xr.Dataset, mask: Array, target: Grid, name: str) -> None:
    """Refuse a resampling after which `mask` holds little of the maps."""
    before = int((maps["parcel"] >= 0).sum()) * abs(np.linalg.det(grid_of(maps).affine))
    if mask.sum() * abs(np.linalg.det(target.affine)) < _LEAST_KEPT * before:
        raise InputError(
            f"Most of {name} falls outside the grid of the space. Check its transforms and its "
            "affine, and that --derivatives has a *_space-*_boldref image that gives the grid."
        )


def resample_maps(maps: xr.Dataset, points: Array, target: Grid) -> xr.Dataset:
    """The maps at `points`, by trilinear interpolation among the voxels of their mask.

    A voxel is in the mask, or active, if half of its weight is. Labels, angles and clusters' p
    can't be averaged, so they are those of the nearest voxel that agrees with it on being active.
    """
    mask, corners, weights = _neighbours(maps["parcel"].values >= 0, grid_of(maps), points)

    def gather(variable: xr.DataArray) -> Array:
        values = variable.transpose(..., *SPACE).values
        return values.reshape(*values.shape[:-3], -1)[..., corners]

    def interpolate(values: Array) -> Array:
        return np.einsum("...cp,cp->...p", values, weights)

    active = gather(maps["active"])
    agreeing = weights * (active == (interpolate(active) >= 0.5)[:, None])
    variables = {}
    for name, variable in maps.data_vars.items():
        values = gather(variable)
        if variable.dtype.kind == "f" and name not in ("phase", "p_fwe"):
            values = interpolate(values)
        else:
            choice = agreeing if values.shape == agreeing.shape else weights
            nearest = np.broadcast_to(choice, values.shape).argmax(axis=-2, keepdims=True)
            values = np.take_along_axis(values, nearest, axis=-2)[..., 0, :]
        outside = VARIABLES[str(name)].outside
        image = np.full(values.shape[:-1] + target.shape, outside, variable.dtype)
        image[..., mask] = values
        variables[name] = (variable.transpose(..., *SPACE).dims, image, variable.attrs)
    conditions, parcels = maps["condition"].values.tolist(), Parcellation(mask - 1)
    moved = build_maps({}, conditions, parcels, target, maps.attrs).assign(variables)
    return moved.assign_coords(maps["condition"].coords)


def _neighbours(inside: Array, grid: Grid, points: Array) -> tuple[Array, Array, Array]:
    """Which points are in the mask; and for those, (8, point) flat indices and their weights."""
    to_indices = np.linalg.inv(grid.affine)
    # Rounded, so that a point on a voxel's centre takes nothing from the voxels beside it.
    exact = (points @ to_indices[:3, :3].T + to_indices[:3, 3]).round(4)
    mask = np.asarray(((exact > -1) & (exact < grid.shape)).all(axis=-1))
    exact = exact[mask]
    voxels = (
        np.floor(exact).astype(np.intp) + np.array([*itertools.product((0, 1), repeat=3)])[:, None]
    )
    corners = np.ravel_multi_index(tuple(np.moveaxis(voxels, -1, 0)), grid.shape, mode="clip")
    usable = ((voxels >= 0) & (voxels < grid.shape)).all(axis=-1) & inside.ravel()[corners]
    weights = (1 - np.abs(voxels - exact)).prod(axis=-1).astype(np.float32) * usable
    total = weights.sum(axis=0)
    mask[mask] = kept = total >= 0.5
    # A corner of no weight may hold NaN, so it reads the heaviest one's voxel.
    heaviest = np.take_along_axis(corners, weights.argmax(axis=0)[None], axis=0)
    corners = np.where(weights > 0, corners, heaviest)
    return mask, corners[:, kept], weights[:, kept] / total[kept]
