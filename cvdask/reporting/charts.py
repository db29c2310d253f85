"""Line charts as coordinates, which a template turns into SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvdask.core.records import Array
from cvdask.core.words import number

WIDTH, TOP, BOTTOM = 1000, 8, 24
MOST_POINTS = 1200
MOST_BANDS = 200


@dataclass(frozen=True)
class Chart:
    """Heights are in pixels. Places across are in percent, so that a chart fits any width."""

    width: int
    """The room that it takes beside other charts."""
    height: int
    lines: list[tuple[str, str]]
    """Each line's style and path."""
    bands: list[tuple[str, float, float]]
    """The style, left edge and width of each shaded span."""
    rules: list[float]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    top: int = TOP

    @property
    def bottom(self) -> int:
        """The foot of the plotting area."""
        return self.height - BOTTOM


def chart(
    x: Array,
    lines: Sequence[tuple[str, Array]],
    *,
    width: int = WIDTH,
    height: int = 170,
    bands: Sequence[tuple[str, Array]] = (),
    rules: Sequence[float] = (),
    lanes: bool = False,
) -> Chart:
    """Lines over rising `x`, broken at NaN. A band is shaded where its array is true."""
    finite = np.concatenate([[0.0], *(y[np.isfinite(y)] for _, y in lines)])
    pad = 0.05 * float(np.ptp(finite)) or 1.0
    low, high = finite.min() - pad * (finite.min() < 0), finite.max() + pad
    if lanes:
        low, high = 0, len(lines)

    def across(values: Array | float) -> Any:
        return np.interp(values, (x[0], x[-1]), (0, 100)).round(2)

    def down(values: Array | float) -> Any:
        return np.interp(values, (low, high), (height - BOTTOM, TOP)).round(1)

    half = np.diff(x).min() / 2
    spans = [
        (style, float(across(x[first] - half)), float(across(x[last - 1] + half)))
        for style, on in bands
        for first, last in _spans(on)
    ]
    y_ticks = [] if lanes else _ticks(low, high, 4)
    return Chart(
        width,
        height,
        lines=[(style, _path(across(x), down(y))) for style, y in lines],
        bands=[(style, left, round(right - left, 2)) for style, left, right in spans],
        rules=[float(across(value)) for value in rules],
        x_ticks=[(float(across(v)), number(v)) for v in _ticks(x[0], x[-1], max(4, width // 80))],
        y_ticks=[(float(down(v)), number(v)) for v in y_ticks],
    )


def _spans(on: Array) -> list[list[int]]:
    """Where `on` starts and ends; nowhere if there are too many to tell apart."""
    edges = np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2)
    return edges.tolist() if len(edges) <= MOST_BANDS else []


def _ticks(low: float, high: float, about: int) -> list[float]:
    rough = (high - low) / about
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(k * decade for k in (1, 2, 5, 10) if k * decade >= 0.8 * rough)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _path(x: Array, y: Array) -> str:
    if len(x) > MOST_POINTS:
        x, y = _extremes(x, y)
    drawn = np.isfinite(y)
    starts = np.diff(drawn, prepend=False)[drawn]
    points = zip(starts.tolist(), x[drawn].tolist(), y[drawn].tolist(), strict=True)
    return "".join(f"{'M' if start else ' '}{a:g},{b:g}" for start, a, b in points)


def _extremes(x: Array, y: Array) -> tuple[Array, Array]:
    """The lowest and highest point of each short stretch, so that no spike is lost."""
    starts = np.linspace(0, len(x), MOST_POINTS // 2, endpoint=False).astype(int)
    pairs = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return np.repeat(x[starts], 2), pairs.ravel()
