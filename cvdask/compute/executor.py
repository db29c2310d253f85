"""Running tasks: on a cluster where there is one, and otherwise in this process."""

import re
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
from dask.delayed import Delayed
from distributed import Client, KilledWorker, as_completed, default_client, get_worker

from cvdask.core.errors import RunError
from cvdask.io.threads import one_blas_thread, without_expected_warnings


def task_keys(step: str, label: str, count: int) -> list[tuple[str, int]]:
    """Fresh task names that show the step and the subject on the dashboard."""
    # The dashboard shows a name up to its first hyphen, and at most 15 letters of that.
    subject = re.search("sub-([^_-]+)", label)
    shown = f"sub{subject[1]}_{step}" if subject else step
    name = "-".join(filter(None, (shown, uuid.uuid4().hex, label)))
    return [(name, index) for index in range(count)]


def in_task() -> bool:
    """Whether this code runs on a worker."""
    try:
        get_worker()
    except ValueError:
        return False
    return True


def callers_client() -> Client | None:
    """The client that the caller has open. A task gets none: waiting on it could deadlock."""
    try:
        return None if in_task() else default_client()
    except ValueError:
        return None


class Executor:
    """One way to run delayed tasks, with a client or without.

    A worker that is free takes a task of the highest `priority`.
    """

    def __init__(self, client: Client | None, priority: int = 0) -> None:
        self._client = client
        self._options: dict[str, Any] = {"optimize_graph": False, "priority": priority}

    def workers(self) -> int:
        """How many tasks the cluster can run at once just now; 0 without one."""
        return 0 if self._client is None else sum(self._client.nthreads().values())

    def persist(self, tasks: Sequence[Delayed]) -> list[Delayed]:
        """Start the tasks, and keep their results for later tasks to use."""
        if self._client is not None:
            with without_expected_warnings():
                return self._client.persist(list(tasks), **self._options)
        return self._here(dask.persist, tasks)

    def start(self, tasks: Sequence[Delayed]) -> Callable[[], list[Any]]:
        """Begin the tasks, and give the function that waits for their results."""
        if self._client is None:
            results = self.compute(tasks)
            return lambda: results
        return partial(self.compute, self.persist(tasks))

    def compute(
        self, tasks: Sequence[Delayed], finished: Callable[[int], None] = lambda index: None
    ) -> list[Any]:
        """The tasks' results. `finished` is called with the index of each as it ends."""
        if self._client is None:
            results = self._here(dask.compute, tasks)
            for index in range(len(tasks)):
                finished(index)
            return results
        with without_expected_warnings():
            futures = self._client.compute(list(tasks), **self._options)
        position = {future: index for index, future in enumerate(futures)}
        results = [None] * len(futures)
        try:
            for future in as_completed(futures, loop=self._client.loop):
                results[position[future]] = future.result()
                future.release()  # Or it would be computed again if its worker died.
                finished(position[future])
        except KilledWorker as error:
            raise RunError(
                f"Workers died again and again on the task {error.task}, most likely for lack of "
                "memory. Give each worker more, or use fewer workers or smaller parcels."
            ) from error
        finally:
            for future in futures:
                future.release()
        return results

    @staticmethod
    def _here(run: Callable[..., Any], tasks: Sequence[Delayed]) -> list[Any]:
        scheduler = "synchronous" if in_task() else "threads"
        with one_blas_thread():
            return list(run(*tasks, scheduler=scheduler, optimize_graph=False))
