"""A raw study of heads with the template's anatomy, each of its own place, size and shape."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from cvdask.core.records import Array, Grid
from cvdask.core.resampling import interpolate, world_points
from cvdask.preprocess.template import depth_at, template_image
from cvdask.simulation.stimulus import expected_response

REGIONS = np.array([[-38.0, -22, 56], [42, -50, -18], [-10, -88, 4]])
"""The centres of the responses, in MNI space: one is on the right."""
EYES = np.array([[-34.0, 60, -36], [34, 60, -36]])
RADIUS, TR = 9.0, 2.0
EVENTS = "onset\tduration\ttrial_type\n" + "".join(f"{t}\t16\ttask\n" for t in range(8, 400, 32))


@dataclass(frozen=True, eq=False)
class Head:
    """One subject's mean image, and where each of its voxels truly lies in MNI space."""

    mean: Array
    mni: Array
    grid: Grid


def draw_head(seed: int, voxel: float = 3.5, bend: float = 2.0) -> Head:
    """Up to 15° and 15 mm out of place, 80 to 100% of the template's size, and bent smoothly.

    `bend` is the root mean square of that, in millimetres. The coil is brighter at the back.
    """
    random = np.random.default_rng(seed)
    x, y, z = (int(side / voxel) for side in (196, 224, 182))
    sizes = np.array([-voxel if seed % 2 else voxel, voxel, voxel])
    grid = Grid((x, y, z), nib.affines.from_matvec(np.diag(sizes), -sizes * (x, y, z) / 2))
    points = world_points(grid)
    turn = Rotation.from_rotvec(random.uniform(-1, 1, 3) * (15, 6, 6), degrees=True).as_matrix()
    mni = (points - random.uniform(-15, 15, 3) * (1, 1, 0.5)) @ turn / random.uniform(0.8, 1, 3)
    waves = random.normal(size=(6, 3))
    waves *= 2 * np.pi / random.uniform(100, 200, (6, 1)) / np.linalg.norm(waves, axis=1)[:, None]
    bent = np.sin(mni @ waves.T + random.uniform(0, 7, 6)) @ random.normal(size=(6, 3))
    mni += bend / 3 * bent + (0, -18, 8)
    grey, white = (interpolate(*template_image(kind, 2), mni, fill=0) for kind in ("gm", "wm"))
    depth = depth_at(mni)
    fluid = np.maximum(np.clip(0.5 + depth / 3, 0, 1) - grey - white, 0)
    scalp = 0.3 * (np.abs(depth + 11) < 3) * (mni[..., 2] > -20)
    eyes = 1.2 * (np.linalg.norm(mni[..., None, :] - EYES, axis=-1).min(axis=-1) < 11)
    coil = np.exp(-points[..., 1] / 250 + (np.linalg.norm(points, axis=-1) / 120) ** 2)
    return Head(500 * coil * (grey + 0.8 * white + 1.25 * fluid + scalp + eyes), mni, grid)


def series_of(head: Head, seed: int, volumes: int = 60) -> nib.Nifti1Image:
    """A magnitude series in which each of `REGIONS` rises by 3%."""
    random = np.random.default_rng([seed, 1])
    onsets = np.arange(8, TR * volumes, 32.0)
    events = {"onset": onsets, "duration": np.full(len(onsets), 16.0)}
    responds = np.linalg.norm(head.mni[..., None, :] - REGIONS, axis=-1).min(axis=-1) < RADIUS
    values = head.mean[..., None] * (
        1 + 0.03 * responds[..., None] * expected_response(events, volumes, TR)
    )
    noise = 8 * random.standard_normal((2, *values.shape), np.float32)
    return nib.Nifti1Image(np.hypot(values + noise[0], noise[1]).astype("i2"), head.grid.affine)


def write_study(folder: Path, seeds: range, volumes: int = 60, voxel: float = 3.5) -> None:
    """A BIDS folder with nothing but the raw series."""
    folder.mkdir(parents=True)
    lines = EVENTS.splitlines(keepends=True)
    (folder / "task-tap_events.tsv").write_text("".join(lines[: 2 + int((TR * volumes - 9) // 32)]))
    (folder / "task-tap_bold.json").write_text(json.dumps({"RepetitionTime": TR}))
    for seed in seeds:
        (func := folder / f"sub-{seed}" / "func").mkdir(parents=True)
        image = series_of(draw_head(seed, voxel), seed, volumes)
        image.header.set_zooms((voxel, voxel, voxel, TR))
        nib.save(image, func / f"sub-{seed}_task-tap_bold.nii")


def misses(active: Array, places: Array) -> Array:
    """The millimetres between each region's centre and that of the active voxels near it."""
    points = places[active]
    near = np.linalg.norm(points[:, None] - REGIONS, axis=2).T < 2.5 * RADIUS
    return np.linalg.norm([points[each].mean(axis=0) for each in near] - REGIONS, axis=1)
