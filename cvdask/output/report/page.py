"""One fit's page, and its table of clusters."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from cvdask.layout import Layout
from cvdask.output.report import figures, methods, verdict
from cvdask.output.report.clusters import KINDS, Clusters, find_clusters, write_table
from cvdask.output.report.evidence import Evidence, Trace
from cvdask.output.report.rendering import render
from cvdask.output.report.summary import Summary, summarise
from cvdask.output.report.volumes import pack_volumes
from cvdask.records import Array

MOST_ROWS, MOST_ROWS_IN_ALL = 12, 1000
"""The clusters that the page lists for each condition, and for all. The TSV has every one."""
MAIN_CLUSTERS, MOST_TRACES = 3, 30

Tracer = Callable[[Array, int, bool], list[Trace]]
"""Gives the series of these mask rows (the peak first) for a condition, with the phase or not."""


def write_page(layout: Layout, evidence: Evidence, tracer: Tracer) -> Summary:
    """Write the page and the TSV, and sum them up for an index."""
    names, counts = evidence.conditions, evidence.counts
    clusters = [find_clusters(evidence, index) for index in range(len(names))]
    findings = verdict.judge(evidence, clusters)
    summary = summarise(evidence.contents, evidence.design, evidence.attributes, counts)
    # A contrast is what the user asked about, so one that found something is shown first.
    asked = [
        bool(n) and k not in evidence.design.conditions for k, n in zip(names, counts, strict=True)
    ]
    order = sorted(range(len(names)), key=lambda k: (not asked[k], -counts[k]))
    volumes = pack_volumes(evidence, order)
    traced = [(place, k, rank) for k in order for place, rank in enumerate(_main(clusters[k]))]
    traced.sort(key=lambda item: item[0])
    conditions = [_condition(evidence, k, found) for k, found in enumerate(clusters)]
    for _, index, rank in traced[:MOST_TRACES]:
        conditions[index]["series"].append(_series(evidence, index, clusters[index], rank, tracer))
    text = methods.paragraph(evidence)
    page = render(
        "report.html",
        ("slices.js", "viewer.js"),
        evidence=evidence,
        summary=summary,
        headline=verdict.headline(evidence),
        findings=findings,
        conditions=conditions,
        kinds=KINDS,
        volumes=volumes | {"first": order[0], "peaks": [c["peak"] for c in conditions]},
        table_name=layout.name("clusters.tsv"),
        methods=text,
        references=methods.references(text),
        command=methods.command(evidence),
        versions=json.loads(evidence.attributes["versions"]),
        **_quality(evidence),
    )
    write_table(layout.path("clusters.tsv"), names, clusters)
    layout.report.write_bytes(page)
    found = [f.text for f in findings if f.level == "warn" and not f.stored]
    return summary | {
        "null_check": None if isinstance(evidence.null_check, str) else evidence.null_check,
        "warnings": [*summary["warnings"], *found],
    }


def _main(clusters: Clusters) -> list[int]:
    """The largest clusters, and the largest of those that are flagged."""
    flagged = np.flatnonzero(clusters.table["response"][:MOST_ROWS] == "phase")[:1].tolist()
    return sorted({*range(min(MAIN_CLUSTERS, len(clusters))), *flagged})


def _condition(evidence: Evidence, index: int, clusters: Clusters) -> dict[str, Any]:
    name, columns = evidence.conditions[index], evidence.columns
    active, led = columns["active"][:, index], evidence.phase_led[:, index]
    falls = columns["percent_change"][:, index] < 0
    alone = columns.get("active_alone", columns["active"])[:, index]
    peak = clusters.peaks[0] if len(clusters) else _likeliest(evidence, index)
    weights = evidence.design.contrasts[name]
    rows = clusters.rows(max(1, min(MOST_ROWS, MOST_ROWS_IN_ALL // len(evidence.conditions))))
    voxels = {
        "active": active,
        "up": active & ~led & ~falls,
        "down": active & ~led & falls,
        "phase": active & led,
        "alone": alone,
        "gained": active & ~alone,
        "lost": alone & ~active,
    }
    return {k: int(chosen.sum()) for k, chosen in voxels.items()} | {
        "name": name,
        "formula": "" if name in evidence.design.conditions else methods.formula(evidence, weights),
        "clusters": len(clusters),
        "rows": rows,
        "flagged": int((clusters.table["response"] == "phase").sum()),
        "peak": evidence.parcels.voxels[peak].tolist(),
        "series": [],
    }


def _likeliest(evidence: Evidence, index: int) -> int:
    """Where the viewer opens with nothing active: a voxel with a chance, or else the middle."""
    probability, voxels = evidence.columns["probability"][:, index], evidence.parcels.voxels
    if probability.max() > 0.25:
        return int(probability.argmax())
    return int(np.abs(voxels - voxels.mean(axis=0)).sum(axis=1).argmin())


def _series(
    evidence: Evidence, index: int, clusters: Clusters, rank: int, tracer: Tracer
) -> dict[str, Any]:
    rows, voxels = np.flatnonzero(clusters.numbers == rank), evidence.parcels.voxels
    offsets = (
        voxels[rows] - voxels[clusters.peaks[rank]]
    ) * evidence.contents.series.grid.voxel_size
    row = clusters.rows(rank + 1)[rank]
    with_phase = bool(clusters.table["phase_share"][rank] > 0.25)
    traces = tracer(rows[np.argsort((offsets**2).sum(axis=1), kind="stable")], index, with_phase)
    name = evidence.conditions[index]
    charts = [(trace, figures.trace_chart(evidence.design, name, trace)) for trace in traces]
    return {"row": row, "charts": charts}


def _quality(evidence: Evidence) -> dict[str, Any]:
    return {
        "design_chart": figures.design_chart(evidence.design),
        "closest_pair": figures.closest_pair(evidence.design),
        "timing": verdict.timing(evidence),
        "timing_chart": figures.timing_chart(evidence.timing),
        "phase": figures.phase_figure(evidence),
        "motion": figures.motion_charts(evidence),
    }
