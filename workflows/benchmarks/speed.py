"""Whole commands on a whole brain, each against its baseline in the same run.

python -m workflows.benchmarks.speed [batch] [study] [real] [runs] [--repeats N] [--data FOLDER]

`real` reads the folder CVDASK_TEST_DATA. `runs` takes about 10 GB of room in the temporary folder.
"""

import argparse
import json
import os
import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from workflows.benchmarks.heads import TR, head, link_study
from workflows.benchmarks.processes import CVDASK, Cost, measure
from workflows.scoring import markdown_table, save_report

Rows = list[dict[str, Any]]
Commands = Mapping[str, Sequence[object]]

RUNS, SUBJECTS = 10, 8
REAL = {"complex": "*", "studyforrest": "*", "perception": "*run-1*"}
"""The real series' folders, and their files."""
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


def _nilearn(events: Path, tr: float, scratch: Path, *magnitudes: Path) -> list[object]:
    module = "workflows.benchmarks.nilearn_peer"
    return [sys.executable, "-m", module, events, tr, scratch / "out", *magnitudes]


def _compared(commands: Commands, repeats: int, scratch: Path) -> Rows:
    """The first command is the baseline."""
    found = costs(commands, repeats, scratch)
    base = next(iter(found.values()))
    return [
        {
            "Command": name,
            "Seconds": cost.seconds,
            "× nilearn": cost.seconds / base.seconds,
            "Peak GB": cost.memory,
            "× nilearn's GB": cost.memory / base.memory,
        }
        for name, cost in found.items()
    ]


def _batch(scans: Sequence[Path], scratch: Path, runs: int = 1) -> list[object]:
    study = scratch / f"study-{scans[0].name}-{runs}-{len(scans)}"
    if not study.exists():
        link_study(scans, study, runs)
    return [*CVDASK, "batch", study, scratch / "out"]


def _moving_head(data: Path, scratch: Path) -> Path:
    """A small head is fitted first, to compile the kernels."""
    costs({"": _batch([head(data, small=True)], scratch)}, 1, scratch)
    return head(data)


def batch(data: Path, scratch: Path, repeats: int) -> Rows:
    """`batch` with its defaults on a head that moves, on two workers and on one."""
    scan = _moving_head(data, scratch)
    commands = {"nilearn": _nilearn(scan / "events.tsv", TR, scratch, scan / "mag.nii.gz")}
    commands |= {f"batch --workers {n}": [*_batch([scan], scratch), "--workers", n] for n in (2, 1)}
    rows = _compared(commands, repeats, scratch)
    print(f"Two workers are {rows[2]['Seconds'] / rows[1]['Seconds']:.2f} times as fast as one.")
    return rows


def study(data: Path, scratch: Path, repeats: int) -> Rows:
    """Both levels, for subjects that are the moving head with noise of their own."""
    scans = [_moving_head(data, scratch), *(head(data, seed=n) for n in range(1, SUBJECTS))]
    first = list(map(str, _batch(scans, scratch)))
    both = f"{shlex.join(first)} && {shlex.join([*first, 'group', '--assume-aligned'])}"
    peer = _nilearn(scans[0] / "events.tsv", TR, scratch, *(s / "mag.nii.gz" for s in scans))
    return _compared({"nilearn": peer, "batch and group": ["sh", "-c", both]}, repeats, scratch)


def real(data: Path, scratch: Path, repeats: int) -> Rows:
    """`batch` on one run of each real head, which is registered to the template."""
    rows = []
    for name, pattern in REAL.items():
        (folder := scratch / name / "sub-01" / "func").mkdir(parents=True)
        for file in Path(os.environ["CVDASK_TEST_DATA"], name).glob(f"sub-{pattern}"):
            (folder / file.name).symlink_to(file.absolute())
        events, image, sidecar = (
            min(folder.glob(f"*_{end}")) for end in ("events.tsv", "bold.nii.gz", "bold.json")
        )
        ours = {f"batch, {name}": [*CVDASK, "batch", scratch / name, scratch / "out"]}
        costs(ours, 1, scratch)  # Another kind of series may need other kernels.
        peer = _nilearn(events, json.loads(sidecar.read_text())["RepetitionTime"], scratch, image)
        rows += _compared({f"nilearn, {name}": peer} | ours, repeats, scratch)
    return rows


def runs(data: Path, scratch: Path, repeats: int) -> Rows:
    """`batch` on one run of the moving head, and on ten, with every process's memory capped."""
    scan = _moving_head(data, scratch)
    commands: Commands = {str(n): _batch([scan], scratch, n) for n in (1, RUNS)}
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


PARTS = {"batch": batch, "study": study, "real": real, "runs": runs}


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
