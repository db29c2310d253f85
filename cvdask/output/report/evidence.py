"""All that a page is drawn from."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvdask.io.store import Contents
from cvdask.parcellation import Parcellation
from cvdask.records import Array, Columns, Design
from cvdask.variables import RESPONSES

SHOWN = (
    *("probability", "active", "mcse", "rhat", "response", "magnitude"),
    *("percent_change", "percent_change_sd", "effect", "effect_variance", "phase_change"),
)
"""The maps that the page needs, where the model gives them."""


@dataclass(frozen=True, eq=False)
class TimingCheck:
    """How well the design fits the magnitude when all onsets are moved."""

    shifts: Array
    scores: Array
    """(shift,) the log likelihood ratios beyond what chance gives, summed over voxels."""
    voxels: Array
    """(shift,) how many voxels clearly follow the design."""
    tested: int
    best: int
    """The index of the shift that fits best."""
    conclusive: bool
    """Whether any shift fits enough voxels to judge by."""
    fires: bool
    """Whether the best shift fits far better than none."""

    @property
    def unshifted(self) -> int:
        """The index of the design as it was fitted."""
        return int(np.abs(self.shifts).argmin())


@dataclass(frozen=True, eq=False)
class Trace:
    """One channel of a cluster's mean series, less drift and confounds. NaN where censored."""

    channel: str
    data: Array
    fit: Array
    voxels: int


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fit and its checks. Voxels are in the order of `parcels.voxels`."""

    contents: Contents
    design: Design
    attributes: dict[str, Any]
    columns: Columns
    """(voxel, condition) maps; `active_alone` is the fit to the magnitude alone, if any."""
    null_check: list[int] | str
    """The voxels that each made-up design marked, or why there are no such counts."""
    timing: TimingCheck
    arguments: list[str]
    """The flags that repeat the run."""
    label: str

    @cached_property
    def parcels(self) -> Parcellation:
        """The index of the mask."""
        return Parcellation(self.contents.labels)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The recorded settings."""
        return json.loads(self.attributes["settings"])

    @property
    def conditions(self) -> list[str]:
        """The names of the conditions and contrasts."""
        return list(self.design.contrasts)

    @property
    def is_complex(self) -> bool:
        """Whether the fit used the phase."""
        return self.attributes["data"] == "complex"

    @property
    def counts(self) -> list[int]:
        """The active voxels of each condition."""
        return self.columns["active"].sum(axis=0).tolist()

    @property
    def rule(self) -> str:
        """What makes a voxel active."""
        if "fdr" in self.attributes:
            return f"a Bayesian false discovery rate of {self.attributes['fdr']:g}"
        return f"a probability above {self.attributes['threshold']:g}"

    @cached_property
    def phase_size(self) -> Array:
        """(voxel, condition) the size of the change in phase, in radians."""
        if "phase_change" in self.columns:
            return np.abs(self.columns["phase_change"])
        if not self.is_complex:
            return np.zeros_like(self.columns["probability"])
        # The paper's models give one complex effect: take the part across the baseline.
        baseline = np.maximum(self.inside(self.contents.quality["mean"]), 1e-30)[:, None]
        whole, along = self.columns["magnitude"] / baseline, self.columns["percent_change"] / 100
        return np.sqrt(np.maximum(whole**2 - along**2, 0))

    @cached_property
    def phase_led(self) -> Array:
        """(voxel, condition) whether the signal turns further than it grows or shrinks."""
        alone = self.columns["response"] == RESPONSES.index("phase_only")
        return alone | (self.phase_size > np.abs(self.columns["percent_change"]) / 100)

    def inside(self, image: Array) -> Array:
        """An image's values in the mask."""
        return image[tuple(self.parcels.voxels.T)]
