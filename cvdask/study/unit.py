"""The stages that a batch wants of one unit: a task of one session of one subject."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cvdask.compute.shared_disk import seen_by_workers
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.errors import InputError
from cvdask.core.notes import Note
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Design, Series
from cvdask.core.settings import Settings
from cvdask.io.bids.subject import Unit
from cvdask.io.provenance import Input, Ledger
from cvdask.io.spaces.chain import TransformChain
from cvdask.io.spaces.names import Space
from cvdask.io.store.series import Store
from cvdask.pipeline.atlas import atlas_space
from cvdask.pipeline.ingest.series import ingest_series
from cvdask.pipeline.make import make
from cvdask.pipeline.outdated import Job, fault_of
from cvdask.pipeline.stages import Ask, ask_for
from cvdask.pipeline.steps import fit_asks
from cvdask.pipeline.work import Facts, Tell, Work
from cvdask.preprocess.template import is_mni
from cvdask.study import fit_inputs
from cvdask.study.opening import open_unit, with_maps
from cvdask.study.spaces import Derivatives, Source, by_name

MANY_UNITS = 12
"""With this many in flight, the client could not keep up with their parcels' tasks."""

_BRIEF_ITERATIONS = 10_000


def fits_one_task(settings: Settings) -> bool:
    """Whether a unit's fit is short enough for one worker to do, within any wall time."""
    return settings.iterations * settings.chains <= _BRIEF_ITERATIONS


def unit_job(
    unit: Unit, layout: ResultPaths, settings: Settings, ledger: Ledger, derivatives: Derivatives
) -> Job:
    """From the unit's files to its report. `ledger` is that of the results that it has."""
    asks, reads = {"ingest": ingest_ask(unit, settings, derivatives)}, ["ingest"]
    if reduces := CATALOGUE[settings.model].reduces:
        asks["reduce"] = ask_for("reduce", settings, "ingest")
        reads = ["reduce", *reads * bool(settings.null_checks)]
    asks |= fit_asks(settings, partial(_with_contrasts, unit, settings), *reads)
    if "regions" in asks and (space := atlas_space(settings.regions)):
        asks["regions"] = _through_transforms(asks["regions"], unit, space, derivatives)
    asks["export"] = Ask()
    checks = {"diagnose", "report"} & ledger.stages.keys()
    if settings.report or fault_of(layout, ledger, checks):
        # After a fit to the reduction, the checks of the fit before it are carried over.
        same = {"model": settings.model, "regressors": None}
        carries = (
            reduces and "diagnose" in checks and not fault_of(layout, ledger, ["fit", "diagnose"])
        )
        carries = carries and same.items() <= ledger.stages["fit"].options.items()
        asks |= {
            "diagnose": Ask(reads=() if carries else ("ingest",)),
            "report": ask_for("report", settings),
        }
    forced, request = ["ingest"] * settings.overwrite, fit_inputs.selection(settings)
    return Job(layout, settings, asks, forced, keeps_series=settings.keep_series, request=request)


def ingest_ask(unit: Unit, settings: Settings, derivatives: Derivatives) -> Ask:
    """The unit's ingest. Its files count by their content, and not as flags of `run`."""
    if unit.problem:
        raise unit.problem
    own = settings.with_defaults(motion_correction=not unit.preprocessed)
    own = own if "phase" in unit.runs[0].parts else replace(own, phase_units=None)
    ask = ask_for("ingest", own)
    inputs = fit_inputs.study_inputs(unit, ask.options, derivatives) | (ask.inputs or {})
    run = partial(_ingest, unit, settings, inputs.get(fit_inputs.BRAIN_MASK))
    return replace(ask, inputs=inputs, run=run)


def make_on(client: Any, job: Job, tell: Tell, *, on_workers: bool = False) -> Ledger:
    """`make`, on a running cluster. After a failure, it asks whether the workers see the files."""
    sources = [each for ask in job.asks.values() for each in (ask.inputs or {}).values()]
    files = {path: str(path) for path in sources if isinstance(path, Path)}

    @contextmanager
    def connect(shared: dict[Path, str]) -> Iterator[Any]:
        with seen_by_workers(client, shared | files, at_start=False):
            yield client

    return make(job, connect, tell, on_workers=on_workers)


def _through_transforms(ask: Ask, unit: Unit, space: Space, derivatives: Derivatives) -> Ask:
    """The region table, with the transforms that lead to the atlas's space if the study has any."""
    source = Source.planned(unit)
    if is_mni(space.name):  # The MNI templates are alike enough to share an atlas.
        names = derivatives.mni_spaces(source)
        if not names:
            return ask
        space = Space(space.name if space.name in names else names[0])
    chain = derivatives.find(source, space)[1]

    def find(series: Series) -> TransformChain:
        """The first run may have been left out since."""
        return derivatives.find(replace(source, series=Path(series.runs[0].names[0])), space)[1]

    run: Any = ask.run
    return replace(
        ask, inputs=(ask.inputs or {}) | by_name(chain.files), run=partial(run, find_chain=find)
    )


def _with_contrasts(unit: Unit, settings: Settings, store: Store) -> tuple[Design, Settings]:
    return with_maps(store.contents.design, unit, settings, settings)


def _ingest(
    unit: Unit, settings: Settings, mask: Input | None, work: Work, out: ResultPaths
) -> Facts:
    """If the volumes of some runs can't be read, the other runs are ingested."""
    if mask is not None:
        settings = replace(settings, mask=str(mask))
        unit = replace(
            unit, notes=(*unit.notes, Note("study-mask", f"The mask is {Path(mask).name}."))
        )
    series, design, own = open_unit(unit, settings)
    try:
        facts = ingest_series(series, design, own, work, out)
    except InputError:
        if (runs := len(series.runs)) == 1:
            raise
        series, design, own = open_unit(unit, settings, work.scratch, work.client)
        if len(series.runs) >= runs:
            raise
        facts = ingest_series(series, design, own, work, out)
    return facts | Source.facts(series)
