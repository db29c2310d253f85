"""An estimate for each event, by generalised least squares with the other events as noise.

Each event gets its own regressor beside the sum of the others, as in least squares separate
(Mumford et al., 2012, NeuroImage 59). The others' departures from their common size are random
effects. With no variance that is least squares separate, and with much it is one regressor for
each event; restricted likelihood weighs the steps between, in each voxel. An event's own response
is never shrunk, and no trial type enters its estimate, so a decoder gains no hint of the labels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cvdask.core.records import Array
from cvdask.models.regression import Projection, regress, rows_by_group
from cvdask.numerics.linalg import orthonormal, without

_SPREADS = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100, 1000])
"""Variances between events, over the sampling variance of a typical event that is alone."""
_CORRELATIONS = np.array([0, 0.2, 0.4, 0.6, 0.8])
"""The AR(1) coefficients that are weighed likewise."""
_FAINT = 1e-3
"""An event has no estimate if the data hold less than this of a typical one's information."""


@dataclass(frozen=True, eq=False)
class Decomposed:
    """One run's events at one slice time, whitened for one AR(1) coefficient.

    No voxel's data enter it, so it is made once for all of them.
    """

    carried: Array
    """(time, 1) the share of the previous volume's noise that is in each."""
    nuisance: Array
    """(time, column) an orthonormal basis."""
    left: Array
    lengths: Array
    right: Array
    """The singular value decomposition of the (time, event) responses, less the nuisance."""
    typical: float
    """The sum of squares of a typical event's response."""
    log_determinant: float


def decompose(responses: Array, nuisance: Array, valid: Array) -> list[Decomposed]:
    """For each AR(1) coefficient, from one run's (time, event) responses. Gaps may be censored."""
    volumes, found = np.flatnonzero(valid), []
    nuisance = orthonormal(nuisance[volumes])
    for rho in _CORRELATIONS:
        carried = np.append(0, rho ** np.diff(volumes))[:, None]
        basis, triangle = np.linalg.qr(_whitened(nuisance, carried))
        x = without(_whitened(responses[volumes], carried), basis)
        left, lengths, right = np.linalg.svd(x, full_matrices=False)
        typical = max(np.quantile((x**2).sum(axis=0), 0.75), 1e-30)
        volume = np.log(1 - carried**2).sum() / 2 + np.log(np.abs(triangle.diagonal())).sum()
        found.append(Decomposed(carried, basis, left, lengths, right, typical, volume))
    return found


@dataclass(frozen=True, eq=False)
class Trials:
    """The regressors of single events."""

    projection: Projection
    """Of the conditions. It gives the frame and the baseline."""
    counts: Sequence[int]
    """Of each run's events."""
    decomposed: Callable[[int, int], list[Decomposed]]
    """Those of a run and a group of slices."""


def estimate_trials(series: Array, voxels: Array, trials: Trials) -> Array:
    """(voxel, axis, event) changes as a share of the baseline, run after run.

    The projection's contrasts must be its regressors, one by one.
    """
    design = trials.projection.design
    fit = regress(series, voxels, trials.projection)
    edges = np.cumsum([0, *trials.counts])
    found = np.full((*fit.residuals.shape[:2], edges[-1]), np.nan, np.float32)
    for group, rows in rows_by_group(fit.group):
        values = fit.residuals[rows] + fit.estimate[rows] @ design.task[group].T
        for run, count in enumerate(trials.counts):
            kept = (design.run == run) & design.valid
            if not kept.any() or not count:
                continue
            y = values[..., kept].reshape(-1, kept.sum()).T
            estimates, _ = _averaged([_separate(x, y) for x in trials.decomposed(run, group)])
            found[rows, :, edges[run] : edges[run + 1]] = estimates.T.reshape(*values.shape[:2], -1)
    return found / fit.baseline[:, None, None].astype(np.float32)


def _averaged(candidates: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """(event, voxel) estimates weighted by their (voxel,) log likelihoods, and the sum of those."""
    estimates, likelihoods = map(np.array, zip(*candidates, strict=True))
    overall = np.logaddexp.reduce(likelihoods)
    return np.einsum("sev,sv->ev", estimates, np.exp(likelihoods - overall)), overall


def _whitened(values: Array, carried: Array) -> Array:
    return (values - carried * np.roll(values, 1, axis=0)) / np.sqrt(1 - carried**2)


def _separate(x: Decomposed, y: Array) -> tuple[Array, Array]:
    """(event, voxel) estimates and (voxel,) log likelihoods of the (time, voxel) `y`."""
    y = without(_whitened(y, x.carried), x.nuisance)
    lengths, right, typical = x.lengths, x.right, x.typical
    loadings, total = x.left.T @ y, (y**2).sum(axis=0)
    dampings = 1 / (1 + _SPREADS[:, None] / typical * lengths**2)
    # The diagonals and the row sums of the events' Gram matrices.
    owns = dampings * lengths**2 @ right**2
    with_alls = dampings * lengths**2 * right.sum(axis=1) @ right
    freedom = len(y) - x.nuisance.shape[1] - 1
    estimates, likelihoods = [], []
    for spread, damping, own, with_all in zip(_SPREADS, dampings, owns, with_alls, strict=True):
        sums = right.T @ ((damping * lengths)[:, None] * loadings)
        whole = with_all.sum() + 1e-9 * typical
        cross, others = with_all - own, whole - 2 * with_all + own
        information = own - cross**2 / others
        if not spread:
            seen = information > _FAINT * typical
        apart = sums - (cross / others)[:, None] * (sums.sum(axis=0) - sums)
        estimates.append(apart / np.where(seen, information, np.nan)[:, None])
        squares = total - (1 - damping) @ loadings**2 - sums.sum(axis=0) ** 2 / whole
        misfit = freedom * np.log(np.maximum(squares, 1e-12 * total + 1e-300))
        likelihoods.append((np.log(damping).sum() - np.log(whole) - misfit) / 2 - x.log_determinant)
    return _averaged(list(zip(estimates, likelihoods, strict=True)))
