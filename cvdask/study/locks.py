"""Which units are asked for and not done, and which job is at work on each.

Each unit has its own files, so separate jobs never write the same one.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cvdask.io.locks import Lock
from cvdask.io.text import read_json, write_json
from cvdask.study.derivative import BOOKKEEPING

WAITING, RUNNING, FAILED = "waiting", "running", "failed"


@contextmanager
def living(out_dir: Path) -> Iterator[str]:
    """A name for this job, by which others can tell whether it has ended."""
    path = out_dir / BOOKKEEPING / f"{uuid.uuid4().hex}.job"
    with Lock(path):
        try:
            yield path.stem
        finally:
            path.unlink(missing_ok=True)


def has_ended(out_dir: Path, job: str | None) -> bool:
    """Whether that job is gone. A request that waits in a cluster's queue names none."""
    if job is None:
        return False
    path = out_dir / BOOKKEEPING / f"{Path(job).name}.job"
    with suppress(OSError):  # A reader who may not write can't tell.
        if not path.exists():
            return True
        with Lock(path) as lock:
            return lock.is_held
    return False


class UnitLock:
    """A unit's lock and its request. While a request stands, older results do not count."""

    def __init__(self, out_dir: Path, name: str) -> None:
        self._path = out_dir / BOOKKEEPING / f"{name}.json"
        self._lock = out_dir / BOOKKEEPING / f"{name}.lock"

    @staticmethod
    def names(out_dir: Path) -> list[str]:
        """The units that have a request standing."""
        return [path.stem for path in (out_dir / BOOKKEEPING).glob("sub-*.json")]

    def read(self) -> dict[str, Any]:
        """The request; empty if none stands."""
        return read_json(self._path)

    def write(self, request: dict[str, Any]) -> None:
        """Call this only while the unit is `held`."""
        write_json(self._path, request)

    def settle(self) -> None:
        """The unit's results are now the ones asked for."""
        self._path.unlink(missing_ok=True)

    @contextmanager
    def held(self, seconds: float = 0) -> Iterator[bool]:
        """Try to be the only job on this unit. The lock of a job that dies ends too."""
        with Lock(self._lock, seconds) as lock:
            yield lock.is_held

    def is_abandoned(self) -> bool:
        """Whether the request says "running", and no job is."""
        try:
            with self.held() as free:
                return free and self.read().get("state") == RUNNING
        except OSError:  # A reader who may not write can't tell.
            return False
