"""Whether the design would fit far better with all onsets moved, or with another TR.

Each voxel's magnitude is whitened as AR(1) and regressed on the design at every shift. The voxels
are taken evenly from the mask, whatever the maps say: with wrong onsets, the maps are empty.
Real noise is often slower than AR(1), and then fits some shift by chance. So surrogate regressors
are fitted too, and the evidence is scaled down until they look as chance should.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv

from cvdask.core.errors import InputError
from cvdask.core.records import Array, Design
from cvdask.design.hrf import retimed
from cvdask.design.regressors import shifted
from cvdask.design.surrogates import surrogate_design
from cvdask.diagnostics.results import TimingCheck
from cvdask.diagnostics.subsets import read_sample
from cvdask.io.store.series import Store
from cvdask.numerics.linalg import orthonormal, without

REACH = 12
"""Seconds, either way, in steps of one."""
CLEAR = 1e-4
"""The p-value below which a voxel clearly follows the design."""
FAR_BETTER = 1.6
"""How many times the score of the design as it is the best one must be."""
LEAST_SHIFT = 3
"""Seconds. Response functions differ by less between people and regions."""
COSTLY = 0.2
"""A smaller lag matters too, if it loses this share of the evidence."""
TR_REACH = 4 / 3
"""The TR is tried up to this many times longer and shorter, and also halved and doubled."""

_DRIFT, _MOST_STEPS = 3.0, 30
"""Neighbouring TRs end a run this many seconds apart, unless that takes more steps each way."""
_LEAST_SCORE = 50.0
_SAMPLES = 10_000_000
_MOST_COLUMNS = 400
_SURROGATES, _TAIL = 8, 0.99
_RHOS = np.array([0.0, 0.2, 0.4, 0.6, 0.8])


def check_timing(store: Store, design: Design) -> TimingCheck:
    """Score every shift and TR, and say whether the best is far better than the design's own."""
    series, voxels = _magnitudes(store, design)
    tasks, starts = _shifted_tasks(design)
    shifts = np.arange(-REACH, REACH + 1.0)
    factors, others = _other_trs(design)
    ratios, rises, freedom = _likelihood_ratios(series, np.array([*tasks, *others]), design)
    gains = np.maximum(ratios - _by_chance(1 - CLEAR, tasks.shape[2], freedom), 0)
    by_tr = gains[:, len(tasks) :]
    wanted = starts[design.group_of(voxels), None] + np.arange(len(shifts))
    gains, rises = (np.take_along_axis(values, wanted, 1) for values in (gains, rises))
    scores, counts = gains.sum(axis=0), (gains > 0).sum(axis=0)
    # Half a period away, a periodic design fits as well upside down. Most true responses rise.
    best = int((gains * np.where(rises, 1, 0.5)).sum(axis=0).argmax())
    chance = CLEAR * len(series)
    # In a short run no surrogate can be as slow as the design, so they correct too little.
    seconds = np.dot(np.bincount(design.run), design.tr) / len(design.tr)
    least = _LEAST_SCORE + chance * (10 + 250 * (100 / seconds) ** 2)

    def is_clear(gain: Array) -> bool:
        return bool((gain > 0).sum() >= 5 + 5 * chance and gain.sum() >= least)

    def beats(score: float, other: float, times: float) -> bool:
        return bool(score > max(times * other, other + least))

    conclusive = is_clear(gains[:, best])
    far = abs(shifts[best]) >= LEAST_SHIFT and beats(scores[best], scores[REACH], FAR_BETTER)
    lags = conclusive and beats(scores[best], scores[REACH], 1 / (1 - COSTLY))
    check = TimingCheck(
        shifts, scores, counts, len(series), best, conclusive, bool(conclusive and far), lags
    )
    if not len(factors):
        return check
    other = by_tr.sum(axis=0).argmax()
    gain = by_tr[:, other]
    if is_clear(gain) and beats(gain.sum(), scores.max(), FAR_BETTER):
        tried = np.array([[*factors, 1], [*by_tr.sum(axis=0), scores[REACH]]])
        check = replace(check, tr_factor=float(factors[other]), tr_voxels=int((gain > 0).sum()))
        return replace(check, tr_scores=tried[:, tried[0].argsort()])
    return replace(check, tr_factor=1.0)


def _magnitudes(store: Store, design: Design) -> tuple[Array, Array]:
    """Voxels from all over the mask as (voxel, time), each run in shares of its mean."""
    columns = (2 * REACH + 1) * design.task.shape[2]
    wanted = _SAMPLES / len(design.run) * min(1, _MOST_COLUMNS / columns)
    series, voxels = read_sample(store, wanted, with_phase=False)
    series[:, ~design.valid] = 0
    edges = [0, *(np.flatnonzero(np.diff(design.run)) + 1), len(design.run)]
    for rows in map(slice, edges[:-1], edges[1:]):
        valid = design.valid[rows].astype(np.float32)
        mean = (series[:, rows] @ valid)[:, None] / max(valid.sum(), 1)
        series[:, rows] /= np.where(mean != 0, np.abs(mean), 1)
        series[:, rows] -= np.sign(mean) * valid
    return series, voxels


def _shifted_tasks(design: Design) -> tuple[Array, Array]:
    """One slice's (shift, time, condition) responses, and each group's first shift among them.

    To sample a slice a second later is to move its onsets a second earlier.
    """
    delays = np.zeros(len(design.task), dtype=int)
    if design.timing is not None:
        times = design.timing.sample_times
        delays = np.rint((times - times[0]).mean(axis=1)).astype(int)
        design = replace(design, timing=replace(design.timing, sample_times=times[:1]))
    design = replace(design, task=design.task[:1])
    moves = range(-REACH - delays.max(), REACH - delays.min() + 1)
    return np.array([shifted(design, move).task[0] for move in moves]), delays.max() - delays


def _other_trs(design: Design) -> tuple[Array, list[Array]]:
    """Multiples of the TR, and a typical slice's (time, condition) responses at each."""
    if design.timing is None:  # A ready regressor goes by volume, whatever the TR.
        return np.empty(0), []
    times = design.timing.sample_times
    typical = times[[len(times) // 2]]
    steps = min(_MOST_STEPS, int(np.ceil(np.log(TR_REACH) * times.max() / _DRIFT)))
    longer = np.append(TR_REACH ** (np.arange(1, steps + 1) / steps), 2)
    factors = np.concatenate([1 / longer, longer])
    timings = (replace(design.timing, sample_times=typical * factor) for factor in factors)
    return factors, [retimed(design, each)[0] for each in timings]


def _likelihood_ratios(series: Array, tasks: Array, design: Design) -> tuple[Array, Array, int]:
    """(voxel, shift) log likelihood ratios, whether by a rise, and the degrees of freedom."""
    run, valid = design.run, design.valid
    after = 1 + np.flatnonzero(valid[1:] & valid[:-1] & (run[1:] == run[:-1]))
    drift = orthonormal(design.nuisance * valid[:, None])
    freedom = max(len(after) - drift.shape[1] - tasks.shape[2], 1)
    series, tasks = without(series.T, drift.astype(np.float32)), tasks * valid[:, None]
    # A response would pass for slow noise, so the likeliest is left out of the noise's measures.
    likeliest = tasks[(_fit(series, tasks, drift)[0] ** 3).sum(axis=0).argmax()]
    levels = _noise_levels(series, likeliest, drift, int(valid.sum()))
    candidates = [*tasks, *_surrogates(design, likeliest)]
    explained = np.zeros((len(levels), len(candidates)))
    rises = np.zeros(explained.shape, dtype=bool)
    for level in np.unique(levels):
        rows, rho = levels == level, float(_RHOS[level])
        nuisance = orthonormal(_whiten(drift, rho, after))
        white = without(_whiten(series[:, rows], rho, after), nuisance.astype(np.float32))
        whitened = [_whiten(candidate, rho, after) for candidate in candidates]
        explained[rows], rises[rows] = _fit(white, whitened, nuisance)
    ratios, null = np.split(-freedom / 2 * np.log1p(-explained), [len(tasks)], axis=1)
    if null.size:
        ratios /= max(1, np.quantile(null, _TAIL) / _by_chance(_TAIL, 1, freedom))
    return ratios, rises[:, : len(tasks)], freedom


def _by_chance(quantile: float, columns: int, freedom: int) -> float:
    """That quantile of the log likelihood ratio, in white noise."""
    return -freedom / 2 * np.log1p(-betaincinv(columns / 2, freedom / 2, quantile))


def _surrogates(design: Design, task: Array) -> list[Array]:
    """(time, 1) regressors as slow as the (time, condition) task, and unlike it."""
    design = replace(design, task=task[None, :, task.any(axis=0)])
    try:
        return [surrogate_design(design, 1, seed).task[0, :, -1:] for seed in range(_SURROGATES)]
    except InputError:
        return []


def _fit(series: Array, tasks: Iterable[Array], nuisance: Array) -> tuple[Array, Array]:
    """The share of each (time, voxel) series that each task explains, and whether by a rise."""
    tasks = [without(task, nuisance) for task in tasks]
    bases = [orthonormal(task) for task in tasks]
    edges = np.cumsum([basis.shape[1] for basis in bases])[:-1]
    parts = np.split(np.hstack(bases).T.astype(np.float32) @ series, edges)
    total = np.maximum(np.einsum("tv,tv->v", series, series), 1e-30)
    shares = np.array([(part**2).sum(axis=0) / total for part in parts])
    rises = [t.sum(axis=1) @ b @ part > 0 for t, b, part in zip(tasks, bases, parts, strict=True)]
    return np.minimum(shares.T, 1 - 1e-6), np.transpose(rises)


def _noise_levels(series: Array, task: Array, drift: Array, volumes: int) -> Array:
    """Each voxel's place in `_RHOS`, by what the task leaves of its series."""
    basis = orthonormal(without(task, drift))
    noise = without(series, basis.astype(np.float32))
    lagged = np.einsum("tv,tv->v", noise[1:], noise[:-1])
    rho = lagged / np.maximum(np.einsum("tv,tv->v", noise, noise), 1e-30)
    # Slow regressors leave the autocorrelation too low by about this much.
    rho += 2 * (drift.shape[1] + basis.shape[1]) / volumes
    return np.abs(rho[:, None] - _RHOS).argmin(axis=1)


def _whiten(columns: Array, rho: float, after: Array) -> Array:
    """The innovations of (time, column) values, at the volumes that come `after` a valid one."""
    return columns[after] - rho * columns[after - 1]
