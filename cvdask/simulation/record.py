"""A simulated experiment and its truth."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvdask.core.records import Array


@dataclass(frozen=True, eq=False)
class Simulation:
    """One run, with the true maps that a fit should find."""

    series: Array
    """(x, y, z, time) complex64."""
    regressor: Array
    """(time,) the expected response, with a peak of 1."""
    events: dict[str, Array]
    """The columns of a BIDS events table: onset, duration and trial_type."""
    tr: float
    affine: Array
    baseline: Array
    """(x, y, z) the magnitude at rest."""
    magnitude_change: Array
    """(x, y, z) the signed change of the magnitude at the response's peak, in scanner units."""
    phase_change: Array
    """(x, y, z) the signed change of the phase at the response's peak, in radians."""
    phase_is_field: bool = False
    """Whether that change is a dipole field, which reaches far beyond the voxels that respond."""
    siemens: bool = False
    """Whether the files hold a Siemens scanner's integers, and not floats and radians."""
    sidecar: dict[str, Any] = field(default_factory=dict)
    """Further entries for the sidecars."""
    motion: Array | None = None
    """(time, 6) the true motion, where there is any."""
    latency: Array | None = None
    """(x, y, z) the seconds by which each response follows `regressor`, where they differ."""
    echoes: dict[float, Array] = field(default_factory=dict)
    """Each echo's series by its time, if there are several. The true changes are then those at
    30 ms, and `series` is the echo nearest to that."""
    t2star: Array | None = None
    """(x, y, z) in seconds, with several echoes."""
    echo_independent_change: Array | None = None
    """(x, y, z) percent by which every echo follows the task alike. It is not `active`."""

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.series.shape))
        return f"Simulation of {shape} values, TR {self.tr:g} s, {self.active.sum()} active voxels"

    @property
    def active(self) -> Array:
        """(x, y, z) true where the magnitude responds, or the phase if that is no field."""
        return (self.magnitude_change != 0) | (self.phase_change != 0) & (not self.phase_is_field)

    @property
    def percent_change(self) -> Array:
        """(x, y, z) the change of the magnitude, in percent of the baseline."""
        return 100 * self.magnitude_change / np.where(self.baseline > 0, self.baseline, np.inf)
