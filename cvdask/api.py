"""The public functions. Their keywords are the flags, with `_` for `-`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr
from nibabel.spatialimages import SpatialImage

from cvdask.core.errors import InputError, RunError
from cvdask.core.notes import Notes
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Array, Design, Grid, Series
from cvdask.core.settings import (
    DESIGN,
    EFFECTS,
    FIT,
    INGEST,
    REPORT,
    RUN,
    SERIES,
    TRIALS,
    Settings,
    names_of,
)
from cvdask.core.unused import ignore
from cvdask.io.nifti.images import read_labels
from cvdask.io.store.maps import read_maps
from cvdask.keywords import Keyword, keywords_of, public
from cvdask.pipeline import steps
from cvdask.pipeline.ingest.atlas import read_atlas
from cvdask.preprocess import parcels as parcelling
from cvdask.simulation import scenarios
from cvdask.study import STUDY, revise

if TYPE_CHECKING:
    from distributed import Client

    from cvdask.simulation.record import Simulation

PathLike = str | os.PathLike[str]
Source: TypeAlias = PathLike | SpatialImage | np.ndarray | pd.DataFrame
"""An image or a table, in a file or in memory."""

_FIT = ("contrast", *FIT)
_DECIDED_EARLY = ("slice_timing", "motion_correction")
"""Later steps' settings that also bear on what is read. A series takes them on to those steps."""


@public(keywords_of(RUN))
def run(out: PathLike, *, client: Client | None = None, **settings: Any) -> xr.Dataset:
    """Ingest, fit, export and report in one go.

    Images are paths, nibabel images or arrays, and tables are paths, DataFrames or arrays.

    Parameters
    ----------
    out : path
        The folder for the results.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.

    Returns
    -------
    xarray.Dataset
        The maps, by condition, x, y and z. `.cvdask.to_nifti` and `.cvdask.plot` show them.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> data = {"complex": truth.series, "tr": truth.tr, "regressor": truth.regressor}
    >>> cvdask.run("results", **data, report=False)["probability"].shape
    (1, 50, 50, 1)
    """
    steps.run(layout := ResultPaths(Path(out)), Settings.parse(settings, RUN), client)
    return read_maps(layout.maps)


@public(keywords_of(SERIES, *_DECIDED_EARLY))
def read_series(**settings: Any) -> Series:
    """Open `mag` (with `phase`), `real` with `imag`, or `complex`, without reading the volumes.

    Each is a path, a nibabel image or an (x, y, z, time) array, or a list of them for several
    runs. The series takes `slice_timing` on to `build_design`, and `motion_correction`, which
    admits runs that lie a little apart, on to `ingest`.

    Parameters
    ----------

    Returns
    -------
    Series
        The checked headers, for `build_design` and `ingest`.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> series = cvdask.read_series(complex=truth.series, tr=truth.tr)
    """
    early = {name: settings.pop(name, None) for name in _DECIDED_EARLY}
    early = {name: value for name, value in early.items() if value is not None}
    Settings.parse(settings, SERIES)
    series = steps.read_series(Settings.parse(settings | early))
    return replace(series, made_with=series.made_with | early)


def _check_kind(value: object, kind: type, maker: str) -> None:
    if not isinstance(value, kind):
        given = f"{kind.__name__.lower()} is a {type(value).__name__}"
        raise InputError(f"The {given}. Give what cvdask.{maker} returns.")


def _as_read(series: Series, settings: dict[str, Any], step: Sequence[str]) -> Settings:
    """The settings of a step, with those of them that `read_series` was given."""
    _check_kind(series, Series, "read_series")
    parsed = Settings.parse(settings, step)
    early = {k: v for k, v in series.made_with.items() if k in names_of(step)}
    for name, value in early.items():
        if name in parsed.given and getattr(parsed, name) != value:
            raise InputError(
                f"The series was read with {name}={value}. Leave it out here, or read it again."
            )
    apart = any(note.code == "affines-differ" for note in series.notes)
    if apart and (parsed.motion_transforms or not parsed.motion_correction):
        raise InputError(
            "The runs of the series are on different grids, which only registration lines up. "
            "Leave out motion_transforms= and motion_correction=False, or fit the runs apart."
        )
    return Settings.parse(settings | early, step)


@public(keywords_of(DESIGN))
def build_design(series: Series, **settings: Any) -> Design:
    """Build the design of a series, from `events` or a `regressor`: paths, tables or arrays.

    Parameters
    ----------
    series : Series
        From `read_series`.

    Returns
    -------
    Design
        The regressors and contrasts, for `ingest` and `fit`. `.to_frame()` and `.plot()` show it.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> series = cvdask.read_series(complex=truth.series, tr=truth.tr)
    >>> design = cvdask.build_design(series, regressor=truth.regressor)
    """
    return steps.build_design(series, _as_read(series, settings, DESIGN))


@public()
def parcellate(
    mask: Source, parcels: int | Source | None = None, *, by_slice: bool = False
) -> Array:
    """Divide a mask into the parcels that `ingest` would give it.

    Parameters
    ----------
    mask : path, image or array
        The voxels to divide.
    parcels : int, path, image or array, optional
        A number of equal boxes, or an atlas (default: balanced, about 500 voxels).
    by_slice : bool, default False
        Treat each slice as an image of its own.

    Returns
    -------
    numpy.ndarray
        The (x, y, z) parcel numbers, from 0, with -1 outside the mask.

    Examples
    --------
    >>> import numpy as np
    >>> np.unique(cvdask.parcellate(np.ones((20, 20, 1)), 4)).tolist()
    [0, 1, 2, 3]
    """
    settings = Settings.parse({"mask": mask, "parcels": parcels, "by_slice": by_slice})
    notes, grid, chosen = Notes(), _grid_of(settings.mask), settings.parcels
    if not isinstance(chosen, int | None):
        chosen = read_atlas(chosen, grid, notes)
    inside = read_labels(settings.mask, grid, "mask", notes) != 0
    return parcelling.parcellate(inside, chosen, by_slice, notes=notes)


def _grid_of(mask: Any) -> Grid:
    try:
        image: Any = nib.load(mask) if isinstance(mask, str) else mask
        x, y, z = (*image.shape, 1, 1)[:3]
    except (OSError, EOFError, AttributeError, nib.filebasedimages.ImageFileError) as error:
        raise InputError(f"The mask {mask} is not an image ({error}). Give a NIfTI file.") from None
    return Grid((x, y, z), getattr(image, "affine", np.eye(4)))


@public(keywords_of((*INGEST, "compute")))
def ingest(
    series: Series, design: Design, out: PathLike, *, client: Client | None = None, **settings: Any
) -> Path:
    """Prepare a series, and store it with its design.

    Parameters
    ----------
    series : Series
        From `read_series`.
    design : Design
        From `build_design`.
    out : path
        The folder for the results.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, or else on this process's threads.

    Returns
    -------
    pathlib.Path
        The new store.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> series = cvdask.read_series(complex=truth.series, tr=truth.tr)
    >>> design = cvdask.build_design(series, regressor=truth.regressor)
    >>> cvdask.ingest(series, design, "study", parcels=9).name
    'series.zarr'
    """
    _check_kind(design, Design, "build_design")
    layout = ResultPaths(Path(out))
    steps.ingest(series, design, layout, _as_read(series, settings, (*INGEST, "compute")), client)
    return layout.series


@public(keywords_of(_FIT))
def fit(
    store: PathLike,
    design: Design | None = None,
    *,
    client: Client | None = None,
    save: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Fit a model to a stored series.

    Parameters
    ----------
    store : path
        A series store, or the folder that holds one.
    design : Design, optional
        Another design than the stored one.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.
    save : bool, default False
        Write the maps beside the store.

    Returns
    -------
    xarray.Dataset
        The maps, by condition, x, y and z. `.cvdask.to_nifti` and `.cvdask.plot` show them.

    Examples
    --------
    With the folder from the example of `ingest`:

    >>> cvdask.fit("study", fdr=0.05, save=True)["active"].shape
    (1, 50, 50, 1)
    """
    if design is not None:
        _check_kind(design, Design, "build_design")
    parsed = Settings.parse(settings, _FIT)
    layout = revise.only_with_series(Path(store))
    if save:
        revise.fit(layout, design, parsed, client)
        return read_maps(layout.maps)
    ignore(parsed, ["draws", "regions", "overwrite"], "without save=True, nothing is written")
    return steps.fit_unsaved(layout, design, parsed, client).maps


@public(keywords_of(_FIT, but=("draws", "regions", "null_checks", "overwrite")))
def draws(
    store: PathLike,
    voxels: Sequence[int] | Sequence[Sequence[int]],
    *,
    client: Client | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Sample a few voxels. With the settings of `fit`, these are draws behind its maps.

    Parameters
    ----------
    store : path
        A series store, or the folder that holds one.
    voxels : (x, y, z), or a list of them
        Indices, from 0, of voxels in the mask.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.

    Returns
    -------
    xarray.Dataset
        The draws by chain, as ArviZ reads them.

    Examples
    --------
    With the folder from the example of `ingest`:

    >>> cvdask.draws("study", (25, 25, 0), chains=2).sizes["chain"]
    2
    """
    parsed = Settings.parse(settings | {"draws": list(voxels)}, _FIT)
    idle = ["conjunction", "null_checks", "regions", "overwrite", "alpha", "permutations"]
    idle += ["draws"] * (settings.get("draws") is not None)
    idle += ["threshold", "fdr"] * ("target_share" not in parsed.given)
    ignore(parsed, idle, "only the draws of `voxels` are returned, and nothing is written")
    found = steps.fit_unsaved(revise.only_with_series(Path(store)), None, parsed, client).draws
    if found is None:
        raise InputError("No voxel was given. Give one, such as (12, 30, 0).")
    return found


@public()
def export(
    maps: xr.Dataset | PathLike, out: PathLike | None = None, *, overwrite: bool = False
) -> list[Path]:
    """Write maps as NIfTI files.

    Parameters
    ----------
    maps : xarray.Dataset or path
        Maps in memory, or the folder in which they are stored.
    out : path, optional
        The folder for the files (default: that of the stored maps).
    overwrite : bool, default False
        Replace earlier files.

    Returns
    -------
    list of pathlib.Path
        The files.

    Examples
    --------
    With the folder from the example of `fit`:

    >>> {path.parent.name for path in cvdask.export("study", "images")}
    {'images'}
    """
    if isinstance(maps, xr.Dataset):
        if out is None:
            raise InputError("Maps in memory have no folder. Give `out`.")
        return steps.export(maps, ResultPaths(Path(out)), overwrite)
    if isinstance(maps, xr.DataArray):
        raise InputError(f"One variable has no affine. Give a dataset: maps[[{maps.name!r}]].")
    return revise.export(Path(maps), Path(out) if out else None, overwrite)


@public(keywords_of(REPORT, but=["overwrite"]))
def report(folder: PathLike, *, client: Client | None = None, **settings: Any) -> Path:
    """Write the HTML report of stored maps, in place of any earlier one.

    Parameters
    ----------
    folder : path
        The folder that holds the maps. Checks that are not stored yet run if the series is there.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.

    Returns
    -------
    pathlib.Path
        The report.

    Examples
    --------
    With the folder from the example of `fit`:

    >>> cvdask.report("study").name
    'report.html'
    """
    layout = revise.only_one(Path(folder), ResultPaths.all_in(Path(folder)))
    revise.report(layout, Settings.parse(settings, REPORT), client)
    return layout.report


@public(keywords_of(TRIALS))
def trials(folder: PathLike, *, client: Client | None = None, **settings: Any) -> list[Path]:
    """Estimate each event's response, for decoding or a beta series.

    Parameters
    ----------
    folder : path
        A series store, the folder that holds one, or a subject's folder in a batch.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.

    Returns
    -------
    list of pathlib.Path
        The 4D image of the magnitude, that of any phase, and the table of their volumes.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> import pandas as pd
    >>> data = {"mag": abs(truth.series), "tr": truth.tr, "events": pd.DataFrame(truth.events)}
    >>> maps = cvdask.run("events", **data, report=False)
    >>> [path.name for path in cvdask.trials("events")]
    ['cvdask_trials.nii.gz', 'trials.tsv']
    """
    layout = revise.only_one(Path(folder), revise.with_events(Path(folder)))
    return revise.trials(layout, Settings.parse(settings, TRIALS), client)


@public(keywords_of(STUDY, motion_correction=None))
def fit_bids(
    bids_dir: PathLike,
    out_dir: PathLike,
    *,
    level: str = "participant",
    client: Client | None = None,
    **settings: Any,
) -> list[Path]:
    """Fit every subject of a BIDS study, or their group.

    Results that are current are kept. If any subject fails, the others finish, and then a
    RuntimeError gives the causes.

    Parameters
    ----------
    bids_dir : path
        The study, raw or preprocessed.
    out_dir : path
        The derivative to write.
    level : str, default 'participant'
        Or 'group', which draws on the subjects' results.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.

    Returns
    -------
    list of pathlib.Path
        The maps stores.

    Examples
    --------
    With a study of two subjects in the folder `bids`:

    >>> [path.name for path in cvdask.fit_bids("bids", "derivative", report=False)]
    ['sub-01_task-tap_maps.zarr', 'sub-02_task-tap_maps.zarr']
    """
    from cvdask.study.batch import fit_group_level, fit_study
    from cvdask.study.levels import check_group_level
    from cvdask.study.status import DONE

    parsed, folders = Settings.parse(settings, STUDY), (Path(bids_dir), Path(out_dir))
    if level == "group":
        check_group_level(parsed)
        return fit_group_level(*folders, parsed, client)
    if level != "participant":
        raise InputError(f"The level is {level!r}. Give 'participant' or 'group'.")
    statuses = fit_study(*folders, parsed, client)
    if failed := [f"\n{s.name}: {s.cause or s.state}" for s in statuses if s.state != DONE]:
        raise RunError(f"{len(failed)} of {len(statuses)} fits failed:{''.join(failed)}")
    return [status.layout.maps for status in statuses]


@public(keywords_of(EFFECTS, but=("effects",)))
def fit_group(
    effects: Source | Sequence[Source | xr.Dataset],
    out: PathLike | None = None,
    *,
    client: Client | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Fit a group to effect maps from any tool, in one space, or to cvdask's own maps.

    Parameters
    ----------
    effects : path, image or array, or a list of them
        A map for each subject, or one 4D image. 0 and NaN stand for no data. Or cvdask's own maps
        of each subject, as datasets or stores, which go to MNI space if they were registered.
    out : path, optional
        A folder in which to save the maps, their NIfTI files and the report.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.

    Returns
    -------
    xarray.Dataset
        The maps, with a condition for each column of the design. The intercept is `mean`.

    Examples
    --------
    >>> import numpy as np
    >>> effects = np.random.default_rng(0).normal(size=(20, 20, 1, 12))
    >>> cvdask.fit_group(effects)["condition"].values.tolist()
    ['mean']
    """
    from cvdask.pipeline.effects import fit_effects

    parsed = Settings.parse(settings | {"effects": effects}, EFFECTS)
    return fit_effects(None if out is None else ResultPaths(Path(out)), parsed, client)


@public(Keyword(k, f"{t} | None", None, text) for k, (t, text) in scenarios.OPTIONS.items())
def simulate(
    scenario: str,
    out: PathLike | None = None,
    *,
    seed: int = 0,
    overwrite: bool = False,
    **options: Any,
) -> Simulation:
    """Draw one replicate of a scenario. An option that is None takes the scenario's own value.

    Parameters
    ----------
    scenario : str
        Such as 'iid', 'ar1' or 'scanner'. `cvdask simulate --help` lists them.
    out : path, optional
        A folder in which to save the series, its events and its true maps.
    seed : int, default 0
        Which replicate to draw.
    overwrite : bool, default False
        Replace files in `out`.

    Returns
    -------
    Simulation
        The `series`, with its `tr`, `events` and `regressor`, and the truly `active` voxels.

    Examples
    --------
    >>> cvdask.simulate("ar1", volumes=100).series.shape
    (50, 50, 1, 100)
    """
    if out is None and overwrite:
        Notes().warn(
            "ignored-setting", "--overwrite is ignored: without --out, nothing is written."
        )
    return scenarios.simulate(scenario, out, seed=seed, overwrite=overwrite, **options)
