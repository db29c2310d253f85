"""Writing results aside, and renaming them into place once all are whole."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from cvdask.errors import InputError
from cvdask.layout import Layout


class BusyError(InputError):
    """Another process is writing the same results."""


@contextmanager
def staged(layout: Layout, step: str, overwrite: bool) -> Iterator[Layout]:
    """Give a hidden folder to write `step` and later steps in, and publish it if all goes well.

    Earlier results stay untouched until then. The results of later steps are removed with those
    that they came from, so that a folder never mixes two fits.
    """
    with _folder(layout.folder), _locked(layout):
        layout.refuse_results(step, overwrite)
        aside = layout.folder / f".{layout.name('cvdask-unfinished')}"
        shutil.rmtree(aside, ignore_errors=True)
        new = Layout(aside.absolute() / "new", layout.entities)
        try:
            new.folder.mkdir(parents=True)
            yield new
            _swap(layout, new, layout.outdated_by(step), aside)
        finally:
            shutil.rmtree(aside, ignore_errors=True)


def _swap(layout: Layout, new: Layout, old: list[Path], bin_: Path) -> None:
    """The maps leave first and arrive last: where they are, the rest is too.

    A swap that fails or is interrupted is undone.
    """
    leaving = sorted(old, key=lambda path: path != layout.maps)
    arriving = sorted(new.folder.iterdir(), key=lambda path: path == new.maps)
    moves = [(path, bin_ / path.name) for path in leaving]
    moves += [(path, layout.folder / path.name) for path in arriving]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.replace(source)
        raise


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
def _locked(layout: Layout) -> Iterator[None]:
    """The system frees the lock when its process dies, so none goes stale."""
    path = layout.folder / f".{layout.name('cvdask-lock')}"
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise BusyError(
            f"Another cvdask is writing {layout.maps}. Wait for it, or choose another folder."
        ) from None
    except PermissionError:
        raise InputError(f"You may not write in {layout.folder}. Choose another folder.") from None
    try:
        yield
    except BaseException:
        # Only in a folder with nothing to protect: others may have this very file open.
        if list(layout.folder.iterdir()) == [path]:
            path.unlink()
        raise
    finally:
        lock.release()
