"""Phase correction of one run of one slice: offsets, a smooth changing field, and slow drift.

The phase is unwrapped in time, after which every step is linear. A field fitted to each volume
would absorb a true phase response and spread it over the slice, so the volumes' fields are fitted
to what the design leaves, and the task-locked field once, robustly, to the effect maps.
A term is removed only if it stands out from the noise, so clean data come back unchanged.
"""

from dataclasses import dataclass

import numpy as np

from cvdask.prepare.field import field_basis, ramp, task_locked_field
from cvdask.records import Array

_MIN_FREEDOM = 3
_REWEIGHTINGS = 4
# Below this, in rad², a variance is the rounding of float32.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class _TimeBasis:
    """The design over the valid volumes. Every column has a mean of zero."""

    slow: Array
    """(time, column) orthonormal basis of the nuisance regressors."""
    task: Array
    """(time, condition) the responses, mixed so that `effect` is their least-squares estimator."""
    effect: Array
    """(time, condition) what the responses add to `slow`, orthonormal."""
    freedom: int


@dataclass(frozen=True, eq=False)
class _Field:
    """A weighted fit of a smooth field to each volume's residuals."""

    basis: Array
    """(term, voxel), orthonormal under the weights."""
    weights: Array
    courses: Array
    """(time, term)."""
    rest: Array
    """(time, voxel) what the fit leaves."""
    variance: Array
    """(voxel,) of the phase noise."""
    leverage: Array
    """(term, voxel) the share of a voxel's noise variance that each term takes."""


def correct_slice(
    series: Array, positions: Array, task: Array, nuisance: Array, valid: Array
) -> tuple[Array, Array]:
    """Correct a finite complex64 (time, voxel) series in place. Only its phase changes.

    `positions` are the (voxel, 2) in-plane indices; `task` and `nuisance` are (time, column).
    Volumes that are not `valid` are neither read nor changed.
    Returns the slice's mean phase per volume, about its own mean, before and after.
    """
    from cvdask.prepare.phase_kernels import turn_back

    times = np.flatnonzero(valid)
    if len(times) <= _MIN_FREEDOM or not series.shape[1]:
        return np.zeros(len(series)), np.zeros(len(series))
    values = np.ascontiguousarray(series, dtype=np.complex64)
    angles, offsets, weights = _unwrap(values, times)
    share = (weights / (weights.sum() or 1)).astype(np.float32)
    before = after = angles @ share + offsets * weights.any()
    design = _time_basis(task[times], nuisance[times])
    if np.count_nonzero(weights) > 1 and design.freedom >= _MIN_FREEDOM:
        turn = _artefact(angles, offsets, weights, positions, design)
        if turn is not None:
            turn_back(values.view(np.float32), times, turn)
            after = np.unwrap(before - turn @ share)
            if values is not series:
                series[times] = values[times]
    volumes = np.arange(len(series))
    return (
        np.interp(volumes, times, before - before.mean()),
        np.interp(volumes, times, after - after.mean()),
    )


def _unwrap(values: Array, times: Array) -> tuple[Array, Array, Array]:
    """Each voxel's phase less the slice's offset, the offsets, and the voxels' precisions.

    A precision is that of the phase if its noise were the magnitude's, and 0 for mere noise.
    """
    from cvdask.prepare.phase_kernels import unwrap

    angles = np.empty((len(times), values.shape[1]), np.float32)
    offsets, sums = np.empty(len(times)), np.zeros((4, values.shape[1]), np.float32)
    unwrap(values.view(np.float32), times, angles, offsets, sums)
    change, square, surprise = sums[1:].astype(float) / len(times)
    power = np.maximum((sums[0] + change) ** 2, 1e-300)
    noise = np.maximum(square - change**2, _LEAST_VARIANCE * power) / power
    # With no signal a magnitude's mean is 1.9 of its deviations, and the surprise is 3.3 rad².
    has_signal = (surprise < 1) & ((noise < 2.3**-2) | (surprise < 0.05)) & (sums[0] + change > 0)
    return angles, np.unwrap(offsets), has_signal / noise


def _time_basis(task: Array, nuisance: Array) -> _TimeBasis:
    slow, task = _unit_columns(nuisance), _unit_columns(task)
    slow, strength, _ = np.linalg.svd(slow, full_matrices=False)
    slow = slow[:, strength > 1e-7]
    added = task - slow @ (slow.T @ task)
    _, strength, axes = np.linalg.svd(added, full_matrices=False)
    # A run may lack what tells two conditions apart. Of all orthonormal mixtures, this one stays
    # nearest to the conditions, so that each effect map keeps its own regions.
    axes, strength = axes[strength > 1e-4], strength[strength > 1e-4]
    mixture = (axes.T / strength) @ axes
    mixture = mixture[:, np.linalg.norm(axes, axis=0) > 1e-3]
    freedom = len(task) - 1 - slow.shape[1] - len(strength)
    return _TimeBasis(slow, task @ mixture, added @ mixture, freedom)


def _unit_columns(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0, dtype=float)
    size = np.linalg.norm(centred, axis=0)
    varies = size > 1e-9 * np.linalg.norm(columns, axis=0)
    return centred[:, varies] / size[varies]


def _artefact(
    angles: Array, offsets: Array, weights: Array, positions: Array, design: _TimeBasis
) -> Array | None:
    """The (time, voxel) turn that is no response, or None if there is none. Spoils `angles`."""
    count, conditions = len(angles), design.effect.shape[1]
    model = np.column_stack([design.effect, design.slow, np.full(count, count**-0.5)])
    offset_fit = model.T @ offsets
    model32 = model.astype(np.float32)
    angles -= angles[0].copy()
    fit = model32.T @ angles
    work = model32 @ fit
    angles -= work
    field = _fit_volumes(angles, work, offsets - model @ offset_fit, weights, positions, design)
    fit = fit + offset_fit[:, None]
    effects = fit[:conditions]
    drift = fit[conditions:-1] - (design.slow.T @ design.task) @ effects

    slow_courses = drift @ (field.basis * field.weights).T
    courses = field.courses + design.slow @ slow_courses
    expected = (field.basis * field.weights) ** 2 @ field.variance
    gain = ramp((courses**2).sum(axis=0) / count / expected, 2, 4)
    gain[0] = max(gain[0], np.abs(offsets - offsets.mean()).max() > np.pi / 2)
    drift -= (slow_courses * gain) @ field.basis
    # Small drift is the regression's to remove. Large drift turns phase into magnitude.
    drift *= ramp((drift**2).sum(axis=0) / count / field.variance, 0.25, 1)
    drift *= 1 - ramp(field.variance, 0.25, 0.5)

    blanks = _quadrature(design).astype(np.float32).T @ field.rest
    locked = np.zeros((conditions, len(gain)))
    for number, (effect, blank) in enumerate(zip(effects, blanks, strict=True)):
        locked[number] = task_locked_field(
            effect, blank, field.basis, field.weights, positions, gain
        )
    courses = courses * gain + design.task @ locked
    if not courses.any() and not drift.any():
        return None
    # Jumps add up to many turns, too many for float32. The first term is the same everywhere.
    offset = courses[:, 0] * field.basis[0, 0]
    courses[:, 0] = (offset - 2 * np.pi * np.rint(offset / (2 * np.pi))) / field.basis[0, 0]
    turn = np.matmul(
        np.hstack([courses, design.slow]).astype(np.float32),
        np.vstack([field.basis, drift]).astype(np.float32),
        out=angles,
    )
    # In a small slice the fit takes much of the noise too. Put that back, or the models would
    # find the phase quieter than the magnitude, and be too sure of both.
    taken = np.minimum((gain * (2 - gain)) @ field.leverage, 0.9)
    if taken.max() > 0.01:
        turn -= field.rest * ((1 - taken) ** -0.5 - 1).astype(np.float32)
    return turn


def _fit_volumes(
    residuals: Array,
    rest: Array,
    offsets: Array,
    precision: Array,
    positions: Array,
    design: _TimeBasis,
) -> _Field:
    """Fit each volume, turning down the voxels that the field and the design explain badly."""
    weights = precision
    for attempt in range(_REWEIGHTINGS):
        basis = field_basis(positions, weights)
        courses = residuals @ (basis * weights).T.astype(np.float32)
        np.matmul(courses, basis.astype(np.float32), out=rest)
        np.subtract(residuals, rest, out=rest)
        leverage = basis**2 * weights
        kept = design.freedom * np.maximum(1 - leverage.sum(axis=0), 0.1)
        variance = np.maximum(np.einsum("tv,tv->v", rest, rest) / kept, _LEAST_VARIANCE)
        better = np.minimum(precision, 1 / variance)
        moved = np.abs(better / better.sum() - weights / weights.sum()).sum()
        if attempt == _REWEIGHTINGS - 1 or (
            moved < 0.2 and (better > weights / 4)[weights > 0].all()
        ):
            break
        weights = better
    courses = courses.astype(float)
    courses[:, 0] += offsets / basis[0, 0]
    return _Field(basis, weights, courses, rest, variance, leverage)


def _quadrature(design: _TimeBasis) -> Array:
    """Estimators with the task's spectrum that the task does not reach.

    Their maps show what noise alone does to an effect map, whatever its colour and smoothness.
    """
    shifted = np.fft.irfft(1j * np.fft.rfft(design.effect, axis=0), len(design.effect), axis=0)
    for basis in (design.slow, design.effect):
        shifted -= basis @ (basis.T @ shifted)
    return shifted / np.maximum(np.linalg.norm(shifted, axis=0), 1e-6)
