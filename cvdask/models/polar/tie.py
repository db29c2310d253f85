"""The tie between the axes: the phase as a second measurement of the magnitude's response.

Blood that changes its oxygenation changes its susceptibility. The magnitude follows that change
in the voxel itself, and the phase follows its dipole field. So, with b the magnitude's response,

    phase response = K b + whatever else turns the phase,

where K is a convolution. It is learned for each map from the voxels around the magnitude's clear
responses. If the data show no tie, the magnitude's estimate stays as it is. If they do, the
mismatch `phase - K magnitude` holds no response and some of the magnitude's noise, which a
regression on it removes.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter
from scipy.special import chdtri

from cvdask.core.records import FIELD_WIDTH, Array, Columns, Geometry, Grid
from cvdask.models.spatial.smoothing import Smoother

_MARGIN = 8
"""Voxels of padding, so that a field does not wrap around the image."""
_NEAR = 1.0
"""The SD, in voxels, of the local means that find responses and misfits, and measure the noise."""
_CLEAR = 3.0
"""Standard errors of the local mean from which a response teaches the tie; fully at twice that."""
_CHANCE = 1e-5
"""A tie that noise alone would show more often than this is not used."""
_MISFIT = 1.5
"""The mismatch loses weight where its local power is over this many times its noise's."""
_SPECTRUM_CYCLES = 1.0
"""The SD over which spectra are smoothed, in cycles across the image's longest side."""


@dataclass(frozen=True, eq=False)
class Measured:
    """One map on one axis, as a share of the baseline or in radians."""

    estimate: Array
    """(voxel,)."""
    noise: Array
    """(voxel, noise map), whose products between two voxels sum to their errors' covariance."""

    @property
    def error(self) -> Array:
        """(voxel,) standard errors."""
        return np.sqrt(np.einsum("vm,vm->v", self.noise, self.noise)) + np.float32(1e-12)


def with_phase(
    statistics: Columns, voxels: Array, geometry: Geometry, is_test: Array
) -> tuple[Columns, Array]:
    """Give each contrast's magnitude map what its phase map adds. A joint test has no tie.

    Returns the statistics, and the (contrast,) strength of the tie: the root mean square of the
    kernel over all frequencies, in radians for each unit of relative change, or 0 without one.
    """
    columns = {name: statistics[name].copy() for name in ("estimate", "error", "noise_maps")}
    places = voxels[:, geometry.grid.slice_axis] * geometry.by_slice
    strength = np.zeros(len(is_test))
    for place in np.unique(places):
        rows = np.flatnonzero(places == place)
        tie, baseline = Tie(voxels[rows], geometry.grid), statistics["baseline"][rows]
        for contrast in np.flatnonzero(~is_test).tolist():
            magnitude, phase = (_measured(statistics, rows, 2 * contrast + axis) for axis in (0, 1))
            if (kernel := tie.learn(magnitude, phase)) is None:
                continue
            both, at = tie.combine(magnitude, phase, kernel), (rows, 2 * contrast)
            columns["estimate"][at] = both.estimate * baseline
            columns["error"][at] = both.error * baseline
            columns["noise_maps"][at] = np.rint(127 * both.noise / both.error[:, None])
            strength[contrast] = max(strength[contrast], np.sqrt(np.mean(kernel**2)))
    return statistics | columns, strength.round(3)


def _measured(statistics: Columns, rows: Array, at: int) -> Measured:
    estimate, error = (
        statistics[k][rows, at] / statistics["baseline"][rows] for k in ("estimate", "error")
    )
    noise = statistics["noise_maps"][rows, at].astype(np.float32, order="F")
    return Measured(
        estimate, noise * (error / np.maximum(np.linalg.norm(noise, axis=1), 1))[:, None]
    )


class Tie:
    """Learns and applies the tie in one mask."""

    def __init__(self, voxels: Array, grid: Grid) -> None:
        places = voxels - voxels.min(axis=0)
        sides = places.max(axis=0) + 1
        self._shape = [fft.next_fast_len(n + _MARGIN, real=True) if n > 1 else 1 for n in sides]
        self._rows = np.ravel_multi_index(tuple(places.T), self._shape)
        self._smoother = Smoother(voxels, grid.voxel_size)
        self._terms, self._local = _kernel_terms(self._shape, grid)
        lengths = grid.voxel_size * self._shape
        self._blur = _SPECTRUM_CYCLES * lengths / lengths.max()

    def learn(self, magnitude: Measured, phase: Measured) -> Array | None:
        """The kernel K at each frequency, or None if the data show no tie.

        The magnitude's estimate is noisy, which would flatten a plain regression on it. So its
        clear, smoothed responses serve as instruments.
        """
        scores = np.column_stack([magnitude.estimate, magnitude.noise]) / magnitude.error[:, None]
        means = self._smoother.means(scores, _NEAR)
        clear = np.abs(means[:, 0]) / (self._near(np.linalg.norm(means[:, 1:], axis=1)) + 1e-12)
        response = self._near(magnitude.estimate * np.clip(clear / _CLEAR - 1, 0, 1))
        if not response.any():
            return None
        spectra = list(self._spectra(np.column_stack([response, magnitude.estimate])))
        # The phase correction takes the broad part of a response too, where it finds a field.
        fits = [
            self._fit(terms, spectra, phase) for terms in (self._terms * self._local, self._terms)
        ]
        _, kernel, is_tied = min(fits, key=lambda fit: fit[0])
        return kernel if is_tied else None

    def _fit(
        self, terms: Array, spectra: list[Array], phase: Measured
    ) -> tuple[float, Array, bool]:
        """The robust misfit, the kernel, and whether it explains more than chance would."""
        instruments, fields = (self._in_mask(each * terms).astype(float) for each in spectra)
        error = phase.error
        excess = np.ones(len(error))
        for _ in range(3):
            weighted = instruments.T / error**2 / excess
            sums = weighted @ phase.estimate
            weights = np.linalg.pinv(weighted @ fields, rcond=1e-4) @ sums
            excess = np.maximum(self._near(((phase.estimate - fields @ weights) / error) ** 2), 1)
        gram, noise = weighted @ instruments, weighted @ phase.noise
        inverse, rank = np.linalg.pinv(gram, rcond=1e-4), np.linalg.matrix_rank(gram, rtol=1e-4)
        # Noise that is smooth, or that follows the tie itself, gives larger sums than white noise.
        inflation = max(np.trace(inverse @ noise @ noise.T) / max(rank, 1), 1)
        is_tied = sums @ inverse @ sums > inflation * chdtri(rank, _CHANCE)
        return np.log(excess).sum(), np.tensordot(weights.astype(np.float32), terms, 1), is_tied

    def combine(self, magnitude: Measured, phase: Measured, kernel: Array) -> Measured:
        """The magnitude's response as both axes measure it. Its noise maps take the same steps."""
        own, mismatch = (np.vstack([m.estimate, m.noise.T]).T for m in (magnitude, phase))
        mismatch -= self._in_mask(each * kernel for each in self._spectra(own))
        mismatch /= Measured(mismatch[:, 0], mismatch[:, 1:]).error[:, None]
        # A vein or a moving sinus turns the phase in ways that the tie does not foresee.
        mismatch /= np.maximum(self._near(mismatch[:, 0] ** 2) / _MISFIT, 1)[:, None]
        error = magnitude.error[:, None]
        spectra, sums = list(self._spectra(mismatch)), np.zeros((2, *kernel.shape), np.float32)
        for noise, each in zip(self._spectra(magnitude.noise / error), spectra[1:], strict=True):
            sums += [(factor * each.conj()).real for factor in (noise, each)]
        shared, power = (gaussian_filter(each, self._blur, mode=_ENDS) for each in sums)
        gain = shared / (power + 1e-20)
        own -= error * self._in_mask(each * gain for each in spectra)
        # One voxel has too few noise maps to say how far its error fell.
        both = Measured(own[:, 0], own[:, 1:])
        wanted = error[:, 0] * np.sqrt(self._near((both.error / error[:, 0]) ** 2))
        return Measured(both.estimate, both.noise * (wanted / both.error)[:, None])

    def _near(self, values: Array) -> Array:
        return self._smoother.means(values[:, None], _NEAR)[:, 0]

    def _spectra(self, maps: Array) -> Iterator[Array]:
        """The Fourier transform of each of (voxel, map) values."""
        image = np.zeros(self._shape, np.float32)
        for values in maps.T:
            image.ravel()[self._rows] = values
            yield fft.rfftn(image)

    def _in_mask(self, spectra: Iterable[Array]) -> Array:
        """The (voxel, map) values that have these transforms."""
        return np.array([fft.irfftn(each, self._shape).take(self._rows) for each in spectra]).T


_ENDS = ("wrap", "wrap", "mirror")
"""How a real image's spectrum goes on beyond its ends."""


def _kernel_terms(shape: list[int], grid: Grid) -> tuple[Array, Array]:
    """(term, *frequencies) of which the dipole kernel, for any direction of B0, is a weighted sum.

    The first five are the traceless quadratics in the frequency's direction. The last is a turn of
    the responding voxel itself. Also returns the share of each frequency that is local.
    """
    steps = zip((fft.fftfreq, fft.fftfreq, fft.rfftfreq), shape, grid.voxel_size, strict=True)
    k = np.array(np.meshgrid(*(frequencies(n, mm) for frequencies, n, mm in steps), indexing="ij"))
    in_plane = (np.delete(k, grid.slice_axis, axis=0) ** 2).sum(axis=0)
    x, y, z = direction = k / np.maximum(np.linalg.norm(k, axis=0), 1e-30)
    terms = [
        (x * x + y * y - 2 * z * z) / 3,
        x * x - y * y,
        *(a * b for a, b in combinations(direction, 2)),
        x**0,
    ]
    local = -np.expm1(-2 * np.pi**2 * FIELD_WIDTH**2 * in_plane)
    return np.array(terms, np.float32), local.astype(np.float32)
