"""The group's fit, from maps on one grid to its results. A study and `cvdask group` share it."""

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from cvdask.compute.executor import Executor
from cvdask.compute.graph import FitGraph, Job
from cvdask.compute.tasks import run_tasks
from cvdask.core.errors import InputError
from cvdask.core.group import MEAN, GroupDesign
from cvdask.core.maps import build_maps, complete
from cvdask.core.notes import Notes, note_attributes
from cvdask.core.options import GroupOptions
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array, Geometry, Grid
from cvdask.core.settings import GROUP_MODEL, Settings, names_of
from cvdask.core.text import listing
from cvdask.design.formula import parse_formula
from cvdask.design.group import build_group_design
from cvdask.io.tables.cells import column_key
from cvdask.io.tables.participants import SUBJECT, Characteristics
from cvdask.models.group import RANDOM_EFFECTS
from cvdask.pipeline.attributes import versions
from cvdask.pipeline.family_wise import checked_alpha, with_family_wise
from cvdask.preprocess.parcels import parcellate

_FWHM = np.sqrt(8 * np.log(2))


@dataclass(frozen=True, eq=False)
class Subjects:
    """The maps of the design's rows, on one grid. Workers read their own voxels from the files."""

    files: list[Path]
    """(x, y, z, column) arrays: an image, then each condition's effect and variance."""
    conditions: list[list[str]]
    """Those of each file."""
    grid: Grid
    mask: Array
    mean: Array
    """The image that the maps are shown on."""


def group_design(
    known: Characteristics,
    rows: Sequence[str],
    subjects: Sequence[str],
    options: GroupOptions,
    notes: Notes,
) -> GroupDesign:
    """The design that `options` ask for. `rows` names each map, and `subjects` says whose it is."""
    formula = parse_formula(options.formula)
    if named := [name for name in formula.variables if column_key(name) in SUBJECT]:
        # The strata give each subject a mean of its own, whether or not the formula asks for it.
        formula = replace(formula, terms=tuple(t for t in formula.terms if t != (named[0],)))
        if len(set(subjects)) == len(subjects) or set(named) & set(formula.variables):
            raise InputError(
                f"{named[0]!r} can stand in --formula only by itself, and only if subjects have "
                "several sessions. Take it out."
            )
        formula = replace(formula, intercept=formula.intercept or not formula.terms)
    values = {
        name: known.values(name, name in formula.categorical, notes) for name in formula.variables
    }
    design = build_group_design(formula, values, rows, subjects, options.group_contrast, notes)
    if options.formula:
        notes.say(
            "group-design", f"Design of {design}, with the columns {listing(design.columns)}."
        )
    return design


def group_maps(
    subjects: Subjects,
    conditions: list[str],
    design: GroupDesign,
    settings: Settings,
    client: Any,
    notes: Notes,
    attributes: Mapping[str, Any],
) -> xr.Dataset:
    """Fit each of `conditions`. One that is called "" adds nothing to its maps' names."""
    if settings.smooth:
        widths = settings.smooth / _FWHM / subjects.grid.voxel_size
        calls = [partial(_smooth, file, widths) for file in subjects.files]
        subjects = replace(subjects, files=run_tasks(client, "smooth", "group", calls))
    meanings = {
        _map_name(condition, contrast): meaning
        for condition in conditions
        for contrast, meaning in design.meanings.items()
    }
    names, parcels = list(meanings), Parcellation(parcellate(subjects.mask, notes=notes))
    geometry = Geometry(subjects.grid, by_slice=False, mask_size=len(parcels.voxels))
    read = partial(_read_effects, subjects.files, subjects.conditions, conditions)
    options = RANDOM_EFFECTS.options_from(settings)
    job = Job(RANDOM_EFFECTS.name, read, parcels, design, geometry)
    alpha = checked_alpha(settings, RANDOM_EFFECTS)
    graph = FitGraph(job, options, Executor(client), "group")
    threshold = settings.threshold or RANDOM_EFFECTS.threshold
    columns = complete(graph.posterior(options).maps, threshold, settings.fdr, is_complex=False)
    columns = with_family_wise(columns, parcels.voxels, lambda: graph, settings, alpha)
    rotated = list(compress(names, graph.learned_attributes()["rotated"]))
    if rotated and settings.permutations:
        notes.say(
            "small-group",
            f"Too few subjects bear on {listing(map(repr, rotated))} for flips of their signs to "
            "reach a p of 0.05. The family-wise p is from a rotation test instead, which takes "
            "their errors to be normal and of one size.",
        )
    columns["mean_image"] = subjects.mean[tuple(parcels.voxels.T)]
    for name, active, effect in zip(names, columns["active"].T, columns["effect"].T, strict=True):
        if np.isnan(effect).all():
            notes.warn(
                "not-estimable",
                f"{name!r} has no estimate anywhere: too few subjects have data for the design, "
                "or their maps are identical.",
            )
        notes.say(
            "group-active", f"{name}: {active.sum():,} voxels active in the group of {design}."
        )
    described = {
        "formula": design.formula,
        "subjects": design.subject_count,
        "rows": design.rows,
        "columns": design.columns,
        "matrix": design.matrix.tolist(),
        "contrasts": {name: weights.tolist() for name, weights in design.contrasts.items()},
        "meanings": list(meanings.values()),
    }
    recorded = {
        "model": RANDOM_EFFECTS.name,
        "posterior": "exact",
        "seed": settings.seed,
        "settings": json.dumps({name: getattr(settings, name) for name in names_of(GROUP_MODEL)}),
        "group_design": json.dumps(described),
        "versions": versions(),
        "unconverged_parcels": [],
        **note_attributes(notes),
        **RANDOM_EFFECTS.attributes(options),  # type: ignore[arg-type]
        **({"fdr": settings.fdr} if settings.fdr else {"threshold": threshold}),
        "alpha": alpha,
        "permutations": settings.permutations,
        "rotated": json.dumps(rotated),
    }
    return build_maps(columns, names, parcels, subjects.grid, {**attributes, **recorded})


def _map_name(condition: str, contrast: str) -> str:
    if not condition:
        return contrast
    return condition if contrast == MEAN else f"{condition}: {contrast}"


def save_aside(values: Array, folder: Path) -> Path:
    """Save one of `Subjects.files` under a new name, so that its task may run twice."""
    np.save(file := folder / f"{uuid.uuid4().hex}.npy", values)
    return file


def _smooth(file: Path, widths: Array) -> Path:
    """A subject's effects, smoothed among the voxels that have one. `widths` are SDs in voxels."""
    steps = [np.arange(-np.ceil(4 * width), np.ceil(4 * width) + 1) / width for width in widths]

    def sums(image: Array, power: int) -> Array:
        for axis, step in enumerate(steps):
            image = ndimage.correlate1d(image, np.exp(-power * step**2 / 2), axis, mode="constant")
        return image

    values = np.load(file)
    for column in range(1, values.shape[3], 2):
        present = np.isfinite(values[..., column : column + 2]).all(axis=3)
        total = sums(1.0 * present, 1)[present]
        # The variance is that of independent voxels. What that leaves out goes into τ.
        for power, image in enumerate((values[..., column], values[..., column + 1]), 1):
            image[present] = sums(np.where(present, image, 0), power)[present] / total**power
    return save_aside(values, file.parent)


def _read_effects(
    files: list[Path],
    conditions: list[list[str]],
    names: list[str],
    parcels: Parcellation,
    numbers: range,
) -> list[Array]:
    """Each parcel's (voxel, condition, 2, row) effects and variances; NaN where absent."""
    spans = [parcels.voxels_of(number) for number in numbers]
    where = tuple(np.concatenate(spans).T)
    values = np.full((len(where[0]), len(names), 2, len(files)), np.nan, np.float32)
    for row, (file, has) in enumerate(zip(files, conditions, strict=True)):
        pairs = np.load(file, mmap_mode="r")[where][:, 1:].reshape(-1, len(has), 2)
        for name in set(has) & set(names):
            values[:, names.index(name), :, row] = pairs[:, has.index(name)]
    return np.split(values, np.cumsum([len(span) for span in spans])[:-1])
