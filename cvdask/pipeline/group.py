"""The group's fit, from maps on one grid to its results. A study and `cvdask group` share it."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cvdask.compute.executor import Executor
from cvdask.compute.graph import FitGraph, Job
from cvdask.compute.tasks import run_tasks
from cvdask.core.conjunctions import parse_conjunctions, with_conjunctions
from cvdask.core.errors import InputError
from cvdask.core.group import MEAN, GroupDesign
from cvdask.core.maps import build_maps, complete, with_design_coordinates
from cvdask.core.notes import Notes, note_attributes
from cvdask.core.options import GroupOptions
from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import ResultPaths
from cvdask.core.records import MNI_CODE, Columns, Geometry, Grid
from cvdask.core.settings import GROUP_MODEL, Settings, names_of
from cvdask.core.text import listing
from cvdask.design.formula import parse_formula
from cvdask.design.group import build_group_design
from cvdask.io.scratch import scratch_folder
from cvdask.io.tables.cells import column_key
from cvdask.io.tables.participants import SUBJECT, Characteristics
from cvdask.models.group import RANDOM_EFFECTS
from cvdask.pipeline.atlas import atlas_inputs
from cvdask.pipeline.attributes import versions
from cvdask.pipeline.family_wise import checked_alpha, with_family_wise
from cvdask.pipeline.stages import Ask, drawings
from cvdask.pipeline.subjects import Subjects, read_effects, smooth
from cvdask.pipeline.work import Facts, Work
from cvdask.preprocess.parcels import parcellate
from cvdask.preprocess.template import overlap_with
from cvdask.reporting.background import read_background

_FWHM = np.sqrt(8 * np.log(2))
_IN_MNI = 0.85
"""The least overlap with the template. A head in its own space is smaller, or lies elsewhere."""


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
    design = build_group_design(
        formula, values, rows, subjects, options.group_contrast, notes, options.group_test
    )
    if options.formula:
        notes.say(
            "group-design", f"Design of {design}, with the columns {listing(design.columns)}."
        )
    return design


Load = Callable[[Path, Any], tuple[Subjects, list[str]]]
"""Given a scratch folder and the client, gives the subjects' files and the conditions to fit."""


def group_asks(load: Load, design: GroupDesign, settings: Settings) -> dict[str, Ask]:
    """The stages that follow a group's maps."""
    asks = {"export": Ask()} | drawings(settings, "picture", "report")
    if settings.regions is None:
        return asks
    run = partial(_regions_stage, load, design)
    return asks | {"regions": Ask({}, atlas_inputs(settings), run=run)}


def _regions_stage(load: Load, design: GroupDesign, work: Work, out: ResultPaths) -> Facts:
    from cvdask.pipeline.group_regions import write_group_regions

    with scratch_folder(work.scratch) as scratch:
        return write_group_regions(*load(scratch, work.client), design, work, out)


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
    fitted = list(product(conditions, design.maps))
    kept = [at for at, (_, name) in enumerate(fitted) if name in design.meanings]
    names = [
        map_name(*fitted[at], alone=len(conditions) == 1 and fitted[at][1] in design.tests)
        for at in kept
    ]
    conjunctions = parse_conjunctions(settings.conjunction, names)
    grid = _in_its_space(subjects, notes)
    if settings.background is not None and settings.report:  # A wrong one would waste the fit.
        read_background(settings.background, grid, subjects.mask, None)
    if settings.smooth:
        widths = settings.smooth / _FWHM / grid.voxel_size
        calls = [partial(smooth, file, widths) for file in subjects.files]
        subjects = replace(subjects, files=run_tasks(client, "smooth", "group", calls))
    parcels = Parcellation(parcellate(subjects.mask, notes=notes))
    geometry = Geometry(grid, by_slice=False, mask_size=len(parcels.voxels))
    read = partial(read_effects, subjects.files, subjects.conditions, conditions)
    options = RANDOM_EFFECTS.options_from(settings)
    job = Job(RANDOM_EFFECTS.name, read, parcels, design, geometry)
    alpha = checked_alpha(settings, RANDOM_EFFECTS)
    graph = FitGraph(job, options, Executor(client), "group")
    threshold, found = settings.threshold or RANDOM_EFFECTS.threshold, graph.posterior(options).maps
    columns = complete(found, threshold, settings.fdr, is_complex=False)
    columns["active"] &= np.isin(range(len(fitted)), kept)
    rows_of = {
        at: [
            at - at % len(design.maps) + len(design.tests[name]) + row for row in design.tests[name]
        ]
        for at, (_, name) in enumerate(fitted)
        if name in design.tests
    }
    columns = with_family_wise(columns, parcels.voxels, lambda: graph, settings, alpha, rows_of)
    columns = with_conjunctions({k: v[:, kept] for k, v in columns.items()}, names, conjunctions)
    is_rotated = graph.learned_attributes()["rotated"]
    rotated = [
        k
        for k, at in zip(names, kept, strict=True)
        if any(is_rotated[row] for row in rows_of.get(at, [at]))
    ]
    meanings = [design.meanings[fitted[at][1]] for at in kept]
    meanings += [" and ".join(members) for members in conjunctions.values()]
    names += conjunctions
    _note_maps(names, columns, rotated * bool(settings.permutations), design, notes)
    columns["mean_image"] = subjects.mean[tuple(parcels.voxels.T)]
    described = {
        "formula": design.formula,
        "subjects": design.subject_count,
        "rows": design.rows,
        "columns": design.columns,
        "matrix": design.matrix.tolist(),
        "contrasts": {k: v.tolist() for k, v in design.contrasts.items() if k in design.meanings},
        "meanings": meanings,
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
    maps = build_maps(columns, names, parcels, grid, {**attributes, **recorded})
    dof = [
        float(np.median(each[each > 0]).round(1)) if each.any() else np.nan
        for each in found["dof"][:, kept].T
    ]
    return with_design_coordinates(
        maps,
        degrees_of_freedom=[*dof, *[np.nan] * len(conjunctions)],
        is_test=[at in rows_of for at in kept] + [True] * len(conjunctions),
        is_conjunction=[name in conjunctions for name in names],
    )


def _in_its_space(subjects: Subjects, notes: Notes) -> Grid:
    """The grid, with the code of MNI space if the mask has the template's shape and place."""
    grid = subjects.grid
    if grid.space_code in (0, MNI_CODE) or (overlap := overlap_with(subjects.mask, grid)) < _IN_MNI:
        return grid
    notes.say(
        "in-mni",
        f"The maps count as in MNI space: they overlap the template's brain by {overlap:.2f}.",
    )
    return replace(grid, space_code=MNI_CODE)


def _note_maps(
    names: list[str], columns: Columns, rotated: list[str], design: GroupDesign, notes: Notes
) -> None:
    if rotated:
        notes.say(
            "small-group",
            f"Too few subjects bear on {listing(map(repr, rotated))} for flips of their signs to "
            "reach a p of 0.05. The family-wise p is from a rotation test instead, which takes "
            "their errors to be normal and of one size.",
        )
    for name, active, z in zip(names, columns["active"].T, columns["z_score"].T, strict=True):
        if np.isnan(z).all():
            notes.warn(
                "not-estimable",
                f"{name!r} has no estimate anywhere: too few subjects have data for the design, "
                "or their maps are identical.",
            )
        notes.say(
            "group-active", f"{name}: {active.sum():,} voxels active in the group of {design}."
        )


def map_name(condition: str, contrast: str, alone: bool = False) -> str:
    """What a group's map is called. A test is called by its own name if it is `alone`."""
    if alone or not condition:
        return contrast
    return condition if contrast == MEAN else f"{condition}: {contrast}"
