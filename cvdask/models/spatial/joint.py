"""Joint tests: whether any of a contrast's several rows is not zero.

The rows give an F statistic, and that a one-sided normal score. The spatial stage
takes the score for an estimate whose error is 1, and only its rises count.
"""

import numpy as np

from cvdask.core.records import Array, Columns
from cvdask.models.spatial.options import LEAST_ERRORS
from cvdask.models.spatial.posterior import Effects

_KNOWN = 1e9
"""The degrees of freedom of an error that is not estimated."""
_UNDEFINED = ("effect", "effect_variance", "probability_positive", "probability_negative")


def as_scores(statistics: Columns, is_test: Array) -> Columns:
    """The spatial stage's columns, with the score in place of the estimate in the maps of tests."""
    noise_maps = statistics["noise_maps"].copy()
    for at in np.flatnonzero(is_test):
        # The correlation of a field of squares is the square of its parts', as is that of products.
        own = noise_maps[:, at].astype(np.float32)
        own *= np.roll(own, 2, axis=1)
        noise_maps[:, at] = np.rint(127 * own / np.maximum(np.abs(own).max(axis=1), 1)[:, None])
    return statistics | {
        "estimate": np.where(is_test, statistics["z"], statistics["estimate"]),
        "error": np.where(is_test, 1, statistics["error"]),
        "dof": np.where(is_test, _KNOWN, statistics["dof"]),
        "noise_maps": noise_maps,
    }


def least_scores(least: Array, is_test: Array) -> Array:
    """A test has no size in percent, so its least one is always the default."""
    return np.where(is_test, LEAST_ERRORS, least)


def as_effects(effects: Effects, statistics: Columns, is_test: Array) -> Effects:
    """In the maps of tests, falls of the score do not count, and sizes are the leading row's."""
    return Effects(
        effects.positive,
        np.where(is_test, 0, effects.negative),
        np.where(is_test, statistics["own_estimate"], effects.mean),
        np.where(is_test, statistics["own_error"], effects.sd),
    )


def without_signed(maps: Columns, is_test: Array) -> Columns:
    """NaN where a test has no such thing, so that no tool can take it for an effect."""
    return maps | {name: np.where(is_test, np.nan, maps[name]) for name in _UNDEFINED}
