"""Moving a real or complex volume by a small affine transform, with windowed-sinc interpolation.

Linear interpolation would smooth each volume by an amount that depends on the motion. A library's
cubic or sinc interpolation takes a minute a run; three passes, one along each axis, take a second.
"""

import numpy as np

from cvdask.core.records import Array
from cvdask.preprocess import reslice_kernels as kernels
from cvdask.preprocess.motion import fill_holes


def spans_of(mask: Array) -> Array:
    """(z, y, 2) in each line of an (x, y, z) mask, the first x, and the one after the last."""
    lines = mask.T
    ends = [lines.argmax(axis=2), len(mask) - lines[..., ::-1].argmax(axis=2)]
    return np.ascontiguousarray(np.stack(ends, axis=2) * lines.any(axis=2, keepdims=True))


def reslice(volume: Array, matrix: Array, slice_axis: int, spans: Array | None = None) -> Array:
    """The volume's values at `matrix @ index`; NaN where the volume has nothing to give.

    Where the phase is steep, neighbours cancel. The magnitude must not pay for that, so it is moved
    on its own, and the real and imaginary parts give only the phase.

    Given the `spans_of` a mask, the values outside that mask may be anything.
    """
    is_complex, shape = np.iscomplexobj(volume), volume.shape[::-1]
    planes = np.ascontiguousarray(volume.T, np.complex64 if is_complex else np.float32)
    holes = None if np.isfinite(planes.view(np.float32)).all() else ~np.isfinite(planes)
    buffers = np.empty(
        (2, 1 + 2 * is_complex + (holes is not None), planes.size + kernels.LANES), "f4"
    )
    buffers[..., planes.size :] = 0
    layers, moved = buffers[..., : planes.size]
    if is_complex:
        known = planes if holes is None else np.where(holes, 0, planes)
        gradient, offsets = _phase_steps(known, slice_axis)
        carrier = _carrier(volume.shape, -gradient, -offsets, slice_axis)
        kernels.split(known.view(np.float32), *carrier, *(layer for layer in layers[:3]))
    if holes is not None:
        layers[0] = fill_holes(np.abs(planes.T) if is_complex else planes.T).T.ravel()
        layers[-1] = holes.ravel()
    elif not is_complex:
        layers[0] = planes.ravel()

    rows = _passes(matrix)
    needed = [np.tile([0, shape[2]], (*shape[:2], 1)) if spans is None else spans]
    for axis in (2, 1):
        needed.insert(0, kernels.spans_read(axis, rows[axis], needed[0]))
    for axis, (row, own) in enumerate(zip(rows, needed, strict=True)):
        kernels.move_along(axis, row, shape, own, buffers[axis % 2], buffers[1 - axis % 2])

    if holes is not None:
        moved[0, moved[-1] > 0.5] = np.nan
    result = np.empty_like(planes)
    if is_complex:
        offsets += gradient @ matrix[:3, 3]
        carrier = _carrier(volume.shape, gradient @ matrix[:3, :3], offsets, slice_axis)
        kernels.join(*(layer for layer in moved[:3]), *carrier, result.view(np.float32))
    else:
        result[...] = moved[0].reshape(shape)
    kernels.blank_unseen(result, np.ascontiguousarray(matrix, float))
    return result.T


def _phase_steps(planes: Array, slice_axis: int) -> tuple[Array, Array]:
    """The mean phase gradient within the slices, and each slice's offset, of a (z, y, x) volume.

    Slices can be mixed only once their offsets are gone, and neighbours only once the gradient is.
    Both are taken out for the move, and then put back.
    """
    gradient, offsets = np.zeros(3), np.zeros(1)
    for axis in range(3):
        rows = np.moveaxis(planes, 2 - axis, 0)
        if axis == slice_axis:
            offsets = np.r_[0, np.cumsum(np.angle(np.vecdot(rows[:-1], rows[1:]).sum(axis=1)))]
        else:
            pairs = (rows[:-1], rows[1:]) if axis else (planes[..., :-1], planes[..., 1:])
            gradient[axis] = np.angle(np.vecdot(*pairs).sum())
    return gradient, offsets


def _carrier(
    shape: tuple[int, ...], gradient: Array, offsets: Array, slice_axis: int
) -> tuple[Array, Array]:
    """Unit phasors as a product: a (z, y) factor for each line, and (2, x) parts along it."""
    angles = [slope * np.arange(length) for slope, length in zip(gradient, shape, strict=True)]
    angles[slice_axis] += offsets
    x, y, z = (np.exp(1j * angle).astype(np.complex64) for angle in angles)
    return np.outer(z, y), np.array([x.real, x.imag])


def _passes(matrix: Array) -> list[Array]:
    """Split the transform into three that each change one index: the row of each that does so."""
    rows = []
    for axis in range(3):
        # `matrix` is `single @ rest`, and `rest` leaves this axis, and the earlier ones, alone.
        rest = matrix.copy()
        rest[axis] = np.eye(4)[axis]
        rows.append((matrix @ np.linalg.inv(rest))[axis])
        matrix = rest
    return rows
