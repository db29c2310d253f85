"""How an option is declared. One field gives the flag, the config key, the keyword and the help."""

import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

_O = TypeVar("_O", bound="Options")

HRFS = ("glover", "spm", "learned", "fir")


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The options of one step or one model."""

    given: frozenset[str] = frozenset()
    """The names that the user set, as against defaults."""

    def only(self, kind: type[_O]) -> _O:
        """The part of these options that `kind` declares."""
        values = {item.name: getattr(self, item.name) for item in fields(kind) if item.metadata}
        return kind(**values, given=self.given.intersection(values))

    def record(self, steps: Collection[str] | None = None) -> dict[str, Any]:
        """The options of `steps`, or all, as JSON values. Images and arrays are only described."""
        known = {item.name: item.metadata["step"] for item in fields(self) if item.metadata}
        wanted = [name for name, step in known.items() if steps is None or step in steps]
        return {name: _plain(getattr(self, name)) for name in wanted}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "data_vars"):
        return "<Dataset>"
    if hasattr(value, "shape"):
        return f"<{type(value).__name__} of shape {tuple(value.shape)}>"
    return value


@dataclass(frozen=True)
class Kind:
    """What a setting accepts. `convert` raises ValueError or TypeError on anything else."""

    metavar: str
    expected: str
    convert: Callable[[Any], Any]
    annotation: str
    """Its type in a public function's signature."""
    takes_mapping: bool = False
    """Whether a dictionary may stand for a list, with an item for each of its names."""


def number(metavar: str, low: float, high: float, *, closed: bool = False) -> Kind:
    """A real number between `low` and `high`, which count only if `closed`."""

    def convert(value: Any) -> float:
        found = math.nan if isinstance(value, bool) else float(value)
        if not (low <= found <= high if closed else low < found < high):
            raise ValueError
        return found

    span = f"from {low:g} to {high:g}" if closed else f"above {low:g} and below {high:g}"
    return Kind(metavar, f"a number {span}", convert, "float")


def count(low: int, high: int) -> Kind:
    """A whole number from `low` to `high`."""

    def convert(value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
            raise TypeError
        if not low <= int(value) <= high:
            raise ValueError
        return int(value)

    return Kind("N", f"a whole number from {low} to {high}", convert, "int")


def choice(*names: str) -> Kind:
    """One of `names`."""
    expected = "one of " + ", ".join(names)
    return Kind("|".join(names), expected, lambda value: names[names.index(value)], "str")


def text(metavar: str) -> Kind:
    """Any text that is not empty."""

    def convert(value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Integral) or value == "":
            raise TypeError
        return str(value)

    return Kind(metavar, "text", convert, "str | int")


def named(metavar: str) -> Kind:
    """Text such as `NAME=a - b`, or a name with its text, weights or rows, from a dictionary."""

    def written(body: Any) -> str:
        if isinstance(body, Mapping):
            return " + ".join(f"{float(weight)!r}*`{name}`" for name, weight in body.items())
        return (
            "; ".join(map(written, body))
            if isinstance(body, list | tuple)
            else text("").convert(body)
        )

    def convert(value: Any) -> str:
        if not isinstance(value, tuple):
            return text("").convert(value)
        name, body = value
        return f'"{name}"={written(body)}' if "=" in name else f"{name}={written(body)}"

    return Kind(metavar, "text, or a dictionary", convert, "str | Mapping[str, Any]", True)


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError
    return value


def _source(value: Any) -> Any:
    """A path as text; an image, array or table as it is."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if not hasattr(value, "data_vars") and not getattr(value, "shape", ()):
        raise TypeError
    return value


def _parcels(value: Any) -> Any:
    if isinstance(value, numbers.Integral) or str(value).lstrip("+-").isdecimal():
        return count(1, 1_000_000).convert(value)
    return _source(value)


def _hrf(value: Any) -> Any:
    """A bare word that is no file is likelier to be a misspelt name."""
    is_word = isinstance(value, str) and not {".", "/"} & set(value)
    if is_word and value not in HRFS and not Path(value).is_file():
        raise ValueError
    return _source(value)


def _voxel(value: Any) -> tuple[int, ...]:
    x, y, z = value.split(",") if isinstance(value, str) else value
    return tuple(count(0, 1_000_000).convert(index) for index in (x, y, z))


SWITCH = Kind("", "true or false", _switch, "bool")
FILE = Kind("FILE", "a file, or in Python an image, array or DataFrame", _source, "Source")
FOLDER = Kind("DIR", "a folder", os.fspath, "PathLike")
PARCELS = Kind("N|FILE", "a count from 1 to 1000000, or an atlas file", _parcels, "int | Source")
HRF = Kind("|".join([*HRFS, "FILE"]), f"one of {', '.join(HRFS)}, or a file", _hrf, "str | Source")
VOXEL = Kind("X,Y,Z", "three voxel indices, such as 12,30,0", _voxel, "Sequence[int]")
PROBABILITY = number("P", 0, 1)


def one(step: str, kind: Kind, default: Any, meaning: str) -> Any:
    """An option with one value. The commands that have its `step` take it."""
    return field(default=default, metadata={"step": step, "kind": kind, "help": meaning})


def many(step: str, kind: Kind, meaning: str) -> Any:
    """An option that can be repeated."""
    return field(default=(), metadata={"step": step, "kind": kind, "help": meaning, "many": True})
