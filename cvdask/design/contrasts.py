"""Contrasts such as `faces=(happy + sad)/2 - house`, parsed and never evaluated.

A condition may be called `no-go`, `load=2` or `1`, so text alone does not say where a name ends.
The parser follows every reading that the conditions allow, and wants exactly one result.
"""

import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.records import Array, Design

MAX_LENGTH = 4000
MAX_NAME = 200
MAX_DEPTH = 20
MAX_CONTRASTS = 500

_DEPENDENT = 1e-4
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_QUOTES = {'"': '"', "'": "'", "`": "`", "“": "”", "‘": "’"}
_SIGNS = {"+": 1.0, "-": -1.0, "−": -1.0, "–": -1.0}

Readings = list[tuple[int, Array]]
"""Where each reading ends, and its value: a number (0-d) or weights over the conditions (1-d)."""


def with_contrasts(design: Design, contrasts: Sequence[str], tests: Sequence[str] = ()) -> Design:
    """The design with these contrasts and tests as well. One with no `NAME=` is called by its text.

    With several basis functions, a condition or a contrast is a test of them all, and each of them
    gets a map of its own too.
    """
    if (count := len(contrasts) + len(tests)) > MAX_CONTRASTS:
        raise InputError(f"There are {count} contrasts and tests. Give at most {MAX_CONTRASTS}.")
    asked = list(zip(design.conditions, np.eye(len(design.conditions))[:, None], strict=True))
    asked += [parse_rows(text, design.conditions, "contrast") for text in contrasts]
    asked += [parse_rows(text, design.conditions, "test") for text in tests]
    maps = [(name, design.contrast_of(rows)) for name, rows in asked]
    if len(design.basis) > 1:
        maps += [
            (f"{name}:{lag}", row[None])
            for name, matrix in maps
            if len(matrix) == len(design.basis)
            for lag, row in zip(design.basis, matrix, strict=True)
        ]
    added: dict[str, Array] = {}
    for name, matrix in maps:
        if not np.array_equal(added.setdefault(name, matrix), matrix):
            raise InputError(
                f"The contrast name {name!r} is taken by a condition or another contrast. "
                "Choose another."
            )
    return replace(design, contrasts=design.contrasts | added)


def with_conjoined(design: Design, conjunctions: Mapping[str, Sequence[str]]) -> Design:
    """The design with an entry for each conjunction: the independent rows of its maps."""
    added = {}
    for name, members in conjunctions.items():
        rows = np.vstack([design.contrasts[member] for member in members])
        ranks = [np.linalg.matrix_rank(rows[: k + 1]) for k in range(len(rows))]
        added[name] = rows[np.diff(ranks, prepend=0) > 0]
    return replace(design, contrasts=design.contrasts | added)


def parse_contrast(expression: str, conditions: Sequence[str]) -> tuple[str, Array]:
    """A contrast's name, and its weights over `conditions`."""
    name, rows = parse_rows(expression, conditions, "contrast")
    return name, rows[0]


def parse_rows(expression: str, conditions: Sequence[str], kind: str) -> tuple[str, Array]:
    """The name and the (row, condition) weights of a "contrast", or of a "test" with `;` in it."""
    if len(expression) > MAX_LENGTH:
        raise InputError(f"A {kind} has {len(expression)} characters. Give at most {MAX_LENGTH}.")
    text = " ".join(unicodedata.normalize("NFC", expression).split())
    splits = [(text[:MAX_NAME], text)]
    if named := re.fullmatch(r"""(?:"([^"]+)"|'([^']+)'|([^="`]+?)) ?= ?(.*)""", text):
        splits.append((named[1] or named[2] or named[3], named[4]))
    parsers = [(name, _ContrastParser(body, conditions)) for name, body in splits]
    with np.errstate(all="ignore"):
        found = [
            (name, rows) for name, parser in parsers for rows in parser.results(kind == "test")
        ]
    about = f"The {kind} {text!r:.120}"
    if not found:
        unnamed, last = parsers[0][1], parsers[-1][1]
        parser = unnamed if unnamed.reached > len(text) - len(last.text) + last.reached else last
        if kind != "test" and parser.text[parser.reached :].startswith(";"):
            raise InputError(f"{about} has several rows. Give it as --test.")
        raise InputError(f"{about} {parser.fault()}")
    if len(found) > 1:
        raise InputError(
            f"{about} can be read in more than one way with these conditions. "
            """Put each condition in quotes, as in 'NAME=2*"a-b" - "1"'."""
        )
    name, weights = found[0]
    sizes = np.abs(weights).max(axis=1, keepdims=True)
    if not ((sizes > 1e-12) & (sizes < 1e12)).all():
        raise InputError(f"{about} has weights that are all zero, or out of range. Correct them.")
    for row in range(1, len(weights)):
        if np.linalg.matrix_rank((weights / sizes)[: row + 1], _DEPENDENT) <= row:
            raise InputError(
                f"{about} cannot be estimated: its row {row + 1} follows from those before it. "
                "Remove that row, which asks nothing new."
            )
    if len(name) > MAX_NAME or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):
        raise InputError(f"{about} needs a name of at most {MAX_NAME} printable characters.")
    return name, weights + 0.0


class _ContrastParser:
    """sum = product {(+|-) product}; product = factor {(*|/) factor}; factor = [sign] atom."""

    def __init__(self, text: str, conditions: Sequence[str]) -> None:
        self.text = text
        self.conditions = conditions
        self.reached = 0
        """The furthest place that any reading got to."""
        self._spellings = [" ".join(name.split()) for name in conditions]
        self._units = np.eye(len(conditions))
        self._factors: dict[int, Readings] = {}
        self._depth = 0

    def results(self, several: bool) -> list[Array]:
        """The distinct rows that the whole text can mean. `several` may be parted by semicolons."""
        found: list[Array] = []
        pending = {0: [np.empty((0, len(self.conditions)))]}
        while pending:
            earlier = pending.pop(at := min(pending))
            for (end, value), rows in product(self._sum(at), earlier):
                rest = self.text[end:]
                if value.ndim and rest in ("", ";" * several):
                    _keep(found, np.vstack([rows, value]))
                elif value.ndim and several and rest.startswith(";"):
                    _keep(pending.setdefault(end + 1, []), np.vstack([rows, value]))
        return found

    def fault(self) -> str:
        """Why there is no result."""
        rest = self.text[self.reached :]
        known = f"The conditions are {', '.join(map(repr, self.conditions)):.300}."
        word = re.split(r" [-−–]|[+*/();]", rest)[0].strip(" \"'`")
        after_operator = self.text[: self.reached].rstrip()[-1:] in (
            "",
            "(",
            "*",
            "/",
            ";",
            *_SIGNS,
        )
        if word and after_operator:
            lowered = {name.lower(): name for name in self.conditions}
            close = difflib.get_close_matches(word.lower(), lowered, n=1)
            hint = f"Did you mean {lowered[close[0]]!r}? " if close else ""
            return f"names {word!r:.60}, which is not a condition. {hint}{known}"
        where = f"can't be read from {rest!r:.40}" if rest else "is no weighted sum of conditions"
        return f"{where}. Write it like 'NAME=(a + b)/2 - 0.5*c'. {known}"

    def _skip(self, at: int) -> int:
        at += self.text[at : at + 1] == " "
        self.reached = max(self.reached, at)
        return at

    def _sum(self, at: int) -> Readings:
        return self._chain(at, "".join(_SIGNS), self._product)

    def _product(self, at: int) -> Readings:
        return self._chain(at, "*/", self._factor)

    def _chain(self, at: int, operators: str, operand: Callable[[int], Readings]) -> Readings:
        pending: dict[int, list[Array]] = {}
        for end, value in operand(at):
            _keep(pending.setdefault(end, []), value)
        readings: Readings = []
        while pending:
            at = min(pending)
            values = pending.pop(at)
            readings += [(at, value) for value in values]
            if at < len(self.text) and self.text[at] in operators:
                for end, right in operand(at + 1):
                    for left in values:
                        if (result := _apply(self.text[at], left, right)) is not None:
                            _keep(pending.setdefault(end, []), result)
        return readings

    def _factor(self, at: int) -> Readings:
        at = self._skip(at)
        if at not in self._factors:
            readings = self._atom(at)
            if sign := _SIGNS.get(self.text[at : at + 1]):
                readings += [(end, sign * value) for end, value in self._atom(self._skip(at + 1))]
            self._factors[at] = [(self._skip(end), value) for end, value in readings]
        return self._factors[at]

    def _atom(self, at: int) -> Readings:
        text, first = self.text, self.text[at : at + 1]
        readings: Readings = []
        for name, unit in zip(self._spellings, self._units, strict=True):
            end = at + len(name)
            if text.startswith(name, at) and not re.match(r"\w\w", text[end - 1 : end + 1]):
                readings.append((end, unit))
            if first in _QUOTES and text.startswith(name + _QUOTES[first], at + 1):
                readings.append((end + 2, unit))
        if number := _NUMBER.match(text, at):
            readings.append((number.end(), np.array(float(number[0]))))
        if first == "(":
            self._depth += 1
            if self._depth > MAX_DEPTH:
                raise InputError(f"A contrast nests over {MAX_DEPTH} brackets deep. Simplify it.")
            readings += [(e + 1, value) for e, value in self._sum(at + 1) if text[e : e + 1] == ")"]
            self._depth -= 1
        return readings


def _keep(values: list[Array], new: Array) -> None:
    """Two values of a kind prove an ambiguity, and keeping no more bounds the work."""
    alike = [value for value in values if value.ndim == new.ndim]
    if len(alike) < 2 and not any(np.array_equal(value, new, equal_nan=True) for value in alike):
        values.append(new)


def _apply(operator: str, left: Array, right: Array) -> Array | None:
    """The result, if it is still linear in the conditions."""
    if operator == "*":
        return None if left.ndim and right.ndim else left * right
    if operator == "/":
        return None if right.ndim else left / right
    return left + _SIGNS[operator] * right if left.ndim == right.ndim else None
