"""A batch's index page: what failed, what stands out, and a link to each report."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from cvdask.diagnostics.summary import Summary
from cvdask.io.text import write_atomically
from cvdask.reporting.rendering import render

LEAST_PEERS = 4
OUTLYING = 3.5
"""Robust standard deviations from the median."""
_NULL_CHECK = "Null check"


@dataclass(frozen=True)
class Entry:
    """One unit of a batch, such as a subject's task."""

    label: str
    state: str
    """`done`, `failed`, or any other word for one that is unfinished."""
    error: str = ""
    link: str = ""
    """The report's path from the index's folder."""
    summary: Summary | None = None
    """A group's has `subjects`, the finished ones `missing` from it, `why`, and `warnings`."""
    spaces: tuple[tuple[str, str], ...] = ()
    """Each other space that its maps have a report in, with that report's path."""


@dataclass(frozen=True)
class Measure:
    """A figure on which a unit can stand out."""

    title: str
    spec: str
    read: Callable[[Summary], float | None]
    sides: tuple[int, ...]
    """The directions that are a worry."""
    least: float
    """The least gap from the median that matters, however alike the others are."""
    least_share: float
    """The same, as a share of the median."""


# fmt: off
MEASURES = (
    Measure("Active voxels", ",.0f", lambda s: max(s["active"].values()), (-1, 1), 10, 0.6),
    Measure("Temporal SNR", ".1f", lambda s: s["tsnr"], (-1,), 0, 0.2),
    Measure("Motion (mm)", ".2f", lambda s: s["motion"], (1,), 0.1, 0.5),
    Measure("Censored (%)", ".0f", lambda s: 100 * s["censored"], (1,), 10, 0),
    Measure(_NULL_CHECK, ",.0f", lambda s: max(s["null_check"] or [None]), (1,), 10, 1),
    Measure("Unconverged", ",.0f", lambda s: s["unconverged"], (1,), 0.5, 0),
    Measure("Template match", ".2f", lambda s: s.get("template_match"), (-1,), 0.08, 0),
    Measure("Mask voxels", ",.0f", lambda s: s["voxels"], (-1, 1), 0, 0.25),
)
# fmt: on


def write_index(
    path: Path, entries: Sequence[Entry], groups: Sequence[Entry] = (), dashboard: str = ""
) -> None:
    """Write the page, if it has changed: aside and by rename, since jobs may share a folder."""
    live = bool(dashboard) or any(entry.state == "running" for entry in entries)
    null_checked = any(entry.summary and entry.summary["null_check"] for entry in entries)
    measures = [each for each in MEASURES if null_checked or each.title != _NULL_CHECK]
    values = np.array(
        [[m.read(e.summary) if e.summary else None for m in measures] for e in entries], dtype=float
    ).reshape(len(entries), len(measures))
    medians, sides = _compare(entries, measures, values)
    rows = [_row(measures, *row) for row in zip(entries, values, medians, sides, strict=True)]
    page = render(
        "index.html",
        ("sorting.js", "reloading.js") if live else ("sorting.js",),
        live=live,
        dashboard=dashboard,
        rows=rows,
        groups=[
            {
                "entry": each,
                "href": _href(each.link),
                "warnings": (each.summary or {}).get("warnings"),
            }
            for each in groups
        ],
        measures=measures,
        null_checked=null_checked,
        states=Counter(entry.state for entry in entries),
        compared=bool(np.isfinite(medians).any()),
        least_peers=LEAST_PEERS,
        strips=[
            _strip(measure, values[:, k], rows, k)
            for k, measure in enumerate(measures)
            if np.isfinite(values[:, k]).sum() > 1 and np.nanmax(values[:, k]) > 0
        ],
    )
    if path.is_file() and path.read_bytes() == page:
        return
    write_atomically(path, page)


def _compare(
    entries: Sequence[Entry], measures: list[Measure], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's peers' median, and the side on which it stands out. Peers share a task."""
    medians, sides = np.full(values.shape, np.nan), np.zeros(values.shape, dtype=int)
    tasks = np.array([entry.label.partition("task-")[2].partition("_")[0] for entry in entries])
    for task in np.unique(tasks):
        for k, measure in enumerate(measures):
            peers = (tasks == task) & np.isfinite(values[:, k])
            if peers.sum() < LEAST_PEERS:
                continue
            medians[peers, k] = median = np.median(values[peers, k])
            gaps = values[peers, k] - median
            spread = 1.4826 * np.median(np.abs(gaps))
            far = np.abs(gaps) > max(OUTLYING * spread, measure.least, measure.least_share * median)
            sides[peers, k] = np.sign(gaps) * (far & np.isin(np.sign(gaps), measure.sides))
    return medians, sides


def _row(
    measures: list[Measure],
    entry: Entry,
    values: np.ndarray,
    medians: np.ndarray,
    sides: np.ndarray,
) -> dict[str, Any]:
    cells = [
        {"measure": measure, "value": value, "median": median, "side": side}
        for measure, value, median, side in zip(measures, values, medians, sides, strict=True)
    ]
    return {
        "entry": entry,
        "href": _href(entry.link),
        "spaces": [(space, _href(link)) for space, link in entry.spaces],
        "cells": cells,
        "outliers": [cell for cell in cells if cell["side"]],
        "warnings": entry.summary["warnings"] if entry.summary else [],
        "unchecked": entry.summary["unchecked"] if entry.summary else [],
    }


def _href(link: str) -> str:
    """Quoted and rooted, so that no name can turn into another scheme or host."""
    return "./" + quote(link, errors="surrogateescape") if link else ""


def _strip(
    measure: Measure, values: np.ndarray, rows: list[dict[str, Any]], k: int
) -> dict[str, Any]:
    """Every unit as a dot on one axis from zero, the outliers last so that they lie on top."""
    top = np.nanmax(values)
    dots = [
        (bool(rows[i]["cells"][k]["side"]), values[i] / top, i * 0.618 % 1, rows[i], values[i])
        for i in np.flatnonzero(np.isfinite(values))
    ]
    return {"measure": measure, "top": top, "dots": sorted(dots, key=lambda dot: dot[0])}
