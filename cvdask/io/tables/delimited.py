"""Split a table's text into cells, finding its separator from the text itself."""

import csv
import io
import re
from collections.abc import Iterator

from cvdask.core.errors import InputError
from cvdask.io.tables.cells import COMMENT, NUMBER, column_key
from cvdask.io.text import tidy

MAX_ROWS = 100_000
MAX_COLUMNS = 5_000
MAX_CELLS = 10_000_000

_NUMERIC_LINE = re.compile(r"[-+−0-9.,eE\s\"]+")
_SAMPLE = 2000

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuse a table that is past the limits."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{name} is too large: the limits are {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells. Check that it is the right table, or cut it down."
        )


def split_rows(text: str, name: str, key: str | None) -> tuple[Rows, str]:
    """The rows that hold anything, and the separator: a space stands for any white space.

    A header that names the column `key` shows the separator; without one, most lines must.
    """
    check_size(name, text.count("\n") // 2, 1)
    text = re.sub(r"(?m)[ \t]\\[ \t]*$", "", text)  # AFNI's tables continue a shell command.
    sample = [line.strip(" ") for line in text.split("\n", _SAMPLE)[:_SAMPLE] if line.strip()]
    stated = re.match(r'"?sep=([\t;,|])', text)
    sample = [line[:200_000] for line in sample if not COMMENT.match(line)]
    separator = stated[1] if stated else _header_separator(sample, key) or _separator(sample, name)
    if separator == " ":
        text = re.sub(r"[\t\xa0]", " ", text)
    rows: Rows = []
    reader = csv.reader(
        _lines(text, separator, name), delimiter=separator, skipinitialspace=True, strict=False
    )
    line = 1
    try:
        for cells in reader:
            check_size(name, len(rows), len(cells))
            if reader.line_num > line and any(separator in c and "\n" in c for c in cells):
                _refuse_open_quote(cells, separator, f"Line {line} of {name}")
            cells = [tidy(cell) for cell in cells]
            if any(cells):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} of {name} has a quote that never closes, or a huge cell. Correct it."
        ) from None
    return rows, separator


def _lines(text: str, separator: str, name: str) -> Iterator[str]:
    for line in io.StringIO(text):
        if separator == " ":
            line = line.strip() + "\n"
        if len(line) > 100 * MAX_COLUMNS:
            check_size(name, 1, MAX_COLUMNS + 1)
        # A comment may hold a lone quote, which would swallow the lines below it.
        yield line.replace('"', "") if COMMENT.match(line) else line


def _refuse_open_quote(cells: list[str], separator: str, place: str) -> None:
    """A cell may span lines, but one that holds whole rows comes from a stray quote."""
    inner = [line for cell in cells for line in cell.split("\n")[1:]]
    if any(NUMBER.fullmatch(part) for line in inner for part in line.split(separator)[:-1]):
        raise InputError(f"{place} has a quote that never closes. Close it or remove it.")


def _header_separator(lines: list[str], key: str | None) -> str | None:
    """The separator of the last line near the top that has `key` as one of several cells."""
    if key is None:
        return None
    for line in reversed(lines[:20]):
        for mark in [mark for mark in "\t;|," if mark in line] or " ":
            cells = line.replace('"', "").split(mark, 100)
            if len(cells) > 1 and key in map(column_key, cells):
                return mark
    return None


def _separator(lines: list[str], name: str) -> str:
    bare = [re.sub(r'"[^"]*"', "text", line) for line in lines]
    for mark in "\t;|,":
        if 2 * sum(mark in line for line in bare) <= len(bare) - (len(bare) <= 2):
            continue
        if mark == "\t" and any(_spaced_numbers(line) for line in bare):
            return " "
        if mark != "," or not _commas_are_decimal(bare, name):
            return mark
    return " "


def _spaced_numbers(line: str) -> bool:
    """Whether spaces part some of a line's numbers, as when tabs and spaces are mixed."""
    return bool(_NUMERIC_LINE.fullmatch(line) and re.search(r"[0-9] +[-+]?[0-9]", line))


def _commas_are_decimal(lines: list[str], name: str) -> bool:
    """Whether 0,5 is one number and not two, in a table with no other separator."""
    start = next((i for i, line in enumerate(lines) if NUMBER.match(line)), 0)
    words = [word for line in lines[start:] for word in line.split()]
    with_comma = [word for word in words if "," in word]
    if any(word[0] == "," or word[-1] == "," or not NUMBER.fullmatch(word) for word in with_comma):
        return False
    if start:
        return "," not in lines[start - 1]
    if len(with_comma) < len(words) or len(words) > len(lines):
        return True
    if any(re.search(",(0[0-9]|[0-9]+[eE])", word) for word in words):
        return True
    raise InputError(
        f"In {name}, {lines[0]!r:.40} may be one number or two. Add a header line that names "
        "each column, or write decimals with a point."
    )
