"""The benchmarks' simulated heads, and studies made of links to them."""

import shutil
from itertools import product
from pathlib import Path

from workflows.benchmarks.processes import CVDASK, measure

TR = 2.0
"""That of the `scanner` scenario."""


def head(data: Path, *, small: bool = False) -> Path:
    """A folder in `data` with the moving head, 96 x 96 x 48 x 300 in int16, made if need be."""
    folder = data.absolute() / ("small-" * small + "moving")
    if not folder.exists():
        shape, volumes = ("24,24,12", 60) if small else ("96,96,48", 300)
        size = ["--shape", shape, "--volumes", volumes, "--motion", 1]
        aside = folder.with_suffix(".unfinished")
        measure([*CVDASK, "simulate", "scanner", *size, "--out", aside, "--overwrite"])
        aside.rename(folder)
    return folder


def link_study(scan: Path, root: Path, subjects: int = 1, runs: int = 1) -> None:
    """A BIDS folder in which every run of every subject is this scan."""
    for label, run in product(range(subjects), range(1, runs + 1)):
        folder = root / f"sub-{label}" / "func"
        folder.mkdir(parents=True, exist_ok=True)
        stem = f"sub-{label}_task-tap_run-{run}"
        shutil.copy(scan / "events.tsv", folder / f"{stem}_events.tsv")
        for part, ending in product(("mag", "phase"), (".nii.gz", ".json")):
            (folder / f"{stem}_part-{part}_bold{ending}").symlink_to(scan / f"{part}{ending}")
