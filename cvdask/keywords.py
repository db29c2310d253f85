"""The keywords of the public functions, with their types, defaults and meanings.

They come from the table of settings. `help()` and `inspect.signature` get them here, and editors
from `__init__.pyi`, which `workflows/stub.py` writes.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

from cvdask.core.cures import as_keywords, own_texts, rewording, with_homes
from cvdask.core.settings import FIELDS, names_of

_F = TypeVar("_F", bound=Callable[..., Any])

_TAKEN: dict[str, Collection[str]] = {}
"""The keywords of each public function."""
_HOMES = ("read_series", "build_design", "ingest", "run", "fit_bids")
"""The functions to which a message may point."""


@dataclass(frozen=True)
class Keyword:
    """A keyword as its function shows it."""

    name: str
    annotation: str
    default: Any
    meaning: str


def keywords_of(
    steps: Collection[str], *more: str, but: Collection[str] = (), **defaults: Any
) -> list[Keyword]:
    """The settings of `steps` and `more`, with any `defaults` that differ in this function."""
    found = []
    for name in [*names_of(steps), *more]:
        about, default = FIELDS[name].metadata, defaults.get(name, FIELDS[name].default)
        one = about["kind"].annotation
        annotation = f"{one} | Sequence[{one}]" if about.get("many") else one
        annotation += " | None" * (default is None)
        meaning = as_keywords(about["help"]).replace("; repeatable", "; a list for several")
        meaning = meaning.replace("repeat for", "a list for")
        if name in ("censor", "modulator") or about["kind"].takes_mapping:
            meaning += f" Write it as {about['kind'].metavar}."
        if one in ("int", "float", "str"):
            meaning += f" Give {about['kind'].expected}."
        if name not in but:
            found.append(Keyword(name, annotation, default, meaning))
    return found


def public(keywords: Iterable[Keyword] = ()) -> Callable[[_F], _F]:
    """Show a function's `**settings` as `keywords`, and make its messages name them.

    The function gets only what its caller gave, so it can tell a choice from a default.
    """

    def decorate(function: _F) -> _F:
        listed, signature = list(keywords), inspect.signature(function)
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters += [
            inspect.Parameter(k.name, kind, default=k.default, annotation=k.annotation)
            for k in listed
        ]
        here = _TAKEN[function.__name__] = {parameter.name for parameter in parameters}

        @wraps(function)
        def call(*args: Any, **given: Any) -> Any:
            own = set(own_texts([*args, *given.values()]))
            homes = {f"cvdask.{name}": _TAKEN[name] for name in _HOMES}
            with rewording(lambda text: as_keywords(with_homes(text, here, homes, own), own)):
                return function(*args, **given)

        vars(call)["__signature__"] = signature.replace(parameters=parameters)
        described = "".join(map(_described, listed))
        text = inspect.cleandoc(function.__doc__ or "")
        call.__doc__ = text.replace("\nReturns\n", f"{described}\nReturns\n", 1)
        return cast(_F, call)

    return decorate


def _described(keyword: Keyword) -> str:
    default = "optional" if keyword.default in (None, ()) else f"default {keyword.default!r}"
    meaning = textwrap.fill(keyword.meaning, 92, initial_indent="    ", subsequent_indent="    ")
    kind = re.sub(r"^(.+) \| Sequence\[\1\]", r"\1, or a list", keyword.annotation)
    kind = kind.removesuffix(" | None").replace("Source", "path | data in memory")
    return f"{keyword.name} : {kind}, {default}\n{meaning}\n"
