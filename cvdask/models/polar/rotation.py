"""A subject's family-wise p: rotating each voxel's score together with its noise maps.

The noise maps are made of residuals at the task's frequencies. So if nothing responds, a score is
one more such map, and any rotation of them all is as likely as they are. This needs only the
sufficient statistics, and not the series. As a model of its own it serves the paper's models.
"""

from collections.abc import Iterator

import numpy as np

from cvdask.core.options import SamplerOptions
from cvdask.core.records import Array, Columns, Learned, Region
from cvdask.models.polar.estimates import summarise
from cvdask.models.polar.spectrum import PolarPlan, plan
from cvdask.models.spatial import posterior as spatial
from cvdask.models.spatial.resampling import Rotations

__all__ = ["learn", "plan", "resample", "summarise"]

_COVERED = 0.99
"""The noise maps that hold this share of the variance are rotated. The rest lie too far from the
task's frequencies to stand for its noise."""


def tests(statistics: Columns, maps: range) -> Iterator[tuple[Array, Rotations]]:
    """The (voxel, sample) values of these maps, each of unit variance, and their scheme."""
    for at in maps:
        noise = statistics["noise_maps"][:, at].astype(np.float32)
        noise /= np.linalg.norm(noise, axis=1, keepdims=True) + 1e-20
        power = np.mean(noise**2, axis=0) + 1e-12
        order = np.argsort(-power, kind="stable")
        used = np.sort(order[: 1 + np.searchsorted(power[order].cumsum(), _COVERED * power.sum())])
        t = statistics["estimate"][:, at] / statistics["error"][:, at]
        score = spatial.normal_scores(t, statistics["dof"][:, at])
        noise = noise[:, used] * np.sqrt(power.sum() / power[used])
        yield np.column_stack([score, noise]), Rotations(1 + len(used))


def learn(region: Region, plan: PolarPlan, options: SamplerOptions) -> Learned:
    """Prepare the test of each contrast of a magnitude series."""
    each = tests(region.statistics, range(len(plan.is_test)))
    return spatial.with_tests(Learned(None), each, region.voxels, plan.geometry)


def resample(
    region: Region, plan: PolarPlan, options: SamplerOptions, at: int, count: int
) -> tuple[Array, Array]:
    """One parcel's scores of one contrast, and their largest in each rotation."""
    two_sided = getattr(options, "sign", "both") == "both" and not plan.is_test[at]
    return spatial.resample(region, at, count, two_sided)
