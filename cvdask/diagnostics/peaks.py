"""The tables of all conditions' clusters, and of their local maxima."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from cvdask.core.maps import SPACE
from cvdask.core.records import Array
from cvdask.core.selection import on_regular_grid, with_conditions, with_variables
from cvdask.diagnostics.clusters import Clusters, find_clusters, place_columns
from cvdask.diagnostics.mapped import Mapped, maps_in_mask

APART = 8
"""The least distance between two peaks of a cluster, in millimetres."""
_NEEDED = ("active", "probability", "response", "effect", "effect_variance", "parcel", "mean_image")


def clusters_in(maps: xr.Dataset) -> tuple[Mapped, list[Clusters]]:
    """The clusters of each condition of a user's maps, which may be cropped or selected from."""
    maps, grid = on_regular_grid(with_conditions(maps, None))
    with_variables(maps, *_NEEDED)
    maps = maps.transpose(..., *SPACE).assign_attrs(affine=grid.affine.ravel().tolist())
    inside = (maps["parcel"] >= 0) & maps["active"].notnull()
    inside = inside.all("condition") if "condition" in inside.dims else inside
    maps = maps.assign(parcel=inside.astype(int) - 1, active=maps["active"] == 1)
    maps["mean_image"] = maps["mean_image"].isel(condition=0, missing_dims="ignore")
    mapped = Mapped(**maps_in_mask(maps, ""))
    return mapped, [find_clusters(mapped, at) for at in range(len(mapped.conditions))]


def cluster_table(mapped: Mapped, clusters: Sequence[Clusters]) -> pd.DataFrame:
    """A row for each cluster."""
    return _joined(mapped, [each.table for each in clusters])


def peak_table(mapped: Mapped, clusters: Sequence[Clusters]) -> pd.DataFrame:
    """A row for each local maximum of each cluster, the highest first."""
    return _joined(mapped, [peaks_of(mapped, at, each) for at, each in enumerate(clusters)])


def _joined(mapped: Mapped, tables: Sequence[dict[str, Array]]) -> pd.DataFrame:
    pairs = zip(mapped.conditions, tables, strict=True)
    frames = [pd.DataFrame({"condition": name} | table) for name, table in pairs]
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)


def peaks_of(mapped: Mapped, condition: int, clusters: Clusters) -> dict[str, Array]:
    """One condition's columns of `peak_table`."""
    maps = {name: values[:, condition] for name, values in mapped.columns.items()}
    z = maps["z_score"] if "z_score" in maps else maps["effect"] / np.sqrt(maps["effect_variance"])
    falls = clusters.table["response"] == "magnitude_down"
    found = [np.zeros(0, int)]
    order = np.argsort(clusters.numbers, kind="stable")
    edges = np.searchsorted(clusters.numbers[order], np.arange(len(clusters) + 1))
    for number, rows in enumerate(np.split(order, edges)[1:-1]):
        found.append(_maxima(mapped, rows, np.nan_to_num(-z[rows] if falls[number] else z[rows])))
    rows = np.concatenate(found)
    numbers = clusters.numbers[rows]
    return {
        "cluster": numbers + 1,
        "p_fwe": clusters.table["p_fwe"][numbers],
        **place_columns(mapped, rows),
        "z_score": z[rows],
        **{
            name: maps[name][rows] for name in ("probability", "effect", "subjects") if name in maps
        },
        **dict(zip("ijk", mapped.parcels.voxels[rows].T, strict=True)),
    }


def _maxima(mapped: Mapped, rows: Array, heights: Array) -> Array:
    """Those of one cluster's `rows` that top their neighbours, and have no higher such one near."""
    voxels = mapped.parcels.voxels[rows]
    where = tuple((voxels - voxels.min(axis=0)).T)
    image = np.full(np.ptp(voxels, axis=0) + 1, -np.inf)
    image[where] = heights
    tops = np.flatnonzero(heights == ndimage.maximum_filter(image, 3)[where])
    places = (
        voxels @ mapped.grid.affine[:3, :3].T if mapped.mni is None else mapped.mni[tuple(voxels.T)]
    )
    kept: list[int] = []
    for at in tops[np.argsort(-heights[tops], kind="stable")]:
        if not kept or np.linalg.norm(places[kept] - places[at], axis=1).min() >= APART:
            kept.append(at)
    return rows[kept]
