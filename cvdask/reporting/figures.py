"""The page's charts: the design, the clusters' series, timing, noise, phase and motion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvdask.core.records import Array, Design, Timing
from cvdask.diagnostics.results import (
    NoiseCheck,
    TimingCheck,
    Trace,
)
from cvdask.diagnostics.summary import displacement
from cvdask.diagnostics.timing import TR_REACH
from cvdask.reporting.charts import WIDTH, Chart, chart

MOST_LANES = 24
LANE_HEIGHT = 42
LEAST_EVENTS = 3
"""Fewer events are not averaged."""

_AVERAGE_WIDTH = 260
_BEFORE, _AFTER, _LONGEST = 4.0, 16.0, 60.0
"""The seconds that an average shows before an event's onset and after its end, and at most."""


def _over_time(
    design: Design,
    lines: Sequence[tuple[str, Array]],
    bands: Sequence[tuple[str, Array]] = (),
    **options: Any,
) -> Chart:
    """A chart over all volumes, with the runs' borders and the censored volumes shaded."""
    return chart(
        np.arange(len(design.run)),
        lines,
        bands=[*bands, ("censored", ~design.valid)],
        rules=(np.flatnonzero(np.diff(design.run)) + 0.5).tolist(),
        **options,
    )


def _by_condition(design: Design) -> Array:
    """(time, condition) the sum of each condition's regressors, in the middle group."""
    task = design.task[len(design.task) // 2]
    return task.reshape(len(task), len(design.conditions), -1).sum(axis=2)


def _signs(design: Design, name: str) -> Array:
    """(condition,) the sign of a map's weights. A test of several contrasts has no sides."""
    rows = design.weights_of(name)
    return np.sign(rows[0]) if len(rows) == 1 else np.sign(np.abs(rows).sum(axis=0))


def design_chart(design: Design) -> Chart:
    """Each condition's expected response in a lane of its own, the first on top."""
    task = _by_condition(design)[:, :MOST_LANES]
    shares = (task - task.min(axis=0)) / np.maximum(np.ptp(task, axis=0), 1e-30)
    lines = [("design", task.shape[1] - k - 0.94 + 0.54 * y) for k, y in enumerate(shares.T)]
    return _over_time(design, lines, height=LANE_HEIGHT * max(len(lines), 2) + 32, lanes=True)


def closest_pair(design: Design) -> tuple[str, str, float] | None:
    """The two conditions whose expected responses are most alike, and their correlation."""
    if len(design.conditions) < 2:
        return None
    correlation = np.triu(np.corrcoef(_by_condition(design)[design.valid].T), 1)
    first, second = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
    return design.conditions[first], design.conditions[second], float(correlation[first, second])


def trace_charts(design: Design, condition: str, trace: Trace) -> dict[str, Chart | None]:
    """Data and fit by volume, shaded where a response is expected, and their `average`."""
    bands = response_bands(design, condition)
    average = _average_chart(design, condition, trace)
    size = {"width": WIDTH - (average.width if average else 0), "height": 150}
    lines = [("data", trace.data), ("fit", trace.fit)]
    return {"chart": _over_time(design, lines, bands, **size), "average": average}


def has_sides(design: Design, name: str) -> bool:
    """Whether a map sets some events against others, as a contrast and a modulator do."""
    is_contrast = name not in design.conditions and len(design.weights_of(name)) == 1
    return is_contrast or name in design.modulators


def response_bands(design: Design, condition: str) -> list[tuple[str, Array]]:
    """The volumes where a condition of each sign is past half its own peak, whatever its weight."""
    task = _by_condition(design)
    shares = task / np.maximum(np.abs(task).max(axis=0), 1e-30)
    expected = shares @ _signs(design, condition)
    bands = [("expected", expected > 0.5)]
    return [*bands, ("opposed", expected < -0.5)] if has_sides(design, condition) else bands


def _average_chart(design: Design, condition: str, trace: Trace) -> Chart | None:
    """Data and fit around the onsets. A contrast's negative side has lines of its own."""
    timing = design.timing
    if timing is None:
        return None
    weights = _signs(design, condition)[timing.condition] * timing.amplitude
    if np.count_nonzero(weights) < LEAST_EVENTS:
        return None
    duration = float(np.median(timing.duration[weights != 0]))
    lags = np.arange(-_BEFORE, min(duration + _AFTER, _LONGEST) + 0.25, 0.5)
    lines = [
        (style + side, average_around(timing, design.run, events, lags, values))
        for side, events in (("-opposed", weights < 0), ("", weights > 0))
        for style, values in (("data", trace.data), ("fit", trace.fit))
        if events.any()
    ]
    bands = [("event", (lags >= 0) & (lags <= duration))]
    return chart(lags, lines, width=_AVERAGE_WIDTH, height=150, bands=bands)


def average_around(timing: Timing, run: Array, events: Array, lags: Array, values: Array) -> Array:
    """The mean of (time,) values at `lags` seconds from the chosen events, each in its own run."""
    times, epochs = timing.sample_times[len(timing.sample_times) // 2], []
    for number in np.unique(timing.run[events]):
        moments, rows = timing.onset[events & (timing.run == number), None] + lags, run == number
        epochs.append(np.interp(moments, times[rows], values[rows], np.nan, np.nan))
    return np.ma.masked_invalid(np.concatenate(epochs)).mean(axis=0).filled(np.nan)


def timing_chart(check: TimingCheck, tr: float) -> Chart | None:
    """The evidence for the design at each shift or, if its TR is wrong, at each TR."""
    if check.tr_scores is not None:
        factors, scores = check.tr_scores
        ends = [TR_REACH * 1.001, 1 / TR_REACH / 1.001, check.tr_factor or 1]
        near = (min(ends) <= factors) & (factors <= max(ends))
        lines, best = [("fit", 100 * scores[near] / scores.max())], factors[near] == ends[2]
        return chart(tr * factors[near], lines, bands=[("expected", best)], rules=[tr], height=140)
    if not check.conclusive or check.tr_factor not in (None, 1):
        return None
    best = (np.arange(len(check.shifts)) == check.best) & (check.fires or check.lags)
    shares = 100 * check.scores / (check.scores.max() or 1)
    return chart(check.shifts, [("fit", shares)], bands=[("expected", best)], rules=[0], height=140)


def noise_chart(design: Design, check: NoiseCheck) -> Chart:
    """The size of the residuals in percent of the baseline, with the spikes shaded."""
    lines = list(zip(("z", "y"), 100 * check.levels, strict=False))[::-1]
    return _over_time(design, lines, [("spike", check.spikes)], height=140)


def phase_figure(design: Design, phases: Array | None) -> dict[str, Any] | None:
    """The image's mean phase around its level in each run, before and after correction."""
    if phases is None:
        return None
    lines = [("before", _centred(phases[0], design)), ("after", _centred(phases[1], design))]
    return {"chart": _over_time(design, lines)} | {k: np.nanstd(y) for k, y in lines}


def _centred(phase: Array, design: Design) -> Array:
    centred = np.full(len(phase), np.nan)
    for run in np.unique(design.run[design.valid]):
        rows = (design.run == run) & design.valid
        unwrapped = np.unwrap(phase[rows])
        centred[rows] = unwrapped - unwrapped.mean()
    return centred


def motion_charts(design: Design, motion: Array | None) -> dict[str, Chart] | None:
    """The estimates by axis, and the step from each volume to the next."""
    moved = displacement(motion, design)
    if motion is None or moved is None:
        return None
    panels = {
        "Translation (mm)": list(zip("xyz", motion[:, :3].T, strict=True)),
        "Rotation (degrees)": list(zip("xyz", np.degrees(motion[:, 3:].T), strict=True)),
        "Framewise displacement (mm)": [("data", moved)],
    }
    return {title: _over_time(design, lines, height=120) for title, lines in panels.items()}
