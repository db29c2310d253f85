"""The registration to the template: on real heads, and through both levels of a simulated study.

python -m workflows.spaces.template_study [--subjects 8]
"""

import argparse
import os
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

import cvdask
from cvdask.core.maps import mni_of
from cvdask.core.records import Array, Grid
from cvdask.core.resampling import interpolate, world_points
from cvdask.io.store.maps import read_maps
from cvdask.numerics.itk import simple_itk
from cvdask.preprocess.normalisation import Placement, register
from cvdask.preprocess.template import depth_at
from workflows.scoring import markdown_table, save_report
from workflows.spaces import anatomy_study

HEADS = {
    "studyforrest": "studyforrest/*_bold.nii.gz",
    "perception 1": "perception/*run-1_bold.nii.gz",
    "perception 2": "perception/*run-2_bold.nii.gz",
    "complex, a slab": "complex/*part-mag_bold.nii.gz",
    "siemens-epi": "siemens-epi/*part-mag_sbref.nii.gz",
    "fmriprep": "fmriprep/*_boldref.nii.gz",
    "philips-phase": "philips-phase/*e1.nii.gz",
}
_TURN = Rotation.from_rotvec(20 * np.ones(3) / np.sqrt(3), degrees=True).as_matrix()
MOVES = {
    "30 mm": nib.affines.from_matvec(np.eye(3), 30 * np.ones(3) / np.sqrt(3)),
    "20°": nib.affines.from_matvec(_TURN),
    "15% larger": np.diag([1.15, 1.15, 1.15, 1]),
    "15% smaller": np.diag([0.85, 0.85, 0.85, 1]),
}


def real_head(data: Path, name: str) -> tuple[Array, Grid]:
    """The mean of some early volumes, and its grid."""
    image: Any = nib.load(next(data.glob(HEADS[name])))
    values = image.dataobj[..., 5:40].mean(axis=3) if image.shape[3:] > (40,) else image.get_fdata()
    return values.reshape(image.shape[:3]), Grid(image.shape[:3], image.affine)


def gap(first: Placement, places: Array) -> float:
    """The mean millimetres over the brain between two placements of the same voxels."""
    assert first.mni is not None
    return float(np.nanmean(np.linalg.norm(first.mni - places, axis=-1)[depth_at(first.mni) > 0]))


def gaps_after_moves(mean: Array, grid: Grid, found: Placement) -> dict[str, float]:
    """How far a head lands from itself, when its header moves it or its axes are reordered."""
    gaps = {k: gap(found, _mni(mean, Grid(grid.shape, m @ grid.affine))) for k, m in MOVES.items()}
    image = nib.Nifti1Image(mean, grid.affine).as_reoriented([[2, -1], [0, -1], [1, 1]])
    other = Grid(image.shape, image.affine)
    return gaps | {
        "other axes": gap(found, _at(_mni(image.get_fdata(), other), other, world_points(grid)))
    }


def gap_between_runs(first: tuple[Array, Grid], second: tuple[Array, Grid]) -> float:
    """The same for two runs that are registered apart, less the head's movement between them."""
    itk, (mean, grid) = simple_itk(), first
    fixed, moving = (itk.GetImageFromArray(np.float32(v.T)) for v in (mean, second[0]))
    for image in (fixed, moving):
        image.SetSpacing(grid.voxel_size.tolist())
    method, rigid = itk.ImageRegistrationMethod(), itk.Euler3DTransform()
    rigid.SetCenter((grid.voxel_size * grid.shape / 2).tolist())
    method.SetMetricAsCorrelation()
    method.SetInterpolator(itk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(0.05, 1e-4, 300, 0.7, 1e-9)
    method.SetOptimizerScales([2500] * 3 + [1] * 3)
    method.SetInitialTransform(rigid, inPlace=True)
    method.Execute(fixed, moving)
    scaled = Grid(grid.shape, np.diag([*grid.voxel_size, 1]))
    points = world_points(scaled) @ np.reshape(rigid.GetMatrix(), (3, 3)).T
    places = _at(_mni(*second), scaled, points + rigid.TransformPoint((0, 0, 0)))
    return gap(register(*first), places)


def _mni(mean: Array, grid: Grid) -> Array:
    found = register(mean, grid).mni
    return np.full((*grid.shape, 3), np.nan) if found is None else found


def _at(places: Array, grid: Grid, points: Array) -> Array:
    return np.stack([interpolate(places[..., k], grid, points) for k in range(3)], axis=-1)


def _real_rows(data: Path) -> Iterator[dict[str, Any]]:
    for name in HEADS:
        (mean, grid), start = real_head(data, name), time.process_time()
        found = register(mean, grid)
        row = {"Head": name, "Match": found.match, "CPU, s": time.process_time() - start}
        yield row | gaps_after_moves(mean, grid, found)


def _simulated_rows(subjects: int) -> Iterator[dict[str, Any]]:
    with TemporaryDirectory() as folder:
        bids, out = Path(folder, "bids"), Path(folder, "out")
        anatomy_study.write_study(bids, range(1000, 1000 + subjects))
        for level in ("participant", "group"):
            found = []
            for maps in map(read_maps, cvdask.fit_bids(bids, out, level=level, report=False)):
                places: Any = mni_of(maps)
                found.append(anatomy_study.misses(maps["active"].values[0], places))
            yield {"Level": level, "Mean miss, mm": np.mean(found), "Largest": np.max(found)}


def main() -> None:
    """Write results/template_study.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=8)
    subjects, data = parser.parse_args().subjects, Path(os.environ["CVDASK_TEST_DATA"])
    apart = gap_between_runs(*(real_head(data, f"perception {run}") for run in (1, 2)))
    parts = [
        markdown_table(list(_real_rows(data)), 2),
        f"The two perception runs are {apart:.2f} mm apart.",
        markdown_table(list(_simulated_rows(subjects)), 1),
    ]
    save_report("template_study", "\n\n".join(parts))


if __name__ == "__main__":
    main()
