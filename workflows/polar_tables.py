"""The tables of the study of `polar`, from its rows: one for each method and replicate."""

from typing import Any

import numpy as np
import pandas as pd

from workflows.polar_trials import BINS
from workflows.scoring import markdown_table

_LEAST_VOXELS = 30
"""A class of probability with fewer voxels says little, and is put in brackets."""
_CLUSTER = 5


def panels(rows: pd.DataFrame) -> str:
    """F1 of every method, and what else is asked of `polar`."""
    f1 = []
    for case, part in rows.groupby("case", sort=False):
        means = part.groupby(["method", "variant"], sort=False)["f1"].mean()
        line = {"Panel": case} | means.groupby("method", sort=False).max().to_dict()
        if "nilearn" in line:
            line["nilearn's best"] = means["nilearn"].idxmax()
        f1.append(line)
    return _titled("Mean F1", f1) + _of_polar(rows)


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
    return _titled("True / false voxels", lines) + _of_polar(rows)


def null(rows: pd.DataFrame) -> str:
    """False voxels in 2,500."""
    rows = rows[~rows["variant"].str.contains("1-sided")]
    lines: dict[str, dict[str, Any]] = {}
    for (method, case), part in rows.groupby(["method", "case"], sort=False):
        noise, size = case.split(": ")
        line = lines.setdefault(noise, {"Noise": noise})
        line[size if method == "polar" else method] = part["per 2,500"].mean()
    return _titled("False voxels in 2,500", list(lines.values()), 2)


def brain(rows: pd.DataFrame) -> str:
    """How many null brains have a cluster."""
    lines = [
        {
            "Noise": case,
            "Method": f"{method} {variant}".strip(),
            f"Brains with a cluster of {_CLUSTER}": _out_of(part["cluster"] >= _CLUSTER),
            "Largest cluster": int(part["cluster"].max()),
            "False voxels": part["false"].mean(),
        }
        for (case, method, variant), part in _two_sided(rows)
    ]
    return _titled("Null brains", lines, 1)


def haxby(rows: pd.DataFrame) -> str:
    """False voxels under made-up conditions."""
    lines = [
        {
            "Design": case,
            "Method": method,
            "False voxels": part["false"].mean(),
            "Most": int(part["false"].max()),
            "Fits with any": _out_of(part["false"] > 0),
        }
        for (case, method, _), part in _two_sided(rows)
    ]
    return _titled("Made-up conditions in the Haxby runs", lines, 2)


def agreement(rows: pd.DataFrame) -> str:
    """`polar` against nilearn's z map."""
    lines = [
        {
            "Contrast": row["case"],
            "Marked, of nilearn's z > 5": f"{row['true']} of {row['true'] / row['recall']:.0f}",
            "Marked in all": row["true"] + row["false"],
            "Of those, z within ±2": row["below 2"],
            "nilearn beyond ±3.1": row["above 3.1"],
            "r, effect": row["effect"],
            "r, percent_change": row["percent_change"],
        }
        for row in rows.to_dict("records")
    ]
    return _titled("Agreement on real data", lines, 2)


def _of_polar(rows: pd.DataFrame) -> str:
    marks, reliability, effects = [], [], []
    polar = rows[rows["method"] == "polar"]
    for (case, variant), part in polar.groupby(["case", "variant"], sort=False):
        named = {"Scenario": f"{case} {variant}".strip()}
        mean, total = part.mean(numeric_only=True), part.sum(numeric_only=True)
        marks.append(
            named
            | {"Precision": mean["precision"], "Recall": mean["recall"]}
            | {
                f"Recall, {place}": total[f"{place} found"] / (total[f"{place} active"] or np.nan)
                for place in ("border", "interior")
            }
            | {"Phase alone": total["phase alone"] / total["true"]}
            | {"False at FDR 0.05": mean["fdr share"], "Least p there": part["fdr least"].min()}
            | {"Unconverged": mean["unconverged"]}
        )
        reliability.append(named | dict(_reliability(total, n) for n in range(len(BINS) - 1)))
        effects += [
            named
            | {"Map": name}
            | {key.title(): mean[f"{name} {key}"] for key in ("slope", "ratio", "cover")}
            for name in ("percent_change", "phase_change")
            if pd.notna(mean.get(f"{name} cover"))
        ]
    return (
        _titled("The marks of polar", marks)
        + _titled("Mean probability → share active", reliability)
        + _titled("Effects in truly active voxels", effects)
    )


def _reliability(total: pd.Series, number: int) -> tuple[str, str]:
    """One class's heading and cell. An error above 0.1 is bold."""
    heading, given = f"{BINS[number]:g} to {BINS[number + 1]:g}", total[f"given {number}"]
    if not given:
        return heading, "-"
    expected, active = total[f"expected {number}"] / given, total[f"active {number}"] / given
    cell = f"{expected:.2f} → {active:.2f}"
    cell = f"**{cell}**" if abs(expected - active) > 0.1 else cell
    return heading, cell if given >= _LEAST_VOXELS else f"({cell})"


def _two_sided(rows: pd.DataFrame) -> Any:
    rows = rows[~rows["variant"].str.contains("1-sided")]
    return rows.groupby(["case", "method", "variant"])


def _out_of(flags: pd.Series) -> str:
    return f"{flags.sum()} of {len(flags)}"


def _titled(title: str, lines: list[dict[str, Any]], digits: int = 3) -> str:
    lines = [
        {key: round(v, digits) if isinstance(v, float) else v for key, v in line.items()}
        for line in lines
    ]
    return f"## {title}\n\n{markdown_table(lines, digits)}\n" if lines else ""
