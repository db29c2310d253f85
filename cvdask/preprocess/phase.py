"""Phase correction: each voxel keeps its local phase, and loses the broad field around it.

A vessel's field is local. That of breathing, of the magnet's drift or of a turning head is broad,
and so is a slice's offset. So each volume's unwrapped phase loses its weighted mean over the
surrounding voxels of the slice. The design plays no part, and the magnitude does not change.
"""

from collections.abc import Sequence

import numpy as np

from cvdask.core.records import FIELD_WIDTH, REFERENCE_ECHO_TIME, Array

_LEAST_VOLUMES = 4
_SAMPLED_VOLUMES = 48
"""The weights are measured on about this many volumes."""
_SHIM_VOXELS = 100
"""A slice with fewer voxels of signal has no quadratic fitted to it."""
_LEAST_VARIANCE = 1e-12
"""Below this, in rad², a variance is the rounding of float32."""


def correct_echoes(
    echoes: Sequence[Array],
    echo_times: Sequence[float],
    positions: Array,
    spacing: Array,
    valid: Array,
) -> tuple[Array, Array]:
    """`correct_slice` for every echo of a run. Returns that of the echo nearest the reference.

    A field turns the phase in proportion to the echo time. So what is found in that echo is scaled
    to the others, where it may be too small to see or too large to unwrap. Each of them is then
    corrected for what is left, which does not grow with the echo time.
    """
    if len(echoes) == 1:
        return correct_slice(echoes[0], positions, spacing, valid)
    first = int(np.abs(np.subtract(echo_times, REFERENCE_ECHO_TIME)).argmin())
    others = [(e, t / echo_times[first]) for e, t in zip(echoes, echo_times, strict=True)]
    del others[first]
    phases = correct_slice(echoes[first], positions, spacing, valid, others)
    for echo, _ in others:
        correct_slice(echo, positions, spacing, valid)
    return phases


def correct_slice(
    series: Array,
    positions: Array,
    spacing: Array,
    valid: Array,
    others: Sequence[tuple[Array, float]] = (),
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
    others : pairs of a contiguous series and a factor
        Other echoes, each of which is turned by the same field times its factor.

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
            for other, factor in others:
                rotate_phase(other.view(np.float32), times, field * np.float32(factor))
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

    A voxel is no part of its own surround, so the mean never takes away its own noise. At the
    slice's rim a mean is one-sided, and lags a gradient. So it is taken about a fitted quadratic.
    """

    def __init__(self, positions: Array, spacing: Array) -> None:
        places = positions - positions.min(axis=0)
        self._shape = tuple(places.max(axis=0) + 1)
        self._columns = np.ravel_multi_index(tuple(places.T), self._shape)
        x, y = (2 * (places + 0.5) / self._shape - 1).T
        self._quadratic = np.array([x**0, x, y, x * x, x * y, y * y], np.float32)
        steps = (
            np.arange(n) * mm / FIELD_WIDTH for n, mm in zip(self._shape, spacing, strict=True)
        )
        gaussians = (np.exp(-0.5 * np.subtract.outer(x, x) ** 2) for x in steps)
        self._kernels = [(kernel * (kernel > 1e-6)).astype(np.float32) for kernel in gaussians]

    def means(self, maps: Array, weights: Array) -> Array:
        """Of (map, voxel) values. Far from any weighted voxel, only the quadratic is left."""
        weights = (weights / weights.max()).astype(np.float32)
        terms = self._quadratic[: 6 * (np.count_nonzero(weights) >= _SHIM_VOXELS)]
        weighted = terms * weights
        solver = np.linalg.pinv((weighted @ terms.T).astype(float), 1e-6) @ weighted
        fitted = maps @ solver.T.astype(np.float32) @ terms
        rest = self._sums((maps - fitted) * weights)
        return fitted + rest / (self._sums(weights[None]) + np.float32(1e-4))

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
    Removing the field must make most voxels quieter, so clean data come back unchanged.
    """
    count = min(len(angles), _SAMPLED_VOLUMES)
    sample = np.random.default_rng(0).permutation(len(angles))[:count]
    field = surround.means(angles[sample], precision)
    local = np.maximum((angles[sample] - field).var(axis=0), _LEAST_VARIANCE)
    raw = (angles[sample] + offsets[sample, None]).var(axis=0)
    return np.minimum(precision, 1 / local), bool(
        np.quantile((raw / local)[precision > 0], 1 / 3) > 1
    )
