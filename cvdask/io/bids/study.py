"""The units of a BIDS study that the options select, and checks that each filter matches."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.options import SelectionOptions
from cvdask.core.settings import flag
from cvdask.core.text import listing
from cvdask.io.bids.files import File, children, exclusions, files_in, parse_name, pooled, without
from cvdask.io.bids.filters import read_filter
from cvdask.io.bids.runs import NoMatchError
from cvdask.io.bids.subject import Listing, Unit, list_subject, units_of
from cvdask.io.bids.tables import find_events, has_rows

_LISTED = 12


def find_units(root: Path, options: SelectionOptions, notes: Notes) -> list[Unit]:
    """The units that the options select. An error in one subject is kept in its units."""
    for name in ("derivatives", "raw"):
        if (folder := getattr(options, name)) and not os.path.isdir(folder):  # noqa: PTH112
            raise InputError(f"{flag(name)} {folder} is not a folder. Check the path.")
    if options.session and "ses" in pooled(options.pool):
        raise InputError("--session and --pool ses conflict. Leave sessions out with --exclude.")
    read_filter(options.bids_filter_file, notes)
    subjects = subject_labels(root)
    labels = _chosen("participant_label", "sub", options.participant_label, subjects, root)
    listings = {label: list_subject(root, label) for label in labels}
    for label, listed in list(listings.items()):
        if not (label.isalnum() or listed.files):
            notes.warn(
                "not-a-subject",
                f"{root / f'sub-{label}'} is not a subject's folder, and is passed over.",
            )
            del listings[label]
        elif listed.leftovers:
            names = listing([path.name for path in listed.leftovers], _LISTED, width=None)
            notes.warn(
                "not-bids-name", f"Passed over, as no series has such a name in BIDS: {names}."
            )
    _check_entities(root, listings, options, notes)
    units = [unit for listed in listings.values() for unit in units_of(root, listed, options)]
    if not units and options.bids_filter_file and any(each.files for each in listings.values()):
        raise InputError(
            f"--bids-filter-file {options.bids_filter_file} leaves no series of {root}. "
            "Compare its labels with the files' names."
        )
    if not units:
        raise InputError(
            f"{root} holds no `sub-*/[ses-*/]func/*_bold.nii[.gz]`"
            f"{' for these subjects' * bool(options.participant_label)}. "
            f"Check the folder{' and --exclude' * bool(options.exclude)}."
        )
    for name, key in (("session", "ses"), ("task", "task")):
        if given := getattr(options, name):
            have = {unit.entities[key] for unit in units if key in unit.entities}
            wanted = _chosen(name, key, given, have, root, each=not options.participant_label)
            units = [
                unit
                for unit in units
                if unit.entities.get(key) in wanted or "task" not in unit.entities
            ]
    units = _without_rest(root, units, listings, options, notes)
    busy = {unit.entities["sub"] for unit in units}
    if idle := [f"sub-{label}" for label in listings if label not in busy]:
        notes.warn("nothing-to-fit", f"There is nothing to fit for {listing(idle, _LISTED)}.")
    _check_filters(root, units, options, notes)
    _offer_pooling(units, notes)
    return units


def subject_labels(root: Path) -> list[str]:
    """The labels of the study's `sub-*` folders."""
    if not os.path.isdir(root):  # noqa: PTH112
        raise InputError(f"{root} is not a folder. Give the study's BIDS folder.")
    folders = [path for path in children(root) if not os.path.isfile(path)]  # noqa: PTH113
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
        cure = f"Choose from {listing(sorted(have), _LISTED)}." if have else "Leave it out."
        raise InputError(f"{flag(name)} {unknown[0]} matches nothing in {root}. {cure}")
    return [label for label in have if label in wanted or not wanted]


def _check_entities(
    root: Path, listings: Mapping[str, Listing], options: SelectionOptions, notes: Notes
) -> None:
    """An --exclude that matches nothing is an error, or with --participant-label a warning."""
    if not (options.pool or options.exclude):
        return
    named = [file.entities for listed in listings.values() for file in listed.files]
    for key in pooled(options.pool):
        if not any(key in entities for entities in named):
            notes.warn(
                "unmatched-pool",
                f"--pool {key} changes nothing, as no series here has `{key}-` in its name.",
            )
    for text, pattern in exclusions(options.exclude).items():
        if any(pattern.items() <= entities.items() for entities in named):
            continue
        if not options.participant_label:
            raise InputError(f"--exclude {text} matches nothing in {root}. Check its entities.")
        if "sub" not in pattern or pattern["sub"] in listings:
            notes.warn("unmatched-exclude", f"--exclude {text} matches no run of these subjects.")


def _without_rest(
    root: Path,
    units: list[Unit],
    listings: Mapping[str, Listing],
    options: SelectionOptions,
    notes: Notes,
) -> list[Unit]:
    """BIDS starts the names of resting-state tasks with "rest". Those need no events.

    Converters leave a table with only a header beside them.
    """

    def has_events(file: File) -> bool:
        try:
            events = find_events(root, file, options.raw, [])
            return events is not None and has_rows(events)
        except InputError:
            return True

    kept = []
    for unit in units:
        task = unit.entities.get("task", "")
        if task.lower().startswith("rest") and not options.task:
            place = {k: v for k, v in unit.entities.items() if k in ("ses", "task")}.items()
            files = listings[unit.entities["sub"]].files
            if not any(place <= file.entities.items() and has_events(file) for file in files):
                notes.say("task-without-events", f"task-{task} has no events, and is left out.")
                continue
        kept.append(unit)
    return kept


def _offer_pooling(units: Sequence[Unit], notes: Notes) -> None:
    for key in ("dir", "acq"):
        others = [tuple(sorted(without(unit.entities, [key]).items())) for unit in units]
        if len(set(others)) < len({unit.name for unit in units}):
            notes.say(
                "fitted-apart",
                f"Series that differ in `{key}-` are fitted apart. --pool {key} pools them.",
            )


def _is_an_echo(image: Path) -> bool:
    """Whether its run has a series with `echo-`. The first echo's own name may lack that."""
    own = File(image, *parse_name(image.name))
    return any("echo" in file.entities and file.run == own.run for file in files_in(image.parent))


def _check_filters(
    root: Path, units: Sequence[Unit], options: SelectionOptions, notes: Notes
) -> None:
    """Refuse the command if a filter matches no subject, where each would fail in turn."""
    if not units:
        raise InputError(f"{root} holds no task with events. Add its `_events.tsv` files.")
    problems = [unit.problem for unit in units if unit.problem]
    if sum(isinstance(problem, NoMatchError) for problem in problems) == len(units):
        raise problems[0]
    images = [path for unit in units for run in unit.runs for path in run.parts.values()]
    if options.echo is not None and not (problems or any(map(_is_an_echo, images))):
        if not (options.participant_label or options.echo == "all"):
            raise InputError(f"--echo {options.echo} matches nothing in {root}. Leave it out.")
        notes.warn(
            "ignored-setting", "These subjects have one echo, which is fitted whatever --echo says."
        )
