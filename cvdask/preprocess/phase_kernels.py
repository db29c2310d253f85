"""The two passes over a complex slice: from values to unwrapped angles, and back."""

import numpy as np

from cvdask.core.records import Array
from cvdask.numerics.functions import f32, sincos
from cvdask.numerics.jit import inlined, kernel

_PI, _TWO_PI = f32(np.pi), f32(2 * np.pi)
# How fast a voxel's running reference follows its values. Slower is less noisy, but lags drift.
_FOLLOW = f32(0.3)


@inlined
def _angle(real: float, imag: float) -> float:
    """atan2 without branches, good to float32's rounding: a series after two reflections."""
    low, high = min(abs(real), abs(imag)), max(abs(real), abs(imag), f32(1e-37))
    steep = low > f32(0.41421356) * high
    x = (low - high if steep else low) / (low + high if steep else high)
    s = x * x
    tail = f32(1 / 9) + s * (f32(-1 / 11) + s * (f32(1 / 13) + s * f32(-1 / 17)))
    angle = x + x * s * (f32(-1 / 3) + s * (f32(1 / 5) + s * (f32(-1 / 7) + s * tail)))
    angle += f32(np.pi / 4) if steep else f32(0)
    angle = f32(np.pi / 2) - angle if abs(imag) > abs(real) else angle
    angle = _PI - angle if real < 0 else angle
    return -angle if imag < 0 else angle


@inlined
def _wrap(angle: float) -> float:
    return angle - _TWO_PI * np.floor(angle / _TWO_PI + f32(0.5))


@kernel
def unwrap(pairs: Array, times: Array, angles: Array, offsets: Array, sums: Array) -> None:
    """Follow each voxel's phase through the rows `times` of (time, 2 * voxel) real pairs.

    `offsets` gets each volume's phase offset over the slice against a running reference, so a jump
    of any size is safe. `angles` (len(times), voxel) gets the rest, unwrapped in time.
    `sums` (4, voxel) gets the first magnitude, then the sums of the magnitude's change from it, of
    that change squared, and of the squared error in predicting the phase.
    """
    count = angles.shape[1]
    first, change, square, innovation = sums[0], sums[1], sums[2], sums[3]
    known = np.empty((3, count), np.float32)
    known_real, known_imag, known_angle = known[0], known[1], known[2]
    row = pairs[times[0]]
    for v in range(count):
        real, imag = row[2 * v], row[2 * v + 1]
        known_real[v], known_imag[v], known_angle[v] = real, imag, _angle(real, imag)
        first[v] = np.sqrt(real * real + imag * imag)
    for t in range(len(times)):
        row, out = pairs[times[t]], angles[t]
        along = across = f32(0)
        for v in range(count):
            real, imag = row[2 * v], row[2 * v + 1]
            along += real * known_real[v] + imag * known_imag[v]
            across += imag * known_real[v] - real * known_imag[v]
        offset = _angle(along, across)
        offsets[t] = offset
        cos, sin = np.cos(offset), np.sin(offset)
        for v in range(count):
            real, imag = row[2 * v], row[2 * v + 1]
            known_real[v] += _FOLLOW * (real * cos + imag * sin - known_real[v])
            known_imag[v] += _FOLLOW * (imag * cos - real * sin - known_imag[v])
        for v in range(count):
            step = _wrap(_angle(row[2 * v], row[2 * v + 1]) - offset - known_angle[v])
            out[v] = known_angle[v] + step
            known_angle[v] += _FOLLOW * step
            innovation[v] += step * step
        for v in range(count):
            size = np.sqrt(row[2 * v] * row[2 * v] + row[2 * v + 1] * row[2 * v + 1]) - first[v]
            change[v] += size
            square[v] += size * size


@kernel
def rotate_phase(pairs: Array, times: Array, angles: Array) -> None:
    """Multiply the rows `times` of (time, 2 * voxel) real pairs by exp(-i angles), in place."""
    for t in range(len(times)):
        row, angle = pairs[times[t]], angles[t]
        for v in range(len(angle)):
            sin, cos = sincos(_wrap(angle[v]))
            real, imag = row[2 * v], row[2 * v + 1]
            row[2 * v] = real * cos + imag * sin
            row[2 * v + 1] = imag * cos - real * sin
