"""Each subject's value in each region, with the mean and its interval."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cvdask.core.display import PAGE_WIDTH, new_figure
from cvdask.core.notes import Notes

MOST_REGIONS, MOST_CONDITIONS = 16, 4
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_MARKERS = "os^Dv"


def draw_regions(values: pd.DataFrame, unit: str, path: Path, notes: Notes) -> None:
    """Save a panel for each condition. Of many regions, those with the largest means are drawn."""
    conditions = values["condition"].unique()[:MOST_CONDITIONS]
    sizes = values.groupby(["label", "condition", "group"])["effect"].mean().abs()
    labels = np.sort(sizes.groupby("label").max().nlargest(MOST_REGIONS).index)
    if len(labels) < values["label"].nunique() or len(conditions) < values["condition"].nunique():
        notes.say(
            "regions-drawn",
            f"{path.name} shows the {len(labels)} regions with the largest effects, in the first "
            f"{len(conditions)} of the conditions. The tables have all.",
        )
    names = values.groupby("label").first().get("name", pd.Series(labels, labels))[labels]
    with new_figure(path) as figure:
        width = np.clip(
            1.6 + 0.45 * len(labels) * values["group"].nunique() ** 0.7, 3.4, PAGE_WIDTH
        )
        figure.set_size_inches(width, 0.7 + 2.1 * len(conditions))
        panels = figure.subplots(len(conditions), sharex=True, squeeze=False)[:, 0]
        for panel, condition in zip(panels, conditions, strict=True):
            _draw(
                panel,
                values[(values["condition"] == condition) & values["label"].isin(labels)],
                labels,
            )
            panel.set_ylabel(f"Effect ({unit})", fontsize=8)
            title = f"{condition}: subjects, mean and 95% interval"
            panel.set_title(title, loc="left", fontsize=8, fontweight="bold", parse_math=False)
        style = {"rotation": 35, "ha": "right", "rotation_mode": "anchor", "parse_math": False}
        panels[-1].set_xticks(range(len(labels)), list(map(str, names)), **style)
        if values["group"].nunique() > 1:
            legend = panels[0].legend(
                fontsize=7, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
            )
            for text in legend.get_texts():
                text.set_parse_math(False)


def _draw(panel: Any, values: pd.DataFrame, labels: Any) -> None:
    groups, random = values.dropna(subset="effect").groupby("group"), np.random.default_rng(0)
    step = 0.8 / max(len(groups), 1)
    panel.axhline(0, color="0.6", linewidth=0.6)
    for number, (name, own) in enumerate(groups):
        offset = step * (number + 0.5) - 0.4
        places = (
            np.searchsorted(labels, own["label"])
            + offset
            + step * random.uniform(-0.3, 0.05, len(own))
        )
        style = {
            "color": _COLOURS[number % len(_COLOURS)],
            "marker": _MARKERS[number % len(_MARKERS)],
        }
        panel.scatter(
            places, own["effect"], s=9, alpha=0.6, linewidths=0, label=f" {name}", **style
        )
        found = own.groupby("label")["effect"].agg(["mean", "sem", "count"])
        reach = found["sem"] * stats.t.isf(0.025, found["count"] - 1)
        places = np.searchsorted(labels, found.index) + offset + 0.22 * step
        panel.errorbar(
            places, found["mean"], reach, fmt="o", color="black", markersize=3, linewidth=1
        )
    panel.spines[["top", "right"]].set_visible(False)
    panel.tick_params(labelsize=7)
