"""The plain records that pass between layers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from cvdask.core import display
from cvdask.core.errors import InputError
from cvdask.core.text import listing

if TYPE_CHECKING:
    import os

    import pandas as pd
    from matplotlib.figure import Figure

from cvdask.core.notes import Note

Array = NDArray[Any]

Columns = dict[str, Array]
"""Named arrays whose first axis is the voxel, so that any can be joined or subset alike."""

Encoding = Literal["magnitude", "polar", "cartesian", "complex"]

REFERENCE_ECHO_TIME = 0.030
"""Seconds: where BOLD contrast peaks at 3 T. The effects of several echoes are stated at it."""

FIELD_WIDTH = 12.0
"""Millimetres: the SD of the in-plane Gaussian that parts a broad field from a local one."""

NOISE = "shared_noise_"
"""How the names of the noise regressors start, after their run's."""
_NOISE_NAME = re.compile(rf"run-\d+:{NOISE}(magnitude|phase)_\d+")


def join_columns(pieces: Sequence[Columns]) -> Columns:
    """The pieces' voxels, one after another."""
    names = pieces[0] if pieces else ()
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in names}


MNI_CODE = 4
"""NIfTI's code for the space of an MNI 152 template."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The input's voxel grid, in the file's own voxel order."""

    shape: tuple[int, int, int]
    affine: Array
    space_code: int = 2
    """The NIfTI code of the space that the affine maps to; 0 if the file gave no orientation."""
    slice_axis: int = 2
    """The axis along which slices were acquired."""

    @property
    def voxel_size(self) -> Array:
        """The edges of a voxel, in millimetres."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)


@dataclass(frozen=True, eq=False)
class Run:
    """One run whose headers have been read, and whose volumes have not."""

    encoding: Encoding
    parts: tuple[Any, ...]
    """The nibabel images: (magnitude), (magnitude, phase), (real, imaginary) or (complex)."""
    names: tuple[str, ...]
    """What messages call each part: its path, where it has one."""
    volumes: int
    tr: float
    start_time: float = 0.0
    """Seconds from the start of a volume to the moment that its values stand for."""
    slice_times: tuple[float, ...] | None = None
    """Seconds from the start of a volume to each slice, by index along the slice axis."""
    phase_units: str | None = None
    """The units that the user or the sidecar stated, if either did."""
    echo_times: tuple[float, ...] = ()
    """Seconds, in rising order, if the run has several echoes. `parts` are then the first's."""
    later_echoes: tuple[Run, ...] = ()

    @property
    def echoes(self) -> tuple[Run, ...]:
        """Every echo, from the first."""
        return (self, *self.later_echoes)


@dataclass(frozen=True, eq=False)
class Series:
    """One or more runs on one grid."""

    runs: tuple[Run, ...]
    grid: Grid
    notes: tuple[Note, ...] = ()
    made_with: dict[str, Any] = field(default_factory=dict)
    """A record of the settings that it was read with."""
    stored_valid: Array | None = None
    """(time,) the volumes that its store holds, if it was read back from one."""

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.grid.shape))
        size = " × ".join(f"{edge:.3g}" for edge in self.grid.voxel_size)
        lines = [f"Series of {shape} voxels of {size} mm"]
        for number, run in enumerate(self.runs, 1):
            parts = f"{run.encoding}: {', '.join(run.names)}"
            if run.echo_times:
                times = ", ".join(f"{1000 * time:g}" for time in run.echo_times)
                parts = f"echoes at {times} ms, the first {parts}"
            lines.append(f"run {number}: {run.volumes} volumes, TR {run.tr:g} s, {parts}")
        return "\n  ".join(lines)

    @property
    def has_phase(self) -> bool:
        """Whether the runs are complex. They all are, or none is."""
        return self.runs[0].encoding != "magnitude"

    @property
    def echo_count(self) -> int:
        """How many echoes each run has."""
        return len(self.runs[0].echoes)


@dataclass(frozen=True, eq=False)
class Timing:
    """The events behind a design, kept so that it can be built again with other onsets."""

    onset: Array
    """(event,) seconds from the start of the event's run, with the shift already added."""
    duration: Array
    amplitude: Array
    condition: Array
    """(event,) index into the design's conditions."""
    run: Array
    sample_times: Array
    """(group, time) seconds from the start of its run at which each volume was sampled."""
    hrf: str
    curves: Array | None = None
    """(basis function, lag) responses to an impulse at `design.hrf.LAGS`, in place of `hrf`'s."""
    lags: tuple[float, ...] = ()
    """For a finite impulse response, its evenly spaced lags in seconds, from 0."""


@dataclass(frozen=True, eq=False)
class Design:
    """The regressors of all runs, stacked in time."""

    conditions: tuple[str, ...]
    task: Array
    """(group, time, regressor) expected responses; 1 is the peak of the reference response.

    Voxels with one HRF that were acquired at one moment share a group, and the middle group is a
    typical one. Each condition has one regressor for each basis function, side by side.
    """
    nuisance: Array
    """(time, column): each run's own constant, drift and confounds, zero in the other runs."""
    nuisance_names: tuple[str, ...]
    run: Array
    """(time,) the run of each volume, from 0, in rising order."""
    valid: Array
    """(time,) false where a volume is censored: its values must have no effect at all."""
    tr: tuple[float, ...]
    """Each run's repetition time, in seconds."""
    slice_group: Array | None = None
    """(slice,) the group of each slice; None if there is one group."""
    slice_axis: int = 2
    voxel_group: Array | None = None
    """(x, y, z) in place of `slice_group`, once voxels have HRFs of their own. It is not stored."""
    contrasts: dict[str, Array] = field(default_factory=dict)
    """What is mapped, by name: a (row, regressor) matrix. One row is a t contrast, more are F."""
    basis: tuple[str, ...] = ("",)
    """The names of a condition's basis functions. The single one of a fixed HRF has none."""
    modulators: tuple[str, ...] = ()
    """The conditions whose events are only copies of another's, with centred amplitudes."""
    run_numbers: tuple[int, ...] = ()
    """What a batch's --censor calls each run, if the task has others that are not fitted."""
    timing: Timing | None = None
    """None for a ready regressor."""
    notes: tuple[Note, ...] = ()
    made_with: dict[str, Any] = field(default_factory=dict)
    """A record of the settings that it was built with. Stores keep it with their other settings."""

    def __repr__(self) -> str:
        runs, censored = len(self.tr), (~self.valid).sum()
        source = f"{self.timing.hrf} HRF" if self.timing else "ready regressors"
        source += f", at {len(self.task)} slice times" * (len(self.task) > 1)
        contrasts = [name for name in self.contrasts if name not in self.conditions]
        nuisance = dict.fromkeys(name.partition(":")[2] for name in self.nuisance_names)
        return (
            f"Design of {len(self.run)} volumes in {runs} run{'s' * (runs > 1)}, "
            f"{censored} censored"
            f"\n  conditions: {listing(self.conditions, 8)} ({source})"
            f"\n  contrasts: {listing(contrasts, 8) or 'none'}"
            f"\n  nuisance: {listing(nuisance, 4)} ({len(self.nuisance_names)} in all runs)"
        )

    def to_frame(self, slice_index: int | None = None) -> pd.DataFrame:
        """The design matrix. `ingest` may still drop dummy volumes and add motion confounds.

        Parameters
        ----------
        slice_index : int, optional
            The slice, from 0, at whose times the task is sampled (default: mid-volume's slice).

        Returns
        -------
        pandas.DataFrame
            A row for each uncensored volume, by `run` (from 1) and `volume` (from 0). The columns
            are the conditions, then each run's constant, drift and standardised confounds.

        Examples
        --------
        >>> design.to_frame().columns[:2].tolist()
        ['task', 'run-1:constant']
        """
        import pandas as pd

        group, groups = len(self.task) // 2, self.slice_group
        if slice_index is not None and groups is not None:
            if slice_index not in range(len(groups)):
                raise InputError(f"slice_index is {slice_index!r}. Give 0 to {len(groups) - 1}.")
            group = groups[slice_index]
        volume = np.arange(len(self.run)) - np.searchsorted(self.run, self.run)
        index = pd.MultiIndex.from_arrays([self.run + 1, volume], names=["run", "volume"])
        columns = [*self.regressors, *self.nuisance_names]
        matrix = np.hstack([self.task[group], self.nuisance])
        return pd.DataFrame(matrix, index, columns)[self.valid]

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the design matrix, with each column scaled to its largest value.

        Parameters
        ----------
        path : path, optional
            A file to save, such as a PDF or a PNG. Without it, the figure is pyplot's, so a
            notebook or `pyplot.show()` shows it.

        Returns
        -------
        matplotlib.figure.Figure
            Time runs across, and the conditions are on top.

        Examples
        --------
        >>> figure = design.plot("design.png")
        """
        with display.new_figure(path) as figure:
            display.draw_design(figure, self.to_frame(), self.task.shape[2], self.run, self.valid)
        return figure

    @property
    def regressors(self) -> list[str]:
        """The names of the columns of `task`."""
        return [f"{c}:{b}" if b else c for c in self.conditions for b in self.basis]

    @property
    def is_ready(self) -> Array:
        """(regressor,) whether each was given as it is, and not as events."""
        has_events = np.isin(
            range(len(self.conditions)), self.timing.condition if self.timing else []
        )
        return ~has_events.repeat(len(self.basis))

    def contrast_of(self, weights: Array) -> Array:
        """The matrix that applies (row, condition) weights to each basis function in turn."""
        return np.kron(np.atleast_2d(weights), np.eye(len(self.basis))) + 0.0

    def condition_contrasts(self) -> dict[str, Array]:
        """For each condition, the contrast that asks whether it has any response."""
        units = map(self.contrast_of, np.eye(len(self.conditions)))
        return dict(zip(self.conditions, units, strict=True))

    def weights_of(self, name: str) -> Array:
        """The (row, condition) weights of a map, whichever basis functions they apply to."""
        matrix, size = self.contrasts[name], len(self.basis)
        return matrix[::size].reshape(-1, len(self.conditions), size).sum(axis=2)

    def is_lag(self, name: str) -> bool:
        """Whether a map is one basis function's part of a condition or a contrast."""
        return len(self.contrasts[name]) < len(self.basis)

    def by_regressor(self) -> Design:
        """The design with each of its regressors as a contrast, and no other."""
        units = np.eye(self.task.shape[2])[:, None]
        return replace(self, contrasts={str(number): row for number, row in enumerate(units)})

    @property
    def noise_regressors(self) -> Columns:
        """The nuisance columns that a fit has found in the series itself, by name."""
        columns = zip(self.nuisance_names, self.nuisance.T, strict=True)
        return {name: column for name, column in columns if _NOISE_NAME.fullmatch(name)}

    def with_noise_regressors(self, columns: Columns) -> Design:
        """The design with these noise regressors, in place of any that it has."""
        kept = [not _NOISE_NAME.fullmatch(name) for name in self.nuisance_names]
        return replace(
            self,
            nuisance=np.column_stack([self.nuisance[:, kept], *columns.values()]),
            nuisance_names=(*compress(self.nuisance_names, kept), *columns),
        )

    @property
    def learns_hrf(self) -> bool:
        """Whether a fit is to replace the canonical HRF of `task` by learned ones."""
        return self.timing is not None and self.timing.hrf == "learned"

    def group_of(self, voxels: Array) -> Array:
        """The group of each of the (voxel, 3) grid indices."""
        if self.voxel_group is not None:
            return self.voxel_group[tuple(voxels.T)]
        if self.slice_group is None:
            return np.zeros(len(voxels), dtype=np.intp)
        return self.slice_group[voxels[:, self.slice_axis]]


@dataclass(frozen=True, eq=False)
class HrfFamily:
    """A design's regressors under each HRF that may be learned."""

    design: Design
    latency: Array
    """(hrf,) seconds later than the canonical HRF."""
    width: Array
    """(hrf,) over the canonical one's."""
    task: Array
    """(candidate, time, condition)."""
    candidate: Array
    """(slice group, hrf) the index into `task`."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a model may know of the space that it is fitted in."""

    grid: Grid
    by_slice: bool
    mask_size: int
    """How many voxels the whole mask has, even if only some parcels are fitted."""

    @property
    def split_axis(self) -> int | None:
        """The axis across which no voxels are neighbours, if each slice is an image of its own."""
        return self.grid.slice_axis if self.by_slice else None


@dataclass(frozen=True, eq=False)
class Reduction:
    """What a model keeps of one parcel's series, to fit any contrast of one design without it."""

    columns: Columns
    shared: dict[str, Array]
    """What the voxels have in common. Each array has the same shape in every parcel."""


@dataclass(frozen=True, eq=False)
class Region:
    """The voxels that one run of a sampler covers: a parcel, or a pooled image."""

    number: int
    """The parcel's number, which seeds the sampler together with the run's seed."""
    voxels: Array
    """(voxel, 3) grid indices."""
    statistics: Columns
    traced: Array
    """Indices of the voxels whose draws the user asked for."""
    learned: Any = None
    """`Learned.shared`, for a model that learns."""
    tests: Sequence[Any] = ()
    """`Learned.tests`."""


@dataclass(frozen=True, eq=False)
class Learned:
    """What a model learned from the statistics of the whole mask."""

    shared: Any
    """A few numbers for every parcel's sampler."""
    statistics: Columns | None = None
    """Columns that replace the statistics, with the same rows."""
    attributes: dict[str, Any] = field(default_factory=dict)
    """Numbers, or short arrays of them, that the maps record."""
    tests: Sequence[Any] = ()
    """How each contrast is resampled, for its family-wise p."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """What a sampler found, for a region or for the whole mask."""

    maps: Columns
    """(voxel, contrast) arrays, named as in `cvdask.core.variables`."""
    draws: Columns = field(default_factory=dict)
    """(traced voxel, contrast, chain, draw) arrays, after burn-in."""
