"""Carrying images from one voxel grid to another."""

from typing import Any

import numpy as np

from cvdask.core.records import Array, Grid

_INVERSIONS = 5


def world_points(grid: Grid) -> Array:
    """(x, y, z, 3) the centre of each voxel, in millimetres."""
    return _transform(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))


def resample_nearest(
    values: Array, source: Grid, points: Array, *, fill: float = 0, ties_up: bool = False
) -> Array:
    """The (x, y, z, ...) `values` of `source` at world `points`, by nearest neighbour.

    Points outside the grid get `fill`. A point halfway between two voxels takes the even index.
    With `ties_up` it takes the higher one, even if the affines' rounding left it just short.
    """
    exact = _transform(np.linalg.inv(source.affine), points)
    nearest = np.floor(exact + 0.5001) if ties_up else np.rint(exact)
    inside = ((nearest >= 0) & (nearest < source.shape)).all(axis=-1)
    resampled = np.full(inside.shape + values.shape[3:], fill, values.dtype)
    resampled[inside] = values[tuple(nearest[inside].astype(np.intp).T)]
    return resampled


def box_around(points: Array, step: float, margin: int) -> Grid:
    """A grid along the world's axes that holds (point, 3) `points`, and `margin` more voxels."""
    low, high = points.min(axis=0) - margin * step, points.max(axis=0) + margin * step
    x, y, z = map(int, (high - low) // step + 1)
    affine = np.diag([step, step, step, 1.0])
    affine[:3, 3] = low
    return Grid((x, y, z), affine)


def interpolate(values: Array, source: Grid, points: Array, fill: float | None = None) -> Array:
    """(x, y, z) `values` at world `points`, trilinearly. Outside they are `fill`, or the edge's."""
    from scipy.ndimage import map_coordinates

    indices = _transform(np.linalg.inv(source.affine), points).reshape(-1, 3).T
    mode: Any = "nearest" if fill is None else "constant"
    found = map_coordinates(values, indices, np.float32, order=1, mode=mode, cval=fill or 0)
    return found.reshape(points.shape[:-1])


def invert(places: Array, grid: Grid, points: Array) -> Array:
    """The world points of `grid` that go to `points`, if its voxels go to (x, y, z, 3) `places`.

    The map must be smooth: an affine one, and a small rest that is undone by iteration.
    """
    world = world_points(grid)
    some = np.s_[:: 1 + world[..., 0].size // 5000]
    known = np.c_[world.reshape(-1, 3)[some], np.ones(len(world.reshape(-1, 3)[some]))]
    affine = np.vstack([np.linalg.lstsq(known, places.reshape(-1, 3)[some])[0].T, [0, 0, 0, 1]])
    rest, inverse = np.moveaxis(places - _transform(affine, world), -1, 0), np.linalg.inv(affine)
    found = _transform(inverse, points)
    for _ in range(_INVERSIONS):
        moved = np.stack([interpolate(axis, grid, found) for axis in rest], axis=-1)
        found = _transform(inverse, points - moved)
    return found


def _transform(affine: Array, points: Array) -> Array:
    return points @ affine[:3, :3].T + affine[:3, 3]
