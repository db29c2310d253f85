"""Each cohort's design, from the formula and the study's tables."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from cvdask.core.errors import InputError
from cvdask.core.group import GroupDesign
from cvdask.core.notes import Notes
from cvdask.core.settings import Settings
from cvdask.design.formula import Formula, parse_formula
from cvdask.io.bids.files import without
from cvdask.io.bids.subject import Unit, unit_name
from cvdask.io.bids.tables import table_sources
from cvdask.io.tables.cells import column_key
from cvdask.io.tables.participants import (
    SESSION,
    SUBJECT,
    Characteristics,
    find_column,
    study_characteristics,
)
from cvdask.pipeline.group import group_design
from cvdask.study.group.cohorts import shared_entities
from cvdask.study.status import Status

_U = TypeVar("_U", Status, Unit)


@dataclass(frozen=True, eq=False)
class Analysis(Generic[_U]):
    """One design, and the results that it is of."""

    units: list[_U]
    """In the order of the design's rows."""
    shared: dict[str, str]
    """The entities that they have in common."""
    label: dict[str, str]
    """The entity that names the analysis, if it has one."""
    design: GroupDesign
    tables: list[Path]
    notes: Notes


def plan_analyses(
    cohorts: Sequence[list[_U]], bids_dir: Path, settings: Settings, notes: Notes
) -> list[Analysis[_U]]:
    """One for each cohort. A formula that draws on the sessions or the tasks joins those."""
    formula = parse_formula(settings.formula)
    label = settings.analysis or formula.label or "custom" * bool(formula.terms)
    if not re.fullmatch("[A-Za-z0-9]{0,60}", label):
        raise InputError(f"--analysis is {label!r:.80}. Give at most 60 letters and digits.")
    preprocessed = any("space" in unit.entities for units in cohorts for unit in units)
    folders = [
        top for tops in table_sources(bids_dir, preprocessed, settings.raw, []) for top in tops
    ]

    def described(units: list[_U]) -> Characteristics:
        if not formula.terms:
            return Characteristics([], [])
        return study_characteristics(folders, [unit.entities for unit in units], notes)

    spanned = _spanned(formula, described([unit for units in cohorts for unit in units]))
    joined: dict[str, list[_U]] = defaultdict(list)
    for units in cohorts:
        joined[unit_name(without(shared_entities(units[0], settings), spanned))] += units
    cohorts = [sorted(units, key=lambda unit: unit.name) for units in joined.values()]
    analyses = []
    for units in cohorts:
        known, said = described(units), Notes(notes)
        subjects = [f"sub-{unit.entities['sub']}" for unit in units]
        shared: dict[str, str] = shared_entities(units[0], settings)
        rows = subjects
        kinds = [shared_entities(unit, settings) for unit in units]
        if varied := [key for key in spanned if len({kind.get(key) for kind in kinds}) > 1]:
            shared = without(shared, varied)
            rows = [unit_name(without(unit.entities, [*shared, "space"])) for unit in units]
        try:
            design = group_design(known, rows, subjects, settings, said)
        except InputError as error:
            raise InputError(f"In the group of {unit_name(shared)}: {error}") from None
        kept, named = [units[row] for row in design.kept], {"analysis": label} if label else {}
        analyses.append(Analysis(kept, shared, named, design, known.files, said))
    return analyses


def _spanned(formula: Formula, known: Characteristics) -> list[str]:
    """The entities that it compares. `subject`, or a sessions table's column, implies sessions."""
    tables = [t for t in known.tables[:-1] if find_column(t, "session") is not None]
    names = {column_key(name): name for name in formula.variables}
    sessions = names.keys() & {*SESSION, *SUBJECT * ("task" not in names)}
    sessions |= {name for name in names.values() if any(t.find(name) is not None for t in tables)}
    return ["ses"] * bool(sessions) + ["task"] * ("task" in names)
