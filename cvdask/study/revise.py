"""`fit`, `export`, `report` and `trials` on stored results, which may be a batch's."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cvdask.core.errors import InputError
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Design
from cvdask.core.settings import Settings
from cvdask.io.provenance import Ledger
from cvdask.io.publish import BusyError
from cvdask.io.store.maps import read_attributes, read_maps
from cvdask.pipeline import steps
from cvdask.pipeline.make import make
from cvdask.pipeline.outdated import Job
from cvdask.pipeline.stages import STAGES, Ask
from cvdask.pipeline.work import Tell, tell_nobody
from cvdask.study.derivative import BOOKKEEPING, source_of
from cvdask.study.index import write_study_index
from cvdask.study.locks import UnitLock
from cvdask.study.status import DONE, study_status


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
        later = ["export", *["diagnose", "report"] * layout.report.exists()]
        job = replace(job, asks=job.asks | dict.fromkeys(later, Ask()))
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


def trials(
    layout: ResultPaths, settings: Settings, client: Any = None, *, start_cluster: bool = False
) -> list[Path]:
    """Write an estimate for each event of the stored series, and return the files."""
    out_dir = _batch_of(layout)
    for status in study_status(out_dir, [layout.entities]) if out_dir else ():
        if status.state != DONE:
            raise InputError(
                f"{status.name} is {status.state}, so its trials would not be the study's. "
                f"{status.cause} Run `cvdask batch` with --keep-series first."
            )
    names = (
        _make(steps.trials_job(layout, settings), client, start_cluster).stages["trials"].outputs
    )
    paths = [layout.path(ending) for ending in STAGES["trials"].outputs]
    return [path for path in paths if path.name in names]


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
