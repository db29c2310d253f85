"""The tables of the sections that have targets. A figure that misses its target is bold."""

from typing import Any

import numpy as np
import pandas as pd

from workflows.subject.polar_graded import TRUE_HRF
from workflows.subject.polar_real import LOGGED
from workflows.subject.polar_tables import judged, out_of, reliability, titled

_UNSMOOTHED = "nilearn 0 mm"
_LEAST_VOXELS = 100


def replication(rows: pd.DataFrame) -> str:
    """Top flips and net confirmed voxels, as means over the halves, and against nilearn's."""
    figures = ["top flips", "net", "active", "flips"]
    flips, nets, ratios, logged = [], [], [], []
    means = _named(rows).groupby(["case", "contrast", "name"], sort=False)[figures].mean()
    for (case, contrast), part in means.groupby(level=[0, 1], sort=False):
        mean = part.droplevel([0, 1])
        share = (mean["flips"] / mean["active"]).fillna(0)
        named = {"Series": f"{case}: {contrast}"}
        flips.append(named | mean["top flips"].to_dict())
        nets.append(named | {n: f"{mean['net'][n]:,.0f} ({share[n]:.1%})" for n in mean.index})
        if contrast.endswith(LOGGED):
            right = means["net"][case][contrast.removesuffix(LOGGED)]
            logged.append(named | {n: judged(v, 0.9) for n, v in (mean["net"] / right).items()})
        elif {"polar", _UNSMOOTHED} <= set(mean.index):
            best = mean["top flips"][mean.index.str.startswith("nilearn")].min()
            ratios.append(
                named
                | {"flips": (mean["top flips"] / best)["polar"]}
                | {"net": mean["net"]["polar"] / mean["net"][_UNSMOOTHED]}
                | {"share": share["polar"] - share[_UNSMOOTHED]}
            )
    return (
        titled("Top flips", flips)
        + titled("Net confirmed voxels (and flips among the active)", nets)
        + titled("polar against nilearn", _against_nilearn(pd.DataFrame(ratios)) if ratios else [])
        + titled("Net with the logged onsets, over net with the shifted ones (≥ 0.9)", logged)
    )


def _against_nilearn(ratios: pd.DataFrame) -> list[dict[str, Any]]:
    def line(series: str, row: Any, most_flips: float, least_net: float) -> dict[str, Any]:
        return {
            "Series": series,
            "Top flips, over its better (≤ 1; mean ≤ 0.85)": judged(row["flips"], most=most_flips),
            "Net, over unsmoothed (≥ 0.9; mean ≥ 1.1)": judged(row["net"], least_net),
            "Share of flips, less unsmoothed (≤ 0.03)": judged(row["share"], most=0.03),
        }

    lines = [line(row["Series"], row, 1, 0.9) for row in ratios.to_dict("records")]
    # Where nilearn has no flips there is no ratio, and the mean is of the other series.
    ratios = ratios.replace(np.inf, np.nan)
    return [*lines, line("Mean", ratios.mean(numeric_only=True), 0.85, 1.1)]


def sham(rows: pd.DataFrame) -> str:
    """Active voxels of the sham conditions."""
    lines = [
        {
            "Series": case,
            "Method": name,
            "Fits with an active voxel": out_of(part["active"] > 0),
        }
        | {
            f"Each fit, {kind}": " ".join(map(str, sorted(counts.astype(int))))
            for kind, counts in part.groupby("kind")["active"]
        }
        for (case, name), part in _named(rows).groupby(["case", "name"], sort=False)
    ]
    return titled("Active voxels of sham conditions", lines)


def graded(rows: pd.DataFrame) -> str:
    """Each method on graded truth, with nilearn at the smoothing that ranks best."""
    lines, classes = [], []
    for case, part in _named(rows).groupby("case", sort=False):
        recalls = part.groupby("name", sort=False)["ranked recall"].mean()
        peers = recalls[recalls.index.str.startswith("nilearn")]
        for name in recalls.index.drop(peers.sort_values().index[:-1]):
            own = part[part["name"] == name]
            total, named = own.sum(numeric_only=True), {"Truth": case, "Method": name}
            active, at_fdr = (total[key] or np.nan for key in ("active", "at fdr"))
            lines.append(
                named
                | {"Ranked recall": recalls[name]}
                | {"Over nilearn's best (≥ 1)": judged(recalls[name] / peers.max(), 1)}
                | {"Recall": own["recall"].mean(), "False": total["false"] / active}
                | {
                    "False at FDR 0.05 (≤ 0.075)": judged(
                        total["false at fdr"] / at_fdr, most=0.075
                    )
                }
                | {"Wrong sign (≤ 0.01)": judged(total["wrong sign"] / active, most=0.01)}
            )
            if name not in peers:
                classes.append(named | reliability(total, _LEAST_VOXELS))
    return titled("Graded truth", lines) + titled(
        "Mean probability → share above the least", classes
    )


def latency(rows: pd.DataFrame) -> str:
    """Recall of early and late regions, beside the recall that their true responses give."""
    lines = []
    for case, part in _named(rows).groupby("case", sort=False):
        means = part.groupby("name", sort=False).mean(numeric_only=True)
        best = means["recall"].get(f"polar {TRUE_HRF}", np.nan)
        lines += [
            {"Stimulus": case, "Method": name, "Recall": mean["recall"]}
            | {"Over the true HRF's (≥ 0.9)": judged(mean["recall"] / best, 0.9)}
            | {"False voxels": mean["false"], "Error of latency, s": mean.get("error", np.nan)}
            for name, mean in means.iterrows()
        ]
    return titled("Regions up to 3 s early or late", lines)


def _named(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(name=(rows["method"] + " " + rows["variant"]).str.strip())
