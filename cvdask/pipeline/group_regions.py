"""Each region's mean effect in each subject, and the group's tests of those."""

import numpy as np
import pandas as pd
from scipy import stats

from cvdask.core.errors import InputError
from cvdask.core.group import GroupDesign
from cvdask.core.notes import Notes
from cvdask.core.paths import REGION_PLOT, REGION_VALUES, REGIONS, ResultPaths
from cvdask.core.records import MNI_CODE, Array
from cvdask.io.nifti.files import open_image
from cvdask.io.nifti.grids import grid_of
from cvdask.io.nifti.images import read_labels
from cvdask.io.store.maps import read_attributes
from cvdask.io.tables.writer import write_rows
from cvdask.models.group.estimates import estimate
from cvdask.pipeline.atlas import named_space, read_names
from cvdask.pipeline.group import map_name
from cvdask.pipeline.subjects import Subjects
from cvdask.pipeline.work import Facts, Work
from cvdask.preprocess.template import is_mni
from cvdask.reporting.region_plot import draw_regions


def write_group_regions(
    subjects: Subjects, conditions: list[str], design: GroupDesign, work: Work, out: ResultPaths
) -> Facts:
    """Write the tests, the values behind them, and their plot. The subjects count alike."""
    source, notes, about = work.settings.regions, Notes(), read_attributes(work.files.maps)
    if (space := named_space(source)) and is_mni(space.name) and about["space_code"] != MNI_CODE:
        raise InputError(
            f"{source} is in the space {space.name}, and nothing shows that the group is. "
            "Give --regions an atlas in the group's space."
        )
    stored = read_labels(source, grid_of(*open_image(source, "atlas")), "atlas", Notes())
    labels = np.unique(stored[stored > 0])
    image = read_labels(source, subjects.grid, "atlas", notes) * subjects.mask
    index, names = np.searchsorted(labels, image[image > 0]), read_names(source, labels, notes)
    regions = pd.DataFrame({"label": labels} | ({"name": names} if names else {}))
    tests, values = [], []
    for condition in conditions:
        means = _means(subjects, condition, image > 0, index, len(labels))
        found = estimate(means, np.zeros_like(means), design)
        for at, name in enumerate(design.maps):
            if name in design.meanings:
                is_test = name in design.tests
                shown = map_name(condition, name, alone=is_test and len(conditions) == 1)
                table = _tests({k: v[:, at] for k, v in found.items()}, is_test)
                tests.append(
                    regions.assign(
                        condition=shown, **table, voxels=np.bincount(index, minlength=len(labels))
                    )
                )
        for row, cell, own in zip(design.rows, design.cells, means.T, strict=True):
            named = {
                "condition": condition or "effect",
                "participant_id": row,
                "group": cell or "n/a",
            }
            values.append(regions.assign(**named, effect=own))
    write_rows(out.path(REGIONS), pd.concat(tests))
    write_rows(out.path(REGION_VALUES), pd.concat(values), digits=9)
    draw_regions(pd.concat(values), about.get("effect_units", "%"), out.path(REGION_PLOT), notes)
    return {"notes": notes}


def _means(subjects: Subjects, condition: str, inside: Array, index: Array, count: int) -> Array:
    """(region, row) over the voxels in which a subject has data; NaN if there is none."""
    means = np.full((count, len(subjects.files)), np.nan)
    for row, (file, has) in enumerate(zip(subjects.files, subjects.conditions, strict=True)):
        if condition in has:
            effects = np.load(file, mmap_mode="r")[inside][:, 1 + 2 * has.index(condition)]
            known = np.isfinite(effects)
            sums, sizes = (np.bincount(index[known], w, count) for w in (effects[known], None))
            np.divide(sums, sizes, out=means[:, row], where=sizes > 0)
    return means


def _tests(found: dict[str, Array], is_test: bool) -> dict[str, Array]:
    """One map's columns. The p is two-sided, and `p_fwe` is Holm's, over the regions."""
    dof = np.where(found["dof"] > 0, found["dof"], np.nan)
    effect = np.where(np.isnan(dof) | is_test, np.nan, found["estimate"])
    error, z = np.sqrt(found["variance"]) + 0 * effect, found["z"] + 0 * dof
    p = stats.norm.sf(z) if is_test else 2 * stats.t.sf(np.abs(effect / error), dof)
    order, corrected = np.argsort(p)[: np.isfinite(p).sum()], np.full(len(p), np.nan)
    corrected[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1)
    reach = stats.t.isf(0.025, dof) * error
    return {
        "effect": effect,
        "effect_low": effect - reach,
        "effect_high": effect + reach,
        "standard_error": error,
        "dof": dof,
        "z_score": z,
        "p": p,
        "p_fwe": corrected,
        "subjects": found["subjects"],
    }
