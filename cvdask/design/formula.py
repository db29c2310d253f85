"""Formulas such as `group * session + age`, in Wilkinson's notation, parsed and never evaluated."""

import math
import re
import unicodedata
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from cvdask.core.errors import InputError

MAX_LENGTH = 1000
MAX_TERMS = 100
_MOST_EXPANDED = 10_000

_TOKEN = re.compile(r"`[^`]+`|[\w.]+|\S")
_ALLOWED = re.compile(r"`[^`]+`|(?!\d+$)\w[\w.]*|[-+*:()01]")
_CATEGORICAL = re.compile(r"(?<![\w.`])C ?\( ?(`[^`]+`|(?!\d+\b)\w[\w.]*) ?\)")
_RANDOM_INTERCEPT = re.compile(r"\(\s*1\s*\|\s*(sub|subject|participant|participant_id)\s*\)")

Term = tuple[str, ...]
"""The variables whose product it is."""


@dataclass(frozen=True)
class Formula:
    """What a formula says."""

    text: str = ""
    terms: tuple[Term, ...] = ()
    """Main effects first."""
    intercept: bool = True
    categorical: frozenset[str] = frozenset()
    """The variables that were written as `C(name)`."""

    @property
    def variables(self) -> list[str]:
        """The names that it uses."""
        return list(dict.fromkeys(name for term in self.terms for name in term))

    @property
    def meaning(self) -> list[object]:
        """What all spellings of it have in common."""
        return [sorted(map(sorted, self.terms)), self.intercept, sorted(self.categorical)]

    @property
    def label(self) -> str:
        """Its names' Latin letters and digits, such as `GroupAge`. Two formulas may share one."""
        names = ("By".join(name[:1].upper() + name[1:] for name in term) for term in self.terms)
        text = unicodedata.normalize("NFKD", "0" * (not self.intercept) + "".join(names))
        return re.sub("[^A-Za-z0-9]", "", text)[:60]


def parse_formula(text: str | None) -> Formula:
    """No text stands for the mean alone."""
    if text is None:
        return Formula()
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text)} characters. Give at most {MAX_LENGTH}.")
    text = " ".join(unicodedata.normalize("NFC", text).split())
    plain = _RANDOM_INTERCEPT.sub(r"\1", text).removeprefix("~")
    categorical = frozenset(name.strip("`") for name in _CATEGORICAL.findall(plain))
    terms = _terms(_TOKEN.findall(_CATEGORICAL.sub(r" \1 ", plain)), text)
    if not terms:
        raise InputError(f"The formula {text!r:.120} has no term. Name a column.")
    return Formula(text, tuple(filter(None, terms)), () in terms, categorical)


def _terms(tokens: list[str], text: str) -> list[Term]:
    """The terms, with () for the intercept. Names are quoted, so that none is taken for code."""
    import formulaic

    def fault(what: str) -> InputError:
        return InputError(
            f"The formula {text!r:.120} {what}. It may hold only the names of columns, "
            "+, -, *, :, brackets, 0, 1 and C(name), as in 'group * age + C(site)'. "
            "For any other function of a column, add that as a column of its own."
        )

    for before, token in pairwise(["+", *tokens]):
        is_operand = token not in "+-*:)"
        if not _ALLOWED.fullmatch(token) or (is_operand != (before in "+-*:(") and token != "-"):
            raise fault(f"can't be read at {token!r:.40}")
    code = " ".join(token if token in "+-*:()01" else f"`{token.strip('`')}`" for token in tokens)
    # An upper bound on the terms, so that no expansion takes long.
    sums = [part.count("+") + 1 for part in code.split("(")[1:]]
    too_many = InputError(f"The formula has over {MAX_TERMS} terms. Give fewer interactions.")
    if math.prod(sums) * 2 ** code.count("*") > _MOST_EXPANDED or len(sums) > MAX_TERMS:
        raise too_many
    try:
        parsed: Any = formulaic.Formula(code)
    except (formulaic.errors.FormulaicError, ValueError, RecursionError):
        raise fault("can't be read") from None
    if len(parsed) > MAX_TERMS + 1:
        raise too_many
    return [
        tuple(f.expr for f in term.factors if f.eval_method.value == "lookup") for term in parsed
    ]
