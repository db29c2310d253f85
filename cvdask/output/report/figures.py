"""The page's charts: the design, the clusters' series, the timing check, phase and motion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvdask.output.report.charts import Chart, chart
from cvdask.output.report.evidence import Evidence, TimingCheck, Trace
from cvdask.output.report.summary import displacement
from cvdask.records import Array, Design

MOST_LANES = 24
LANE_HEIGHT = 38


def _over_time(
    design: Design,
    lines: Sequence[tuple[str, Array]],
    bands: Sequence[tuple[str, Array]] = (),
    **options: Any,
) -> Chart:
    """A chart over all volumes, with the runs' borders and the censored volumes marked."""
    return chart(
        np.arange(len(design.run)),
        lines,
        bands=[*bands, ("censored", ~design.valid)],
        rules=(np.flatnonzero(np.diff(design.run)) + 0.5).tolist(),
        **options,
    )


def design_chart(design: Design) -> Chart:
    """Each condition's expected response in a lane of its own, the first on top."""
    task = design.task[len(design.task) // 2, :, :MOST_LANES]
    shares = (task - task.min(axis=0)) / np.maximum(np.ptp(task, axis=0), 1e-30)
    lines = [("design", task.shape[1] - k - 0.92 + 0.55 * y) for k, y in enumerate(shares.T)]
    return _over_time(design, lines, height=LANE_HEIGHT * max(len(lines), 2) + 32, lanes=True)


def closest_pair(design: Design) -> tuple[str, str, float] | None:
    """The two conditions whose expected responses are most alike, and their correlation."""
    if len(design.conditions) < 2:
        return None
    correlation = np.triu(np.corrcoef(design.task[0, design.valid].T), 1)
    first, second = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
    return design.conditions[first], design.conditions[second], correlation[first, second]


def trace_chart(design: Design, condition: str, trace: Trace) -> Chart:
    """Data and fit, shaded where the response to the condition is expected."""
    expected = design.task[len(design.task) // 2] @ design.contrasts[condition]
    bands = [("expected", expected > 0.5 * np.abs(expected).max())]
    if condition not in design.conditions:
        bands.append(("opposed", expected < -0.5 * np.abs(expected).max()))
    return _over_time(design, [("data", trace.data), ("fit", trace.fit)], bands, height=150)


def timing_chart(check: TimingCheck) -> Chart:
    """The voxels that follow the design at each shift."""
    best = (np.arange(len(check.shifts)) == check.best) & check.fires
    return chart(check.shifts, [("fit", check.voxels)], bands=[("expected", best)], rules=[0])


def phase_figure(evidence: Evidence) -> dict[str, Any] | None:
    """The image's mean phase around its level in each run, before and after correction."""
    design, quality = evidence.design, evidence.contents.quality
    if "phase_before" not in quality:
        return None
    lines = [(stage, _centred(quality[f"phase_{stage}"], design)) for stage in ("before", "after")]
    return {"chart": _over_time(design, lines)} | {k: np.nanstd(y) for k, y in lines}


def _centred(phase: Array, design: Design) -> Array:
    centred = np.full(len(phase), np.nan)
    for run in np.unique(design.run[design.valid]):
        rows = (design.run == run) & design.valid
        unwrapped = np.unwrap(phase[rows])
        centred[rows] = unwrapped - unwrapped.mean()
    return centred


def motion_charts(evidence: Evidence) -> dict[str, Chart] | None:
    """The estimates by axis, and the step from each volume to the next."""
    design, motion = evidence.design, evidence.contents.motion
    moved = displacement(motion, design)
    if motion is None or moved is None:
        return None
    panels = {
        "Translation (mm)": list(zip("xyz", motion[:, :3].T, strict=True)),
        "Rotation (degrees)": list(zip("xyz", np.degrees(motion[:, 3:].T), strict=True)),
        "Framewise displacement (mm)": [("data", moved)],
    }
    return {title: _over_time(design, lines, height=120) for title, lines in panels.items()}
