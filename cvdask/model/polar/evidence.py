"""From a region's estimates to the distribution of its responding voxels."""

from dataclasses import dataclass

import numpy as np

from cvdask.model.polar.ising import Ising, settle
from cvdask.model.polar.lattice import Lattice
from cvdask.model.polar.slab import likelihood_ratios, normal_scores, slab_for
from cvdask.records import Array, Columns

LONE_ODDS = -6.5
"""The prior log odds of a voxel none of whose neighbours responds."""
TIE = 13.4
"""What they gain when all of its neighbours do."""

_PRIOR_VOXELS = 10.0
"""The slab's prior weights count for as much as this many responding voxels."""
_UNLEARNED = 0.1
"""The share of the weights whose direction is left to the prior, so that a rare one can show."""
_ROUNDS = 16
_SEED_SCORE = 1.1
"""Learning starts from the voxels whose neighbourhood's mean score is beyond this."""
_DOUBTED_SCORE = 3.8
"""Evidence beyond this score is not tempered: noise rarely gets there, however smooth."""
_AREA_SCORE = 3.7
"""An area must stand out by this many standard deviations of the noise that it shares."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """One contrast in one region, in the lattice's order."""

    ising: Ising
    scores: Array
    """(voxel, axis) the estimates as standard normal scores."""
    moves: Array
    """(voxel, 3) if it responds, the chances that the magnitude alone, the phase alone, or both do."""


def weigh(found: Columns, lattice: Lattice) -> Evidence:
    """Find the Bayes factors, with the slab's weights learned by mean-field EM."""
    scores = normal_scores(found["estimate"] / found["error"], found["dof"])
    slab = slab_for(scores.shape[1])
    toll = _AREA_SCORE**2 / 2 * found["shared"]
    variance = _tempered_variance(scores, found["reach"])
    ratios, offset = likelihood_ratios(scores, variance, found["correlation"], toll, slab)
    offset += LONE_ODDS
    coupling, mean = TIE * lattice.weights, _seeds(scores, lattice)
    weight = slab.weight
    mixing = (1 - _UNLEARNED) * np.eye(len(weight), dtype=np.float32) + _UNLEARNED * slab.turning
    factor = weight @ ratios
    for _ in range(_ROUNDS):
        counts = weight * (ratios @ (mean / factor)) + _PRIOR_VOXELS * slab.weight
        weight = mixing @ (counts / counts.sum())
        factor = weight @ ratios
        field = np.log(factor) + offset
        settle(mean, field, lattice.neighbours, coupling)
    kinds = (slab.mean != 0) @ (1, 2) == np.array([[1], [2], [3]])
    moves = ((kinds * weight) @ ratios / factor).T
    return Evidence(Ising(lattice, field, coupling, mean), scores, moves)


def _tempered_variance(scores: Array, reach: Array) -> Array:
    """Neighbours that share noise are not separate witnesses.

    A patch of noise gains evidence by its area and pays the prior by its perimeter. So the
    evidence is divided by the patch's width, which is 1 + `reach`, up to the doubted score.
    """
    doubted = _DOUBTED_SCORE**2 / np.maximum(scores**2, _DOUBTED_SCORE**2)
    return 1 / (1 - doubted * reach / (1 + reach))


def _seeds(scores: Array, lattice: Lattice) -> Array:
    """Too many voxels rather than too few: a cluster can melt away, but hardly form."""
    own, seeds = 1 / 7, np.zeros(len(scores), np.float32)
    weight = own + lattice.weights.sum(axis=1)
    for z in scores.T:
        total = own * z + np.vecdot(lattice.weights, z.take(lattice.neighbours))
        seeds[np.abs(total) > _SEED_SCORE * weight] = 1
    return seeds
