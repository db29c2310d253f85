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
_LOG2E = f32(1 / np.log(2))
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
def exp(x: float) -> float:
    """e to the x, with x clipped to [-87, 88]; to a relative error of 3e-7 (1 + |x|)."""
    x = clip(x, f32(-87), f32(88))
    power = np.rint(x * _LOG2E)
    r = x - power * _LN2
    series = f32(0.16667641) + r * (f32(0.04189853) + r * f32(0.008290222))
    series = f32(1) + r * (f32(0.999999705) + r * (f32(0.499991451) + r * series))
    return series * _i32((_i32(power) + 127) << 23).view(np.float32)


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
def normal_sides(x: float) -> tuple[float, float]:
    """Phi(x) and 1 - Phi(x), for |x| <= 12; each to a relative error of 1e-6 (1 + x^2 / 4)."""
    a = abs(x)
    top = f32(0.499999824) + a * (f32(0.360614851) + a * (f32(0.118753919) + a * f32(0.016863663)))
    bottom = f32(0.949711868) + a * (f32(0.297457049) + a * f32(0.042276379))
    bottom = f32(1) + a * (f32(1.519096693) + a * bottom)
    tail = exp(f32(-0.5) * a * a) * (top / bottom)
    rest = f32(1) - tail
    return (tail if x < f32(0) else rest), (rest if x < f32(0) else tail)


@inlined
def normal_quantile(p: float) -> float:
    """The inverse of Phi, for 1e-37 < p < 1, to an error of 1e-5 (1 + |result|) or less."""
    s = np.sqrt(abs(log(f32(4) * p * (f32(1) - p))))
    top = f32(0.086530048) + s * (f32(-0.018241314) + s * f32(0.015594015))
    top = f32(-0.381840048) + s * (f32(0.488412885) + s * (f32(-0.075713981) + s * top))
    bottom = f32(0.038721369) + s * (f32(-0.009840622) + s * f32(0.010936686))
    bottom = f32(1) + s * (f32(-0.303997157) + s * (f32(0.122254514) + s * bottom))
    return (f32(2) * p - f32(1)) * (f32(1.253337974) + s * top) / bottom
