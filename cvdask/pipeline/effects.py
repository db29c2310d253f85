"""`cvdask group`: the group's fit to effect maps from any tool."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cvdask.core.errors import InputError
from cvdask.core.group import GroupDesign
from cvdask.core.notes import Notes
from cvdask.core.paths import ResultPaths
from cvdask.core.records import MNI_CODE, Array, Grid
from cvdask.core.settings import Settings
from cvdask.core.text import listing
from cvdask.core.unused import ignore
from cvdask.design.formula import parse_formula
from cvdask.io.labels import Words, label_key
from cvdask.io.nifti.effects import Stack, open_stack
from cvdask.io.nifti.images import read_labels
from cvdask.io.scratch import scratch_folder, work_folder
from cvdask.io.store.maps import read_maps, write_dataset
from cvdask.io.tables.cells import is_missing
from cvdask.io.tables.matching import Maps, check_independence, match_rows, subject_column
from cvdask.io.tables.participants import Characteristics, labels_in, read_subjects_table
from cvdask.io.tables.reader import Table
from cvdask.pipeline.group import Load, group_asks, group_design, group_maps
from cvdask.pipeline.make import make
from cvdask.pipeline.own_maps import OwnMaps
from cvdask.pipeline.stages import afresh, check_drawings
from cvdask.pipeline.steps import command_job, connect
from cvdask.pipeline.subjects import Subjects, save_aside, well_covered
from cvdask.pipeline.work import Facts, Work
from cvdask.preprocess.template import is_named_mni

UNITS = "effect units"
"""Whatever the other tool's are."""


def fit_effects(
    layout: ResultPaths | None,
    settings: Settings,
    client: Any = None,
    *,
    start_cluster: bool = False,
) -> xr.Dataset:
    """Fit `settings.effects`, and write the results if there is a `layout`."""
    notes = Notes()
    if not settings.effects:
        raise InputError("No maps were given. Give --effects, with one map for each subject.")
    is_own = any(
        hasattr(each, "data_vars") or str(each).rstrip("/").endswith(".zarr")
        for each in settings.effects
    )
    design, load, attributes = (_own_maps if is_own else _images)(settings, notes)

    def fit(scratch: Path, client: Any) -> xr.Dataset:
        maps = group_maps(*load(scratch, client), design, settings, client, notes, attributes)
        if not is_own:
            for variable in maps.values():
                variable.attrs["units"] = variable.attrs["units"].replace("percent", UNITS)
            maps["mean_image"].attrs = {
                "long_name": "share of the maps that have data",
                "units": "1",
            }
        return maps

    def stage(work: Work, out: ResultPaths) -> Facts:
        with scratch_folder(work.scratch) as scratch:
            write_dataset(out.maps, fit(scratch, work.client), "maps")
        return {}

    connected = partial(connect, settings, client, start_cluster)
    if layout is None:
        ignore(
            settings,
            ["report", "overwrite", "regions", "background"],
            "without --out, nothing is written",
            notes,
        )
        with scratch_folder(work_folder(settings.work_dir)) as scratch, connected() as client:
            return fit(scratch, client)
    check_drawings(settings)
    asks = {"group": afresh(stage)} | group_asks(load, design, settings)
    make(command_job(layout, settings, asks, "group"), connected)
    return read_maps(layout.maps)


def _images(settings: Settings, notes: Notes) -> tuple[GroupDesign, Load, dict[str, Any]]:
    effects, variances = open_stack(settings.effects, "effect", notes), None
    if settings.variances:
        variances = open_stack(settings.variances, "variance", notes, like=effects)
    design = _design(Maps(effects.names, effects.files), settings, notes)
    if effects.grid.space_code and all(map(is_named_mni, effects.files or [""])):
        effects = replace(effects, grid=replace(effects.grid, space_code=MNI_CODE))
    attributes = {
        "inputs": json.dumps([effects.names[row] for row in design.kept]),
        "effect_units": UNITS,
        "variances_given": variances is not None,
    }

    def load(scratch: Path, client: Any) -> tuple[Subjects, list[str]]:
        return _store(effects, variances, design, scratch, settings.mask, notes), [""]

    return design, load, attributes


def _own_maps(settings: Settings, notes: Notes) -> tuple[GroupDesign, Load, dict[str, Any]]:
    ignore(settings, ["variances"], "cvdask's own maps have theirs", notes)
    own = OwnMaps.of(settings.effects)
    design = _design(Maps(own.names, own.files), settings, notes)
    attributes = own.attributes | {"inputs": json.dumps([own.names[row] for row in design.kept])}

    def load(scratch: Path, client: Any) -> tuple[Subjects, list[str]]:
        subjects, conditions = own.load(design.kept, scratch, notes)
        return replace(
            subjects, mask=_within(subjects.mask, settings.mask, subjects.grid, notes)
        ), conditions

    return design, load, attributes


def _within(inside: Array, mask: Any, grid: Grid, notes: Notes) -> Array:
    if mask is None or (isinstance(mask, str) and mask.lower() == "none"):
        return inside
    return inside & (read_labels(mask, grid, "mask", notes) > 0)


def _design(maps: Maps, settings: Settings, notes: Notes) -> GroupDesign:
    names, formula = list(maps.names), parse_formula(settings.formula)
    if len(names) < 2:
        raise InputError(f"{names[0]} is one map. Give 2 subjects' maps or more.")
    if settings.design is None:
        if formula.terms:
            raise InputError("--formula needs --design: a table with a row for each map.")
        if (labels := maps.labels("sub")) and len(set(labels)) < len(labels):
            notes.warn(
                "repeated-subject",
                f"sub-{Counter(labels).most_common(1)[0][0]} has several maps, and each counts as "
                "a subject. To join them, give --design with a column participant_id.",
            )
        return group_design(Characteristics([], []), names, names, settings, notes)
    keys = ["participant_id", *formula.variables]
    table = read_subjects_table(settings.design, "design", keys, notes)
    if settings.formula is None:
        raise InputError(
            f"--design needs --formula, to say which columns count. {table.name} has "
            f"{listing(table.labels, 30)}."
        )
    rows = match_rows(maps, table, formula.variables, notes)
    subjects = _subjects(maps, table, rows)
    if len(set(subjects)) == len(subjects) and subject_column(table) is None:
        check_independence(table, formula.variables, notes)
    known = Characteristics([table], [[] if row is None else [(table, row)] for row in rows])
    listed, sessions = labels_in(table, "ses"), maps.labels("ses")
    if sessions and (not listed or len(set(labels_in(table, "sub") or ())) == len(table.lines)):
        # The table has no row for each session, so the paths say which a map is of.
        place = Table(table.name, ("session",), (tuple(sessions),), tuple(range(1, len(rows) + 1)))
        own = [[(place, at), *each] for at, each in enumerate(known.rows)]
        known = Characteristics([table, place], own)
    elif listed and not sessions:
        sessions = ["" if row is None else listed[row] for row in rows]
    counts = Counter(subjects)
    shown = [
        subject + (f"_ses-{sessions[at]}" if sessions else f" ({names[at]})")
        if counts[subject] > 1
        else subject
        for at, subject in enumerate(subjects)
    ]
    return group_design(known, shown, subjects, settings, notes)


def _subjects(maps: Maps, table: Table, rows: Sequence[int | None]) -> list[str]:
    """Whose each map is, by its path or else its row. With neither, each is a subject's."""
    if labels := maps.labels("sub"):
        return [f"sub-{label}" for label in labels]
    if (column := subject_column(table)) is None:
        return list(maps.names)
    spellings: dict[Words, str] = {}
    cells = ["" if row is None else table.columns[column][row] for row in rows]
    return [
        name
        if is_missing(cell) or not (key := label_key(cell))
        else spellings.setdefault(key, f"sub-{cell.removeprefix('sub-')}")
        for name, cell in zip(maps.names, cells, strict=True)
    ]


def _store(
    effects: Stack,
    variances: Stack | None,
    design: GroupDesign,
    folder: Path,
    mask: Any,
    notes: Notes,
) -> Subjects:
    """Put the design's maps where workers can read them, and find the group's mask."""
    covered, files = np.zeros(effects.grid.shape), []
    for row, values in enumerate(_columns(effects, variances)):
        if row in design.kept:
            if not (present := np.isfinite(values[..., 1])).any():
                raise InputError(
                    f"{effects.names[row]} has no data: every voxel, or its variance, is 0 or "
                    "NaN. Leave it out."
                )
            covered += present
            files.append(save_aside(values, folder))
    inside = well_covered(covered, len(files)) if mask is None else covered >= 2
    inside = _within(inside, mask, effects.grid, notes)
    if not inside.any():
        within = " of --mask" * (mask is not None)
        raise InputError(
            f"{effects.names[0]} and the other maps share no voxel{within}. "
            "Give maps that are in one space."
        )
    return Subjects(files, [[""]] * len(files), effects.grid, inside, covered / len(files))


def _columns(effects: Stack, variances: Stack | None) -> Iterator[Array]:
    """Each map as `Subjects` holds it. Tools write 0 or NaN where they have no data."""
    others = variances.volumes() if variances else repeat(np.zeros(effects.grid.shape))
    for row, (effect, variance) in enumerate(
        zip(effects.volumes(), others, strict=bool(variances))
    ):
        if variances and (variance < -1e-3 * np.nanmax(variance, initial=0)).any():
            raise InputError(
                f"{variances.names[row]} has negative values, so it is no variance. "
                "Give the square of the effect's standard error."
            )
        present = (variance > 0 if variances else effect != 0) & (np.abs(effect) + variance < 1e30)
        columns = np.stack([present, effect, variance], axis=3)
        yield np.where(present[..., None], columns, np.nan).astype(np.float32)
