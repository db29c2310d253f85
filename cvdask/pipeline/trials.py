"""The stage that estimates each event's response from a stored series."""

import json
import pickle
import uuid
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvdask.compute.graph import read_series
from cvdask.compute.tasks import run_tasks
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import PHASE_TRIALS, TRIALS, TRIALS_TABLE, ResultPaths
from cvdask.core.records import Array, Design, Timing
from cvdask.core.text import listing
from cvdask.design.hrf import responses
from cvdask.io.nifti.writing import write_volumes
from cvdask.io.scratch import scratch_folder
from cvdask.io.store.maps import read_attributes, read_fitted_design
from cvdask.io.store.series import Store, open_store
from cvdask.io.tables.writer import write_rows
from cvdask.models.regression import project
from cvdask.models.trials import Decomposed, Trials, decompose, estimate_trials
from cvdask.pipeline.work import Facts, Work

_TASKS = 16

Files = dict[tuple[int, int], Path]
"""The scratch file of each run and group of slices."""


def trials_stage(work: Work, layout: ResultPaths) -> Facts:
    """Write an estimate for each event of the stored series."""
    store, notes = open_store(work.files.series), Notes()
    design, settings = design_of(work.files, store)
    events, conditions = _events(design, store.path, notes), design.conditions
    parcels, has_phase = Parcellation(store.contents.labels), store.contents.series.has_phase
    with scratch_folder(work.scratch) as folder:
        files = _decompose_all(design, events, folder, work.client, layout.entities)
        estimate = partial(_estimate, store.path, design, events, files)
        calls = [partial(estimate, numbers) for numbers in shares_of(parcels)]
        found = np.concatenate(run_tasks(work.client, "trials", layout.entities, calls))
    if len(lost := np.flatnonzero(np.isnan(found[:, 0]).any(axis=0))):
        notes.warn(
            "trials-unseen",
            f"The volumes {listing(map(str, lost))} of the trials are NaN: the responses to those "
            "events are censored, lie past their run's end, or are the same as the other events'.",
        )
    write = partial(write_volumes, voxels=parcels.voxels, grid=store.contents.series.grid)
    write(layout.path(TRIALS), 100 * found[:, 0], "change of the magnitude [percent]")
    if has_phase:
        write(layout.path(PHASE_TRIALS), found[:, 1], "change of the phase [rad]")
    table = {
        "volume": np.arange(len(events.run)),
        "run": events.run + 1,
        "onset": (events.onset - settings.get("shift", 0)).round(6),
        "duration": events.duration,
        "trial_type": [conditions[number] for number in events.condition],
    }
    write_rows(layout.path(TRIALS_TABLE), pd.DataFrame(table), digits=12)
    return {"notes": notes}


def shares_of(parcels: Parcellation) -> list[range]:
    """The parcels of each task."""
    shares = np.array_split(np.arange(len(parcels)), min(_TASKS, len(parcels)))
    return [range(share[0], share[-1] + 1) for share in shares]


def design_of(layout: ResultPaths, store: Store) -> tuple[Design, dict[str, Any]]:
    """The design of the maps, if there are any, and the settings that it was built with."""
    if not layout.maps.exists():
        return store.contents.design, store.contents.settings
    # Noise regressors would take in part of the trials' differences from each other.
    design = read_fitted_design(layout.maps).with_noise_regressors({})
    return design, json.loads(read_attributes(layout.maps)["settings"])


def _events(design: Design, path: Path, notes: Notes) -> Timing:
    """The events in the order of time, each of amplitude 1, with one fixed HRF."""
    if (timing := design.timing) is None:
        raise InputError(
            f"The design of {path} is a ready --regressor, which has no events. "
            "Run it again with --events."
        )
    if design.learns_hrf or len(design.basis) > 1:
        notes.say("trials-hrf", f"Trials have the glover HRF, in place of --hrf {timing.hrf}.")
        timing = replace(timing, hrf="glover", curves=None, lags=())
    order = np.lexsort((timing.onset, timing.run))
    order = order[~np.isin(design.conditions, design.modulators)[timing.condition[order]]]
    chosen = {k: getattr(timing, k)[order] for k in ("onset", "duration", "condition", "run")}
    return replace(timing, amplitude=np.ones(len(order)), **chosen)


def _decompose_all(design: Design, events: Timing, folder: Path, client: Any, name: str) -> Files:
    """The matrix work that all parcels share."""
    runs = [run for run in np.unique(events.run).tolist() if design.valid[design.run == run].any()]
    groups = np.arange(len(events.sample_times))
    shares = np.array_split(groups, min(len(groups), max(1, _TASKS // len(design.tr))))
    calls = [
        partial(_decompose, design, events, run, share, folder) for run in runs for share in shares
    ]
    done = run_tasks(client, "decompose", name, calls)
    return {key: file for files in done for key, file in files.items()}


def _decompose(design: Design, events: Timing, run: int, groups: Array, folder: Path) -> Files:
    own, rows = events.run == run, design.run == run
    chosen = {k: getattr(events, k)[own] for k in ("onset", "duration", "amplitude", "run")}
    times, count = events.sample_times[groups][:, rows], int(own.sum())
    alone = replace(events, condition=np.arange(count), sample_times=times, **chosen)
    files, nuisance = {}, np.hstack([design.nuisance, design.task[0][:, design.is_ready]])[rows]
    for group, x in zip(groups.tolist(), responses(alone, design.run[rows], count), strict=True):
        files[run, group] = file = folder / uuid.uuid4().hex
        file.write_bytes(pickle.dumps(decompose(x, nuisance, design.valid[rows])))
    return files


def _estimate(path: Path, design: Design, events: Timing, files: Files, numbers: range) -> Array:
    def decomposed(run: int, group: int) -> list[Decomposed]:
        return pickle.loads(files[run, group].read_bytes())

    contents = open_store(path).contents
    parcels, has_phase = Parcellation(contents.labels), contents.series.has_phase
    each = dict(zip(design.regressors, np.eye(design.task.shape[2])[:, None], strict=True))
    counts = np.bincount(events.run, minlength=len(design.tr)).tolist()
    trials = Trials(project(replace(design, contrasts=each)), counts, decomposed)
    chunks = zip(numbers, read_series(path, has_phase, has_phase, parcels, numbers), strict=True)
    return np.concatenate([estimate_trials(v, parcels.voxels_of(n), trials) for n, v in chunks])
