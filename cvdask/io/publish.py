"""Writing results aside, and renaming them into place once all are whole."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.paths import ResultPaths
from cvdask.io.locks import Lock
from cvdask.io.scratch import scratch_folder

_LOCK_WAIT_SECONDS = 1
"""Another process may hold the lock for a moment."""


class BusyError(InputError):
    """Another process is writing the same results."""


@dataclass(frozen=True)
class Staging:
    """A hidden folder beside the results, and the lock on those."""

    layout: ResultPaths
    folder: Path
    lock: Lock

    def publish(
        self, new: Sequence[Path], old: Sequence[Path], finish: Callable[[], None] = lambda: None
    ) -> None:
        """Put `new` files in place of `old` ones, and `finish`. A failure undoes it all.

        The old maps go first and the new ones come last, so that maps imply a complete set.
        """
        maps = self.layout.maps
        if not self.lock.is_held:
            raise BusyError(
                f"This process stood still for so long that another took over {maps}. "
                "Run it again if that one does not finish."
            )
        leaving = sorted(old, key=lambda path: path.name != maps.name)
        arriving = sorted(new, key=lambda path: path.name == maps.name)
        moves = [(path, self.folder / path.name) for path in leaving]
        moves += [(path, maps.with_name(path.name)) for path in arriving]
        begun = []
        try:
            for source, target in moves:
                begun.append((source, target))
                source.replace(target)
            finish()
        except BaseException:
            for source, target in reversed(begun):
                if not source.exists():
                    target.replace(source)
            raise


@contextmanager
def staged(layout: ResultPaths) -> Iterator[Staging]:
    """Lock the results, which stay untouched until the caller publishes new ones."""
    with (
        _folder(layout.folder),
        _locked(layout) as lock,
        scratch_folder(layout.folder.absolute()) as aside,
    ):
        yield Staging(layout, aside, lock)


@contextmanager
def _folder(folder: Path) -> Iterator[None]:
    """Make the folder, and take it away again if a failure leaves it empty."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder} is, or lies under, a file. Give a folder.") from None
    except PermissionError:
        raise InputError(f"You may not create {folder}. Choose another folder.") from None
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for path in made:
                path.rmdir()
        raise


@contextmanager
def _locked(layout: ResultPaths) -> Iterator[Lock]:
    path = layout.folder / f".{layout.name('cvdask-lock')}"
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(Lock(path, _LOCK_WAIT_SECONDS, await_expiry=True))
        except PermissionError:
            raise InputError(
                f"You may not write in {layout.folder}. Choose another folder."
            ) from None
        if not lock.is_held:
            raise BusyError(
                f"Another cvdask is writing {layout.maps}. Wait for it, or choose another folder."
            )
        try:
            yield lock
        except BaseException:
            # Only in a folder with nothing to protect: others may have this very file open.
            if lock.is_held and all(p.name.startswith(path.name) for p in layout.folder.iterdir()):
                path.unlink(missing_ok=True)
            raise
