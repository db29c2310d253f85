"""What a whole-brain subject costs the scheduler and the client, and how far one of each goes.

python -m workflows.scheduler_cost [--subjects N] [--scan FOLDER]

The costs are CPU seconds, measured on two workers. The study of 1,000 is a projection from them.
"""

import argparse
import shutil
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from distributed import Client, Scheduler, Worker
from distributed.scheduler import heartbeat_interval

import cvdask
from cvdask.compute.cluster import open_cluster
from cvdask.records import Array
from cvdask.settings import Settings
from workflows.scoring import markdown_table, save_report

SUBJECTS = CORES = 1000
_HEARTBEATS = 1000


def link_study(scan: Path, root: Path, subjects: int) -> None:
    """A BIDS folder in which every subject is this scan."""
    for label in range(subjects):
        folder = root / f"sub-{label}" / "func"
        folder.mkdir(parents=True)
        stem = f"sub-{label}_task-tap"
        shutil.copy(scan / "events.tsv", folder / f"{stem}_events.tsv")
        for part in ("mag", "phase"):
            for ending in (".nii.gz", ".json"):
                (folder / f"{stem}_part-{part}_bold{ending}").symlink_to(scan / f"{part}{ending}")


def _scheduler_counters(dask_scheduler: Scheduler) -> tuple[int, float]:
    return dask_scheduler.n_tasks, time.thread_time()


def counters(client: Client) -> Array:
    """Tasks so far, and the CPU seconds of the scheduler's thread, its process and the workers."""
    workers = sum(client.run(time.process_time).values())
    return np.array([*client.run_on_scheduler(_scheduler_counters), time.process_time(), workers])


async def _beat(dask_worker: Worker) -> None:
    for _ in range(_HEARTBEATS):
        await dask_worker.heartbeat()


def measure(scan: Path, folder: Path, subjects: int) -> tuple[Array, float]:
    """The `counters` of one subject with the default settings, and one heartbeat's seconds."""
    link_study(scan, folder / "bids", subjects)
    cvdask.simulate("scanner", folder / "small", shape=(24, 24, 8), volumes=60)
    link_study(folder / "small", folder / "warm-up", 2)
    with open_cluster(Settings.parse({"workers": 2})) as client:
        cvdask.fit_bids(folder / "warm-up", folder / "warm", client=client)
        start = counters(client)
        cvdask.fit_bids(folder / "bids", folder / "out", client=client)
        fitted = counters(client)
        beats = _HEARTBEATS * len(client.run(_beat))
        return (fitted - start) / subjects, (counters(client) - fitted)[1] / beats


def project(cost: Array, heartbeat: float) -> list[dict[str, object]]:
    """The least time that each part needs for the study. The slowest sets the pace."""
    _, scheduler, process, workers = cost
    free = 1 - heartbeat * CORES / heartbeat_interval(CORES)
    seconds = {
        f"{CORES:,} workers": SUBJECTS * workers / CORES,
        f"the scheduler, with {1 - free:.0%} of its time spent on heartbeats": (
            SUBJECTS * scheduler / free
        ),
        "the command's process, scheduler included, on one core": SUBJECTS * process / free,
    }
    return [{"part": name, "minutes": time / 60} for name, time in seconds.items()]


def main() -> None:
    """Write results/scheduler_cost.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=2)
    parser.add_argument("--scan", type=Path, help="The output of `cvdask simulate scanner`.")
    given = parser.parse_args()
    with TemporaryDirectory() as name:
        scan = given.scan or Path(name) / "scan"
        if not given.scan:
            cvdask.simulate("scanner", scan, shape=(96, 96, 48), volumes=300)
        cost, heartbeat = measure(scan.absolute(), Path(name), given.subjects)
    tasks, scheduler, process, workers = cost
    measured = {
        "tasks a subject": round(tasks),
        "scheduler, ms a task": 1e3 * scheduler / tasks,
        "scheduler, ms a heartbeat": 1e3 * heartbeat,
        "scheduler, s a subject": scheduler,
        "client, s a subject": process - scheduler,
        "workers, s a subject": workers,
    }
    tables = (markdown_table([measured], 2), markdown_table(project(cost, heartbeat), 1))
    heading = f"\nProjection, not measured: {SUBJECTS:,} subjects on {CORES:,} cores.\n\n"
    save_report("scheduler_cost", heading.join(tables))


if __name__ == "__main__":
    main()
