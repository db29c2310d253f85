"""The study's index page, kept current by whichever job changed something last."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.io.locks import Lock
from cvdask.reporting.index import Entry, write_index
from cvdask.study.derivative import BOOKKEEPING, INDEX, describe_images
from cvdask.study.group.status import group_status
from cvdask.study.regions import write_study_regions
from cvdask.study.status import DONE, INTERRUPTED, STOPPED, Status, extra_status, study_status

_LEAST_PAUSE, _PAUSE_FACTOR = 2.0, 20
"""A batch's index is renewed after this many seconds, or this many times what the last took."""


@contextmanager
def keeping_index(out_dir: Path, dashboard: str) -> Iterator[Callable[[], None]]:
    """Keep the index current from a thread. Gives the function that tells of a change."""
    changed, ended = threading.Event(), threading.Event()

    def keep() -> None:
        due = 0.0
        while not ended.wait(_LEAST_PAUSE):
            with suppress(OSError):  # By its date, the page tells that the batch is alive.
                os.utime(out_dir / INDEX)
            if changed.is_set() and time.monotonic() >= due:
                changed.clear()
                start = time.monotonic()
                with suppress(OSError, InputError):  # The batch's last writing reports a fault.
                    write_study_index(out_dir, dashboard)
                due = time.monotonic() + _PAUSE_FACTOR * (time.monotonic() - start)

    thread = threading.Thread(target=keep, daemon=True)
    thread.start()
    try:
        yield changed.set
    finally:
        ended.set()
        thread.join()


def write_study_index(out_dir: Path, dashboard: str = "") -> None:
    """List every job's units on one page, and their regions in one table.

    That takes a look at the whole study, so one job does it for all that asked before it began.
    """
    asked = out_dir / BOOKKEEPING / "index.asked"
    asked.touch()
    with Lock(out_dir / BOOKKEEPING / "index.lock", math.inf):
        try:
            asked.unlink()
        except FileNotFoundError:
            return
        describe_images(out_dir)
        units = study_status(out_dir)
        write_study_regions(out_dir, units)
        subjects, groups = (
            [_entry(status, out_dir) for status in statuses]
            for statuses in (units, group_status(out_dir, units))
        )
        write_index(out_dir / INDEX, subjects, groups, dashboard)


def _entry(status: Status, out_dir: Path) -> Entry:
    state = INTERRUPTED if status.cause.startswith(STOPPED) else status.state
    link, spaces = _link(status, out_dir), _spaces(status, out_dir)
    return Entry(status.name, state, status.cause, link, status.summary, spaces)


def _link(status: Status, out_dir: Path) -> str:
    has_report = status.state == DONE and status.layout.report.exists()
    return status.layout.report.relative_to(out_dir).as_posix() if has_report else ""


def _spaces(status: Status, out_dir: Path) -> tuple[tuple[str, str], ...]:
    links = {k: _link(there, out_dir) for k, there in extra_status(status, "resample").items()}
    return tuple((name.partition(" ")[2], link) for name, link in links.items() if link)
