"""From the files of one task of one subject to its runs: one echo, its parts paired, its tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cvdask.errors import InputError
from cvdask.io.bids_files import File, find_confounds, find_events
from cvdask.io.sidecars import read_sidecar
from cvdask.notes import WARNING
from cvdask.settings import Settings

BEST_ECHO_TIME = 0.030
"""Seconds: about the T2* of grey matter at 3 T, where BOLD contrast peaks."""


class NoMatchError(InputError):
    """A task lacks the echo or the space that was asked for, or needs one to be chosen."""


@dataclass(frozen=True)
class BidsRun:
    """The files of one run."""

    parts: dict[str, Path]
    """By the settings that take them: mag, mag and phase, or real and imag."""
    events: Path
    confounds: Path | None


def collect_runs(
    root: Path, files: Sequence[File], settings: Settings, notes: list[str]
) -> tuple[BidsRun, ...]:
    """The runs in order. `files` holds the task's images, with its sidecars and events."""
    echo = _choose_echo(files, settings.echo, notes)
    runs = []
    for number in sorted({file.entities.get("run", "") for file in files}, key=_in_order):
        own = [file for file in files if file.entities.get("run", "") == number]
        if any(file.is_image for file in own):
            runs.append(_run(root, own, echo, settings))
        elif number:
            notes.append(f"{WARNING}{own[0].path.name} has no series, so its run is left out.")
    if not runs:
        raise InputError(f"The series of {files[0].path} is missing. Add it, or remove that file.")
    _check_alike(runs, settings, notes)
    if len(runs[0].parts) == 1:
        _check_lone_magnitude(root, next(file for file in files if file.is_image), runs[0], notes)
    return tuple(runs)


def _in_order(index: str) -> tuple[int, str]:
    return len(index), index


def _choose_echo(files: Sequence[File], wanted: int | None, notes: list[str]) -> str | None:
    """Sidecars count too, so that a lost image is an error and not a change of echo."""
    examples = {
        file.entities["echo"]: file.path
        for file in sorted(files, key=lambda file: file.is_image)
        if "echo" in file.entities and file.suffix == "bold"
    }
    echoes = sorted(examples, key=_in_order)
    if echoes and wanted is not None:
        if str(wanted) not in echoes:
            raise NoMatchError(
                f"{examples[echoes[0]].parent} has no echo {wanted} of this task. "
                f"Give --echo {' or '.join(echoes)}."
            )
        return str(wanted)
    if not echoes or any(file.is_image and "echo" not in file.entities for file in files):
        if echoes:
            notes.append("The series without `echo-` is fitted. Choose an echo with --echo.")
        return None
    if len(echoes) == 1:
        return echoes[0]
    times = {echo: _echo_time(examples[echo]) for echo in echoes}
    best = min(echoes, key=lambda echo: round(abs(times[echo] - BEST_ECHO_TIME), 9))
    notes.append(
        f"Of {len(echoes)} echoes, echo {best} ({1000 * times[best]:g} ms) is fitted: it is the "
        f"nearest to {1000 * BEST_ECHO_TIME:g} ms. Choose another with --echo."
    )
    return best


def _echo_time(image: Path) -> float:
    time = read_sidecar(image).get("EchoTime")
    if not isinstance(time, int | float) or not 0 < time < 1:
        raise InputError(
            f"The sidecar of {image} has no EchoTime in seconds. Add it, or choose with --echo."
        )
    return time


def _run(root: Path, files: Sequence[File], echo: str | None, settings: Settings) -> BidsRun:
    images = [file for file in files if file.is_image and file.entities.get("echo") == echo]
    if not images:
        other = next(file.path for file in files if file.is_image)
        which = f"echo {echo}" if echo else "the series without `echo-`"
        raise InputError(f"The run of {other} lacks {which}. Add it, or choose with --echo.")
    parts = _pair(images)
    first = next(iter(parts.values()))
    events = find_events(root, first)
    if events is None:
        raise InputError(
            f"{first.path} has no events. Add its `_events.tsv`, or choose other tasks with --task."
        )
    confounds = find_confounds(root, first, settings.derivatives)
    return BidsRun({part: file.path for part, file in parts.items()}, events, confounds)


def _pair(images: Sequence[File]) -> dict[str, File]:
    found: dict[str, File] = {}
    for image in images:
        part = "phase" if image.suffix == "phase" else image.entities.get("part", "")
        if part in found:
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


def _check_alike(runs: Sequence[BidsRun], settings: Settings, notes: list[str]) -> None:
    def image(run: BidsRun) -> Path:
        return next(iter(run.parts.values()))

    fullest = max(runs, key=lambda run: len(run.parts))
    for run in runs:
        if run.parts.keys() != fullest.parts.keys():
            raise InputError(
                f"The run of {image(run)} has {' and '.join(run.parts)}, but another has "
                f"{' and '.join(fullest.parts)}. Add what is missing: runs are pooled."
            )
    lacking = [run for run in runs if run.confounds is None]
    if lacking and (len(lacking) < len(runs) or settings.confound_columns):
        raise InputError(
            f"{image(lacking[0])} has no `_desc-confounds_timeseries.tsv`. Add it, or name the "
            "folder that holds it with --derivatives."
        )
    if lacking and settings.derivatives:
        notes.append(f"{WARNING}{settings.derivatives} holds no confounds for this task.")


def _check_lone_magnitude(root: Path, image: File, run: BidsRun, notes: list[str]) -> None:
    """`part-mag` promises a phase. It is lost if the study shows any trace of one for this task."""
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
    notes.append(f"{WARNING}The series are named part-mag, but the study has no part-phase.")
