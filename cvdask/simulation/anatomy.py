"""Heads with the MNI template's anatomy, each of its own place, size and shape."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from cvdask.core.records import Array, Grid
from cvdask.core.resampling import interpolate, world_points
from cvdask.preprocess.template import depth_at, template_image
from cvdask.simulation.fields import BOLD_TURN, dipole_field
from cvdask.simulation.noise import white
from cvdask.simulation.panels import check_size
from cvdask.simulation.record import Simulation
from cvdask.simulation.stimulus import block_events, expected_response

REGIONS = np.array([[-38.0, -22, 56], [42, -50, -18], [-10, -88, 4]])
"""The centres of the responses, in MNI space: one is on the right."""
EYES = np.array([[-34.0, 60, -36], [34, 60, -36]])
RADIUS, TR = 9.0, 2.0


@dataclass(frozen=True, eq=False)
class Head:
    """One subject's mean image, and where each of its voxels truly lies in MNI space."""

    mean: Array
    mni: Array
    grid: Grid


def draw_head(
    random: np.random.Generator, voxel: float = 3.5, bend: float = 2.0, is_las: bool = False
) -> Head:
    """Up to 15° and 15 mm out of place, 80 to 100% of the template's size, and bent smoothly.

    `bend` is the root mean square of that, in millimetres. The coil is brighter at the back.
    """
    x, y, z = (int(side / voxel) for side in (196, 224, 182))
    sizes = np.array([-voxel if is_las else voxel, voxel, voxel])
    grid = Grid((x, y, z), nib.affines.from_matvec(np.diag(sizes), -sizes * (x, y, z) / 2))
    points = world_points(grid)
    turn = Rotation.from_rotvec(random.uniform(-1, 1, 3) * (15, 6, 6), degrees=True).as_matrix()
    mni = (points - random.uniform(-15, 15, 3) * (1, 1, 0.5)) @ turn / random.uniform(0.8, 1, 3)
    waves = random.normal(size=(6, 3))
    waves *= 2 * np.pi / random.uniform(100, 200, (6, 1)) / np.linalg.norm(waves, axis=1)[:, None]
    bent = np.sin(mni @ waves.T + random.uniform(0, 7, 6)) @ random.normal(size=(6, 3))
    mni += bend / 3 * bent + (0, -18, 8)
    grey, pale = (interpolate(*template_image(kind, 2), mni, fill=0) for kind in ("gm", "wm"))
    depth = depth_at(mni)
    fluid = np.maximum(np.clip(0.5 + depth / 3, 0, 1) - grey - pale, 0)
    scalp = 0.3 * (np.abs(depth + 11) < 3) * (mni[..., 2] > -20)
    eyes = 1.2 * (np.linalg.norm(mni[..., None, :] - EYES, axis=-1).min(axis=-1) < 11)
    coil = np.exp(-points[..., 1] / 250 + (np.linalg.norm(points, axis=-1) / 120) ** 2)
    return Head(500 * coil * (grey + 0.8 * pale + 1.25 * fluid + scalp + eyes), mni, grid)


def anatomy(rng: np.random.Generator, *, volumes: int = 60, strength: float = 1.0) -> Simulation:
    """A new head at 4 mm, as a Siemens scanner saves it."""
    return scan(draw_head(rng, voxel=4), rng, volumes, strength)


def scan(head: Head, rng: np.random.Generator, volumes: int, strength: float = 1.0) -> Simulation:
    """Blocks of 16 s in which each of `REGIONS` rises by 3%, with its dipole field in the phase."""
    check_size(head.grid.shape, volumes)
    events = block_events(volumes * TR, on=16, start=8)
    response = expected_response(events, volumes, TR).astype(np.float32)
    inside = np.linalg.norm(head.mni[..., None, :] - REGIONS, axis=-1).min(axis=-1) < RADIUS
    share = np.float32(0.03 * strength) * inside
    turn = BOLD_TURN * dipole_field(share, z_axis=2)
    x, y, z = np.moveaxis(world_points(head.grid) / 100, -1, 0)
    at_rest = (head.mean * np.exp(1j * (5 * x - 3 * y + 4 * (x * x - y * z)))).astype(np.complex64)
    series = at_rest[..., None] * (1 + (share + 1j * turn)[..., None] * response)
    return Simulation(
        series=(series + 8 * white(series.shape, rng)).astype(np.complex64),
        regressor=response,
        events=events,
        tr=TR,
        affine=head.grid.affine,
        baseline=head.mean,
        magnitude_change=share * head.mean,
        phase_change=turn,
        phase_is_field=True,
        siemens=True,
        sidecar={"EchoTime": 0.03, "MagneticFieldStrength": 3},
    )
