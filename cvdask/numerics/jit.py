"""Compiling kernels with a disk cache that is safe on a cluster.

numba keys a cached kernel on its own file and on the CPU, so nodes of different kinds can share
one folder. It does not see a change in a function that the kernel calls in another file, and it
prefers to write beside the source. So the cache goes in the user's cache folder, under a name
that changes with the source of any kernel.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# Not "nnan" or "ninf": kernels may test for such values.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST, "error_model": "numpy"}


@cache
def _cache_folder() -> str | None:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home) / "cvdask")
    folder = root / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It may call its own file's and `numerics`' functions.

    Where no folder can be written, it is compiled anew in each process.
    """
    config: Any = numba.config
    folder, before = _cache_folder(), config.CACHE_DIR
    config.CACHE_DIR = folder or before
    try:
        return numba.njit(cache=folder is not None, nogil=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = before


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small function into its callers, so that their loops can be vectorised."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
