"""Working through large items side by side, within a bound on memory."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_BYTES_AT_ONCE = 256 << 20

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int,
    item_bytes: int = 1,
    finished: Callable[[Item], None] = lambda item: None,
) -> list[Result]:
    """The results in order. After an error or an interrupt, no further item is begun.

    Items of many bytes get fewer threads. `finished` hears of an item when it and all before it
    are done.
    """
    threads = min(threads, _BYTES_AT_ONCE // max(item_bytes, 1))
    pool, results = ThreadPoolExecutor(max(threads, 1)), []
    try:
        apply: Any = pool.map if threads > 1 else map
        for item, result in zip(items, apply(function, items), strict=True):
            results.append(result)
            finished(item)
    finally:
        pool.shutdown(cancel_futures=True)
    return results
