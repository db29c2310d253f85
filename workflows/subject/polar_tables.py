"""The tables of the study of `polar`, from its rows: one for each method and replicate."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from workflows.scoring import markdown_table
from workflows.subject.polar_trials import BINS

_LEAST_VOXELS = 30
"""A class of probability with fewer voxels says little, and is put in brackets."""
_CLUSTER = 5
_LEAST_F1 = {"iid": 0.975, "ar1": 0.98, "weak": 0.93, "smooth": 0.94, "phase-only": 0.95}
_FAINT = "0.3 of the signal"
"""The panel on which the target is nilearn's F1."""


def panels(rows: pd.DataFrame) -> str:
    """F1 of every method, and what else is asked of `polar`."""
    f1 = []
    for case, part in rows.groupby("case", sort=False):
        means = part.groupby(["method", "variant"], sort=False)["f1"].mean()
        line = {"Panel": case} | means.groupby("method", sort=False).max().to_dict()
        if "nilearn" in line:
            line["nilearn's best"] = means["nilearn"].idxmax()
        if "polar" in line:
            least = line.get("nilearn", 0) if case == _FAINT else _LEAST_F1.get(case, 0)
            line |= {"polar": judged(line["polar"], least), "Target": least or ""}
        f1.append(line)
    return titled("Mean F1", f1) + _of_polar(rows)


def realistic(rows: pd.DataFrame) -> str:
    """True voxels of 50, and false ones, in each slice."""
    lines = []
    for (method, variant), part in rows.groupby(["method", "variant"], sort=False):
        mean = part.mean(numeric_only=True)
        slices = {
            f"Slice {n}": f"{mean[f'true {n}']:.1f} / {mean[f'false {n}']:.1f}" for n in range(1, 8)
        }
        named = {"Method": f"{method} {variant}".strip()}
        lines.append(named | slices | {"Precision": mean["precision"], "F1": mean["f1"]})
    return titled("True / false voxels", lines) + _of_polar(rows)


def null(rows: pd.DataFrame) -> str:
    """False voxels in 2,500."""
    rows = rows[~rows["variant"].str.contains("1-sided")]
    lines: dict[str, dict[str, Any]] = {}
    for (method, case), part in rows.groupby(["method", "case"], sort=False):
        noise, size = case.split(": ")
        line = lines.setdefault(noise, {"Noise": noise})
        column, most = (size, 1) if method == "polar" else (method, np.inf)
        line[column] = judged(part["per 2,500"].mean(), most=most, digits=2)
    return titled("False voxels in 2,500 (≤ 1)", list(lines.values()))


def brain(rows: pd.DataFrame) -> str:
    """How many null brains have a cluster."""
    lines = [
        {
            "Noise": case,
            "Method": f"{method} {variant}".strip(),
            f"Brains with a cluster of {_CLUSTER}": out_of(part["cluster"] >= _CLUSTER),
            "Largest cluster": int(part["cluster"].max()),
            "False voxels": part["false"].mean(),
        }
        for (case, method, variant), part in _two_sided(rows)
    ]
    return titled("Null brains", lines, 1)


def _of_polar(rows: pd.DataFrame) -> str:
    found, classes, effects = [], [], []
    polar = rows[rows["method"] == "polar"]
    for (case, variant), part in polar.groupby(["case", "variant"], sort=False):
        named = {"Scenario": f"{case} {variant}".strip()}
        mean, total = part.mean(numeric_only=True), part.sum(numeric_only=True)
        found.append(
            named
            | {
                "Precision": mean["precision"],
                "Recall": judged(mean["recall"], 0.95 * (case == "thin")),
            }
            | {
                f"Recall, {place}": total[f"{place} found"] / (total[f"{place} active"] or np.nan)
                for place in ("border", "interior")
            }
            | {"Phase alone": total["phase alone"] / total["true"]}
            | {"False at FDR 0.05": mean["fdr share"], "Least p there": part["fdr least"].min()}
        )
        classes.append(named | reliability(total, _LEAST_VOXELS))
        effects += [
            named
            | {"Map": name}
            | {key.title(): mean[f"{name} {key}"] for key in ("slope", "ratio", "cover")}
            for name in ("percent_change", "phase_change")
            if pd.notna(mean.get(f"{name} cover"))
        ]
    return (
        titled("Active voxels of polar", found)
        + titled("Mean probability → share active", classes)
        + titled("Effects in truly active voxels", effects)
    )


def reliability(total: pd.Series, least: int) -> dict[str, str]:
    """A cell for each class: bold if it errs by over 0.1, in brackets under `least` voxels."""
    cells = {}
    for number, (low, high) in enumerate(pairwise(BINS)):
        cell = "-"
        if given := total[f"given {number}"]:
            expected, active = (total[f"{key} {number}"] / given for key in ("expected", "active"))
            cell = _bold(f"{expected:.2f} → {active:.2f}", abs(expected - active) > 0.1)
            cell = cell if given >= least else f"({cell})"
        cells[f"{low:g} to {high:g}"] = cell
    return cells


def judged(value: float, least: float = -np.inf, most: float = np.inf, digits: int = 3) -> str:
    """A figure, which is bold if it misses its target."""
    return "-" if np.isnan(value) else _bold(f"{value:.{digits}f}", not least <= value <= most)


def _bold(text: str, missed: bool) -> str:
    return f"**{text}**" if missed else text


def _two_sided(rows: pd.DataFrame) -> Any:
    rows = rows[~rows["variant"].str.contains("1-sided")]
    return rows.groupby(["case", "method", "variant"])


def out_of(flags: pd.Series, most: float = 1) -> str:
    """How many are true, in bold if their share is above `most`."""
    return _bold(f"{flags.sum()} of {len(flags)}", flags.mean() > most)


def titled(title: str, lines: list[dict[str, Any]], digits: int = 3) -> str:
    """A table under its heading, or nothing if it has no lines."""
    lines = [
        {key: round(v, digits) if isinstance(v, float) else v for key, v in line.items()}
        for line in lines
    ]
    return f"## {title}\n\n{markdown_table(lines, digits)}\n" if lines else ""
