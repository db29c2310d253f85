"""The Gibbs sweep of the paper's three models, vectorised across voxels.

For each pair of volumes, y[t] - beta x[t] = rho (y[t-1] - beta x[t-1]) + e[t], where each part of
e has variance sigma^2. beta is 0 if gamma is, and otherwise N(0, tau^2) in each part. The kernel
holds beta as `centre + shift`, with the centre at the least-squares fit, so that no sum of
squares cancels in float32 however strong the response.

The basis M is orthonormal and M'QM is diagonal, with `roughness` on its diagonal.
"""

import math
from typing import Any

import numpy as np

from cvdask.model.paper.layout import APPENDIX, SPATIAL
from cvdask.numerics import random
from cvdask.numerics.functions import clip, exp, f32, normal_quantile, normal_sides
from cvdask.numerics.jit import inlined, kernel
from cvdask.numerics.random import LANES
from cvdask.records import Array

_ROOT_2 = math.sqrt(2)
_ZERO, _HALF, _ONE, _TWO = f32(0), f32(0.5), f32(1), f32(2)

# Bounds that keep float32 finite and normal: Phi(-8) is 6e-16, and exp(-70) is 4e-31.
_MAX_PROBIT = f32(8)
_MAX_EVIDENCE = f32(70)
_TINY, _HUGE = f32(1e-20), f32(1e20)
_TAU2_RANGE = 1e-10, 1e16

_KAPPA_STEP = 3.0
"""The standard deviation of a proposed change in log kappa."""


@kernel
def sweep(
    blocks: Array,
    shared: Array,
    noise: Array,
    probit: Array,
    basis: Array,
    roughness: Array,
    delta: Array,
    stream: Array,
    iterations: int,
) -> None:
    """Run on, in place, and add to the blocks' totals. `noise` and `probit` are scratch."""
    s, n = shared[0], noise[0]
    shape = s["variance_shape"] + s["axes"] * s["degrees_of_freedom"] / 2
    for _ in range(iterations):
        if s["prior"] == SPATIAL:
            set_spatial_probit(probit, basis, delta, s["psi"])
        elif s["prior"] == APPENDIX:
            draw_appendix_probit(probit, blocks, s, stream)
        else:
            draw_shared_rate(probit, blocks, s, stream)
        for k in range(len(blocks)):
            draw_noise(n, stream, shape)
            set_prior(blocks[k], probit, k * LANES)
            draw_response(blocks[k], n, s["tau2"], s["axes"])
            draw_autoregression(blocks[k], n, s)
        draw_tau2(blocks, s, stream)
        if s["prior"] == SPATIAL:
            draw_latent(probit, blocks, stream)
            project_latent(delta, basis, probit)
            draw_field(delta, roughness, s, stream)


@inlined
def draw_noise(n: Any, stream: Array, shape: float) -> None:
    """The random numbers for one block."""
    random.fill_gamma(stream, n["gamma"], n["uniform"], shape)
    random.fill_normal(stream, n["normal"])
    random.fill_uniform(stream, n["uniform"])


@inlined
def set_prior(b: Any, probit: Array, start: int) -> None:
    """The prior probabilities of gamma = 1 and of gamma = 0."""
    for i in range(LANES):
        value = clip(probit[np.uint64(start + i)], -_MAX_PROBIT, _MAX_PROBIT)
        b.prior_on[i], b.prior_off[i] = normal_sides(value)


@inlined
def draw_response(b: Any, n: Any, tau2: float, axes: int) -> None:
    """gamma with beta integrated out, then beta; both given rho and sigma^2.

    With x* and y* whitened by rho, k = sigma^2 / tau^2 and P = |x*|^2 + k, beta is
    N(x*'y* / P, sigma^2 / P), and the Bayes factor is (k / P)^(axes/2) exp(|x*'y*|^2 / 2 sigma^2 P).
    """
    slab_precision, imaginary = f32(1 / tau2), f32(axes - 1)
    for i in range(LANES):
        rho_re, rho_im, variance = b.rho_re[i], b.rho_im[i], b.variance[i]
        square = rho_re * rho_re + rho_im * rho_im
        xx = b.xx_now[i] - _TWO * rho_re * b.xx_cross[i] + square * b.xx_lag[i]
        xr_re = b.now_now_re[i] + square * b.lag_lag_re[i]
        xr_re -= rho_re * (b.now_lag_re[i] + b.lag_now_re[i])
        xr_re += rho_im * (b.now_lag_im[i] - b.lag_now_im[i])
        xr_im = b.now_now_im[i] + square * b.lag_lag_im[i]
        xr_im -= rho_re * (b.now_lag_im[i] + b.lag_now_im[i])
        xr_im -= rho_im * (b.now_lag_re[i] - b.lag_now_re[i])
        ridge = clip(variance * slab_precision * b.slab_ratio[i], _TINY, _HUGE)
        precision = abs(xx) + ridge
        inverse = _ONE / precision
        mean_re = (xr_re - ridge * b.centre_re[i]) * inverse
        mean_im = (xr_im - ridge * b.centre_im[i]) * inverse
        beta_re = (xr_re + xx * b.centre_re[i]) * inverse
        beta_im = (xr_im + xx * b.centre_im[i]) * inverse
        spread = variance * inverse
        evidence = _HALF * (beta_re * beta_re + beta_im * beta_im) / spread
        occam = precision / ridge
        occam = occam if imaginary > _ZERO else np.sqrt(occam)
        against = exp(-clip(evidence, _ZERO, _MAX_EVIDENCE)) * occam * b.prior_off[i]
        chance = b.prior_on[i] / (b.prior_on[i] + against)

        on, sd = n.uniform[i] < chance, np.sqrt(spread)
        shift_re = mean_re + sd * n.normal[i]
        shift_im = mean_im + sd * n.normal[LANES + i] * imaginary
        off_re, off_im = -b.centre_re[i], -b.centre_im[i]
        b.gamma[i] = b.present[i] * f32(on)
        b.shift_re[i] = shift_re if on else off_re
        b.shift_im[i] = shift_im if on else off_im
        b.totals[0, i] += chance
        b.totals[1, i] += chance * mean_re
        b.totals[2, i] += chance * mean_im
        b.totals[3, i] += chance * (mean_re * mean_re + spread)


@inlined
def draw_autoregression(b: Any, n: Any, s: Any) -> None:
    """rho, by the regression of w = y - beta x on its own lag, then sigma^2 from what is left."""
    imaginary, rho_precision = f32(s.axes - 1), f32(s.rho_precision)
    variance_scale = f32(s.variance_scale)
    for i in range(LANES):
        d_re, d_im, variance = b.shift_re[i], b.shift_im[i], b.variance[i]
        square = d_re * d_re + d_im * d_im
        now = b.rr_now[i] + square * b.xx_now[i]
        now -= _TWO * (d_re * b.now_now_re[i] + d_im * b.now_now_im[i])
        lag = b.rr_lag[i] + square * b.xx_lag[i]
        lag -= _TWO * (d_re * b.lag_lag_re[i] + d_im * b.lag_lag_im[i])
        cross_re = b.rr_cross_re[i] + square * b.xx_cross[i]
        cross_re -= d_re * (b.lag_now_re[i] + b.now_lag_re[i])
        cross_re -= d_im * (b.lag_now_im[i] + b.now_lag_im[i])
        cross_im = b.rr_cross_im[i] - d_re * (b.lag_now_im[i] - b.now_lag_im[i])
        cross_im += d_im * (b.lag_now_re[i] - b.now_lag_re[i])

        inverse = _ONE / (lag + variance * rho_precision)
        sd = np.sqrt(abs(variance * inverse))
        rho_re = cross_re * inverse + sd * n.normal[2 * LANES + i]
        rho_im = cross_im * inverse + sd * n.normal[3 * LANES + i] * imaginary
        left = now + (rho_re * rho_re + rho_im * rho_im) * lag
        left -= _TWO * (rho_re * cross_re + rho_im * cross_im)
        # Below the rounding error of the sums, a sum of squares is not to be believed.
        left = clip(left, f32(1e-7) * now, f32(1e30))
        variance = (_HALF * left + variance_scale) / n.gamma[i]

        b.rho_re[i], b.rho_im[i], b.variance[i] = rho_re, rho_im, variance
        b.totals[4, i] += rho_re
        b.totals[5, i] += rho_im
        b.totals[6, i] += variance


@inlined
def draw_tau2(blocks: Array, s: Any, stream: Array) -> None:
    """tau^2 given the active voxels' beta. With none, and no proper prior, it keeps its value."""
    count, square = 0.0, 0.0
    for k in range(len(blocks)):
        b, active, total = blocks[k], _ZERO, _ZERO
        for i in range(LANES):
            re, im = b.centre_re[i] + b.shift_re[i], b.centre_im[i] + b.shift_im[i]
            active += b.gamma[i]
            total += b.gamma[i] * b.slab_ratio[i] * (re * re + im * im)
        count, square = count + active, square + total
    shape = s.tau2_shape + s.axes * count / 2
    if shape > 0:
        s.tau2 = clip((s.tau2_scale + square / 2) / random.draw_gamma(stream, shape), *_TAU2_RANGE)


@inlined
def set_spatial_probit(probit: Array, basis: Array, delta: Array, psi: float) -> None:
    """With eta integrated out, P(gamma = 1) is Phi((psi + m'delta) / sqrt 2)."""
    for v in range(probit.size):
        probit[v] = f32(psi / _ROOT_2)
    for j in range(len(basis)):
        weight = f32(delta[j] / _ROOT_2)
        for v in range(probit.size):
            probit[v] += weight * basis[j, v]


@inlined
def draw_latent(error: Array, blocks: Array, stream: Array) -> None:
    """The standard normal error in z = psi + m'delta + sqrt(2) error, given gamma = [z > 0]."""
    random.fill_uniform(stream, error)
    for k in range(len(blocks)):
        b = blocks[k]
        for i in range(LANES):
            on, off, gamma = b.prior_on[i], b.prior_off[i], b.gamma[i]
            quantile = normal_quantile(error[k * LANES + i] * (on if gamma > _ZERO else off))
            error[k * LANES + i] = (_ONE - _TWO * gamma) * quantile


@inlined
def project_latent(delta: Array, basis: Array, error: Array) -> None:
    """Turn delta into w = M'(z - psi), which is N(delta, 2) and all that z says about delta."""
    for j in range(len(basis)):
        total = _ZERO
        for v in range(error.size):
            total += basis[j, v] * error[v]
        delta[j] += _ROOT_2 * total


@inlined
def draw_field(delta: Array, roughness: Array, s: Any, stream: Array) -> None:
    """From w, which `delta` holds: kappa given w, delta given both, then kappa given delta.

    The last two alone are a valid Gibbs step, but a large kappa and a small delta hold each other
    in place. The first, a Metropolis step with delta integrated out, frees them.
    """
    step = _KAPPA_STEP * random.draw_normal(stream)
    proposed = s.kappa * math.exp(step)
    gain, widening = s.kappa_shape * step - s.kappa_rate * (proposed - s.kappa), 1.0
    for j in range(len(delta)):
        before, after = 2 + 1 / (s.kappa * roughness[j]), 2 + 1 / (proposed * roughness[j])
        gain += delta[j] * delta[j] / 2 * (1 / before - 1 / after)
        widening *= math.sqrt(after / before)
    if random.draw_uniform(stream) * widening < math.exp(gain):
        s.kappa = proposed
    rate = s.kappa_rate
    for j in range(len(delta)):
        variance = 1 / (0.5 + s.kappa * roughness[j])
        delta[j] = variance * delta[j] / 2 + math.sqrt(variance) * random.draw_normal(stream)
        rate += roughness[j] * delta[j] * delta[j] / 2
    s.kappa = random.draw_gamma(stream, s.kappa_shape + len(delta) / 2) / rate


@inlined
def draw_appendix_probit(probit: Array, blocks: Array, s: Any, stream: Array) -> None:
    """The appendix's eta, a half normal of variance nu^2 / kappa with gamma's sign, then kappa."""
    random.fill_normal(stream, probit)
    psi, sd, square = f32(s.psi), f32(min(1 / math.sqrt(s.kappa), 1e20)), 0.0
    for k in range(len(blocks)):
        b, total = blocks[k], _ZERO
        for i in range(LANES):
            size = abs(probit[k * LANES + i])
            total += b.present[i] * size * size
            probit[k * LANES + i] = psi + (_TWO * b.gamma[i] - _ONE) * size * sd * b.nu[i]
        square += total
    rate = s.kappa_rate + square / (2 * max(s.kappa, 1e-40))
    s.kappa = random.draw_gamma(stream, s.kappa_shape + s.voxels / 2) / rate


@inlined
def draw_shared_rate(probit: Array, blocks: Array, s: Any, stream: Array) -> None:
    """cv-nonspatial's one eta for all voxels: Beta(1 + active, 1 + inactive)."""
    active = 0.0
    for k in range(len(blocks)):
        b, total = blocks[k], _ZERO
        for i in range(LANES):
            total += b.gamma[i]
        active += total
    on = random.draw_gamma(stream, 1 + active)
    off = random.draw_gamma(stream, 1 + s.voxels - active)
    value = normal_quantile(f32(min(on, off) / (on + off)))
    for v in range(probit.size):
        probit[v] = value if on < off else -value
