"""Smooth fields over a slice, and a fit of one to an effect map that true responses can't sway."""

import numpy as np

from cvdask.records import Array

_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
# The voxels that a slice needs for a field of each order, counted by their weights.
_VOXELS_FOR_ORDER = (0, 20, 60)
_SEARCHED_VOXELS = 400
_RANDOM_STARTS = 30
_MEDIAN_OF_NORMAL = 0.6745


def ramp(value: Array, low: float, high: float) -> Array:
    """0 up to `low` and 1 from `high`: a decision that rounding in the input can't flip."""
    return np.clip((value - low) / (high - low), 0, 1)


def field_basis(positions: Array, weights: Array) -> Array:
    """(term, voxel) polynomials that are orthonormal under the weights. The first is constant."""
    total = weights.sum()
    count = np.count_nonzero(weights > 0.01 * np.median(weights[weights > 0]))
    x, y = (positions - weights @ positions / total).T
    terms: list[Array] = []
    for i, j in _POWERS:
        if count < _VOXELS_FOR_ORDER[i + j]:
            break
        term = x**i * y**j
        size = term**2 @ weights
        for other in terms:
            term -= (other * weights) @ term * other
        left = term**2 @ weights
        if left > 1e-8 * size + 1e-12 * total:
            terms.append(term / np.sqrt(left))
    return np.array(terms)


def task_locked_field(
    effect: Array, blank: Array, basis: Array, weights: Array, positions: Array, gain: Array
) -> Array:
    """The coefficients of the field that most of the slice shares in a phase `effect` map.

    `blank` is a map of noise alone. A term is kept as far as `gain` says that it changes anyway,
    or as far as it stands out here. Strong responses are set aside voxel by voxel, and weak ones
    by their local means, in which a region stands out three times as far.
    """
    used = weights > 0
    weights, local = weights[used], _LocalMeans(positions[used])
    maps = np.vstack([effect, blank, basis])[:, used]
    root = np.sqrt(weights)
    coefficients, scale = _robust_fit(maps * root)
    trust = _trust((maps[0] - coefficients @ maps[2:]) * root, 1.4 * scale)
    local_scale = scale
    regional = len(weights) >= _VOXELS_FOR_ORDER[2]
    if regional:
        coefficients, local_scale = _robust_fit(local(maps, weights * trust)[:, trust > 0])
    for _ in range(3):
        left = maps[0] - coefficients @ maps[2:]
        trust = _trust(left * root, 1.4 * scale)
        if regional:
            trust *= _trust(local(left[None], weights * trust)[0], local_scale)
        coefficients = coefficients + _solve(maps[2:] * root, left * root, trust[None])[0]
    # Leave a term that noise could give, or that is too small to matter to any voxel.
    least = max(3 * max(scale, local_scale), 0.1 * scale * np.sqrt(len(weights)))
    return coefficients * np.maximum(gain, ramp(np.abs(coefficients) / least, 1, 1.5))


class _LocalMeans:
    """Weighted means over 3 x 3 voxels, scaled so that white noise keeps its variance."""

    def __init__(self, positions: Array) -> None:
        x, y = (positions - positions.min(axis=0)).astype(np.intp).T
        self._shape = (x.max() + 3, y.max() + 3)
        self._into = (x + 1) * self._shape[1] + y + 1
        self._out_of = x * (self._shape[1] - 2) + y

    def __call__(self, maps: Array, weights: Array) -> Array:
        grid = np.zeros((len(maps) + 1, self._shape[0] * self._shape[1]))
        grid[:, self._into] = np.vstack([weights, maps * weights])
        grid = grid.reshape(-1, *self._shape)
        grid = grid[:, :-2] + grid[:, 1:-1] + grid[:, 2:]
        grid = grid[:, :, :-2] + grid[:, :, 1:-1] + grid[:, :, 2:]
        sums = grid.reshape(len(grid), -1).take(self._out_of, axis=1)
        return sums[1:] / np.sqrt(np.maximum(sums[0], 1e-300))


def _robust_fit(maps: Array) -> tuple[Array, float]:
    """Fit row 0 by the rows from 2, through the best-fitting half. Row 1 is noise alone.

    Returns the coefficients and the scale of the noise.
    """
    rng = np.random.default_rng(0)
    chosen = rng.permutation(maps.shape[1])[:_SEARCHED_VOXELS]
    values, terms = maps[0, chosen], maps[2:, chosen]
    count, half = len(values), len(values) // 2
    subsets = np.zeros((_RANDOM_STARTS, count))
    np.put_along_axis(subsets, rng.integers(count, size=(len(subsets), 2 * len(terms) - 1)), 1, 1)
    fits = np.vstack([np.zeros((2, len(terms))), _solve(terms, values, subsets)])
    fits[1, 0] = np.median(values / terms[0])
    for keep in (8, 3, 3, 1):
        errors = np.abs(values - fits @ terms)
        limit = np.partition(errors, half, axis=1)[:, half]
        best = np.argsort(limit, kind="stable")[:keep]
        fits = _solve(terms, values, errors[best] <= 1.5 * limit[best, None])
    errors = np.abs(values - fits[0] @ terms)
    scale = max(np.median(np.abs(maps[1])) / _MEDIAN_OF_NORMAL, _spread(errors), 1e-300)
    # Where a response fills half of the slice, no field at all is the likelier reading.
    if np.mean(np.abs(values) > 3 * scale) <= 1.5 * np.mean(errors > 3 * scale):
        return np.zeros(len(terms)), scale
    return fits[0], scale


def _spread(errors: Array) -> float:
    """The deviation of the errors that are noise. Outliers inflate a first guess, so drop them."""
    spread = np.quantile(errors, 0.35) / 0.4538
    for _ in range(2):
        spread = np.median(errors[errors <= 3 * spread]) / _MEDIAN_OF_NORMAL
    return float(spread)


def _trust(errors: Array, scale: float) -> Array:
    """Redescending weights: full within 2.5 deviations, and none past 3.5."""
    return 1 - ramp(np.abs(errors) / scale, 2.5, 3.5)


def _solve(terms: Array, values: Array, weights: Array) -> Array:
    """One weighted least-squares fit for each row of `weights`."""
    weighted = weights[:, None] * terms
    gram = weighted @ terms.T + 1e-13 * np.diag((terms**2).sum(axis=1) + 1e-280)
    return np.linalg.solve(gram, (weighted @ values)[..., None])[..., 0]
