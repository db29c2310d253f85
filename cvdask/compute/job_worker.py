"""What a job of workers runs. The first five arguments are those that dask-jobqueue writes."""

import argparse
import sys
import time
from pathlib import Path

from cvdask.compute.scheduler import CONFIG
from cvdask.compute.workers import TASK_MODULE, Orders, keep_workers, prepare_forks
from cvdask.version import __version__


def main() -> None:
    """Keep the job's workers until they retire, or the scheduler goes."""
    parser = argparse.ArgumentParser()
    parser.add_argument("scheduler")
    for name in ("name", "nthreads", "memory-limit", "death-timeout", "workers", "lifetime"):
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--credentials", type=Path, required=True)
    parser.add_argument("--version", required=True)
    parser.add_argument("--interface")
    parser.add_argument("--local-directory")
    given = parser.parse_args()
    if given.version != __version__:
        sys.exit(f"This node has cvdask {__version__}, and the job was made by {given.version}.")
    retire_at = time.time() + float(given.lifetime)
    passed = ("memory_limit", "death_timeout", "interface", "local_directory")
    options = {name: getattr(given, name) for name in passed}
    prepare_forks([TASK_MODULE, "cvdask.numerics.jit"])
    count = int(given.workers)
    keep_workers(
        Orders(given.scheduler, given.credentials, count, given.name, options, CONFIG, retire_at)
    )


if __name__ == "__main__":
    main()
