"""The client's memory, and the time a subject, for a batch of 10 small subjects and one of 100.

python -m workflows.batch_scaling [--subjects 10 100] [flags of cvdask batch]
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from workflows.group_study import write_study
from workflows.scoring import markdown_table, save_report

_CVDASK_AND_ITS_PEAK = """
import atexit, re, cvdask.cli
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
cvdask.cli.main()
"""


def _childrens_cpu() -> float:
    return os.times().children_user + os.times().children_system


def run_batch(subjects: int, flags: Sequence[str]) -> dict[str, float]:
    """One command's cost. The client's process holds the scheduler too."""
    with TemporaryDirectory() as folder:
        bids, out = Path(folder) / "bids", Path(folder) / "out"
        write_study(bids, seed=0, strength=1, subjects=subjects)
        start, used = time.perf_counter(), _childrens_cpu()
        words = [sys.executable, "-c", _CVDASK_AND_ITS_PEAK, "batch", bids, out, *flags]
        printed = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout
        seconds, used = time.perf_counter() - start, _childrens_cpu() - used
        ends = sorted(path.stat().st_mtime for path in out.glob("sub-*/*_maps.json"))
    return {
        "client's peak memory (MB)": int(printed.split()[-1]) * 1024 / 1e6,
        "CPU seconds a subject": used / subjects,
        "seconds a subject": seconds / subjects,
        # A long batch spreads its start over more subjects, which could hide a slowing.
        "the same, once under way": float(np.polyfit(range(subjects), ends, 1)[0]),
    }


def main() -> None:
    """Write results/batch_scaling.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, nargs=2, default=(10, 100))
    given, flags = parser.parse_known_args()
    run_batch(2, flags)  # Fills the compile cache.
    few, many = (run_batch(count, flags) for count in given.subjects)
    ratio = {name: many[name] / few[name] for name in few}
    labels = (*given.subjects, "ratio")
    rows = [{"subjects": n} | row for n, row in zip(labels, (few, many, ratio), strict=True)]
    save_report("batch_scaling", markdown_table(rows, 2))


if __name__ == "__main__":
    main()
