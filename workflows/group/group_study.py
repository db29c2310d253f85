"""Twelve simulated subjects through `fit_bids`: a shared region, and one that is one subject's.

python -m workflows.group.group_study [--replicates N]
"""

import argparse
import json
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import xarray as xr
from scipy import stats

import cvdask
from cvdask.core.records import Array
from workflows.scoring import classification, markdown_table, mean_scores, save_report

SHAPE = (32, 32, 1)
SHARED, PRIVATE, HEAD = np.zeros((3, *SHAPE), bool)
SHARED[8:16, 8:16] = PRIVATE[18:24, 17:23] = HEAD[5:27, 5:27] = True
AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])


def write_study(
    root: Path,
    seed: int,
    strength: float,
    subjects: int = 12,
    space: str = "MNI152NLin6Asym",
    offsets: dict[int, int] | None = None,
) -> None:
    """Subjects whose shared response is `strength` ± 30% noise SDs. The first has a second
    region at 5. `offsets` moves some subjects' heads along x, by whole voxels."""
    random = np.random.default_rng(seed)
    timing = cvdask.simulate("null", shape=(2, 2), volumes=120)
    root.mkdir(parents=True)
    (root / "dataset_description.json").write_text(json.dumps({"Name": "Simulated group"}))
    (root / "task-tap_bold.json").write_text(json.dumps({"RepetitionTime": timing.tr}))
    events = np.column_stack([timing.events["onset"], timing.events["duration"]])
    header = {"delimiter": "\t", "header": "onset\tduration", "comments": ""}
    np.savetxt(root / "task-tap_events.tsv", events, **header)
    for subject in range(1, subjects + 1):
        change = SHARED * strength * random.normal(1, 0.3) + PRIVATE * 5 * (subject == 1)
        series = 50 * HEAD[..., None] + change[..., None] * timing.regressor
        series = np.roll(series, (offsets or {}).get(subject, 0), axis=0)
        series = series + random.normal(size=(*series.shape, 2)) @ [1, 1j]
        folder = root / f"sub-{subject:02}" / "func"
        folder.mkdir(parents=True)
        name = f"sub-{subject:02}_task-tap" + (f"_space-{space}" if space else "")
        for part, values in {"real": series.real, "imag": series.imag}.items():
            image = nib.Nifti1Image(values.astype(np.float32), AFFINE)
            nib.save(image, folder / f"{name}_part-{part}_bold.nii")


def _t_test(stores: list[Path]) -> Array:
    effects = np.array([xr.open_zarr(store)["effect"].values[0][HEAD] for store in stores])
    active = np.zeros(SHAPE, bool)
    active[HEAD] = stats.false_discovery_control(stats.ttest_1samp(effects, 0).pvalue) < 0.05
    return active


def replicate(seed: int, strength: float) -> dict[str, float]:
    """One study's scores, beside a t-test of the same effects at FDR 0.05."""
    with TemporaryDirectory() as folder:
        bids, out = Path(folder) / "bids", Path(folder) / "out"
        write_study(bids, seed, strength)
        stores = cvdask.fit_bids(bids, out, report=False)
        (group,) = cvdask.fit_bids(bids, out, level="group", report=False)
        active = xr.open_zarr(group)["active"].values[0]
        return {
            "F1": classification(SHARED, active)["f1"],
            "false voxels": (active & ~SHARED).sum(),
            "of one subject's region": (active & PRIVATE).sum(),
            "t-test F1": classification(SHARED, _t_test(stores))["f1"],
        }


def main() -> None:
    """Write results/group_study.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5)
    seeds = range(100, 100 + parser.parse_args().replicates)
    rows = [
        {"contrast-to-noise": strength} | mean_scores([replicate(s, strength) for s in seeds])
        for strength in (1.0, 0.5, 0.25)
    ]
    save_report("group_study", markdown_table(rows, 2))


if __name__ == "__main__":
    main()
