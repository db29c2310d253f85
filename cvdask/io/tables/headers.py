"""Tell a table's title, header and body apart."""

from collections import Counter

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.io.tables.cells import COMMENT, column_key, is_gap, is_value
from cvdask.io.tables.delimited import Rows, check_size

_HEADER_WITHIN = 100


def header_and_body(
    rows: Rows, name: str, separator: str, key: str | None, notes: Notes
) -> tuple[list[str] | None, Rows]:
    """The column names, if any, and the rows below them, all of one width."""
    start, header = _find_header(rows, separator, key)
    # Where the first column holds names, one of them may start with a comment mark.
    named_rows = len(header) if key and header and column_key(header[0]) != key else None
    body = [row for row in rows[start:] if not _is_comment(row[1]) or len(row[1]) == named_rows]
    if not body:
        return None, []
    if header and not key and _is_damaged_row(header, body[0][1]):
        raise InputError(
            f"Line {rows[start - 1][0]} of {name} has both text and numbers, so it is neither a "
            "header nor a row of values. Correct it, or give each column a name that is no number."
        )
    titles = [line for line, cells in rows[: start - bool(header)] if not _is_comment(cells)]
    if titles:
        notes.say("table-title", f"Skipped the title of {name}, up to line {titles[-1]}.")
    if header and len(body[0][1]) > len(header) and body[0][1][-1] and _are_numbered(body):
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
    return header, [(line, (cells + [""] * width)[:width]) for line, cells in body]


def _is_damaged_row(names: list[str], below: list[str]) -> bool:
    """Whether a row of values passed for the header because of one mistyped cell."""
    mixed = {is_value(name) for name in names if name} == {True, False}
    return mixed and not _numbers_its_columns([(0, names), (0, below)], least=2)


def _is_comment(cells: list[str]) -> bool:
    return bool(COMMENT.match(cells[0]))


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_value, filled)) > len(filled) and not _is_comment(cells)


def _are_numbered(rows: Rows) -> bool:
    first = int(rows[0][1][0] == "1")
    return all(cells[0] == str(number) for number, (_, cells) in enumerate(rows, first))


def _find_header(rows: Rows, separator: str, key: str | None) -> tuple[int, list[str] | None]:
    """The index of the first row of values, and the names above it."""
    least = 2 if key else 1  # A keyed table has several columns, so a lone date is its title.
    data = (i for i, (_, row) in enumerate(rows) if sum(map(bool, row)) >= least and _is_data(row))
    start = next(data, None)
    above = rows[:_HEADER_WITHIN] if start is None else rows[:start]
    keyed = [i for i, (_, cells) in enumerate(above) if key and key in map(column_key, cells)]
    if key and all(_is_comment(rows[i][1]) for i in keyed):
        # A header may be mostly numbers, or lie below a title that is.
        keyed += [
            i for i in range(len(above), _HEADER_WITHIN) if _is_keyed_header(rows[i : i + 2], key)
        ][:1]
    if keyed:
        best = max(keyed, key=lambda i: (not _is_comment(rows[i][1]), i))
        return best + 1, _uncommented(rows[best][1], separator)
    if start is None:  # Mostly text: the first full row is all there is to go by.
        return _first_full_row(above)
    if not rows[start][1][0] and rows[start + 2 :] and _are_numbered(rows[start + 1 :]):
        return start + 1, rows[start][1]  # pandas numbers its columns as well as its rows.
    if _numbers_its_columns(rows[start : start + 2]):
        return start + 1, rows[start][1]
    plain = [row for row in above if not _is_comment(row[1])]
    for line, cells in above[-1:] + plain[-1:]:
        if names := _as_header(line, cells, rows[start:], separator):
            return start, names
    return start, None


def _is_keyed_header(pair: Rows, key: str) -> bool:
    """Whether the first of two rows names `key` above a value."""
    if len(pair) < 2:
        return False
    cells = zip(pair[0][1], pair[1][1], strict=False)
    return any(column_key(name) == key and is_value(below) for name, below in cells)


def _numbers_its_columns(pair: Rows, least: int = 0) -> bool:
    """Whether the first of two rows is a header such as `csf 0 1 2`, with a name above a value."""
    if len(pair) < 2:
        return False
    names, below = (cells for _, cells in pair)
    numbers = [name for name in names if name and is_value(name)]
    counted = [str(n) for n in range(len(numbers) + 1)]
    named = any(
        not is_value(a) and not is_gap(b) and is_value(b)
        for a, b in zip(names, below, strict=False)
    )
    return named and len(numbers) >= least and numbers in (counted[:-1], counted[1:])


def _first_full_row(rows: Rows) -> tuple[int, list[str] | None]:
    widths = [0 if _is_comment(cells) else sum(map(bool, cells)) for _, cells in rows]
    index = next((i for i, width in enumerate(widths) if 2 * width > max(widths)), None)
    if index is None:
        return len(rows), None
    return (index, None) if _is_data(rows[index][1]) else (index + 1, rows[index][1])


def _as_header(line: int, cells: list[str], body: Rows, separator: str) -> list[str] | None:
    """The names in a row above the values, unless it is a title or a comment."""
    first_line, first = body[0]
    names, filled = _uncommented(cells, separator), sum(map(bool, first))
    if _is_comment(cells):
        return names if sum(map(bool, names)) == filled > 1 else None
    if len(first) == 1 and separator == " ":
        spacing = body[1][0] - first_line if len(body) > 1 else 1
        return None if len(names) > 1 and first_line - line > spacing else [" ".join(names)]
    unnamed = filled - sum(map(bool, names))
    if separator == " " and unnamed < 0:
        return None
    has_row_labels = unnamed == 1 and (not names[0] or _are_numbered(body))
    return names if unnamed <= 0 or has_row_labels or sum(map(bool, names)) > 1 else None


def _uncommented(cells: list[str], separator: str) -> list[str]:
    """A header without the comment mark that NumPy puts before it."""
    first = cells[0].lstrip("#% ")
    return cells[1:] if separator == " " and not first and cells[0] else [first, *cells[1:]]
