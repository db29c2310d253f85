"""Which changes count as a response."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cvdask.core.fields import choice, number, one
from cvdask.core.model import Model
from cvdask.core.options import SamplerOptions

LEAST_ERRORS = 0.65
"""The default minimum size of a change, in standard errors of the voxel's estimate."""


# fmt: off
@dataclass(frozen=True, eq=False)
class EffectOptions(SamplerOptions):
    """What `probability` is the probability of."""

    min_effect: float | None = one(
        "model", number("PERCENT", 0, 1e4, closed=True), None,
        "The probability is that of a change larger than this (default: 0.65 standard errors).")
    sign: str = one(
        "model", choice("positive", "negative", "both"), "both",
        "Which changes count as active: rises of the magnitude, falls, or any.")
# fmt: on


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialModel(Model):
    """A model whose posterior is the spatial stage's."""

    options: type[SamplerOptions] = EffectOptions
    threshold: float = 0.7
    alpha: float = 0.05
    resamples: bool = True
    learns: bool = True
    exact: bool = True

    def counted(self, fit: Mapping[str, Any]) -> str:
        """A change of some size."""
        return counted_change(fit)

    def attributes(self, options: EffectOptions) -> dict[str, Any]:
        """What counted as a response."""
        if options.min_effect is None:
            return {"min_effect_se": LEAST_ERRORS, "sign": options.sign}
        return {"min_effect": options.min_effect, "sign": options.sign}


def counted_change(fit: Mapping[str, Any]) -> str:
    """Such as "a rise of more than 0.2%", from the maps' attributes."""
    change = {"positive": "rise", "negative": "fall", "both": "change"}[fit["sign"]]
    if "min_effect_se" in fit:
        return f"a {change} of more than {fit['min_effect_se']:g} standard errors"
    return f"a {change} of more than {fit['min_effect']:g}{'%' * ('effect_units' not in fit)}"
