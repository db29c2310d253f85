"""Phase correction: each voxel keeps its local phase, and loses the broad field around it.

A vessel's field is local. That of breathing, of the magnet's drift or of a turning head is broad,
and so is a slice's offset. So each volume's unwrapped phase loses its weighted mean over the
surrounding voxels of the slice. The design plays no part, and the magnitude does not change.
"""

import numpy as np

from cvdask.core.records import FIELD_WIDTH, Array

_LEAST_VOLUMES = 4
_SAMPLED_VOLUMES = 48
"""The weights are measured on about this many volumes."""
_LEAST_VARIANCE = 1e-12
"""Below this, in rad², a variance is the rounding of float32."""
_LEAST_FIELD = 0.01
"""A field that adds less than this share to a typical voxel's phase variance is left alone."""


def correct_slice(
    series: Array, positions: Array, spacing: Array, valid: Array
) -> tuple[Array, Array]:
    """Correct one run of one slice in place.

    Parameters
    ----------
    series : (time, voxel) complex64
        Finite in the `valid` volumes. The others are neither read nor changed.
    positions : (voxel, 2) int
        The voxels' indices within the slice.
    spacing : (2,) float
        The millimetres from one index to the next.
    valid : (time,) bool

    Returns
    -------
    before, after : (time,) float
        The slice's mean phase, about its mean over time.
    """
    from cvdask.preprocess.phase_kernels import rotate_phase

    times = np.flatnonzero(valid)
    if len(times) < _LEAST_VOLUMES or not series.shape[1]:
        return np.zeros(len(series)), np.zeros(len(series))
    values = np.ascontiguousarray(series, dtype=np.complex64)
    angles, offsets, precision = _unwrap(values, times)
    share = (precision / (precision.sum() or 1)).astype(np.float32)
    before = after = angles @ share + offsets * precision.any()
    if np.count_nonzero(precision) > 1:
        surround = _Surround(positions, spacing)
        weights, has_field = _survey(angles, offsets, precision, surround)
        if has_field:
            field = surround.means(angles, weights)
            after = (angles - field) @ share
            # Jumps add up to many cycles, too many for float32.
            field += np.angle(np.exp(1j * offsets)).astype(np.float32)[:, None]
            rotate_phase(values.view(np.float32), times, field)
            if values is not series:
                series[times] = values[times]
    volumes = np.arange(len(series))
    return (
        np.interp(volumes, times, before - before.mean()),
        np.interp(volumes, times, after - after.mean()),
    )


class _Surround:
    """Gaussian weighted means over each voxel's surround within a slice.

    A voxel is no part of its own surround, so the correction never takes away its own noise.
    """

    def __init__(self, positions: Array, spacing: Array) -> None:
        places = positions - positions.min(axis=0)
        self._shape = tuple(places.max(axis=0) + 1)
        self._columns = np.ravel_multi_index(tuple(places.T), self._shape)
        steps = (
            np.arange(n) * mm / FIELD_WIDTH for n, mm in zip(self._shape, spacing, strict=True)
        )
        gaussians = (np.exp(-0.5 * np.subtract.outer(x, x) ** 2) for x in steps)
        self._kernels = [(kernel * (kernel > 1e-6)).astype(np.float32) for kernel in gaussians]

    def means(self, maps: Array, weights: Array) -> Array:
        """Of (map, voxel) values. They fall to 0 far from any voxel that has weight."""
        weights = (weights / weights.max()).astype(np.float32)
        return self._sums(maps * weights) / (self._sums(weights[None]) + np.float32(1e-4))

    def _sums(self, maps: Array) -> Array:
        images = np.zeros((len(maps), self._shape[0] * self._shape[1]), np.float32)
        images[:, self._columns] = maps
        images = images.reshape(-1, self._shape[1]) @ self._kernels[1]
        images = self._kernels[0] @ images.reshape(-1, *self._shape)
        return images.reshape(len(maps), -1).take(self._columns, axis=1) - maps


def _unwrap(values: Array, times: Array) -> tuple[Array, Array, Array]:
    """The (time, voxel) phase about its mean and less the slice's offset, and those offsets.

    Also each voxel's precision: that of its phase if the noise were the magnitude's, and 0 if the
    voxel holds only noise.
    """
    from cvdask.preprocess.phase_kernels import unwrap

    angles = np.empty((len(times), values.shape[1]), np.float32)
    offsets, sums = np.empty(len(times)), np.zeros((4, values.shape[1]), np.float32)
    unwrap(values.view(np.float32), times, angles, offsets, sums)
    angles -= angles.mean(axis=0)
    change, square, innovation = sums[1:].astype(float) / len(times)
    power = np.maximum((sums[0] + change) ** 2, 1e-300)
    noise = np.maximum(square - change**2, _LEAST_VARIANCE * power) / power
    # With no signal a magnitude's mean is 1.9 SD, and the phase's prediction error is 3.3 rad².
    has_signal = (
        (innovation < 1) & ((noise < 2.3**-2) | (innovation < 0.05)) & (sums[0] + change > 0)
    )
    return angles, np.unwrap(offsets), np.where(has_signal, 1 / noise, 0)


def _survey(
    angles: Array, offsets: Array, precision: Array, surround: _Surround
) -> tuple[Array, bool]:
    """Each voxel's weight in the field, and whether the slice has a field to remove.

    A voxel whose local phase is unsteady, such as a vein, gets less weight than its precision.
    The field must show in a typical voxel, so data with no artefact come back unchanged.
    """
    count = min(len(angles), _SAMPLED_VOLUMES)
    sample = np.random.default_rng(0).permutation(len(angles))[:count]
    field = surround.means(angles[sample], precision)
    local = np.maximum((angles[sample] - field).var(axis=0), _LEAST_VARIANCE)
    broad = (field + offsets[sample, None]).var(axis=0)
    # The mean of a few voxels holds some of their noise, which is no field.
    least = _LEAST_FIELD + 2 * (precision**2).sum() / precision.sum() ** 2
    return np.minimum(precision, 1 / local), bool(np.median((broad / local)[precision > 0]) > least)
