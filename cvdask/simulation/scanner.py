"""A head as a scanner sees it: dipole fields, a sinus, breathing, drift, slice jumps and motion.

The head is an analytic phantom, so motion needs no interpolation. Its regions are the same for
every seed, and the noise of a seed is the same whatever the artefacts' sizes.
"""

import math
import numbers

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.records import Array
from cvdask.simulation.fields import BOLD_TURN, dipole_field, nods, sinus_turn
from cvdask.simulation.noise import white
from cvdask.simulation.panels import check_size
from cvdask.simulation.record import Simulation
from cvdask.simulation.regions import Shape
from cvdask.simulation.stimulus import block_events, expected_response

_TR, _VOXEL_MM, _TISSUE, _SIGMA = 2.0, 3.0, 1000.0, 20.0
_BREATH_HZ = 0.29
_FLUCTUATIONS, _FLUCTUATION_SD = 6, 0.011
"""Spontaneous BOLD changes: how many time courses the head shares, and their SD together."""
# Centres and radii are in halves of the field of view.
_HEAD_RADII = (0.8, 0.92, 0.88)
_REGIONS = (
    # centre, radii, share of the magnitude, and the share that would give its change of the field
    ((-0.42, -0.1, 0.3), (0.2, 0.24, 0.3), 0.035, 0.035),
    ((0.1, -0.56, -0.15), (0.26, 0.19, 0.3), 0.03, 0.03),
    ((0.4, 0.35, 0.1), (0.17, 0.19, 0.26), -0.035, -0.035),
    ((0.22, -0.05, 0.56), (0.08, 0.36, 0.13), 0.0, 0.35),  # a vein
)
_SINUS = (0, 0.7, -0.45), (0.3, 0.3, 0.4)


def scanner(
    rng: np.random.Generator,
    *,
    shape: Shape = (36, 36, 18),
    volumes: int = 120,
    strength: float = 1.0,
    drift: float = 2.0,
    breathing: float = 0.125,
    jumps: float = 0.07,
    nod: float = 0.1,
    task_shift: float = 0.0,
    motion: float = 0.0,
) -> Simulation:
    """Blocks of 20 s at a TR of 2 s and an SNR of 50; `strength` scales every response.

    In radians: `drift` over the run, the amplitude of `breathing`, the SD of each slice's
    `jumps`, and `task_shift`, a task-locked global phase shift that is an artefact.
    `nod` is the SD, in degrees, of a nodding that shows only in the field of the sinus.
    `motion` is the furthest that the head goes, in voxels and in degrees at once.
    """
    _check_sizes(
        drift=drift, breathing=breathing, jumps=jumps, nod=nod, task_shift=task_shift, motion=motion
    )
    check_size(shape, volumes)
    events = block_events(volumes * _TR, start=10)
    response = expected_response(events, volumes, _TR)
    movements = motion * _movements(volumes, rng)
    breaths = breathing * _breaths(volumes, shape[2], rng)
    offsets = jumps * rng.standard_normal((volumes, shape[2])) + task_shift * response[:, None]
    progress = np.linspace(0, 1, volumes)
    warming = drift * (0.7 * progress + 0.3 * np.expm1(-3 * progress) / np.expm1(-3))

    # Axes are reversed in here, so that a volume is contiguous, as in a NIfTI file.
    x, y, z = points = _coordinates(shape, np.zeros(6))
    drift_field = 1 + 0.2 * x - 0.15 * y + 0.2 * z + 0.15 * (x * y - y * y) + 0.1 * _sinus(points)
    breath_field = 1 - 0.5 * z + 0.4 * y + 0.2 * x * x
    tilts = np.degrees(movements[:, 3:5]) + np.outer(nod * nods(response, rng), (1, 0))
    still = magnitude, phase, change, source = _head(points, shape, strength)
    turn = still_turn = BOLD_TURN * dipole_field(source, z_axis=0)
    patterns, courses = _fluctuations(shape, volumes, rng)
    fields = np.array([BOLD_TURN * dipole_field(each * (magnitude > 1), 0) for each in patterns])
    pitch, roll = _sinus_turns(points)
    series = np.empty((volumes, *shape[::-1]), np.complex64)
    for t, (volume, level) in enumerate(zip(series, response.tolist(), strict=True)):
        if motion:
            points = _coordinates(shape, movements[t])
            magnitude, phase, change, _ = _head(points, shape, strength)
            turn, (pitch, roll) = _sampled(still_turn, points), _sinus_turns(points)
        angle = phase + level * turn + float(warming[t]) * drift_field
        angle += np.tensordot(courses[t], fields, 1)
        angle += float(tilts[t, 0]) * pitch + float(tilts[t, 1]) * roll
        angle += breaths[t, :, None, None] * breath_field
        angle += offsets[t, :, None, None].astype(np.float32)
        volume.real, volume.imag = np.cos(angle), np.sin(angle)
        size = magnitude * (1 + np.tensordot(courses[t], patterns, 1)) + level * change
        volume *= size + _SIGMA * white(shape[::-1], rng)

    affine = np.diag([_VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = -_VOXEL_MM * (np.array(shape) - 1) / 2
    return Simulation(
        series=series.T,
        regressor=response,
        events=events,
        tr=_TR,
        affine=affine,
        baseline=still[0].T,
        magnitude_change=still[2].T,
        phase_change=still_turn.T,
        phase_is_field=True,
        siemens=True,
        sidecar={"EchoTime": 0.03, "MagneticFieldStrength": 3},
        motion=movements if motion else None,
    )


def _check_sizes(**sizes: float) -> None:
    for name, size in sizes.items():
        if isinstance(size, bool) or not isinstance(size, numbers.Real) or not 0 <= size <= 100:
            raise InputError(f"{name} is {size!r:.80}. Give a number from 0 to 100.")


def _movements(volumes: int, rng: np.random.Generator) -> Array:
    """(time, 6): a random walk with a few jumps, from rest to at most one voxel and one degree."""
    steps = rng.standard_normal((volumes, 6))
    steps[rng.choice(volumes, 4, replace=False)] *= math.sqrt(volumes) / 2
    path = np.cumsum(steps, axis=0) - steps[0]
    for part, furthest in ((path[:, :3], _VOXEL_MM), (path[:, 3:], math.radians(1))):
        part *= furthest / np.linalg.norm(part, axis=1).max()
    return path


def _breaths(volumes: int, slices: int, rng: np.random.Generator) -> Array:
    """(time, slice): irregular breathing, sampled at each slice's own time."""
    cycles = np.cumsum(_BREATH_HZ * _TR * (1 + 0.15 * rng.standard_normal(volumes)))
    within = _BREATH_HZ * _TR * np.arange(slices) / slices
    return np.sin(2 * np.pi * (cycles[:, None] + within)).astype(np.float32)


def _fluctuations(shape: Shape, volumes: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """(course, z, y, x) patterns with fine and broad detail, and their slow courses."""
    from scipy.ndimage import gaussian_filter, gaussian_filter1d

    noise = rng.standard_normal((2, _FLUCTUATIONS, *shape[::-1]), np.float32)
    fine, broad = (gaussian_filter(n, (0, w, w, w)) for n, w in zip(noise, (0.5, 3), strict=True))
    patterns = _FLUCTUATION_SD * (fine / fine.std() + broad / broad.std()) / 2**0.5
    courses = gaussian_filter1d(rng.standard_normal((volumes, _FLUCTUATIONS), np.float32), 1, 0)
    return patterns, courses / courses.std(axis=0) / _FLUCTUATIONS**0.5


def _sampled(image: Array, points: Array) -> Array:
    """A smooth (z, y, x) image of the head at rest, at these points."""
    from scipy.ndimage import map_coordinates

    indices = [(p + 1) * n / 2 - 0.5 for p, n in zip(points[::-1], image.shape, strict=True)]
    return map_coordinates(image, indices, order=1, mode="nearest")


def _sinus_turns(points: Array) -> tuple[Array, Array]:
    """What a degree of pitch, and one of roll, adds to the phase."""
    offsets = np.array([(p - c) / r for p, c, r in zip(points, *_SINUS, strict=True)])
    return sinus_turn(offsets, 1), sinus_turn(offsets, 0, 1)


def _coordinates(shape: Shape, movement: Array) -> Array:
    """(3, z, y, x): the point in the head at rest that each voxel sees after the movement."""
    from scipy.spatial.transform import Rotation

    half = _VOXEL_MM * np.array(shape)[:, None] / 2
    world = _VOXEL_MM * (np.indices(shape[::-1])[::-1].reshape(3, -1) + 0.5) - half
    back = Rotation.from_euler("xyz", movement[3:]).as_matrix().T
    points = back @ (world - movement[:3, None]) / half
    return points.astype(np.float32).reshape(3, *shape[::-1])


def _head(points: Array, shape: Shape, strength: float) -> tuple[Array, Array, Array, Array]:
    """The magnitude and phase at rest; the magnitude's peak change, and its field's source."""
    x, y, z = points

    def inside(centre: tuple[float, ...], radii: tuple[float, ...]) -> Array:
        """1 in an ellipsoid and 0 outside, with an edge about a voxel wide."""
        distance = _distance(points, centre, radii) + 1e-6
        in_voxels = tuple(r * r * n / 2 for r, n in zip(radii, shape, strict=True))
        depth = (1 - distance) * distance / (_distance(points, centre, in_voxels) + 1e-9)
        return 0.5 + 0.5 * np.tanh(1.5 * depth)

    folds = np.sin(11 * x + 2 * np.sin(5 * y)) * np.sin(9 * y + 4 * z) + 0.6 * np.sin(8 * z - 5 * x)
    white_matter = inside((0, 0, 0), (0.55, 0.68, 0.6))
    ventricles = sum(inside((side, 0.05, 0), (0.09, 0.3, 0.2)) for side in (-0.13, 0.15))
    tissue = 1 + 0.14 * np.tanh(2 * folds) - 0.15 * white_matter + 0.5 * ventricles
    sinus = _sinus(points)
    magnitude = _TISSUE * inside((0, 0, 0), _HEAD_RADII) * tissue * (1 - 0.4 * sinus)
    phase = 1 + 5 * x - 3 * y + 2 * z + 4 * (x * x - y * z) + 5 * sinus + 0.05 * folds
    change, source = np.zeros_like(x), np.zeros_like(x)
    for centre, radii, share, susceptibility in _REGIONS:
        distance = _distance(points, centre, radii)
        profile = (distance <= 1) * (1 - 0.35 * distance**2) * float(strength)
        change += share * profile * magnitude
        source += susceptibility * profile
    return magnitude, phase, change, source


def _sinus(points: Array) -> Array:
    """Nearness to the air behind the brow, where the field bends and the signal drops."""
    return np.exp(-(_distance(points, *_SINUS) ** 2))


def _distance(points: Array, centre: tuple[float, ...], radii: tuple[float, ...]) -> Array:
    return np.sqrt(sum(((p - c) / r) ** 2 for p, c, r in zip(points, centre, radii, strict=True)))
