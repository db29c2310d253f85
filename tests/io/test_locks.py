"""Locks and scratch folders, with flock and on file systems that refuse it."""

import errno
import fcntl
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
from filelock import SoftFileLease

from cvdask.core.paths import ResultPaths
from cvdask.io import locks
from cvdask.io.locks import Lock
from cvdask.io.publish import BusyError, staged
from cvdask.io.scratch import scratch_folder

HOLDER = """
import fcntl, sys
from pathlib import Path
from cvdask.io.locks import Lock
from cvdask.io.scratch import scratch_folder
def refuse(*_):
    raise OSError(int(sys.argv[2]), "no flock")
if int(sys.argv[2]):
    fcntl.flock = refuse
with Lock(Path(sys.argv[1], "lock")), scratch_folder(Path(sys.argv[1])) as folder:
    print(folder, flush=True)
    sys.stdin.read()
"""


def refuse_flock(monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no flock")

    if number:
        monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.fixture(params=[0, 524, errno.ENOSYS], ids=["flock", "524", "ENOSYS"])
def refusal(request, monkeypatch):
    refuse_flock(monkeypatch, request.param)
    return request.param


@contextmanager
def other_process(folder, refusal):
    """It holds `folder`/lock and a scratch folder until it is killed, at the end."""
    words = [sys.executable, "-c", HOLDER, folder, str(refusal)]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield folder / os.fsdecode(process.stdout.readline().strip())
        process.kill()
    assert process.returncode == -signal.SIGKILL


def is_free(path, **options):
    with Lock(path, **options) as lock:
        return lock.is_held


def foreign_lease(lock, age):
    """The lease of a job on another node."""
    marker = lock.with_name(f"{lock.name}.holder")
    marker.unlink(missing_ok=True)
    with SoftFileLease(marker, lease_duration=locks.EXPIRY_SECONDS):
        claim = marker.read_text()
    marker.write_text(claim.replace(socket.gethostname(), "othernode"))
    os.utime(marker, (time.time() - age,) * 2)


def test_a_lock_and_a_scratch_folder_last_as_long_as_their_process(tmp_path, refusal):
    (tmp_path / ".cvdask-scratch-mine").mkdir()
    with other_process(tmp_path, refusal) as theirs:
        assert not is_free(tmp_path / "lock")
        with scratch_folder(tmp_path) as ours:
            assert theirs.exists()
            assert not ours.stat().st_mode & 0o077
    assert is_free(tmp_path / "lock")
    with scratch_folder(tmp_path):
        assert not theirs.exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".cvdask-scratch-mine", "lock"]


def test_contenders_take_turns(tmp_path, refusal):
    (tmp_path / "count").write_text("0")

    def add_one(_):
        with Lock(tmp_path / "lock", 100), scratch_folder(tmp_path) as folder:
            (folder / "count").write_text(str(int((tmp_path / "count").read_text()) + 1))
            (folder / "count").replace(tmp_path / "count")

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(add_one, range(30)))
    assert (tmp_path / "count").read_text() == "30"


def test_another_nodes_lease_counts_until_it_expires(tmp_path, refusal):
    foreign_lease(tmp_path / "lock", 0)
    assert not is_free(tmp_path / "lock", await_expiry=True)
    foreign_lease(tmp_path / "lock", locks.EXPIRY_SECONDS / 2)
    assert not is_free(tmp_path / "lock")
    foreign_lease(tmp_path / "lock", locks.EXPIRY_SECONDS - 0.5)
    assert is_free(tmp_path / "lock", await_expiry=True)


def test_a_lease_is_renewed(tmp_path, monkeypatch):
    refuse_flock(monkeypatch, 524)
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.01)
    with Lock(tmp_path / "lock") as lock:
        lease = tmp_path / "lock.holder"
        os.utime(lease, (0, 0))
        while not lease.stat().st_mtime:
            time.sleep(0.01)
        assert not is_free(tmp_path / "lock")
        assert lock.is_held


def test_a_writer_that_lost_its_lease_publishes_nothing(tmp_path, monkeypatch):
    refuse_flock(monkeypatch, 524)
    monkeypatch.setattr(locks, "RENEW_SECONDS", 50)
    layout = ResultPaths(tmp_path)
    with ExitStack() as stack, staged(layout) as first:
        os.utime(next(tmp_path.glob("*.holder")), (0, 0))
        successor = stack.enter_context(staged(layout))
        with pytest.raises(BusyError, match="took over"):
            first.publish([written(first.folder, "the first's")], [])
        successor.publish([written(successor.folder, "the successor's")], [])
    assert layout.maps.read_text() == "the successor's"


def written(folder, text):
    (folder / "new").mkdir(parents=True)
    (folder / "new/maps.zarr").write_text(text)
    return folder / "new/maps.zarr"


def test_a_failure_without_flock_leaves_no_folder(tmp_path, refusal):
    with pytest.raises(KeyError), staged(ResultPaths(tmp_path / "a")):
        raise KeyError
    assert not list(tmp_path.iterdir())
