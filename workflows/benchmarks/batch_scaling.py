"""The client's memory, and the time a subject, for a batch of 10 small subjects and one of 100.

python -m workflows.benchmarks.batch_scaling [--subjects 10 100] [flags of cvdask batch]
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from workflows.group.group_study import write_study
from workflows.scoring import markdown_table, save_report

CVDASK_AND_ITS_PEAK = """
import atexit, re, cvdask.cli
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
cvdask.cli.main()
"""


def _cpu_seconds(process: psutil.Process) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in (process, *process.children(recursive=True)))


def run_batch(subjects: int, flags: Sequence[str]) -> dict[str, float]:
    """One command's cost. The client's process holds the scheduler too."""
    with TemporaryDirectory() as folder:
        bids, out = Path(folder) / "bids", Path(folder) / "out"
        write_study(bids, seed=0, strength=1, subjects=subjects)
        words = [sys.executable, "-c", CVDASK_AND_ITS_PEAK, "batch", bids, out, *flags]
        start, used = time.perf_counter(), [0.0]
        with psutil.Popen(words, stdout=subprocess.PIPE, text=True) as batch:
            for line in batch.stdout:
                if line.endswith(" is done.\n"):
                    with suppress(psutil.NoSuchProcess):  # The workers end with the last subject.
                        used.append(max(used[-1], _cpu_seconds(batch)))
            if batch.wait():
                raise RuntimeError(f"The batch of {subjects} failed.")
        seconds = time.perf_counter() - start
    quarter = max(1, subjects // 4)
    return {
        "client's peak memory (MB)": int(line) * 1024 / 1e6,
        "seconds a subject": seconds / subjects,
        "CPU seconds a subject": used[-1] / subjects,
        # A long batch spreads its start over more subjects, which could hide a slowing.
        "the same, in the second quarter": (used[2 * quarter] - used[quarter]) / quarter,
        "in the last quarter": (used[-1] - used[-1 - quarter]) / quarter,
    }


def main() -> None:
    """Write results/batch_scaling.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, nargs=2, default=(10, 100))
    given, flags = parser.parse_known_args()
    run_batch(4, flags)  # Fills the compile cache.
    few, many = (run_batch(count, flags) for count in given.subjects)
    few = dict(list(few.items())[:3])  # Its quarters are shorter than its subjects overlap.
    ratio = {name: many[name] / few[name] for name in few}
    labels = (*given.subjects, "ratio")
    rows = [{"subjects": n} | row for n, row in zip(labels, (few, many, ratio), strict=True)]
    save_report("batch_scaling", markdown_table(rows, 2))


if __name__ == "__main__":
    main()
