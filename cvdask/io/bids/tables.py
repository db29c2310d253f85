"""The events and the confounds that belong to a run, in its own data set or in a related one."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from cvdask.core.errors import InputError
from cvdask.core.notes import Note
from cvdask.io.bids.files import File, can_list, derivative_folders, files_in, folders_in, without
from cvdask.io.text import absence, read_json

_CONFOUNDS = {("confounds", "timeseries"), ("confounds", "regressors"), (None, "confounds")}
_COMPARED_BYTES = 64 << 20
_HEADER_BYTES = 4096


def find_events(root: Path, image: File, raw: str | None, notes: list[Note]) -> Path | None:
    """A run's events, from the first data set that has any for it."""
    inside = image.path.parent.relative_to(root)
    preprocessed = bool(image.entities.keys() & {"space", "desc"})
    for tops in table_sources(root, preprocessed, raw, notes):
        found = {top: path for top in tops if (path := _events_in(top, inside, image, notes))}
        if found:
            path = _one_copy(list(found.values()), "events", "Name the raw study with --raw.")
            top = next(top for top in found if found[top] == path)
            if top != root:
                notes.append(
                    Note(
                        "raw-events",
                        f"The events are those of the raw study {os.path.normpath(top)}.",
                    )
                )
            if raw and top != Path(raw):
                notes.append(
                    Note.warning(
                        "no-raw-events", f"--raw {raw} has no events for {image.path.name}."
                    )
                )
            return path
    return None


def table_sources(
    root: Path, preprocessed: bool, raw: str | None, notes: list[Note]
) -> Iterator[list[Path]]:
    """The data sets to search for a study's tables, in order. Those of one list rank alike."""
    if raw:
        yield from ([Path(raw)], [root])
        return
    yield [root]
    enclosing = [top.parent for top in (root, *root.parents)[:3] if top.name == "derivatives"][:1]
    yield enclosing
    described = _description(root)
    # A raw study's own `sourcedata` holds logs from before the conversion, on another clock.
    if not (_is_derivative(root) or enclosing or preprocessed):
        return
    links = described.get("DatasetLinks")
    linked = {
        name: root / (unquote(link.split(":", 1)[1]) if link.startswith("file:") else link)
        for name, link in (links.items() if isinstance(links, dict) else ())
        if isinstance(link, str) and link.isprintable() and "%00" not in link
    }
    yield [linked.pop("raw")] if "raw" in linked else []
    homes = [root, *enclosing]
    yield [top / name for top in homes for name in ("sourcedata/raw", "rawdata")]
    others = [*linked.values(), root / "sourcedata", *folders_in(root / "sourcedata", notes)]
    yield [top for top in others if not _is_derivative(top)]


def _description(top: Path) -> dict[str, Any]:
    return read_json(top / "dataset_description.json", ignored=OSError)


def _is_derivative(top: Path) -> bool:
    return _description(top).get("DatasetType") == "derivative"


def _events_in(top: Path, inside: Path, image: File, notes: list[Note]) -> Path | None:
    """The nearest table that applies, and of those the most specific."""
    if not can_list(top, notes):
        return None
    for level in (inside, *inside.parents):
        files, found = files_in(top / level), []
        for file in files:
            is_events = file.suffix == "events.tsv" and (file.run or file.path.stem == "events")
            if is_events and file.run.items() <= image.run.items():
                found.append(file)
        templates = [file for file in found if _is_template(file.path)]
        if found := [file for file in found if file not in templates]:
            best = max(_specificity(file, image) for file in found)
            found = [file for file in found if _specificity(file, image) == best]
            _check_inherited(found[0], image, files, notes)
            return _one_copy([file.path for file in found], "events", "Keep one.")
        if templates:
            notes.append(
                Note.warning(
                    "events-template",
                    f"{templates[0].path.name} is an unfilled template: passed over.",
                )
            )
    return None


def _specificity(table: File, image: File) -> tuple[int, bool]:
    return len(table.run), table.entities.get("desc") in (None, image.entities.get("desc"))


def _is_template(path: Path) -> bool:
    """HeuDiConv leaves a header for each series, with a column that starts with TODO."""
    try:
        with path.open("rb") as file:
            header, _, rows = file.read(_HEADER_BYTES).partition(b"\n")
    except OSError:
        return False
    return b"\tTODO" in header and not rows.strip()


def _check_inherited(table: File, image: File, beside: Sequence[File], notes: list[Note]) -> None:
    """BIDS lets a run inherit the table that is named for another, which few people intend."""
    for file in beside:
        if file.is_image and file.suffix == "bold" and file.run == table.run != image.run:
            notes.append(
                Note.warning(
                    "inherited-events",
                    f"{image.path.name} has no events of its own, and inherits "
                    f"{table.path.name}, which are those of {file.path.name}. "
                    "Check that they apply.",
                )
            )
            return


def _one_copy(paths: Sequence[Path], what: str, cure: str) -> Path:
    """Converters leave an empty table for each part, and people fill in one or all of them."""
    if len(paths) == 1:
        return paths[0]
    rows = {path: _rows(path) for path in paths}
    first, *others = [path for path in paths if len(rows[path]) > 1] or paths[:1]
    for other in others:
        if rows[other] != rows[first]:
            raise InputError(
                f"{first} and {other} are {what} of the same run, and they differ. {cure}"
            )
    return first


def has_rows(path: Path) -> bool:
    """Whether a table holds any number, and not just a header or n/a."""
    return any(re.search(rb"[0-9]", cell) for row in _rows(path) for cell in row)


def _rows(path: Path) -> list[list[bytes]]:
    try:
        with path.open("rb") as file:
            return [line.split() for line in file.readlines(_COMPARED_BYTES) if line.strip()]
    except FileNotFoundError:
        raise InputError(f"{path} {absence(path)}") from None
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check it.") from None


def find_confounds(
    root: Path, image: File, derivatives: str | None, notes: list[Note]
) -> Path | None:
    """A run's confounds. They are measured on the run itself, so they are never inherited."""
    inside, tables = image.path.parent.relative_to(root), []
    for folder in derivative_folders(root, derivatives, notes):
        if can_list(folder / inside, notes):
            tables += [
                file
                for file in files_in(folder / inside)
                if file.path.suffix == ".tsv"
                and (file.entities.get("desc"), file.suffix.removesuffix(".tsv")) in _CONFOUNDS
            ]
    found = [file for file in tables if file.run == image.run]
    own = without(image.entities, ["desc"]).items()
    found = [file for file in found if without(file.entities, ["desc"]).items() <= own] or found
    if not found:
        _check_near_misses(image, tables, notes)
        return None
    cure = "Name the folder to use with --derivatives, and keep one table in it."
    return _one_copy([file.path for file in found], "confounds", cure)


def _check_near_misses(image: File, tables: Sequence[File], notes: list[Note]) -> None:
    """Name a table of no series that has an entity more or fewer: one of the two was renamed."""
    own = image.run.items()
    near = [file for file in tables if file.run.items() < own or file.run.items() > own]
    runs = [file.run for file in files_in(image.path.parent) if file.is_image] if near else []
    for file in near:
        if file.run not in runs:
            notes.append(
                Note.warning(
                    "unmatched-confounds",
                    f"{file.path.name} is not used for {image.path.name}, as their entities "
                    "differ. If they are of one run, name them alike.",
                )
            )
