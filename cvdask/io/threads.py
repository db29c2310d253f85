"""Working through large items side by side, within a bound on memory."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_BYTES_AT_ONCE = 256 << 20

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, item_bytes: int = 1
) -> list[Result]:
    """The results in order. After an error or an interrupt, no further item is begun.

    Items of many bytes get fewer threads.
    """
    threads = min(threads, _BYTES_AT_ONCE // max(item_bytes, 1))
    if threads <= 1:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))
