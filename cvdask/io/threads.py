"""Threads: large items side by side within a bound on memory, and the settings that all share."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_BYTES_AT_ONCE = 256 << 20
_EXPECTED_WARNINGS = (
    "Sending large graph",  # Maps travel in the graph: scattered data is lost with its worker.
    "Consolidated metadata",  # xarray asks for it, and Zarr remarks that it is an extension.
    "(?i).*(empty mask|given float value must not exceed)",  # nilearn, if nothing is active.
)

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int,
    item_bytes: int = 1,
) -> list[Result]:
    """The results in order. After an error or an interrupt, no further item is begun.

    Items of many bytes get fewer threads.
    """
    threads = min(threads, _BYTES_AT_ONCE // max(item_bytes, 1))
    pool = ThreadPoolExecutor(max(threads, 1))
    try:
        apply: Any = pool.map if threads > 1 else map
        return list(apply(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def process_wide(
    setting: Callable[[], AbstractContextManager[Any]],
) -> Callable[[], AbstractContextManager[None]]:
    """Share a context that changes the whole process: the first thread enters it, the last leaves.

    If each thread restored what it had found, the first to leave would undo the setting for the
    others, and the last would leave it on for good.
    """
    lock, stack, users = threading.Lock(), ExitStack(), 0

    @contextmanager
    def shared() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                stack.enter_context(setting())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    stack.close()

    return shared


def limit_blas() -> AbstractContextManager[Any]:
    """Give BLAS one thread, so that sums come out the same on any number of cores.

    That is for good, unless the result is used as a context.
    """
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


one_blas_thread = process_wide(limit_blas)


@process_wide
@contextmanager
def without_expected_warnings() -> Iterator[None]:
    """Silence the libraries' warnings about what cvdask does on purpose."""
    with warnings.catch_warnings():
        for message in _EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        yield
