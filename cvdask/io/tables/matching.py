"""Which row of a design table describes each map.

Each column that has labels in common with the maps' paths narrows a map's possible rows. The order
of the rows decides what is left, and only if no label contradicts it.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import PurePosixPath

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.text import natural_order
from cvdask.io.labels import Words, entity_labels, label_key, own_labels, words
from cvdask.io.tables.cells import column_key, is_missing, is_value
from cvdask.io.tables.participants import find_column, labels_in
from cvdask.io.tables.reader import Table

_FILE = re.compile(r"(.+?)\.(?:nii|hdr|img|mg[hz])(?:\.gz|\.bz2)?'?(?:\[(.*)\])?'?", re.IGNORECASE)
"""An image's path, perhaps with AFNI's choice of a volume."""
_BEFORE_SUBJECT = {"s", "p", "sub", "subj", "subject", "participant", "id"}
_BEFORE_COUNTER = {"vol", "volume", "map", "con", "cope", "pe", "beta", "effect", "img", "image"}
"""A number after one of these may count files or contrasts, and not subjects."""
_CURE = "Add a column `file` with each map's path, or correct the labels."

Choices = list[set[int]]
"""The rows that each map may have."""


@dataclass(frozen=True)
class Maps:
    """What identifies a group's maps."""

    names: Sequence[str]
    files: Sequence[str]
    """One for each map, or one for all, or none if they are in memory."""

    @property
    def paths(self) -> Sequence[str]:
        """Each map's own file, if it has one."""
        return self.files if len(self.files) == len(self.names) else ()

    def labels(self, entity: str) -> list[str] | None:
        """Each map's BIDS label of "sub" or "ses", unless all have the same subject."""
        found = entity_labels(self.paths, entity)
        return None if entity == "sub" and len(set(found or ())) < 2 else found


def subject_column(table: Table) -> int | None:
    """The column of subjects. One called `id` counts, unless it may just number the rows."""
    if (column := find_column(table, "sub")) is None and (column := table.find("id")) is not None:
        cells = table.columns[column]
        if all(map(is_value, cells)) and len(set(cells)) == len(cells):
            return None
    return column


def match_rows(
    maps: Maps, table: Table, variables: Collection[str], notes: Notes
) -> list[int | None]:
    """Each map's row, or None for a subject that has none. `variables` are the formula's."""
    choices: Choices = [set(range(len(table.lines))) for _ in maps.names]
    absent: set[int] = set()
    used = []
    for column, allowed in _evidence(maps, table):
        if column == subject_column(table) and maps.labels("sub"):
            absent = {at for at, rows in enumerate(allowed) if not rows}
        used.append(repr(table.labels[column]))
        choices = [rows & own for rows, own in zip(choices, allowed, strict=True)]
    by = f"by {' and '.join(used)}"
    for at, rows in enumerate(choices):
        if not rows and at not in absent and not _is_lacking_session(maps, table, at):
            raise InputError(f"No row of {table.name} fits {maps.names[at]}, {by}. {_CURE}")
    if used and all(len(rows) < 2 for rows in choices):
        found = [min(rows, default=None) for rows in choices]
        _check_shared(maps, table, found)
        notes.say("rows-by-label", f"The rows of {table.name} were matched to the maps {by}.")
        return found
    if not used and len(table.lines) != len(choices):
        raise InputError(
            f"{table.name} has {len(table.lines)} rows, and there are {len(choices)} maps. "
            "Give a row for each map, in the same order, with n/a for a gap."
        )
    if len(table.lines) != len(choices) or any(at not in rows for at, rows in enumerate(choices)):
        at = next(at for at, rows in enumerate(choices) if len(rows) > 1)
        first, second, *_ = sorted(choices[at])
        raise InputError(
            f"{table.place(first)} and line {table.lines[second]} both fit {maps.names[at]}, {by}, "
            f"and the rows are not in the maps' order. {_CURE}"
        )
    _check_order(maps, table, variables, notes)
    return list(range(len(choices)))


def _evidence(maps: Maps, table: Table) -> Iterator[tuple[int, Choices]]:
    """Each column that says something of the maps, and the rows that it allows."""
    by_file = {at: _by_file(maps, cells) for at, cells in enumerate(table.columns)}
    best = max(by_file, key=lambda at: sum(map(bool, by_file[at])))
    if any(by_file[best]):
        yield best, by_file[best]
    is_settled = all(len(rows) == 1 for rows in by_file[best])
    if not maps.paths or (is_settled and not maps.labels("sub")):
        return
    paths, subjects = list(map(words, maps.paths)), subject_column(table)
    if subjects is not None and (allowed := _by_subject(maps, paths, table, subjects)):
        yield subjects, allowed
        if all(len(rows) < 2 for rows in allowed):  # The other columns then hold for all sessions.
            return
    if is_settled:
        return
    for at, cells in enumerate(table.columns):
        if at != subjects and not any(map(_FILE.fullmatch, cells)):
            if at == find_column(table, "ses") and (own := maps.labels("ses")):
                allowed = _rows_with(list(map(label_key, own)), list(map(label_key, cells)))
            else:
                allowed = _by_level(paths, table.labels[at], cells)
            if any(allowed):
                yield at, allowed


def _rows_with(wanted: Sequence[object], keys: Sequence[object]) -> Choices:
    rows: dict[object, set[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, set()).add(row)
    return [rows.get(key, set()) for key in wanted]


def _by_file(maps: Maps, cells: Sequence[str]) -> Choices:
    """The rows whose path ends most like each map's, since the files may have moved."""
    listed = {row: found for row, cell in enumerate(cells) if (found := _FILE.fullmatch(cell))}
    if not listed or not maps.files:
        return [set() for _ in maps.names]
    if not maps.paths:
        chosen = [listed[row][2] if row in listed else None for row in range(len(cells))]
        is_own = all(_parts(found[0])[0] == _parts(maps.files[0])[0] for found in listed.values())
        return _rows_with([str(n) for n in range(len(maps.names))], chosen * is_own)
    ends = {row: _parts(found[0]) for row, found in listed.items()}
    choices = []
    for own in map(_parts, maps.paths):
        shared = {
            row: len(list(takewhile(lambda pair: pair[0] == pair[1], zip(own, end, strict=False))))
            for row, end in ends.items()
        }
        most = max(shared.values())
        choices.append({row for row, count in shared.items() if count == most > 0})
    return choices


def _parts(path: str) -> Words:
    """A file's name without its extension, and then its folders from the innermost."""
    found = _FILE.fullmatch(path)
    return PurePosixPath((found[1] if found else path).replace("\\", "/")).parts[::-1]


def _by_subject(maps: Maps, paths: list[Words], table: Table, column: int) -> Choices:
    """Empty if the paths don't name subjects."""
    cells = table.columns[column]
    if own := maps.labels("sub"):
        exact = [cell.removeprefix("sub-") for cell in cells]
        keys = list(map(label_key, own))
        spellings = [
            _rows_with(own, exact),
            _rows_with(keys, list(map(label_key, cells))),
            _rows_with(_bare(own)[1], _bare(cells)[1]),
        ]
        allowed = max(spellings, key=lambda rows: sum(map(bool, rows)))
        if not any(allowed):
            raise InputError(
                f"The labels in {table.name}, such as {cells[0]!r:.40}, are not those of the maps, "
                f"such as {maps.names[0]}. Write each subject as its path does."
            )
        return allowed
    before, allowed = _find_labels(paths, cells)
    if before in _BEFORE_COUNTER:
        return []
    is_sure = before in _BEFORE_SUBJECT or not all(map(is_value, cells))
    return allowed if sum(map(bool, allowed)) >= (1 if is_sure else len(paths) / 2) else []


def _bare(labels: Sequence[str]) -> tuple[str, list[Words]]:
    """The word that all labels start with, if any, and the labels without it."""
    keys = [() if is_missing(label) else label_key(label) for label in labels]
    firsts = {key[0] if key[1:] else "" for key in keys if key}
    if len(firsts) == 1 and (first := firsts.pop()).isalpha():
        return first, [key[1:] for key in keys]
    return "", keys


def _find_labels(paths: list[Words], cells: Sequence[str]) -> tuple[str, Choices]:
    """The word after which the paths hold most of these labels, and the rows by that reading."""
    own, keys = _bare(cells)
    readings = []
    for before in ["", *sorted(set(paths[0]).intersection(*paths))]:
        spelt = [(before, *key) if before and key else key for key in keys]
        found = [min(each) if len(each) == 1 else None for each in own_labels(paths, set(spelt))]
        counts = len(set(found) - {None}), len(found) - found.count(None)
        rank = *counts, before == own != "", before in _BEFORE_SUBJECT, before.isalpha()
        readings.append((rank, before, _rows_with(found, spelt)))
    return max(readings, key=lambda reading: reading[0])[1:]


def _by_level(paths: list[Words], name: str, cells: Sequence[str]) -> Choices:
    """By a column such as `group`. A number counts only after the column's name, as in `run2`."""
    keys = [() if is_missing(cell) else words(cell) for cell in cells]
    if all(word.isdigit() for key in keys for word in key):
        named = [w for w in paths[0] if w.isalpha() and column_key(name).startswith(w)]
        keys = [(max(named, key=len), *key) if named and named != ["s"] else () for key in keys]
    found = [min(each) if len(each) == 1 else None for each in own_labels(paths, set(keys))]
    if None in found:  # Then a short label may be there by chance.
        found = [key if key and len("".join(key)) > 2 else None for key in found]
    if not any(found):
        return []
    unused = {row for row, key in enumerate(keys) if key not in found}
    return [rows or unused or set(range(len(keys))) for rows in _rows_with(found, keys)]


def _is_lacking_session(maps: Maps, table: Table, at: int) -> bool:
    """Whether a table of BIDS subjects and sessions just has no row for this map."""
    subjects, sessions = maps.labels("sub"), maps.labels("ses")
    who, when = labels_in(table, "sub"), labels_in(table, "ses")
    if not (subjects and sessions and who and when):
        return False
    listed = zip(map(label_key, who), map(label_key, when), strict=True)
    return (label_key(subjects[at]), label_key(sessions[at])) not in listed


def _check_shared(maps: Maps, table: Table, rows: Sequence[int | None]) -> None:
    """Only a subject's sessions may share a row."""
    sessions = maps.labels("ses") or [""] * len(rows)
    first: dict[tuple[int, str], str] = {}
    for name, row, session in zip(maps.names, rows, sessions, strict=True):
        if row is not None and (other := first.setdefault((row, session), name)) != name:
            raise InputError(
                f"{table.place(row)} fits both {other} and {name}. Give each map a row of its "
                "own, with its path in a column `file`."
            )


def _check_order(maps: Maps, table: Table, variables: Collection[str], notes: Notes) -> None:
    """Refuse an order that a column's numbers contradict, and say that the order decides."""
    paths, modelled = list(map(words, maps.paths)), {table.find(name) for name in variables}
    for column, cells in enumerate(table.columns if paths else ()):
        if column not in modelled and len(set(cells)) > 2:
            allowed = _find_labels(paths, cells)[1]
            wrong = [at for at, rows in enumerate(allowed) if at not in rows]
            if wrong and all(allowed) and len(set(map(min, allowed))) == len(set(cells)):
                raise InputError(
                    f"{table.place(wrong[0])} has {cells[wrong[0]]!r:.40} in "
                    f"{table.labels[column]!r:.40}, but the map in its place is "
                    f"{maps.names[wrong[0]]}. Add a column `file` with each map's path."
                )
    text = f"The rows of {table.name} are taken in the order of the maps"
    given = list(maps.paths)
    if given == sorted(given) != (counted := sorted(given, key=natural_order)):
        early, late = next(pair for pair in zip(given, counted, strict=True) if pair[0] != pair[1])
        notes.warn(
            "rows-by-order",
            f"{text}, in which {early} comes before {late}. To be sure, add a column `file` with "
            "each map's path.",
        )
    else:
        notes.say("rows-by-order", f"{text}.")


def check_independence(table: Table, variables: Collection[str], notes: Notes) -> None:
    """Object to a column that repeats as subjects do: at most once in each cell of the design."""
    modelled = [table.columns[at] for name in variables if (at := table.find(name)) is not None]
    for name, cells in zip(table.labels, table.columns, strict=True):
        count = len(set(cells))
        factors = [other for other in modelled if len(set(other)) < count]
        if cells in modelled or not 2 < count <= len(cells) / 1.5:
            continue
        if len(set(zip(cells, *factors, strict=True))) == len(cells):
            text = (
                f"The values of {name!r:.40} in {table.name} repeat as subjects would, but each "
                "map counts as a subject. If they are the subjects, call the column "
                "participant_id. If not, remove it."
            )
            if not all(map(is_value, cells)):
                raise InputError(text)
            notes.warn("repeated-subject", text)  # Numbers may be matched ages.
