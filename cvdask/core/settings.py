"""The options of all steps and models together, as the entry points parse them."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, make_dataclass, replace
from typing import TYPE_CHECKING, Any

from cvdask.core.catalogue import CATALOGUE, MODELS
from cvdask.core.errors import InputError
from cvdask.core.fields import (
    FILE,
    SWITCH,
    VOXEL,
    Kind,
    Options,
    choice,
    count,
    many,
    one,
)
from cvdask.core.options import (
    ClusterOptions,
    DesignOptions,
    GroupOptions,
    IngestOptions,
    OutputOptions,
    SamplerOptions,
    SelectionOptions,
    SeriesOptions,
    StudyOptions,
    ThresholdOptions,
)

# Each setting belongs to one step. These are the steps of the commands and public functions.
SERIES = ("series", "reading")
DESIGN = ("tables", "design", "contrast")
INGEST = ("voxels", "prepare", "transforms", "output")
FIT = ("model", "draws", "compute", "output")
RUN = (*SERIES, *DESIGN, *INGEST, *FIT, "report")
GROUP_MODEL = (
    "group",
    "--threshold",
    "--fdr",
    "--conjunction",
    "--alpha",
    "--permutations",
    "--min-effect",
    "--sign",
)
"""What bears on a group's maps. Here a flag stands for that one setting of its step."""
TRIALS = ("trials", "compute", "output")
REPORT = ("--background", "compute", "output")
EFFECTS = ("effects", "--mask", "--regions", *GROUP_MODEL, "compute", "report", "output")


if TYPE_CHECKING:
    _EveryModel = SamplerOptions
else:
    _kinds = dict.fromkeys(model.options for model in reversed(CATALOGUE.values()))
    _bases = [kind for kind in _kinds if not any(kind in other.__mro__[1:] for other in _kinds)]
    _EveryModel = make_dataclass("_EveryModel", [], bases=tuple(_bases), frozen=True, eq=False)


# fmt: off
@dataclass(frozen=True, eq=False)
class _ModelChoice(Options):
    model: str = one("model", choice(*MODELS), MODELS[0], "The model to fit.")


@dataclass(frozen=True, eq=False)
class FitOptions(ThresholdOptions, _EveryModel, _ModelChoice):
    """The model to fit, with the options of every model. `Model.options_from` picks one's own."""

    null_checks: int | None = one(
        "model", count(0, 100), None, "Refits with surrogate designs, to count false voxels.")
    draws: tuple[tuple[int, ...], ...] = many("draws", VOXEL, "Keep this voxel's draws.")

    @property
    def noise_source(self) -> str:
        """The `--noise-regressors` that the model uses: "none" if it has no such option."""
        return getattr(CATALOGUE[self.model].options_from(self), "noise_regressors", "none")
# fmt: on


@dataclass(frozen=True, eq=False)
class Settings(
    GroupOptions,
    StudyOptions,
    SelectionOptions,
    OutputOptions,
    ClusterOptions,
    FitOptions,
    IngestOptions,
    DesignOptions,
    SeriesOptions,
):
    """The options of all steps, which the help lists from last to first. `parse` checks each."""

    @classmethod
    def parse(cls, values: Mapping[str, Any], steps: Collection[str] | None = None) -> Settings:
        """Check `values`, which may only be settings of `steps`. None means "not given"."""
        known = names_of(steps)
        parsed = {}
        for name, value in values.items():
            if name not in known:
                raise InputError(_unknown(name, known))
            if value is not None:
                parsed[name] = _convert(name, value)
        for first, second in EXCLUSIVE:
            if parsed.get(first) and parsed.get(second):
                raise InputError(f"{flag(first)} and {flag(second)} conflict. Give only one.")
        if "nprocs" in parsed:
            parsed["workers"] = parsed.pop("nprocs")
        return cls(**parsed, given=frozenset(parsed))

    @property
    def fits_echoes(self) -> bool:
        """Whether the model takes several echoes."""
        return CATALOGUE[self.model].echoes

    def with_defaults(self, **defaults: Any) -> Settings:
        """These settings, with other defaults for those that the user did not set."""
        return replace(self, **{k: v for k, v in defaults.items() if k not in self.given})


FIELDS = {item.name: item for item in fields(Settings) if item.metadata}

EXCLUSIVE = (
    ("threshold", "fdr"),
    ("workers", "scheduler"),
    ("nprocs", "scheduler"),
    ("nprocs", "workers"),
    *dict.fromkeys(pair for model in CATALOGUE.values() for pair in model.exclusive),
)


def names_of(steps: Collection[str] | None) -> list[str]:
    """The settings that belong to `steps`; all of them for None."""
    return [
        name
        for name, item in FIELDS.items()
        if steps is None or item.metadata["step"] in steps or flag(name) in steps
    ]


def flag(name: str) -> str:
    """A setting's name on the command line."""
    return "--" + name.replace("_", "-")


def arguments(values: Mapping[str, Any]) -> list[str]:
    """The command-line words that give these settings, as `Settings.record` lists them."""
    words = []
    for name, value in values.items():
        about = FIELDS[name].metadata
        if value is None:
            continue
        if about["kind"] is SWITCH:
            words.append(flag(name if value else f"no_{name}"))
            continue
        for item in value if about.get("many") else [value]:
            words += [flag(name), ",".join(map(str, item)) if about["kind"] is VOXEL else str(item)]
    return words


def _unknown(name: str, known: list[str]) -> str:
    if name in FIELDS:
        return f"The setting {name!r} has no use in this step. Remove it."
    close = difflib.get_close_matches(name, known, n=1)
    cure = (
        f"Did you mean {close[0]!r}?"
        if close
        else "`cvdask run --help` lists them, as does help()."
    )
    return f"There is no setting called {name!r}. {cure}"


def _convert(name: str, value: Any) -> Any:
    about = FIELDS[name].metadata
    kind: Kind = about["kind"]
    repeats = about.get("many", False)
    if repeats and kind is not FILE and hasattr(value, "tolist"):
        value = value.tolist()
    if kind.takes_mapping and isinstance(value, Mapping):
        value = list(value.items())
    listed = repeats and isinstance(value, list | tuple | range)
    if listed and kind is VOXEL and value and isinstance(value[0], numbers.Integral):
        listed = False
    converted = []
    for item in value if listed else [value]:
        try:
            converted.append(kind.convert(item))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{flag(name)} is {item!r:.80}. Give {kind.expected}.") from None
    return tuple(converted) if repeats else converted[0]
