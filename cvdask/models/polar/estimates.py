"""Each voxel's effect and its error, in noise of any spectrum.

The parcel's spectrum chooses the weights of the estimate. The variance does not rest on that
choice: it is the power of the voxel's own residuals at the frequencies that the weights use,
moderated by the parcel. So slow drifts, pulses and runs that differ in noise need no model.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvdask.core.options import SamplerOptions
from cvdask.core.records import Array, Columns, Reduction
from cvdask.models.polar import joint
from cvdask.models.polar.moderation import moderate_variance
from cvdask.models.polar.reduction import Weights, best_step, reduce, weights_of
from cvdask.models.polar.spectrum import NOISE_BANDS, NOISE_MAPS, PolarPlan
from cvdask.numerics.normal_scores import f_to_z, t_to_z

_MOST_OVERLAP = 0.1
"""A band that holds more of an estimate's variance is no independent measure of the noise."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """One contrast in one parcel. Of a test, `value` and `variance` are its leading row's."""

    value: Array
    """(voxel, axis) in scanner units."""
    variance: Array
    """(voxel, axis) in noise of unit variance that has the parcel's spectrum."""
    f: Array | None
    """(voxel, axis) a test's F in that noise."""
    focus: Array
    """(axis, knot) the heights of the smoothed shares that the frequencies have in the variance."""
    other_power: list[Array]
    """For each axis, the (voxel, band) power at frequencies that it hardly uses."""


def summarise(
    data: Array | Reduction, voxels: Array, plan: PolarPlan, options: SamplerOptions
) -> Columns:
    """Turn a parcel's series, or its reduction, into what the spatial stage takes.

    Its maps are the contrasts in turn, each along the magnitude and then, if any, the phase. For
    a test, `z` is the score of F, and the estimate and its error are those of its leading row.
    """
    parcel, weights = reduced(data, voxels, plan)
    found = []
    for each, rows, fold in zip(
        estimates(parcel, weights, plan), plan.rows, plan.folds, strict=True
    ):
        inflation, dof, noise_maps = _uncertainty(parcel, each, fold, plan)
        scale = parcel.columns["scale"] * np.sqrt(inflation)
        error = np.sqrt(each.variance) * scale
        if each.f is None:
            z = t_to_z(each.value / error, dof)
        else:
            z = f_to_z(each.f / scale**2, rows.stop - rows.start, dof)
        columns = {"estimate": each.value, "error": error, "dof": dof, "z": z}
        found.append({k: v.astype(np.float32) for k, v in columns.items()})
        found[-1]["noise_maps"] = noise_maps
    columns = {name: np.hstack([each[name] for each in found]) for name in found[0]}
    return columns | {name: parcel.columns[name] for name in ("baseline", "angle")}


def reduced(data: Array | Reduction, voxels: Array, plan: PolarPlan) -> tuple[Reduction, Weights]:
    """A parcel's reduction and its weights, from its series or from a stored reduction."""
    if isinstance(data, Reduction):
        return data, weights_of(voxels, data.shared["spectrum"].astype(float), plan)
    return reduce(data, voxels, plan)


def estimates(parcel: Reduction, weights: Weights, plan: PolarPlan) -> Iterator[Estimate]:
    """Move each least-squares estimate towards the generalised one, as far as lowers its variance.

    The move is a combination of residuals, so the estimate stays unbiased whatever the spectrum.
    """
    spectrum, member = parcel.shared["spectrum"].astype(float), weights.member
    for matrix in plan.projection.design.contrasts.values():
        used = np.flatnonzero(matrix.any(axis=0))
        plain, move = (
            np.einsum("rk,gkaf->graf", matrix[:, used], each[:, used])
            for each in (weights.plain, weights.move)
        )
        value, moved = (
            np.einsum("rk,vak->vra", matrix[:, used], parcel.columns[name][..., used])
            for name in ("estimate", "move")
        )
        step = best_step(plain, move, spectrum)
        value, both, f = value + step[member] * moved, plain + step[..., None] * move, None
        if len(matrix) > 1:
            value, variance, f, shares = joint.combine(value, both, spectrum, member)
        else:
            shares = both[:, 0] ** 2 * spectrum
            value, variance, shares = value[:, 0], shares.sum(axis=2)[member], shares.mean(axis=0)
        focus = plan.heights(plan.smooth(shares))
        others = [
            _other_power(parcel, weights, used, axis, plan.hats @ heights * plan.retained)
            for axis, heights in enumerate(focus)
        ]
        yield Estimate(value, variance, f, focus, others)


def _other_power(parcel: Reduction, weights: Weights, used: Array, axis: int, mass: Array) -> Array:
    """The power in the unused bands of the regressor in which the contrast has the least mass."""
    bands = weights.others[axis][:, used]
    overlap = np.tensordot(mass / mass.sum(), bands, 1)
    best = overlap.sum(axis=1).argmin()
    kept = bands[:, best].any(axis=0) & (overlap[best] < _MOST_OVERLAP)
    return parcel.columns["other_power"][:, axis, used[best], kept]


def noise_shares(
    parcel: Reduction, focus: Array, axis: int, plan: PolarPlan
) -> tuple[Array, float]:
    """Each band's share of the variance of an estimate with this (knot,) focus.

    Also the degrees of freedom of the residuals' power at those frequencies (Satterthwaite's).
    """
    smooth = plan.hats @ focus
    mass = smooth * plan.retained
    left = smooth * parcel.shared["expected"][axis] / parcel.shared["spectrum"][axis]
    shares = np.bincount(plan.bands, left, NOISE_BANDS) / left.sum()
    return shares, float(max(mass.sum() ** 2 / (mass @ smooth), 1.0))


def _uncertainty(
    parcel: Reduction, found: Estimate, fold: Array, plan: PolarPlan
) -> tuple[Array, ...]:
    """For one contrast: how each voxel's noise differs from the parcel's, and who shares it.

    Returns the (voxel, axis) factor on the variance, its degrees of freedom, and the noise maps:
    the residuals in each band, weighted as the estimate weighs them, as bytes.
    """
    columns, left = parcel.columns, parcel.shared["expected"] / parcel.shared["spectrum"]
    inflation = np.ones(columns["live"].shape)
    freedom = inflation * plan.projection.degrees_of_freedom
    noise_maps = np.zeros((*inflation.shape, NOISE_MAPS), np.int8)
    for axis in np.flatnonzero(columns["live"].any(axis=0)):
        live, focus = columns["live"][:, axis], found.focus[axis]
        shares, dof = noise_shares(parcel, focus, int(axis), plan)
        weights = focus * plan.hats.sum(axis=0) / (left[axis] @ plan.hats @ focus)
        power = np.c_[columns["power"][:, axis] @ weights, found.other_power[axis]][live] + 1e-12
        unit = columns["scale"][live, axis].astype(float) ** 2
        power *= unit[:, None]
        variance, moderated = moderate_variance(power[:, 0], dof, power[:, 1:])
        inflation[live, axis] = variance / unit
        weights = np.sqrt(shares[:, None]) * (fold[:, None] == np.arange(NOISE_MAPS))
        maps = columns["bands"][:, axis].astype(np.float32) @ weights.astype(np.float32)
        maps /= np.sqrt(np.vecdot(maps, maps))[:, None] + 1e-20
        noise_maps[:, axis] = np.rint(127 * maps)
        # Noise that the parcel shares is one sample, however many voxels repeat it.
        count = live.sum()
        shared = max(np.square(maps.sum(axis=0)).sum() - count, 0) / max(count * (count - 1), 1)
        freedom[live, axis] = 1 / (1 / moderated + shared**2 / dof)
    return inflation, freedom, noise_maps
