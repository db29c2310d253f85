"""Timing a whole process, and following the memory of all that it starts."""

import itertools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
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


def measure(words: Sequence[object], *, cap: int | None = None) -> Cost:
    """Run a command to its end. Pages that processes share count once for each.

    With `cap`, the kernel refuses each of its processes more bytes of data than that.
    """

    def limit() -> None:
        if cap:
            resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))

    total = largest = 0
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = psutil.Popen(
            list(map(str, words)), stdout=output, stderr=subprocess.STDOUT, preexec_fn=limit
        )
        for look in itertools.count():
            with suppress(psutil.Error):
                if look % 10 == 0:  # Finding them takes far longer than asking them.
                    family = [process, *process.children(recursive=True)]
                sizes = [each.memory_info().rss for each in family]
                total, largest = max(total, sum(sizes)), max(largest, *sizes)
            if process.poll() is not None:
                break
            time.sleep(0.05)  # Looking more often would take a core's time from the command.
        seconds = time.perf_counter() - start
        if process.returncode:
            output.seek(0)
            raise RuntimeError(f"{words} failed:\n{output.read()}")
    return Cost(seconds, total / 1e9, largest / 1e9)
