"""The two passes over a complex slice: from values to unwrapped angles, and back."""

import numpy as np

from cvdask.numerics.jit import inlined, kernel
from cvdask.records import Array

_F = np.float32
_PI, _TURN = _F(np.pi), _F(2 * np.pi)
# How fast a voxel's running reference follows its values. Slower is less noisy, but lags drift.
_FOLLOW = _F(0.3)


@inlined
def _angle(real: np.float32, imag: np.float32) -> np.float32:
    """atan2 without branches, good to float32's rounding: a series after two reflections."""
    low, high = min(abs(real), abs(imag)), max(abs(real), abs(imag), _F(1e-37))
    steep = low > _F(0.41421356) * high
    x = (low - high if steep else low) / (low + high if steep else high)
    s = x * x
    tail = _F(1 / 9) + s * (_F(-1 / 11) + s * (_F(1 / 13) + s * _F(-1 / 17)))
    angle = x + x * s * (_F(-1 / 3) + s * (_F(1 / 5) + s * (_F(-1 / 7) + s * tail)))
    angle += _F(np.pi / 4) if steep else _F(0)
    angle = _F(np.pi / 2) - angle if abs(imag) > abs(real) else angle
    angle = _PI - angle if real < 0 else angle
    return -angle if imag < 0 else angle


@inlined
def _wrap(angle: np.float32) -> np.float32:
    return angle - _TURN * np.floor(angle / _TURN + _F(0.5))


@kernel
def unwrap(pairs: Array, times: Array, angles: Array, offsets: Array, sums: Array) -> None:
    """Follow each voxel's phase through the rows `times` of (time, 2 * voxel) real pairs.

    `offsets` gets each volume's turn of the whole slice against a running reference, so a jump
    of any size is safe. `angles` (len(times), voxel) gets the rest, unwrapped in time.
    `sums` (4, voxel) gets the first magnitude, then the sums of the magnitude's change from it,
    of that change squared, and of the squared error in predicting the phase.
    """
    count = angles.shape[1]
    first, change, square, surprise = sums[0], sums[1], sums[2], sums[3]
    known = np.empty((3, count), np.float32)
    known_real, known_imag, known_angle = known[0], known[1], known[2]
    row = pairs[times[0]]
    for v in range(count):
        real, imag = row[2 * v], row[2 * v + 1]
        known_real[v], known_imag[v], known_angle[v] = real, imag, _angle(real, imag)
        first[v] = np.sqrt(real * real + imag * imag)
    for t in range(len(times)):
        row, out = pairs[times[t]], angles[t]
        along = across = _F(0)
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
            surprise[v] += step * step
        for v in range(count):
            size = np.sqrt(row[2 * v] * row[2 * v] + row[2 * v + 1] * row[2 * v + 1]) - first[v]
            change[v] += size
            square[v] += size * size


@inlined
def _sincos(angle: np.float32) -> tuple[np.float32, np.float32]:
    x = _F(0.5) * _wrap(angle)
    s = x * x
    sin = x + x * s * (
        _F(-1 / 6)
        + s * (_F(1 / 120) + s * (_F(-1 / 5040) + s * (_F(1 / 362880) + s * _F(-1 / 39916800))))
    )
    cos = _F(1) + s * (
        _F(-1 / 2)
        + s
        * (
            _F(1 / 24)
            + s
            * (_F(-1 / 720) + s * (_F(1 / 40320) + s * (_F(-1 / 3628800) + s * _F(1 / 479001600))))
        )
    )
    return _F(2) * sin * cos, _F(1) - _F(2) * sin * sin


@kernel
def turn_back(pairs: Array, times: Array, angles: Array) -> None:
    """Multiply the rows `times` of (time, 2 * voxel) real pairs by exp(-i angles), in place."""
    for t in range(len(times)):
        row, angle = pairs[times[t]], angles[t]
        for v in range(len(angle)):
            sin, cos = _sincos(angle[v])
            real, imag = row[2 * v], row[2 * v + 1]
            row[2 * v] = real * cos + imag * sin
            row[2 * v + 1] = imag * cos - real * sin
