"""The process that starts the local workers, replaces those that die, and ends with the client.

It stands in for Dask's nannies, which start an interpreter for each worker and run the user's
script again in it. Here the imports are paid once, and each worker is a fork.
"""

import asyncio
import gc
import multiprocessing
import os
import shutil
import signal
import sys
import threading
import traceback
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NoReturn

import dask
import psutil
from distributed import Worker
from distributed.versions import get_versions
from threadpoolctl import threadpool_limits

from cvdask.compute.allowance import ONE_THREAD
from cvdask.compute.security import security_of

_FAILED_STARTS = 3
_SMALL_PROCESS = 500e6
_LOG = "workers.log"


@dataclass(frozen=True)
class Orders:
    """What the supervisor learns once the scheduler is up."""

    scheduler: str
    workers: int
    memory_each: int
    config: dict[str, Any]


class Supervisor:
    """The client's handle on the supervising process.

    `folder` holds the credentials and the workers' scratch; `modules` are imported ahead.
    """

    def __init__(self, folder: Path, modules: list[str]) -> None:
        self._log = folder / _LOG
        theirs, self._lifeline = multiprocessing.Pipe(duplex=False)
        with theirs, self._log.open("ab") as log:
            start = _fork if _can_fork() else _spawn
            self._pid = start(theirs.fileno(), log.fileno(), folder, modules)

    def send(self, orders: Orders) -> None:
        """Have the workers started. If the supervisor is dead, `wait` tells."""
        with suppress(BrokenPipeError):
            self._lifeline.send(orders)

    def stop(self) -> None:
        """Have the workers killed. They hold nothing that is worth a slow farewell."""
        self._lifeline.close()
        with suppress(ProcessLookupError):
            if self._pid:
                os.kill(self._pid, signal.SIGTERM)

    def wait(self) -> None:
        """Block until the supervisor has ended."""
        with suppress(ChildProcessError):
            if self._pid:
                os.waitpid(self._pid, 0)
        self._pid = 0

    def last_words(self) -> str:
        """The last line that the supervisor or a worker wrote."""
        with suppress(OSError, IndexError):
            return self._log.read_text(errors="replace").strip().splitlines()[-1]
        return "killed without a message"


def _can_fork() -> bool:
    """A fork inherits the imports, but also the locks of other threads and the user's arrays."""
    return (
        sys.platform == "linux"
        and threading.active_count() == 1
        and not multiprocessing.current_process().daemon
        and psutil.Process().memory_info().rss < _SMALL_PROCESS
    )


def _fork(lifeline: int, log: int, folder: Path, modules: list[str]) -> int:
    _import(modules)  # The client needs them too.
    if pid := os.fork():
        return pid
    try:
        gc.freeze()
        os.setpgid(0, 0)
        os.environ.update(ONE_THREAD)
        _drop_inheritance(lifeline, log)
        _supervise(folder, modules)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _drop_inheritance(lifeline: int, log: int) -> None:
    """Leave the fork as `_spawn` leaves a new process: without the client's files and handlers."""
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    signal.set_wakeup_fd(-1)
    for source, target in ((lifeline, 0), (log, 1), (log, 2)):
        os.dup2(source, target)
    # Covered and not closed: an inherited object could later close a number that is in use again.
    inherited = [int(path.name) for path in Path("/proc/self/fd").iterdir()]
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor in inherited:
        if descriptor > 2:
            os.dup2(null, descriptor)
    sys.stdout = sys.stderr = open(2, "w", buffering=1, closefd=False)  # noqa: SIM115


def _spawn(lifeline: int, log: int, folder: Path, modules: list[str]) -> int:
    path = os.pathsep.join(entry or os.curdir for entry in sys.path)
    streams = ((lifeline, 0), (log, 1), (log, 2))
    return os.posix_spawn(
        sys.executable,
        [sys.executable, "-P", "-m", __name__, str(folder), *modules],
        {**os.environ, **ONE_THREAD, "PYTHONPATH": path},
        file_actions=[(os.POSIX_SPAWN_DUP2, *pair) for pair in streams],
        setpgroup=0,  # Ctrl-C is for the client, which then ends the rest in order.
    )


def _import(modules: list[str]) -> None:
    get_versions()  # Every Dask process imports the libraries that this lists.
    for module in modules:
        with suppress(ImportError):  # The task that needs it reports this better.
            import_module(module)


def _supervise(folder: Path, modules: list[str]) -> NoReturn:
    _import(modules)
    if "numba" in sys.modules:
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()  # Or each worker does, at its first kernel.
    threadpool_limits(1)
    gc.freeze()  # A collection would write to every shared page, and so copy it.
    lifeline = Connection(os.dup(0), writable=False)
    with suppress(EOFError):
        _keep_workers(lifeline.recv(), folder, lifeline)
    if lifeline.poll():  # The client is done, or was killed and cannot clean up.
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _keep_workers(orders: Orders, folder: Path, lifeline: Connection) -> None:
    """Keep the workers at strength until the client goes, or one fails to start time after time."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # From here on, the lifeline says when to stop.
    workers = [_Slot(orders, folder) for _ in range(orders.workers)]
    try:
        while all(slot.failed_starts < _FAILED_STARTS for slot in workers):
            for slot in workers:
                slot.fill()
            if lifeline in wait([lifeline, *(slot.process.sentinel for slot in workers)]):
                break
    finally:
        children = multiprocessing.active_children()
        for child in children:
            child.kill()
        for child in children:
            child.join()


class _Slot:
    """The place of one worker."""

    def __init__(self, orders: Orders, folder: Path) -> None:
        self._reports, report = multiprocessing.Pipe(duplex=False)
        self._arguments = (orders, folder, report)
        self.process: Any = None
        self.failed_starts = 0

    def fill(self) -> None:
        """Start a worker unless one is alive."""
        if self.process is not None:
            if not wait([self.process.sentinel], 0):
                return
            self.process.join()
            started = self._reports.poll() and self._reports.recv()
            self.failed_starts = 0 if started else self.failed_starts + 1
        # macOS's system libraries do not survive a fork.
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self.process = context.Process(target=_work, args=self._arguments)
        self.process.start()


def _work(orders: Orders, folder: Path, report: Connection) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    dask.config.update(dask.config.config, orders.config)

    async def serve() -> None:
        worker = await Worker(
            orders.scheduler,
            host="127.0.0.1",
            protocol="tls",
            dashboard_address="127.0.0.1:0",
            security=security_of(folder),
            nthreads=1,
            memory_limit=orders.memory_each,
            local_directory=str(folder),
            death_timeout=60,
        )
        report.send(True)
        await worker.finished()
        os._exit(0)  # Do not wait for a task that is still running.

    asyncio.run(serve())


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


if __name__ == "__main__":
    _supervise(Path(sys.argv[1]), sys.argv[2:])
