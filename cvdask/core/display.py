"""Figures in Python: making one, and drawing a design matrix."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

PAGE_WIDTH = 7.08
"""Inches: the 180 mm of a journal's page."""
_MOST_LABELS = 60
_MATPLOTLIB = threading.Lock()
"""Its caches of fonts and text are shared, and not thread-safe."""


@contextmanager
def new_figure(path: str | os.PathLike[str] | None, dpi: int = 300) -> Iterator[Any]:
    """A figure that is saved at `path` once it is drawn, or else is left to pyplot to show."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    if path is None:
        from matplotlib import pyplot

        with ExitStack() as on_error:
            figure = pyplot.figure(layout="constrained")
            on_error.callback(pyplot.close, figure)
            yield figure
            on_error.pop_all()
        return
    # Journals refuse the Type 3 fonts that are the default.
    with _MATPLOTLIB, mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        yield (figure := Figure(layout="constrained"))
        figure.savefig(path, dpi=dpi)


def draw_design(figure: Any, frame: Any, task: int, run: Any, valid: Any) -> None:
    """Draw each column in a lane of its own, scaled to its largest value, with time across.

    The first `task` columns of `frame` are the task's. `run` and `valid` are for each volume.
    """
    from matplotlib import colormaps

    lanes = np.full((frame.shape[1], len(run)), np.nan)
    lanes[:, valid] = (frame / frame.abs().max().replace(0, 1)).T
    # Every task regressor is named before the nuisance columns are thinned out.
    count = len(lanes)
    step = -(-count // _MOST_LABELS)
    heights = np.where(np.arange(count) < task, 2 * step if task < _MOST_LABELS else 1, 1)
    edges = np.append(0, heights.cumsum())
    named = np.flatnonzero((heights > 1) | (np.arange(count) % step == 0))
    figure.set_size_inches(PAGE_WIDTH, 1 + 0.14 * edges[-1] / step)
    axes, colours = figure.subplots(), colormaps["RdBu_r"].with_extremes(bad="0.6")
    volumes = np.arange(len(run) + 1) - 0.5
    image = axes.pcolormesh(volumes, edges, lanes, cmap=colours, vmin=-1, vmax=1, rasterized=True)
    axes.set_yticks((edges[:-1] + heights / 2)[named], frame.columns[named], parse_math=False)
    axes.invert_yaxis()
    axes.axhline(edges[task], color="black", linewidth=0.8)
    for start in np.flatnonzero(np.diff(run)):
        axes.axvline(start + 0.5, color="black", linewidth=0.8)
    axes.set_xlabel("Volume" + " (grey: censored)" * (not valid.all()), fontsize=8)
    axes.tick_params(labelsize=8)
    bar = figure.colorbar(image, ticks=[-1, 0, 1], fraction=0.03, pad=0.02)
    bar.set_label("Scaled value", fontsize=8)
    bar.ax.tick_params(labelsize=8)
