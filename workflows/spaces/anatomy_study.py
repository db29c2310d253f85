"""A raw study of the `anatomy` scenario's heads, as magnitude alone."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from cvdask.core.records import Array
from cvdask.simulation.anatomy import RADIUS, REGIONS, TR, draw_head, scan


def write_study(folder: Path, seeds: range, volumes: int = 60, voxel: float = 3.5) -> None:
    """A BIDS folder with nothing but the raw series. Every other one is stored right to left."""
    for seed in seeds:
        (func := folder / f"sub-{seed}" / "func").mkdir(parents=True)
        random = np.random.default_rng(seed)
        run = scan(draw_head(random, voxel, is_las=seed % 2 == 1), random, volumes)
        image = nib.Nifti1Image(np.abs(run.series).astype("i2"), run.affine)
        image.header.set_zooms((voxel, voxel, voxel, TR))
        nib.save(image, func / f"sub-{seed}_task-tap_bold.nii")
    pd.DataFrame(run.events).to_csv(folder / "task-tap_events.tsv", sep="\t", index=False)
    (folder / "task-tap_bold.json").write_text(json.dumps({"RepetitionTime": TR}))


def misses(active: Array, places: Array) -> Array:
    """The millimetres between each region's centre and that of the active voxels near it."""
    points = places[active]
    near = np.linalg.norm(points[:, None] - REGIONS, axis=2).T < 2.5 * RADIUS
    return np.linalg.norm([points[each].mean(axis=0) for each in near] - REGIONS, axis=1)
