"""Parametric modulators: a condition's events once more, with a centred column as amplitudes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array, Timing
from cvdask.core.text import listing, split_modulator


class FlatModulatorError(InputError):
    """A modulator whose values do not vary, so that it has no effect to estimate."""

    modulator = ""
    """As it was asked for."""


def with_modulators(
    timing: Timing, conditions: Sequence[str], values: dict[str, Array], notes: Notes
) -> tuple[tuple[str, ...], Timing]:
    """Add a condition for each modulator. Its (event,) `values` are NaN at all other events."""
    names = list(conditions)
    parts = [(np.arange(len(timing.onset)), timing.amplitude, timing.condition)]
    for text, column in values.items():
        if not (found := split_modulator(text, conditions)):
            raise InputError(
                f"--modulator {text!r:.80} names no condition. Write it as 'CONDITION:COLUMN', "
                f"with one of {listing(map(repr, conditions), 20)}."
            )
        if (name := ":".join(found)) in conditions:
            raise InputError(f"--modulator {name!r} is also a condition's name. Rename its column.")
        if name not in names:
            own = timing.condition == conditions.index(found[0])
            rows = np.flatnonzero(own & ~np.isnan(column))
            centred = _centred(column[rows], timing.run[rows])
            if not centred.any():
                fault = "is constant within each run" if len(rows) else "is n/a for every event"
                error = FlatModulatorError(
                    f"The modulator {name!r} {fault}, so it has no effect to estimate. "
                    "Choose a column that differs between that condition's events."
                )
                error.modulator = text
                raise error
            parts.append((rows, centred, np.full(len(rows), len(names))))
            names.append(name)
            _describe(name, centred, int(own.sum()), notes)
    rows, amplitude, condition = map(np.concatenate, zip(*parts, strict=True))
    copied = {key: getattr(timing, key)[rows] for key in ("onset", "duration", "run")}
    return tuple(names), replace(timing, amplitude=amplitude, condition=condition, **copied)


def _centred(values: Array, run: Array) -> Array:
    """Within each run, so that runs which differ in their responses do not pass for a slope."""
    centred = np.zeros(len(values))
    for rows in (run == number for number in np.unique(run)):
        if np.ptp(values[rows]) > 1e-12 * np.abs(values[rows]).max():
            centred[rows] = values[rows] - values[rows].mean()
    return centred


def _describe(name: str, centred: Array, events: int, notes: Notes) -> None:
    gaps = events - len(centred)
    notes.say(
        "modulator",
        f"The modulator {name!r} is centred in each run (SD {centred.std():.3g}), and its effect "
        "is the change for one unit of the column."
        + f" {gaps} of its {events} events have n/a, and count in the main effect alone."
        * bool(gaps),
    )
