"""The four steps on a folder of results, one at a time or all in one go."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cvdask.compute.cluster import open_cluster
from cvdask.compute.executor import callers_client
from cvdask.compute.graph import Progress
from cvdask.compute.shared_disk import seen_by_workers
from cvdask.compute.tasks import Tasks
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Design, Series
from cvdask.core.settings import DESIGN, SERIES, Settings, flag, names_of
from cvdask.core.unused import ignore
from cvdask.design.contrasts import with_contrasts
from cvdask.design.regressors import amend_design
from cvdask.io.nifti.images import open_series
from cvdask.io.publish import staged
from cvdask.io.scratch import scratch_folder, work_folder
from cvdask.io.store.maps import read_fitted_design, read_maps
from cvdask.io.store.series import Store, open_store
from cvdask.pipeline.design import design_for
from cvdask.pipeline.export import export_maps
from cvdask.pipeline.fit import Fit, fit_store
from cvdask.pipeline.ingest.series import ingest_series
from cvdask.pipeline.model_checks import check_series, check_tests
from cvdask.pipeline.regions import read_regions, write_regions
from cvdask.pipeline.report import write_report
from cvdask.pipeline.route import Execution, analyse, diagnose_and_report
from cvdask.preprocess.motion_confounds import motion_confounds


@contextmanager
def connect(
    settings: Settings, client: Any, start: bool, shared: Mapping[Path, str] | None = None
) -> Iterator[Any]:
    """The caller's client, or else a cluster if the settings or `start` ask for one, or None.

    Its workers must see the `shared` paths, which come with their names for a message.
    """
    asked, shared = settings.workers or settings.scheduler, dict(shared or {})
    if client is not None and asked:
        raise InputError("A client was given, and also workers or a scheduler. Give only one.")
    work_dir = work_folder(settings.work_dir)
    with ExitStack() as stack:
        if asked or start:
            client = stack.enter_context(open_cluster(settings, settings.model))
        else:
            ignore(settings, ["credentials"], "it is for --scheduler")
            client = client or callers_client()
        is_local = (asked or start) and not settings.scheduler
        if client is not None and not is_local:
            if work_dir:
                shared[stack.enter_context(scratch_folder(work_dir))] = f"--work-dir {work_dir}"
            stack.enter_context(seen_by_workers(client, shared))
        yield client


def _output(layout: ResultPaths, aside: ResultPaths) -> dict[Path, str]:
    return {aside.folder: f"the output folder {layout.folder}"}


def read_series(settings: Settings) -> Series:
    """Open the images' headers."""
    register = settings.motion_correction and not settings.motion_transforms
    series = open_series(settings, slice_timing=settings.slice_timing, register_runs=register)
    return replace(series, made_with=settings.record(SERIES))


def build_design(series: Series, settings: Settings) -> Design:
    """Read the tables, and build the design."""
    design = design_for(series, settings)
    notes = Notes(design.notes)
    if settings.regressor:
        ignore(settings, ["slice_timing"], "a ready --regressor serves every slice", notes)
    elif settings.slice_timing and not any(run.slice_times for run in series.runs):
        ignore(settings, ["slice_timing"], "the series was read with no slice times", notes)
    return replace(design, notes=tuple(notes), made_with=settings.record(DESIGN))


def run(
    layout: ResultPaths,
    settings: Settings,
    client: Any = None,
    *,
    start_cluster: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Ingest, fit, export and report. Nothing appears in the folder until all are done."""
    series = read_series(settings)
    design = build_design(series, settings)
    notes = Notes()
    check_series(settings, series, notes)
    check_tests(settings, design, notes)
    with (
        staged(layout, "ingest", settings.overwrite) as aside,
        connect(settings, client, start_cluster, _output(layout, aside)) as client,
    ):
        ingest_series(
            series, design, aside.series, settings, Tasks(client), work_folder(settings.work_dir)
        )
        store = open_store(aside.series)
        design, execution = store.contents.design, Execution(aside, client, progress)
        fitted, _ = analyse(store, design, settings, execution, report=settings.report, notes=notes)
    return fitted.maps


def ingest(
    series: Series, design: Design, layout: ResultPaths, settings: Settings, client: Any = None
) -> None:
    """Write the series store: on threads, unless a cluster is asked for."""
    _check_length(design, series)
    asked = client is not None or settings.workers or settings.scheduler
    with (
        staged(layout, "ingest", settings.overwrite) as aside,
        connect(settings, client, False, _output(layout, aside) if asked else {}) as client,
    ):
        tasks, work_dir = Tasks(client if asked else None), work_folder(settings.work_dir)
        ingest_series(series, design, aside.series, settings, tasks, work_dir)


def fit(
    layout: ResultPaths,
    design: Design | None,
    settings: Settings,
    client: Any = None,
    *,
    save: bool,
    start_cluster: bool = False,
    progress: Progress | None = None,
) -> Fit:
    """Fit the folder's store with its own design, or with another where that is sound."""
    store, design, notes = open_for_fit(layout, design, settings)

    def compute() -> Fit:
        with connect(settings, client, start_cluster, {store.path: str(store.path)}) as connected:
            return fit_store(store, design, settings, connected, progress=progress, notes=notes)

    if not save:
        return compute()
    with staged(layout, "fit", settings.overwrite) as aside:
        atlas = settings.regions is not None and read_regions(
            settings.regions, store.contents, Notes()
        )
        fitted = compute()
        fitted.save(aside)
        if atlas:
            write_regions(store, fitted.voxel_design, atlas, aside)
    return fitted


def open_for_fit(
    layout: ResultPaths, design: Design | None, settings: Settings
) -> tuple[Store, Design, Notes]:
    """The folder's store, the design to fit it with, and the notes on both."""
    store, notes = open_store(layout.series), Notes()
    check_series(settings, store.contents.series, notes)
    return store, _design_to_fit(store, design, settings, notes), notes


def export(maps: xr.Dataset, layout: ResultPaths, overwrite: bool) -> list[Path]:
    """Write the maps as NIfTI."""
    with staged(layout, "export", overwrite) as aside:
        return [layout.folder / path.name for path in export_maps(maps, aside)]


def report(
    layout: ResultPaths, settings: Settings, client: Any = None, *, start_cluster: bool = False
) -> dict[str, Any] | None:
    """Write the report of the folder's maps. Missing diagnostics are made, given the series.

    Returns the fit's summary if they were.
    """
    maps = read_maps(layout.maps)
    if "series_identity" not in maps.attrs:
        _report_group(layout, maps)
        return None
    fitted = Fit(maps, read_fitted_design(layout.maps))
    stored = layout.diagnostics if layout.diagnostics.exists() else None
    if not settings.overwrite:
        ignore(settings, ["overwrite"], "a report always replaces the one before it")
    if not layout.series.exists() or (stored and not settings.overwrite):
        with (
            staged(layout, "report", overwrite=True) as aside,
            connect(settings, client, False, _output(layout, aside)) as client,
        ):
            write_report(fitted, stored, aside, client)
        return None
    store = open_store(layout.series)
    if maps.attrs["series_identity"] != store.identity:
        raise InputError(
            f"{layout.maps} was not fitted to {layout.series}. Run `cvdask fit --overwrite` first."
        )
    with (
        staged(layout, "diagnose", overwrite=True) as aside,
        connect(settings, client, start_cluster, _output(layout, aside)) as client,
    ):
        return diagnose_and_report(store, fitted, aside, client)


def _report_group(layout: ResultPaths, maps: xr.Dataset) -> None:
    from cvdask.reporting.group import write_group_page

    if "group_design" not in maps.attrs:
        raise InputError(
            f"{layout.maps} is a group of an earlier release, which kept no design. "
            "Run the group level again instead."
        )
    with staged(layout, "report", overwrite=True) as aside:
        write_group_page(aside, maps)


def _design_to_fit(store: Store, design: Design | None, settings: Settings, notes: Notes) -> Design:
    contents = store.contents
    if design is None and not (settings.events or settings.regressor):
        for name in sorted(settings.given & set(names_of(("tables", "design")))):
            raise InputError(
                f"{flag(name)} changes the design, so it needs --events or --regressor too."
            )
        return with_contrasts(contents.design, settings.contrast, settings.test)
    if design is None:
        design = build_design(contents.series, settings)
    else:
        design = with_contrasts(design, settings.contrast, settings.test)
    _check_length(design, contents.series)
    if held := int((design.valid & contents.valid & ~contents.design.valid).sum()):
        notes.say(
            "stay-censored",
            f"{held} volumes that were censored when the store was made stay censored.",
        )
    motion = motion_confounds(contents.motion, contents.series.grid, design, contents.design.valid)
    design = amend_design(design, contents.design.valid, motion)
    if contents.phase_tied_to_design and not _same_regressors(design, contents.design):
        raise InputError(
            f"An earlier release corrected the phase in {store.path} for another design, so it "
            "would hide or invent responses to this one. Run `cvdask ingest --overwrite` once: "
            "the new store takes any design."
        )
    return design


def _check_length(design: Design, series: Series) -> None:
    """Refuse a design that was built for other runs."""
    have, need = np.bincount(design.run).tolist(), [run.volumes for run in series.runs]
    if have != need:
        raise InputError(
            f"The design is for runs of {have} volumes, and the series has {need}. "
            "Build the design from this series."
        )


def _same_regressors(first: Design, second: Design) -> bool:
    pairs = [(getattr(first, k), getattr(second, k)) for k in ("task", "nuisance", "valid")]
    same = all(a.shape == b.shape and np.allclose(a, b) for a, b in pairs)
    return same and first.learns_hrf <= second.learns_hrf
