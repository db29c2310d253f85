"""A parcel's series, reduced to all that any contrast needs of it.

Estimates are linear in the regressors, so those of the regressors serve every contrast. Of the
residuals, a voxel keeps its power at each knot of the spectrum and beyond each regressor's band,
and its sum over each band of frequencies. A batch stores these, and a first fit takes the same
rounded numbers as a later one.
"""

from dataclasses import dataclass

import numpy as np

from cvdask.core.records import Array, Reduction
from cvdask.models.polar.spectrum import NOISE_BANDS, PolarPlan, fit_spectrum
from cvdask.models.regression import regress

_RESOLUTION = 1e-6
"""Noise below this share of the signal is only rounding."""
_TASK_BAND = 0.95
_LARGEST_POWER = 6e4
"""About the most that half precision holds."""


@dataclass(frozen=True, eq=False)
class Weights:
    """Each regressor's estimate in a parcel, as (group, regressor, axis, frequency) weights."""

    plain: Array
    """Of least squares, the same on each axis."""
    move: Array
    """A combination of residuals, which leads towards generalised least squares."""
    member: Array
    """(voxel,) each voxel's place among the groups."""
    others: Array
    """(axis, frequency, regressor, 2) the bands that each estimate leaves all but unused."""


def best_step(plain: Array, move: Array, spectrum: Array) -> Array:
    """(group, row, axis) the multiple of the move that leaves the least variance."""
    least = 1e-12 * (plain**2 / spectrum).sum(axis=3)
    return -(plain * move * spectrum).sum(axis=3) / ((move**2 * spectrum).sum(axis=3) + least)


def weights_of(voxels: Array, spectrum: Array, plan: PolarPlan) -> Weights:
    """Each regressor's weights, in a parcel whose noise has this (axis, frequency) spectrum."""
    projection = plan.singly
    groups, member = np.unique(projection.design.group_of(voxels), return_inverse=True)
    x, task = projection.weights(groups), projection.task[groups]
    plain = plan.transform(x)[:, :, None]
    move = plan.transform(plain / spectrum, inverse=True) * projection.design.valid
    move = move.reshape(len(groups), -1, x.shape[2])
    move -= move @ projection.nuisance @ projection.nuisance.T + move @ task @ task.mT
    move = plan.transform(move).reshape(*x.shape[:2], *spectrum.shape)
    shares = (plain + best_step(plain, move, spectrum)[..., None] * move) ** 2 * spectrum
    masses = plan.smooth(plan.smooth(shares.mean(axis=0))) * plan.retained
    others = np.array([[_other_bands(mass, plan) for mass in each] for each in masses])
    return Weights(plain, move, member, others.transpose(1, 2, 0, 3))


def reduce(series: Array, voxels: Array, plan: PolarPlan) -> tuple[Reduction, Weights]:
    """Reduce a (voxel, time) series. The weights follow from the result, and only spare time.

    The columns are (voxel, axis, ...). `estimate`, `move` and the noise's standard deviation
    `scale` are in scanner units. `power`, and `bands` times `band_unit`, are about 1 in size where
    the voxel's noise has the parcel's spectrum. `live` is false where it has none to speak of.
    """
    fit = regress(series, voxels, plan.singly, polar=True)
    squares = np.einsum("vat,vat->va", fit.residuals, fit.residuals, dtype=float)
    deviation = np.sqrt(squares / plan.projection.degrees_of_freedom)
    least = _RESOLUTION * np.maximum(fit.baseline, deviation.max(axis=1))[:, None]
    live, scale = deviation > least, np.maximum(deviation, least)
    unit = np.multiply(fit.residuals, (live / scale)[..., None], dtype=np.float32)
    coefficients = plan.transform(unit)
    power, counts = np.square(coefficients), live.sum(axis=0)
    mean = power.sum(axis=0) / np.maximum(counts, 1)[:, None]
    fitted = fit_spectrum(mean + (counts == 0)[:, None] * plan.retained, counts, plan)
    shared = dict(zip(("spectrum", "expected"), np.array(fitted, np.float32), strict=True))
    spectrum, expected = (values.astype(float) for values in shared.values())

    weights = weights_of(voxels, spectrum, plan)
    moves = _weighted(coefficients, weights.move.transpose(2, 3, 0, 1))
    moves = moves[np.arange(len(voxels)), :, weights.member] * scale[..., None]
    knots = _weighted(power, plan.hats / plan.hats.sum(axis=0) / spectrum[..., None])
    others = _weighted(power, weights.others / (spectrum * len(plan.hats))[..., None, None])
    in_band = plan.reach[:, None] * (plan.bands[:, None] == np.arange(NOISE_BANDS))
    # A band that the drift takes whole holds only rounding, which must stay small.
    usual = (np.maximum(expected / spectrum, 1e-3) @ in_band + 1e-30)[:, None]
    bands = _weighted(coefficients, np.sqrt(in_band / spectrum[..., None] / usual))
    band_unit = np.abs(bands).max(axis=2) / 127 + 1e-20

    columns = {"estimate": fit.estimate, "move": moves, "scale": scale, "band_unit": band_unit}
    columns |= {"baseline": fit.baseline, "angle": fit.angle}
    rounded = {name: values.astype(np.float32) for name, values in columns.items()} | {
        "live": live,
        "power": np.minimum(knots, _LARGEST_POWER).astype(np.float16),
        "other_power": np.minimum(others, _LARGEST_POWER).astype(np.float16),
        "bands": np.rint(bands / band_unit[..., None]).astype(np.int8),
    }
    return Reduction(rounded, shared), weights


def _other_bands(mass: Array, plan: PolarPlan) -> Array:
    """(frequency, 2) the slowest frequencies that an estimate leaves unused, and the rest of those.

    `mass` is its use of each. A band of too few frequencies is empty.
    """
    ranked = np.argsort(-mass, kind="stable")
    size = 1 + np.searchsorted(np.cumsum(mass[ranked]), _TASK_BAND * mass.sum())
    rest = ranked[size:][plan.retained[ranked[size:]] > 0.1]
    rest = rest[np.argsort(plan.frequency[rest], kind="stable")]
    bands, slow = np.zeros((len(mass), 2), bool), len(rest) // 4
    bands[rest[:slow], 0], bands[rest[slow:], 1] = slow >= 4, len(rest) - slow >= 4
    return bands


def _weighted(values: Array, weights: Array) -> Array:
    """(voxel, axis, ...) sums of (voxel, axis, frequency) values by (axis, frequency, ...)."""
    flat = weights.reshape(*weights.shape[:2], -1).astype(np.float32)
    sums = np.stack([values[:, axis] @ each for axis, each in enumerate(flat)], axis=1)
    return sums.reshape(*values.shape[:2], *weights.shape[2:])
