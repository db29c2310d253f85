"""Whole commands on a whole brain, each against its baseline in the same run.

python -m workflows.benchmarks.speed [batch] [run] [runs] [help] [--repeats N] [--data FOLDER]

`runs` takes about 10 GB of room in the temporary folder.
"""

import argparse
import shutil
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from workflows.benchmarks.heads import TR, head, link_study
from workflows.benchmarks.processes import CVDASK, Cost, measure
from workflows.scoring import markdown_table, save_report

Rows = list[dict[str, Any]]
Commands = dict[str, Sequence[object]]

RUNS = 10
CAP_BYTES = 2 * 10**9


def costs(
    commands: Commands, repeats: int, scratch: Path, cap: int | None = None
) -> dict[str, Cost]:
    """Each command's median time and peak memory. They take turns, so a slow spell hits all."""
    found: dict[str, list[Cost]] = {name: [] for name in commands}
    for name, words in [*commands.items()] * repeats:
        shutil.rmtree(scratch / "out", ignore_errors=True)
        found[name].append(measure(words, cap=cap))
    return {
        name: Cost(
            median(c.seconds for c in own), max(c.memory for c in own), max(c.largest for c in own)
        )
        for name, own in found.items()
    }


def against_nilearn(
    commands: Callable[[Path], Commands], data: Path, scratch: Path, repeats: int, *, moves: bool
) -> Rows:
    """The commands for a head. A small head goes first, to compile the kernels."""
    costs(commands(head(data, moves=moves, small=True)), 1, scratch)
    scan = head(data, moves=moves)
    peer = [scan / "mag.nii.gz", scan / "events.tsv", TR, scratch / "z.nii.gz"]
    every = {
        "nilearn": [sys.executable, "-m", "workflows.benchmarks.nilearn_peer", *peer],
        **commands(scan),
    }
    found = costs(every, repeats, scratch)
    return [
        {
            "Command": name,
            "Seconds": cost.seconds,
            "× nilearn": cost.seconds / found["nilearn"].seconds,
            "Peak GB": cost.memory,
            "× nilearn's GB": cost.memory / found["nilearn"].memory,
        }
        for name, cost in found.items()
    ]


def _batch(scan: Path, scratch: Path, runs: int = 1) -> list[object]:
    study = scratch / f"study-{scan.name}-{runs}"
    if not study.exists():
        link_study(scan, study, runs=runs)
    return [*CVDASK, "batch", study, scratch / "out"]


def batch(data: Path, scratch: Path, repeats: int) -> Rows:
    """`batch` with its defaults on a head that moves, on two workers and on one."""

    def commands(scan: Path) -> Commands:
        return {f"batch --workers {n}": [*_batch(scan, scratch), "--workers", n] for n in (2, 1)}

    rows = against_nilearn(commands, data, scratch, repeats, moves=True)
    print(f"Two workers are {rows[2]['Seconds'] / rows[1]['Seconds']:.2f} times as fast as one.")
    return rows


def run(data: Path, scratch: Path, repeats: int) -> Rows:
    """`run --no-report` on a still head."""

    def commands(scan: Path) -> Commands:
        files = ["--mag", scan / "mag.nii.gz", "--phase", scan / "phase.nii.gz"]
        files += ["--events", scan / "events.tsv", "--out", scratch / "out"]
        return {
            f"run --no-report --model {model}": [
                *CVDASK,
                "run",
                *files,
                "--no-report",
                "--model",
                model,
            ]
            for model in ("polar", "cv-ssglmm")
        }

    return against_nilearn(commands, data, scratch, repeats, moves=False)


def runs(data: Path, scratch: Path, repeats: int) -> Rows:
    """`batch` on one run of the moving head, and on ten, with every process's memory capped."""
    costs({"": _batch(head(data, moves=True, small=True), scratch)}, 1, scratch)
    commands: Commands = {str(n): _batch(head(data, moves=True), scratch, n) for n in (1, RUNS)}
    found = costs(commands, repeats, scratch, CAP_BYTES)
    return [
        {
            "Runs": name,
            "Seconds": cost.seconds,
            "× one run": cost.seconds / found["1"].seconds,
            "Largest process, GB": cost.largest,
            "All processes, GB": cost.memory,
        }
        for name, cost in found.items()
    ]


def help_(data: Path, scratch: Path, repeats: int) -> Rows:
    """`cvdask --help` against importing numpy and xarray."""
    imports = [sys.executable, "-c", "import numpy, xarray"]
    found = costs(
        {"import numpy, xarray": imports, "--help": [*CVDASK, "--help"]}, 2 * repeats, scratch
    )
    base = found["import numpy, xarray"].seconds
    return [
        {"Command": k, "Seconds": v.seconds, "× the imports": v.seconds / base}
        for k, v in found.items()
    ]


PARTS = {"batch": batch, "run": run, "runs": runs, "help": help_}


def main() -> None:
    """Write results/speed_PART.md for each part."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="PART")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--data", type=Path, help="Keep the simulated heads here, for next time.")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part called {min(unknown)}")
    with TemporaryDirectory() as scratch:
        for name in given.parts:
            rows = PARTS[name](given.data or Path(scratch), Path(scratch), given.repeats)
            save_report(f"speed_{name}", markdown_table(rows, 2))


if __name__ == "__main__":
    main()
