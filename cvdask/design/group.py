"""A group's design matrix and contrasts, from a formula and the values of its variables.

Covariates and the codes of categories are centred, so the intercept is the mean of the subjects,
and a main effect is averaged over whatever it interacts with.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.group import MEAN, MEAN_MEANING, GroupDesign
from cvdask.core.notes import Notes
from cvdask.core.records import Array
from cvdask.core.text import listing, natural_order
from cvdask.design.contrasts import parse_contrast, parse_rows
from cvdask.design.formula import Formula, Term
from cvdask.design.strata import split_strata

MAX_COLUMNS = 200
_LEAST_GROUP = 4
"""The fewest subjects that are given a variance of their own."""

Values = Mapping[str, Array]
"""Each variable's (row,) values: floats with NaN for a gap, or a category's texts with ""."""


def build_group_design(
    formula: Formula,
    values: Values,
    rows: Sequence[str],
    subjects: Sequence[str],
    expressions: Sequence[str],
    notes: Notes,
    tests: Sequence[str] = (),
) -> GroupDesign:
    """The design of the `rows` that have all values. `subjects` says whose each row is."""
    kept = _complete_rows(values, rows, subjects, notes)
    coding = _Coding(formula, {name: column[kept] for name, column in values.items()}, len(kept))
    for name, levels in coding.levels.items():
        counts = Counter(coding.values[name].tolist())
        sizes = listing(f"{counts[level]} {level!r}" for level in levels)
        if min(counts.values()) > 1:
            notes.say("group-levels", f"{name!r} is a category: {sizes}.")
        else:
            notes.warn("lone-level", f"{name!r} has a level of one row: {sizes}. Is it misspelt?")
    columns, matrix = list(coding.meanings), coding.matrix({})
    _check_rank(formula, columns, matrix)
    contrasts = dict(zip(columns, np.eye(len(columns)), strict=True))
    meanings = dict(coding.meanings)
    known = coding.level_means() | contrasts if expressions or tests else {}
    for expression in expressions:
        name, weights = parse_contrast(expression, list(known))
        if name in contrasts:
            raise InputError(
                f"The name {name!r} is taken by a column or another --group-contrast. "
                "Choose another."
            )
        contrasts[name] = weights @ np.array(list(known.values()))
        if np.abs(contrasts[name]).max() < 1e-9 * np.abs(weights).max():
            raise InputError(
                f"The contrast {expression!r:.120} is zero in this design. Correct it."
            )
        meanings[name] = expression.partition("=")[2].strip()
    spans = {}
    for expression in tests:
        name, weights = parse_rows(expression, list(known), "test")
        if name in meanings:
            raise InputError(
                f"The name {name!r} is taken by a column or a contrast. Choose another."
            )
        own = _with_uncorrelated(weights @ np.array(list(known.values())), matrix, expression)
        spans[name] = range(len(contrasts), len(contrasts) + len(weights))
        contrasts |= {f"{name}\n{number}": row for number, row in enumerate(own)}
        meanings[name] = expression.partition("=")[2].strip() or name
    categories = zip(*(coding.values[name].tolist() for name in coding.levels), strict=True)
    numbers = np.unique([subjects[row] for row in kept], return_inverse=True)[1]
    return GroupDesign(
        formula=formula.text,
        kept=kept,
        rows=[rows[row] for row in kept],
        subjects=numbers,
        columns=columns,
        matrix=matrix,
        contrasts=contrasts,
        meanings=meanings,
        strata=split_strata(matrix, numbers, contrasts),
        variance_groups=_variance_groups([coding.values[k] for k in coding.levels], numbers),
        tests=spans,
        cells=[", ".join(levels) for levels in categories] or [""] * len(kept),
    )


def _with_uncorrelated(rows: Array, matrix: Array, expression: str) -> Array:
    """A test's rows, and then as many that ask the same and whose estimates do not correlate."""
    weights = rows @ np.linalg.pinv(matrix)
    lengths = np.linalg.norm(weights, axis=1, keepdims=True)
    if lengths.min() < 1e-9 * lengths.max() or np.linalg.matrix_rank(
        weights / (lengths + 1e-300), 1e-6
    ) < len(rows):
        raise InputError(
            f"The test {expression!r:.120} cannot be estimated: in this design one of its rows is "
            "zero, or follows from the others. Remove that row."
        )
    return np.vstack([rows, np.linalg.solve(np.linalg.cholesky(weights @ weights.T), rows)])


def _variance_groups(categories: list[Array], subjects: Array) -> Array:
    """Split the subjects by each category in turn, unless a part is then too small."""
    first = np.unique(subjects, return_index=True)[1]
    groups = np.zeros(len(first), int)
    for values in categories:
        levels = np.unique(values[first], return_inverse=True)[1]
        _, split, sizes = np.unique(
            groups * len(first) + levels, return_inverse=True, return_counts=True
        )
        if (values == values[first][subjects]).all() and sizes.min() >= _LEAST_GROUP:
            groups = split
    return groups


def _is_category(column: Array) -> bool:
    return column.dtype.kind != "f"


def _in_order(levels: set[str]) -> list[str]:
    """Numbers by their size, also within names: 5mg comes before 10mg."""
    try:
        return sorted(sorted(levels), key=lambda t: float(t.replace(",", ".").replace("−", "-")))
    except ValueError:
        return sorted(sorted(levels), key=natural_order)


def _complete_rows(
    values: Values, rows: Sequence[str], subjects: Sequence[str], notes: Notes
) -> list[int]:
    """Where subjects have several rows, one that is left with a single row has no pair."""
    whole = np.ones(len(rows), bool)
    for name, column in values.items():
        gaps = column == "" if _is_category(column) else np.isnan(column)
        if gaps.any():
            who = listing(
                (rows[row] for row in np.flatnonzero(gaps).tolist()), len(rows), width=None
            )
            notes.warn("missing-value", f"Left out of the group, with no {name!r}: {who}.")
        whole &= ~gaps
    kept = np.flatnonzero(whole).tolist()
    counts = Counter(subjects[row] for row in kept)
    lone = [row for row in kept if counts[subjects[row]] == 1]
    if lone and len(lone) < len(kept):
        who = listing((rows[row] for row in lone), len(rows), width=None)
        notes.warn("unpaired", f"Left out of the group, with no other session: {who}.")
        kept = sorted(set(kept) - set(lone))
    if (left := len({subjects[row] for row in kept})) < 2:
        raise InputError(
            f"A group needs 2 subjects, and {left} of {len(set(subjects))} have all that its "
            "design asks for. Check the table's values, and the subjects' labels in it."
        )
    return kept


class _Coding:
    """A category is coded against its first level, or by every level where nothing else in the
    formula stands for its mean, as in R."""

    def __init__(self, formula: Formula, values: Values, count: int) -> None:
        self.values, self._count = values, count
        self.levels = {k: _in_order(set(v.tolist())) for k, v in values.items() if _is_category(v)}
        for name, column in values.items():
            if (column == column[0]).all():
                raise InputError(
                    f"{name!r} is {column.tolist()[0]!r} throughout the group, so it explains "
                    "nothing. Take it out of --formula."
                )
        self._terms = formula.terms
        self._centred = formula.intercept
        self._parts: list[list[tuple[str, str | None, bool]]] = [[]] * formula.intercept
        """For each column, its variables: each with its level, and whether that is a difference."""
        self.meanings = {MEAN: MEAN_MEANING} if formula.intercept else {}
        spanned: list[set[str]] = [set()] * formula.intercept
        for term in formula.terms:
            self._add(term, spanned)
            spanned.append(set(term))
            if all(name in self.levels for name in term):
                spanned.append(set())
                self._centred = True

    def _add(self, term: Term, spanned: list[set[str]]) -> None:
        choices: list[list[tuple[str, str | None, bool]]] = []
        for name in term:
            differs = set(term) - {name} in spanned
            levels = self.levels[name][differs:] if name in self.levels else [None]
            choices.append([(name, level, differs) for level in levels])
        if len(self._parts) + math.prod(map(len, choices)) > MAX_COLUMNS:
            raise InputError(
                f"With {':'.join(term)!r} the design has over {MAX_COLUMNS} columns. "
                "Give fewer terms, or fewer levels."
            )
        for parts in product(*choices):
            names, words = zip(*(self._describe(*part) for part in parts), strict=True)
            if (column := ":".join(names)) in self.meanings:
                raise InputError(f"Two columns of the design are called {column!r}. Rename one.")
            self.meanings[column] = " × ".join(f"({w})" for w in words) if words[1:] else words[0]
            self._parts.append(list(parts))

    def _describe(self, name: str, level: str | None, differs: bool) -> tuple[str, str]:
        if level is None:
            return name, f"the change for each unit of {name}"
        if differs:
            return f"{name}[T.{level}]", f"{level} − {self.levels[name][0]}"
        return f"{name}[{level}]", f"within {level}"

    def matrix(self, fixed: Mapping[str, str]) -> Array:
        """The (row, column) design, had every row the `fixed` levels."""
        matrix = np.ones((self._count, len(self._parts)))
        for column, parts in zip(matrix.T, self._parts, strict=True):
            for name, level, differs in parts:
                own = self.values[name] if level is None else self.values[name] == level
                centre = own.mean() * (self._centred if level is None else differs)
                column *= (fixed[name] == level if name in fixed else own) - centre
        return matrix

    def level_means(self) -> dict[str, Array]:
        """The weights that give the mean of a level or a cell, with all else held equal.

        Each goes by `group[patient]`, and by `patient` if no other is called that.
        """
        means, short = {}, []
        for term in self._terms:
            if all(name in self.levels for name in term):
                for cell in product(*(self.levels[name] for name in term)):
                    fixed = dict(zip(term, cell, strict=True))
                    name = ":".join(f"{key}[{level}]" for key, level in fixed.items())
                    means[name] = self.matrix(fixed).mean(axis=0)
                    short.append((":".join(cell), means[name]))
        counts = Counter(name for name, _ in short)
        return {name: weights for name, weights in short if counts[name] == 1} | means


def _check_rank(formula: Formula, columns: list[str], matrix: Array) -> None:
    about = f"The design of {formula.text!r:.120}"
    if len(matrix) <= len(columns):
        raise InputError(
            f"{about} has {len(columns)} columns ({listing(columns)}) and only {len(matrix)} "
            "rows, so nothing is left to measure the error. Give fewer terms."
        )
    unit = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    _, sizes, directions = np.linalg.svd(unit, full_matrices=False)
    if sizes[-1] < 1e-6:
        tied = [
            name for name, part in zip(columns, directions[-1], strict=True) if abs(part) > 0.01
        ]
        raise InputError(
            f"{about} can't tell {listing(tied)} from the other columns: one follows from the "
            "rest, or a combination of levels has no subject. Take a term out of --formula."
        )
