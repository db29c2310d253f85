"""The table of stages: what each is made from, which settings bear on it, and what it writes."""

import hashlib
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.core import paths
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.fields import FILE, HRF, HRFS, PARCELS
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import FIELDS, GROUP_MODEL, Settings, flag, names_of
from cvdask.core.unused import ignore
from cvdask.io.provenance import Input, digest
from cvdask.pipeline.work import Facts, Work

Run = Callable[[Work, ResultPaths], Facts]
"""Writes a stage's files in a folder of its own. It may be called twice, and changes no input."""


@dataclass(frozen=True)
class Stage:
    """One row of the table."""

    code: str | None
    """The module and the function that runs it, unless each command brings its own."""
    needs: tuple[str, ...]
    """The stages that it is made from."""
    settings: tuple[str, ...]
    """The steps, or single flags, whose settings bear on it."""
    outputs: tuple[str, ...]
    """The endings of its files' names. An image's sidecar goes with it."""
    revision: tuple[int, ...] = (1,)
    """Raised by a release in which it gives other results. A fit also has its model's."""
    is_store: bool = False
    """Whether it only serves later stages, so that its files may be deleted and made again."""
    is_task: bool = False
    """Whether it is one task, which runs beside the others. No stage may need such a one."""


_POLAR = CATALOGUE["polar"].revision
_PREPARATION = ("series", "reading", "tables", "design", "voxels", "prepare", "transforms")
_STATMAPS = ("contrast-*_statmap.nii.gz", "stat-*_statmap.nii.gz")
_IMAGES = (*_STATMAPS, paths.PARCELS, paths.MASK, paths.MEAN_IMAGE)
_TRIALS = (paths.TRIALS, paths.PHASE_TRIALS, paths.TRIALS_TABLE)
_RUNS = (paths.RUNS, paths.PHASE_RUNS, paths.RUNS_TABLE)
_REGIONS = (paths.REGIONS, paths.REGION_VALUES, paths.REGION_PLOT)
_NOISE = "--noise-regressors"
MAPS = ("fit", "group")
"""The stages that write a folder's maps. A folder has those of one."""

# fmt: off
STAGES = {
    "ingest": Stage(None, (), _PREPARATION, ("series.zarr",), (2,), is_store=True),
    "reduce": Stage("reduction:reduce_stage", ("ingest",), (_NOISE,), ("reduction.zarr",),
                    (1, _POLAR), is_store=True),
    "regions": Stage(None, ("ingest", "group"), ("contrast", _NOISE, "--regions"), _REGIONS,
                     (1, _POLAR)),
    "fit": Stage(None, ("ingest",), ("contrast", "model", "--draws"), ("maps.zarr", "draws.zarr")),
    "group": Stage(None, (), GROUP_MODEL, ("maps.zarr",), (3,)),
    "export": Stage("export:export_stage", MAPS, (), _IMAGES, is_task=True),
    "picture": Stage("report:picture_stage", MAPS, ("--background",), ("map.png",), is_task=True),
    "trials": Stage("trials:trials_stage", ("ingest",), (), _TRIALS),
    "runs": Stage("run_effects:runs_stage", ("ingest",), (), _RUNS),
    "diagnose": Stage("diagnose:diagnose_stage", ("fit",), (), ("diagnostics.zarr",)),
    "report": Stage("report:report_stage", (*MAPS, "diagnose"), ("--background",),
                    ("report.html", "clusters.tsv", "peaks.tsv"), is_task=True),
    "resample": Stage(None, ("fit",), (), (), is_task=True),
}
"""In the order in which they run. `resample` has a record for each space, named after it."""
# fmt: on


@dataclass(frozen=True)
class Ask:
    """A stage as one command wants it."""

    options: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Input] | None = field(default_factory=dict)
    """None if they can't be looked at just now."""
    reads: tuple[str, ...] = ()
    """The stores that it opens. They are made again for it if they are gone."""
    run: Run | None = None


def stage_of(name: str) -> Stage:
    """The stage that a record's name, such as "resample T1w", belongs to."""
    return STAGES[name.partition(" ")[0]]


def revision_of(name: str, options: Mapping[str, Any]) -> list[int]:
    """This release's revision of a stage. A model that it lacks has the revision 0."""
    own = [getattr(CATALOGUE.get(options["model"]), "revision", 0)] if "model" in options else []
    return [*stage_of(name).revision, *own]


def ask_for(name: str, settings: Settings, *reads: str, run: Run | None = None, **more: Any) -> Ask:
    """A stage with its settings, and `more` options. Files count by their content."""
    names = names_of(stage_of(name).settings)
    options, inputs = settings.record(), inputs_of(settings, names)
    options = {k: "<file>" if flag(k) in inputs else options[k] for k in names if _is_option(k)}
    if "noise_regressors" in options:
        options["noise_regressors"] = settings.noise_source
    return Ask(options | more, inputs, reads, run)


def afresh(run: Run) -> Ask:
    """A first stage whose inputs were given directly. It counts as new each time it runs."""
    return Ask({"command": uuid.uuid4().hex}, run=run)


def drawings(settings: Settings, *names: str) -> dict[str, Ask]:
    """These stages of the report, unless the settings want none."""
    return {name: ask_for(name, settings) for name in names if settings.report}


def check_drawings(settings: Settings) -> None:
    """Warn of a background that nothing will be drawn on."""
    if not settings.report:
        ignore(settings, ["background"], "--no-report draws nothing")


def inputs_of(settings: Settings, names: Iterable[str]) -> dict[str, Input]:
    """The files and arrays among these settings, by their role."""
    found: dict[str, Input] = {}
    for name in (name for name in names if FIELDS[name].metadata["kind"] in (FILE, HRF, PARCELS)):
        given = getattr(settings, name)
        roles = {flag(name): given}
        if not _is_option(name):
            roles = {f"{name} of run {number}": each for number, each in enumerate(given, 1)}
        for role, value in roles.items():
            if hasattr(value, "shape"):
                found[role] = content_of(value)
            elif isinstance(value, str) and value.lower() not in ("none", *HRFS):
                found[role] = Path(os.path.expanduser(value))  # noqa: PTH111 (pathlib's may raise.)
    return found


def content_of(value: Any) -> str:
    """The digest of an image, an array or a table in memory."""
    if hasattr(value, "to_csv"):
        return digest(value.to_csv())
    values = np.ascontiguousarray(getattr(value, "dataobj", value))
    content = hashlib.sha256(
        str(values.tolist()).encode() if values.dtype.hasobject else values.data
    )
    affine = np.asarray(getattr(value, "affine", None)).tolist()
    return digest([values.shape, str(values.dtype), affine, content.hexdigest()])


def _is_option(name: str) -> bool:
    """Whether a setting is more than a file for each run."""
    about = FIELDS[name].metadata
    return not (about["kind"] is FILE and about.get("many"))
