"""The loops of reslicing. Volumes are (z, y, x), and inner loops run along x, to vectorise."""

import numpy as np

from cvdask.core.records import Array
from cvdask.numerics.functions import f32
from cvdask.numerics.jit import inlined, kernel

LANES = 16
"""Loops run on to a multiple of this, so each layer needs as many spare values at its end."""

_TAPS, _DEGREE = 8, 7
_WIDTH = 128
"""Voxels of a line at a time."""
_u = np.uint64  # An index that cannot be negative needs no check.


def _weight_polynomials() -> Array:
    """(tap, power): the first four weights, by the distance from the middle of the eight taps.

    The others mirror them. A table would have to be read one voxel at a time.
    """
    places = np.cos(np.linspace(0, np.pi, _DEGREE + 1)) / 2
    offsets = np.arange(_TAPS) - (_TAPS - 1) / 2 - places[:, None]
    weights = np.sinc(offsets) * np.cos(np.pi * offsets / _TAPS) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    fitted = np.polynomial.polynomial.polyfit(places, weights[:, : _TAPS // 2], _DEGREE)
    return np.ascontiguousarray(fitted.T, np.float32)


_C = _weight_polynomials()


@inlined
def _weigh(
    start: float, slope: float, count: int, length: int, weights: Array, nearest: Array
) -> None:
    """For the places `start + slope * x`: the index at or below each, and its taps' weights."""
    whole = np.floor(start)
    rest, step, low, high = f32(start - whole), f32(slope), f32(-1 - whole), f32(length - whole)
    for x in range(_u(count)):
        place = min(max(rest + step * f32(np.int32(x)), low), high)
        below = np.floor(place)
        nearest[x] = np.int32(below + f32(whole))
        u = place - below - f32(0.5)
        v = u * u
        for tap in range(_TAPS // 2):
            even = _C[tap, 0] + v * (_C[tap, 2] + v * (_C[tap, 4] + v * _C[tap, 6]))
            odd = u * (_C[tap, 1] + v * (_C[tap, 3] + v * (_C[tap, 5] + v * _C[tap, 7])))
            weights[_u(tap * _WIDTH) + x] = even + odd
            weights[_u((_TAPS - 1 - tap) * _WIDTH) + x] = even - odd


@inlined
def _rounded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@kernel
def spans_read(axis: int, row: Array, spans: Array) -> Array:
    """The spans of its input that `move_along` needs for these of its output, along y or z."""
    found, last = np.zeros_like(spans), spans.shape[2 - axis] - 1
    found[..., 0] = spans.max()
    for z, y in np.ndindex(spans.shape[:2]):
        first, stop = spans[z, y]
        if first < stop:
            start = row[1] * y + row[2] * z + row[3]
            a, b = start + row[0] * first, start + row[0] * stop
            low, high = int(np.floor(min(a, b))) - _TAPS // 2, int(max(a, b)) + _TAPS // 2 + 1
            for index in range(min(max(low, 0), last), min(max(high, 0), last) + 1):
                span = found[z, index] if axis == 1 else found[index, y]
                span[0], span[1] = min(span[0], first), max(span[1], stop)
    return found


@inlined
def _stretch_end(nearest: Array, begin: int, count: int, along: int) -> int:
    """Where the voxels from `begin` on end whose taps lie side by side."""
    end, offset = count, nearest[_u(begin)] - along * begin
    for x in range(begin, count):  # With no early exit, the loop is vectorised.
        end = min(end, count if nearest[_u(x)] == offset + along * x else x)
    return end


@kernel
def move_along(
    axis: int, row: Array, shape: tuple[int, int, int], spans: Array, layers: Array, out: Array
) -> None:
    """Read each layer along one of x, y and z at `row @ (x, y, z, 1)`. Its ends continue level.

    `spans` are (z, y, 2): the first x of each line that is wanted, and the one after the last.
    """
    depth, height, width = shape
    length, stride = shape[2 - axis], (1, width, width * height)[axis]
    size, source, target = layers.shape[1], layers.reshape(-1), out.reshape(-1)
    weights = np.zeros(_TAPS * _WIDTH + LANES, np.float32)
    nearest = np.empty(_WIDTH, np.int32)
    span = width + 2 * _TAPS + LANES
    padded = np.zeros(len(layers) * span, np.float32)
    for z in range(depth):
        for y in range(height):
            line = (z * height + y) * width
            left, right = spans[z, y, 0], spans[z, y, 1]
            if axis == 0 and left < right:
                for layer in range(len(layers)):
                    at, to = layer * size + line, layer * span
                    for x in range(_u(width)):
                        padded[_u(to + _TAPS) + x] = source[_u(at) + x]
                    for x in range(_TAPS):
                        padded[_u(to + x)] = source[_u(at)]
                        padded[_u(to + _TAPS + width + x)] = source[_u(at + width - 1)]
            for first in range(left, right, _WIDTH):
                count = min(_WIDTH, right - first)
                start = row[0] * first + row[1] * y + row[2] * z + row[3]
                _weigh(start, row[0], _rounded(count), length, weights, nearest)
                begin, along = 0, int(axis == 0)
                while begin < count:
                    end = _stretch_end(nearest, begin, count, along)
                    run, index = _u(_rounded(end - begin)), nearest[begin] - (_TAPS // 2 - 1)
                    for layer in range(len(layers)):
                        to = layer * size + line + first + begin
                        if axis == 0:
                            at = layer * span + _TAPS + index
                            for x in range(run):
                                total = f32(0)
                                for tap in range(_TAPS):
                                    weight = weights[_u(tap * _WIDTH + begin) + x]
                                    total += weight * padded[_u(at + tap) + x]
                                target[_u(to) + x] = total
                        else:
                            at = to - (y if axis == 1 else z) * stride
                            for x in range(run):
                                total = f32(0)
                                for tap in range(_TAPS):
                                    place = at + min(max(index + tap, 0), length - 1) * stride
                                    weight = weights[_u(tap * _WIDTH + begin) + x]
                                    total += weight * source[_u(place) + x]
                                target[_u(to) + x] = total
                    begin = end


@inlined
def _times(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """(a + i b) (c + i d)."""
    return a * c - b * d, a * d + b * c


@kernel
def split(pairs: Array, lines: Array, along: Array, size: Array, real: Array, imag: Array) -> None:
    """The magnitude of (z, y, 2 x) complex values, and their parts when times the carrier."""
    values, width, factors = pairs.reshape(-1), _u(along.shape[1]), lines.reshape(-1)
    for line in range(len(factors)):
        factor = factors[line]
        for x in range(width):
            at = _u(line) * width + x
            a, b = values[_u(2) * at], values[_u(2) * at + _u(1)]
            c, d = _times(factor.real, factor.imag, along[0, x], along[1, x])
            size[at] = np.sqrt(np.float64(a) * a + np.float64(b) * b)
            real[at], imag[at] = _times(a, b, c, d)


@kernel
def join(size: Array, real: Array, imag: Array, lines: Array, along: Array, pairs: Array) -> None:
    """The reverse of `split`: values of this magnitude, and the phase of the parts and carrier."""
    values, width, factors = pairs.reshape(-1), _u(along.shape[1]), lines.reshape(-1)
    for line in range(len(factors)):
        factor = factors[line]
        for x in range(width):
            at = _u(line) * width + x
            largest = max(abs(real[at]), abs(imag[at]), f32(1e-30))
            a, b = real[at] / largest, imag[at] / largest
            scale = abs(size[at]) / np.sqrt(a * a + b * b + f32(1e-20))
            c, d = _times(factor.real, factor.imag, along[0, x], along[1, x])
            values[_u(2) * at], values[_u(2) * at + _u(1)] = _times(scale * a, scale * b, c, d)


@inlined
def _is_unseen(matrix: Array, shape: tuple[int, int, int], x: int, y: int, z: int) -> bool:
    unseen = False
    for axis in range(3):
        place = matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3]
        unseen |= (place < -1 - 1e-6) | (place > shape[2 - axis] + 1e-6)
    return unseen


@kernel
def blank_unseen(moved: Array, matrix: Array) -> None:
    """Up to a voxel beyond the border, the border's value stands in. Further out, nothing does."""
    shape = moved.shape
    for z in range(shape[0]):
        for y in range(shape[1]):
            low, high = 0, shape[2] - 1  # What a line sees is one stretch.
            while low <= high and _is_unseen(matrix, shape, low, y, z):
                moved[z, y, low] = np.nan
                low += 1
            while low <= high and _is_unseen(matrix, shape, high, y, z):
                moved[z, y, high] = np.nan
                high -= 1
