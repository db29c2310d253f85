"""How busy one scheduler keeps 64 workers, with tasks that wait as long as the real ones take.

python -m workflows.benchmarks.many_workers [--workers 64] [--subjects 640] [--data FOLDER]

The workers, the scheduler, TLS, the batch's runner, its locks and its ledgers are real. A
subject's two tasks are timed once on the moving head, and then only sleep and give that result.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from distributed import Client

from cvdask.compute.cluster import open_cluster
from cvdask.core.notes import log
from cvdask.core.settings import Settings
from cvdask.pipeline import make
from cvdask.study import runner
from cvdask.study.batch import in_flight
from cvdask.study.ownership import adopt_folder
from cvdask.study.plan import plan_study
from workflows.benchmarks.heads import head, link_study
from workflows.scoring import markdown_table, save_report


def run_study(client: Client, scan: Path, subjects: int, tasks: Callable[..., Any]) -> float:
    """The seconds of a batch whose subjects' tasks go through `tasks`, planning left out."""
    with TemporaryDirectory() as folder, patch.object(make, "run_tasks", tasks):
        link_study([scan] * subjects, Path(folder, "bids"))
        plan = plan_study(Path(folder, "bids"), Path(folder, "out"), Settings())
        adopt_folder(plan.bids_dir, plan.out_dir)
        wanted, start = runner.request(plan.items, plan.settings), time.perf_counter()
        done = runner.Runner(wanted, [], plan.settings, client).run(in_flight(Settings(), client))
        if len(done) < subjects:
            raise RuntimeError("Some subjects failed.")
        return time.perf_counter() - start


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.perf_counter(), call()
    return time.perf_counter() - start, result


def _wait(seconds: float, result: Any) -> Any:
    time.sleep(seconds)
    return result


def main() -> None:
    """Write results/many_workers.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=64)
    parser.add_argument("--subjects", type=int, default=640)
    parser.add_argument("--data", type=Path, help="Keep the simulated heads here, for next time.")
    given = parser.parse_args()
    log.setLevel("ERROR")
    real, measured = make.run_tasks, {}

    def measuring(client: Client, step: str, label: str, calls: list[Any]) -> list[Any]:
        ((seconds, result),) = real(client, step, label, [partial(_timed, *calls)])
        measured[step] = seconds, result
        return [result]

    def standing_in(client: Client, step: str, label: str, calls: list[Any]) -> list[Any]:
        seconds, work = measured[step]
        files = replace(work.files, entities=label, made={f"{label}_series.zarr": Path()})
        return real(client, step, label, [partial(_wait, seconds, replace(work, files=files))])

    with TemporaryDirectory() as scratch:
        data = given.data or Path(scratch)
        small, scan = (head(data, small=small) for small in (True, False))
        with open_cluster(Settings(workers=1)) as client, patch.object(runner, "MANY_UNITS", 1):
            for each in (small, scan):  # The first compiles the kernels.
                run_study(client, each, 1, measuring)
        with open_cluster(Settings(workers=given.workers)) as client:
            client.wait_for_workers(given.workers)
            seconds = run_study(client, scan, given.subjects, standing_in)
    work = given.subjects * sum(length for length, _ in measured.values())
    row = {
        "Workers": given.workers,
        "Subjects": given.subjects,
        **{f"A task of {step}, s": length for step, (length, _) in measured.items()},
        "The study, s": seconds,
        "Busy, %": 100 * work / given.workers / seconds,
    }
    save_report("many_workers", markdown_table([row], 1))


if __name__ == "__main__":
    main()
