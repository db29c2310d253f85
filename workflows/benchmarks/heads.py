"""The benchmarks' simulated heads, and studies made of links to them."""

import shutil
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from workflows.benchmarks.processes import CVDASK, measure

TR = 2.0
"""That of the `scanner` scenario."""


def head(data: Path, *, small: bool = False, seed: int = 0) -> Path:
    """A folder in `data` with the moving head, 96 x 96 x 48 x 300 in int16, made if need be."""
    folder = data.absolute() / ("small-" * small + f"moving-{seed}")
    if not folder.exists():
        shape, volumes = ("24,24,12", 60) if small else ("96,96,48", 300)
        size = ["--shape", shape, "--volumes", volumes, "--motion", 1, "--seed", seed]
        aside = folder.with_suffix(".unfinished")
        measure([*CVDASK, "simulate", "scanner", *size, "--out", aside, "--overwrite"])
        aside.rename(folder)
    return folder


def link_study(scans: Sequence[Path], root: Path, runs: int = 1) -> None:
    """A BIDS folder with a subject for each scan, which is every one of its runs."""
    for (label, scan), run in product(enumerate(scans), range(1, runs + 1)):
        folder = root / f"sub-{label}" / "func"
        folder.mkdir(parents=True, exist_ok=True)
        stem = f"sub-{label}_task-tap_run-{run}"
        shutil.copy(scan / "events.tsv", folder / f"{stem}_events.tsv")
        for part, ending in product(("mag", "phase"), (".nii.gz", ".json")):
            (folder / f"{stem}_part-{part}_bold{ending}").symlink_to(scan / f"{part}{ending}")
