"""One fit's page."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvdask.core.notes import stored_notes
from cvdask.core.paths import ResultPaths
from cvdask.diagnostics.clusters import describe, find_clusters
from cvdask.diagnostics.findings import judge_unchecked
from cvdask.diagnostics.mapped import SubjectMaps
from cvdask.diagnostics.results import Diagnostics
from cvdask.diagnostics.summary import summarise
from cvdask.reporting import figures, methods, response
from cvdask.reporting.outline import outline_images
from cvdask.reporting.page import write_page

_OF_ANATOMY = ("registered", "in-mni", "no-mni", "brain-mask", "outside-template", "study-mask")


def write_subject_page(
    layout: ResultPaths,
    subject: SubjectMaps,
    checks: Diagnostics | None,
    arguments: list[str],
    background: Any = None,
) -> None:
    """Write the page and its tables. `arguments` are the flags that repeat the run."""
    if checks is None:
        clusters = [find_clusters(subject, k) for k in range(len(subject.conditions))]
        values: dict[str, Any] = {"quality": {}, "findings": judge_unchecked(subject)}
    else:
        subject = replace(subject, mean=checks.quality.mean)
        if checks.active_alone is not None:
            subject = replace(
                subject, columns=subject.columns | {"active_alone": checks.active_alone}
            )
        clusters = [
            describe(subject, k, checks.clusters[:, k], np.array(peaks, dtype=int))
            for k, peaks in enumerate(checks.peaks)
        ]
        values = _checked(subject, checks)
    write_page(
        layout,
        "subject.html",
        subject,
        clusters,
        order=subject.order,
        checks=checks,
        background=background,
        outlines=[] if subject.mni is None else outline_images(subject),
        anatomy_notes=[
            note for note in stored_notes(subject.attributes) if note.code in _OF_ANATOMY
        ],
        paragraph=methods.paragraph(subject, checks),
        formulas=[
            " and ".join(subject.conjunctions.get(name, ()))
            or methods.formula(subject.design, name)
            for name in subject.conditions
        ],
        sided=[figures.has_sides(subject.design, name) for name in subject.conditions],
        responses=[response.lag_charts(subject, k, each) for k, each in enumerate(clusters)],
        command=methods.command(arguments),
        **values,
    )


def _checked(subject: SubjectMaps, checks: Diagnostics) -> dict[str, Any]:
    """The template's values for the parts that show the checks."""
    design, quality = subject.design, checks.quality
    series: list[list[dict[str, Any]]] = [[] for _ in subject.conditions]
    for trace in checks.traces:
        size = int((checks.clusters[:, trace.condition] == trace.cluster).sum())
        charts = figures.trace_charts(design, subject.conditions[trace.condition], trace)
        series[trace.condition].append({"voxels": size, "trace": trace} | charts)
    return {
        "quality": {"tsnr": quality.tsnr},
        "findings": checks.findings,
        "series": series,
        "summary": summarise(quality, design, subject.attributes, subject.counts),
        "design_chart": figures.design_chart(design),
        "hrf_chart": response.sampled_chart(design),
        "closest_pair": figures.closest_pair(design),
        "timing": next(each for each in checks.findings if each.code == "timing"),
        "timing_chart": figures.timing_chart(checks.timing, design.tr[0]),
        "noise_chart": figures.noise_chart(design, checks.noise),
        "phase": figures.phase_figure(design, quality.mean_phase),
        "motion": figures.motion_charts(design, quality.motion),
    }
