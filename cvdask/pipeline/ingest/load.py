"""From headers to values: each run read, checked, in radians, with its valid volumes known."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cvdask.compute.tasks import Tasks
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array, Design, Grid, Run, Series
from cvdask.io.nifti.files import is_on_disk, scaling, stored_volumes
from cvdask.io.nifti.loading import LoadedRun, Part, load_part
from cvdask.io.nifti.pairing import check_values
from cvdask.io.nifti.phase_units import in_radians
from cvdask.preprocess.low_rank import is_low_rank
from cvdask.preprocess.volumes import Unusable, find_unusable

_FEWEST_VALID = 5
_SAMPLED_VOXELS = 4000
_REASONS = {
    "leading": "Left out before steady state",
    "trailing": "Left out as noise alone, at the end",
    "blank": "Left out as blank or dark",
}


def load_runs(
    series: Series, design: Design, dummies: int | None, scratch: Path, tasks: Tasks, notes: Notes
) -> list[LoadedRun]:
    """Read every file once. A run's `valid` is the design's, less the volumes found unusable."""
    echoes = [echo for run in series.runs for echo in run.echoes]
    files = [
        replace(echo, parts=(image,), names=(name,), later_echoes=())
        for echo in echoes
        for image, name in zip(echo.parts, echo.names, strict=True)
    ]
    parts = iter(_load_files(files, series.grid, scratch, tasks))

    def loaded(run: Run, valid: Array) -> LoadedRun:
        own = tuple(next(parts) for _ in run.parts)
        later = tuple(loaded(echo, valid) for echo in run.later_echoes)
        return LoadedRun(run, series.grid, run.encoding, own, valid, later)

    runs = [loaded(run, design.valid[design.run == n]) for n, run in enumerate(series.runs)]
    runs = _without_unusable(runs, dummies, notes)
    for run in runs:
        _refuse_denoised(run)
    for echo in (echo for run in runs for echo in run.echoes):
        check_values(echo, notes)
    by_user = bool(series.made_with.get("phase_units"))
    return [_with_radians(run, by_user, notes).for_tasks() for run in runs]


def _load_files(files: list[Run], grid: Grid, scratch: Path, tasks: Tasks) -> list[Part]:
    """Images in memory, and files that a worker cannot read, are read by this process."""
    load = partial(load_part, part=0, grid=grid, scratch=scratch)
    if tasks.client is not None and all(is_on_disk(file.parts[0]) for file in files):
        with suppress(InputError):
            return tasks.map("ingest_files", load, files)
    return Tasks().map("ingest_files", load, files)


def _refuse_denoised(run: LoadedRun) -> None:
    if is_low_rank(run.magnitude, np.flatnonzero(run.valid)):
        raise InputError(
            f"{run.run.names[0]} has lost its thermal noise, as after low-rank denoising (NORDIC, "
            "MP-PCA). Its errors would come out far too small, and whole patches would pass for "
            "active. Give the series as it was before denoising."
        )


def noise_volumes(series: Series, number: int) -> int:
    """How many volumes at the end of a run hold no signal. It reads the run's files through."""
    run = series.runs[number]
    if series.stored_valid is not None:
        end = sum(each.volumes for each in series.runs[: number + 1])
        return int(series.stored_valid[:end][::-1].argmax())
    if not run.parts:
        return 0
    size = int(np.prod(series.grid.shape))
    voxels = np.random.default_rng(0).choice(size, min(size, _SAMPLED_VOXELS), replace=False)
    where = np.unravel_index(voxels, series.grid.shape)
    magnitude = np.zeros((run.volumes, len(voxels)))
    for part in range(2 if run.encoding == "cartesian" else 1):
        image = run.parts[part]
        slope, intercept = scaling(image)
        stored = np.array([volume[where] for volume in stored_volumes(image, run.names[part])])
        magnitude = np.hypot(magnitude, np.abs(stored * slope + intercept))
    return int(find_unusable(magnitude, np.ones(run.volumes, bool), 0).trailing.sum())


def _without_unusable(runs: list[LoadedRun], dummies: int | None, notes: Notes) -> list[LoadedRun]:
    found = [_unusable(run, dummies) for run in runs]
    for kind, reason in _REASONS.items():
        if which := volumes_text([getattr(unusable, kind) for unusable in found]):
            given = " (--dummy-volumes)" if kind == "leading" and dummies else ""
            (notes.warn if kind == "blank" else notes.say)(
                f"{kind}-volumes", f"{reason}{given}: {which}."
            )
    kept = []
    for run, unusable in zip(runs, found, strict=True):
        valid = run.valid & ~(unusable.leading | unusable.trailing | unusable.blank)
        if valid.sum() < _FEWEST_VALID:
            raise InputError(
                f"Only {valid.sum()} of the {len(valid)} volumes of {run.run.names[0]} are left "
                "to fit. Check --censor and --dummy-volumes, or leave the run out."
            )
        later = tuple(replace(echo, valid=valid) for echo in run.later_echoes)
        kept.append(replace(run, valid=valid, later_echoes=later))
    return kept


def _unusable(run: LoadedRun, dummies: int | None) -> Unusable:
    """By the first echo; but a volume that any echo has lost is lost."""
    found = find_unusable(run.magnitude_sample(), run.valid, dummies)
    for echo in run.later_echoes:
        left = run.valid & ~(found.leading | found.trailing | found.blank)
        lost = find_unusable(echo.magnitude_sample(), left, 0).blank
        found = replace(found, blank=found.blank | lost)
    return found


def volumes_text(flags: Sequence[Array]) -> str:
    """The flagged volumes of each run in words, naming together the runs that agree."""
    runs_by_text = defaultdict(list)
    for number, flagged in enumerate(flags, 1):
        if count := int(flagged.sum()):
            plural = "s" * (count > 1)
            runs_by_text[f"{count} volume{plural} ({_spans(flagged)})"].append(str(number))
    return "; ".join(
        text + (f" of run{'s' * (len(runs) > 1)} {', '.join(runs)}" if len(flags) > 1 else "")
        for text, runs in runs_by_text.items()
    )


def _spans(flagged: Array) -> str:
    edges = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2)
    spans = [f"{start}-{stop - 1}" if stop - start > 1 else f"{start}" for start, stop in edges]
    return ", ".join(spans[:8] + ["..."] * (len(spans) > 8))


def _with_radians(run: LoadedRun, by_user: bool, notes: Notes) -> LoadedRun:
    if run.encoding != "polar":
        return run
    stated, name = run.run.phase_units, run.run.names[1]
    phase = in_radians(run.parts[1], run.valid, stated, by_user, name, notes)
    later = tuple(_with_radians(echo, by_user, notes) for echo in run.later_echoes)
    return replace(run, parts=(run.parts[0], phase), later_echoes=later)
