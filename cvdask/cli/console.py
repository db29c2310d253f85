"""What the commands print."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cvdask.core.notes import log


def say(text: str, *, error: bool = False) -> None:
    """Print a line. Control characters in users' names are escaped."""
    shown = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), error=record.levelno >= logging.WARNING)


@contextmanager
def printing_notes() -> Iterator[None]:
    """Print decisions on standard output, and warnings on standard error."""
    printer, level = _Printer(), log.level
    log.addHandler(printer)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)


@contextmanager
def progress_bar(what: str) -> Iterator[Callable[..., None]]:
    """A function of `done` and `total` that draws a bar until it is full. It ignores the rest."""
    with ExitStack() as stack:
        bars: list[Any] = []

        def advance(done: int = 0, total: int = 0, **_: Any) -> None:
            if not total:
                return
            if not bars:
                bars.append(stack.enter_context(_bar()))
                bars[0].add_task(what, total=total)
            bars[0].update(bars[0].task_ids[0], completed=done, total=total, refresh=True)
            if done == total:
                stack.close()
                bars.clear()

        yield advance


def _bar() -> Any:
    from rich import progress

    return progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        auto_refresh=False,
    )
