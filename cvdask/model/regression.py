"""Least squares in each voxel's own frame: the first step of every model.

To test one contrast, the design is rotated so that the contrast is one regressor x, orthogonal
to all the rest. What remains of a series once the rest is removed is then
`residuals + estimate * x`, and the residuals are the same for every contrast.
"""

from dataclasses import dataclass

import numpy as np

from cvdask.records import Array, Design

_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Projection:
    """A design, made ready for least squares. Censored volumes are zero in every regressor."""

    design: Design
    nuisance: Array
    """(time, column) orthonormal basis of the nuisance regressors."""
    task: Array
    """(group, time, condition) orthonormal basis of what the conditions add to it."""
    regressors: Array
    """(group, contrast, time) each contrast's x."""
    task_mean: Array
    """(group, time) weights that give the responses' share of a series' mean."""

    @property
    def degrees_of_freedom(self) -> int:
        """Valid volumes less the regressors."""
        return int(self.design.valid.sum()) - self.nuisance.shape[1] - self.task.shape[2]

    def pairs(self, lag: int = 1) -> Array:
        """Every t for which t and t - lag are valid volumes of one run."""
        run, valid = self.design.run, self.design.valid
        return lag + np.flatnonzero(valid[lag:] & valid[:-lag] & (run[lag:] == run[:-lag]))


@dataclass(frozen=True, eq=False)
class Regression:
    """A parcel's fit, in scanner units. Axis 0 is the magnitude and axis 1, if any, the phase."""

    residuals: Array
    """(voxel, axis, time), zero at censored volumes."""
    estimate: Array
    """(voxel, axis, contrast)."""
    baseline: Array
    """(voxel,) the magnitude at rest."""
    angle: Array
    """(voxel,) the mean phase of the first run: it turns an effect back to the scanner's frame."""
    group: Array
    """(voxel,) the slice-timing group."""


def project(design: Design) -> Projection:
    """Orthogonalise the design over its valid volumes, and rotate it for each contrast."""
    valid = design.valid[:, None]
    nuisance = _orthonormal(design.nuisance * valid)
    task = design.task * valid
    mean = task.sum(axis=1, keepdims=True) / valid.sum()
    basis, triangle = np.linalg.qr(task - nuisance @ (nuisance.T @ task))
    estimators = np.linalg.solve(triangle, basis.transpose(0, 2, 1))
    weights = np.array(list(design.contrasts.values()), dtype=float) @ estimators
    task_mean = (mean @ estimators)[:, 0]
    # With next to no rest the resting level is less certain than one volume: keep the mean.
    task_mean *= (task_mean**2).sum(axis=1, keepdims=True) <= 1
    regressors = weights / (weights**2).sum(axis=2, keepdims=True)
    return Projection(design, nuisance, basis, regressors, task_mean)


def regress(
    series: Array, voxels: Array, projection: Projection, precision: type = np.float64
) -> Regression:
    """Fit a (voxel, time) series, complex or real, whose grid indices are `voxels`.

    The series is centred first, so residuals of float32 `precision` are as exact as the store.
    """
    values, level, angle = _to_frame(series, projection.design, precision)
    count, axes, volumes = values.shape
    flat, nuisance = values.reshape(-1, volumes), projection.nuisance.astype(precision, copy=False)
    flat -= (flat @ nuisance) @ nuisance.T
    group = projection.design.group_of(voxels)
    estimate = np.empty((count, axes, projection.regressors.shape[1]))
    for number in np.unique(group):
        rows = slice(None) if len(projection.task) == 1 else group == number
        x, basis = projection.regressors[number], projection.task[number]
        loadings = values[rows].reshape(-1, volumes) @ basis.astype(precision)
        estimate[rows] = (loadings @ ((x @ basis).T / (x**2).sum(axis=1))).reshape(-1, axes, len(x))
        level[rows] -= loadings[::axes] @ (projection.task_mean[number] @ basis)
        values[rows] -= np.dot(loadings, basis.T.astype(precision)).reshape(-1, axes, volumes)
    return Regression(values, estimate, np.maximum(np.abs(level), 1e-30), angle, group)


def _orthonormal(columns: Array) -> Array:
    norms = np.linalg.norm(columns, axis=0)
    basis, strength, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], False)
    return np.ascontiguousarray(basis[:, strength > _RANK_TOLERANCE * strength[0]])


def _to_frame(series: Array, design: Design, precision: type) -> tuple[Array, Array, Array]:
    """Centre each run, turn it by its mean phase and bring it to the common scale.

    Returns the (voxel, axis, time) values, their mean magnitude, and the first run's angle.
    """
    is_complex = np.iscomplexobj(series)
    values = np.zeros((len(series), 1 + is_complex, series.shape[1]), precision)
    runs = [
        np.flatnonzero((design.run == run) & design.valid)
        for run in np.unique(design.run[design.valid])
    ]
    spans = [slice(t[0], t[-1] + 1) if t[-1] - t[0] + 1 == len(t) else t for t in runs]
    gains = np.ones((len(runs), len(series)))
    if len(runs) > 1:
        sizes = np.array([np.abs(series[:, span]).mean(axis=1, dtype=float) for span in spans])
        np.divide(sizes.mean(axis=0), sizes, out=gains, where=sizes > 0)
    level = np.zeros(len(series))
    angles = []
    for span, gain in zip(spans, gains, strict=True):
        part = series[:, span].astype(np.result_type(precision, 1j) if is_complex else precision)
        mean = part.mean(axis=1)
        part -= mean[:, None]
        angles.append(np.angle(mean) * is_complex)
        factor = gain * np.exp(-1j * angles[-1]) if is_complex else gain
        part *= factor.astype(part.dtype)[:, None]
        values[:, 0, span] = part.real
        if is_complex:
            values[:, 1, span] = part.imag
        level += np.abs(mean) * gain * part.shape[1] / design.valid.sum()
    return values, level, angles[0]
