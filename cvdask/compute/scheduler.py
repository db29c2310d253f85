"""The scheduler of every cluster that cvdask starts: TLS, quiet, with a dashboard on loopback."""

import getpass
import logging
import resource
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, Security
from distributed.utils import LoopRunner, sync
from tornado.web import Application, RedirectHandler

from cvdask.compute.tokens import TokenGuard
from cvdask.core.notes import log
from cvdask.io.threads import process_wide

LOOPBACK = "127.0.0.1"

_OPEN_FILES = 65_536
_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "bokeh")

CONFIG = {
    # The dashboard is plain HTTP behind a token that is logged, so it may only show things.
    # Left out: the proxy to other ports, and the API that a user's Dask config may have turned on.
    "distributed.scheduler.http.routes": [
        "distributed.http.scheduler.info",
        "distributed.http.scheduler.json",
        "distributed.http.health",
        "distributed.http.statics",
    ],
    "distributed.worker.http.routes": [],
    # Monitors that wake many times a second, and take the GIL from the work.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "1s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # A step may be a few tasks of a second each, sent before all workers have come.
    "distributed.scheduler.work-stealing-interval": "100ms",
    # A task waits for the first free worker, and not behind a long task on one of them.
    "distributed.scheduler.worker-saturation": 1.0,
    # The log of recent messages would keep their tasks alive, and with them subjects' maps.
    "distributed.admin.low-level-log-length": 0,
    # A worker that pauses over memory which it cannot spill never resumes.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    # Dask's work folders lie in cvdask's own scratch, whose file system may have no flock.
    "distributed.worker.use-file-locking": False,
}


class TidyClient(Client):
    """A client that leaves nothing behind if it cannot connect.

    Dask's own keeps its thread, and may stay the default client. The garbage collector then closes
    it at any moment, and hangs if that is while another client's loop starts or stops.
    """

    def start(self, **options: Any) -> None:
        """Connect, or else close."""
        try:
            super().start(**options)
        except BaseException:
            self.close()
            self._loop_runner.stop()  # `close` skips this if Dask has half closed the client.
            raise


@contextmanager
def open_scheduler(security: Security, host: str, scratch: Path) -> Iterator[Client]:
    """Run a scheduler on `host` in a thread of this process, and give a client of it."""

    async def start() -> Scheduler:
        scheduler = Scheduler(
            host=host,
            protocol="tls",
            security=security,
            local_directory=str(scratch),
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
        )
        scheduler.http_application.add_application(_LazyDashboard(scheduler))
        scheduler.http_server.request_callback = TokenGuard(scheduler.http_application)
        return await scheduler

    _allow_more_files()
    with ExitStack() as stack:
        stack.enter_context(_configured())
        stack.enter_context(quiet_logs())
        runner = LoopRunner()
        runner.start()
        stack.callback(runner.stop)
        scheduler = sync(runner.loop, start)
        stack.callback(sync, runner.loop, scheduler.close)
        # Results would otherwise pass through TLS twice more within this process.
        client = TidyClient(
            scheduler.address, security=security, loop=runner.loop, direct_to_workers=True
        )
        stack.callback(client.close)
        _announce(scheduler.http_server.port, scheduler.http_server.request_callback.token)
        yield client


@process_wide
def _configured() -> dask.config.set:
    return dask.config.set(CONFIG)


@process_wide
@contextmanager
def quiet_logs() -> Iterator[None]:
    """Silence Dask's own logs. What matters in them reaches the caller as an exception."""
    with ExitStack() as stack:
        for name in _LOGGERS:
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


class _LazyDashboard(Application):
    """Adds Dask's own pages at the first request for one: bokeh takes a second to import."""

    def __init__(self, scheduler: Scheduler) -> None:
        # Dask's hardware page would let any visitor run benchmarks on the workers.
        super().__init__([(r"/+hardware.*", RedirectHandler, {"url": "/status"})])
        self._waiting: Scheduler | None = scheduler

    def find_handler(self, request: Any, **options: Any) -> Any:
        if scheduler := self._waiting:
            from distributed.dashboard.scheduler import connect

            self._waiting = None
            connect(scheduler.http_application, scheduler.http_server, scheduler, prefix="/")
        return super().find_handler(request, **options)


def _allow_more_files() -> None:
    """Each worker takes a few connections, and each subject in flight two locks."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _announce(port: int, token: str) -> None:
    login = socket.gethostname()
    with suppress(KeyError, OSError):  # A container's user may have no name.
        login = f"{getpass.getuser()}@{login}"
    log.info("Dashboard: http://%s:%d/status?token=%s", LOOPBACK, port, token)
    log.info("From another machine: ssh -N -L %d:%s:%d %s", port, LOOPBACK, port, login)
