"""The stage that estimates each condition in each run apart, for cross-validation."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cvdask.compute.graph import read_series
from cvdask.core.notes import Notes
from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import PHASE_RUNS, RUNS, RUNS_TABLE, ResultPaths
from cvdask.core.records import Array, Design
from cvdask.design.estimability import check_estimable
from cvdask.io.nifti.writing import write_volumes
from cvdask.io.store.series import open_store
from cvdask.io.tables.writer import write_rows
from cvdask.models.regression import project, regress
from cvdask.pipeline.trials import design_of, shares_of
from cvdask.pipeline.work import Facts, Work


def runs_stage(work: Work, out: ResultPaths) -> Facts:
    """Write least-squares estimates. No run's noise, nor anything learned from it, is another's."""
    store, notes = open_store(work.files.series), Notes()
    design = design_of(work.files, store)[0]
    in_run = design.run[:, None] == np.arange(len(design.tr))
    seen = in_run.T @ (design.valid[:, None] * np.abs(design.task).sum(axis=0)) > 0
    runs, columns = np.nonzero(seen)
    names = [design.regressors[column] for column in columns]
    apart = replace(
        design,
        conditions=tuple(f"{name} in run {run + 1}" for name, run in zip(names, runs, strict=True)),
        task=design.task[..., columns] * in_run[:, runs],
        basis=Design.basis,
        timing=None,
    ).by_regressor()
    check_estimable(apart, notes)
    parcels, contents = Parcellation(store.contents.labels), store.contents
    estimate = partial(_estimate, store.path, apart)
    found = np.concatenate(work.tasks.map("runs", estimate, shares_of(parcels)))
    write = partial(write_volumes, voxels=parcels.voxels, grid=contents.series.grid)
    write(out.path(RUNS), 100 * found[:, 0], "change of the magnitude [percent]")
    if contents.series.has_phase:
        write(out.path(PHASE_RUNS), found[:, 1], "change of the phase [rad]")
    table = {"volume": np.arange(len(runs)), "run": runs + 1, "trial_type": names}
    write_rows(out.path(RUNS_TABLE), pd.DataFrame(table))
    return {"notes": notes}


def _estimate(path: Path, design: Design, numbers: range) -> Array:
    contents, projection = open_store(path).contents, project(design)
    parcels, has_phase = Parcellation(contents.labels), contents.series.has_phase
    chunks = zip(numbers, read_series(path, has_phase, has_phase, parcels, numbers), strict=True)
    fits = (regress(values, parcels.voxels_of(n), projection, polar=True) for n, values in chunks)
    return np.concatenate([np.float32(f.estimate / f.baseline[:, None, None]) for f in fits])
