"""Tables from files, DataFrames or arrays, as named columns of text.

Cells stay text until a column is asked for as numbers. So a condition called `01` or `None` keeps
its name, and a fault is reported with its line.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, SupportsIndex

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array, Run
from cvdask.core.text import listing
from cvdask.io.tables.cells import column_key, is_gap, is_value, to_number
from cvdask.io.tables.delimited import check_size, split_rows
from cvdask.io.tables.headers import header_and_body
from cvdask.io.text import read_text, tidy

MAX_MEGABYTES = 100

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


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
    row_labels: tuple[str, ...] = ()
    """The unnamed first column that pandas and R write, or a DataFrame's index."""

    def place(self, row: SupportsIndex) -> str:
        """Where a row is, to open a message."""
        return f"{'Line' if self.separator else 'Row'} {self.lines[row]} of {self.name}"

    @cached_property
    def labels(self) -> list[str]:
        """Each column's name, or else its number from 1."""
        names = self.header or [""] * len(self.columns)
        return [name or f"column{number}" for number, name in enumerate(names, 1)]

    def find(self, name: str) -> int | None:
        """The column of this name: exactly, or else in any letter case and punctuation."""
        exact, key = tidy(name), column_key(name)
        found = [i for i, label in enumerate(self.labels) if label == exact]
        found = found or [i for i, label in enumerate(self.labels) if column_key(label) == key]
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns called {name!r}. Keep one.")
        return found[0] if found else None

    def numbers(self, column: int) -> Array:
        """A column's values, NaN where they are missing."""
        cells = self.columns[column]
        values = np.array([to_number(cell) for cell in cells], dtype=float)
        for row in np.flatnonzero(~(np.abs(values) < 1e100)):
            if not is_gap(cells[row]):
                raise InputError(
                    f"{self.place(row)} has {cells[row]!r:.40} in {self.labels[column]!r:.40}, "
                    "which is not a usable number. Write a plain number, with no unit."
                )
        self.check_commas(cells)
        return values

    def numeric_columns(self, notes: Notes) -> list[int]:
        """Every column but those of plain text, such as remarks."""
        text = [
            column
            for column, cells in enumerate(self.columns)
            if not all(map(is_gap, cells)) and not any(is_value(c) and not is_gap(c) for c in cells)
        ]
        if len(text) == len(self.columns):
            raise InputError(f"{self.name} holds no numbers. Check that it is the right table.")
        if text:
            names = listing(self.labels[column] for column in text)
            notes.warn(
                "text-columns", f"Columns of {self.name} that hold text are left out: {names}."
            )
        return [column for column in range(len(self.columns)) if column not in text]

    def for_run(self, run: Run, noise_volumes: Callable[[], int], notes: Notes) -> Self:
        """The table with one row a volume, or a refusal.

        It may lack the run's last `noise_volumes()`. Those get the last row again.
        """
        volumes, series = run.volumes, run.names[0]
        lacking = volumes - len(self.lines)
        if not lacking:
            return self
        # A first row with a malformed cell passes for a header, which leaves the rest a row early.
        malformed = lacking == 1 and any(is_value(name) for name in self.header or () if name)
        if not malformed and 0 < lacking <= volumes / 2 and lacking <= (spare := noise_volumes()):
            text = f"The last {lacking} of {volumes} volumes have no row in {self.name}"
            if lacking == spare:
                notes.say("spare-rows", f"{text}. They hold no signal, and are left out.")
            else:
                notes.warn(
                    "doubtful-spare-rows",
                    f"{text}, but the last {spare} hold no signal. "
                    "Check that its first row is the first stored volume's.",
                )
            columns = tuple(cells + cells[-1:] * lacking for cells in self.columns)
            return replace(self, columns=columns, lines=self.lines + self.lines[-1:] * lacking)
        hint = ""
        if len(self.columns) == volumes:
            hint = " It seems to be transposed."
        elif all(is_gap(cells[0]) for cells in self.columns):
            hint = " Its first row holds no number: remove it if it gives units."
        elif self.header is None and len(self.lines) == volumes + 1:
            hint = " If its first line is a header, use names that are not numbers."
        elif self.header and self.separator and len(self.lines) == volumes - 1:
            hint = (
                f" The line with {self.labels[0]!r:.40} is taken as its header, and an empty "
                "line is no row: write n/a for a gap."
            )
        raise InputError(
            f"{self.name} has {len(self.lines)} rows, but {series} has {volumes} volumes. "
            f"Give one row for each stored volume, dummy volumes too.{hint}"
        )

    def check_commas(self, cells: tuple[str, ...]) -> None:
        """A comma is a decimal mark, unless it may as well mark thousands."""
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if not commas:
            return
        plain = any("," not in cell and abs(to_number(cell)) > 0 for cell in cells)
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
        rows, separator = split_rows(read_text(name, what, MAX_MEGABYTES), name, key)
        header, body = header_and_body(rows, name, separator, key, notes)
        columns = tuple(zip(*(cells for _, cells in body), strict=True))
        lines = tuple(line for line, _ in body)
        table = Table(name, tuple(header) if header else None, columns, lines, separator)
    else:
        table = _from_memory(source, f"the {what} table")
    table = _without_filler(table, notes)
    if not table.lines or not table.columns:
        raise InputError(f"{table.name} has no rows. Check that it is the right {what} table.")
    return table


def _without_filler(table: Table, notes: Notes) -> Table:
    """Drop empty unnamed columns, and the row numbers that pandas and R write."""
    header = table.header
    keep = [i for i, cells in enumerate(table.columns) if any(cells) or (header and header[i])]
    if header and len(keep) > 1 and header[keep[0]] in ("", "Unnamed: 0"):
        notes.say(
            "row-labels",
            f"The unnamed first column of {table.name} is taken for row labels, and unused.",
        )
        table = replace(table, row_labels=table.columns[keep[0]])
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
    index = tuple(map(_to_text, source.index)) if hasattr(source, "iloc") else ()
    return Table(name, header, cells, tuple(range(1, shape[0] + 1)), row_labels=index)


def _to_text(value: Any) -> str:
    if isinstance(value, float):  # One gap turns pandas's whole numbers into floats.
        return str(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        return tidy(value.decode(errors="replace"))
    return "" if value is None else tidy(str(value))
