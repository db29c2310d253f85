"""From the voxels' evidence to an HRF for each, by way of its neighbours and the whole brain.

Only the neighbourhoods that surely respond have a say. How common each HRF is among them is
learned by EM, under a prior that favours the canonical one. All other voxels take the commonest.
"""

import numpy as np

from cvdask.core.options import SamplerOptions
from cvdask.core.records import Array, HrfFamily, Learned, Region
from cvdask.models.hrf.evidence import HrfPlan, plan, summarise
from cvdask.models.spatial.smoothing import Smoother

__all__ = ["learn", "plan", "summarise"]

_SPREAD = 1.5
"""The SD, in voxels, over which a sure neighbourhood's evidence reaches other voxels."""
_OVERLAP = 30
"""So many sure voxels count as one neighbourhood."""
_PRIOR_SD = 2.5
"""Seconds: the spread of the latencies, in the half of the prior that is not canonical."""
_PRIOR_COUNT = 2.0
"""The prior is worth this many responding neighbourhoods."""
_EM_STEPS, _EM_VOXELS = 30, 8000


def learn(region: Region, plan: HrfPlan, options: SamplerOptions) -> Learned:
    """Each voxel's most probable HRF, and whether its neighbourhood surely responds."""
    evidence, sure, family = region.statistics["evidence"], region.statistics["sure"], plan.family
    pooled = Smoother(region.voxels, 1 / plan.radius).sums(np.c_[sure, evidence], _SPREAD)
    pooled = pooled[:, 1:] / np.maximum(pooled[:, :1], 1)
    step = len(pooled[sure]) // _EM_VOXELS + 1
    shares = _shares(pooled[sure][::step], _prior(family), _OVERLAP / step)
    hrf = (pooled + np.log(shares)).argmax(axis=1)
    found = {"latency": family.latency[hrf], "hrf_width": family.width[hrf], "responds": sure}
    return Learned(None, found)


def _prior(family: HrfFamily) -> Array:
    usual = family.width == 1
    spread = np.exp(-0.5 * (family.latency / _PRIOR_SD) ** 2) * (1 + usual)
    return (spread / spread.sum() + usual * (family.latency == 0)) / 2


def _shares(evidence: Array, prior: Array, overlap: float) -> Array:
    """The HRFs' shares of the responding neighbourhoods, of which `overlap` rows make one."""
    factors = np.exp(np.maximum(evidence - evidence.max(axis=1, keepdims=True), -40))
    shares = prior.astype(np.float32)
    for _ in range(_EM_STEPS):
        counts = shares * (1 / (factors @ shares) @ factors) / overlap
        shares[:] = (counts + _PRIOR_COUNT * prior) / (counts.sum() + _PRIOR_COUNT)
    return shares
