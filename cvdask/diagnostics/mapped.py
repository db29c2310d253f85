"""Maps as columns over the mask, as the checks and the pages read them."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cvdask.core.catalogue import CATALOGUE
from cvdask.core.conjunctions import split_conjunction
from cvdask.core.maps import event_scales, grid_of, mni_of
from cvdask.core.masked import columns_of
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array, Columns, Design, Grid
from cvdask.core.variables import RESPONSES

if TYPE_CHECKING:
    import xarray as xr

_SHOWN = (
    *("t2star", "echo_independent"),
    *("probability", "active", "mcse", "rhat", "converged", "response", "magnitude"),
    *("percent_change", "percent_change_sd", "effect", "effect_variance", "phase_change"),
    *("subjects", "between_subject_sd", "latency", "z_score", "probability_phase"),
    "p_fwe",
)


@dataclass(frozen=True, eq=False)
class Mapped:
    """A subject's or a group's maps. Voxels are in the order of `parcels.voxels`."""

    grid: Grid
    labels: Array
    mean: Array
    """The image that the maps are shown on."""
    conditions: list[str]
    """The names of the conditions and contrasts."""
    columns: Columns
    """(voxel, condition) maps; `active_alone` is the fit to the magnitude alone, if any."""
    attributes: dict[str, Any]
    label: str
    event_scale: Array
    """(condition,) what the pages multiply sizes by, to show those for one typical event."""
    phase_tie: Array | None = field(default=None, kw_only=True)
    """(condition,) the strength of the phase's tie to the magnitude, if the model learns one."""
    mni: Array | None = field(default=None, kw_only=True)
    """(x, y, z, 3) each voxel's place in MNI space, if it is known."""

    @cached_property
    def parcels(self) -> Parcellation:
        """The index of the mask."""
        return Parcellation(self.labels)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The recorded settings."""
        return json.loads(self.attributes["settings"])

    @property
    def versions(self) -> dict[str, str]:
        """Those of cvdask and its libraries."""
        return json.loads(self.attributes["versions"])

    @property
    def is_complex(self) -> bool:
        """Whether the fit used the phase."""
        return self.attributes.get("data") == "complex"

    @cached_property
    def conjunctions(self) -> dict[str, list[str]]:
        """The maps of each conjunction."""
        texts = json.loads(self.attributes.get("settings", "{}")).get("conjunction", ())
        return dict(map(split_conjunction, texts))

    @property
    def registration(self) -> dict[str, Any]:
        """The record of a subject's registration to the template; empty for other maps."""
        return json.loads(self.attributes.get("registration", "{}"))

    @property
    def is_exact(self) -> bool:
        """Whether the posterior was computed, with no chain."""
        return self.attributes["posterior"] == "exact"

    @property
    def unit(self) -> str:
        """What follows a size: "%", or nothing for a group of another tool's maps."""
        return "" if "effect_units" in self.attributes else "%"

    @property
    def in_units(self) -> str:
        """What follows the name of a size."""
        return f" ({self.unit})" if self.unit else ""

    @property
    def counts(self) -> list[int]:
        """The active voxels of each condition."""
        return self.columns["active"].sum(axis=0).tolist()

    @property
    def rule(self) -> str:
        """What makes a voxel active."""
        about = self.attributes
        if "fdr" in about:
            rule = f"a Bayesian false discovery rate of {about['fdr']:g}"
        else:
            rule = f"a probability above {about['threshold']:g}"
        if about.get("alpha", 1) < 1:
            return f"{rule}, in a cluster with a family-wise p of at most {about['alpha']:g}"
        return rule

    @property
    def counted_change(self) -> str:
        """What an exact probability is of; nothing if the probabilities were sampled."""
        return CATALOGUE[self.attributes["model"]].counted(self.attributes) if self.is_exact else ""

    @cached_property
    def phase_size(self) -> Array:
        """(voxel, condition) the size of the change in phase, in radians."""
        if "phase_change" in self.columns:
            return np.abs(self.columns["phase_change"])
        if not self.is_complex or "magnitude" not in self.columns:
            return np.zeros_like(self.columns["probability"])
        # The paper's models give one complex effect: take the part across the baseline.
        baseline = np.maximum(self.inside(self.mean), 1e-30)[:, None]
        whole, along = self.columns["magnitude"] / baseline, self.columns["percent_change"] / 100
        return np.sqrt(np.maximum(whole**2 - along**2, 0))

    @cached_property
    def phase_led(self) -> Array:
        """(voxel, condition) whether the signal turns further than it grows or shrinks."""
        alone = self.columns["response"] == RESPONSES.index("phase_only")
        turns = self.phase_size > np.abs(self.columns["percent_change"]) / 100
        return (alone | turns) & ~self.is_test

    @cached_property
    def is_test(self) -> Array:
        """(condition,) whether the map is a joint test, which has no effect and no sign."""
        conjoined = np.array([name in self.conjunctions for name in self.conditions])
        return np.isnan(self.columns["effect"]).all(axis=0) & ~conjoined

    @cached_property
    def change(self) -> Array:
        """(voxel, condition) the change of the magnitude; for a joint test, only its size."""
        change = self.columns["percent_change"]
        return np.where(self.is_test, np.abs(change), change)

    @cached_property
    def phase_alone(self) -> Array:
        """(voxel, condition) where the phase probably changes, but the voxel is not active."""
        if "probability_phase" not in self.columns:
            return np.zeros_like(self.columns["active"])
        threshold = self.attributes.get("threshold", CATALOGUE[self.attributes["model"]].threshold)
        return (self.columns["probability_phase"] > threshold) & ~self.columns["active"]

    def inside(self, image: Array) -> Array:
        """An image's values in the mask."""
        return image[tuple(self.parcels.voxels.T)]


@dataclass(frozen=True, eq=False)
class SubjectMaps(Mapped):
    """A subject's maps, with their design."""

    design: Design

    @property
    def order(self) -> list[int]:
        """The conditions by interest: contrasts that found something, large maps, and lags."""
        counts, plain = self.counts, [name in self.design.conditions for name in self.conditions]
        ranked = sorted(range(len(counts)), key=lambda k: (plain[k] or not counts[k], -counts[k]))
        return sorted(ranked, key=lambda k: self.design.is_lag(self.conditions[k]))


def maps_in_mask(maps: xr.Dataset, label: str) -> dict[str, Any]:
    """The fields of `Mapped`."""
    labels = maps["parcel"].values
    voxels = Parcellation(labels).voxels
    shape = len(voxels), maps.sizes["condition"]
    return {
        "grid": grid_of(maps),
        "labels": labels,
        "mean": maps["mean_image"].values,
        "conditions": maps["condition"].values.tolist(),
        "columns": {
            k: np.broadcast_to(columns_of(maps[k], voxels), shape) for k in _SHOWN if k in maps
        },
        "attributes": dict(maps.attrs),
        "label": label,
        "mni": mni_of(maps),
        "event_scale": event_scales(maps),
        "phase_tie": maps["phase_tie"].values if "phase_tie" in maps.coords else None,
    }
