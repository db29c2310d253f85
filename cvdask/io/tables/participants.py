"""What is known of the subjects: participants.tsv, the sessions' tables, or a design table."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array
from cvdask.core.text import listing
from cvdask.io.labels import label_key
from cvdask.io.tables.cells import column_key, is_gap, is_missing, to_number
from cvdask.io.tables.reader import Table, read_table
from cvdask.io.text import read_json

SUBJECT = (
    *("participantid", "subject", "participant", "subjectid", "sub", "subj", "subjid", "subid"),
    *("subjects", "participants", "subjectlabel", "participantlabel", "subjectname"),
)
SESSION = ("sessionid", "session", "ses")
"""The names by which a table or a formula may call the two, as `column_key` spells them."""

_NO_VALUE = re.compile(r"NA|NULL|[nN]\.[aA]\.?|[-–—−.?]+")
"""The gaps of R, SQL and SPSS, and those that people type."""

Cell = tuple[Table, int, int]
"""A table, a column and a row."""


def find_column(table: Table, name: str) -> int | None:
    """The column of this name. The subject and the session each go by several."""
    names = next((keys for keys in (SUBJECT, SESSION) if column_key(name) in keys), ())
    return next((at for each in (name, *names) if (at := table.find(each)) is not None), None)


def read_subjects_table(source: Any, what: str, names: Sequence[str], notes: Notes) -> Table:
    """A table whose header is the row that has one of `names`."""
    if any(getattr(getattr(source, "index", None), "names", ())):
        source = source.reset_index(drop=set(source.index.names) <= set(source.keys()))
    tables, faults = [], []
    for name in names:
        try:
            tables.append(_with_row_labels(read_table(source, what, notes, column_key(name))))
        except InputError as error:
            faults.append(error)
            continue
        if tables[-1].find(name) is not None:
            return tables[-1]
    if not tables:
        raise faults[0]
    return tables[0]


def _with_row_labels(table: Table) -> Table:
    """The table with its row labels as a column, unless they are only numbers."""
    if not table.header or all(map(str.isdigit, table.row_labels)):
        return table
    return replace(
        table, header=(*table.header, "row label"), columns=(*table.columns, table.row_labels)
    )


def labels_in(table: Table, entity: str) -> list[str] | None:
    """Each row's label of "sub" or "ses", without that prefix; None if there is no such column."""
    if (column := find_column(table, entity)) is None:
        return None
    return [cell.removeprefix(f"{entity}-") for cell in table.columns[column]]


def rows_by_label(table: Table, entities: Sequence[str]) -> dict[tuple[str, ...], int]:
    """The row of each subject, session or both. None may have two."""
    rows: dict[tuple[str, ...], int] = {}
    for row, key in enumerate(zip(*(labels_in(table, e) or () for e in entities), strict=True)):
        if rows.setdefault(key, row) != row and not any(map(is_missing, key)):
            raise InputError(
                f"{table.place(row)} repeats {'_'.join(key)!r:.60}, of line "
                f"{table.lines[rows[key]]}. Keep one row."
            )
    return rows


@dataclass(frozen=True, eq=False)
class Characteristics:
    """For each of a group's maps, the rows of tables that describe it. The first value counts."""

    tables: list[Table]
    rows: list[list[tuple[Table, int]]]
    declared: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The levels that a sidecar lists, by `column_key`."""
    files: list[Path] = field(default_factory=list)

    def values(self, name: str, categorical: bool, notes: Notes) -> Array:
        """Floats with NaN for a gap, or a category's texts with "" for one."""
        if all(find_column(table, name) is None for table in self.tables):
            labels = dict.fromkeys(label for table in self.tables for label in table.labels)
            raise InputError(
                f"--formula names {name!r:.60}, which is not a column of {self.tables[0].name}. "
                f"The columns are {listing(labels, 30)}."
            )
        cells = [self._cell(rows, name) for rows in self.rows]
        texts = [cell[0].columns[cell[1]][cell[2]] if cell else "" for cell in cells]
        numeric = [not np.isnan(to_number(text)) for text in texts]
        categorical = categorical or column_key(name) in SESSION or not any(numeric)
        if categorical or self._is_declared(name, texts, cells):
            return _levels(name, texts, cells)
        for text, is_number, cell in zip(texts, numeric, cells, strict=True):
            if cell and not is_number and not is_gap(text):
                raise InputError(
                    f"{cell[0].place(cell[2])} has {text!r:.40} in {name!r}, where other rows "
                    f"have numbers. Write a plain number or n/a; for a category, 'C({name})'."
                )
        for table, column in {(id(c[0]), c[1]): c[:2] for c in cells if c}.values():
            table.check_commas(table.columns[column])
        values = np.array(list(map(to_number, texts)))
        if (np.abs(values) > 1e100).any():
            raise InputError(f"{name!r} in {self.tables[0].name} is out of range. Correct it.")
        notes.say(
            "group-covariate",
            f"{name!r} is a number, from {np.nanmin(values):g} to {np.nanmax(values):g}, with a "
            f"mean of {np.nanmean(values):.4g}.",
        )
        return values

    def _is_declared(self, name: str, texts: list[str], cells: list[Cell | None]) -> bool:
        """Whether the sidecar's Levels list the values. A converter's placeholder lists none."""
        levels = set(map(_level_key, self.declared.get(column_key(name), ())))
        given = [(text, cell) for text, cell in zip(texts, cells, strict=True) if cell]
        if not any(_level_key(text) in levels for text, _ in given if not is_gap(text)):
            return False
        for text, cell in given:
            if _level_key(text) not in levels:
                raise InputError(
                    f"{cell[0].place(cell[2])} has {text!r:.40} in {name!r}, which is not among "
                    f"the Levels in its sidecar. For a category, add it there or write "
                    f"'C({name})'. For a slope, remove the Levels."
                )
        return True

    @staticmethod
    def _cell(rows: list[tuple[Table, int]], name: str) -> Cell | None:
        for table, row in rows:
            if (column := find_column(table, name)) is not None:
                text = table.columns[column][row]
                is_sign = text in "-−–" and "+" in table.columns[column]
                if not is_missing(text) and (is_sign or not _NO_VALUE.fullmatch(text)):
                    return table, column, row
        return None


def _level_key(text: str) -> str | float:
    return text.casefold() if np.isnan(to_number(text)) else to_number(text)


def _levels(name: str, texts: list[str], cells: list[Cell | None]) -> Array:
    """Two spellings of one level would be fitted as two groups, so they are refused."""
    if column_key(name) in SESSION:
        return np.array([text.removeprefix("ses-") for text in texts])
    spellings: dict[str | float, str] = {}
    for text, cell in zip(texts, cells, strict=True):
        key = _level_key(text)
        if spellings.setdefault(key, text) != text and cell:
            raise InputError(
                f"{cell[0].place(cell[2])} has {text!r:.40} in {name!r}, and another row has "
                f"{spellings[key]!r:.40}. Spell each level in one way."
            )
    return np.array(texts)


def study_characteristics(
    folders: Sequence[Path], units: Sequence[dict[str, str]], notes: Notes
) -> Characteristics:
    """Of the results with these entities, from the first of `folders` that has each table."""
    files: list[Path] = []
    declared: dict[str, list[str]] = defaultdict(list)
    rows: list[list[tuple[Table, int]]] = [[] for _ in units]
    wanted: dict[tuple[str, str], list[int]] = defaultdict(list)
    for at, unit in enumerate(units):
        if "ses" in unit:
            wanted[f"sub-{unit['sub']}/sub-{unit['sub']}_sessions.tsv", "session_id"].append(at)
            wanted["sessions.tsv", "participant_id"].append(at)
        wanted["participants.tsv", "participant_id"].append(at)
    tables = []
    # A session's own value comes before the subject's.
    for name, key in sorted(wanted, reverse=True):
        paths = [folder / name for folder in folders]
        if not (path := next((p for p in paths if p.exists() or p.is_symlink()), None)):
            continue
        table = read_subjects_table(path, path.stem.rpartition("_")[2], [key], notes)
        if find_column(table, key) is None:
            raise InputError(f"{path} has no column {key!r}. Add it, with each row's label.")
        table, entities = _joined_by(table, path.name, any("ses" in unit for unit in units))
        keys = [tuple(units[at].get(e, "") for e in entities) for at in wanted[name, key]]
        everyone = {tuple(unit.get(e, "") for e in entities) for unit in units}
        found = _respelt(rows_by_label(table, entities), everyone)
        for at, own in zip(wanted[name, key], keys, strict=True):
            if own in found:
                rows[at].append((table, found[own]))
        for column, about in read_json(path.with_suffix(".json")).items():
            if isinstance(about, dict) and isinstance(about.get("Levels"), dict | list):
                declared[column_key(column)] += map(str, about["Levels"])
        files += filter(Path.exists, [path, path.with_suffix(".json")])
        tables.append(table)
    labels = tuple(
        tuple(unit.get(entity, "") for unit in units) for entity in ("sub", "ses", "task")
    )
    lines = tuple(range(1, len(units) + 1))
    absent = f"{folders[0]}, which has no participants.tsv"
    names = Table(absent, ("participant_id", "session", "task"), labels, lines)
    rows = [[(names, at), *own] for at, own in enumerate(rows)]
    return Characteristics([*tables[::-1], names], rows, declared, files)


def _joined_by(table: Table, name: str, has_sessions: bool) -> tuple[Table, list[str]]:
    """The table, and the entities that find a result's row. Its place in BIDS decides which."""
    if name.startswith("sub-"):
        return table, ["ses"]
    if not has_sessions or (column := find_column(table, "ses")) is None:
        return table, ["sub"]
    subjects = [label for label in labels_in(table, "sub") or () if not is_missing(label)]
    if name == "sessions.tsv" or len(set(subjects)) < len(subjects):
        return table, ["sub", "ses"]
    # A converter notes the first session in a subject's only row, which holds for all of them.
    header = (*table.labels[:column], *table.labels[column + 1 :])
    columns = table.columns[:column] + table.columns[column + 1 :]
    return replace(table, header=header, columns=columns), ["sub"]


def _respelt(
    rows: dict[tuple[str, ...], int], wanted: set[tuple[str, ...]]
) -> dict[tuple[str, ...], int]:
    """`rows`, and those that spell a wanted label in one other way, as 1 for 01."""
    spellings: dict[object, list[tuple[str, ...]]] = defaultdict(list)
    for key in wanted | rows.keys():
        spellings[tuple(map(label_key, key))].append(key)
    pairs = [sorted(keys, key=rows.__contains__) for keys in spellings.values() if len(keys) == 2]
    return {a: rows[b] for a, b in pairs if b in rows and b not in wanted} | rows
