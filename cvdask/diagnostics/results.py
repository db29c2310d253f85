"""What the checks of a fit give. Beside the maps, a page needs nothing else."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cvdask.core.records import Array


@dataclass(frozen=True, eq=False)
class NullCheck:
    """The false positives of surrogate regressors."""

    active: list[int]
    """For each regressor, the active voxels among those `tested`."""
    tested: int
    voxels: int
    """The size of the whole mask."""

    @property
    def in_mask(self) -> list[int]:
        """The counts, scaled up to the whole mask."""
        return [round(count * self.voxels / self.tested) for count in self.active]


@dataclass(frozen=True, eq=False)
class NoiseCheck:
    """The size of the residuals, as a share of the baseline."""

    levels: Array
    """(channel, time) of the magnitude and, if it was fitted, the phase. NaN where censored."""
    spikes: Array
    """(time,) the volumes whose magnitude is far noisier than the rest of their run."""

    @property
    def phase_excess(self) -> float:
        """The phase's noise over the magnitude's. Thermal noise alone makes it 1."""
        magnitude, phase = np.sqrt(np.nanmean(self.levels**2, axis=1))
        return float(phase / max(magnitude, 1e-30))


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
    lags: bool = False
    """Whether to leave the onsets as they are loses much of the evidence, however small the lag."""
    tr_factor: float | None = None
    """The multiple of the TR that fits far better than any shift, or else 1. None if not tried."""
    tr_voxels: int = 0
    """How many voxels clearly follow the design at such another TR."""
    tr_scores: Array | None = None
    """(2, multiple) if there is such a TR: the multiples tried, rising, and their scores."""

    @property
    def loss(self) -> float:
        """The share of the best shift's evidence that the design loses as it is."""
        return float(1 - self.scores[self.unshifted] / max(self.scores[self.best], 1e-30))

    @property
    def unshifted(self) -> int:
        """The index of the design as it was fitted."""
        return int(np.abs(self.shifts).argmin())


@dataclass(frozen=True, eq=False)
class Trace:
    """One channel of a cluster's mean series, less drift and confounds. NaN where censored."""

    condition: int
    cluster: int
    """Its rank, from 0."""
    channel: str
    data: Array
    fit: Array
    voxels: int


@dataclass(frozen=True, eq=False)
class SeriesQuality:
    """What ingest measured of the series."""

    has_phase: bool
    mean: Array
    """(x, y, z) the mean image, also outside the mask."""
    tsnr: Array
    """(voxel,)"""
    motion: Array | None
    """(time, 6) translations in millimetres, then rotations in radians."""
    mean_phase: Array | None
    """(2, time) the image's, before and after correction; None if it was not corrected."""


@dataclass(frozen=True)
class Finding:
    """One line of the verdict."""

    code: str
    """That of a check, or of a warning among the maps' notes."""
    level: Literal["pass", "warn", "info", "skip"]
    """A check that did not run, or could not judge, is a `skip`."""
    text: str


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The checks of one subject's fit. Voxels are those of the mask, in the parcels' order."""

    quality: SeriesQuality
    timing: TimingCheck
    noise: NoiseCheck
    null_check: NullCheck | str | None
    """None unless `--null-checks` asks for it. Text says why one that was wanted is missing."""
    active_alone: Array | None
    """(voxel, condition) active in the magnitude-only refit; None if the fit used no phase."""
    in_part: bool
    """Whether that refit left out the parcels with no sign of a response."""
    clusters: Array
    """(voxel, condition) each voxel's cluster, from 0; -1 where it is not active."""
    peaks: list[list[int]]
    """For each condition, the voxel of each cluster's peak."""
    traces: list[Trace]
    findings: list[Finding]
