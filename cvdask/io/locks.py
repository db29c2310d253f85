"""Locks between processes, which end with their holder.

They are `flock`s. Where a file system has none (Cray DVS, Lustre without its `flock` option), they
are leases: a file that its holder renews, and that expires when it is not renewed.
"""

import errno
import fcntl
import os
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from filelock import SoftFileLease, Timeout

RENEW_SECONDS = 5.0
EXPIRY_SECONDS = 60.0

_ENOTSUPP = 524  # The kernel's own number, which has no name in `errno`.
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, _ENOTSUPP}
_RETRY_SECONDS = 0.05


class Lock:
    """A context manager that tries for `seconds` to get the lock. `is_held` says whether it has.

    With `await_expiry`, it also waits for a lease that has missed a renewal to expire.
    """

    def __init__(self, path: Path, seconds: float = 0, *, await_expiry: bool = False) -> None:
        self._path, self._seconds, self._await_expiry = path, seconds, await_expiry
        self._marker = path.with_name(f"{path.name}.holder")
        self._token: str | None = None
        self._acquired = self._is_expiring = False

    def __enter__(self) -> Self:
        deadline = time.monotonic() + self._seconds
        while True:
            with ExitStack() as stack:
                if self._flock(stack):
                    self._acquired, self._release = True, stack.pop_all()
                    return self
            if time.monotonic() >= deadline and not (self._await_expiry and self._is_expiring):
                return self
            time.sleep(_RETRY_SECONDS)

    def __exit__(self, *_: object) -> None:
        if self._acquired:
            self._acquired = False
            self._release.close()

    @property
    def is_held(self) -> bool:
        """A lease is lost if its process is suspended until it expires, and another takes it."""
        with suppress(FileNotFoundError):
            return self._acquired and (not self._token or self._token in self._marker.read_text())
        return False

    def _flock(self, stack: ExitStack) -> bool:
        self._token, self._is_expiring = None, False
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            return self._take_lease(stack)
        stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # A fork may share the descriptor.
        if not os.fstat(descriptor).st_nlink:  # Its last holder removed it.
            return False
        # A login node may have flock where the compute nodes have none.
        return not self._marker.exists() or self._take_lease(stack)

    def _take_lease(self, stack: ExitStack) -> bool:
        lease = SoftFileLease(
            self._marker,
            lease_duration=EXPIRY_SECONDS,
            heartbeat_interval=RENEW_SECONDS,
            thread_local=False,
        )
        with suppress(FileNotFoundError):  # filelock would first watch it for a whole expiry.
            age = time.time() - self._marker.stat().st_mtime
            self._is_expiring = age > 2 * RENEW_SECONDS
            if age > EXPIRY_SECONDS:
                self._marker.unlink()
        with suppress(Timeout):
            stack.enter_context(lease.acquire(timeout=_RETRY_SECONDS))
            self._token = lease.token
        return self._token is not None
