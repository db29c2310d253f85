"""The step that checks a fit, and stores what it finds."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.compute.tasks import run_tasks
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.masked import active_counts
from cvdask.core.notes import Notes, stored_notes
from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import ResultPaths
from cvdask.core.records import NOISE, Array, Columns, Design
from cvdask.diagnostics.mapped import SubjectMaps, maps_in_mask
from cvdask.diagnostics.results import (
    Diagnostics,
    NoiseCheck,
    NullCheck,
    TimingCheck,
)
from cvdask.diagnostics.store import write_diagnostics
from cvdask.diagnostics.subsets import parcels_near, restricted
from cvdask.diagnostics.summary import Summary, quality_of, summarise, warnings_of
from cvdask.io.store.series import Store, open_store
from cvdask.pipeline.fit import Fit, Fitter
from cvdask.pipeline.provenance import model_settings
from cvdask.pipeline.report import with_maps_on_worker

LARGE_MASK = 40_000
"""Voxels. Past this many, the refits cover only part of the mask."""

_FAINT, _STRONG = 0.15, 4.5
"""A voxel shows some sign of a response above this probability, or this many standard errors."""


def diagnose(store: Store, fitted: Fit, layout: ResultPaths, client: Any) -> Summary:
    """Write the diagnostics store, and return the figures for a batch's index.

    All that reads series runs on `client`'s workers or, given None, in this process.
    """
    label = layout.entities
    subject = SubjectMaps(**maps_in_mask(fitted.maps, label), design=fitted.design)
    design, parcels, columns = subject.design, subject.parcels, subject.columns
    alone = _magnitude_fitter(store, fitted, parcels, columns, client, label)
    # Noise regressors would hide a mistimed response, and a spike.
    tasks: list[Any] = [
        partial(_timing, store.path, design.with_noise_regressors({})),
        partial(
            _noise, store.path, fitted.voxel_design.with_noise_regressors({}), subject.is_complex
        ),
    ]
    timing, noise = run_tasks(client, "check", label, tasks)
    if subject.is_complex:
        columns["active_alone"] = _active_alone(alone, fitted, parcels)
    known = {
        "timing": timing,
        "noise": noise,
        "null_check": _null_check(fitted, len(parcels.voxels)),
        "in_part": _in_part(fitted, parcels),
    }
    finish = partial(_finish, store.path, fitted.voxel_design, known)
    summary = with_maps_on_worker(client, "check", layout, subject, finish)
    notes = Notes(stored_notes(subject.attributes))
    for note in warnings_of(summary):
        notes.add(note)
    return summary


def summarise_fit(store: Store, fitted: Fit) -> Summary:
    """The figures for a batch's index, of a fit that is not checked."""
    counts = active_counts(fitted.maps)
    return summarise(quality_of(store.contents), fitted.design, fitted.maps.attrs, counts)


def _in_part(fitted: Fit, parcels: Parcellation) -> bool:
    """Whether parcels can be left out of a refit, with no effect on the others' maps."""
    model = CATALOGUE[fitted.maps.attrs["model"]]
    return len(parcels.voxels) > LARGE_MASK and not (model.pooled or model.learns)


def _null_check(fitted: Fit, voxels: int) -> NullCheck | None:
    """That of the fit itself, if it was asked for."""
    counts = fitted.maps.attrs.get("null_check")
    return None if counts is None else NullCheck([int(n) for n in counts], voxels, voxels)


def _magnitude_fitter(
    store: Store, fitted: Fit, parcels: Parcellation, columns: Columns, client: Any, label: str
) -> Fitter | None:
    """The same model without the phase; None if there is no phase, or nothing to look for."""
    if fitted.maps.attrs["data"] != "complex":
        return None
    if _in_part(fitted, parcels):
        strong = columns["effect"] ** 2 > _STRONG**2 * columns["effect_variance"]
        signs = (columns["active"] | (columns["probability"] > _FAINT) | strong).any(axis=1)
        if not signs.any():
            return None
        store = restricted(store, parcels_near(parcels.labels, parcels.voxels[signs], reach=1))
    settings, label = model_settings(fitted.maps), f"magnitude-{label}".rstrip("-")
    own = {k: v for k, v in fitted.design.noise_regressors.items() if f"{NOISE}magnitude" in k}
    design = fitted.voxel_design.with_noise_regressors(own)
    return Fitter(store, design, settings, client, label, magnitude_only=True)


def _active_alone(fitter: Fitter | None, fitted: Fit, parcels: Parcellation) -> Array:
    """(voxel, condition) the active voxels of the magnitude-only refit."""
    active = np.zeros((len(parcels.voxels), len(fitted.design.contrasts)), dtype=bool)
    if fitter is not None:
        settings = model_settings(fitted.maps)
        rows = parcels.rows[tuple(fitter.parcels.voxels.T)]
        active[rows] = fitter.maps(fitter.posterior(settings), settings)["active"]
    return active


# The workers' parts. Their imports are late, since the client has no use for them.


def _timing(path: Path, design: Design) -> TimingCheck:
    from cvdask.diagnostics.timing import check_timing

    return check_timing(open_store(path), design)


def _noise(path: Path, design: Design, with_phase: bool) -> NoiseCheck:
    from cvdask.diagnostics.noise import check_noise

    return check_noise(open_store(path), design, with_phase)


def _finish(
    path: Path, design: Design, known: dict[str, Any], layout: ResultPaths, subject: SubjectMaps
) -> Summary:
    from cvdask.diagnostics.cluster_series import cluster_series
    from cvdask.diagnostics.clusters import find_clusters
    from cvdask.diagnostics.findings import judge

    store = open_store(path)
    clusters = [find_clusters(subject, k) for k in range(len(subject.conditions))]
    checks = Diagnostics(
        quality=quality_of(store.contents),
        active_alone=subject.columns.get("active_alone"),
        clusters=np.column_stack([each.numbers for each in clusters]),
        peaks=[each.peaks.tolist() for each in clusters],
        traces=list(cluster_series(store, design, subject, clusters)),
        findings=[],
        **known,
    )
    checks = replace(checks, findings=judge(subject, checks, clusters))
    shutil.rmtree(layout.diagnostics, ignore_errors=True)  # A task may run twice.
    write_diagnostics(layout.diagnostics, checks, subject)
    return summarise(checks.quality, subject.design, subject.attributes, subject.counts, checks)
