"""Which of the given series are the echoes of one run, and whether they belong together."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Grid, Run
from cvdask.io.bids.sidecars import name_entities
from cvdask.io.nifti.grids import SAME_PLACE, separation, shape_text
from cvdask.io.nifti.timing import Sidecar, is_number, same_time

MAX_ECHOES = 16

_NUMBER = re.compile(r"(?<![a-z])(?<!multi.)echo[-_]?([0-9]{1,3})(?!\.?[0-9]|m[sm])", re.IGNORECASE)
_CLOCK = re.compile(r"([0-9]{1,2}):([0-9]{1,2}):([0-9]{1,2})")
_RUN_ENTITIES = ("sub", "ses", "task", "acq", "dir", "run")
_LEAST_SPACING = 0.003
"""Seconds. No image is read out faster, so series whose echo times are closer are runs."""
_SAME_START = 5
"""Seconds by which the `AcquisitionTime` of one run's echoes may differ."""
_GIVE_TIMES = "give --echo-time for each echo"


@dataclass(frozen=True, eq=False)
class Opened:
    """One series as it was given: a run, or one of its echoes."""

    run: Run
    grid: Grid
    sidecar: Sidecar
    trusts_name: bool = True

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.run.names[0]

    @property
    def number(self) -> int | None:
        """The echo number in its file's name, unless the sidecars outrank that."""
        found = _NUMBER.search(Path(self.name).name)
        return int(found[1]) if found and self.trusts_name else None

    @property
    def time(self) -> float | None:
        """The echo time in its sidecar."""
        return time if is_number(time := self.sidecar.get("EchoTime")) else None


def join_echoes(given: Sequence[Opened], times: Sequence[float], notes: Notes) -> list[Opened]:
    """The runs, each with its later echoes. `times` are those of --echo-time, if any."""
    if _names_mislead(given):
        given = [replace(each, trusts_name=False) for each in given]
    groups = _in_rows(given, times, notes) if times else _recognised(given)
    fullest = max(groups, key=len)
    for group in groups:
        if len(group) < len(fullest):
            raise InputError(
                f"The run of {group[0].name} lacks an echo: it has {len(group)}, and the run of "
                f"{fullest[0].name} has {len(fullest)}. Give every run all its echoes."
            )
    if len(fullest) == 1:
        return list(given)
    if len(fullest) > MAX_ECHOES:
        raise InputError(
            f"The run of {fullest[0].name} has {len(fullest)} echoes, past the limit of "
            f"{MAX_ECHOES}. Give fewer."
        )
    runs = [_joined(group, times or _stated_times(group)) for group in groups]
    for each in runs:
        listed = ", ".join(f"{1000 * time:g}" for time in each.run.echo_times)
        notes.say("echoes", f"{len(fullest)} echoes are fitted together, at {listed} ms.")
    return runs


def _names_mislead(given: Sequence[Opened]) -> bool:
    """Whether the sidecars give every echo time, and the names don't tell the echoes apart.

    A converter may leave the first echo unnumbered, and a protocol's name may look like a number.
    """
    if any(each.time is None for each in given):
        return False
    if any(each.number is None for each in given):
        return True
    is_bids = all("echo" in name_entities(each.name)[0] for each in given)
    repeats = len({each.number for each in given}) < len({each.time for each in given})
    return repeats and not is_bids and len(_by_key(given)) == len(given)


def _in_rows(given: Sequence[Opened], times: Sequence[float], notes: Notes) -> list[list[Opened]]:
    count = len(times)
    if len(given) % count:
        raise InputError(
            f"There are {count} --echo-time, and {len(given)} series from {given[0].name} on, so "
            f"an echo is missing. Give {count} series for each run, in the order of the times."
        )
    groups = [list(given[first : first + count]) for first in range(0, len(given), count)]
    row = {each: number for number, group in enumerate(groups) for each in group}
    for named in _by_key([each for each in given if each.number is not None]):
        if apart := [each for each in named if row[each] != row[named[0]]]:
            raise InputError(
                f"{named[0].name} and {apart[0].name} are named as echoes of one run, and "
                f"--echo-time makes them two runs. List each run's echoes in a row, and "
                f"{_GIVE_TIMES}."
            )
    if count == 1:
        notes.warn("ignored-setting", "With one --echo-time each series is a run, fitted as it is.")
        return groups
    for group in groups:
        for each, time in zip(group, times, strict=True):
            if _run_entities(each) != _run_entities(group[0]):
                raise InputError(
                    f"{group[0].name} and {each.name} are named as two runs, and --echo-time makes "
                    "them echoes of one. List each run's echoes in a row."
                )
            if each.time is not None and not any(
                abs(each.time * unit - time) < 1e-3 for unit in (1, 1e-3)
            ):
                notes.warn(
                    "echo-time-differs",
                    f"--echo-time {time:g} is used for {each.name}, whose sidecar says "
                    f"{each.time:g}. Check the order of the echoes.",
                )
    return groups


def _run_entities(series: Opened) -> tuple[str | None, ...]:
    entities = name_entities(series.name, strict=False)[0]
    return tuple(entities.get(key) for key in _RUN_ENTITIES)


def _recognised(given: Sequence[Opened]) -> list[list[Opened]]:
    groups = [
        part
        for group in _by_key(given)
        for part in ([group] if _are_echoes(group) else [[each] for each in group])
    ]
    return sorted(groups, key=lambda group: given.index(group[0]))


def _by_key(given: Sequence[Opened]) -> list[list[Opened]]:
    """Series whose names differ only in the echo's number, or else name no different runs.

    An echo that comes again starts another run.
    """
    groups: dict[Hashable, list[Opened]] = defaultdict(list)
    seen: Counter[Hashable] = Counter()
    for each in given:
        run: Hashable = _run_entities(each)
        echo = each.number
        if echo is not None:
            run = _without_echo(each.name)
        key = run, each.time if echo is None else echo
        groups[run, seen[key]].append(each)
        seen[key] += 1
    return list(groups.values())


def _without_echo(name: str) -> Hashable:
    entities = name_entities(name)[0]
    if "echo" not in entities:
        return _NUMBER.sub("", name).removesuffix(".gz")
    folder = _NUMBER.sub("", str(Path(name).parent))
    return folder, frozenset(pair for pair in entities.items() if pair[0] not in ("echo", "part"))


def _are_echoes(group: list[Opened]) -> bool:
    """Where the names have no echo's number, the sidecars must show one acquisition."""
    if group[0].number is not None:
        return True
    times = sorted(each.time for each in group if each.time is not None)
    clocks = [_CLOCK.search(str(each.sidecar.get("AcquisitionTime"))) for each in group]
    starts = [3600 * int(c[1]) + 60 * int(c[2]) + int(c[3]) for c in clocks if c]
    return (
        len(times) == len(group)
        and all(late - early >= _LEAST_SPACING for early, late in pairwise(times))
        and (not starts or max(starts) - min(starts) <= _SAME_START)
    )


def _stated_times(group: list[Opened]) -> list[float]:
    stated = [each.number or each.sidecar.get("EchoNumber") for each in group]
    numbers = sorted(number for number in stated if isinstance(number, int))
    for number, following in pairwise(numbers):
        if following > number + 1:
            raise InputError(
                f"The run of {group[0].name} lacks echo {number + 1}. Add it. To do without it, "
                f"{_GIVE_TIMES}, or in a batch choose one echo."
            )
    times = []
    for each in group:
        if each.time is None or each.time <= 0:
            raise InputError(
                f"{each.name} is one of {len(group)} echoes, and has no EchoTime in seconds. "
                f"Add that to its sidecar, or {_GIVE_TIMES}."
            )
        if each.time >= 1:
            raise InputError(
                f"The sidecar of {each.name} has an EchoTime of {each.time:g}, which looks like "
                f"milliseconds. Write it in seconds, as {each.time / 1000:g}."
            )
        times.append(each.time)
    return times


def _joined(group: list[Opened], times: Sequence[float]) -> Opened:
    """The earliest echo stands for the run."""
    timed = sorted(zip(times, group, strict=True), key=lambda pair: pair[0])
    for (early, first), (late, second) in pairwise(timed):
        if same_time(early, late):
            raise InputError(
                f"The echoes {first.name} and {second.name} have the same echo time, {early:g} s. "
                "Give each its own, in its sidecar or by --echo-time."
            )
    files = [name for each in group for part in each.run.parts if (name := part.get_filename())]
    for name in (name for name in files if files.count(name) > 1):
        raise InputError(f"{name} is given as more than one echo. Give each echo its file.")
    first, *later = (each for _, each in timed)
    for each in later:
        _check_pair(first, each)
    run = replace(
        first.run,
        echo_times=tuple(float(time) for time, _ in timed),
        later_echoes=tuple(each.run for each in later),
    )
    return replace(first, run=run)


def _check_pair(first: Opened, other: Opened) -> None:
    fault = None
    if other.grid.shape != first.grid.shape:
        shapes = f"{shape_text(first.grid.shape)} and {shape_text(other.grid.shape)}"
        fault = f"are on different grids, {shapes}"
    elif (apart := separation(first.grid, other.grid)) > SAME_PLACE:
        fault = f"are on different grids: their affines are up to {apart:.2f} voxels apart"
    elif other.run.volumes != first.run.volumes:
        fault = f"differ in length, with {first.run.volumes} and {other.run.volumes} volumes"
    elif not same_time(other.run.tr, first.run.tr):
        fault = f"differ in TR, with {first.run.tr:g} and {other.run.tr:g} s"
    if fault:
        raise InputError(
            f"The echoes {first.name} and {other.name} {fault}. "
            "Give the echoes of one run, all processed alike."
        )
