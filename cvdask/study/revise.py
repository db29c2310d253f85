"""`fit`, `export`, `report` and `trials` on stored results, which may be a batch's."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cvdask.core.errors import InputError
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Design
from cvdask.core.settings import Settings, flag
from cvdask.io.bids.subject import subject_units
from cvdask.io.provenance import Ledger
from cvdask.io.publish import BusyError
from cvdask.io.store.maps import read_attributes, read_maps
from cvdask.pipeline import steps
from cvdask.pipeline.make import make, refuse_results
from cvdask.pipeline.outdated import Job
from cvdask.pipeline.stages import STAGES, Ask, drawings
from cvdask.pipeline.work import Tell, tell_nobody
from cvdask.study.derivative import BOOKKEEPING, source_of
from cvdask.study.index import write_study_index
from cvdask.study.locks import UnitLock
from cvdask.study.spaces import Derivatives
from cvdask.study.status import DONE, Status, study_status
from cvdask.study.unit import ingest_ask


def with_series(path: Path) -> list[ResultPaths]:
    """The results in a folder that can be fitted again; or those of a store."""
    layouts = ResultPaths.all_in(path)
    kept = [layout for layout in layouts if layout.series.exists()]
    if not kept and layouts[0].entities and layouts[0].maps.exists():
        raise InputError(
            f"{layouts[0].series} does not exist. A batch keeps its subjects' series only with "
            "--keep-series, and a group has none: run `cvdask batch` again instead."
        )
    return kept or layouts[:1]


def only_with_series(path: Path) -> ResultPaths:
    """The same, for a caller that takes one result."""
    return only_one(path, with_series(path))


def only_one(path: Path, layouts: list[ResultPaths]) -> ResultPaths:
    """The one result at `path`. Several are an error."""
    first, *others = layouts
    if others:
        example = first.series if first.series.exists() else first.maps
        raise InputError(
            f"{path} holds {len(others) + 1} series. Give one of them, such as {example}."
        )
    return first


def fit(
    layout: ResultPaths,
    design: Design | None,
    settings: Settings,
    client: Any = None,
    *,
    start_cluster: bool = False,
    tell: Tell = tell_nobody,
) -> None:
    """Fit a store and save the maps. A batch's subject gets its images and any report anew too."""
    job = steps.fit_job(layout, design, settings)
    if layout.entities:
        later = drawings(replace(settings, report=layout.report.exists()), "diagnose", "report")
        job = replace(job, asks=job.asks | {"export": Ask()} | later)
    _make(job, client, start_cluster, tell)


def export(path: Path, out: Path | None, overwrite: bool) -> list[Path]:
    """Write the maps of a folder or a store as NIfTI files, in `out` or else beside them."""
    layouts = ResultPaths.all_in(path)
    written = []
    for layout in layouts:
        if out is not None:
            named = ResultPaths(out, layout.entities if len(layouts) > 1 else "")
            written += steps.export(read_maps(layout.maps), named, overwrite)
            continue
        read_attributes(layout.maps)  # Maps that are missing are refused before a folder is made.
        job = steps.command_job(layout, Settings(overwrite=overwrite), {"export": Ask()}, "export")
        names = _make(job).stages["export"].outputs
        written += [layout.folder / name for name in names if name.endswith(".nii.gz")]
    return written


def report(
    layout: ResultPaths, settings: Settings, client: Any = None, *, start_cluster: bool = False
) -> None:
    """Write the report of the stored maps. Drawing alone starts no cluster."""
    job = steps.report_job(layout, settings)
    _make(job, client, start_cluster and "diagnose" in job.asks)


def with_events(path: Path) -> list[ResultPaths]:
    """The results in a folder that can have trials: a batch's subjects need no stored series."""
    layouts = ResultPaths.all_in(path)
    return [each for each in layouts if "sub-" in each.entities and _batch_of(each)] or with_series(
        path
    )


def trials(
    layout: ResultPaths, settings: Settings, client: Any = None, *, start_cluster: bool = False
) -> list[Path]:
    """Write an estimate for each event, or each run, and return the files."""
    job, out_dir = steps.trials_job(layout, settings), _batch_of(layout)
    (name,) = job.asks
    for status in study_status(out_dir, [layout.entities]) if out_dir else ():
        if status.state != DONE:
            raise InputError(
                f"{status.name} is {status.state}, so its trials would not be the study's. "
                f"{status.cause} Run `cvdask batch` again first."
            )
        if not layout.series.exists():
            if not settings.overwrite:
                refuse_results(layout, [name])
            asks = {"ingest": _ingest_again(status)} | job.asks
            job = replace(job, asks=asks, keeps_series=False, may_replace=True)
    names = _make(job, client, start_cluster).stages[name].outputs
    return [path for path in map(layout.path, STAGES[name].outputs) if path.name in names]


def _ingest_again(status: Status) -> Ask:
    """The ingest of a subject that is done, from its record, for a stage that reads the series."""
    stages, request = status.ledger.stages, status.ledger.request
    files = {role: each for role, each in stages["ingest"].sources.items() if role.startswith("--")}
    if not status.bids_dir.is_dir() or not all(isinstance(each, Path) for each in files.values()):
        raise InputError(
            f"{status.layout.series} does not exist, and what it was made from is out of reach. "
            "Run `cvdask batch` with --keep-series."
        )
    defaults = Settings().record()
    values = {
        k: files.get(flag(k), v) for k, v in stages["ingest"].options.items() if v != defaults[k]
    }
    values["motion_correction"] = stages["ingest"].options["motion_correction"]
    settings = Settings.parse(request | values | {"model": stages["fit"].options["model"]})
    units = subject_units(status.bids_dir, status.entities["sub"], settings)
    unit = next(each for each in units if each.name == status.name)
    if settings.modulator:  # The batch has checked them, and left out those of other subjects.
        known = tuple(text.rpartition(":")[0] for text in settings.modulator)
        unit = replace(unit, study_conditions=known)
    return ingest_ask(unit, settings, Derivatives(status.bids_dir, settings.derivatives))


def _batch_of(layout: ResultPaths) -> Path | None:
    """The output folder of the batch that these results are in, if any."""
    above = layout.folder.resolve().parents[:2] if layout.entities else ()
    return next((up for up in above if source_of(up) and (up / BOOKKEEPING).is_dir()), None)


def _make(job: Job, client: Any = None, start: bool = False, tell: Tell = tell_nobody) -> Ledger:
    """`make`. Within a batch's folder, keep its jobs off these results, and renew its index."""
    connect = partial(steps.connect, job.settings, client, start)
    if (out_dir := _batch_of(job.layout)) is None:
        return make(job, connect, tell)
    with UnitLock(out_dir, job.layout.entities).held() as free:
        if not free:
            raise BusyError(f"A batch is at work on {job.layout.entities}. Wait for it to end.")
        ledger = make(job, connect, tell)
    write_study_index(out_dir)
    return ledger
