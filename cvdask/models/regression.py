"""Least squares in each voxel's own frame: the first step of every model.

To test one contrast, the design is rotated so that the contrast is one regressor x, orthogonal
to all the rest. What remains of a series once the rest is removed is then
`residuals + estimate * x`, and the residuals are the same for every contrast. A contrast of
several rows has an x and an estimate for each. These x are orthogonal only to the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvdask.core.records import Array, Design
from cvdask.numerics.functions import f32
from cvdask.numerics.jit import kernel
from cvdask.numerics.linalg import orthonormal


@dataclass(frozen=True, eq=False)
class Projection:
    """A design, made ready for least squares. Censored volumes are zero in every regressor."""

    design: Design
    nuisance: Array
    """(time, column) orthonormal basis of the nuisance regressors."""
    task: Array
    """(group, time, regressor) orthonormal basis of what the conditions add to it."""
    regressors: Array
    """(group, row, time) the x of each row of each contrast, in the design's order."""
    task_mean: Array
    """(group, time) weights that give the responses' share of a series' mean."""

    @property
    def degrees_of_freedom(self) -> int:
        """Valid volumes less the regressors."""
        return int(self.design.valid.sum()) - self.nuisance.shape[1] - self.task.shape[2]

    def weights(self, groups: Array | int) -> Array:
        """([group,] row, time) the weights that give each row's least-squares estimate."""
        return _solve_gram(self.regressors[groups], self.regressors[groups], self.design)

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
    """(voxel, axis, row) over all contrasts' rows."""
    baseline: Array
    """(voxel,) the magnitude at rest."""
    angle: Array
    """(voxel,) the mean phase of the first run: it turns an effect back to the scanner's frame."""
    group: Array
    """(voxel,) the design's group."""


def project(design: Design) -> Projection:
    """Orthogonalise the design over its valid volumes, and rotate it for each contrast."""
    valid = design.valid[:, None]
    nuisance = np.ascontiguousarray(orthonormal(design.nuisance * valid))
    task = design.task * valid
    mean = task.sum(axis=1, keepdims=True) / valid.sum()
    basis, triangle = np.linalg.qr(task - nuisance @ (nuisance.T @ task))
    estimators = np.linalg.solve(triangle, basis.transpose(0, 2, 1))
    weights = np.vstack(list(design.contrasts.values()), dtype=float) @ estimators
    task_mean = (mean @ estimators)[:, 0]
    # With next to no rest the resting level is less certain than one volume: keep the mean.
    task_mean *= (task_mean**2).sum(axis=1, keepdims=True) <= 1
    return Projection(design, nuisance, basis, _solve_gram(weights, weights, design), task_mean)


def _solve_gram(x: Array, values: Array, design: Design) -> Array:
    """(x xᵀ)⁻¹ values, within each contrast. Both have the contrasts' rows on their axis -2."""
    solved, stop = values / (x**2).sum(axis=-1, keepdims=True), 0
    for matrix in design.contrasts.values():
        stop += len(matrix)
        if len(matrix) > 1:
            rows = np.s_[..., stop - len(matrix) : stop, :]
            solved[rows] = np.linalg.solve(x[rows] @ x[rows].mT, values[rows])
    return solved


def regress(
    series: Array, voxels: Array, projection: Projection, polar: bool = False
) -> Regression:
    """Fit a (voxel, time) series, complex or real, whose grid indices are `voxels`.

    The series is centred first, so that float32 residuals are as exact as the store.
    `polar` is that of `to_frame`.
    """
    values, level, angle = to_frame(series, projection.design, polar)
    count, axes, volumes = values.shape
    group = projection.design.group_of(voxels)
    estimate = np.empty((count, axes, projection.regressors.shape[1]))
    for number, rows in rows_by_group(group):
        x, task = projection.regressors[number], projection.task[number]
        basis = np.vstack([task.T, projection.nuisance.T], dtype=np.float32)
        flat = values[rows].reshape(-1, volumes)
        loadings = flat @ basis.T
        values[rows] -= (loadings @ basis).reshape(-1, axes, volumes)
        loadings = loadings[:, : task.shape[1]]
        weights = _solve_gram(x, x @ task, projection.design)
        estimate[rows] = (loadings @ weights.T).reshape(-1, axes, len(x))
        level[rows] -= loadings[::axes] @ (projection.task_mean[number] @ task)
    return Regression(values, estimate, np.maximum(np.abs(level), 1e-30), angle, group)


def rows_by_group(group: Array) -> list[tuple[int, Array | slice]]:
    """Each group's number, and an index of its voxels."""
    if (group == group[0]).all():
        return [(group[0], slice(None))]
    return [(number, group == number) for number in np.unique(group)]


def to_frame(series: Array, design: Design, polar: bool) -> tuple[Array, Array, Array]:
    """Centre each run, turn it by its mean phase and bring it to the common scale.

    The first axis is then the real part, which is the magnitude as long as the phase is steady.
    With `polar`, a voxel whose phase turns gets the modulus, so that no turn leaks into that axis.
    The others keep the real part, which is better at a low SNR.

    Returns the (voxel, axis, time) values, their mean magnitude, and the first run's angle.
    """
    axes = 1 + np.iscomplexobj(series)
    parts = np.ascontiguousarray(series, np.complex64 if axes == 2 else np.float32).view(np.float32)
    runs, counts = np.unique(design.run[design.valid], return_counts=True)
    spans = np.searchsorted(design.run, np.column_stack([runs, runs + 1]))
    gains = np.ones((len(series), len(runs)))
    if len(runs) > 1:
        sizes = np.abs(series[:, design.valid])
        sizes = np.add.reduceat(sizes, np.cumsum(counts) - counts, axis=1, dtype=float) / counts
        np.divide(sizes.mean(axis=1, keepdims=True), sizes, out=gains, where=sizes > 0)
    values = np.empty((len(series), axes, series.shape[1]), np.float32)
    means = np.empty(gains.shape, complex)
    # A writeable and a read-only array would each be compiled for.
    parts.flags.writeable = False
    _centre_and_turn(parts, design.valid.astype(np.float32), spans, counts, gains, values, means)
    values[..., ~design.valid] = 0
    level = (np.abs(means) * gains) @ (counts / counts.sum())
    if polar and axes == 2:
        modulus, mean, _ = to_frame(np.abs(series), design, polar)
        # Thermal noise is circular, so far more change across the mean than in size is a turn.
        turns = np.vecdot(values[:, 1], values[:, 1]) > 2 * np.vecdot(modulus, modulus)[:, 0]
        values[turns, :1], level[turns] = modulus[turns], mean[turns]
    return values, level, np.angle(means[:, 0]) * (axes == 2)


@kernel
def _centre_and_turn(
    parts: Array, valid: Array, spans: Array, counts: Array, gains: Array, out: Array, means: Array
) -> None:
    """Fill `out` and the (voxel, run) `means`. `parts` has real and imaginary parts in turn."""
    zero, one = f32(0), np.uint64(1)
    for v in range(len(parts)):
        row, first, second = parts[v], out[v, 0], out[v, -1]
        for run in range(len(spans)):
            start, stop = np.uint64(spans[run, 0]), np.uint64(spans[run, 1])
            re, im = 0.0, 0.0
            if out.shape[1] == 1:
                for t in range(start, stop):
                    re += row[t] if valid[t] > zero else zero
                mean_re, gain = f32(re / counts[run]), f32(gains[v, run])
                for t in range(start, stop):
                    first[t] = (row[t] - mean_re) * gain
            else:
                for t in range(start, stop):
                    a, b, kept = row[t + t], row[t + t + one], valid[t] > zero
                    re, im = re + (a if kept else zero), im + (b if kept else zero)
                mean_re, mean_im = f32(re / counts[run]), f32(im / counts[run])
                size = math.sqrt(re * re + im * im)
                cos = f32(gains[v, run] * (re / size if size > 0 else 1.0))
                sin = f32(gains[v, run] * (im / size if size > 0 else 0.0))
                for t in range(start, stop):
                    a, b = row[t + t] - mean_re, row[t + t + one] - mean_im
                    first[t], second[t] = a * cos + b * sin, b * cos - a * sin
            means[v, run] = complex(re / counts[run], im / counts[run])
