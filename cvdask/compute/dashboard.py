"""The cvdask page of the scheduler's dashboard: how far each subject of a batch has come."""

import asyncio
import statistics
import time
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

from distributed import Client, Scheduler
from tornado.web import RequestHandler

from cvdask.compute.tokens import REFUSAL, TokenGuard, has_token, new_token
from cvdask.core.notes import log

WAITING, DONE, SKIPPED, FAILED = "waiting", "done", "skipped", "failed"
"""The states with a meaning here. Any other names the step that a subject is in."""

_KEY = "cvdask-board"
_SEND_SECONDS, _POLL_SECONDS = 0.2, 0.5
_LINGER_SECONDS = 5
"""How long the end of a batch waits for an open page to hear of it."""


@dataclass
class _Batch:
    """What the scheduler keeps for the page."""

    index: str
    token: str
    rows: dict[str, dict[str, Any]] = field(default_factory=dict)
    ended: bool = False
    answered: float = 0
    """When a page last got the numbers."""


class Board:
    """Publishes the subjects' progress at `link`, if it can. It never fails a batch."""

    def __init__(self, client: Client, index: Path) -> None:
        self._client = client
        self._loop: Any = client.loop
        self._rows: dict[str, dict[str, Any]] = {}
        self._unsent: set[str] = set()
        self.link = ""
        with suppress(Exception):  # Someone else's scheduler may lack a dashboard, or cvdask.
            token = client.run_on_scheduler(_add_page, str(index))
            self.link = urljoin(_link(client), f"cvdask?token={token}")
            log.info("Subjects' progress: %s", self.link)

    def update(
        self,
        subject: str,
        *,
        state: str | None = None,
        done: int | None = None,
        total: int | None = None,
        unconverged: int | None = None,
        error: str | None = None,
    ) -> None:
        """Change what is given of a subject's row. `done` and `total` count its parcels."""
        counts = {"done": done, "total": total, "unconverged": unconverged}
        change: dict[str, Any] = {k: int(v) for k, v in counts.items() if v is not None}
        change |= {k: str(v) for k, v in (("state", state), ("error", error)) if v is not None}
        if self.link and self._client.status == "running":
            self._loop.add_callback(self._apply, subject, change)

    def close(self) -> None:
        """Publish the final state, before the scheduler goes."""
        if self.link and self._client.status == "running":
            with suppress(Exception):
                self._client.sync(self._close, callback_timeout=2 * _LINGER_SECONDS)

    async def _close(self) -> None:
        await self._client.run_on_scheduler(_end, self._rows)

    def _apply(self, subject: str, change: dict[str, Any]) -> None:
        """Runs on the client's event loop, and gathers the changes of a moment into one message."""
        if not self._unsent:
            self._loop.call_later(_SEND_SECONDS, self._send)
        self._rows.setdefault(subject, {}).update(change)
        self._unsent.add(subject)

    async def _send(self) -> None:
        rows = {
            subject: dict(row) for subject, row in self._rows.items() if subject in self._unsent
        }
        self._unsent.clear()
        with suppress(Exception):
            await self._client.run_on_scheduler(_record, rows)


def _link(client: Client) -> str:
    """The dashboard's address. Dask assumes the scheduler's host, even if it is on loopback."""
    host, port = client.run_on_scheduler(_http_address)
    return f"http://{host}:{port}/" if host.startswith("127.") else client.dashboard_link


def _http_address(dask_scheduler: Scheduler) -> tuple[str, int]:
    return dask_scheduler.http_server.address, dask_scheduler.http_server.port


def _add_page(index: str, dask_scheduler: Scheduler) -> str:
    """Gives the page's token. On someone else's scheduler, only this page has one."""
    if earlier := dask_scheduler.task_metadata.get(_KEY):
        token = earlier.token
    else:
        guard = dask_scheduler.http_server.request_callback
        token = guard.token if isinstance(guard, TokenGuard) else new_token()
        routes = [(r".*/cvdask(\.json)?", _Page, {"scheduler": dask_scheduler})]
        dask_scheduler.http_application.add_handlers(".*", routes)
    dask_scheduler.task_metadata[_KEY] = _Batch(index, token)
    return token


def _record(rows: dict[str, dict[str, Any]], dask_scheduler: Scheduler) -> None:
    board, now = dask_scheduler.task_metadata[_KEY].rows, time.time()
    for subject, change in rows.items():
        row = board.setdefault(subject, {"subject": subject, "state": WAITING})
        row.update(change)
        if row["state"] not in (WAITING, SKIPPED):
            row.setdefault("started", now)
        if row["state"] in (DONE, FAILED):
            row.setdefault("ended", now)


async def _end(rows: dict[str, dict[str, Any]], dask_scheduler: Scheduler) -> None:
    _record(rows, dask_scheduler)
    batch, now = dask_scheduler.task_metadata[_KEY], time.time()
    batch.ended = True
    if now - batch.answered < _LINGER_SECONDS:
        # A whole round of polls, so that every open page has had its turn.
        while batch.answered < now + _POLL_SECONDS and time.time() < now + _LINGER_SECONDS:
            await asyncio.sleep(0.05)


def progress(rows: list[dict[str, Any]], now: float) -> dict[str, Any]:
    """The rows, each with its `seconds` so far, and the batch's time left at the pace so far.

    Skipped subjects took no time, and failed ones an unknown part of it, so neither counts.
    """
    shown: list[dict[str, Any]] = [
        row | {"seconds": row.get("ended", now) - row["started"] if "started" in row else None}
        for row in rows
    ]
    counted = [row for row in shown if row["state"] not in (SKIPPED, FAILED)]
    times = [row["seconds"] for row in counted if row["state"] == DONE]
    usual = statistics.fmean(times) if times else 0
    done = sum(_share(row, usual) for row in counted)
    start = min((row["started"] for row in rows if "started" in row), default=now)
    left = (now - start) * (len(counted) - done) / done if done else None
    return {"subjects": shown, "seconds_left": left}


def _share(row: dict[str, Any], usual: float) -> float:
    """How much of a subject's work is done. Parcels are only a part: it has ingest and report."""
    if row["state"] in (DONE, WAITING):
        return row["state"] == DONE
    if usual:
        return min(0.9, row["seconds"] / usual)
    return 0.7 * row.get("done", 0) / max(1, row.get("total", 0))


class _Page(RequestHandler):
    """The page, which is the same for every batch, and the numbers that it polls."""

    def initialize(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    async def get(self, as_json: str | None) -> None:
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")
        if not has_token(self.request, self._scheduler.task_metadata[_KEY].token):
            self.set_status(403)
            self.write(REFUSAL)
        elif as_json:
            # The pause is here, since a browser slows the timers of a tab that is out of sight.
            await asyncio.sleep(_POLL_SECONDS)
            batch, workers = self._scheduler.task_metadata[_KEY], len(self._scheduler.workers)
            batch.answered = time.time()
            about = {"workers": workers, "index": batch.index, "ended": batch.ended}
            self.write(progress(list(batch.rows.values()), time.time()) | about)
        else:
            self.write(files("cvdask.compute").joinpath("dashboard.html").read_bytes())
