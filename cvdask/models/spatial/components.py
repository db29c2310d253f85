"""The components of the prior: what the true features of a voxel may be, in standard errors.

One component is no response. Each other is a profile, which says how the effect in the voxel
compares with that in its shells, times a signed size, with a normal spread about that.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from cvdask.core.records import Array
from cvdask.models.spatial.features import PAIRS

SIZES = 0.25 * 1.8 ** np.arange(9)
_SIZE_SPREAD = 0.2
"""As a share of the size: enough to fill the gaps between sizes."""
_ROUGHNESS = (0.15, 0.35)
"""How far each feature strays from the profile by itself, as a share of its value."""

_FADING = [(1, ratio ** (1 / 3), ratio ** (4 / 3)) for ratio in (0.5, 0.7, 0.85, 1, 1.2, 1.5, 2)]
"""On the top or the flank of a smooth hill. The outer shell's r² is about 4 times the inner's."""
_INSIDE = [(1, i / 4, j / 4) for i in range(4) for j in range(max(i - 2, 0), i + 1)]
"""Within a sharp edge: from a lone voxel, through a line and a sheet, to a broad region's rim."""
_OUTSIDE = [(0, 1, ratio) for ratio in (0.6, 1, 1.5, 2.5)]
"""Beside a sharp edge, with no response of its own."""


@dataclass(frozen=True, eq=False)
class Components:
    """The first is no response. The others are in the order (sign, size, shape)."""

    mean: Array
    """(component, 3)."""
    covariance: Array
    """(component, 6), in the order of `PAIRS`."""
    weight: Array
    """(component,) before any is learned. Those of the responses sum to 1."""

    def gaps(self, gap: float) -> Array:
        """(component,) the size below which its own effect may not lie, if responses have a `gap`.

        It does not bind those with no effect of their own, nor the two next to nothing in size.
        """
        is_response = (self.mean[:, 0] != 0) & (np.abs(self.mean).max(axis=1) > 1.01 * SIZES[1])
        return np.float32(gap) * is_response


@cache
def components() -> Components:
    """Every component. A response is likelier to be small than large, and to fade than to end."""
    rows = [(np.zeros(3), np.zeros(6), 0.0)]
    profiles = _FADING + _INSIDE + _OUTSIDE
    for sign, size, profile, rough in product((1, -1), SIZES, profiles, _ROUGHNESS):
        mean = sign * size * np.array(profile) / max(profile)
        stray = rough * np.maximum(np.abs(mean), size * _SIZE_SPREAD * np.array([0, 1, 1]))
        covariance = _SIZE_SPREAD**2 * np.outer(mean, mean) + np.diag(stray**2)
        rows.append((mean, covariance[PAIRS], (3 if profile in _FADING else 1) / size))
    mean, covariance, weight = (np.array(part, np.float32) for part in zip(*rows, strict=True))
    return Components(mean, covariance, weight / weight.sum())
