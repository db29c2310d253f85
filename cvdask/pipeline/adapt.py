"""Adapting a design to its series before a fit: each voxel's HRF, and the noise regressors."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.compute.executor import Executor
from cvdask.compute.graph import Job, learned_columns, read_series
from cvdask.compute.tasks import Tasks
from cvdask.core.notes import Notes
from cvdask.core.options import SamplerOptions
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array, Columns, Design, Geometry
from cvdask.core.settings import FitOptions
from cvdask.design.hrf_family import REACH, hrf_family, with_hrfs
from cvdask.diagnostics.subsets import spread_parcels
from cvdask.io.store.reduction import ReducedStore
from cvdask.io.store.series import Store
from cvdask.models.hrf import HRF
from cvdask.pipeline.reading import geometry_of

_SAMPLED_VALUES, _SAMPLED_VOXELS = 5_000_000, (4000, 25_000)
"""The noise regressors come from about this many values, within these counts of voxels."""


def adapt_design(
    store: Store, design: Design, settings: FitOptions, client: Any, label: str
) -> tuple[Design, Columns]:
    """The design as the model takes it, and the columns that describe any learned HRFs.

    Stored sufficient statistics already know both the HRFs and the noise regressors.
    """
    contents = store.contents
    parcels, has_phase = Parcellation(contents.labels), contents.series.has_phase
    hrfs = store.hrfs if isinstance(store, ReducedStore) else {}
    if design.learns_hrf:
        if not hrfs:
            read = partial(read_series, store.path, has_phase, False)
            job = Job(HRF.name, read, parcels, hrf_family(design), geometry_of(store))
            hrfs = learned_columns(job, SamplerOptions(), Executor(client), label)
        rows = parcels.rows
        design = with_hrfs(
            design, *(np.where(rows >= 0, hrfs[k][rows], np.nan) for k in HRF.variables)
        )
    if isinstance(store, ReducedStore):
        return design.with_noise_regressors(contents.design.noise_regressors), hrfs
    source = settings.noise_source
    if source == "none" or (source == "phase" and not has_phase):
        return design, hrfs
    known = store.path, has_phase, contents.labels, geometry_of(store), source == "all"
    find = partial(_noise_regressors, *known)
    (found,) = Tasks(client, label).map("noise_regressors", find, [design])
    return design.with_noise_regressors(found), hrfs


def _noise_regressors(
    path: Path, has_phase: bool, labels: Array, geometry: Geometry, both: bool, design: Design
) -> Columns:
    from cvdask.models.polar.noise_regressors import noise_regressors

    parcels, series, voxels = Parcellation(labels), [], []
    wanted = int(np.clip(_SAMPLED_VALUES // len(design.run), *_SAMPLED_VOXELS))
    for number in spread_parcels(parcels.sizes, wanted):
        (values,) = read_series(path, has_phase, has_phase, parcels, range(number, number + 1))
        start = max(len(values) - wanted, 0) // 2  # The middle of a very large parcel.
        series.append(values[start : start + wanted])
        voxels.append(parcels.voxels_of(number)[start : start + wanted])
    return noise_regressors(np.concatenate(series), np.concatenate(voxels), design, geometry, both)


def describe_noise_regressors(design: Design, settings: FitOptions, notes: Notes) -> None:
    """Note how many were found."""
    if count := len(design.noise_regressors):
        notes.say(
            "noise-regressors",
            f"Noise regressors from the series itself: {count}, which many quiet voxels share.",
        )
    elif "noise_regressors" in settings.given:
        notes.say("no-noise-regressors", "No time course served for --noise-regressors.")


def describe_hrfs(columns: Columns, notes: Notes) -> None:
    """Note the HRFs where neighbourhoods respond. The other voxels only take the commonest."""
    if not columns:
        return
    latency, width = (columns[name][columns["responds"]] for name in HRF.variables)
    if not len(latency):
        notes.say("hrf-learned", "No neighbourhood responds clearly enough to have its own HRF.")
        return
    low, median, high = np.quantile(latency, (0.05, 0.5, 0.95), method="nearest")
    notes.say(
        "hrf-learned",
        f"Learned HRFs: in and around responses ({len(latency):,} voxels) the median latency is "
        f"{median:+g} s, with 90% from {low:+g} to {high:+g} s, and the median width is "
        f"{np.quantile(width, 0.5, method='nearest'):g} times the canonical one.",
    )
    if abs(median) >= REACH - 1:
        notes.warn(
            "hrf-at-limit",
            f"Most responses come {abs(median):g} s or more {'late' if median > 0 else 'early'}, "
            f"and no more than {REACH:g} s can be learned. Check the onsets, and move them with "
            "--shift.",
        )
