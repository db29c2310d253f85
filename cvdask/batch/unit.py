"""One unit from its files to its published results, with the work done on the workers.

A task may run twice, and a worker that was given up for dead may still be writing. So each attempt
writes in a folder of its own, and only the client, which holds the lock, moves anything into place.
"""

import shutil
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cvdask.batch import recipe
from cvdask.batch.derivative import write_json
from cvdask.batch.receipt import ENDING, Receipt
from cvdask.batch.stamps import Stamp, stamp
from cvdask.compute.errands import run_errands
from cvdask.io.bids import Unit
from cvdask.io.nifti_files import open_image
from cvdask.io.publish import staged
from cvdask.io.store import Store, open_store
from cvdask.layout import Layout
from cvdask.model.catalogue import check_model
from cvdask.notes import Notes
from cvdask.output.nifti import export_maps
from cvdask.pipeline.fit import Fit, fit_store
from cvdask.pipeline.ingest import ingest_series
from cvdask.pipeline.steps import build_design, read_series
from cvdask.records import Design, Series
from cvdask.settings import Settings
from cvdask.version import __version__

Tell = Callable[..., None]
"""Hears a unit's `state`, its parcels `done` and in `total`, and how many are `unconverged`."""


def fit_unit(unit: Unit, layout: Layout, settings: Settings, client: Any, tell: Tell) -> None:
    """Ingest, fit, export and report. Nothing appears in the folder until all are done."""
    own, label = recipe.unit_settings(unit, settings), unit.name

    def on_worker(step: str, work: Callable[..., Any], *arguments: Any) -> Any:
        return run_errands(client, step, label, [partial(work, *arguments)])[0]

    with staged(layout, "ingest", overwrite=True) as new:
        scratch = Layout(new.folder.parent, label)
        tell(state="ingest")
        sidecars = recipe.sidecar_digest(unit)
        series, inputs = on_worker("ingest", _ingest, unit, own, scratch)
        store = open_store(series)
        _say_again(store)

        tell(state="fit")
        fitted = fit_store(
            store,
            store.contents.design,
            own,
            client,
            label=label,
            progress=lambda done, total: tell(done=done, total=total),
        )
        tell(state="write", unconverged=len(fitted.maps.attrs["unconverged_parcels"]))
        written, outputs = on_worker("write", _write, fitted, scratch)
        for name in outputs:
            (written / name).rename(new.folder / name)

        if settings.report:
            tell(state="report")
        summary = _report(store, fitted, _attempt(scratch), new, client, settings.report)
        outputs |= _stamps(new.outdated_by("report"))
        if settings.keep_series:
            outputs |= on_worker("stamp", _stamps, [series])
            series.rename(new.series)
        receipt = Receipt(
            version=__version__,
            entities=unit.entities,
            selection=recipe.selection(settings),
            settings=recipe.decisive_settings(unit, settings),
            label_files={name: str(path) for name, path in recipe.label_files(settings).items()},
            sidecars=sidecars,
            inputs=inputs,
            outputs=outputs,
            summary=summary,
        )
        write_json(new.path(ENDING), receipt.as_json())
        tell(state="publish")


def open_unit(unit: Unit, settings: Settings) -> tuple[Series, Design, Settings]:
    """Read the headers and tables. BIDS has no name for a complex file, so its header tells."""
    if len(unit.runs[0].parts) == 1:
        image, _ = open_image(settings.mag[0], "series")
        if image.dataobj.dtype.kind == "c":
            settings = replace(settings, mag=(), complex=settings.mag)
    series = read_series(settings)
    notes = Notes(series.notes)
    for text in unit.notes:
        notes.say(text)
    if unit.preprocessed and "motion_correction" not in settings.given:
        notes.say("The series is `desc-preproc`, so it is not corrected for motion again.")
    check_model(settings, series.has_phase, notes)
    series = replace(series, notes=tuple(notes))
    return series, build_design(series, settings), settings


def _attempt(scratch: Layout) -> Layout:
    folder = scratch.folder / uuid.uuid4().hex
    folder.mkdir()
    return Layout(folder, scratch.entities)


def _ingest(unit: Unit, settings: Settings, scratch: Layout) -> tuple[Path, dict[str, Stamp]]:
    files = recipe.input_files(unit) | recipe.label_files(settings)
    # Stamped before they are read. What is wrong with any other, its reader says best.
    inputs = {role: stamp(path) for role, path in files.items() if path.is_file()}
    series, design, settings = open_unit(unit, settings)
    path = _attempt(scratch).series
    try:
        ingest_series(series, design, path, settings)
    except BaseException:
        shutil.rmtree(path.parent, ignore_errors=True)
        raise
    return path, inputs


def _say_again(store: Store) -> None:
    """The user does not see what was said on a worker."""
    notes = Notes()
    for text in store.contents.notes:
        notes.say(text)


def _write(fitted: Fit, scratch: Layout) -> tuple[Path, dict[str, Stamp]]:
    aside = _attempt(scratch)
    fitted.save(aside)
    export_maps(fitted.maps, aside)
    return aside.folder, _stamps(aside.outdated_by("fit"))


def _stamps(paths: list[Path]) -> dict[str, Stamp]:
    return {path.name: stamp(path, ours=True) for path in paths}


def _report(
    store: Store, fitted: Fit, aside: Layout, new: Layout, client: Any, wanted: bool
) -> dict[str, Any]:
    from cvdask.pipeline.report import summarise_fit, write_report

    if not wanted:
        return summarise_fit(store, fitted)
    summary = write_report(store, fitted, aside, client, aside.entities)
    for path in aside.outdated_by("report"):
        path.rename(new.folder / path.name)
    return summary
