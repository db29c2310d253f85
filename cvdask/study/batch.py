"""A whole BIDS study: every unit that is missing, and then the study's index."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvdask.compute.executor import Executor
from cvdask.compute.resources import workers_that_fit
from cvdask.core.errors import InputError
from cvdask.core.group import GroupDesign
from cvdask.core.notes import Notes, log
from cvdask.core.paths import REGIONS
from cvdask.core.settings import Settings
from cvdask.core.text import listing
from cvdask.io.bids.subject import Unit, unit_name
from cvdask.io.nifti.grids import shape_text
from cvdask.pipeline.steps import connect
from cvdask.study.derivative import (
    BOOKKEEPING,
    GROUP,
    INDEX,
    check_folder,
    describe,
    removing_leftovers,
    source_of,
)
from cvdask.study.fit_inputs import with_absolute_paths
from cvdask.study.group.alignment import Alignment, plan_alignment
from cvdask.study.group.cohorts import shared_entities
from cvdask.study.group.design import plan_analyses
from cvdask.study.group.fit import fit_group, plan_groups
from cvdask.study.group.status import group_status
from cvdask.study.index import write_study_index
from cvdask.study.levels import check_participant_level
from cvdask.study.locks import RUNNING, WAITING, living
from cvdask.study.ownership import adopt_folder, refuse_other_study
from cvdask.study.plan import Item, StudyPlan, plan_study
from cvdask.study.regions import by_atlas
from cvdask.study.runner import request, run_units
from cvdask.study.spaces import Source
from cvdask.study.status import DONE, Status, study_status
from cvdask.study.unit import fits_one_task

_MOST_SPREAD = 32
"""Units whose parcels are spread over the workers: the client holds the maps of each."""


def fit_study(
    bids_dir: Path,
    out_dir: Path,
    settings: Settings,
    client: Any,
    *,
    start_cluster: bool = False,
    checked: bool = False,
) -> list[Status]:
    """Fit what is missing, and say how each selected unit then stands.

    `checked` says that the user has already been told which settings have no effect.
    """
    plan = plan_study(bids_dir, out_dir, settings)
    if not checked:
        check_participant_level(plan)
    adopt_folder(plan.bids_dir, plan.out_dir)
    try:
        with living(plan.out_dir) as job:
            wanted = request(plan.items, plan.settings, job)
            fitted = _fit_wanted(plan, wanted, settings, client, start_cluster)
    finally:
        write_study_index(plan.out_dir)
    if wanted and ((plan.out_dir / GROUP).exists() or settings.regions is not None):
        _warn_of_the_study(plan.out_dir)
    statuses = study_status(plan.out_dir, [item.unit.name for item in plan.items])
    return [_despite_other_jobs(each) if each.name in fitted else each for each in statuses]


def _fit_wanted(
    plan: StudyPlan, wanted: list[Item], settings: Settings, client: Any, start_cluster: bool
) -> set[str]:
    """Gives the names of those that were done."""
    names = {item.unit.name for item in wanted}
    skipped = [item for item in plan.items if item.unit.name not in names]
    log.info("%d to fit, and %d done already.", len(wanted), len(skipped))
    for item in skipped:  # A run that has come since, and can't be fitted, outdates nothing.
        for note in item.unit.notes:
            if note.is_warning:
                log.warning("%s: %s", item.unit.name, note, extra={"code": note.code})
    with removing_leftovers(plan.out_dir):
        if not wanted:
            return set()
        if (plan.out_dir / INDEX).exists():
            write_study_index(plan.out_dir)
        shared = {plan.out_dir / BOOKKEEPING: f"the output folder {plan.out_dir}"}
        if first := next((run.image for item in wanted for run in item.unit.runs), None):
            shared[first] = f"the study {plan.bids_dir}"
        with connect(settings, client, start_cluster, shared) as client:
            count = in_flight(settings, client)
            return run_units(wanted, skipped, plan.out_dir, plan.settings, client, count)


def _warn_of_the_study(out_dir: Path) -> None:
    """Say what new results mean for the groups, and for the table of regions."""
    units = study_status(out_dir)
    for group in group_status(out_dir, units):
        if group.state != DONE:
            log.warning("The group maps of %s are outdated. %s", group.name, group.cause)
        elif group.summary and (missing := listing(group.summary["missing"], width=None)):
            why = group.summary["why"]
            log.info("The group maps of %s lack %s, because of %s.", group.name, missing, why)
    if others := [unit.name for alike in by_atlas(units)[1:] for unit in alike]:
        Notes().warn(
            "other-atlas",
            f"{out_dir / REGIONS} leaves out {listing(others)}, whose tables are of another atlas. "
            "For one table, run the batch for all subjects with one --regions.",
        )


def _despite_other_jobs(status: Status) -> Status:
    """A unit that this job fitted has not failed for being asked for again."""
    if status.state not in (WAITING, RUNNING):
        return status
    log.warning("%s was fitted, but another job is about to replace its results.", status.name)
    return replace(status, state=DONE)


def fit_group_level(
    bids_dir: Path, out_dir: Path, settings: Settings, client: Any, *, start_cluster: bool = False
) -> list[Path]:
    """Fit the group from the subjects' results. Bad input is refused before a cluster starts."""
    bids_dir, out_dir = bids_dir.expanduser().absolute(), out_dir.expanduser().absolute()
    _check_group_folders(bids_dir, out_dir, settings)
    describe(bids_dir, out_dir)
    settings = with_absolute_paths(settings)
    plans = plan_groups(out_dir, settings)
    shared = {out_dir / BOOKKEEPING: f"the output folder {out_dir}"}
    with removing_leftovers(out_dir), connect(settings, client, start_cluster, shared) as client:
        stores = [fit_group(plan, settings, client) for plan in plans]
    write_study_index(out_dir)
    return stores


def check_group(bids_dir: Path, out_dir: Path, settings: Settings) -> list[str]:
    """Raise what the group level would raise before it fits. Gives a line on each group.

    If no subject is fitted yet, the groups are those that the study's series will give.
    """
    bids_dir, out_dir = bids_dir.expanduser().absolute(), out_dir.expanduser().absolute()
    if source_of(out_dir) is None:
        return check_planned_group(plan_study(bids_dir, out_dir, settings))
    _check_group_folders(bids_dir, out_dir, settings)
    plans = plan_groups(out_dir, settings)
    return [_line(each.layout.entities, each.analysis.design, each.alignment) for each in plans]


def check_planned_group(plan: StudyPlan) -> list[str]:
    """The same for the group that would follow the plan's fits."""
    settings, notes = plan.settings, Notes()
    cohorts: dict[str, list[Unit]] = defaultdict(list)
    sources = {}
    for unit in (item.unit for item in plan.items):
        with suppress(InputError):  # Such a series fails by itself.
            if not unit.problem:
                sources[unit.name] = Source.planned(unit)
                cohorts[unit_name(shared_entities(unit, settings))].append(unit)
    groups = [units for units in cohorts.values() if len(units) > 1]
    lines = []
    for each in plan_analyses(groups, plan.bids_dir, settings, notes):
        own = [sources[unit.name] for unit in each.units]
        alignment = plan_alignment(own, plan.bids_dir, settings, notes)
        lines.append(_line(unit_name(each.shared), each.design, alignment))
    return lines


def _line(name: str, design: GroupDesign, alignment: Alignment) -> str:
    return f"The group of {name} would have {design}, on {shape_text(alignment.grid.shape)} voxels."


def _check_group_folders(bids_dir: Path, out_dir: Path, settings: Settings) -> None:
    if not bids_dir.is_dir():
        raise InputError(f"{bids_dir} is not a folder. Give the study's BIDS folder.")
    if source_of(out_dir) is None:
        raise InputError(f"{out_dir} holds no subjects' results. Run the participant level first.")
    check_folder(bids_dir, out_dir, settings)
    refuse_other_study(bids_dir, out_dir, "Give that study, or run the participant level first.")


def in_flight(settings: Settings, client: Any = None) -> int:
    """More units than workers, so that none idles while the client attends to a unit."""
    if settings.in_flight:
        return settings.in_flight
    workers = settings.workers or max(Executor(client).workers(), workers_that_fit())
    count = workers + max(2, workers // 4)
    return count if fits_one_task(settings) else min(count, _MOST_SPREAD)
