"""Whether a design can tell each of its regressors from everything else."""

from dataclasses import replace

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array, Design
from cvdask.core.text import listing
from cvdask.design.hrf import LAGS, responses
from cvdask.numerics.linalg import orthonormal, without
from cvdask.preprocess.motion_confounds import ESTIMATED

MIN_DEGREES_OF_FREEDOM = 8

# Shares of a regressor's variance that must be left, to be fitted and to pass without a warning.
_AFTER_NUISANCE = (0.01, 0.2)
_AFTER_CONDITIONS = (1e-4, 0.02)
_AFTER_ALL = 0.08
"""The share of its sum of squares about rest that a regressor must keep, to pass in silence."""
_COVERAGE = 0.1
"""The share of a response's sum of squares that the usable volumes must hold, likewise."""


def check_degrees_of_freedom(volumes: int, task: int, nuisance: int) -> None:
    """Refuse a design that leaves too little to estimate the noise from."""
    if volumes - task - nuisance < MIN_DEGREES_OF_FREEDOM:
        raise InputError(
            f"Too few volumes: {volumes} usable ones must fit {task} task and {nuisance} "
            f"baseline, drift and confound columns, and leave {MIN_DEGREES_OF_FREEDOM} "
            "degrees of freedom. Give a longer series, fewer --confound-columns, a lower "
            "--high-pass, or censor less."
        )


def check_estimable(design: Design, notes: Notes) -> None:
    """Refuse, by name, a regressor that is constant, explained away or collinear."""
    nuisance = orthonormal(design.nuisance[design.valid])
    check_degrees_of_freedom(int(design.valid.sum()), design.task.shape[2], nuisance.shape[1])
    task = design.task[:, design.valid]
    run = design.run[design.valid]
    varying = without(task, orthonormal(1.0 * (run[:, None] == np.unique(run))))
    variance = (varying**2).sum(axis=1)
    for column in np.flatnonzero((variance <= 1e-20 * (task**2).sum(axis=1)).any(axis=0)):
        raise InputError(
            f"The regressor {design.regressors[column]!r} is constant over the usable volumes of "
            "each run, so it has no effect to estimate. Check its timing and values, or remove it."
        )
    left = without(varying, nuisance)
    kept = (left**2).sum(axis=1)
    shares = (kept / variance).min(axis=0)
    _check_nuisance(design, varying, shares, notes)
    inflation = _inflation(left / np.sqrt(kept)[:, None])
    _check_conditions(design, inflation, notes)
    named = (shares < _AFTER_NUISANCE[1]) | (inflation * _AFTER_CONDITIONS[1] > 1)
    if len(design.basis) == 1:  # The lags of a block overlap, so each keeps little of its own.
        _check_rest(design, kept / inflation, named, notes)
    _check_coverage(design, notes)


def _check_rest(design: Design, own: Array, named: Array, notes: Notes) -> None:
    """`own` is the (group, regressor) sum of squares that no other column explains."""
    task = design.task[:, design.valid]
    # A ready regressor may have any offset, so its value nearest to 0 stands for rest.
    rest = design.is_ready * np.clip(0, task.min(axis=1), task.max(axis=1))[:, None]
    shares = (own / ((task - rest) ** 2).sum(axis=1)).min(axis=0)
    if names := _names(design, (shares < _AFTER_ALL) & ~named):
        notes.warn(
            "little-rest",
            f"The run can hardly tell {names} from its baseline and drift: too little of it is "
            "rest. Such a map is weak, and hangs on the response's shape. If one trial type is "
            "the rest, leave it out with --condition; a --contrast of conditions may be sound.",
        )


def _check_coverage(design: Design, notes: Notes) -> None:
    """Warn of a response that falls almost wholly outside the run, or on censored volumes."""
    if design.timing is None:
        return
    times = [
        np.arange(-LAGS[-1], volumes * tr + LAGS[-1], tr)
        for volumes, tr in zip(np.bincount(design.run), design.tr, strict=True)
    ]
    run = np.repeat(np.arange(len(times)), [len(each) for each in times])
    longer = replace(design.timing, sample_times=np.concatenate(times)[None])
    whole = (responses(longer, run, len(design.conditions))[0] ** 2).sum(axis=0)
    seen = (design.task[:, design.valid] ** 2).sum(axis=1).min(axis=0)
    if names := _names(design, seen < _COVERAGE * whole):
        notes.warn(
            "response-outside-run",
            f"The run can hardly tell {names} from its baseline: nearly all of the response "
            "falls outside the usable volumes. Check the onsets, --shift and --censor.",
        )


def _check_nuisance(design: Design, varying: Array, shares: Array, notes: Notes) -> None:
    least, quiet = _AFTER_NUISANCE
    for column in np.flatnonzero(shares < quiet):
        name = design.regressors[column]
        cause, cure = _main_cause(design, varying[0, :, column], shares[column])
        if shares[column] < least:
            raise InputError(f"The regressor {name!r} is explained away by {cause}. {cure}")
        notes.warn(
            "confounded-regressor",
            f"The regressor {name!r} loses over {1 - quiet:.0%} to {cause}. {cure}",
        )


def _main_cause(design: Design, regressor: Array, share: float) -> tuple[str, str]:
    """The drift if it alone does most of the harm, or else the most alike confound."""
    columns = design.nuisance[design.valid]
    kinds = [name.partition(":")[2] for name in design.nuisance_names]
    slow = np.array([kind == "constant" or kind.startswith("drift_") for kind in kinds])
    rest = without(regressor, orthonormal(columns[:, slow]))
    if slow.all() or rest @ rest <= 2 * share * (regressor @ regressor) + 1e-12:
        return "the high-pass filter", "Give a lower --high-pass, or 0."
    likeness = np.abs(rest @ columns) / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    worst = kinds[int(np.argmax(likeness * ~slow))]
    if worst.startswith(ESTIMATED):
        return "the motion estimates", "The head moves with the task, so expect a weak map."
    return f"the confounds, above all {worst!r}", "Choose other --confound-columns."


def _inflation(unit: Array) -> Array:
    """Each regressor's variance inflation factor, from (group, time, regressor) unit columns."""
    strength, directions = np.linalg.eigh(unit.transpose(0, 2, 1) @ unit)
    return (directions**2 / np.maximum(strength, 1e-14)[:, None]).sum(axis=2).max(axis=0)


def _check_conditions(design: Design, inflation: Array, notes: Notes) -> None:
    least, quiet = _AFTER_CONDITIONS
    cure = (
        "Keep only some with --condition: rest needs no regressor, and a trial that is listed "
        "under a general and a specific type needs only one of them."
    )
    if len(design.basis) > 1:
        cure = "--hrf fir needs onsets at varied intervals, and some rest. Else give a fixed --hrf."
    if names := _names(design, collinear := inflation * least > 1):
        lost = [
            repr(name)
            for name, matrix in design.contrasts.items()
            if len(design.weights_of(name)) > 1 and matrix[:, collinear].any()
        ]
        raise InputError(
            f"The regressors {names} are collinear: the others and the baseline add up to each. "
            + f"So the test {listing(lost)} cannot be estimated. " * bool(lost)
            + cure
        )
    if names := _names(design, inflation * quiet > 1):
        notes.warn(
            "collinear-regressors",
            f"The regressors {names} are nearly collinear: their maps will be weak. {cure}",
        )


def _names(design: Design, which: Array) -> str:
    return ", ".join(repr(design.regressors[i]) for i in np.flatnonzero(which))[:400]
