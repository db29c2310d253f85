"""What there is to fit in a BIDS folder.

Names alone are read, and only in the folders of the subjects asked for. An indexer would read the
whole study in every job of an array, and refuse it whole for one subject's fault.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cvdask.errors import InputError
from cvdask.io.bids_files import File, children, files_in, find_events, without
from cvdask.io.bids_runs import BidsRun, NoMatchError, collect_runs
from cvdask.notes import Notes
from cvdask.settings import Settings, flag

_ORDER = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "chunk", "space", "res", "den")
_WITHIN_UNIT = ("run", "echo", "part", "desc")
_RESAMPLED = ("space", "res", "den")
_SUFFIXES = ("bold", "phase", "events.tsv")
_LISTED = 12


@dataclass(frozen=True)
class Unit:
    """What gets one set of maps: one task of one session of one subject, its runs pooled."""

    entities: dict[str, str]
    runs: tuple[BidsRun, ...] = ()
    notes: tuple[str, ...] = ()
    problem: InputError | None = None
    """Why it can't be fitted, as far as the names show."""
    preprocessed: bool = False

    @property
    def name(self) -> str:
        """The start of its results' names, such as "sub-01_task-motor"."""
        return unit_name(self.entities)


def unit_name(entities: Mapping[str, str]) -> str:
    """The entities in the order that BIDS gives them."""
    keys = [key for key in _ORDER if key in entities] + sorted(entities.keys() - set(_ORDER))
    return "_".join(f"{key}-{entities[key]}" for key in keys)


def find_units(root: Path, settings: Settings, notes: Notes) -> list[Unit]:
    """The units that the settings select. A subject's own faults stay in its units."""
    if settings.derivatives and not Path(settings.derivatives).is_dir():
        raise InputError(f"--derivatives {settings.derivatives} is not a folder. Check the path.")
    subjects = _subjects(root)
    labels = _chosen("participant_label", "sub", settings.participant_label, subjects, root)
    found = {label: subject_units(root, label, settings) for label in labels}
    units = [unit for own in found.values() for unit in own]
    if not units:
        raise InputError(
            f"{root} holds no `sub-*/[ses-*/]func/*_bold.nii[.gz]`"
            f"{' for these subjects' * bool(settings.participant_label)}. Check the folder."
        )
    for name, key in (("session", "ses"), ("task", "task")):
        if given := getattr(settings, name):
            have = {unit.entities[key] for unit in units if key in unit.entities}
            wanted = _chosen(name, key, given, have, root, each=not settings.participant_label)
            units = [
                unit
                for unit in units
                if unit.entities.get(key) in wanted or "task" not in unit.entities
            ]
    units = _without_rest(root, units, settings, notes)
    if idle := [f"sub-{n}" for n in labels if not any(u.entities["sub"] == n for u in units)]:
        notes.warn(f"There is nothing to fit for {_listed(idle)}.")
    _check_filters(root, units, settings, notes)
    return units


def subject_units(root: Path, label: str, settings: Settings) -> list[Unit]:
    """All units of one subject, in the echo and the space that the settings ask for."""
    folder = root / f"sub-{label}"
    tasks: dict[str, list[File]] = {}
    strays, empty = [], []
    try:
        for session in [folder, *(p for p in children(folder) if p.name.startswith("ses-"))]:
            place = {"sub": label} | ({"ses": session.name[4:]} if session != folder else {})
            if not (files := files_in(session / "func")) and (session / "func").is_dir():
                empty.append(Unit(place, problem=_no_series(session / "func")))
            for file in files:
                if _belongs(file, place):
                    file = replace(file, entities=file.entities | place)
                    key = unit_name(without(file.entities, _WITHIN_UNIT + _RESAMPLED))
                    tasks.setdefault(key, []).append(file)
                elif file.path.name.endswith(("_bold.nii", "_bold.nii.gz")):
                    strays.append(file.path)
    except InputError as error:
        return [Unit({"sub": label}, problem=error)]
    units = [unit for files in _with_series(tasks) for unit in _units(root, files, settings)]
    if strays:
        problem = InputError(
            f"The name of {strays[0]} does not fit BIDS or its folder. Rename it to "
            f"`sub-{label}[_ses-<label>]_task-<label>[_...]_bold.nii.gz`."
        )
        units.append(Unit({"sub": label}, problem=problem))
    return units or empty


def _no_series(folder: Path) -> InputError:
    return InputError(f"{folder} is empty. Add its series, or remove the folder.")


def _subjects(root: Path) -> list[str]:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the study's BIDS folder.")
    folders = [path for path in children(root) if path.is_dir() or path.is_symlink()]
    labels = [path.name[4:] for path in folders if path.name.startswith("sub-")]
    if not labels:
        raise InputError(f"{root} has no `sub-*` folder. Give the top of a BIDS study.")
    return labels


def _chosen(
    name: str, key: str, given: Sequence[str], have: Collection[str], root: Path, each: bool = True
) -> list[str]:
    """The labels asked for. Unless `each` must be there, one is enough: subjects differ."""
    wanted = [label.removeprefix(f"{key}-") for label in given]
    unknown = [label for label in wanted if label not in have]
    if unknown and (each or len(unknown) == len(wanted)):
        cure = f"Choose from {_listed(sorted(have))}." if have else "Leave it out."
        raise InputError(f"{flag(name)} {unknown[0]} matches nothing in {root}. {cure}")
    return [label for label in have if label in wanted or not wanted]


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def _belongs(file: File, place: Mapping[str, str]) -> bool:
    named = file.entities
    return (
        file.suffix in _SUFFIXES
        and (file.is_image or file.path.suffix in (".json", ".tsv"))
        and bool(named.get("task"))
        and all(named.get(key, value) == value for key, value in place.items())
    )


def _with_series(tasks: Mapping[str, list[File]]) -> list[list[File]]:
    """Leave out sidecars and events that others inherit. Any other shows that a series is lost."""
    images = [file.entities.items() for files in tasks.values() for file in files if file.is_image]

    def shared(file: File) -> bool:
        named = without(file.entities, _WITHIN_UNIT + _RESAMPLED).items()
        return not file.is_image and any(named < image for image in images)

    return [files for _, files in sorted(tasks.items()) if not all(map(shared, files))]


def _units(root: Path, files: Sequence[File], settings: Settings) -> list[Unit]:
    """One unit, or one for each resolution of the space."""
    common = without(files[0].entities, _WITHIN_UNIT + _RESAMPLED)
    notes: list[str] = []
    try:
        files = _in_version(_in_space(files, settings.space, notes), notes)
    except InputError as error:
        return [Unit(common, problem=error)]
    grids = [without(file.entities, _WITHIN_UNIT) for file in files if file.is_image] or [common]
    units = []
    for entities in {unit_name(grid): grid for grid in grids}.values():
        own = [f for f in files if without(f.entities, _WITHIN_UNIT) == entities or not f.is_image]
        said = notes.copy()
        try:
            runs = collect_runs(root, own, settings, said)
        except InputError as error:
            units.append(Unit(entities, problem=error))
        else:
            preprocessed = any(file.entities.get("desc") == "preproc" for file in own)
            units.append(Unit(entities, runs, tuple(said), preprocessed=preprocessed))
    return units


def _values(files: Iterable[File], key: str) -> list[str]:
    return sorted({file.entities.get(key, "") for file in files if file.is_image})


def _having(files: Iterable[File], key: str, value: str) -> list[File]:
    return [f for f in files if f.entities.get(key, "" if f.is_image else value) == value]


def _in_space(files: Sequence[File], wanted: str | None, notes: list[str]) -> list[File]:
    spaces = _values(files, "space") or [""]
    if wanted in spaces:
        return _having(files, "space", wanted)
    if "" in spaces or (len(spaces) == 1 and not wanted):
        if len(spaces) > 1:
            notes.append("The series without `space-` is fitted. Choose another with --space.")
        return _having(files, "space", spaces[0])
    raise NoMatchError(
        f"{files[0].path.parent} has this task in the spaces {_listed(spaces)}"
        f"{f', and not in {wanted}' if wanted else ''}. Choose one with --space."
    )


def _in_version(files: Sequence[File], notes: list[str]) -> list[File]:
    versions = _values(files, "desc") or [""]
    if len(versions) == 1:
        return _having(files, "desc", versions[0])
    for version, called in (("", "without `desc-`"), ("preproc", "with `desc-preproc`")):
        if version in versions:
            notes.append(f"Of {len(versions)} versions of the series, the one {called} is fitted.")
            return _having(files, "desc", version)
    raise InputError(
        f"{files[0].path.parent} has this task as desc-{' and desc-'.join(versions)}. Keep one."
    )


def _without_rest(root: Path, units: list[Unit], settings: Settings, notes: Notes) -> list[Unit]:
    """BIDS starts the names of resting-state tasks with "rest". They have no events to miss."""
    kept = []
    for unit in units:
        task = unit.entities.get("task", "")
        if task.lower().startswith("rest") and unit.problem and not settings.task:
            place = [
                f"{key}-{unit.entities[key]}" for key in ("sub", "ses") if key in unit.entities
            ]
            if not any(
                file.entities.get("task") == task and find_events(root, file)
                for file in files_in(root.joinpath(*place, "func"))
            ):
                notes.say(f"task-{task} has no events, and is left out.")
                continue
        kept.append(unit)
    return kept


def _check_filters(root: Path, units: Sequence[Unit], settings: Settings, notes: Notes) -> None:
    """A flag that suits no subject is the command's fault, and not theirs."""
    if not units:
        raise InputError(f"{root} holds no task with events. Add its `_events.tsv` files.")
    problems = [unit.problem for unit in units if unit.problem]
    if sum(isinstance(problem, NoMatchError) for problem in problems) == len(units):
        raise problems[0]
    images = [path for unit in units for run in unit.runs for path in run.parts.values()]
    if settings.echo is not None and not (problems or any("_echo-" in p.name for p in images)):
        if not settings.participant_label:
            raise InputError(f"--echo {settings.echo} matches nothing in {root}. Leave it out.")
        notes.warn("These subjects have one echo, which is fitted whatever --echo says.")
