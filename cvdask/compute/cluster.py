"""The cluster of one command: a local one made for it, or a running one that it joins."""

import socket
import threading
from asyncio import CancelledError
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

import dask
from distributed import Client
from distributed.comm import get_address_host_port, parse_address

from cvdask.compute.local.supervisor import Supervisor
from cvdask.compute.local.workers import TASK_MODULE, WorkerSpec
from cvdask.compute.resources import allowed_memory, workers_that_fit
from cvdask.compute.scheduler import LOOPBACK, TidyClient, open_scheduler, quiet_logs
from cvdask.compute.security import make_credentials, read_credentials
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.errors import InputError, RunError
from cvdask.core.notes import log
from cvdask.core.options import ClusterOptions
from cvdask.core.settings import Settings
from cvdask.io.scratch import scratch_folder, work_folder

_CONNECT_SECONDS = 5


def open_cluster(
    options: ClusterOptions, model: str = Settings.model
) -> AbstractContextManager[Client]:
    """A client of `options.scheduler`, or of a new local cluster whose workers are still starting.

    Local workers import `model` in advance. Enter it before starting any thread: it can then
    fork, and spare the workers their imports.
    """
    if options.credentials and not options.scheduler:
        raise InputError("--credentials is for a running scheduler. Add --scheduler, or remove it.")
    if options.scheduler:
        return _join(options.scheduler, options.credentials)
    modules = [TASK_MODULE, CATALOGUE[model].code]
    return _local(options.workers or workers_that_fit(), modules, work_folder(options.work_dir))


@contextmanager
def watched(client: Client, watch: Callable[[], None], stop: Callable[[], None]) -> Iterator[None]:
    """Run `watch` in a thread until `stop` ends it.

    If it raises before that, because no worker will come, the client is closed, so that nothing
    waits for ever. Its error then takes the place of whatever the closing made the caller raise.
    """
    leaving = threading.Event()
    errors = []

    def run() -> None:
        try:
            watch()
        except Exception as error:
            if not leaving.is_set():
                errors.append(error)
                client.close()

    thread = threading.Thread(target=run, name="cvdask-watch", daemon=True)
    thread.start()
    try:
        yield
    except (Exception, CancelledError):
        if not errors:
            raise
    finally:
        leaving.set()
        stop()
        thread.join()
    if errors:
        raise errors[0]


@contextmanager
def _local(workers: int, modules: list[str], parent: Path | None) -> Iterator[Client]:
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder(parent))
        security = make_credentials(folder)
        supervisor = Supervisor(folder, modules)
        stack.callback(supervisor.wait)
        stack.callback(supervisor.stop)
        client = stack.enter_context(open_scheduler(security, LOOPBACK, folder))
        config = {"distributed": dask.config.get("distributed")}
        options = {
            "host": LOOPBACK,
            "memory_limit": allowed_memory() // workers,
            "local_directory": str(folder),
            "death_timeout": 60,
        }
        supervisor.send(
            WorkerSpec(client.scheduler.address, folder, workers, "local", options, config)
        )

        def watch() -> None:
            supervisor.wait()
            raise RunError(
                f"The local workers could not be kept running ({supervisor.last_log_line()}). "
                "If memory is short, give fewer --workers."
            )

        stack.enter_context(watched(client, watch, supervisor.stop))
        yield client


@contextmanager
def _join(address: str, credentials: str | None) -> Iterator[Client]:
    security = read_credentials(Path(credentials)) if credentials else None
    if "://" not in address:
        address = ("tls://" if security else "tcp://") + address
    _check_reachable(address)
    with quiet_logs():
        try:
            client = TidyClient(address, security=security, timeout=_CONNECT_SECONDS)
        except (OSError, RuntimeError, TypeError, ValueError):
            raise InputError(
                f"{address} is not a Dask scheduler, or it refused this client. "
                "A tls:// scheduler needs its own --credentials, and a tcp:// one takes none."
            ) from None
        with client:
            if not client.nthreads():
                log.warning("The scheduler at %s has no workers yet. Waiting for one.", address)
            if "dashboard" in client.scheduler_info()["services"]:
                log.info("Dashboard: %s", client.dashboard_link)
            try:
                yield client
            except (Exception, CancelledError):
                if client.status == "running":
                    raise
                raise RunError(
                    f"The scheduler at {address} was lost. Run the command again once it is back."
                ) from None


def _check_reachable(address: str) -> None:
    """Fail at once on a bad address, which Dask would retry until its timeout."""
    try:
        if parse_address(address)[0] not in ("tcp", "tls"):
            raise ValueError
        socket.create_connection(get_address_host_port(address), _CONNECT_SECONDS).close()
    except (ValueError, OverflowError):
        raise InputError(
            f"--scheduler is {address!r}. Give tcp://HOST:PORT or tls://HOST:PORT."
        ) from None
    except OSError as error:
        raise InputError(
            f"No scheduler answers at {address} ({error.strerror or error}). "
            "Check the address, or leave out --scheduler to use this machine."
        ) from None
