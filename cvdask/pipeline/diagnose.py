"""The stage that checks a fit, and stores what it finds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvdask.compute.tasks import run_tasks
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.notes import Notes, stored_notes
from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Array, Columns
from cvdask.core.settings import names_of
from cvdask.core.text import listing
from cvdask.diagnostics.mapped import SubjectMaps, maps_in_mask
from cvdask.diagnostics.results import Diagnostics, Finding, NullCheck
from cvdask.diagnostics.store import read_diagnostics, write_diagnostics
from cvdask.diagnostics.subsets import parcels_near
from cvdask.diagnostics.summary import quality_of, summarise, warnings_of
from cvdask.io.store.maps import read_fitted_design
from cvdask.io.store.series import open_store
from cvdask.pipeline.attributes import model_settings
from cvdask.pipeline.fit import Fit
from cvdask.pipeline.refits import Refits
from cvdask.pipeline.work import Facts, Work

LARGE_MASK = 40_000
"""Voxels. Past this many, the refits cover only part of the mask."""

_FAINT, _STRONG = 0.15, 4.5
"""A voxel shows some sign of a response above this probability, or this many standard errors."""


def diagnose_stage(work: Work, out: ResultPaths) -> Facts:
    """Write the diagnostics. Without the series, what still holds of the earlier ones is kept."""
    fitted = Fit.read(work.files)
    subject = _subject(fitted, out)
    if "ingest" in work.usable:
        finish = _check(work, fitted, subject)
    else:
        same_rule = {*(work.refit or ())}.isdisjoint(names_of(["model"]))
        finish = partial(_carry_over, work.published, same_rule, work.files)
    (checks,) = run_tasks(work.client, "check", out.entities, [finish])
    write_diagnostics(out.diagnostics, checks, subject)
    summary = summarise(checks.quality, subject.design, subject.attributes, subject.counts, checks)
    notes = Notes(stored_notes(subject.attributes))
    for note in warnings_of(summary):
        notes.add(note)
    return {"summary": summary, "notes": notes}


def _subject(fitted: Fit, layout: ResultPaths) -> SubjectMaps:
    return SubjectMaps(**maps_in_mask(fitted.maps, layout.entities), design=fitted.design)


def _check(work: Work, fitted: Fit, subject: SubjectMaps) -> partial[Diagnostics]:
    """Run the checks that fit the series again. Gives the call that finishes the diagnostics."""
    parcels, in_part = subject.parcels, _in_part(fitted, subject.parcels)
    refits = work.begun.pop("diagnose", None) or Refits(
        open_store(work.files.series),
        fitted.design,
        fitted.voxel_design,
        model_settings(fitted.maps),
        work.client,
        subject.label,
        _with_signs(parcels, subject.columns) if in_part else None,
    )
    known = {
        "active_alone": refits.active_alone(parcels, list(fitted.design.contrasts)),
        "timing": refits.timing(),
        "noise": refits.noise(),
        "null_check": _null_check(fitted, len(parcels.voxels)),
        "in_part": in_part,
    }
    return partial(_finish, work.files, known)


def _in_part(fitted: Fit, parcels: Parcellation) -> bool:
    """Whether parcels can be left out of a refit, with no effect on the others' maps."""
    model = CATALOGUE[fitted.maps.attrs["model"]]
    return len(parcels.voxels) > LARGE_MASK and not (model.pooled or model.learns)


def _null_check(fitted: Fit, voxels: int) -> NullCheck | None:
    """That of the fit itself, if it was asked for."""
    counts = fitted.maps.attrs.get("null_check")
    return None if counts is None else NullCheck([int(n) for n in counts], voxels, voxels)


def _with_signs(parcels: Parcellation, columns: Columns) -> Array:
    """The numbers of the parcels in or beside which there is some sign of a response."""
    strong = columns["effect"] ** 2 > _STRONG**2 * columns["effect_variance"]
    signs = (columns["active"] | (columns["probability"] > _FAINT) | strong).any(axis=1)
    return parcels_near(parcels.labels, parcels.voxels[signs], reach=1)


# The workers' parts. Their imports are late, since the client has no use for them.


def _finish(files: ResultPaths, known: dict[str, Any]) -> Diagnostics:
    from cvdask.diagnostics.cluster_series import cluster_series

    store, fitted = open_store(files.series), Fit.read(files)
    subject = _subject(fitted, files)
    traces = partial(cluster_series, store, fitted.voxel_design, subject)
    return _judged(subject, traces, quality=quality_of(store.contents), **known)


def _judged(subject: SubjectMaps, traces: Callable[[Any], Any], **known: Any) -> Diagnostics:
    """Add the clusters, their `traces` and the findings to the `known` results."""
    from cvdask.diagnostics.clusters import find_clusters
    from cvdask.diagnostics.findings import judge

    if known["active_alone"] is not None:
        subject.columns["active_alone"] = known["active_alone"]
    clusters = [find_clusters(subject, k) for k in range(len(subject.conditions))]
    checks = Diagnostics(
        clusters=np.column_stack([each.numbers for each in clusters]),
        peaks=[each.peaks.tolist() for each in clusters],
        traces=list(traces(clusters)),
        findings=[],
        **known,
    )
    return replace(checks, findings=judge(subject, checks, clusters))


def _carry_over(earlier: ResultPaths, same_rule: bool, files: ResultPaths) -> Diagnostics:
    """`same_rule` says that the model's settings, such as the threshold, are as they were."""
    subject = _subject(Fit.read(files), files)
    old, before = read_diagnostics(earlier.diagnostics), read_fitted_design(earlier.maps).contrasts
    unchanged = {
        list(before).index(name): number
        for number, (name, matrix) in enumerate(subject.design.contrasts.items())
        if same_rule and np.array_equal(before.get(name, ()), matrix)
    }
    alone = None
    if old.active_alone is not None and len(unchanged) == len(subject.conditions):
        alone = old.active_alone[:, list(unchanged)]
    kept = [t for t in old.traces if t.condition in unchanged]
    kept = [replace(trace, condition=unchanged[trace.condition]) for trace in kept]
    same = {name: getattr(old, name) for name in ("quality", "timing", "noise", "in_part")}
    checks = _judged(subject, lambda _: kept, null_check=None, active_alone=alone, **same)
    carried = ["timing", "noise", "motion", *["the magnitude-only refit"] * (alone is not None)]
    text = (
        "These maps were made without reading the images. Carried over from the earlier fit: "
        f"{listing(carried, joint='and')}."
    )
    checks.findings.append(Finding("carried-over", "info", text))
    traced = {trace.condition for trace in kept}
    untraced = [
        repr(name)
        for k, name in enumerate(subject.conditions)
        if checks.peaks[k] and k not in traced
    ]
    missing = ["the magnitude-only refit"] * (subject.is_complex and alone is None)
    missing += [f"the clusters' series of {listing(untraced)}"] * bool(untraced)
    if missing:
        text = f"Not run: {'; '.join(missing)}. Add --overwrite to fit the images again."
        checks.findings.append(Finding("not-carried-over", "skip", text))
    return checks
