"""Opening as much of a unit as can be fitted. Each run or contrast that can't be is warned of."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.compute.tasks import Tasks
from cvdask.core.conjunctions import parse_conjunctions, split_conjunction
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Design, Series
from cvdask.core.settings import DESIGN, Settings
from cvdask.core.text import listing, split_modulator
from cvdask.design.contrasts import parse_rows, with_contrasts
from cvdask.design.modulators import FlatModulatorError
from cvdask.io.bids.runs import BidsRun, left_out
from cvdask.io.bids.subject import Unit
from cvdask.io.nifti.files import open_image
from cvdask.io.scratch import scratch_folder
from cvdask.io.tables.reader import read_table
from cvdask.io.text import tidy
from cvdask.pipeline.ingest.load import load_runs
from cvdask.pipeline.model_checks import check_series, check_tests
from cvdask.pipeline.steps import build_design, read_series
from cvdask.study import fit_inputs
from cvdask.study.log_context import speaking_of

_MAPPED = ("contrast", "test")
_OF_MAPS = ("contrast-left-out", "test-unsigned")
"""The notes that depend on those."""
_OF_A_RUN = re.compile(r"([0-9]{1,9}):(.*)")


def open_unit(
    unit: Unit, settings: Settings, scratch: Path | None = None, client: Any = None
) -> tuple[Series, Design, Settings]:
    """Read the headers and tables, and give the settings of what is left to fit.

    With `scratch`, every volume is read too, to find the run that an ingest failed on.
    """

    tasks = Tasks(client, unit.name)

    def fault_of(runs: Sequence[BidsRun]) -> InputError | None:
        try:
            with speaking_of(unit.name, aloud=False):
                series, design, own = _open(replace(unit, runs=tuple(runs)), settings)
                if scratch:
                    with scratch_folder(scratch) as folder:
                        load_runs(series, design, own.dummy_volumes, folder, tasks, Notes())
        except InputError as error:
            return error
        return None

    if len(unit.runs) > 1 and fault_of(unit.runs):
        unit = _without(unit, _faulty(unit.runs, fault_of))
        unit = _without(unit, _off_the_grid(unit, settings))
    series, design, own = _open(unit, settings)
    design, own = with_maps(design, unit, settings, own)
    if (numbers := tuple(run.number for run in unit.runs))[-1] > len(numbers):
        design = replace(design, run_numbers=numbers)
    return series, replace(design, made_with=own.record(DESIGN)), own


def with_maps(
    design: Design, unit: Unit, asked: Settings, own: Settings
) -> tuple[Design, Settings]:
    """The design and the unit's `own` settings, with just the contrasts and tests `asked`."""
    notes = Notes(note for note in design.notes if note.code not in _OF_MAPS)
    possible: Any = {k: _possible(getattr(asked, k), k, design, unit, notes) for k in _MAPPED}
    own = replace(own, **possible)
    design = with_contrasts(replace(design, contrasts={}), own.contrast, own.test)
    check_tests(own, design, notes)
    own = replace(own, conjunction=_conjunctions(asked, design, unit, notes))
    return replace(design, notes=tuple(notes), made_with=own.record(["contrast"])), own


def _open(unit: Unit, settings: Settings) -> tuple[Series, Design, Settings]:
    series, own = _headers(unit, settings)
    notes = Notes(series.notes)
    for note in unit.notes:
        notes.add(note)
    if unit.preprocessed and "motion_correction" not in settings.given:
        notes.say(
            "not-realigned",
            "The series is preprocessed, so it is not corrected for motion again.",
        )
    own = replace(own, contrast=(), test=(), censor=_renumbered(own.censor, unit.runs, notes))
    own = replace(own, modulator=_modulators(unit, settings, notes))
    check_series(own, series, notes)
    while True:
        series = replace(series, notes=tuple(notes))
        try:
            return series, build_design(series, own), own
        except FlatModulatorError as flat:
            notes.warn(
                "modulator-left-out",
                f"The modulator {flat.modulator!r} is left out, as its values do not vary within "
                "any fitted run.",
            )
            kept = tuple(text for text in own.modulator if tidy(text) != flat.modulator)
            own = replace(own, modulator=kept)


def _headers(unit: Unit, settings: Settings) -> tuple[Series, Settings]:
    """BIDS has no name for a complex file, so its header tells."""
    own = fit_inputs.unit_settings(unit, settings)
    if len(unit.runs[0].parts) == 1:
        image, _ = open_image(own.mag[0], "series")
        if image.dataobj.dtype.kind == "c":
            own = replace(own, mag=(), complex=own.mag)
    return read_series(own), own


def _without(unit: Unit, faults: dict[int, InputError]) -> Unit:
    said = [left_out(run.image, faults[run.number]) for run in unit.runs if run.number in faults]
    runs = tuple(run for run in unit.runs if run.number not in faults)
    return replace(unit, runs=runs, notes=(*unit.notes, *said))


def _faulty(
    runs: Sequence[BidsRun], fault_of: Callable[[Sequence[BidsRun]], InputError | None]
) -> dict[int, InputError]:
    """The runs to leave out, by number. One that fails alone may only be too short by itself."""
    faults = {run.number: fault for run in runs if (fault := fault_of([run]))}
    for number, fault in faults.items():
        if not fault_of([run for run in runs if run.number != number]):
            return {number: fault}
    return faults if len(faults) < len(runs) else {}


def _off_the_grid(unit: Unit, settings: Settings) -> dict[int, InputError]:
    """The runs that don't go with the grid that has the most volumes."""
    choices = []
    for first in unit.runs:
        faults, volumes = {}, 0
        for run in unit.runs:
            try:
                with speaking_of(unit.name, aloud=False):
                    pair, _ = _headers(replace(unit, runs=(first, run)), settings)
                volumes += pair.runs[1].volumes
            except InputError as error:
                faults[run.number] = error
        if not faults:
            return {}
        choices.append((volumes, faults))
    volumes, faults = max(choices, key=lambda choice: choice[0])
    return faults if volumes else {}


def _renumbered(censor: Sequence[str], runs: Sequence[BidsRun], notes: Notes) -> tuple[str, ...]:
    """--censor counts all of a task's runs, and the design counts those that are fitted."""
    places = {run.number: place for place, run in enumerate(runs, 1)}
    kept = []
    for text in (part.replace(" ", "") for item in censor for part in item.split(",")):
        if not (match := _OF_A_RUN.fullmatch(text)) or not int(match[1]):
            kept.append(text)
        elif int(match[1]) in places:
            kept.append(f"{places[int(match[1])]}:{match[2]}")
        else:
            notes.warn("unmatched-censor", f"--censor {text} names a run that is not fitted here.")
    return tuple(kept)


def _possible(
    texts: Sequence[str], kind: str, design: Design, unit: Unit, notes: Notes
) -> tuple[str, ...]:
    """All but those that name a condition which only others have. A misspelt one stays, to fail."""
    known = sorted({*design.conditions, *unit.study_conditions})
    kept = []
    for text in texts:
        if _can_be_read(text, design.conditions, kind) or not _can_be_read(text, known, kind):
            kept.append(text)
            continue
        name, rows = parse_rows(text, known, kind)
        used = compress(known, np.abs(rows).sum(axis=0))
        absent = " or ".join(repr(each) for each in used if each not in design.conditions)
        notes.warn(
            "contrast-left-out", f"The {kind} {name!r} is left out, as no fitted run has {absent}."
        )
    return tuple(kept)


def _conjunctions(asked: Settings, design: Design, unit: Unit, notes: Notes) -> tuple[str, ...]:
    """All but those with a map that only others have. A misspelt one is refused."""
    elsewhere = {*unit.study_conditions, *_names_of_maps(asked)} - design.contrasts.keys()
    parse_conjunctions(asked.conjunction, [*design.contrasts, *elsewhere])
    kept = []
    for text in asked.conjunction:
        name, members = split_conjunction(text)
        if absent := listing(map(repr, sorted(elsewhere & {*members})), joint="or"):
            notes.warn(
                "contrast-left-out", f"The conjunction {name!r} is left out, for lack of {absent}."
            )
        else:
            kept.append(text)
    return tuple(kept)


def _names_of_maps(settings: Settings) -> set[str]:
    return {split_conjunction(text)[0] for kind in _MAPPED for text in getattr(settings, kind)}


def _modulators(unit: Unit, settings: Settings, notes: Notes) -> tuple[str, ...]:
    """All but those of a condition which only other subjects or tasks have."""
    own = {n for run in unit.runs for n in _listed(run, settings)} if settings.modulator else set()
    kept = []
    for text in settings.modulator:
        elsewhere = split_modulator(tidy(text), unit.study_conditions)
        if elsewhere and not split_modulator(tidy(text), own):
            notes.warn(
                "modulator-left-out",
                f"The modulator {text!r} is left out, as no fitted run has {elsewhere[0]!r}.",
            )
        else:
            kept.append(text)
    return tuple(kept)


def _can_be_read(text: str, conditions: Sequence[str], kind: str) -> bool:
    try:
        parse_rows(text, conditions, kind)
    except InputError:
        return False
    return True


def study_conditions(units: Iterable[Unit], settings: Settings) -> tuple[str, ...]:
    """The conditions of as many units as it takes to read every contrast, which is mostly one."""
    known: set[str] = set()
    asked = [(text, kind) for kind in _MAPPED for text in getattr(settings, kind)]
    needed = {name for text in settings.conjunction for name in split_conjunction(text)[1]}
    for run in (run for unit in units for run in unit.runs):
        if new := _listed(run, settings) - known:
            known |= new
            modulators = [split_modulator(tidy(text), known) for text in settings.modulator]
            known |= {":".join(pair) for pair in modulators if pair}
            has_all = all(modulators) and needed <= known | _names_of_maps(settings)
            if has_all and all(_can_be_read(t, sorted(known), k) for t, k in asked):
                break
    return tuple(sorted(known))


def _listed(run: BidsRun, settings: Settings) -> set[str]:
    """The chosen conditions that a run's events name."""
    try:
        with speaking_of("", aloud=False):
            table = read_table(str(run.events), "events", Notes(), key="onset")
    except InputError:
        return set()
    column = table.find(settings.condition_column)
    names = set() if column is None else set(table.columns[column]) - {""}
    return names & {tidy(name) for name in settings.condition} if settings.condition else names
