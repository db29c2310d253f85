"""Bayes' rule for each pair of a component and a voxel, vectorised across voxels."""

import numpy as np

from cvdask.core.records import Array
from cvdask.models.spatial.components import components
from cvdask.numerics.functions import exp, exp2, f32, log, log2_tail
from cvdask.numerics.jit import inlined, kernel

_NEGLIGIBLE = -22.0
"""A component this many nats below a voxel's best adds nothing that float32 would keep."""
_PEAK = (2 * np.pi) ** -0.5


def evaluate(values: Array, covariance: Array) -> Array:
    """(3, component, voxel): the log likelihood, and the own effect's posterior mean and variance.

    `values` are the (voxel, 3) features and `covariance` is that of their noise, (voxel, 6).
    """
    prior = components()
    found = np.empty((3, len(prior.mean), len(values)), np.float32)
    features, noise = (np.array(part.T, np.float32, order="C") for part in (values, covariance))
    _evaluate(features, noise, prior.mean, prior.covariance, *found)
    return found


def beyond(mean: Array, variance: Array, gaps: Array) -> Array:
    """The chance that a (component, voxel) normal effect lies outside its component's gap."""
    out = np.ones(mean.shape, np.float32)
    _beyond(np.ascontiguousarray(mean), np.ascontiguousarray(variance), gaps, out)
    return out


def summarise(found: Array, weight: Array, gaps: Array, least: Array) -> Array:
    """(4, voxel) posterior summaries of the own effect, from what `evaluate` has `found`.

    They are the chance that it is above `least`, and below minus `least`; its mean; and its SD.
    """
    sums = np.zeros((5, len(least)), np.float32)
    _summarise(*found, np.log(weight, dtype=np.float32), gaps, least.astype(np.float32), sums)
    above, below, mean, square = sums[1:] / sums[0].astype(float)
    return np.array([above.clip(0, 1), below.clip(0, 1), mean, np.abs(square - mean**2) ** 0.5])


@kernel
def _evaluate(
    values: Array, noise: Array, means: Array, spreads: Array, logs: Array, mean: Array, var: Array
) -> None:
    """Factorise noise + spread as L D L', from the outer shell inwards."""
    for k in range(len(means)):
        m0, m1, m2 = means[k]
        v00, v01, v02, v11, v12, v22 = spreads[k]
        out_log, out_mean, out_var = logs[k], mean[k], var[k]
        for v in range(values.shape[1]):
            s02, s12 = noise[2, v] + v02, noise[4, v] + v12
            d2 = f32(1) / (noise[5, v] + v22)
            l02, l12 = s02 * d2, s12 * d2
            s01 = noise[1, v] + v01 - l02 * s12
            d1 = f32(1) / (noise[3, v] + v11 - l12 * s12)
            l01 = s01 * d1
            d0 = f32(1) / (noise[0, v] + v00 - l02 * s02 - l01 * s01)
            # What is new in each feature, and its covariance with the voxel's own effect.
            r2 = values[2, v] - m2
            r1, c1 = values[1, v] - m1 - l12 * r2, v01 - l12 * v02
            r0, c0 = values[0, v] - m0 - l02 * r2 - l01 * r1, v00 - l02 * v02 - l01 * c1
            out_log[v] = f32(0.5) * (log(d2 * d1 * d0) - r2 * r2 * d2 - r1 * r1 * d1 - r0 * r0 * d0)
            out_mean[v] = m0 + v02 * r2 * d2 + c1 * r1 * d1 + c0 * r0 * d0
            out_var[v] = abs(v00 - v02 * v02 * d2 - c1 * c1 * d1 - c0 * c0 * d0)


@inlined
def _normal_cdf(x: float) -> float:
    tail = exp2(log2_tail(x))
    return f32(1) - tail if x > 0 else tail


@kernel
def _beyond(mean: Array, var: Array, gaps: Array, out: Array) -> None:
    for k in range(len(gaps)):
        centre, spread, row, gap = mean[k], var[k], out[k], gaps[k]
        for v in range(len(row) * (gap > 0)):
            scale = f32(1) / np.sqrt(spread[v] + f32(1e-10))
            row[v] = _normal_cdf((centre[v] - gap) * scale) + _normal_cdf(
                (-centre[v] - gap) * scale
            )


@kernel
def _summarise(
    logs: Array, mean: Array, var: Array, prior: Array, gaps: Array, least: Array, sums: Array
) -> None:
    best = logs[0] + prior[0]
    for k in range(1, len(logs)):
        row, shift = logs[k], prior[k]
        for v in range(len(best)):
            best[v] = max(best[v], row[v] + shift)
    total, above, below, first, second = sums[0], sums[1], sums[2], sums[3], sums[4]
    part = np.empty(len(best), np.float32)
    for k in range(len(logs)):
        row, shift, centre, spread, wanted = logs[k], prior[k], mean[k], var[k], 0
        for v in range(len(best)):
            part[v] = row[v] + shift - best[v]
            wanted += part[v] > f32(_NEGLIGIBLE)
        if not wanted:
            continue
        gap = gaps[k]
        for v in range(len(best)):
            part[v] = exp(max(part[v], f32(2 * _NEGLIGIBLE)))
        for v in range(len(best) * (gap == 0)):
            total[v] += part[v]
            first[v] += part[v] * centre[v]
            second[v] += part[v] * (centre[v] * centre[v] + spread[v])
        for v in range(len(best) * (gap > 0)):  # The moments of the two tails that are left.
            m, s = centre[v], np.sqrt(spread[v] + f32(1e-10))
            a, b = (m - gap) / s, (-m - gap) / s
            up, down = (
                s * f32(_PEAK) * exp(f32(-0.5) * a * a),
                s * f32(_PEAK) * exp(f32(-0.5) * b * b),
            )
            mass = _normal_cdf(a) + _normal_cdf(b)
            total[v] += part[v] * mass
            first[v] += part[v] * (m * mass + up - down)
            second[v] += part[v] * ((m * m + s * s) * mass + (gap + m) * up + (gap - m) * down)
        for v in range(len(best)):
            scale, bound = f32(1) / np.sqrt(spread[v] + f32(1e-10)), max(least[v], gap)
            above[v] += part[v] * _normal_cdf((centre[v] - bound) * scale)
            below[v] += part[v] * _normal_cdf((-centre[v] - bound) * scale)
