"""Which of a subject's derivative files belong to one run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from cvdask.core.errors import InputError
from cvdask.io.bids.files import ACQUISITION, File, children, files_in, parse_name, without
from cvdask.io.spaces.names import ANATOMICAL, Space
from cvdask.io.spaces.warps import forward_affine
from cvdask.io.text import read_json

_KINDS = ("anat", "fmap", "func")


@dataclass(frozen=True, eq=False)
class RunFiles:
    """A series, and its subject's files in each pipeline's folder."""

    series: File
    folders: dict[Path, list[File]]
    other_runs: list[dict[str, str]]
    """The entities of the runs beside the series."""
    doubts: dict[Path, str] = field(default_factory=dict)
    """A warning for each warp that may be of another anatomical image than the run's."""

    @classmethod
    def of(cls, series: Path, folders: Sequence[Path]) -> RunFiles:
        """List the subject's files."""
        own = File(series, *parse_name(series.name))
        subject = f"sub-{own.entities['sub']}"
        listed = {folder: _subject_files(folder / subject) for folder in folders}
        runs = [run_of(f) for f in files_in(series.parent) if f.suffix == "bold" and f.is_image]
        found = cls(own, listed, [run for run in runs if run != run_of(own)])
        for folder in listed:
            found = found._with_one_anatomy(folder)
        return found

    def _with_one_anatomy(self, folder: Path) -> RunFiles:
        """Less the anatomy that an earlier run of fMRIPrep left, if the folder has two.

        fMRIPrep writes it under the session if it sees one T1w, and else under the subject.
        """
        files, session = self.folders[folder], self.series.entities.get("ses")
        anatomy = [file for file in files if file.path.parent.name == "anat"]
        homes = {
            key: [f for f in anatomy if f.entities.get("ses") == key] for key in (session, None)
        }
        warps = {key: list(filter(_is_warp, own)) for key, own in homes.items()}
        if session is None or not all(warps.values()):
            return self
        stated = {
            parse_name(source)[0].get("ses")
            for file in self.closest(f for f in files if _leads_to_anatomy(f) and not is_shared(f))
            for source in _sources(file)
            if "/anat/" in source
        }
        doubts, stale = {}, []
        if stated in ({session}, {None}):
            stale = homes[None if session in stated else session]
        else:
            stale = homes[session] if _is_merged(homes[session]) else []
            doubts = {
                warp.path: f"{warps[session][0].path.name} and {warps[None][0].path.name} in "
                f"{folder} are of two anatomical images, and nothing states to which the run was "
                f"registered. {warp.path.name} is used. Remove the older `anat` folder's warps."
                for warp in (*warps[session], *warps[None])
            }
        folders = self.folders | {folder: [file for file in files if file not in stale]}
        return replace(self, folders=folders, doubts=self.doubts | doubts)

    def everywhere(self, first: Path | None = None) -> Iterable[tuple[Path, list[File]]]:
        """Each folder with its files, beginning with `first`."""
        return sorted(self.folders.items(), key=lambda pair: pair[0] != first)

    def closest(self, files: Iterable[File]) -> list[File]:
        """Those that belong to the run most surely, and equally so. Another run's never do."""
        ranked = [(rank, file) for file in files if (rank := self._rank(file)) is not None]
        best = min((rank for rank, _ in ranked), default=None)
        return [file for rank, file in ranked if rank == best]

    def only(self, files: Iterable[File]) -> File | None:
        """The run's file among these, if it has one. Two are refused."""
        found = self.closest(files)
        if len({file.path.name.split(".")[0] for file in found}) > 1:
            raise InputError(
                f"{found[0].path} and {found[-1].path.name} could each be that of "
                f"{self.series.path.name}. Move the wrong one away."
            )
        return found[0] if found else None

    def _rank(self, file: File) -> tuple[int, int] | None:
        ours, theirs = run_of(self.series), run_of(file)
        if is_shared(file):
            session = theirs.get("ses")
            return (0 if session == ours.get("ses") else 1 if session is None else 2), 0
        if theirs == ours:
            return 0, 0
        # Another reconstruction is still the same acquisition, and a lone run may be numbered.
        ours, theirs = without(ours, ["rec"]), without(theirs, ["rec"])
        if theirs == ours:
            return 1, 0
        if run_of(file) in self.other_runs:
            return None
        return (2, -len(theirs)) if theirs.items() <= ({"run": "1"} | ours).items() else None


def run_of(file: File) -> dict[str, str]:
    """The entities that say which acquisition a file is of."""
    return {key: value for key, value in file.entities.items() if key in ACQUISITION}


def is_shared(file: File) -> bool:
    """Whether it is of an anatomical scan or a field map, which serve any run."""
    return file.path.parent.name in ("anat", "fmap")


def is_transform(file: File) -> bool:
    """Whether it is named as an ITK transform that moves images."""
    formats = ("xfm.h5", "xfm.txt", "xfm.mat", "xfm.tfm")
    return file.suffix in formats and file.entities.get("mode", "image") == "image"


def _is_warp(file: File) -> bool:
    named = file.entities
    return (
        is_transform(file) and named.get("from") in ANATOMICAL and Space.of(named, "to").is_template
    )


def _leads_to_anatomy(file: File) -> bool:
    return is_transform(file) and file.entities.get("to") in ANATOMICAL


def _sources(file: File) -> list[str]:
    sources = read_json(file.path.with_suffix(".json"), ignored=OSError).get("Sources")
    return list(map(str, sources)) if isinstance(sources, list) else []


def _is_merged(session: list[File]) -> bool:
    """Whether a session's only T1w was moved to a reference, which is then not its own."""
    moves = [f.path for f in session if _leads_to_anatomy(f) and f.entities.get("from") == "orig"]
    try:
        return len(moves) == 1 and not np.allclose(forward_affine(moves), np.eye(4), atol=1e-3)
    except InputError:
        return False


def _subject_files(subject: Path) -> list[File]:
    places = [subject, *(path for path in children(subject) if path.name.startswith("ses-"))]
    folders = [place / kind for place in places for kind in ("", *_KINDS)]
    return [file for folder in folders for file in files_in(folder) if "sub" in file.entities]
