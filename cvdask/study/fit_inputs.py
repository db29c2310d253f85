"""What a unit's maps are made from, so that a change in any of it is noticed."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvdask.core.errors import InputError
from cvdask.core.settings import Settings, flag
from cvdask.io.bids.files import File, files_in, parse_name
from cvdask.io.bids.runs import BidsRun
from cvdask.io.bids.sidecars import own_sidecar, read_sidecar
from cvdask.io.bids.subject import Unit
from cvdask.io.provenance import Input, digest
from cvdask.io.spaces.search import run_of
from cvdask.pipeline.stages import inputs_of
from cvdask.study.spaces import Derivatives

_SELECTING = ("echo", "space", "desc", "pool", "exclude", "raw", "derivatives", "bids_filter_file")
BRAIN_MASK = "brain mask"
_LABELS = ("mask", "parcels", "regions", "hrf", "background")


def with_absolute_paths(settings: Settings) -> Settings:
    """Workers and later commands start in other folders."""
    paths = label_files(settings)
    for name in ("derivatives", "raw", "work_dir"):
        if folder := getattr(settings, name):
            paths[name] = Path(folder)
    absolute: Any = {name: str(path.expanduser().absolute()) for name, path in paths.items()}
    return replace(settings, **absolute)


def unit_settings(unit: Unit, settings: Settings) -> Settings:
    """The settings under which `cvdask run` would fit this unit."""
    runs = unit.runs
    echoes = [echo for run in runs for echo in run.echoes]
    files: Any = {part: tuple(str(echo[part]) for echo in echoes) for part in runs[0].parts}
    return replace(
        settings.with_defaults(motion_correction=not unit.preprocessed),
        **files,
        events=tuple(str(run.events) for run in runs),
        regressor=tuple(str(path) for path in map(_regressors_of, runs) if path),
        confounds=tuple(str(run.confounds) for run in runs if run.confounds),
        phase_units=settings.phase_units if "phase" in files else None,
    )


def _regressors_of(run: BidsRun) -> Path | None:
    """A run's table of ready regressors. One with a `desc` holds fMRIPrep's confounds."""
    own = run_of(File(run.image, *parse_name(run.image.name)))
    tables = [f for f in files_in(run.image.parent) if f.suffix == "regressors.tsv"]
    return next((f.path for f in tables if "desc" not in f.entities and run_of(f) == own), None)


def label_files(settings: Settings) -> dict[str, Path]:
    """The mask, the atlases, the HRF and the background, where they are files."""
    found = {name: inputs_of(settings, [name]).get(flag(name)) for name in _LABELS}
    return {name: path for name, path in found.items() if isinstance(path, Path)}


def study_inputs(
    unit: Unit, options: Mapping[str, Any], derivatives: Derivatives
) -> dict[str, Input]:
    """What the study holds of a unit, given the ingest's options: files, and what sidecars say."""
    found: dict[str, Input] = dict(input_files(unit))
    if options.get("mask") is None and (mask := derivatives.brain_mask(unit.runs[0].image)):
        found[BRAIN_MASK] = mask
    return found | {"A sidecar": _sidecar_digest(unit, options.get("confound_columns", ()))}


def input_files(unit: Unit) -> dict[str, Path]:
    """Each readable file by its role, so that moving or renaming a study changes nothing."""
    files: dict[str, Path] = {}
    for number, run in enumerate(unit.runs, 1):
        roles = run.parts | {"events": run.events, "confounds": run.confounds}
        roles["regressor"] = _regressors_of(run)
        for echo, parts in enumerate(run.later_echoes, 2):
            roles |= {f"{part} of echo {echo}": path for part, path in parts.items()}
        files |= {f"{role} of run {number}": path for role, path in roles.items() if path}
    return {k: path for k, path in files.items() if os.access(path, os.R_OK) and path.is_file()}


def _sidecar_digest(unit: Unit, confound_columns: Iterable[str]) -> str:
    """A hash of what the sidecars say once they are merged. Only `compcor` reads the confounds'."""
    images = [path for run in unit.runs for echo in run.echoes for path in echo.values()]
    texts = [_sidecar_text(read_sidecar, path) for path in images]
    texts += [json.dumps(run.source_timing) for run in unit.runs if run.source_timing]
    if any("compcor" in choice for choice in confound_columns):
        texts += [_sidecar_text(own_sidecar, run.confounds) for run in unit.runs if run.confounds]
    return digest(texts)


def _sidecar_text(read: Callable[[str], Any], path: Path) -> str:
    try:
        return json.dumps(read(str(path)), sort_keys=True)
    except InputError:
        return ""  # Its run is left out until it is mended.


def selection(settings: Settings, names: Iterable[str] = _SELECTING) -> dict[str, Any]:
    """The settings that find a unit's files again, or those of `names`, where they are set."""
    recorded = settings.record()
    return {name: recorded[name] for name in names if recorded[name] not in (None, [])}
