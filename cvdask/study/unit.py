"""One unit from its files to its published results, with the work done on the workers.

A task may run twice, and a worker that was given up for dead may still be writing. So each attempt
writes in a folder of its own, and only the client, which holds the lock, moves anything into place.
"""

import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from cvdask.compute.shared_disk import seen_by_workers
from cvdask.compute.tasks import Tasks, run_tasks, start_task
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.errors import InputError
from cvdask.core.notes import Note, Notes, log, stored_notes
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings
from cvdask.diagnostics.summary import warnings_of
from cvdask.io.bids.subject import Unit
from cvdask.io.publish import staged
from cvdask.io.scratch import scratch_folder, work_folder
from cvdask.io.store.maps import read_fitted_design, read_maps
from cvdask.io.store.reduction import open_reduction
from cvdask.io.store.series import open_store
from cvdask.pipeline.adapt import adapt_design
from cvdask.pipeline.carry_over import carry_over
from cvdask.pipeline.fit import Fit
from cvdask.pipeline.ingest.series import ingest_series
from cvdask.pipeline.reduction import keep_reduction
from cvdask.pipeline.route import Execution, analyse
from cvdask.study import fit_inputs
from cvdask.study.derivative import write_json
from cvdask.study.fingerprints import Fingerprint, fingerprint
from cvdask.study.manifest import ENDING, Manifest, revisions
from cvdask.study.opening import open_unit, with_maps
from cvdask.study.output_spaces import Resampling, remove_resampled
from cvdask.study.reuse import Reusable, reusable
from cvdask.version import __version__

MANY_UNITS = 12
"""With this many in flight, the client could not keep up with their parcels' tasks."""

_BRIEF_ITERATIONS = 10_000

T = TypeVar("T")

Tell = Callable[..., None]
"""Hears a unit's `state`, its parcels `done` and in `total`, and how many are `unconverged`."""


@dataclass(frozen=True)
class _Outcome:
    """A unit's results, still in the folders of the attempts that wrote them."""

    files: dict[Path, Fingerprint]
    summary: dict[str, Any]
    notes: list[Note]


@dataclass
class _Attempts(Execution):
    """Runs each step that writes in a folder of its own, and collects the files."""

    tell: Tell = lambda **change: None
    files: dict[Path, Fingerprint] = field(default_factory=dict)
    begun: list[Callable[[], tuple[object, dict[Path, Fingerprint]]]] = field(default_factory=list)

    def write(self, step: str, work: Callable[[ResultPaths], T]) -> T:
        self.tell(state=step)
        result, files = _write(work, self.layout)
        self.files |= files
        return result

    def start(self, step: str, work: Callable[[ResultPaths], object]) -> None:
        attempt = partial(_write, work, self.layout)
        self.begun.append(start_task(self.client, step, self.layout.entities, attempt))

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Wait for the steps that are started in here; after a failure too, as they write files."""
        try:
            yield
            self.tell(state="write")
            while self.begun:
                self.files |= self.begun.pop()()[1]
        except Exception:
            for finish in self.begun:
                with suppress(Exception):
                    finish()
            raise

    def outcome(self, fitted: Fit, summary: dict[str, Any]) -> _Outcome:
        notes = [*stored_notes(fitted.maps.attrs), *warnings_of(summary)]
        return _Outcome(self.files, summary, notes)


def fits_one_task(settings: Settings) -> bool:
    """Whether a unit's fit is short enough for one worker to do, within any wall time."""
    return settings.iterations * settings.chains <= _BRIEF_ITERATIONS


def fit_unit(
    unit: Unit, layout: ResultPaths, settings: Settings, client: Any, tell: Tell, *, one_task: bool
) -> Manifest:
    """Ingest, fit, export and report. Nothing appears in the folder until all are done.

    With `one_task`, one task does the ingest, and another all that follows. The maps are the same.
    If only contrasts or the model's settings are new, the stored reduction takes the series' place.
    """
    on_worker = partial(_on_worker, client, unit.name)
    kept = reusable(unit, layout, settings)
    with staged(layout, "fit" if kept else "ingest", overwrite=True) as new, ExitStack() as stack:
        scratch = ResultPaths(new.folder.parent, unit.name)
        work = stack.enter_context(_work_space(unit, layout, scratch, settings.work_dir, client))
        sidecars = fit_inputs.sidecar_digest(unit, settings.confound_columns)
        if kept:
            log.info("The stored reduction serves, so the images are not read.")
            inputs, parcels = kept.inputs, kept.parcels
            fit = partial(_refit_and_write, unit, kept, settings, scratch)
        else:
            tell(state="ingest")
            place = scratch if settings.keep_series else work
            ingest = partial(_ingest, unit, settings, place, work.folder)
            series, own, inputs, notes, parcels = (
                on_worker("ingest", ingest) if one_task else ingest(client)
            )
            _say_again(notes)
            fit = partial(_fit_and_write, series, own, scratch)
        tell(state="fit", total=parcels)
        if one_task:
            outcome = on_worker("fit", fit)
            _say_again(outcome.notes)
        else:
            outcome = fit(client, tell)
        files = outcome.files
        if settings.keep_series and not kept:
            files |= on_worker("fingerprint", _fingerprints, [series])
        outputs = (kept.stores if kept else {}) | {path.name: files[path] for path in files}
        for path in files:
            path.rename(new.folder / path.name)
        manifest = Manifest(
            version=__version__,
            revisions=revisions(settings.model),
            entities=unit.entities,
            selection=fit_inputs.selection(settings),
            settings=fit_inputs.decisive_settings(unit, settings),
            label_files={
                name: str(path) for name, path in fit_inputs.label_files(settings).items()
            },
            sidecars=sidecars,
            inputs=inputs,
            outputs=outputs,
            summary=outcome.summary,
        )
        write_json(new.path(ENDING), manifest.as_json())
        tell(state="publish", done=parcels, unconverged=outcome.summary["unconverged"])
    remove_resampled(layout)
    return manifest


def resample_unit(resampling: Resampling, manifest: Manifest, report: bool, client: Any) -> None:
    """Write a fitted unit's maps in another space. Nothing appears until all files are done."""
    layout = resampling.layout
    _say_again(resampling.notes)
    with staged(layout, "fit", overwrite=True) as new:
        work = partial(resampling.write, manifest, report)
        scratch = ResultPaths(new.folder.parent, layout.entities)
        aside, _ = _on_worker(client, resampling.source.entities, "resample", _write, work, scratch)
        for path in aside.iterdir():
            path.rename(new.folder / path.name)


@contextmanager
def _work_space(
    unit: Unit, layout: ResultPaths, scratch: ResultPaths, work_dir: str | None, client: Any
) -> Iterator[ResultPaths]:
    """Where the files go that are not kept. If the unit fails, a worker may not have seen one."""
    shared = {scratch.folder: f"the output folder {layout.folder}"}
    shared |= {path: str(path) for path in fit_inputs.input_files(unit).values()}
    with ExitStack() as stack:
        if parent := work_folder(work_dir):
            scratch = ResultPaths(stack.enter_context(scratch_folder(parent)), unit.name)
            shared[scratch.folder] = f"--work-dir {parent}"
        stack.enter_context(seen_by_workers(client, shared, at_start=False))
        yield scratch


def _on_worker(client: Any, label: str, step: str, work: Callable[..., Any], *given: Any) -> Any:
    return run_tasks(client, step, label, [partial(work, *given)])[0]


def _say_again(notes: list[Note]) -> None:
    """The user does not see what was said on a worker."""
    here = Notes()
    for note in notes:
        here.add(note)


def _attempt(scratch: ResultPaths) -> ResultPaths:
    folder = scratch.folder / uuid.uuid4().hex
    folder.mkdir()
    return ResultPaths(folder, scratch.entities)


def _ingest(
    unit: Unit, settings: Settings, scratch: ResultPaths, work_dir: Path, client: Any = None
) -> tuple[Path, Settings, dict[str, Fingerprint], list[Note], int]:
    """The store, its settings, its inputs' fingerprints, its notes and its count of parcels."""
    files = fit_inputs.input_files(unit) | fit_inputs.label_files(settings)
    # Fingerprinted before they are read. What is wrong with any other, its reader says best.
    files = {role: path for role, path in files.items() if path.is_file()}
    tasks = Tasks(client, unit.name)
    inputs = dict(
        zip(files, tasks.map("ingest_fingerprints", fingerprint, list(files.values())), strict=True)
    )
    series, design, own = open_unit(unit, settings)
    path = _attempt(scratch).series
    try:
        try:
            ingest_series(series, design, path, own, tasks, work_dir)
        except InputError:
            if (runs := len(series.runs)) == 1:
                raise
            series, design, own = open_unit(unit, settings, work_dir, client)
            if len(series.runs) >= runs:
                raise
            ingest_series(series, design, path, own, tasks, work_dir)
    except BaseException:
        shutil.rmtree(path.parent, ignore_errors=True)
        raise
    contents = open_store(path).contents
    return path, own, inputs, list(contents.notes), int(contents.labels.max()) + 1


def _fit_and_write(
    series: Path,
    settings: Settings,
    scratch: ResultPaths,
    client: Any = None,
    tell: Tell = lambda **change: None,
) -> _Outcome:
    store = open_store(series)
    attempts = _Attempts(scratch, client, lambda done, total: tell(done=done), tell)
    design, reduced = store.contents.design, None
    if CATALOGUE[settings.model].reduces:
        adapted, hrfs = adapt_design(store, design, settings, client, scratch.entities)
        tasks = Tasks(client, scratch.entities)
        reduced = attempts.write("fit", partial(keep_reduction, store, adapted, hrfs, tasks))
    with attempts.finishing():
        fitted, summary = analyse(
            store, design, settings, attempts, report=settings.report, reduced=reduced
        )
    return attempts.outcome(fitted, summary)


def _refit_and_write(
    unit: Unit,
    kept: Reusable,
    settings: Settings,
    scratch: ResultPaths,
    client: Any = None,
    tell: Tell = lambda **change: None,
) -> _Outcome:
    store = open_reduction(kept.layout.reduction)
    attempts = _Attempts(scratch, client, lambda done, total: tell(done=done), tell)
    design, own = with_maps(store.contents.design, unit, settings, settings)
    check = partial(carry_over, kept.layout, kept.same_rule)
    maps = kept.layout.maps
    earlier = Fit(read_maps(maps), read_fitted_design(maps)) if kept.same_posterior else None
    with attempts.finishing():
        fitted, summary = analyse(
            store, design, own, attempts, report=own.report, check=check, earlier=earlier
        )
    return attempts.outcome(fitted, summary)


def _write(
    work: Callable[[ResultPaths], T], scratch: ResultPaths
) -> tuple[T, dict[Path, Fingerprint]]:
    aside = _attempt(scratch)
    return work(aside), _fingerprints(aside.outdated_by("ingest"))


def _fingerprints(paths: list[Path]) -> dict[Path, Fingerprint]:
    return {path: fingerprint(path, ours=True) for path in paths}
