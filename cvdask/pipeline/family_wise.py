"""Which clusters are active: those above the threshold whose family-wise p is small enough."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cvdask.compute.graph import FitGraph
from cvdask.core.errors import InputError
from cvdask.core.maps import connected, with_active
from cvdask.core.model import Model
from cvdask.core.options import ThresholdOptions
from cvdask.core.records import Array, Columns


def checked_alpha(options: ThresholdOptions, model: Model) -> float:
    """The family-wise p that a cluster needs. It is refused if no resample could reach it."""
    alpha = options.alpha or model.alpha
    if alpha * (options.permutations + 1) < 1:
        raise InputError(
            f"--permutations {options.permutations} cannot give a family-wise p of {alpha:g}. "
            f"Give {math.ceil(10 / alpha)} or more, or --alpha 1 to keep every cluster."
        )
    return alpha


def with_family_wise(
    columns: Columns,
    voxels: Array,
    graph: Callable[[], FitGraph],
    options: ThresholdOptions,
    alpha: float,
    rows_of: Mapping[int, Sequence[int]] = {},
) -> Columns:
    """Add `p_fwe`, and leave only the clusters that pass `alpha` active.

    A cluster is a set of touching active voxels of one sign, and its p is that of its best voxel.
    `graph` gives the tasks that resample the maps. It is called only if there are clusters.
    A map in `rows_of` is a joint test, whose p is its best row's, by Bonferroni's rule.
    """
    active, p_fwe = columns["active"], np.ones(columns["active"].shape, np.float32)
    if not options.permutations:
        return columns
    if tested := np.flatnonzero(active.any(axis=0)).tolist():
        from cvdask.models.spatial.resampling import family_wise_p

        needed = sorted({row for at in tested for row in rows_of.get(at, [at])})
        resampled = dict(zip(needed, graph().resample(needed, options.permutations), strict=True))
        for at in tested:
            # A joint test has no effect, and its score only rises.
            falls = (columns["percent_change"][:, at] < 0) & ~np.isnan(columns["effect"][:, at])
            for sign, side in ((1, ~falls), (-1, falls)):
                rows = np.flatnonzero(active[:, at] & side)
                members, best = connected(voxels[rows]), np.ones(len(rows))
                if at in rows_of:
                    each = [
                        family_wise_p(np.abs(s[rows]), top)
                        for s, top in map(resampled.__getitem__, rows_of[at])
                    ]
                    p = len(each) * np.min(each, axis=0)
                else:
                    p = family_wise_p(sign * resampled[at][0][rows], resampled[at][1])
                np.minimum.at(best, members, p)
                p_fwe[rows, at] = best[members]
    return with_active(columns | {"p_fwe": p_fwe}, active & (p_fwe <= np.float32(alpha)))
