"""From the files of one task of one subject to its runs: their echoes, parts and tables."""

import gzip
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cvdask.core.errors import InputError
from cvdask.core.notes import Note
from cvdask.core.options import SelectionOptions
from cvdask.core.records import REFERENCE_ECHO_TIME
from cvdask.io.bids.files import File
from cvdask.io.bids.sidecars import read_sidecar
from cvdask.io.bids.tables import find_confounds, find_events
from cvdask.io.bids.tedana import source_timing

_COMPARED_BYTES = 1 << 20

RunKey = tuple[tuple[int, str], tuple[tuple[str, str], ...]]


class NoMatchError(InputError):
    """A task lacks the echo, space or version that was asked for, or needs one to be chosen."""


@dataclass(frozen=True)
class BidsRun:
    """The files of one run."""

    parts: dict[str, Path]
    """By the settings that take them: mag, mag and phase, or real and imag."""
    events: Path
    confounds: Path | None
    number: int
    """Its place among the task's series, from 1. Leaving another run out doesn't change it."""
    later_echoes: tuple[dict[str, Path], ...] = ()
    source_timing: dict[str, Any] = field(default_factory=dict)
    """For a series of tedana's, what the sidecars of its input say."""

    @property
    def echoes(self) -> tuple[dict[str, Path], ...]:
        """The parts of every echo. `parts` are the first's."""
        return (self.parts, *self.later_echoes)

    @property
    def image(self) -> Path:
        """The file that stands for the run in messages."""
        return next(iter(self.parts.values()))


def run_key(file: File) -> RunKey:
    """The same for all files of a run, and in the order of the runs."""
    return _in_order(file.entities.get("run", "")), tuple(sorted(file.run.items()))


def left_out(image: Path, cause: object) -> Note:
    """The warning for a run that can't be fitted with the others."""
    return Note.warning("run-left-out", f"The run of {image.name} is left out. {cause}")


def collect_runs(
    root: Path,
    files: Sequence[File],
    task: Sequence[File],
    excluded: Collection[RunKey],
    options: SelectionOptions,
    notes: list[Note],
) -> tuple[BidsRun, ...]:
    """The runs that can be fitted, in order. The others are warned of; it raises if none is left.

    `task` holds the task's images, sidecars and events, and `files` those of the chosen version.
    """
    files = [file for file in files if run_key(file) not in excluded]
    files = [_with_echo(file, files, notes) for file in files]
    echoes = _choose_echoes(files, options, notes)
    series = {run_key(file): file.path for file in reversed(task) if file.is_image}
    runs, faults = [], {}
    for number, (key, example) in enumerate(sorted(series.items()), 1):
        images = [file for file in files if file.is_image and run_key(file) == key]
        if key in excluded:
            by = "the selection" if options.bids_filter_file else "--exclude"
            notes.append(
                Note("run-excluded", f"The run of {example.name} is left out, as {by} asks.")
            )
        elif not images:
            faults[example] = InputError(f"{example} has no series in this space and version.")
        else:
            try:
                runs.append(_run(root, images, number, echoes, options, notes))
            except InputError as error:
                faults[images[0].path] = error
    runs = _poolable(runs, options, faults)
    if not runs:
        missing = f"The series of {task[0].path} is missing. Add it, or remove that file."
        raise next(iter(faults.values()), InputError(missing))
    notes += [left_out(image, fault) for image, fault in faults.items()]
    orphans = {
        run_key(file): file.path.name
        for file in files
        if "run" in file.entities and not any(set(run_key(file)[1]) <= set(k[1]) for k in series)
    }
    notes += [
        Note.warning("run-left-out", f"{name} has no series, so its run is left out.")
        for name in orphans.values()
    ]
    first = next(file for file in files if file.path == runs[0].image)
    if runs[0].confounds is None and not _wants_no_confounds(options):
        _warn_of_no_confounds(first, options, notes)
    if len(runs[0].parts) == 1:
        _check_missing_phase(root, first, runs[0], notes)
    return tuple(runs)


def _in_order(index: str) -> tuple[int, str]:
    return len(index), index


def _with_echo(file: File, files: Sequence[File], notes: list[Note]) -> File:
    """The file with its echo's number, where its name has none and its EchoTime shows it.

    Converters leave the first echo's number out. A combination of the echoes has all beside it.
    """
    if "echo" in file.entities or not file.is_image:
        return file
    named = {
        f.entities["echo"]: f.path
        for f in files
        if f.is_image and "echo" in f.entities and f.run == file.run
    }
    if not named or "1" in named or "desc" in file.entities:
        return file
    try:
        if _echo_time(file.path) >= min(map(_echo_time, named.values())):
            return file
    except InputError as error:
        text = f"{file.path.name} may be the first echo of its run, or a combination. {error}"
        notes.append(Note.warning("echo-unnamed", text))
        return file
    notes.append(Note("echo-unnamed", f"{file.path.name} is echo 1, by its EchoTime."))
    return replace(file, entities=file.entities | {"echo": "1"})


def _choose_echoes(
    files: Sequence[File], options: SelectionOptions, notes: list[Note]
) -> Sequence[str | None]:
    """Sidecars count too, so that a missing image is an error and not a change of echo."""
    examples = {
        file.entities["echo"]: file.path
        for file in sorted(files, key=lambda file: file.is_image)
        if "echo" in file.entities and file.suffix == "bold"
    }
    echoes = sorted(examples, key=_in_order)
    wanted = options.echo
    if echoes and wanted not in (None, "all"):
        if str(wanted) not in echoes:
            raise NoMatchError(
                f"{examples[echoes[0]].parent} has no echo {wanted} of this task. "
                f"Give --echo {' or '.join(echoes)}."
            )
        return [str(wanted)]
    combined = any(file.is_image and "echo" not in file.entities for file in files)
    if not echoes or (combined and wanted is None):
        if echoes:
            notes.append(
                Note(
                    "echo-chosen",
                    "The series without `echo-` is fitted. Choose an echo, or all, with --echo.",
                )
            )
        return [None]
    if len(echoes) == 1:
        return echoes
    times = {echo: _echo_time(examples[echo]) for echo in echoes}
    if wanted or options.fits_echoes:
        return echoes
    best = min(echoes, key=lambda echo: round(abs(times[echo] - REFERENCE_ECHO_TIME), 9))
    notes.append(
        Note(
            "echo-chosen",
            f"The model takes one echo. Of {len(echoes)}, echo {best} ({1000 * times[best]:g} ms) "
            f"is fitted: it is the nearest to {1000 * REFERENCE_ECHO_TIME:g} ms. Choose another "
            "with --echo.",
        )
    )
    return [best]


def _echo_time(image: Path) -> float:
    time = read_sidecar(image).get("EchoTime")
    if not isinstance(time, int | float) or not 0 < time < 1:
        raise InputError(
            f"The sidecar of {image} has no EchoTime in seconds. Add it, or choose with --echo."
        )
    return time


def _run(
    root: Path,
    files: Sequence[File],
    number: int,
    echoes: Sequence[str | None],
    options: SelectionOptions,
    notes: list[Note],
) -> BidsRun:
    paired = [_pair(_of_echo(files, echo), notes) for echo in echoes]
    first = next(iter(paired[0].values()))
    for echo, other in zip(echoes, paired, strict=True):
        if other.keys() != paired[0].keys():
            raise InputError(
                f"Echo {echoes[0]} of {first.path} has {' and '.join(paired[0])}, but echo {echo} "
                f"has {' and '.join(other)}. Add what is missing, or choose with --echo."
            )
    events = find_events(root, first, options.raw, notes)
    if events is None:
        raise InputError(
            f"{first.path} has no events. Add its `_events.tsv`, name the study that has them "
            "with --raw, or choose other tasks with --task."
        )
    confounds = find_confounds(root, first, options.derivatives, notes)
    parts, *later = ({part: file.path for part, file in each.items()} for each in paired)
    timing = source_timing(first.path, options.derivatives)
    return BidsRun(parts, events, confounds, number, tuple(later), timing)


def _of_echo(files: Sequence[File], echo: str | None) -> list[File]:
    images = [file for file in files if file.entities.get("echo") == echo]
    if not images:
        which = f"echo {echo}" if echo else "the series without `echo-`"
        raise InputError(f"{files[0].path} lacks {which}. Add it, or choose with --echo.")
    return images


def _pair(images: Sequence[File], notes: list[Note]) -> dict[str, File]:
    found: dict[str, File] = {}
    for image in images:
        part = "phase" if image.suffix == "phase" else image.entities.get("part", "")
        if part in found and _is_unpacked(found[part].path, image.path):
            notes.append(
                Note.warning(
                    "duplicate-image", f"{found[part].path.name} is passed over for its `.gz` copy."
                )
            )
        elif part in found:
            raise InputError(
                f"{found[part].path} and {image.path.name} are the same series. Keep one."
            )
        found[part] = image
    if "" in found:
        found.setdefault("mag", found[""])
    for pair in (("mag", "phase"), ("real", "imag")):
        if all(part in found for part in pair):
            return {part: found[part] for part in pair}
    for part, other in (("phase", "mag"), ("real", "imag"), ("imag", "real")):
        if part in found:
            raise InputError(f"{found[part].path} has no part-{other} to go with it. Add that.")
    if "mag" not in found:
        raise InputError(f"{images[0].path} is of no known part. Use mag, phase, real or imag.")
    return {"mag": found["mag"]}


def _is_unpacked(plain: Path, packed: Path) -> bool:
    """Whether `plain` is what gunzip made of `packed`, by its name, header and first values."""
    try:
        with plain.open("rb") as first, gzip.open(packed) as second:
            alike = first.read(_COMPARED_BYTES) == second.read(_COMPARED_BYTES)
    except (OSError, EOFError, zlib.error):
        return False
    return alike and packed.name == f"{plain.name}.gz"


def _poolable(
    runs: Sequence[BidsRun], options: SelectionOptions, faults: dict[Path, InputError]
) -> list[BidsRun]:
    """The runs that can be pooled. Why any other can't is added to `faults`."""
    kinds = [tuple(run.parts) for run in runs]
    fullest = max(kinds, key=lambda kind: (len(kind), kinds.count(kind)), default=())
    for run in runs:
        if tuple(run.parts) != fullest:
            faults[run.image] = InputError(
                f"It has {' and '.join(run.parts)}, but another has {' and '.join(fullest)}. "
                "Add what is missing: runs are pooled."
            )
    kept = [run for run in runs if run.image not in faults]
    lacking = [run for run in kept if run.confounds is None]
    if lacking and _wants_no_confounds(options):
        return [replace(run, confounds=None) for run in kept]
    if len(lacking) < len(kept) or options.confound_columns:
        for run in lacking:
            faults[run.image] = InputError(
                f"{run.image} has no `_desc-confounds_timeseries.tsv`. Add it, name the folder "
                "that holds it with --derivatives, or give --confound-columns none."
            )
    return [run for run in kept if run.image not in faults]


def _wants_no_confounds(options: SelectionOptions) -> bool:
    return set(options.confound_columns) == {"none"}


def _warn_of_no_confounds(image: File, options: SelectionOptions, notes: list[Note]) -> None:
    if image.entities.get("desc") == "preproc" or "space" in image.entities:
        notes.append(
            Note.warning(
                "no-confounds",
                f"{image.path.name} is preprocessed, but has no confounds, so head motion may "
                "pass for activation. Add its `_desc-confounds_timeseries.tsv`, or name the folder "
                "that holds it with --derivatives.",
            )
        )
    elif options.derivatives:
        notes.append(
            Note.warning("no-confounds", f"{options.derivatives} holds no confounds for this task.")
        )


def _check_missing_phase(root: Path, image: File, run: BidsRun, notes: list[Note]) -> None:
    """`part-mag` implies a phase. Its lack is an error if any subject has one for this task."""
    magnitude = run.parts["mag"]
    if "_part-mag_" not in magnitude.name:
        return
    task = f"_task-{image.entities['task']}_"
    for pattern in ("sub-*/func/*phase*", "sub-*/ses-*/func/*phase*"):
        for path in root.glob(pattern):
            if task in path.name and ("_part-phase_" in path.name or "_phase." in path.name):
                raise InputError(
                    f"{magnitude} has no part-phase to go with it. Add that, or take `part-mag` "
                    "out of its name to fit the magnitude alone."
                )
    notes.append(
        Note.warning(
            "no-phase-part", "The series are named part-mag, but the study has no part-phase."
        )
    )
