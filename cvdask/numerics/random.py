"""Random numbers for kernels, made a buffer at a time.

A stream is `LANES` xoshiro128+ generators (Blackman and Vigna) side by side, so that filling a
buffer vectorises. A sampler fills float32 buffers and reads them in its own vectorised loop; it
draws its few shared parameters one at a time.
"""

import math
from typing import Any

import numpy as np

from cvdask.numerics.functions import clip, f32, log, sincos
from cvdask.numerics.jit import inlined
from cvdask.records import Array

LANES = 32

_u32: Any = np.uint32
_index: Any = np.uint64  # An unsigned index needs no test for a negative value.
_STEP = f32(2.0**-31 * (1 - 2.0**-23))
_HALF_STEP = f32(2.0**-32)
_PI = f32(np.pi)


def new_stream(seed: np.random.SeedSequence) -> Array:
    """The state of a stream, which the functions below advance in place."""
    return seed.generate_state(4 * LANES, np.uint32)


@inlined
def _uniform(stream: Array, lane: int) -> float:
    a, b = stream[lane], stream[LANES + lane]
    c, d = _u32(stream[2 * LANES + lane] ^ a), stream[3 * LANES + lane]
    bits = _u32(a + d)
    d = _u32(d ^ b)
    stream[lane] = a ^ d
    stream[LANES + lane] = b ^ c
    stream[2 * LANES + lane] = c ^ _u32(b << _u32(9))
    stream[3 * LANES + lane] = _u32(d << _u32(11)) | _u32(d >> _u32(21))
    return f32(np.int32(bits >> _u32(1))) * _STEP + _HALF_STEP


@inlined
def fill_uniform(stream: Array, out: Array) -> None:
    """Fill a flat float32 array with uniforms from 2^-32 to just below 1.

    Sizes that are multiples of `LANES` are the fastest.
    """
    rows = out.size // LANES
    for row in range(rows):
        for lane in range(LANES):
            out[row * LANES + lane] = _uniform(stream, lane)
    for at in range(rows * LANES, out.size):
        out[at] = _uniform(stream, 0)


@inlined
def fill_normal(stream: Array, out: Array) -> None:
    """Fill a flat float32 array with standard normals (Box-Muller); they reach 6.66 at most."""
    fill_uniform(stream, out)
    half = _index(out.size // 2)
    for at in range(half):
        radius = np.sqrt(f32(-2) * log(out[at]))
        sine, cosine = sincos(_PI * (f32(2) * out[half + at] - f32(1)))
        out[at] = radius * cosine
        out[half + at] = radius * sine
    if out.size % 2:
        out[out.size - 1] = draw_normal(stream)


@inlined
def draw_uniform(stream: Array) -> float:
    """One uniform, as float64."""
    return np.float64(_uniform(stream, 0))


@inlined
def draw_normal(stream: Array) -> float:
    """One standard normal, as float64."""
    radius = np.sqrt(f32(-2) * log(_uniform(stream, 0)))
    return np.float64(radius * sincos(_PI * (f32(2) * _uniform(stream, 1) - f32(1)))[0])


@inlined
def draw_gamma(stream: Array, shape: float) -> float:
    """One Gamma(shape, 1) variate, by Marsaglia and Tsang's rejection method."""
    boost = 1.0
    if shape < 1:
        boost = draw_uniform(stream) ** (1 / shape)
        shape = shape + 1.0
    d = shape - 1 / 3
    while True:
        x = draw_normal(stream)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(draw_uniform(stream)) < x * x / 2 + d * (1 - v + math.log(v)):
            return d * v * boost


@inlined
def fill_gamma(stream: Array, out: Array, scratch: Array, shape: float) -> None:
    """Fill a flat float32 array with Gamma(shape, 1) variates, for a shape of 1 or more.

    The same method as `draw_gamma`. It rejects about 1 in 36 * shape, and those are drawn again
    one at a time. `scratch` is a second array like `out`.
    """
    fill_normal(stream, out)
    fill_uniform(stream, scratch)
    d = f32(shape - 1 / 3)
    c = f32(1) / np.sqrt(f32(9) * d)
    rejected = np.int32(0)
    for at in range(out.size):
        w = c * out[at]
        root = clip(f32(1) + w, f32(1e-12), f32(1e12))
        # x^2/2 + d (1 - v + log v), less the terms that cancel.
        bound = f32(3) * d * (log(root) - w * (f32(1) - w * (f32(0.5) - w * f32(1 / 3))))
        accepted = log(scratch[at]) < bound
        out[at] = d * root * root * root if accepted else f32(0)
        rejected = np.int32(rejected | np.int32(not accepted))
    if rejected:
        for at in range(out.size):
            if out[at] == 0:
                out[at] = draw_gamma(stream, shape)
