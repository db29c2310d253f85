"""The files of a BIDS folder by their entities, and the tables that belong to a run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cvdask.errors import InputError
from cvdask.io.sidecars import name_entities

_OLD_PARTS = {"magnitude": "mag", "mag": "mag", "phase": "phase"}
"""Before there was `part`, converters told the two apart by `rec`."""

_SAME_TIMING = ("part", "echo", "space", "res", "den", "desc")
"""Files that differ in these alone are views of one run."""

_CONFOUNDS = {("confounds", "timeseries"), ("confounds", "regressors"), (None, "confounds")}
_COMPARED_BYTES = 64 << 20


@dataclass(frozen=True, eq=False)
class File:
    """A file and what its name says. `run` and `echo` have no leading zeros."""

    path: Path
    entities: dict[str, str]
    suffix: str

    @property
    def is_image(self) -> bool:
        """Whether it is NIfTI."""
        return self.path.name.endswith((".nii", ".nii.gz"))


def children(folder: Path) -> list[Path]:
    """What a folder holds, less hidden files. One that can't be read is an error, not empty."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(f"Can't list {folder}: {error.strerror}. Check its rights.") from None


def files_in(folder: Path) -> list[File]:
    """The files of one folder. A table's suffix keeps its extension, as in "events.tsv"."""
    files = []
    for path in children(folder):
        entities, suffix = name_entities(path.name)
        if "part" not in entities and entities.get("rec") in _OLD_PARTS:
            entities["part"] = _OLD_PARTS[entities.pop("rec")]
        for key in entities.keys() & {"run", "echo"}:
            entities[key] = entities[key] or "0"
        files.append(File(path, entities, suffix))
    return files


def without(entities: Mapping[str, str], keys: Iterable[str]) -> dict[str, str]:
    """The other entities."""
    return {key: value for key, value in entities.items() if key not in keys}


def find_events(root: Path, image: File) -> Path | None:
    """A run's events: the nearest table that applies, and of those the most specific."""
    inside = image.path.parent.relative_to(root)
    # A pipeline's series have their events in the data set that they were derived from.
    for top in (root, root.parent.parent) if root.parent.name == "derivatives" else (root,):
        for level in (inside, *inside.parents):
            found: dict[int, list[Path]] = {}
            for file in files_in(top / level):
                named = without(file.entities, _SAME_TIMING)
                is_events = file.suffix == "events.tsv" and (named or file.path.stem == "events")
                if is_events and named.items() <= image.entities.items():
                    found.setdefault(len(named), []).append(file.path)
            if found:
                return _one_copy(found[max(found)])
    return None


def _one_copy(paths: Sequence[Path]) -> Path:
    """Converters leave an empty template for each part, and people fill in one or all of them."""
    if len(paths) == 1:
        return paths[0]
    rows = {path: _rows(path) for path in paths}
    first, *others = [path for path in paths if len(rows[path]) > 1] or paths[:1]
    for other in others:
        if rows[other] != rows[first]:
            raise InputError(
                f"{first} and {other.name} are events of the same run, and they differ. Keep one."
            )
    return first


def _rows(path: Path) -> list[list[bytes]]:
    try:
        with path.open("rb") as file:
            return [line.split() for line in file.readlines(_COMPARED_BYTES) if line.strip()]
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Fetch or remove it.") from None


def derivative_folders(root: Path, derivatives: str | None) -> list[Path]:
    """Where a pipeline's files may be: in the folder that the user named, or else in the study."""
    if derivatives:
        return [Path(derivatives), Path(derivatives) / "fmriprep"]
    return [root, root / "derivatives", *children(root / "derivatives")]


def find_confounds(root: Path, image: File, derivatives: str | None) -> Path | None:
    """A run's confounds. They are measured on the run itself, so they are never inherited."""
    inside, run = image.path.parent.relative_to(root), without(image.entities, _SAME_TIMING)
    found = [
        file
        for folder in derivative_folders(root, derivatives)
        for file in files_in(folder / inside)
        if file.path.suffix == ".tsv"
        and (file.entities.get("desc"), file.suffix.removesuffix(".tsv")) in _CONFOUNDS
        and without(file.entities, _SAME_TIMING) == run
    ]
    own = without(image.entities, ["desc"]).items()
    found = [file for file in found if without(file.entities, ["desc"]).items() <= own] or found
    if len(found) > 1:
        raise InputError(
            f"{found[0].path} and {found[1].path} are confounds of the same run. "
            "Name the folder to use with --derivatives, and keep one table in it."
        )
    return found[0].path if found else None
