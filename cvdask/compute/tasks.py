"""Whole steps as single tasks, for the threads that each see one subject through."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from dask.delayed import delayed
from distributed import Client, Future

from cvdask.compute.execution import Executor, task_keys

T = TypeVar("T")


def run_step(
    client: Client | None, step: str, label: str, work: Callable[..., T], *arguments: Any
) -> T:
    """Do `work` on a worker, or here if there is no client. It may be started more than once."""
    if client is None:
        return work(*arguments)
    # Bound beforehand, as Dask would search the arguments for tasks, field by field.
    task = delayed(_call)(
        _Bound(partial(work, *arguments)), dask_key_name=task_keys(step, label, 1)[0]
    )
    return Executor(client).compute([task])[0]


def cancel_steps(client: Client, labels: Collection[str]) -> None:
    """Cancel the tasks of these subjects, and leave the client's other work alone."""
    keys = [key for key in list(client.futures) if any(f"-{n}-" in str(key) for n in labels)]
    with suppress(Exception):  # The client may be closing, which cancels them too.
        client.cancel([Future(key, client) for key in keys], force=True)


@contextmanager
def large_arguments() -> Iterator[None]:
    """Maps travel in the graph on purpose: scattered data would be lost with its worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


class _Bound:
    def __init__(self, work: Callable[[], Any]) -> None:
        self.work = work


def _call(bound: _Bound) -> Any:
    return bound.work()
