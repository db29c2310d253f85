"""Noise regressors from the series itself: time courses that many voxels share.

They are principal components of the residuals, in voxels whose magnitude is quiet. Residuals
lack the part of a component that falls on the task by chance, which is the part that does harm.
Left out, it would shrink the errors and leave the estimates as noisy as they were. So it is
estimated, from how much of the component's spatial pattern the effect maps hold, and added to the
regressor. Least squares then allows for the regressor as it does for any confound.
"""

import numpy as np
from scipy.fft import dct
from scipy.linalg import eigh
from scipy.ndimage import gaussian_filter1d
from scipy.special import chdtri

from cvdask.core.records import NOISE, Array, Columns, Design, Geometry
from cvdask.models.regression import to_frame
from cvdask.models.spatial.smoothing import Smoother
from cvdask.numerics.linalg import orthonormal, without

MOST_COMPONENTS = 8
"""For each axis of each run."""
_VOLUMES_PER_COMPONENT = 15
_COMPONENT_VOXELS = 8000
_ROUNDS = 3
_NEAR = 1.0
"""The SD, in voxels, over which a map's power is averaged."""
_BAND = 3.0
"""The SD, in frequencies, over which spectra are smoothed."""
_LEAST_EXCESS = 2.0
"""A component must have this many times the power that noise without it gives by chance."""
_CHANCE = 1e-5
"""A component that follows the task more closely than this chance may be the response."""


def noise_regressors(
    series: Array, voxels: Array, design: Design, geometry: Geometry, of_magnitude: bool
) -> Columns:
    """Find the regressors in a sample of the mask.

    Parameters
    ----------
    series : (voxel, time), complex or real
    voxels : (voxel, 3) int
        Their grid indices. They must lie in compact groups, such as whole parcels.
    of_magnitude : bool
        Whether the magnitude gives components too, and not only the phase.

    Returns
    -------
    dict of (time,) arrays
        Nuisance columns by name, each of which is 0 outside its run's valid volumes.
    """
    values = to_frame(series, design, polar=True)[0]
    smoother, columns = Smoother(voxels, geometry.grid.voxel_size), {}
    for run in range(len(design.tr)):
        rows = np.flatnonzero((design.run == run) & design.valid)
        task, nuisance = design.task[len(design.task) // 2, rows], design.nuisance[rows]
        fit = _Fit(values[:, 0, rows].T, task, nuisance, rows - rows[0])
        found, quiet = {}, _quiet(fit.effects, smoother)
        if of_magnitude:
            # A component's own share of the task must not make its voxels pass for responding.
            for _ in range(_ROUNDS):
                found["magnitude"], left = _components(fit, quiet)
                quiet = _quiet(left, smoother)
            nuisance = np.hstack([nuisance, found["magnitude"]])
        if values.shape[1] == 2:
            fit = _Fit(values[:, 1, rows].T, task, nuisance, fit.times)
            found["phase"] = _components(fit, quiet)[0]
        for axis, courses in found.items():
            for number, course in enumerate(courses.T, 1):
                column = np.zeros(len(design.run))
                column[rows] = course / course.std()
                columns[f"run-{run + 1}:{NOISE}{axis}_{number}"] = column
    return columns


class _Fit:
    """Least squares on one run's (time, voxel) values, in units of each voxel's noise.

    `times` are the volumes' numbers within the run.
    """

    def __init__(self, values: Array, task: Array, nuisance: Array, times: Array) -> None:
        nuisance = orthonormal(nuisance)
        task = without(task[:, task.any(axis=0)], nuisance)
        fitted = np.hstack([nuisance, orthonormal(task)])
        self.times, self.dof = times, len(values) - fitted.shape[1]
        # Scaled so that each estimate has unit variance in white noise of unit variance.
        estimators = np.linalg.pinv(task, rcond=1e-6)
        sizes = np.linalg.norm(estimators, axis=1)
        seen = sizes > 1e-9 * sizes.max(initial=0)
        self.task, self.estimators = task[:, seen] * sizes[seen], estimators[seen].T / sizes[seen]
        self.residuals = without(values, fitted.astype(np.float32))
        spread = np.linalg.norm(self.residuals, axis=0) / np.float32(max(self.dof, 1) ** 0.5)
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-5 * spread.max())
        self.residuals *= scale
        self.effects = self.estimators.T.astype(np.float32) @ values * scale
        """(regressor, voxel)."""


def _quiet(effects: Array, smoother: Smoother) -> Array:
    """(regressor, voxel) weights: 1, or less as far as the effects nearby are larger than usual."""
    power = smoother.means(effects.T**2, _NEAR).T + 1e-6
    return 1 / np.maximum(power / np.median(power, axis=1, keepdims=True), 1)


def _components(fit: _Fit, quiet: Array) -> tuple[Array, Array]:
    """The (time, component) regressors, and the (regressor, voxel) effects that they leave."""
    courses = _shared_courses(fit, quiet)
    patterns = courses.T.astype(np.float32) @ fit.residuals
    shares = np.empty((len(quiet), len(patterns)), np.float32)
    for share, effect, weights in zip(shares, fit.effects, quiet, strict=True):
        weighted = patterns * weights
        share[:] = np.linalg.lstsq(weighted @ patterns.T, weighted @ effect)[0]
    bands = gaussian_filter1d(_spectra(fit.estimators, fit.times), _BAND, axis=0)
    squares = shares**2 / (bands.T @ _spectra(courses, fit.times))
    kept = squares.max(axis=0, initial=0) < chdtri(1, _CHANCE / max(len(shares), 1))
    return (courses + fit.task @ shares)[:, kept], fit.effects - shares[:, kept] @ patterns[kept]


def _shared_courses(fit: _Fit, quiet: Array) -> Array:
    """The leading principal components, as far as they stand out from independent noise.

    Slow noise has slow components even if no two voxels share it, so each component is held
    against the voxels' mean spectrum, and against the largest that so few voxels give by chance
    (the edge of Marchenko and Pastur's law).
    """
    if not (count := min(MOST_COMPONENTS, max(fit.dof // _VOLUMES_PER_COMPONENT - 1, 0))):
        return fit.task[:, :0]
    residuals, times, weights = fit.residuals, fit.times, quiet.min(axis=0, initial=1)
    some = slice(None, None, -(-len(weights) // _COMPONENT_VOXELS))
    sample, weights = residuals[:, some] * np.sqrt(weights[some]), weights[some]
    last = len(sample) - 1
    powers, courses = eigh(
        (sample @ sample.T).astype(float), subset_by_index=(last + 1 - count, last)
    )
    powers, courses = powers[::-1], courses[:, ::-1]
    spectrum = _spectra(sample, times).sum(axis=1)
    edge = (1 + np.sqrt(fit.dof * (weights**2).sum()) / weights.sum()) ** 2
    shared = powers > _LEAST_EXCESS * edge * (spectrum @ _spectra(courses, times))
    return (courses * np.sign((courses**3).sum(axis=0) + 1e-300))[:, shared]


def _spectra(columns: Array, times: Array) -> Array:
    """The (frequency, column) power of columns that are given at `times`, and are 0 between."""
    whole = np.zeros((times[-1] + 1, columns.shape[1]), columns.dtype)
    whole[times] = columns
    return dct(whole, axis=0, norm="ortho") ** 2
