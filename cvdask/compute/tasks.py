"""Plain calls on the workers, as for ingest or a report, and cancelling a batch's tasks."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from dask.delayed import Delayed
from dask.task_spec import Task
from distributed import Client, Future, KilledWorker

from cvdask.compute.executor import Executor, in_task, task_keys
from cvdask.compute.resources import allowed_cpus
from cvdask.io.threads import in_threads, limit_blas, one_blas_thread

TASK_BYTES = 24 << 20
"""About how much data is worth a task."""

_MOST_THREADS = 8

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Tasks:
    """Where a subject's independent calls run: on the client's workers, or else on threads."""

    client: Any = None
    label: str = ""

    def map(
        self, step: str, function: Callable[[Item], Result], items: Sequence[Item], size: int = 1
    ) -> list[Result]:
        """The results in order, with BLAS on one thread so that they don't depend on the cores.

        Threads are fewer if a call holds a large `size` of bytes. `function` goes with each task:
        as a task of its own, it would draw them all to the one worker that held it.
        """
        if self.client is not None:
            calls = [partial(_on_one_core, function, item) for item in items]
            return run_tasks(self.client, step, self.label, calls)
        threads = 1 if in_task() else min(allowed_cpus(), _MOST_THREADS)
        with one_blas_thread():
            return in_threads(function, items, threads, size)

    def start(
        self, step: str, function: Callable[[Item], Result], item: Item
    ) -> Callable[[], Result]:
        """`map` of one item, which a cluster works on while the caller goes on."""
        if self.client is None:
            (result,) = self.map(step, function, [item])
            return lambda: result
        return start_task(self.client, step, self.label, partial(_on_one_core, function, item))


def worth_a_task(items: Sequence[Item], sizes: Sequence[int]) -> list[list[Item]]:
    """The items in order, in groups of up to `TASK_BYTES`. A larger item is a group by itself."""
    groups: list[list[Item]] = []
    room = -1
    for item, size in zip(items, sizes, strict=True):
        if size > room:
            groups.append([])
            room = TASK_BYTES
        groups[-1].append(item)
        room -= size
    return groups


def _on_one_core(function: Callable[[Item], Result], item: Item) -> Result:
    limit_blas()
    return function(item)


def run_tasks(client: Any, step: str, label: str, calls: Sequence[Callable[[], Any]]) -> list[Any]:
    """The results of the calls, each made as a task. Without a client they run in this process."""
    return Executor(client).compute(_delayed(step, label, calls))


def start_task(
    client: Any, step: str, label: str, call: Callable[[], Result], priority: int = 0
) -> Callable[[], Result]:
    """Begin a call, and give the function that waits for its result. No client means it is done."""
    results = Executor(client, priority).start(_delayed(step, label, [call]))
    return lambda: results()[0]


def _delayed(step: str, label: str, calls: Sequence[Callable[[], Any]]) -> list[Delayed]:
    """As producers of data, they go to the worker with the fewest tasks, or wait on the scheduler.

    Dask would otherwise take a worker that has just begun a long task for an idle one.
    """
    keyed = zip(task_keys(step, label, len(calls)), calls, strict=True)
    return [Delayed(key, {key: Task(key, call, _data_producer=True)}) for key, call in keyed]


def cancel_tasks(client: Client, labels: Collection[str]) -> None:
    """Cancel the tasks of these subjects, and leave the client's other work alone."""
    keys = [key for key in list(client.futures) if any(label in str(key) for label in labels)]
    with suppress(Exception):  # The client may be closing, which cancels them too.
        client.cancel([Future(key, client) for key in keys], force=True)


def caused_by_dead_worker(error: Exception) -> bool:
    """Dask blames each task that a dying worker held, and not only the one that it ran."""
    return isinstance(error.__cause__, KilledWorker)
