"""Finding the volumes that show no steady signal: the first few, and blank or noise-only ones."""

from dataclasses import dataclass

import numpy as np

from cvdask.core.records import Array

_MOST_UNSTEADY = 20
_REFERENCE_VOLUMES = 60
_PLAIN_EXCESS, _FIRST_EXCESS, _LAST_EXCESS = 0.15, 0.008, 0.0005
"""Shares of the steady signal: beyond any drift, the least that counts, and settled."""
_HALVING = 4
"""The approach to steady state halves a slight excess within this many volumes. Drift does not."""
_DARK = 0.5
_SPREADS = 3.0


@dataclass(frozen=True, eq=False)
class Unusable:
    """(time,) flags of one run. No volume has two, and a censored volume has none."""

    leading: Array
    trailing: Array
    blank: Array


def find_unusable(sample: Array, valid: Array, dummies: int | None = None) -> Unusable:
    """Judge a run by a (time, voxel) sample of its magnitude, reading only its `valid` volumes.

    `dummies` is the number of leading volumes to leave out, if it is not to be found.
    """
    volumes = np.arange(len(valid))
    leading = valid & (volumes < (dummies or 0))
    times = np.flatnonzero(valid & ~leading)
    trailing, blank = np.zeros_like(valid), np.zeros_like(valid)
    if not len(times):
        return Unusable(leading, trailing, blank)
    level, dark = _levels(sample[times])
    trailing[times] = np.logical_and.accumulate(dark[::-1])[::-1]
    blank[times] = dark & ~trailing[times]
    if dummies is None:
        leading[times[~dark][: _unsteady(level[~dark], times[~dark])]] = True
    return Unusable(leading, trailing, blank)


def _levels(sample: Array) -> tuple[Array, Array]:
    """Each volume's brightness as a share of the usual, and whether it holds no image.

    It is a median over the bright voxels, so a response in under half of them hardly moves it.
    """
    sample = np.where(np.isfinite(sample), sample, 0).astype(np.float32)
    empty = np.count_nonzero(sample, axis=1) == 0
    if empty.all():  # Nothing to go by. The checks of the files and the mask will say why.
        return np.ones(len(sample)), ~empty
    held = sample[~empty]
    held = held[:: -(-len(held) // _REFERENCE_VOLUMES)]
    usual = np.median(held, axis=0)
    bright = usual > 0.5 * np.quantile(usual, 0.99)
    deviation = np.median(np.abs(held - usual), axis=0)
    if not bright.any() or np.median(deviation[bright] / usual[bright]) > 0.3:  # No baseline.
        return np.ones(len(sample)), empty
    level = np.median(sample[:, bright] / usual[bright], axis=1)
    noise = 1.5 * np.median(np.abs(np.diff(level))) if len(level) > 1 else 0.0
    return level, empty | (level < min(_DARK, 1 - 6 * noise))


def _unsteady(level: Array, times: Array) -> int:
    """How many volumes at the start are brighter than anything that the run does later.

    The later volumes' own swings, a global response among them, set how much brighter.
    """
    most = min(_MOST_UNSTEADY, len(level) // 3)
    if most < 1:
        return 0
    near = slice(most, most + _REFERENCE_VOLUMES)
    # The trend is Theil and Sen's, so that a spike does not tilt it.
    first, second = np.triu_indices(len(level[near]), 1)
    slope = np.median(
        (level[near][second] - level[near][first]) / (times[near][second] - times[near][first])
    )
    excess = level - slope * times
    excess -= np.median(excess[near])
    later = level[most:] - np.polyval(np.polyfit(times[most:], level[most:], 1), times[most:])
    usual, rare = np.quantile(np.abs(later - np.median(later)), [0.9, 0.98])
    if excess[0] <= max(_FIRST_EXCESS, _SPREADS * usual, 1.5 * rare):
        return 0
    if excess[0] < _PLAIN_EXCESS and excess[min(_HALVING, most)] > excess[0] / 2:
        return 0
    # A small excess counts only while the signal goes on falling.
    falling = excess[:most] > excess[1 : most + 1]
    unsteady = excess[:most] > np.where(
        falling, max(_LAST_EXCESS, 1.5 * usual), max(_FIRST_EXCESS, _SPREADS * usual)
    )
    return int(np.logical_and.accumulate(unsteady).sum())
