"""The units of analysis of one subject of a BIDS folder.

Names alone are read, and only in that subject's folders. An indexer would read the whole study in
every job of an array, and refuse it whole for one subject's fault.
"""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.notes import Note
from cvdask.core.options import SelectionOptions
from cvdask.core.text import listing
from cvdask.io.bids.files import File, children, exclusions, files_in, pooled, without
from cvdask.io.bids.filters import read_filter
from cvdask.io.bids.runs import BidsRun, NoMatchError, collect_runs, run_key
from cvdask.io.bids.tedana import is_preprocessed
from cvdask.io.spaces.names import Space

_ORDER = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "chunk", "space", "res", "den")
_SUFFIXES = ("bold", "phase", "events.tsv")
_SURFACE = (".gii", ".dtseries.nii", ".ptseries.nii")
_LIKE_A_SERIES = re.compile(r"_bold(?!ref).*\.nii(\.gz)?$")


@dataclass(frozen=True)
class Unit:
    """What gets one set of maps: one task of one session of one subject, its runs pooled."""

    entities: dict[str, str]
    runs: tuple[BidsRun, ...] = ()
    notes: tuple[Note, ...] = ()
    problem: InputError | None = None
    """Why it can't be fitted, as far as the names show."""
    preprocessed: bool = False
    study_conditions: tuple[str, ...] = ()
    """Conditions that the study is known to have, which this unit may lack."""

    @property
    def name(self) -> str:
        """The start of its results' names, such as "sub-01_task-motor"."""
        return unit_name(self.entities)


@dataclass(frozen=True)
class Listing:
    """A subject's `func` folders."""

    files: list[File] = field(default_factory=list)
    """The series of volumes, their sidecars and the events."""
    leftovers: list[Path] = field(default_factory=list)
    """Images such as `_bold__dup-01.nii.gz`, which a converter could not name."""
    faults: list[Unit] = field(default_factory=list)


def unit_name(entities: Mapping[str, str]) -> str:
    """The entities in the order that BIDS gives them."""
    keys = [key for key in _ORDER if key in entities] + sorted(entities.keys() - set(_ORDER))
    return "_".join(f"{key}-{entities[key]}" for key in keys)


def subject_units(root: Path, label: str, options: SelectionOptions) -> list[Unit]:
    """All units of one subject, in the echo, space and version that the options ask for."""
    return units_of(root, list_subject(root, label), options)


def units_of(root: Path, listed: Listing, options: SelectionOptions) -> list[Unit]:
    """The units that a subject's files make up."""
    within = ["run", *pooled(options.pool)]
    tasks: dict[str, list[File]] = {}
    for file in listed.files:
        tasks.setdefault(unit_name(without(file.run, within)), []).append(file)
    images = [file.run.items() for file in listed.files if file.is_image]

    def inherited(file: File) -> bool:
        return not file.is_image and any(without(file.run, within).items() < i for i in images)

    units = [
        unit
        for _, files in sorted(tasks.items())
        if not all(map(inherited, files))  # Any other sidecar or events show that a series is lost.
        for unit in _units(root, without(files[0].run, within), files, options)
    ]
    return units + listed.faults


def list_subject(root: Path, label: str) -> Listing:
    """Sort a subject's files. A folder that can't be read is a fault of its session alone."""
    folder, listed = root / f"sub-{label}", Listing()
    misnamed: list[str] = []
    try:
        sessions = [path for path in children(folder) if path.name.startswith("ses-")]
    except InputError as error:
        return Listing(faults=[Unit({"sub": label}, problem=error)])
    for session in [folder, *sessions]:
        place = {"sub": label} | ({"ses": session.name[4:]} if session != folder else {})
        try:
            if not (files := files_in(session / "func")) and os.path.isdir(session / "func"):  # noqa: PTH112
                raise InputError(
                    f"{session / 'func'} is empty. Add its series, or remove the folder."
                )
        except InputError as error:
            listed.faults.append(Unit(place, problem=error))
            continue
        for file in _volumetric(files):
            if _belongs(file, place):
                listed.files.append(replace(file, entities=file.entities | place))
            elif file.path.name.endswith(("_bold.nii", "_bold.nii.gz")):
                misnamed.append(str(file.path))
            elif _LIKE_A_SERIES.search(file.path.name):
                listed.leftovers.append(file.path)
    if misnamed:
        problem = InputError(
            f"The name of {', '.join(misnamed)} does not fit BIDS or its folder. Rename it to "
            f"`sub-{label}[_ses-<label>]_task-<label>[_...]_bold.nii.gz`."
        )
        listed.faults.append(Unit({"sub": label}, problem=problem))
    return listed


def _volumetric(files: Sequence[File]) -> list[File]:
    """All but GIFTI and CIFTI files, and the sidecars that only they can have."""
    return [
        file
        for file in files
        if not file.path.name.endswith(_SURFACE)
        and (file.is_image or not file.entities.keys() & {"hemi", "den"})
    ]


def _belongs(file: File, place: Mapping[str, str]) -> bool:
    named = file.entities
    return (
        file.suffix in _SUFFIXES
        and (file.is_image or file.path.suffix in (".json", ".tsv"))
        and bool(named.get("task"))
        and all(named.get(key, value) == value for key, value in place.items())
    )


def _units(
    root: Path, common: dict[str, str], task: Sequence[File], options: SelectionOptions
) -> list[Unit]:
    """One unit, or one for each cohort and resolution of the space."""
    patterns = [entities.items() for entities in exclusions(options.exclude).values()]
    deciding = [file for file in task if file.is_image] or task
    excluded = {run_key(f) for f in deciding if any(p <= f.entities.items() for p in patterns)}
    admits = read_filter(options.bids_filter_file).admits
    excluded |= set(map(run_key, deciding)) - set(map(run_key, filter(admits, deciding)))
    if excluded >= set(map(run_key, deciding)):
        return []
    notes: list[Note] = []
    files = [file for file in task if run_key(file) not in excluded and admits(file)]
    try:
        files = _as_described(files, options.desc)
        files = _in_version(_in_space(files, options.space, notes), notes)
    except InputError as error:
        return [Unit(common, problem=error)]
    grids = [file.grid for file in files if file.is_image] or [{}]
    units = []
    for grid in {unit_name(grid): grid for grid in grids}.values():
        own = [file for file in files if file.grid == grid or not file.is_image]
        own_notes = notes.copy()
        try:
            runs = collect_runs(root, own, task, excluded, options, own_notes)
        except InputError as error:
            units.append(Unit(common | grid, problem=error))
            continue
        fitted = [file for file in own if any(file.path == run.image for run in runs)]
        preprocessed = is_preprocessed(fitted[0].path)
        if len(_values(fitted, "dir")) > 1 and not preprocessed:
            own_notes.append(
                Note.warning(
                    "mixed-phase-encoding",
                    "The runs differ in `dir-`, and so in their distortion, which cvdask "
                    "does not correct. Near the sinuses they may not line up.",
                )
            )
        units.append(Unit(common | grid, runs, tuple(dict.fromkeys(own_notes)), None, preprocessed))
    return units


def _values(files: Iterable[File], key: str) -> list[str]:
    return sorted({file.entities.get(key, "") for file in files if file.is_image})


def _having(files: Iterable[File], key: str, value: str) -> list[File]:
    return [f for f in files if f.entities.get(key, "" if f.is_image else value) == value]


def _as_described(files: list[File], wanted: str | None) -> list[File]:
    versions = _values(files, "desc")
    if wanted is None or not versions:
        return files
    if (label := wanted.removeprefix("desc-")) not in versions:
        named = listing([version for version in versions if version])
        raise NoMatchError(
            f"{files[0].path.parent} has no desc-{label} of this task. "
            + (f"Give --desc one of {named}." if named else "Leave --desc out.")
        )
    return _having(files, "desc", label)


def _in_space(files: Sequence[File], wanted: str | None, notes: list[Note]) -> list[File]:
    spaces = _values(files, "space") or [""]
    if wanted in spaces:
        return _having(files, "space", wanted)
    if wanted and (spelt := [f for f in files if f.is_image and _is_in(f, wanted)]):
        return spelt + [file for file in files if not file.is_image]
    if not wanted and len(spaces) > 1 and (cohorts := [f for f in files if "cohort" in f.entities]):
        text = "The series in a cohort's space are fitted beside the others. --space chooses one."
        notes.append(Note.warning("several-spaces", text))
        return cohorts + _in_space([file for file in files if file not in cohorts], None, notes)
    if "" in spaces or (len(spaces) == 1 and not wanted):
        if len(spaces) > 1:
            notes.append(
                Note(
                    "space-chosen",
                    "The series without `space-` is fitted. Choose another with --space.",
                )
            )
        return _having(files, "space", spaces[0])
    raise NoMatchError(
        f"{files[0].path.parent} has this task in the spaces {', '.join(spaces)}"
        f"{f', and not in {wanted}' if wanted else ''}. Choose one with --space."
    )


def _is_in(file: File, space: str) -> bool:
    return Space.parse(space, "--space").matches(Space.of(file.entities))


def _in_version(files: Sequence[File], notes: list[Note]) -> list[File]:
    versions = _values(files, "desc") or [""]
    if len(versions) == 1:
        return _having(files, "desc", versions[0])
    for version, called in (("", "without `desc-`"), ("preproc", "with `desc-preproc`")):
        if version in versions:
            notes.append(
                Note(
                    "version-chosen",
                    f"Of {len(versions)} versions of the series, the one {called} is fitted. "
                    "Choose another with --desc.",
                )
            )
            return _having(files, "desc", version)
    raise NoMatchError(
        f"{files[0].path.parent} has this task as desc-{' and desc-'.join(versions)}. "
        "Choose one with --desc."
    )
