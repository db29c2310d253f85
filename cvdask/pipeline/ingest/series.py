"""From image files to the store, as tasks of bounded memory."""

from functools import partial
from operator import call
from typing import Any

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.options import IngestOptions
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Array, Design, Grid, Series
from cvdask.core.settings import INGEST
from cvdask.core.unused import ignore
from cvdask.design.regressors import amend_design
from cvdask.io.nifti.images import read_labels
from cvdask.io.nifti.loading import LoadedRun
from cvdask.io.scratch import scratch_folder
from cvdask.io.store.series import Contents, write_store
from cvdask.io.threads import one_blas_thread
from cvdask.pipeline.ingest.anatomy import computed_mask, described, note_placement, start_placing
from cvdask.pipeline.ingest.atlas import read_atlas
from cvdask.pipeline.ingest.load import load_runs
from cvdask.pipeline.ingest.moved import resliced
from cvdask.pipeline.ingest.realign import check_alignment, motion_cure, realign
from cvdask.pipeline.ingest.slices import VoxelSeries
from cvdask.pipeline.work import Facts, Work
from cvdask.preprocess.mask import find_object, moments
from cvdask.preprocess.motion_confounds import motion_confounds
from cvdask.preprocess.parcels import parcellate

_MASK_VOLUMES = 32


def ingest_series(
    series: Series,
    design: Design,
    options: IngestOptions,
    work: Work,
    out: ResultPaths,
) -> Facts:
    """Prepare the series and write its store. Values pass from task to task in scratch files."""
    tasks = work.tasks
    notes = Notes([*series.notes, *design.notes])
    grid = series.grid
    if not series.has_phase:
        ignore(options, ["phase_correction"], "the series has no phase", notes)
    mask = _given_mask(options, grid, notes)
    parcels = options.parcels
    if not isinstance(parcels, int | None):
        parcels = read_atlas(parcels, grid, notes)

    # BLAS gets one thread, so that the store does not depend on the number of cores.
    with one_blas_thread(), scratch_folder(work.scratch) as scratch:
        runs = load_runs(series, design, options.dummy_volumes, scratch, tasks, notes)
        runs, motion = realign(runs, options, tasks, notes)
        cure = motion_cure(options, grid, len(runs))
        looks: list[Any] = [partial(check_alignment, runs, cure), partial(_moments, runs)]
        warning, (mean, sd) = tasks.map("ingest_survey", call, looks)
        if warning:
            notes.add(warning)
        found = np.concatenate([run.valid for run in runs]) | ~design.valid
        design = amend_design(design, found, motion_confounds(motion, grid, design, found))
        notes = Notes([*notes, *design.notes])
        corrected = series.has_phase and options.phase_correction
        placed, (head, how) = start_placing(series, mean, tasks), find_object(mean, sd)
        # The brain is known only later. In a small mask alone, a response could pass for a field.
        read = head if mask is None else mask | (head & corrected)

        runs = resliced(runs, read, scratch, tasks)
        voxels = VoxelSeries(runs, read, corrected, scratch, tasks)

        note_placement(placement := placed(), notes)
        if mask is None:
            mask = computed_mask(head, how, mean, placement, series, notes)
        mask = _usable(mask, voxels, series, motion is not None, notes)
        quality = {
            "mean": np.where(mask, voxels.mean, mean).astype(np.float32),
            "tsnr": voxels.tsnr * mask,
        }
        if placement.mni is not None:
            quality["mni"] = placement.mni
        if series.echo_count > 1:
            quality["t2star"] = voxels.t2star * mask
        if corrected:
            notes.say(
                "phase-corrected",
                "The phase was corrected for slice offsets and broad changes of the field.",
            )
            quality["phase_before"], quality["phase_after"] = voxels.phases
        contents = Contents(
            series=series,
            labels=parcellate(mask, parcels, options.by_slice, grid.slice_axis, notes),
            design=design,
            valid=found,
            motion=motion,
            quality=quality,
            phase_corrected=corrected,
            settings=options.record(set(INGEST) - {"output"}),
            notes=notes,
            registration=described(placement),
        )
        write_store(out.series, work.key, contents, voxels.store)
    return {"notes": notes, "registration": contents.registration}


def _given_mask(options: IngestOptions, grid: Grid, notes: Notes) -> Array | None:
    if options.mask is None:
        return None
    if isinstance(options.mask, str) and options.mask.lower() == "none":
        return np.ones(grid.shape, bool)
    return read_labels(options.mask, grid, "mask", notes) > 0


def _moments(runs: list[LoadedRun]) -> tuple[Array, Array]:
    """The magnitude's mean and SD within runs, from valid volumes spread over each."""
    wanted = max(8, _MASK_VOLUMES // len(runs))
    total = np.zeros((2, *runs[0].grid.shape))
    for run in runs:
        times = np.flatnonzero(run.valid)
        total += moments(map(run.magnitude, times[:: -(-len(times) // wanted)]))
    return total[0] / len(runs), total[1] / len(runs)


def _usable(mask: Array, voxels: VoxelSeries, series: Series, moved: bool, notes: Notes) -> Array:
    """The mask less the voxels that can't be fitted, which are counted."""
    not_finite, constant = voxels.not_finite & mask, voxels.constant & mask
    faults = {
        "moved out of view, " * moved + "NaN or infinite": not_finite,
        "constant" + " in magnitude or phase" * series.has_phase: constant,
    }
    counts = ", ".join(f"{bad.sum():,} {fault}" for fault, bad in faults.items() if bad.any())
    usable = mask & ~(not_finite | constant)
    if not usable.any():
        raise InputError(
            f"No voxel of {series.runs[0].names[0]} in the mask can be fitted ({counts}). "
            "Check the series and --mask, and --censor any volume that is damaged."
        )
    if counts:
        notes.say(
            "voxels-dropped", f"Voxels left out of the mask: {counts}; {usable.sum():,} remain."
        )
    if not_finite.sum() > 0.05 * mask.sum() and not moved:
        notes.warn(
            "many-nan",
            "Many voxels hold NaN. If few volumes are at fault, --censor keeps the voxels.",
        )
    if np.median(voxels.tsnr[usable]) < 1:
        notes.warn(
            "no-baseline",
            "The series has no baseline (is it centred?), so percent changes mean nothing.",
        )
    return usable
