"""Whether a design can tell each of its conditions from everything else."""

import numpy as np

from cvdask.errors import InputError
from cvdask.notes import Notes
from cvdask.prepare.motion_confounds import ESTIMATED
from cvdask.records import Array, Design

MIN_DEGREES_OF_FREEDOM = 8

# Shares of a regressor's variance that must be left, to be fitted and to pass without a warning.
_AFTER_NUISANCE = (0.01, 0.2)
_AFTER_CONDITIONS = (1e-4, 0.02)


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis of the columns' span, whatever their scales."""
    norms = np.linalg.norm(columns, axis=0)
    basis, strength, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], False)
    return basis[:, strength > 1e-8 * strength.max(initial=0)]


def without(columns: Array, basis: Array) -> Array:
    """What is left of `columns` once an orthonormal `basis` is removed."""
    return columns - basis @ (basis.T @ columns)


def check_degrees_of_freedom(volumes: int, conditions: int, nuisance: int) -> None:
    """Refuse a design that leaves too little to estimate the noise from."""
    if volumes - conditions - nuisance < MIN_DEGREES_OF_FREEDOM:
        raise InputError(
            f"Too few volumes: {volumes} usable ones must fit {conditions} task and {nuisance} "
            f"baseline, drift and confound columns, and leave {MIN_DEGREES_OF_FREEDOM} "
            "degrees of freedom. Give a longer series, fewer --confound-columns, a lower "
            "--high-pass, or censor less."
        )


def check_estimable(design: Design, notes: Notes) -> None:
    """Refuse, by name, a regressor that is constant, explained away or collinear."""
    nuisance = orthonormal(design.nuisance[design.valid])
    check_degrees_of_freedom(int(design.valid.sum()), len(design.conditions), nuisance.shape[1])
    task = design.task[:, design.valid]
    run = design.run[design.valid]
    varying = without(task, orthonormal(1.0 * (run[:, None] == np.unique(run))))
    variance = (varying**2).sum(axis=1)
    for column in np.flatnonzero((variance <= 1e-20 * (task**2).sum(axis=1)).any(axis=0)):
        raise InputError(
            f"The regressor {design.conditions[column]!r} is constant over the usable volumes of "
            "each run, so it has no effect to estimate. Check its timing and values, or remove it."
        )
    left = without(varying, nuisance)
    _check_nuisance(design, varying, ((left**2).sum(axis=1) / variance).min(axis=0), notes)
    _check_conditions(design, left / np.linalg.norm(left, axis=1, keepdims=True), notes)


def _check_nuisance(design: Design, varying: Array, shares: Array, notes: Notes) -> None:
    least, quiet = _AFTER_NUISANCE
    for column in np.flatnonzero(shares < quiet):
        name = design.conditions[column]
        cause, cure = _blame(design, varying[0, :, column], shares[column])
        if shares[column] < least:
            raise InputError(f"The regressor {name!r} is explained away by {cause}. {cure}")
        notes.warn(f"The regressor {name!r} loses over {1 - quiet:.0%} to {cause}. {cure}")


def _blame(design: Design, regressor: Array, share: float) -> tuple[str, str]:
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


def _check_conditions(design: Design, unit: Array, notes: Notes) -> None:
    least, quiet = _AFTER_CONDITIONS
    strength, directions = np.linalg.eigh(unit.transpose(0, 2, 1) @ unit)
    inflation = (directions**2 / np.maximum(strength, 1e-14)[:, None]).sum(axis=2).max(axis=0)
    for limit in (least, quiet):
        names = ", ".join(repr(design.conditions[i]) for i in np.flatnonzero(inflation * limit > 1))
        if names and limit == least:
            raise InputError(
                f"The regressors {names:.400} are collinear: the others and the baseline add up "
                "to each. Merge them or remove one; rest needs no regressor."
            )
        if names:
            notes.warn(
                f"The regressors {names:.400} are nearly collinear: their maps will be weak."
            )
