"""The parts of a design: sampling times, censoring, baseline, drift and confounds."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array, Columns, Design, Run
from cvdask.design.estimability import check_estimable
from cvdask.design.hrf import retimed

_CENSOR = re.compile(r"(?:([0-9]{1,9}):)?([0-9]{1,9})(?:-([0-9]{1,9}))?")


def sample_times(runs: Sequence[Run], by_slice: bool) -> tuple[Array, Array | None]:
    """(group, time) seconds into its run at which each volume is sampled; each slice's group."""
    slices = max(len(run.slice_times or ()) for run in runs) if by_slice else 0
    offsets = np.array(
        [(slices and run.slice_times) or [run.start_time] * max(slices, 1) for run in runs]
    )
    distinct, group = np.unique(offsets.round(4), axis=1, return_inverse=True)
    times = [
        offset[:, None] + run.tr * np.arange(run.volumes)
        for offset, run in zip(distinct, runs, strict=True)
    ]
    return np.hstack(times), group.ravel() if distinct.shape[1] > 1 else None


def uncensored(runs: Sequence[Run], censor: Sequence[str]) -> list[Array]:
    """Each run's valid volumes, given ranges such as `7`, `0-3` or `2:10-12`."""
    valid = [np.ones(run.volumes, dtype=bool) for run in runs]
    for text in (part.replace(" ", "") for item in censor for part in item.split(",")):
        match = _CENSOR.fullmatch(text)
        if not match or int(match[2]) > int(match[3] or match[2]):
            raise InputError(
                f"--censor is {text!r:.40}. Give a volume or range: 7, 0-3 or 2:10-12."
            )
        if match[1] is None and len(runs) > 1:
            raise InputError(f"--censor {text} names none of the {len(runs)} runs. Give 1:{text}.")
        number, first, last = int(match[1] or 1), int(match[2]), int(match[3] or match[2])
        if not 1 <= number <= len(runs):
            raise InputError(f"--censor {text} names run {number}. Give one from 1 to {len(runs)}.")
        if last >= len(valid[number - 1]):
            raise InputError(
                f"--censor {text} is past the end of {runs[number - 1].names[0]}. "
                f"Give volumes from 0 to {len(valid[number - 1]) - 1}."
            )
        valid[number - 1][first : last + 1] = False
    return valid


def drift_order(run: Run, high_pass: float) -> int:
    """How many of the run's cosines are no faster than `high_pass` Hz."""
    return min(int(2 * run.volumes * run.tr * high_pass + 1e-9), run.volumes - 1)


def baseline_and_drift(run: Run, high_pass: float) -> Columns:
    """A constant, and the discrete cosines up to `high_pass` Hz."""
    angle = np.pi * (np.arange(run.volumes) + 0.5) / run.volumes
    orders = range(1, drift_order(run, high_pass) + 1)
    return {"constant": np.ones(run.volumes)} | {f"drift_{k}": np.cos(k * angle) for k in orders}


def standardised(confounds: Columns, valid: Array) -> Columns:
    """Confounds that vary, centred and scaled over the valid volumes, and zero at the others."""
    columns = {}
    for name, values in confounds.items():
        used = values[valid]
        if used.size and np.ptp(used) > 1e-12 * np.abs(used).max():
            columns[name] = np.where(valid, values - used.mean(), 0) / used.std()
    return columns


def by_run(
    runs: Sequence[Sequence[tuple[str, Array]]], run: Array
) -> tuple[Array, tuple[str, ...]]:
    """Each run's named columns as columns of the whole series, zero in the other runs."""
    named = [(number, *column) for number, columns in enumerate(runs) for column in columns]
    matrix = np.zeros((len(run), len(named)))
    for column, (number, _, values) in enumerate(named):
        matrix[run == number, column] = values
    return matrix, tuple(f"run-{number + 1}:{name}" for number, name, _ in named)


def amend_design(design: Design, valid: Array, motion: Columns) -> Design:
    """Add what ingest found, invalid volumes and motion's confounds, and check what results."""
    design, notes = replace(design, valid=design.valid & valid), Notes(design.notes)
    check_estimable(design, notes)
    if motion:
        runs = []
        for number in range(len(design.tr)):
            rows = design.run == number
            own = {name: values[rows] for name, values in motion.items()}
            runs.append(list(standardised(own, design.valid[rows]).items()))
        columns, names = by_run(runs, design.run)
        fuller = replace(
            design,
            nuisance=np.hstack([design.nuisance, columns]),
            nuisance_names=design.nuisance_names + names,
        )
        try:
            check_estimable(fuller, notes)
            design = fuller
        except InputError:
            notes.warn(
                "motion-confounds-dropped",
                "The motion estimates are not used as confounds: the head moves with the task, or "
                "the series is too short. Movement may still pass for activation.",
            )
    return replace(design, notes=tuple(notes))


def shifted(design: Design, seconds: float) -> Design:
    """The design with every response `seconds` later. Ready regressors are interpolated."""
    if design.timing is not None:
        timing = replace(design.timing, onset=design.timing.onset + seconds)
        task = retimed(design, timing)
        return replace(design, task=task, timing=timing)
    from scipy import ndimage

    task = np.empty(design.task.shape)
    for number, tr in enumerate(design.tr):
        rows = design.run == number
        for group, column in product(range(len(task)), range(len(design.regressors))):
            values = design.task[group, rows, column]
            task[group, rows, column] = ndimage.shift(values, seconds / tr, float, mode="nearest")
    return replace(design, task=task)
