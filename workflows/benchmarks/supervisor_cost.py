"""cvdask's worker supervisor against Dask's nannies: start-up, memory, and a worker's restart.

python -m workflows.benchmarks.supervisor_cost [--workers N] [--repeats N]

Each trial is a new process. A worker is ready once it has run a task with the model imported.
"""

import argparse
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from importlib import import_module

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster

from cvdask.compute.cluster import open_cluster
from cvdask.compute.local.workers import TASK_MODULE
from cvdask.compute.scheduler import CONFIG, LOOPBACK
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.settings import Settings

KEEPERS = {
    "supervisor": "The supervisor",
    "spawn": "Nannies, by default",
    "forkserver": "Nannies, with a fork server that imports the model",
}
MODULES = [TASK_MODULE, CATALOGUE[Settings().model].code]


def _start(stack: ExitStack, keeper: str, workers: int) -> Client:
    if keeper == "supervisor":
        return stack.enter_context(open_cluster(Settings(workers=workers)))
    dask.config.set(CONFIG | {"distributed.worker.multiprocessing-method": keeper})
    if keeper == "forkserver":
        from distributed.utils import get_mp_context

        get_mp_context()  # It sets its own list of modules, once.
        multiprocessing.set_forkserver_preload(["distributed", *MODULES])
    options = {"threads_per_worker": 1, "host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    cluster = stack.enter_context(LocalCluster(n_workers=workers, **options))
    return stack.enter_context(Client(cluster))


def _prepare() -> int:
    for module in MODULES:
        import_module(module)
    import_module("numba.core.registry").cpu_target.target_context.refresh()
    return os.getpid()


def _ready(client: Client, workers: int) -> list[int]:
    client.wait_for_workers(workers)
    return client.gather(
        [client.submit(_prepare, workers=w, pure=False) for w in client.nthreads()]
    )


def _family() -> list[psutil.Process]:
    return [psutil.Process(), *psutil.Process().children(recursive=True)]


def trial(keeper: str, workers: int) -> list[float]:
    """Seconds and CPU seconds to start, proportional megabytes in all, and seconds to restart."""
    with ExitStack() as stack:
        began, cpu = time.perf_counter(), time.process_time()
        client = _start(stack, keeper, workers)
        pids = _ready(client, workers)
        start = time.perf_counter() - began
        cpu = sum(sum(process.cpu_times()[:2]) for process in _family()) - cpu
        memory = sum(process.memory_full_info().pss for process in _family()) / 1e6
        before, began = set(client.nthreads()), time.perf_counter()
        os.kill(pids[0], signal.SIGKILL)
        while not set(client.nthreads()) - before:
            time.sleep(0.02)
        _ready(client, workers)
        return [start, cpu, memory, time.perf_counter() - began]


def main() -> None:
    """Print the medians. The methods take turns."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--trial", choices=KEEPERS, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.trial:
        print(json.dumps(trial(given.trial, given.workers)))
        return
    command = [sys.executable, "-m", __spec__.name, f"--workers={given.workers}", "--trial"]
    found = [
        [json.loads(subprocess.check_output([*command, keeper])) for keeper in KEEPERS]
        for _ in range(given.repeats)
    ]
    print("| Kept by | Start | Its CPU time | Memory | Restart |\n|---|---|---|---|---|")
    for name, row in zip(KEEPERS.values(), np.median(found, axis=0), strict=True):
        print("| {} | {:.1f} s | {:.1f} s | {:.0f} MB | {:.1f} s |".format(name, *row))


if __name__ == "__main__":
    main()
