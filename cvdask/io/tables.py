"""Tables from files, DataFrames or arrays, as named columns of text.

Cells stay text until a column is asked for as numbers. So a condition called `01` or `None` keeps
its name, and a fault is reported with its line.
"""

import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvdask.errors import InputError
from cvdask.io.delimited import NUMBER, Rows, check_size, split_rows
from cvdask.io.text import read_text, tidy
from cvdask.notes import Notes
from cvdask.records import Array

MAX_MEGABYTES = 100

_MISSING = {"", "n/a", "nan", "#n/a", "<na>"}
_MISSING_NUMBER = _MISSING | {"na", "null", "none", "-"}
_TRUTH = {"true": 1.0, "false": 0.0}
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_REMARK = re.compile(r"(#(?!n/a|[a-z/0]+[!?])|%|//)", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Columns of text, of one length."""

    name: str
    """What messages call it."""
    header: tuple[str, ...] | None
    columns: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]
    """Each row's line in the file, or its number from 1."""
    separator: str = ""
    """Empty if it was never a file."""

    def place(self, row: int) -> str:
        """Where a row is, to open a message."""
        return f"{'Line' if self.separator else 'Row'} {self.lines[row]} of {self.name}"

    def label(self, column: int) -> str:
        """A column's name, or its number from 1."""
        return (self.header[column] if self.header else "") or f"column{column + 1}"

    def find(self, name: str) -> int | None:
        """The column of this name: exactly, or else in any letter case and punctuation."""
        labels = [self.label(column) for column in range(len(self.columns))]
        found = [i for i, label in enumerate(labels) if label == tidy(name)] or [
            i for i, label in enumerate(labels) if column_key(label) == column_key(name)
        ]
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns called {name!r}. Keep one.")
        return found[0] if found else None

    def numbers(self, column: int) -> Array:
        """A column's values, NaN where they are missing."""
        cells = self.columns[column]
        values = np.array([_to_number(cell) for cell in cells], dtype=float)
        for row in np.flatnonzero(~(np.abs(values) < 1e100)):
            if cells[row].lower() not in _MISSING_NUMBER:
                raise InputError(
                    f"{self.place(row)} has {cells[row]!r:.40} in {self.label(column)!r:.40}, "
                    "which is not a usable number. Write a plain number, with no unit."
                )
        self._check_commas(cells)
        return values

    def check_rows(self, volumes: int, series: str) -> None:
        """Refuse a table that does not have one row a volume."""
        if len(self.lines) == volumes:
            return
        hint = ""
        if len(self.columns) == volumes:
            hint = " It seems to be transposed."
        elif self.header is None and len(self.lines) == volumes + 1:
            hint = " If its first line is a header, use names that are not numbers."
        raise InputError(
            f"{self.name} has {len(self.lines)} rows, but {series} has {volumes} volumes. "
            f"Give one row for each stored volume.{hint}"
        )

    def _check_commas(self, cells: tuple[str, ...]) -> None:
        """A comma is a decimal mark, unless it may as well mark thousands."""
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if not commas:
            return
        plain = any("," not in cell and abs(_to_number(cell)) > 0 for cell in cells)
        grouped = all(_THOUSANDS.fullmatch(cells[row]) for row in commas)
        dotted = any("." in cell for cell in cells)
        if dotted or (grouped and plain and self.separator != ";"):
            raise InputError(
                f"{self.place(commas[0])} has {cells[commas[0]]!r:.40}, whose comma may mark "
                "decimals or thousands. Write decimals with a point, and no thousands mark."
            )


def read_table(source: Any, what: str, notes: Notes, key: str | None = None) -> Table:
    """Read a path, DataFrame or array. The header, if any, is the row that names `key`."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        rows, separator = split_rows(read_text(name, what, MAX_MEGABYTES), name)
        table = _from_rows(rows, name, separator, key, notes)
    else:
        table = _from_memory(source, f"The {what} table")
    table = _without_filler(table, notes)
    if not table.lines or not table.columns:
        raise InputError(f"{table.name} has no rows of {what}. Check that it is the right file.")
    return table


def column_key(name: str) -> str:
    """A column's name without its case, its punctuation or a unit of seconds."""
    return re.sub(r"[(\[](s|secs?|seconds)[)\]]$|[\s_.#%'-]", "", tidy(name).casefold())


def is_missing(cell: str) -> bool:
    """Whether a cell of text stands for no value. `NA` and `None` are fair names."""
    return cell.lower() in _MISSING


def listing(names: Any, most: int = 8) -> str:
    """Names for a message, cut short if there are many."""
    shown = [f"{name:.40}" for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def _to_number(cell: str) -> float:
    if len(cell) < 100 and NUMBER.fullmatch(cell):
        return float(cell.replace(",", ".").replace("−", "-"))
    return _TRUTH.get(cell.lower(), np.nan)


def _is_data(cells: list[str]) -> bool:
    """Whether a row holds values, as against names or a title."""
    filled = [cell for cell in cells if cell]
    values = sum(c.lower() in _MISSING_NUMBER or not np.isnan(_to_number(c)) for c in filled)
    return 2 * values > len(filled) and not _REMARK.match(cells[0])


def _from_rows(rows: Rows, name: str, separator: str, key: str | None, notes: Notes) -> Table:
    start, header = _find_header(rows, separator, key)
    titles = [row for row in rows[: start - (header is not None)] if not _REMARK.match(row[1][0])]
    if titles and start < len(rows):
        notes.say(f"Skipped the title of {name}, up to line {titles[-1][0]}.")
    labelled_first = bool(key and header and column_key(header[0]) != key)
    body = [
        (line, cells)
        for line, cells in rows[start:]
        if not _REMARK.match(cells[0]) or (labelled_first and len(cells) == len(header or ()))
    ]
    if not body:
        return Table(name, None, (), (), separator)
    if header and _is_count([cells[0] for _, cells in body]) and len(body[0][1]) > len(header):
        header = ["", *header]  # R leaves its row names out of the header.
    width = len(header) if header else Counter(len(c) for _, c in body).most_common(1)[0][0]
    check_size(name, len(body), width)
    for line, cells in body:
        # Editors trim empty cells from a line's end; with no header or separator that is unsafe.
        if any(cells[width:]) or (len(cells) < width and (separator == " " or not header)):
            raise InputError(
                f"Line {line} of {name} has {len(cells)} cells where {width} are expected. "
                "Use one separator throughout, n/a for a gap, and quotes around text that holds it."
            )
    columns = zip(*((cells + [""] * width)[:width] for _, cells in body), strict=True)
    lines = tuple(line for line, _ in body)
    return Table(name, tuple(header) if header else None, tuple(columns), lines, separator)


def _find_header(rows: Rows, separator: str, key: str | None) -> tuple[int, list[str] | None]:
    """The index of the first row of values, and the names above it."""
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows))
    keyed = [i for i in range(min(start, 100)) if key in map(column_key, rows[i][1])]
    if keyed:
        best = max(keyed, key=lambda i: (not _REMARK.match(rows[i][1][0]), i))
        return best + 1, _unmarked(rows[best][1], separator)
    if start == len(rows) and rows:
        return 1, rows[0][1]
    if start == 0:
        return 0, None
    above, first = _unmarked(rows[start - 1][1], separator), rows[start][1]
    if len(first) == 1 and not _REMARK.match(rows[start - 1][1][0]):
        above = [" ".join(above)] if separator == " " else above
    named, filled = sum(map(bool, above)), sum(map(bool, first))
    is_title = (
        named == 1 and filled > 2 or (len(above) == 1 and filled > 1 and above[0][-1:] == ":")
    )
    is_remark = _REMARK.match(rows[start - 1][1][0]) and (len(above) != len(first) or named == 1)
    if is_title or is_remark or (separator == " " and len(above) - len(first) not in (0, -1)):
        return start, None
    if len(above) < filled and not _is_count([cells[0] for _, cells in rows[start:]]):
        return start, None
    return start, above


def _unmarked(cells: list[str], separator: str) -> list[str]:
    """A header without the comment mark that NumPy puts before it."""
    first = cells[0].lstrip("#% ")
    return cells[1:] if separator == " " and not first and cells[0] else [first, *cells[1:]]


def _is_count(cells: Any) -> bool:
    first = int(cells[0] == "1")
    return all(cell == str(number) for number, cell in enumerate(cells, first))


def _without_filler(table: Table, notes: Notes) -> Table:
    """Drop empty unnamed columns, and the row numbers that pandas and R write."""
    header = table.header
    keep = [i for i, cells in enumerate(table.columns) if any(cells) or (header and header[i])]
    if header and len(keep) > 1 and header[keep[0]] in ("", "Unnamed: 0"):
        notes.say(f"The unnamed first column of {table.name} is taken for row labels, and unused.")
        keep = keep[1:]
    return replace(
        table,
        header=tuple(header[i] for i in keep) if header else None,
        columns=tuple(table.columns[i] for i in keep),
    )


def _from_memory(source: Any, name: str) -> Table:
    shape = tuple(source.shape)
    if len(shape) > 2:
        raise InputError(f"{name} has the shape {shape}. Give rows and columns.")
    check_size(name, shape[0], shape[1] if len(shape) == 2 else 1)
    labels: Any = getattr(getattr(source, "dtype", None), "names", None)
    if labels:
        columns = [source[label] for label in labels]
    elif hasattr(source, "iloc"):
        frame = source.to_frame() if len(shape) == 1 else source
        labels = None if list(frame.columns) == list(range(frame.shape[1])) else frame.columns
        columns = [frame.iloc[:, i].astype(object) for i in range(frame.shape[1])]
    else:
        columns = list(np.atleast_2d(np.asanyarray(source).T))
    header = None if labels is None else tuple(_to_text(label) for label in labels)
    cells = tuple(tuple(_to_text(value) for value in column.tolist()) for column in columns)
    return Table(name, header, cells, tuple(range(1, shape[0] + 1)))


def _to_text(value: Any) -> str:
    if isinstance(value, float):  # One gap turns pandas's whole numbers into floats.
        return str(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        return tidy(value.decode(errors="replace"))
    return "" if value is None else tidy(str(value))
