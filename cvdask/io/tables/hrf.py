"""A sampled haemodynamic response function."""

from typing import Any

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array
from cvdask.io.tables.reader import Table, read_table

_FORM = "Give two columns: seconds after a brief event, and the response then."
_TIMES = ("time", "t", "seconds", "lag", "onset")
_RESPONSES = ("hrf", "response", "value", "amplitude", "bold", "signal", "mean", "estimate")
_PEAKS = (1.0, 16.0)
"""Seconds. An earlier or later peak is likelier to come from wrong times than from a brain."""
_NEGLIGIBLE = 0.05


def read_hrf(source: Any, trs: set[float], longest: float, notes: Notes) -> tuple[Array, Array]:
    """Rising times in seconds, and the values. Only `longest` seconds of it can be used."""
    table = read_table(source, "HRF", notes)
    times, values = _columns(table, trs, notes)
    for row in np.flatnonzero(np.isnan(times + values)):
        raise InputError(f"{table.place(row)} lacks a value. {_FORM}")
    if len(times) < 3 or not np.ptp(values):
        raise InputError(f"{table.name} holds no curve: it is flat, or has under 3 rows. {_FORM}")
    for row in np.flatnonzero(np.diff(times) <= 0) + 1:
        raise InputError(f"{table.place(row)} is no later than the row before it. {_FORM}")
    size = np.abs(values) / np.abs(values).max()
    peak = times[size.argmax()]
    if not _PEAKS[0] <= peak <= _PEAKS[1]:
        raise InputError(
            f"The HRF in {table.name} peaks after {peak:g} s, and not within {_PEAKS[0]:g} to "
            f"{_PEAKS[1]:g} s. {_FORM}"
        )
    if peak == times[-1]:
        raise InputError(f"The HRF in {table.name} is largest in its last row. {_FORM}")
    if (size[(times < 0) | (times > longest)] > _NEGLIGIBLE).any():
        notes.warn(
            "hrf-cut", f"The HRF in {table.name} is used only from 0 to {longest:g} s, and is cut."
        )
    if values[size.argmax()] < 0:
        notes.warn(
            "hrf-negative",
            f"The HRF in {table.name} peaks below zero, so a positive effect is a fall in signal.",
        )
    notes.say("hrf-file", f"The HRF in {table.name} peaks after {peak:g} s.")
    return times, values


def _columns(table: Table, trs: set[float], notes: Notes) -> tuple[Array, Array]:
    if len(table.columns) > 1:
        time, response = _time_and_response(table, notes)
        return table.numbers(time), table.numbers(response)
    if len(trs) > 1:
        raise InputError(f"{table.name} has no times, and the runs differ in their TR. {_FORM}")
    notes.warn(
        "hrf-without-times",
        f"{table.name} has no times, so its rows are taken to be one TR ({min(trs):g} s) apart, "
        "from 0. If they are not, add a first column of seconds.",
    )
    return min(trs) * np.arange(len(table.lines)), table.numbers(0)


def _time_and_response(table: Table, notes: Notes) -> tuple[int, int]:
    """The two columns by their names. Else the times are the column that only rises."""
    time, response = (
        next((found for found in map(table.find, names) if found is not None), None)
        for names in (_TIMES, _RESPONSES)
    )
    if len(table.columns) == 2:
        return time or 0, 1 - (time or 0)
    columns = table.numeric_columns(notes)
    rising = [column for column in columns if (np.diff(table.numbers(column)) > 0).all()]
    curves = [column for column in columns if column not in (*rising, time)]
    if time is None and len(rising) != 1:
        raise InputError(
            f"{table.name} has {len(table.columns)} columns, and it is unclear which holds the "
            "seconds. Add a header that calls that one `time`, and the response `hrf`."
        )
    if not curves:
        raise InputError(f"{table.name} holds no curve that rises and falls. {_FORM}")
    chosen = curves[0] if response is None else response
    text = f"The HRF is the column {table.labels[chosen]!r:.40} of {table.name}"
    if response is None and len(curves) > 1:
        notes.warn("hrf-column", f"{text}, the first of its curves. For another, call that `hrf`.")
    else:
        notes.say("hrf-column", f"{text}.")
    return rising[0] if time is None else time, chosen
