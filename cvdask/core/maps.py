"""From the parcels' results to one labelled dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from cvdask.core.catalogue import VARIABLES
from cvdask.core.masked import MaskedImages, as_opened
from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import file_labels
from cvdask.core.records import MNI_CODE, Array, Columns, Grid
from cvdask.core.resampling import world_points
from cvdask.core.variables import RESPONSES

SPACE = ("x", "y", "z")


def declare_active(probability: Array, threshold: float, fdr: float | None) -> Array:
    """Which of the (voxel, contrast) probabilities count as active."""
    if fdr is None:
        return probability > threshold
    return np.column_stack([column >= _fdr_cut(column, fdr) for column in probability.T])


def _fdr_cut(probability: Array, fdr: float) -> float:
    """The lowest cut whose active voxels are false at most `fdr` of the time, on average.

    Many certain voxels would leave room for some that are probably false, so 0.5 is the floor.
    """
    values, counts = np.unique(probability[probability >= 0.5], return_counts=True)
    values, counts = values[::-1], counts[::-1]
    passing = values[np.cumsum((1 - values.astype(float)) * counts) <= fdr * np.cumsum(counts)]
    return float(passing[-1]) if len(passing) else np.inf


def in_stored_types(columns: Columns) -> Columns:
    """Those of a sampler's columns that are maps, each in the type that it is stored in."""
    return {k: np.asarray(v, VARIABLES[k].dtype) for k, v in columns.items() if k in VARIABLES}


def complete(columns: Columns, threshold: float, fdr: float | None, is_complex: bool) -> Columns:
    """A sampler's maps, with those that follow from them. Real data have no imaginary parts."""
    maps = in_stored_types(columns)
    maps["active"] = declare_active(maps["probability"], threshold, fdr)
    if "beta_real" in maps:
        maps["magnitude"] = np.hypot(maps["beta_real"], maps["beta_imag"])
        maps["phase"] = np.arctan2(maps["beta_imag"], maps["beta_real"])
    if not is_complex:
        maps = {k: v for k, v in maps.items() if k not in ("beta_imag", "phase", "rho_imag")}
    kind = np.where(maps["percent_change"] >= 0, 1, 2)
    if is_complex:
        kind[_phase_alone(maps)] = RESPONSES.index("phase_only")
    if "effect" in maps:  # A joint test has none.
        kind[np.isnan(maps["effect"])] = RESPONSES.index("unsigned")
    maps["response"] = kind * maps["active"]
    return maps


def with_active(columns: Columns, active: Array) -> Columns:
    """The maps with only these of their active voxels."""
    return columns | {"active": active, "response": columns["response"] * active}


def connected(voxels: Array) -> Array:
    """Each of the (voxel, 3) indices' cluster, from 0. Voxels that share a corner touch."""
    from scipy import ndimage

    if not len(voxels):
        return np.zeros(0, dtype=int)
    where = tuple((voxels - voxels.min(axis=0)).T)
    image = np.zeros(np.ptp(voxels, axis=0) + 1, dtype=bool)
    image[where] = True
    return ndimage.label(image, np.ones((3, 3, 3)))[0][where] - 1


def _phase_alone(maps: Columns) -> Array:
    if "probability_phase" in maps:
        magnitude = maps["probability_magnitude"]
        return (magnitude < 0.5) & (maps["probability_phase"] > magnitude)
    # The paper's models have one indicator for both axes: ask whether the magnitude moved at all.
    return maps["effect"] ** 2 < maps["effect_variance"]


def build_maps(
    columns: Columns,
    conditions: Sequence[str],
    parcels: Parcellation,
    grid: Grid,
    attributes: dict[str, Any],
) -> xr.Dataset:
    """Put (voxel, condition) and (voxel,) columns, in the parcels' order, on the grid."""
    where = tuple(parcels.voxels.T)
    columns = columns | {"parcel": parcels.labels[where]}
    variables = {}
    for name, variable in VARIABLES.items():
        if name in columns:
            values = np.atleast_2d(columns[name].T).astype(variable.dtype, copy=False)
            stack = MaskedImages(values, parcels.voxels, grid.shape, variable.outside).lazy()
            image = stack if columns[name].ndim == 2 else np.asarray(stack)[0]
            variables[name] = (("condition", *SPACE)[-image.ndim :], image, describe(name))
    geometry = {
        "affine": grid.affine.ravel().tolist(),
        "space_code": int(grid.space_code),
        "slice_axis": int(grid.slice_axis),
    }
    return as_opened(xr.Dataset(variables, _coordinates(conditions, grid), attributes | geometry))


def with_design_coordinates(maps: xr.Dataset, **columns: Sequence[Any]) -> xr.Dataset:
    """The maps with facts on each condition, such as `event_scale`, as coordinates."""
    meanings = {
        "event_scale": "factor from the stored sizes to those for one typical event",
        "is_test": "the map is a joint test of several rows",
        "is_conjunction": "the map is where all of several maps respond",
        "degrees_of_freedom": "those of the effect's variance, in the median voxel",
        "phase_tie": "phase response for each relative magnitude response; 0 if no tie was found",
    }
    about = {name: {"long_name": meanings[name], "units": "1"} for name in columns}
    return maps.assign_coords({k: ("condition", list(v), about[k]) for k, v in columns.items()})


def with_mni(maps: xr.Dataset, places: Array) -> xr.Dataset:
    """The maps with each voxel's (x, y, z, 3) place in MNI space as coordinates."""
    for number, axis in enumerate(SPACE):
        about = {"long_name": f"MNI {axis}", "units": "mm"}
        maps = maps.assign_coords({f"mni_{axis}": (SPACE, places[..., number], about)})
    return maps


def mni_of(maps: xr.Dataset) -> Array | None:
    """(x, y, z, 3) each voxel's place in MNI space; None if that is not known."""
    if "mni_x" in maps.coords:
        return np.stack([maps[f"mni_{axis}"].transpose(*SPACE).values for axis in SPACE], axis=-1)
    return world_points(grid_of(maps)) if maps.attrs["space_code"] == MNI_CODE else None


def event_scales(maps: xr.Dataset) -> Array:
    """(condition,) `event_scale`, or ones for maps that do not record it."""
    recorded = maps["event_scale"].values if "event_scale" in maps.coords else 1.0
    return recorded * np.ones(maps.sizes.get("condition", 1))


def describe(name: str) -> dict[str, Any]:
    """A variable's attributes."""
    about: dict[str, Any] = {"long_name": VARIABLES[name].long_name, "units": VARIABLES[name].units}
    if name == "response":
        about |= {"flag_values": list(range(len(RESPONSES))), "flag_meanings": " ".join(RESPONSES)}
    return about


def grid_of(maps: xr.Dataset) -> Grid:
    """The grid that the maps lie on."""
    x, y, z = (maps.sizes[axis] for axis in SPACE)
    affine = np.reshape(maps.attrs["affine"], (4, 4))
    return Grid((x, y, z), affine, maps.attrs["space_code"], maps.attrs["slice_axis"])


def _coordinates(conditions: Sequence[str], grid: Grid) -> dict[str, Any]:
    def text(values: Sequence[str], long_name: str) -> Any:
        return "condition", np.array(values, dtype=object), {"long_name": long_name, "units": "1"}

    coordinates = {
        "condition": text(conditions, "condition or contrast"),
        "label": text(file_labels(conditions), "its label in file names"),
    }
    indices = np.ogrid[tuple(map(slice, grid.shape))]
    for axis, index, row in zip(SPACE, indices, grid.affine, strict=False):
        world = row[3] + row[0] * indices[0] + row[1] * indices[1] + row[2] * indices[2]
        coordinates[axis] = axis, index.ravel(), {"long_name": "voxel index", "units": "1"}
        about = {"long_name": f"world {axis} (RAS)", "units": "mm"}
        coordinates[f"world_{axis}"] = SPACE, world.astype(np.float32), about
    return coordinates


def build_draws(draws: Columns, voxels: Array, conditions: Sequence[str]) -> xr.Dataset:
    """Label (voxel, condition, chain, draw) arrays as ArviZ expects."""
    dimensions = ("chain", "draw", "voxel", "condition")
    dataset = xr.Dataset({k: (dimensions, v.transpose(2, 3, 0, 1)) for k, v in draws.items()})
    return dataset.assign_coords(
        chain=np.arange(dataset.sizes["chain"]),
        draw=np.arange(dataset.sizes["draw"]),
        voxel=np.array([",".join(map(str, voxel)) for voxel in voxels], dtype=object),
        condition=np.array(conditions, dtype=object),
    )
