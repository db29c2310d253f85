"""What a new contrast costs in a finished batch, and the client's memory for many conditions.

python -m workflows.benchmarks.reuse_cost [contrast] [memory] [flags of cvdask batch]
"""

import argparse
import json
import resource
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from workflows.benchmarks.batch_scaling import CVDASK_AND_ITS_PEAK
from workflows.benchmarks.processes import CVDASK, measure
from workflows.scoring import markdown_table, save_report


def _subject(bids: Path, events: pd.DataFrame, tr: float) -> Path:
    """Write all of a study of one subject but its images. Returns the start of their names."""
    stem = bids / "sub-01" / "func" / "sub-01_task-a"
    stem.parent.mkdir(parents=True)
    (bids / "dataset_description.json").write_text('{"Name": "One", "BIDSVersion": "1.10.0"}')
    events.to_csv(f"{stem}_events.tsv", sep="\t", index=False)
    Path(f"{stem}_bold.json").write_text(json.dumps({"RepetitionTime": tr}))
    return stem


def _megabytes(paths: Sequence[Path]) -> float:
    return sum(path.stat().st_size for path in paths if path.is_file()) / 1e6


def contrast(scratch: Path, flags: Sequence[str]) -> list[dict[str, Any]]:
    """A simulated whole brain, with its blocks as two conditions in turn."""
    data, bids = scratch / "brain", scratch / "bids"
    size = ["--shape", "96,96,48", "--volumes", 300]
    measure([*CVDASK, "simulate", "scanner", *size, "--out", data])
    events = pd.read_csv(data / "events.tsv", sep="\t")
    events["trial_type"] = np.resize(["a", "b"], len(events))
    stem = _subject(bids, events, json.loads((data / "mag.json").read_text())["RepetitionTime"])
    for part in ("mag", "phase"):
        Path(f"{stem}_part-{part}_bold.nii.gz").symlink_to(data / f"{part}.nii.gz")
    rows: list[dict[str, Any]] = []
    added = ["--contrast", "d=a - b"]
    steps = {"First fit": [], "New contrast": added, "New threshold": [*added, "--threshold", 0.9]}
    for name, more in steps.items():
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        seconds = measure([*CVDASK, "batch", bids, scratch / "out", *flags, *more])
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        rows.append({"Step": name, "Seconds": seconds.seconds, "CPU seconds": cpu})
        rows[-1]["× the first"] = seconds.seconds / rows[0]["Seconds"]
    kept = _megabytes(list(scratch.glob("out/sub-01/*reduction.zarr/**/*")))
    print(
        f"The reduction has {kept:.0f} MB, and the images {_megabytes(list(bids.rglob('*'))):.0f}."
    )
    return rows


def memory(scratch: Path, flags: Sequence[str]) -> list[dict[str, Any]]:
    """A mask of 1,000 voxels on a grid of 96 x 96 x 48, with 300 volumes."""
    mask, rng = np.zeros((96, 96, 48), np.uint8), np.random.default_rng(0)
    mask[40:50, 40:50, 20:30] = 1
    series = np.zeros((*mask.shape, 300), np.int16, order="F")
    series[mask > 0] = rng.normal(1000, 10, (1000, 300))
    nib.save(nib.Nifti1Image(mask, np.eye(4)), scratch / "mask.nii")
    nib.save(nib.Nifti1Image(series, np.eye(4)), scratch / "series.nii")
    rows: list[dict[str, Any]] = []
    for count in (10, 100):
        kinds = [f"c{number % count}" for number in range(100)]
        events = pd.DataFrame({"onset": 5.5 * np.arange(100), "duration": 1, "trial_type": kinds})
        stem = _subject(scratch / f"bids{count}", events, 2.0)
        Path(f"{stem}_bold.nii").symlink_to(scratch / "series.nii")
        words = [scratch / f"bids{count}", scratch / f"out{count}", "--mask", scratch / "mask.nii"]
        command = [sys.executable, "-c", CVDASK_AND_ITS_PEAK, "batch", "--no-motion-correction"]
        said = subprocess.check_output([*command, *map(str, words), *flags], text=True)
        rows.append({"Conditions": count, "Client's peak MB": int(said.split()[-1]) * 1024 / 1e6})
    return rows


def main() -> None:
    """Write results/reuse_contrast.md and results/reuse_memory.md."""
    parts = {"contrast": contrast, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    given, flags = parser.parse_known_args()
    for name in given.parts:
        with TemporaryDirectory() as folder:
            save_report(f"reuse_{name}", markdown_table(parts[name](Path(folder), flags), 2))


if __name__ == "__main__":
    main()
