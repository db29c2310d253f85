"""The fields that turn the phase: that of blood in the tissue, and that of a sinus' air.

B0 lies along z, and voxels are cubes.
"""

import numpy as np

from cvdask.core.records import Array

BOLD_TURN = -1.0
"""Radians of dipole field for each unit of relative change of the magnitude, at 30 ms.

That is about what a real series shows. It makes the phase's response a quarter of the magnitude's.
"""
_RADIANS_PER_DEGREE = 0.5
"""The most that the phase at a sinus' rim turns, at 30 ms, when the head tilts by a degree."""


def dipole_field(source: Array, z_axis: int) -> Array:
    """The field along B0 of a susceptibility image, with Lorentz's correction and no wrapping."""
    from scipy import fft

    padded = [2 * n if n > 1 else 1 for n in source.shape]
    steps = [*map(fft.fftfreq, padded[:2]), fft.rfftfreq(padded[2])]
    squares = [k**2 for k in np.meshgrid(*steps, indexing="ij", sparse=True)]
    total = squares[0] + squares[1] + squares[2]
    kernel = np.divide(
        total / 3 - squares[z_axis], total, out=np.zeros_like(total), where=total > 0
    )
    field = fft.irfftn(fft.rfftn(source, padded) * kernel, padded)
    return field[tuple(map(slice, source.shape))].astype(np.float32)


def sinus_turn(offsets: Array, pitch: float | Array, roll: float | Array = 0) -> Array:
    """Radians by which a ball of air turns the phase when the head tilts by so many degrees.

    `offsets` are (3, ...) x, y and z from its centre, in its radii. A tilt turns the ball's dipole
    field against the head, and this is that field's derivative.
    """
    x, y, z = offsets
    shape = 2 * z / np.maximum(x * x + y * y + z * z, 1) ** 2.5
    return _RADIANS_PER_DEGREE * shape * (y * pitch - x * roll)


def nods(response: Array, rng: np.random.Generator) -> Array:
    """(time,) a slow nodding of unit SD. A quarter of its variance follows the task."""
    from scipy.ndimage import gaussian_filter1d

    wander = gaussian_filter1d(rng.standard_normal(len(response)), 3)
    own, locked = ((x - x.mean()) / (x.std() or 1) for x in (wander, response))
    return (0.75**0.5 * own + 0.5 * locked).astype(np.float32)
