"""From the subjects' effects to the group's maps, through the spatial stage.

There, each of the subjects' conditions gives one map for each contrast of the group's design.
docs/group.md has the model.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvdask.core.group import GroupDesign
from cvdask.core.records import Array, Columns, Geometry, Learned, Posterior, Region
from cvdask.models.group.estimates import estimate, null_covariances
from cvdask.models.spatial import joint
from cvdask.models.spatial import posterior as spatial
from cvdask.models.spatial.options import EffectOptions
from cvdask.models.spatial.resampling import Rotations, Scheme, SignFlips
from cvdask.models.spatial.smoothing import Smoother

_PRIOR_DOF = 40.0
"""The degrees of freedom that the neighbours' variance counts for."""
_PRIOR_WIDTH = 3.0
"""The SD, in voxels, over which that is averaged."""
_OUTLYING = 3.0
"""A variance this many of its own SDs above the neighbours' halves their weight."""
_PATCH_SHARE = 0.2
"""Subjects differ over such broad patches that the whole penalty would leave nothing to learn."""
_POOLING = 0.9
"""The share of a voxel's variance, in the resampled statistic, that is taken from its parcel."""
_LEAST_FLIPPED = 6.5
"""With fewer subjects behind a contrast, their signs have too few patterns to reach 0.05."""

Plan = tuple[GroupDesign, Geometry]


def plan(design: GroupDesign, geometry: Geometry, options: EffectOptions) -> Plan:
    """The design is ready as it is."""
    return design, geometry


def summarise(values: Array, voxels: Array, plan: Plan, options: EffectOptions) -> Columns:
    """Regress (voxel, condition, 2, row) effects and variances on the design."""
    found = [estimate(y, v, plan[0]) for y, v in values.transpose(1, 2, 0, 3).astype(float)]
    return {name: np.concatenate([each[name] for each in found], axis=1) for name in found[0]}


def learn(region: Region, plan: Plan, options: EffectOptions) -> Learned:
    """Steady each error by its neighbours', and learn each map's prior.

    A few subjects measure a variance poorly, so that the largest t are where it is small by chance.
    """
    found, geometry = region.statistics, plan[1]
    smoother, dof = Smoother(region.voxels, geometry.grid.voxel_size), found["dof"]
    moderated, prior_dof = _moderated(found["variance"], dof, found["subjects"], smoother)
    error = np.sqrt(np.maximum(moderated, found["least_variance"]))
    statistics = {name: values for name, values in found.items() if name != "samples"}
    statistics |= {"error": error, "dof": dof + prior_dof, "own_dof": dof}
    is_test = _is_test(plan[0], dof.shape[1])
    statistics |= {"own_estimate": found["estimate"], "own_error": error}
    statistics = joint.as_scores(statistics, is_test)
    # Subjects differ in the strength of their response, so their residuals hold its pattern.
    # They differ in its place too, so their mean has no sharp edge.
    learned = spatial.learn(
        statistics,
        region.voxels,
        geometry,
        remove_patterns=False,
        patch_share=_PATCH_SHARE,
        sharp_edges=False,
    )
    tests = _tests(found, plan[0], smoother)
    learned = spatial.with_tests(learned, tests, region.voxels, geometry, matched=False)
    return replace(learned, attributes={"rotated": [type(t) is Rotations for t in learned.tests]})


def _is_test(design: GroupDesign, maps: int) -> Array:
    return np.arange(maps) % len(design.maps) >= len(design.contrasts)


def _moderated(
    variance: Array, dof: Array, count: Array, smoother: Smoother
) -> tuple[Array, Array]:
    """(voxel, map) variances mixed with their neighbours', and the degrees of freedom so gained.

    Where some subjects have no data, the others are near the edge of theirs, and their variance
    changes from one voxel to the next. There the neighbours may raise a variance, but neither
    lower it nor add to its degrees of freedom.
    """
    count = np.maximum(count, 1)
    # The maps may be in any unit, and the sums are in float32.
    unit = (dof * variance).sum(axis=0) / np.maximum(dof.sum(axis=0), 1) + 1e-60
    weights, sums = (smoother.sums(x, _PRIOR_WIDTH) for x in (dof, dof * variance * count / unit))
    local = unit * np.where(sums > 0, sums / np.maximum(weights, 1e-20) / count, 1)
    # A voxel far above its neighbours, such as a vessel or one subject's response, keeps its own.
    excess = np.log(np.maximum(variance / local, 1)) * np.sqrt(dof / 2)
    prior_dof = _PRIOR_DOF / (1 + (excess / _OUTLYING) ** 6)
    moderated = (dof * variance + prior_dof * local) / (dof + prior_dof)
    partial = (count < count.max(axis=0)) & (dof > 0)
    return np.where(partial, np.maximum(moderated, variance), moderated), prior_dof * ~partial


def _tests(
    found: Columns, design: GroupDesign, smoother: Smoother
) -> Iterator[tuple[Array, Scheme]]:
    """Each map's samples, on a scale that no change of their signs bears on, and their scheme."""
    nulls = null_covariances(design)
    nulls += nulls[:1] * len(design.tests)  # A test is resampled by its rows, and not by itself.
    for at, size in enumerate(found["sample_size"].T):
        covariance, shares = nulls[at % len(nulls)]
        squares = (size / (size.max() or 1)) ** 2
        local = smoother.means(squares[:, None], _PRIOR_WIDTH)[:, 0]
        samples = found["samples"][:, at] * np.sqrt(squares / (squares + local + 1e-30))[:, None]
        if 1 / (shares @ shares) >= _LEAST_FLIPPED:
            used = shares > 1e-9
            yield samples[:, used], SignFlips(covariance[used][:, used], shares[used], _POOLING)
            continue
        powers, axes = np.linalg.eigh(covariance)
        powers, axes = powers[kept := powers > 1e-9], axes[:, kept]
        # White samples, turned so that the first is their sum.
        along = np.sqrt(powers) * axes.sum(axis=0)
        turn = np.linalg.qr(along[:, None], "complete").Q
        white = axes / np.sqrt(powers * len(powers)) @ (turn * np.sign(turn[:, 0] @ along))
        yield samples @ white, Rotations(len(powers), _POOLING)


def resample(
    region: Region, plan: Plan, options: EffectOptions, at: int, count: int
) -> tuple[Array, Array]:
    """One parcel's scores of one map, and their largest in each resample."""
    is_row = plan[0].maps[at % len(plan[0].maps)] not in plan[0].meanings
    return spatial.resample(region, at, count, options.sign == "both" or is_row)


def sample(region: Region, plan: Plan, options: EffectOptions) -> Posterior:
    """One parcel's maps."""
    found = region.statistics
    dof = found["own_dof"]
    is_test = _is_test(plan[0], dof.shape[1])
    least = joint.least_scores(spatial.least_sizes(region, options.min_effect), is_test)
    effects = joint.as_effects(spatial.posterior(region, least), found, is_test)
    known = dof > 0
    counted = {"positive": effects.positive, "negative": effects.negative, "both": effects.either}
    estimates = {
        "percent_change": effects.mean,
        "percent_change_sd": effects.sd,
        "effect": found["estimate"],
        # That of Student's t. Below 3 degrees of freedom it has none, and that of 3 stands in.
        "effect_variance": found["variance"] * (1 + 2 / np.maximum(dof - 2, 1)),
        "z_score": found["z"],
        "between_subject_sd": found["spread"],
    }
    maps = {"probability": known * np.where(is_test, effects.positive, counted[options.sign])}
    maps |= {f"probability_{sign}": known * counted[sign] for sign in ("positive", "negative")}
    maps |= {name: np.where(known, values, np.nan) for name, values in estimates.items()}
    return Posterior(
        joint.without_signed(maps, is_test) | {"subjects": found["subjects"], "dof": dof}
    )
