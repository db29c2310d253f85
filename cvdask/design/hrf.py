"""Expected responses: events convolved with a haemodynamic response function.

A block's response is the difference of two step responses, so it is worked out at the very moments
of sampling, with no grid for onsets to be rounded to.
"""

import math
from functools import cache

import numpy as np

from cvdask.core.records import Array, Design, Timing

REFERENCE_BLOCK = 20.0
"""Seconds. The response to a block this long, of amplitude 1, peaks at 1."""

IMPULSE_WORTH = 1.0
"""Seconds. An event of duration 0 gives as much response, in area, as a block this long."""

LAGS = np.linspace(0.0, 32.0, 6401)
"""Seconds after an impulse at which a response function is sampled."""

FIR_SPAN = 20.0
"""Seconds after an impulse that the lags of a finite impulse response reach, at least."""

_DECIMALS = 6
"""Of a second, so that rounding cannot move an impulse at a volume's very time to another bin."""

GLOVER_PEAK = 5.25
"""Seconds from an impulse to the peak of Glover's response."""


def _glover(t: Array) -> Array:
    peak = (t / 5.4) ** 6 * np.exp(-(t - 5.4) / 0.9)
    return peak - 0.35 * (t / 10.8) ** 12 * np.exp(-(t - 10.8) / 0.9)


def _spm(t: Array) -> Array:
    return np.exp(-t) * (t**5 / math.gamma(6) - t**15 / math.gamma(16) / 6)


_SHAPES = {"glover": _glover, "spm": _spm, "learned": _glover}


def responses(timing: Timing, run: Array, conditions: int) -> Array:
    """(group, time, regressor) responses; `run` is the run of each volume."""
    if timing.lags:
        tasks = [_delayed(timing, run, conditions, lag) for lag in timing.lags]
    else:
        tasks = [_convolve(timing, run, conditions, *each) for each in _basis(timing)]
    return np.stack(tasks, axis=3).reshape(*timing.sample_times.shape, -1)


def retimed(design: Design, timing: Timing) -> Array:
    """A design's `task` for another timing of its events. Ready regressors stay as they are."""
    task = responses(timing, design.run, len(design.conditions))
    task[..., design.is_ready] = design.task[0][:, design.is_ready]
    return task


def peak_response(duration: float, timing: Timing) -> float:
    """The largest value of the regressor of one event of amplitude 1."""
    if timing.lags:
        return 1.0
    impulse, step = _basis(timing)[0]
    block = step - np.interp(LAGS - duration, LAGS, step)
    return float(np.abs(block if duration else IMPULSE_WORTH * impulse).max())


def fir_lags(tr: float) -> tuple[float, ...]:
    """Seconds from 0, in steps of whole TRs that come to 1 s or more."""
    width = tr * math.ceil(1 / tr - 1e-9)
    return tuple(width * number for number in range(1 + math.ceil(FIR_SPAN / width - 1e-9)))


def _delayed(timing: Timing, run: Array, conditions: int, lag: float) -> Array:
    """(group, time, condition) how much of an event is in the bin from `lag` before a volume.

    A whole bin counts 1, and so does all of an event that is shorter than a bin.
    """
    task, width = np.zeros((*timing.sample_times.shape, conditions)), timing.lags[1]
    for event, number in enumerate(timing.run):
        rows = slice(*np.searchsorted(run, (number, number + 1)))
        start = (timing.sample_times[:, rows] - lag - timing.onset[event]).round(_DECIMALS)
        end = (start + width).round(_DECIMALS)
        if duration := timing.duration[event]:
            share = (end.clip(0, duration) - start.clip(0, duration)) / min(duration, width)
        else:
            share = (start <= 0) & (end > 0)
        task[:, rows, timing.condition[event]] += timing.amplitude[event] * share
    return task


def sampled(times: Array, values: Array) -> Array:
    """A sampled HRF as `Timing.curves`. It starts from 0, and is 0 after its last sample."""
    from scipy.interpolate import Akima1DInterpolator

    if times[0] > 0:
        times, values = np.append(0, times), np.append(0, values)
    return _scaled(np.nan_to_num(Akima1DInterpolator(times, values, method="makima")(LAGS)))


def _basis(timing: Timing) -> list[tuple[Array, Array]]:
    return [_named(timing.hrf)] if timing.curves is None else list(map(_kernels, timing.curves))


def _convolve(timing: Timing, run: Array, conditions: int, impulse: Array, step: Array) -> Array:
    """(group, time, condition) responses for one basis function."""
    task = np.zeros((*timing.sample_times.shape, conditions))
    for number in np.unique(timing.run):
        rows, own = run == number, timing.run == number
        onset, duration = timing.onset[own], timing.duration[own]
        amplitude, condition = timing.amplitude[own], timing.condition[own]
        brief = duration == 0
        parts = (
            (impulse, onset, IMPULSE_WORTH * amplitude * brief),
            (step, onset, amplitude * ~brief),
            (step, onset + duration, -amplitude * ~brief),
        )
        for group, times in enumerate(timing.sample_times[:, rows]):
            for kernel, start, weight in parts:
                task[group, rows] += _superpose(kernel, times, start, weight, condition, conditions)
    # Steps that cancel leave rounding dust, and a run without a condition must be exactly zero.
    task[np.abs(task) < 1e-12 * np.abs(task).max(axis=1, keepdims=True)] = 0
    return task


def _kernels(curve: Array) -> tuple[Array, Array]:
    """The responses to an impulse, which ends at 0, and to a step."""
    step = np.append(0, np.cumsum((curve[1:] + curve[:-1]) / 2 * np.diff(LAGS)))
    return np.append(curve[:-1], 0), step


@cache
def _named(hrf: str) -> tuple[Array, Array]:
    """The kernels of a canonical HRF, in units of the reference response's peak."""
    impulse, step = _kernels(_SHAPES[hrf](LAGS))
    return impulse / _reference_peak(step), step / _reference_peak(step)


def stretched(factor: float) -> Array:
    """Glover's HRF as `Timing.curves`, slower by a factor. The reference response peaks at 1."""
    return _scaled(_glover(LAGS / factor))


def _scaled(curve: Array) -> Array:
    return curve[None] / _reference_peak(_kernels(curve)[1])


def _reference_peak(step: Array) -> float:
    return np.abs(step - np.interp(LAGS - REFERENCE_BLOCK, LAGS, step)).max()


def _superpose(
    kernel: Array, times: Array, start: Array, weight: Array, column: Array, columns: int
) -> Array:
    """Sum weighted copies of `kernel`, which keeps its last value for ever, at rising `times`."""
    total = np.zeros((len(times) + 1, columns))
    first = np.searchsorted(times, start)
    settled = np.searchsorted(times, start + LAGS[-1])
    np.add.at(total, (settled, column), weight * kernel[-1])
    total = total.cumsum(axis=0)
    lags = np.arange((settled - first).max())[:, None]
    lag, live = np.nonzero((lags < settled - first) & (weight != 0))
    rows = first[live] + lag
    values = np.interp(times[rows] - start[live], LAGS, kernel)
    np.add.at(total, (rows, column[live]), weight[live] * values)
    return total[:-1]
