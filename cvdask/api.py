"""The public functions for one subject. Their keywords are the flags, with `_` for `-`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
import xarray as xr

from cvdask.errors import InputError
from cvdask.io.images import read_labels
from cvdask.io.maps_store import read_maps
from cvdask.layout import Layout
from cvdask.notes import Notes
from cvdask.pipeline import steps
from cvdask.prepare import parcels as parcelling
from cvdask.records import Array, Design, Grid, Series
from cvdask.settings import DESIGN, FIT, INGEST, RUN, SERIES, Settings

if TYPE_CHECKING:
    from distributed import Client

PathLike = str | os.PathLike[str]


def run(out: PathLike, *, client: Client | None = None, **settings: Any) -> xr.Dataset:
    """Ingest, fit, export and report into the folder `out`, and return the maps."""
    return steps.run(Layout(Path(out)), Settings.parse(settings, RUN), client)


def read_series(**settings: Any) -> Series:
    """Open `mag` (with `phase`), `real` with `imag`, or `complex`, without reading the volumes.

    Each is a path, a nibabel image or an (x, y, z, time) array, or a list of them for several
    runs. `tr` and `phase_units` say what the files do not.
    """
    return steps.read_series(Settings.parse(settings, SERIES))


def build_design(series: Series, **settings: Any) -> Design:
    """The design of `series`, from `events` or a `regressor`: paths, tables or arrays."""
    return steps.build_design(series, Settings.parse(settings, DESIGN))


def parcellate(mask: Any, parcels: Any = None, *, by_slice: bool = False) -> Array:
    """The (x, y, z) parcel numbers that `ingest` would give a mask, from 0, with -1 outside.

    `parcels` is None for balanced parcels, a number of equal boxes, or an atlas.
    """
    settings = Settings.parse({"mask": mask, "parcels": parcels, "by_slice": by_slice})
    notes, grid, chosen = Notes(), _grid_of(settings.mask), settings.parcels
    if not isinstance(chosen, int | None):
        chosen = read_labels(chosen, grid, "atlas", notes)
    inside = read_labels(settings.mask, grid, "mask", notes) != 0
    return parcelling.parcellate(inside, chosen, by_slice, notes=notes)


def _grid_of(mask: Any) -> Grid:
    try:
        image: Any = nib.load(mask) if isinstance(mask, str) else mask
        x, y, z = (*image.shape, 1, 1)[:3]
    except (OSError, EOFError, AttributeError, nib.filebasedimages.ImageFileError) as error:
        raise InputError(f"The mask {mask} is not an image ({error}). Give a NIfTI file.") from None
    return Grid((x, y, z), getattr(image, "affine", np.eye(4)))


def ingest(series: Series, design: Design, out: PathLike, **settings: Any) -> Path:
    """Prepare the series, and store it with its design in the folder `out`. Returns the store."""
    layout = Layout(Path(out))
    steps.ingest(series, design, layout, Settings.parse(settings, INGEST))
    return layout.series


def fit(
    store: PathLike,
    design: Design | None = None,
    *,
    client: Client | None = None,
    save: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """The maps of a store, or of the folder that holds one. `save` writes them beside it.

    The tasks run on `client`, on a cluster that `workers` or `scheduler` asks for, on the client
    that the caller has open, or else on this process's threads.
    """
    parsed = Settings.parse(settings, ("contrast", *FIT))
    return steps.fit(Layout.of(Path(store)), design, parsed, client, save=save).maps


def draws(
    store: PathLike,
    voxels: Sequence[int] | Sequence[Sequence[int]],
    *,
    client: Client | None = None,
    **settings: Any,
) -> xr.Dataset:
    """The posterior draws of an (x, y, z) voxel, or of several, as a dataset that ArviZ reads.

    With the settings of `fit`, they are the draws behind its maps.
    """
    parsed = Settings.parse(settings | {"draws": list(voxels)}, ("contrast", *FIT))
    found = steps.fit(Layout.of(Path(store)), None, parsed, client, save=False).draws
    if found is None:
        raise InputError("No voxel was given. Give one, such as (12, 30, 0).")
    return found


def export(
    maps: xr.Dataset | PathLike, out: PathLike | None = None, *, overwrite: bool = False
) -> list[Path]:
    """Write maps, or those stored in a folder, as NIfTI files in `out`. Returns their paths."""
    if isinstance(maps, xr.Dataset):
        if out is None:
            raise InputError("Maps in memory have no folder. Give `out`.")
        return steps.export(maps, Layout(Path(out)), overwrite)
    layout = Layout.of(Path(maps))
    return steps.export(read_maps(layout.maps), Layout(Path(out)) if out else layout, overwrite)


def report(folder: PathLike, *, client: Client | None = None, **settings: Any) -> Path:
    """Write the report of the series and maps stored in `folder`. Returns its path."""
    layout = Layout.of(Path(folder))
    steps.report(layout, Settings.parse(settings, ("compute", "output")), client)
    return layout.report
