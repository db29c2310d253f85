"""Single-precision functions with no branch and no call, so that loops over them vectorise.

Each is a minimax fit, and takes and returns float32. In a kernel, write every constant as
`f32(...)`: one bare Python number turns the whole expression into float64.
"""

from typing import Any

import numpy as np

from cvdask.numerics.jit import inlined

f32: Any = np.float32
_i32: Any = np.int32

_LN2 = f32(np.log(2))
LOG2_E = f32(1 / np.log(2))
_ROOT_HALF_BITS = 0x3F3504F3


@inlined
def clip(x: float, low: float, high: float) -> float:
    """The value in [low, high] that is nearest to x."""
    x = x if x > low else low
    return x if x < high else high


@inlined
def log(x: float) -> float:
    """The logarithm of x > 1e-37, to a relative error of 5e-7."""
    bits = f32(x).view(np.int32)
    exponent = _i32(_i32(bits - _ROOT_HALF_BITS) >> 23)
    mantissa = _i32(bits - (exponent << 23)).view(np.float32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    t = s * s
    return f32(exponent) * _LN2 + s * (f32(2.000000239) + t * (f32(0.66652179) + t * f32(0.41298)))


@inlined
def exp2(x: float) -> float:
    """2 to the x, for |x| <= 125 only, to a relative error of 3e-7."""
    power = np.rint(x)
    r = x - power
    series = f32(0.0555073377) + r * (f32(0.0096715204) + r * f32(0.0013264746))
    series = f32(1) + r * (f32(0.6931469775) + r * (f32(0.2402224197) + r * series))
    return _i32(f32(series).view(np.int32) + (_i32(power) << 23)).view(np.float32)


@inlined
def exp(x: float) -> float:
    """e to the x, with x clipped to [-86, 86]; to a relative error of 3e-7 (1 + |x|)."""
    return exp2(clip(x, f32(-86), f32(86)) * LOG2_E)


@inlined
def sincos(angle: float) -> tuple[float, float]:
    """The sine and cosine of an angle in [-pi, pi], to an absolute error of 2e-6."""
    t = angle * angle
    s = f32(-2.083103509e-2) + t * (f32(2.59572569e-4) + t * f32(-1.434654026e-6))
    s = angle * (f32(0.4999983076) + t * s)
    c = f32(2.603974017e-3) + t * (f32(-2.164640795e-5) + t * f32(9.044475231e-8))
    c = f32(0.9999999535) + t * (f32(-0.1249997633) + t * c)
    return f32(2) * s * c, f32(2) * c * c - f32(1)


@inlined
def log2_tail(x: float) -> float:
    """log2 of Phi(-|x|), with |x| capped at 8; the tail is good to 1e-5 (1 + x^2 / 4) of itself."""
    a = abs(x) if abs(x) < f32(8) else f32(8)
    series = f32(-8.6821860696e-4) + a * (f32(5.4006652419e-5) + a * f32(-1.4782267496e-6))
    series = f32(-5.3468850431e-2) + a * (f32(8.2601957223e-3) + a * series)
    return f32(-1) + a * (f32(-1.1511061536) + a * (f32(-0.45891225707) + a * series))


@inlined
def normal_quantile(p: float) -> float:
    """The inverse of Phi, for 1e-37 < p < 1, to an error of 1e-5 (1 + |result|) or less."""
    return (f32(2) * p - f32(1)) * quantile_stretch(log(f32(4) * p * (f32(1) - p)))


@inlined
def quantile_stretch(depth: float) -> float:
    """The normal quantile of p over 2 p - 1, from depth = log(4 p (1 - p))."""
    s = np.sqrt(abs(depth))
    top = f32(0.086530048) + s * (f32(-0.018241314) + s * f32(0.015594015))
    top = f32(-0.381840048) + s * (f32(0.488412885) + s * (f32(-0.075713981) + s * top))
    bottom = f32(0.038721369) + s * (f32(-0.009840622) + s * f32(0.010936686))
    bottom = f32(1) + s * (f32(-0.303997157) + s * (f32(0.122254514) + s * bottom))
    return (f32(1.253337974) + s * top) / bottom
