"""One run's confounds: choose the columns, fill their gaps, and turn spikes into censoring."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from cvdask.errors import InputError
from cvdask.io.tables import Table, listing, read_table
from cvdask.notes import Notes
from cvdask.records import Array, Columns, Run

_MOTION = tuple(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")

STRATEGIES: dict[str, tuple[str, ...]] = {
    "motion": _MOTION,
    "motion24": tuple(name + suffix for name in _MOTION for suffix in _EXPANSIONS),
    "wm_csf": ("white_matter", "csf"),
    "compcor": ("a_comp_cor_00", "a_comp_cor_0[1-5]"),
    "scrub": ("motion_outlier*",),
    "none": (),
}
"""Sets of fMRIPrep's columns. A pattern in one may match nothing: a still head has no outliers."""

DEFAULT_STRATEGY = ("motion", "scrub")
_UNSTEADY = "non_steady_state_outlier*"
_FLAGS = re.compile("censor|outlier|scrub|spike", re.IGNORECASE)
_HAND_PICKED = 40
"""The widest usual model has 36 columns, so a wider table is a menu to choose from."""


def read_confounds(
    source: Any, run: Run, choices: Sequence[str], valid: Array, notes: Notes
) -> tuple[Columns, Array]:
    """The chosen columns, and `valid` less the volumes that spike columns mark."""
    table = read_table(source, "confounds", notes)
    chosen = {column: table.numbers(column) for column in _choose(table, choices, notes)}
    table.check_rows(run.volumes, run.names[0])
    marks = {column: _marked(table.labels[column], values) for column, values in chosen.items()}
    valid = valid.copy()
    if marked := sorted(set().union(*marks.values())):
        valid[marked] = False
        volumes = listing(map(str, marked), 12)
        notes.say(f"Censored the volumes that spike columns of {table.name} mark: {volumes}.")
    columns: Columns = {}
    for column, values in chosen.items():
        name = table.labels[column]
        if np.isnan(values).all():
            notes.warn(f"The confound {name!r} in {table.name} is all n/a, and is left out.")
        elif not marks[column]:
            unique = f"{name}.{column + 1}" if name in columns else name
            columns[unique] = _filled(values, valid, table, name, notes)
    notes.say(f"Confounds: {listing(columns, 12) or 'none'}.")
    return columns, valid


def _choose(table: Table, choices: Sequence[str], notes: Notes) -> list[int]:
    if not choices and _is_menu(table):
        choices = DEFAULT_STRATEGY
        notes.say(
            "The confounds are a full fMRIPrep table, of which the six motion parameters and "
            "the outlier columns are used. --confound-columns chooses others."
        )
    columns = _matching(table, _UNSTEADY)
    for choice in choices or ["all"]:
        for part in [choice] if table.find(choice) is not None else choice.split(","):
            columns += _resolve(table, part.strip(), notes)
    return sorted(set(columns))


def _is_menu(table: Table) -> bool:
    if any(table.find(name) is None for name in _MOTION):
        return False
    width = len(table.columns) - len(_matching(table, "*outlier*"))
    return width > _HAND_PICKED or all(_matching(table, name) for name in ("dvars", "std_dvars"))


def _resolve(table: Table, choice: str, notes: Notes) -> list[int]:
    """The columns that one choice stands for. A column's own name comes before a strategy's."""
    if (column := table.find(choice)) is not None:
        return [column]
    is_motion_file = table.header is None and len(table.columns) == len(_MOTION)
    if choice == "all" or (choice == "motion" and is_motion_file):
        return table.numeric_columns(notes)
    columns = []
    for pattern in STRATEGIES.get(choice, (choice,)):
        found = _matching(table, pattern)
        if not found and (choice not in STRATEGIES or pattern[-1] not in "*]"):
            names, strategies = listing(table.labels), ", ".join([*STRATEGIES, "all"])
            raise InputError(
                f"{table.name} has no column {pattern!r:.60}. For --confound-columns give its "
                f"columns ({names}), a pattern with *, or a strategy ({strategies})."
            )
        columns += found
    return columns


def _matching(table: Table, pattern: str) -> list[int]:
    if not set(pattern) & set("*?["):
        return [] if (column := table.find(pattern)) is None else [column]
    return [i for i, name in enumerate(table.labels) if fnmatchcase(name.lower(), pattern.lower())]


def _marked(name: str, values: Array) -> list[int]:
    """The volumes that a column censors: its lone spike, or all that it flags if it is so named."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) < 3:
        return []
    usual = np.median(values[known])
    odd = known[values[known] != usual].tolist()
    if len(odd) == 1:
        return odd
    if not _FLAGS.search(name) or set(values[known]) != {0, 1}:
        return []
    # AFNI's censor columns hold 1 for the volumes to keep.
    flag = 0 if usual == 1 and "censor" in name.lower() else 1
    return np.flatnonzero(values == flag).tolist()


def _filled(values: Array, valid: Array, table: Table, name: str, notes: Notes) -> Array:
    """Differences have no first value, so leading gaps are filled; others are a fault."""
    missing = np.isnan(values)
    leading = np.logical_and.accumulate(missing)
    for row in np.flatnonzero(missing & valid & ~leading):
        raise InputError(
            f"{table.place(row)} has no value for {name!r}. Fill it in, leave the volume out "
            f"with --censor, or choose other --confound-columns."
        )
    if (missing & valid).any():
        notes.say("An n/a at the start of a confound is filled with that column's mean.")
    usable = ~missing & valid
    return np.where(missing, values[usable].mean() if usable.any() else 0.0, values)
