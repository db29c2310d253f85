"""Seeing units through side by side, a bounded number at a time, each failing alone."""

import errno
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from cvdask.compute.dashboard import DONE, SKIPPED, Board
from cvdask.compute.tasks import cancel_tasks, caused_by_dead_worker
from cvdask.core.errors import InputError, RunError
from cvdask.core.notes import log
from cvdask.core.settings import Settings
from cvdask.io.threads import without_expected_warnings
from cvdask.pipeline.make import pending
from cvdask.study import fit_inputs
from cvdask.study.derivative import INDEX
from cvdask.study.index import keeping_index
from cvdask.study.locks import FAILED, RUNNING, WAITING
from cvdask.study.log_context import speaking_of
from cvdask.study.plan import Item
from cvdask.study.unit import MANY_UNITS, fits_one_task, make_on

_POLL_SECONDS = 0.2
_WIND_DOWN_SECONDS = 10


class _StoppedError(Exception):
    """The batch is ending, so the unit is left as it is."""


def request(items: Sequence[Item], settings: Settings, job: str | None = None) -> list[Item]:
    """The units that need work. From now on their old results don't count, whatever happens."""
    wanted = []
    for item in items:
        with item.lock.held() as free:
            reason = _what_is_missing(item, settings) if free else ""
            if reason is not None:
                wanted.append(item)
                if free:
                    _record(item, settings, WAITING, reason, job=job)
    return wanted


def fail_hopeless(items: Sequence[Item], settings: Settings) -> list[Item]:
    """Record the failures that the files' names foretell, and give the other units."""
    hopeless = [item for item in items if item.unit.problem]
    Runner(hopeless, [], settings, None).run(1)
    return [item for item in items if not item.unit.problem]


def _what_is_missing(item: Item, settings: Settings) -> str | None:
    """Why a unit that is held needs work; or None, and then its request is settled."""
    try:
        for reason in item.missing(settings, pending).values():
            return reason
    except InputError as error:
        return str(error)
    item.lock.settle()
    return None


def _record(item: Item, settings: Settings, state: str, cause: str = "", **more: Any) -> None:
    item.lock.write(
        {"state": state, "cause": cause, "selection": fit_inputs.selection(settings), **more}
    )


def run_units(
    items: Sequence[Item],
    skipped: Sequence[Item],
    out_dir: Path,
    settings: Settings,
    client: Any,
    in_flight: int,
) -> set[str]:
    """Fit the units while the dashboard and the index follow. Gives the names of those done."""
    with (
        nullcontext() if client is None else closing(Board(client, out_dir / INDEX)) as board,
        keeping_index(out_dir, board.link if board else "") as changed,
    ):
        return Runner(items, skipped, settings, client, board, changed).run(in_flight)


class Runner:
    """Threads that each take the next unit. They mostly wait for the workers."""

    def __init__(
        self,
        items: Sequence[Item],
        skipped: Sequence[Item],
        settings: Settings,
        client: Any,
        board: Board | None = None,
        changed: Callable[[], None] = lambda: None,
    ) -> None:
        self._settings, self._client, self._total = settings, client, len(items)
        self._queue = deque(items)
        self._in_work: set[str] = set()
        self._busy: set[str] = set()
        self._suspects: list[Item] = []
        self._side_by_side = 1
        self._ended: dict[str, str] = {}
        self._finished: list[threading.Event] = []
        self._stop = threading.Event()
        self._board, self._changed = board, changed
        for state, listed in ((SKIPPED, skipped), (WAITING, items)):
            for item in listed:
                self._show(item.unit.name, state=state)

    def run(self, in_flight: int) -> set[str]:
        """Go on until every unit is done or has failed, and give the names of those done."""
        if self._client is None:
            self._work()
        else:
            self._work_side_by_side(in_flight)
        return {name for name, state in self._ended.items() if state != FAILED}

    def _work_side_by_side(self, in_flight: int) -> None:
        with without_expected_warnings():
            try:
                self._empty_queue(min(in_flight, self._total))
                self._queue.extend(self._suspects)
                self._empty_queue(1)
            finally:
                self._wind_down()
        if len(self._ended) < self._total:
            raise RunError("The cluster was lost. Run the same command again to do what is left.")

    def _empty_queue(self, count: int) -> None:
        self._side_by_side = count
        for _ in range(count):
            self._start_thread()
        for finished in self._finished:
            while not (finished.is_set() or self._is_stopped()):
                finished.wait(_POLL_SECONDS)

    def _start_thread(self) -> None:
        """Its end is an event: in Python 3.11, an interrupted `join` marks a live thread dead."""
        finished = threading.Event()

        def work() -> None:
            try:
                self._work()
            finally:
                finished.set()

        self._finished.append(finished)
        threading.Thread(target=work, daemon=True).start()

    def _wind_down(self) -> None:
        self._stop.set()
        deadline = time.monotonic() + _WIND_DOWN_SECONDS
        for finished in self._finished:
            while not finished.is_set() and time.monotonic() < deadline:
                cancel_tasks(self._client, self._in_work.copy())
                finished.wait(_POLL_SECONDS)

    def _is_stopped(self) -> bool:
        return self._stop.is_set() or getattr(self._client, "status", "running") != "running"

    def _work(self) -> None:
        while not self._is_stopped():
            try:
                item = self._queue.popleft()
            except IndexError:
                return
            name = item.unit.name
            self._in_work.add(name)
            try:
                self._take(item)
            except Exception as error:
                if not self._is_stopped():
                    self._end(name, FAILED, cause_of(error))
            finally:
                self._in_work.discard(name)

    def _take(self, item: Item) -> None:
        """A unit that another job holds goes to the back, so two jobs share the work."""
        name = item.unit.name
        with item.lock.held(_POLL_SECONDS if name in self._busy else 0) as free:
            if free:
                self._fit(item)
                return
        if name not in self._busy:
            self._busy.add(name)
            log.info("%s is held by another job. It will be checked when that is done.", name)
        self._queue.append(item)

    def _fit(self, item: Item) -> None:
        name, settings = item.unit.name, self._settings
        if (reason := _what_is_missing(item, settings)) is None:
            self._end(name, SKIPPED)
            return
        if reason and item.layout.maps.exists():
            log.info("%s is brought up to date. %s", name, reason)
        try:
            _record(item, settings, RUNNING)
            self._produce(item)
        except Exception as error:
            if self._side_by_side > 1 and caused_by_dead_worker(error):
                self._set_aside(item)
                return
            if not self._is_stopped():
                with suppress(OSError):  # On a full disk, it stays on record as unfinished.
                    _record(item, settings, FAILED, cause_of(error), trace=traceback.format_exc())
            raise
        item.lock.settle()
        self._end(name, DONE)

    def _produce(self, item: Item) -> None:
        """Fit the unit unless that is done, and then write the output spaces that it lacks."""
        settings, tell = self._settings, partial(self._tell, item.unit.name)
        one_task = self._side_by_side >= MANY_UNITS and fits_one_task(settings)
        with speaking_of(item.unit.name):
            job = item.job(settings, item.ledger(settings))
            ledger = make_on(self._client, job, tell, on_workers=one_task)
            parcels = ledger.stages["fit"].facts["parcels"]
            tell(done=parcels, total=parcels, unconverged=ledger.summary["unconverged"])
            if item.spaces:
                make_on(self._client, item.spaces_job(settings, ledger), tell)

    def _set_aside(self, item: Item) -> None:
        """The unit that kills workers takes its neighbours with it, so each gets a turn alone."""
        _record(item, self._settings, WAITING)
        self._show(item.unit.name, state=WAITING)
        self._suspects.append(item)
        log.warning("%s lost its workers. It will be tried again on its own.", item.unit.name)

    def _tell(self, name: str, **change: Any) -> None:
        if self._stop.is_set():
            raise _StoppedError
        self._show(name, **change)

    def _show(self, name: str, **change: Any) -> None:
        if "state" in change:
            self._changed()
        if self._board is not None:
            self._board.update(name, **change)

    def _end(self, name: str, state: str, cause: str | None = None) -> None:
        self._show(name, state=state, error=cause)
        self._ended[name] = state
        count = f"[{list(self._ended).index(name) + 1}/{self._total}]"
        if cause:
            log.error("%s %s failed: %s", count, name, cause)
        else:
            log.info("%s %s is done%s.", count, name, " (by another job)" * (state == SKIPPED))


def cause_of(error: Exception) -> str:
    """A failure in one line, for the user."""
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Give each worker more, or use fewer --workers."
    if isinstance(error, OSError) and error.errno:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return f"{error}." + " Free some space, or lower --in-flight, and run it again." * full
    return f"Unexpected {type(error).__name__}: {error}"
