"""The commands for one folder of results: which stages each asks for."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cvdask.compute.cluster import open_cluster
from cvdask.compute.executor import callers_client
from cvdask.compute.shared_disk import seen_by_workers
from cvdask.core.conjunctions import parse_conjunctions
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Design, Series
from cvdask.core.settings import DESIGN, SERIES, Settings, flag, names_of
from cvdask.core.unused import ignore
from cvdask.design.contrasts import with_contrasts
from cvdask.design.regressors import amend_design
from cvdask.io.nifti.images import open_series
from cvdask.io.provenance import Ledger, digest
from cvdask.io.publish import staged
from cvdask.io.scratch import scratch_folder, work_folder
from cvdask.io.store.maps import read_attributes
from cvdask.io.store.series import Store, open_store
from cvdask.pipeline.atlas import atlas_inputs
from cvdask.pipeline.design import design_for
from cvdask.pipeline.export import export_maps
from cvdask.pipeline.fit import Choose, Fit, fit_stage, fit_store
from cvdask.pipeline.ingest.series import ingest_series
from cvdask.pipeline.make import files_of, make, refuse_results
from cvdask.pipeline.model_checks import check_series, check_tests
from cvdask.pipeline.outdated import Job, fault_of
from cvdask.pipeline.regions import regions_stage
from cvdask.pipeline.stages import (
    Ask,
    afresh,
    ask_for,
    check_drawings,
    content_of,
    drawings,
    inputs_of,
)
from cvdask.pipeline.work import Tell, tell_nobody
from cvdask.preprocess.motion_confounds import motion_confounds

_MAPPED = ("contrast", "test")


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


def read_series(settings: Settings) -> Series:
    """Open the images' headers."""
    register = settings.motion_correction and not settings.motion_transforms
    series = open_series(
        settings,
        slice_timing=settings.slice_timing,
        register_runs=register,
        derivatives=settings.derivatives,
    )
    return replace(series, made_with=settings.record(SERIES))


def build_design(series: Series, settings: Settings) -> Design:
    """Read the tables, and build the design."""
    design = design_for(series, settings)
    notes = Notes(design.notes)
    if not settings.events:
        ignore(settings, ["slice_timing"], "a ready --regressor serves every slice", notes)
    elif settings.slice_timing and not any(run.slice_times for run in series.runs):
        ignore(settings, ["slice_timing"], "the series was read with no slice times", notes)
    return replace(design, notes=tuple(notes), made_with=settings.record(DESIGN))


def command_job(layout: ResultPaths, settings: Settings, asks: dict[str, Ask], first: str) -> Job:
    """A job that replaces results only with `--overwrite`, and then from its `first` stage on."""
    return Job(layout, settings, asks, [first] * settings.overwrite, may_replace=settings.overwrite)


def fit_asks(
    settings: Settings, choose: Choose, *reads: str, regressors: str | None = None
) -> dict[str, Ask]:
    """The fit, and any region table. `regressors` is the hash of a design that isn't stored."""
    stages = {"regions": regions_stage} if settings.regions is not None else {}
    asks = {
        name: ask_for(name, settings, *reads, run=partial(run, choose), regressors=regressors)
        for name, run in (stages | {"fit": fit_stage}).items()
    }
    if "regions" in asks:
        asks["regions"] = replace(asks["regions"], inputs=atlas_inputs(settings))
    return asks


def run(
    layout: ResultPaths,
    settings: Settings,
    client: Any = None,
    *,
    start_cluster: bool = False,
    tell: Tell = tell_nobody,
) -> None:
    """Ingest, fit, export and report. Nothing appears in the folder until all are done."""
    series = read_series(settings)
    design = build_design(series, settings)
    notes = Notes()
    check_series(settings, series, notes)
    check_tests(settings, design, notes)
    check_drawings(settings)
    parse_conjunctions(settings.conjunction, design.contrasts)
    asks = {"ingest": afresh(partial(ingest_series, series, design, settings))}
    asks |= fit_asks(settings, lambda store: (store.contents.design, settings), "ingest")
    asks |= {"export": Ask()} | drawings(settings, "diagnose", "report")
    job = replace(command_job(layout, settings, asks, "ingest"), notes=notes)
    make(job, partial(connect, settings, client, start_cluster), tell)


def ingest(
    series: Series, design: Design, layout: ResultPaths, settings: Settings, client: Any = None
) -> None:
    """Write the series store: on threads, unless a cluster is asked for."""
    _check_length(design, series)
    asks = {"ingest": afresh(partial(ingest_series, series, design, settings))}
    job = command_job(layout, settings, asks, "ingest")
    if client is not None or settings.workers or settings.scheduler:
        make(job, partial(connect, settings, client, False))
    else:
        ignore(settings, ["credentials"], "it is for --scheduler")
        make(job)


def fit_unsaved(layout: ResultPaths, design: Design | None, settings: Settings, client: Any) -> Fit:
    """Fit the folder's store, and write nothing."""
    store, notes = open_store(layout.series), Notes()
    design = _design_to_fit(store, design, settings, notes)
    with connect(settings, client, False, {store.path: str(store.path)}) as client:
        return fit_store(store, design, settings, client, notes=notes)


def fit_job(layout: ResultPaths, given: Design | None, settings: Settings) -> Job:
    """Fit the folder's store with its own design, or with another."""
    store, notes = open_store(layout.series), Notes()
    design = _design_to_fit(store, given, settings, notes)
    own = _digest(design) if _digest(design) != _digest(store.contents.design) else None
    asks = fit_asks(settings, lambda _: (design, settings), regressors=own)
    # The store's contrasts are mapped too, and a design that is given brings its own.
    texts = store.contents.settings | design.made_with
    used = {k: list(dict.fromkeys([*texts.get(k, ()), *getattr(settings, k)])) for k in _MAPPED}
    asks = {name: replace(ask, options=ask.options | used) for name, ask in asks.items()}
    tables = inputs_of(settings, names_of(["tables"])) or {"The design": own or ""}
    asks["fit"] = replace(asks["fit"], inputs=tables if own else {})
    return replace(command_job(layout, settings, asks, "fit"), notes=notes)


def report_job(layout: ResultPaths, settings: Settings) -> Job:
    """Draw the report. Given the series, checks run if none are stored or with `--overwrite`."""
    identity, asks = (
        read_attributes(layout.maps).get("series_identity"),
        drawings(settings, "report"),
    )
    if not settings.overwrite:
        ignore(settings, ["overwrite"], "a report that is outdated is always replaced")
    if (
        identity
        and layout.series.exists()
        and (settings.overwrite or not layout.diagnostics.exists())
    ):
        if identity != open_store(layout.series).identity:
            raise InputError(
                f"{layout.maps} was not fitted to {layout.series}. "
                "Run `cvdask fit --overwrite` first."
            )
        asks = {"diagnose": Ask()} | asks
    ledger = Ledger.read(layout)
    lost_checks = fault_of(layout, ledger, ledger.stages.keys() & {"diagnose"})
    return Job(layout, settings, asks, list(asks) if settings.overwrite or lost_checks else ())


def trials_job(layout: ResultPaths, settings: Settings) -> Job:
    """Estimate each event or each run, with the design of the maps if there are any."""
    fitted = Ledger.read(layout).stages.get("fit")
    ask = Ask({"regressors": fitted and fitted.options.get("regressors")}, reads=("ingest",))
    name = "runs" if settings.per_run else "trials"
    return command_job(layout, settings, {name: ask}, name)


def export(maps: xr.Dataset, layout: ResultPaths, overwrite: bool) -> list[Path]:
    """Write maps as NIfTI files, in any folder. They are a copy, so no record is kept."""
    with staged(layout) as staging:
        if not overwrite:
            refuse_results(layout, ["export"])
        new = ResultPaths(staging.folder / "new", layout.entities)
        new.folder.mkdir()
        images = export_maps(maps, new)
        staging.publish(list(new.folder.iterdir()), files_of(layout, ["export"], Ledger()))
    return [layout.folder / path.name for path in images]


def _design_to_fit(store: Store, design: Design | None, settings: Settings, notes: Notes) -> Design:
    contents = store.contents
    check_series(settings, contents.series, notes)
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


def _digest(design: Design) -> str:
    """A hash of all of a design but its contrasts."""
    arrays = map(content_of, (design.task, design.nuisance, design.valid))
    return digest([*arrays, design.conditions, design.learns_hrf])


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
