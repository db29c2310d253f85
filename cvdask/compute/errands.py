"""Single calls that should run on a worker, such as those that read series or draw a page."""

from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import delayed

from cvdask.compute.execution import Executor, task_keys


def run_errands(
    client: Any, step: str, label: str, calls: Sequence[Callable[[], Any]]
) -> list[Any]:
    """The results of the calls, each made as a task. Without a client they run in this process."""
    keys = task_keys(step, label, len(calls))
    tasks = [delayed(call)(dask_key_name=key) for call, key in zip(calls, keys, strict=True)]
    return Executor(client).compute(tasks)
