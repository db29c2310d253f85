"""Timing a whole process, and following the memory of all that it starts."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil

CVDASK = (sys.executable, "-m", "cvdask")


@dataclass(frozen=True)
class Cost:
    """Seconds on the clock, and peak resident gigabytes: of all processes, and of the largest."""

    seconds: float
    memory: float
    largest: float


def measure(
    words: Sequence[object], environment: Mapping[str, str] | None = None, *, memory: bool = True
) -> Cost:
    """Run a command to its end. Pages that processes share count once for each.

    Following the memory takes some of the cores' time, so leave it off where seconds matter.
    """
    total = largest = 0
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = psutil.Popen(
            list(map(str, words)),
            stdout=output,
            stderr=subprocess.STDOUT,
            env=os.environ | dict(environment or {}),
        )
        while memory and process.poll() is None:
            with suppress(psutil.Error):
                sizes = [p.memory_info().rss for p in (process, *process.children(recursive=True))]
                total, largest = max(total, sum(sizes)), max(largest, *sizes)
            with suppress(psutil.TimeoutExpired):
                process.wait(0.05)
        process.wait()
        seconds = time.perf_counter() - start
        if process.returncode:
            output.seek(0)
            raise RuntimeError(f"{words} failed:\n{output.read()}")
    return Cost(seconds, total / 1e9, largest / 1e9)
