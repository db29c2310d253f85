"""From the estimates to the maps, through the spatial stage. There each axis is its own map."""

from dataclasses import replace

import numpy as np

from cvdask.core.records import Array, Columns, Learned, Posterior, Region
from cvdask.models.convergence import schedule
from cvdask.models.polar import rotation
from cvdask.models.polar.echoes import separate, summarise
from cvdask.models.polar.reduction import reduce
from cvdask.models.polar.rotation import resample
from cvdask.models.polar.spectrum import PolarPlan, plan
from cvdask.models.polar.tie import with_phase
from cvdask.models.seeding import chain_seed
from cvdask.models.spatial import joint
from cvdask.models.spatial import posterior as spatial
from cvdask.models.spatial.options import EffectOptions

__all__ = ["learn", "plan", "reduce", "resample", "sample", "summarise"]


def learn(region: Region, plan: PolarPlan, options: EffectOptions) -> Learned:
    """Learn each contrast's tie, and the prior of each of its axes, from the whole mask."""
    statistics = separate(region.statistics, region.voxels, plan.geometry, _test_maps(region, plan))
    statistics = statistics | {f"own_{name}": statistics[name] for name in ("estimate", "error")}
    if plan.is_test.any():
        statistics = joint.as_scores(statistics, _test_maps(region, plan))
    attributes, maps = {}, statistics["z"].shape[1]
    if maps > len(plan.is_test):
        statistics, attributes["phase_tie"] = with_phase(
            statistics, region.voxels, plan.geometry, plan.is_test
        )
    learned = replace(
        spatial.learn(statistics, region.voxels, plan.geometry), attributes=attributes
    )
    tests = rotation.tests(statistics, range(0, maps, maps // len(plan.is_test)))
    return spatial.with_tests(learned, tests, region.voxels, plan.geometry)


def _test_maps(region: Region, plan: PolarPlan) -> Array:
    """(map,) `PolarPlan.is_test`, for each axis."""
    return plan.is_test.repeat(region.statistics["z"].shape[1] // len(plan.is_test))


def sample(region: Region, plan: PolarPlan, options: EffectOptions) -> Posterior:
    """One parcel's maps, and the draws of its traced voxels."""
    found, names = region.statistics, list(plan.projection.design.contrasts)
    baseline = found["baseline"].astype(float)[:, None]
    given = None if options.min_effect is None else options.min_effect / 100 * baseline
    least = joint.least_scores(spatial.least_sizes(region, given), _test_maps(region, plan))
    effects = spatial.posterior(region, least)
    if plan.is_test.any():
        effects = joint.as_effects(effects, found, _test_maps(region, plan))

    def by_axis(values: Array) -> Array:
        """(axis, voxel, contrast)."""
        return np.moveaxis(values.reshape(len(region.voxels), len(names), -1), 2, 0)

    positive, negative, either = map(by_axis, (effects.positive, effects.negative, effects.either))
    sd = by_axis(effects.sd) / baseline
    maps = _in_units(by_axis(effects.mean), baseline, found["angle"][:, None])
    maps |= {
        "probability": _counted(positive[0], negative[0], options.sign, plan.is_test),
        "probability_positive": positive[0],
        "probability_negative": negative[0],
        "probability_magnitude": either[0],
        "percent_change_sd": 100 * sd[0],
        "effect": 100 * by_axis(found["own_estimate"])[0] / baseline,
        "effect_variance": (100 * by_axis(found["own_error"])[0] / baseline) ** 2,
        "z_score": by_axis(found["z"])[0],
    }
    maps = joint.without_signed(maps, plan.is_test)
    if "echo_independent" in found:
        maps["echo_independent"] = by_axis(found["echo_independent"]).max(axis=0)
    if len(sd) == 2:
        maps |= {"probability_phase": either[1], "phase_change_sd": sd[1]}
    if not len(region.traced):
        return Posterior(maps)
    return Posterior(maps, _draws(region, plan, by_axis(least)[:, region.traced], options))


def _draws(region: Region, plan: PolarPlan, least: Array, options: EffectOptions) -> Columns:
    """(traced voxel, contrast, chain, draw), as many as a sampler would keep after its burn-in."""
    names, is_test = list(plan.projection.design.contrasts), plan.is_test[:, None, None]
    count = options.iterations - schedule(options.iterations)[0]
    effects = np.empty((*least.shape, options.chains, count))
    for number, chain in np.ndindex(len(names), options.chains):
        rng = np.random.default_rng(chain_seed(options.seed, region.number, names[number], chain))
        for axis, out in enumerate(effects[:, :, number, chain]):
            out[:] = spatial.draw(region, number * len(least) + axis, count, rng)
    least = least[..., None, None]
    rises, falls = effects > least, (effects < -least) & ~is_test
    gamma = _counted(1.0 * rises[0], 1.0 * falls[0], options.sign, is_test)
    effects = np.where(is_test, np.nan, effects)
    frame = (region.statistics[k][region.traced, None, None, None] for k in ("baseline", "angle"))
    return {"gamma": gamma.astype(np.float32)} | _in_units(effects, *frame)


def _counted(positive: Array, negative: Array, sign: str, is_test: Array) -> Array:
    """The chance of a change of the magnitude that counts."""
    signed = positive if sign == "positive" else negative
    return np.where(is_test | (sign == "both"), np.minimum(positive + negative, 1), signed)


def _in_units(effects: Array, baseline: Array, angle: Array) -> Columns:
    """Name (axis, voxel, ...) effects, and turn them back to the scanner's frame."""
    beta = np.tensordot(np.array([1, 1j])[: len(effects)], effects, 1) * np.exp(1j * angle)
    named = {"beta_real": beta.real, "beta_imag": beta.imag}
    named["percent_change"] = 100 * effects[0] / baseline
    return named | ({"phase_change": effects[1] / baseline} if len(effects) == 2 else {})
