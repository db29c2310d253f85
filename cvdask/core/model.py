"""What a model declares about itself.

A declaration is read for `--help`, so it imports nothing heavy. The work is done by the module
that `code` names, which workers import. It has these functions:

- `plan(design, geometry, options)` works out, once, whatever does not depend on the data;
- `summarise(series, voxels, plan, options)` reduces one parcel's (voxel, time) series, complex
  or real, to `Columns` of statistics;
- `learn(region, plan, options)`, if the model `learns`, turns the whole mask's into `Learned`;
- `sample(region, plan, options)` turns one `Region`'s statistics into a `Posterior`;
- `resample(region, plan, options, contrast, count)`, if it `resamples`, gives one parcel's scores,
  and their largest in each resample.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal

from cvdask.core.fields import Options
from cvdask.core.options import SamplerOptions
from cvdask.core.variables import Variable

if TYPE_CHECKING:
    from cvdask.core.notes import Notes
    from cvdask.core.records import Array, Posterior


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """One model. Only one with options of its own may need to override the methods."""

    name: str
    code: str
    methods: Callable[[Mapping[str, Any]], str]
    """Completes "The voxels were fitted with ...", given the maps' attributes and settings."""
    references: Mapping[str, str] = field(default_factory=dict)
    """The full reference for each citation in that text."""
    options: type[SamplerOptions] = SamplerOptions
    exclusive: tuple[tuple[str, str], ...] = ()
    """Pairs of its options that cannot be given together."""
    variables: Mapping[str, Variable] = field(default_factory=dict)
    """Its maps beyond the common ones."""
    data: Literal["complex", "magnitude", "either", "effects"] = "either"
    """What it is fitted to. A model of the subjects' effects is for the group level."""
    threshold: float = 0.5
    alpha: float = 1
    """The family-wise p that a cluster must have, by default."""
    resamples: bool = False
    """Whether it resamples its own statistics. Any other model's clusters get `rotation`'s p."""
    pooled: bool = False
    """Whether one sampler covers the whole image."""
    learns: bool = False
    selectable: bool = True
    """False for a step that runs before any model, and that `--model` does not offer."""
    joint_tests: bool = False
    """Whether it maps contrasts of several rows."""
    reduces: bool = False
    """Whether its `reduce` gives a parcel's `Reduction`s, which `summarise` takes for series."""
    echoes: bool = False
    """Whether it fits several echoes. `summarise` then gets their (sum, voxel, time) sums."""
    exact: bool = False
    """Whether its posterior is computed, so that it runs no chain."""
    revision: int = 1
    """Raised by a release in which it gives other results, so that studies are refitted."""

    @property
    def option_names(self) -> set[str]:
        """The options that it takes."""
        return {item.name for item in fields(self.options) if item.metadata}

    def options_from(self, options: Options) -> SamplerOptions:
        """Its own part of `options`."""
        return options.only(self.options)

    def load(self) -> ModuleType:
        """Its code, imported late: the compiler is slow to start."""
        return import_module(self.code)

    def check(self, options: Any) -> None:
        """Raise `InputError` if its options do not go together."""

    def tune(
        self,
        options: Any,
        sample: Callable[[Any], Posterior],
        active: Callable[[Array], Array],
        notes: Notes,
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Choose options by trial posteriors. Returns those that change, and maps' attributes."""
        return {}, {}

    def counted(self, fit: Mapping[str, Any]) -> str:
        """The change that its probability is of, given the maps' attributes; "" for any change."""
        return ""

    def attributes(self, options: Any) -> dict[str, Any]:
        """What the maps record of its options, beyond their values."""
        return {}
