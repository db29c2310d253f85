"""How far planted regions land from their place in the template, by each version's transforms.

python -m workflows.spaces.spaces_study [--subjects N]
"""

import argparse
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np

import cvdask
from workflows.scoring import markdown_table, save_report
from workflows.spaces import fmriprep_study as study

WITH_SDCFLOWS = "20.2 and SDCFlows"


def misses(path: Path) -> np.ndarray:
    """The voxels between each region's centre and that of the active voxels nearest to it."""
    image = nib.Nifti1Image.load(path)
    points = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata()))
    nearest = np.linalg.norm(points[:, None] - study.REGIONS, axis=2).argmin(axis=1)
    centres = [points[nearest == region].mean(axis=0) for region in range(len(study.REGIONS))]
    return np.linalg.norm(centres - study.REGIONS, axis=1) / study.VOXEL


def write_derivatives(bids: Path, subjects: list[study.Subject], layout: str) -> None:
    """Replace the study's derivatives. Version 25 is run with --level minimal."""
    shutil.rmtree(bids / "derivatives", ignore_errors=True)
    for subject in subjects:
        version = layout.split()[0]
        study.write_fmriprep(bids / "derivatives/fmriprep", subject, version, version == "25")
        if layout == WITH_SDCFLOWS:
            study.write_field_map(bids / "derivatives/sdcflows", subject)


def measure(bids: Path, out: Path, level: str = "participant") -> np.ndarray:
    """(map, region) the misses of the subjects' maps, or of the group's."""
    if level == "group":
        # The test has two subjects, in whom no cluster could pass the family-wise p.
        settings: dict[str, Any] = {"space": study.TEMPLATE, "alpha": 1, "report": False}
        stores = cvdask.fit_bids(bids, out, level=level, **settings)
    else:
        stores = cvdask.fit_bids(bids, out, output_space=study.TEMPLATE, report=False)
    name = f"*_space-{study.TEMPLATE}_*_stat-active_statmap.nii.gz"
    return np.array([misses(path) for store in stores for path in store.parent.glob(name)])


def main() -> None:
    """Write results/spaces_study.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=6)
    subjects = [study.draw_subject(n) for n in range(1, parser.parse_args().subjects + 1)]
    rows = []
    with TemporaryDirectory() as folder:
        bids, out = Path(folder) / "bids", Path(folder) / "out"
        study.write_raw(bids, subjects)
        for layout in (WITH_SDCFLOWS, *study.VERSIONS):
            write_derivatives(bids, subjects, layout)
            own = measure(bids, out)
            # With their distortion, these small heads overlap too little to be taken for a group.
            group = np.nan if layout == "20.2" else measure(bids, out, level="group").max()
            scores = {"mean": own.mean(), "worst": own.max(), "the group's worst": group}
            rows.append({"fMRIPrep": layout} | scores)
    save_report("spaces_study", markdown_table(rows, 2))


if __name__ == "__main__":
    main()
