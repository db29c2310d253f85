"""The group level: from the subjects' effects to one map for each task."""

import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from cvdask.compute.tasks import run_tasks
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings
from cvdask.core.text import listing
from cvdask.design.formula import parse_formula
from cvdask.io.bids.subject import unit_name
from cvdask.io.provenance import Input, Ledger, digest
from cvdask.io.scratch import scratch_folder
from cvdask.io.store.maps import read_attributes, write_dataset
from cvdask.pipeline.group import group_asks, group_maps
from cvdask.pipeline.make import read_ledger, refuse_results
from cvdask.pipeline.outdated import Job, outdated
from cvdask.pipeline.pooling import check_agreement, meaning, pooled
from cvdask.pipeline.stages import ask_for
from cvdask.pipeline.subjects import UNUSED, Subjects, align_subject, shared_conditions
from cvdask.pipeline.work import Facts, Work, tell_nobody
from cvdask.study.derivative import GROUP
from cvdask.study.fit_inputs import selection
from cvdask.study.group.alignment import Alignment, plan_alignment
from cvdask.study.group.cohorts import find_cohorts, selected, shared_entities
from cvdask.study.group.design import Analysis, plan_analyses
from cvdask.study.group.subject_checks import note_subject_checks
from cvdask.study.ownership import refuse_left_results
from cvdask.study.spaces import Source, by_name
from cvdask.study.status import Status, study_status
from cvdask.study.unit import make_on

_REQUEST = (
    *("participant_label", "session", "pool", "exclude", "raw", "derivatives", "space"),
    *("assume_aligned", "formula", "group_contrast", "group_test", "analysis", "task"),
)
"""The settings with which `status` plans a group again."""


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """One set of group maps that is to be fitted."""

    analysis: Analysis[Status]
    alignment: Alignment
    layout: ResultPaths
    is_subgroup: bool

    @property
    def inputs(self) -> dict[str, Input]:
        """The subjects' fits, their transforms, the tables and the grid."""
        analysis, grid = self.analysis, self.alignment.grid
        found: dict[str, Input] = {u.name: u.ledger.stages["fit"].key for u in analysis.units}
        found["A subject's check"] = digest([unit.ledger.summary for unit in analysis.units])
        if absent := [n for n in analysis.notes if n.code in ("subject-left-out", "split-group")]:
            found["The list of fits that are left out"] = digest(absent)
        found |= {f"{path.name} {n}": path for n, path in enumerate(analysis.tables)}
        found |= by_name(file for chain in self.alignment.chains for file in chain.files)
        return found | {"The grid": digest([grid.shape, grid.affine.tolist()])}


def plan_groups(out_dir: Path, settings: Settings) -> list[GroupPlan]:
    """One for each analysis of results that two or more subjects share. It writes nothing."""
    plans = plans_of(out_dir, study_status(out_dir), settings)
    for plan in plans:
        check_agreement(
            {unit.name: _meaning(unit) for unit in plan.analysis.units},
            "Run the participant level for all subjects with one value, or leave some out with "
            "--exclude.",
            plan.analysis.notes,
        )
        if not settings.overwrite:
            refuse_left_results(out_dir, plan.layout)
            _refuse_other_subjects(plan, settings)
    return plans


def _meaning(unit: Status) -> dict[str, Any]:
    """The maps' settings, which `cvdask fit` may have changed, and the files that were chosen."""
    attributes = read_attributes(unit.layout.maps)
    request, own = unit.ledger.request, unit.ledger.stages["ingest"].inputs
    every_echo = "all" if CATALOGUE[attributes["model"]].echoes else "the default"
    found = {"--echo": request.get("echo", every_echo), "--desc": request.get("desc")}
    found |= meaning(attributes)
    if "--hrf" in own:
        found["--hrf"] = f"the table with the hash {own['--hrf']['content'][:8]}"
    return found


def plans_of(
    out_dir: Path, statuses: Sequence[Status], settings: Settings, task: str | None = None
) -> list[GroupPlan]:
    """The groups that the settings make of these units, or of those of one `task`."""
    notes, plans = Notes(), []
    chosen = selected(out_dir, statuses, settings, notes)
    chosen = [unit for unit in chosen if task in (None, unit.entities.get("task"))]
    (cohorts, said), bids_dir = find_cohorts(out_dir, chosen, settings), statuses[0].bids_dir
    for analysis in plan_analyses(cohorts, bids_dir, settings, notes):
        kinds = [shared_entities(unit, settings) for unit in analysis.units]
        own = Notes(note for kind in kinds for note in said[unit_name(kind)])
        analysis = replace(analysis, notes=Notes([*own, *analysis.notes]))
        sources = [Source.fitted(unit.name, unit.ledger, bids_dir) for unit in analysis.units]
        alignment = plan_alignment(sources, bids_dir, settings, analysis.notes)
        name = "_".join(
            filter(None, map(unit_name, [analysis.shared | alignment.entities, analysis.label]))
        )
        layout = _own_layout(ResultPaths(out_dir / GROUP, name), settings)
        everyone = {s.entities["sub"] for s in statuses if shared_entities(s, settings) in kinds}
        is_subgroup = _names_subjects(settings) and analysis.design.subject_count < len(everyone)
        plans.append(GroupPlan(analysis, alignment, layout, is_subgroup))
    return plans


def _names_subjects(settings: Settings) -> bool:
    return bool(settings.participant_label or settings.exclude)


def _own_layout(layout: ResultPaths, settings: Settings) -> ResultPaths:
    """If another formula has the name that this one gives, a hash is added, and both are kept."""
    formula = parse_formula(settings.formula)
    if settings.analysis or not formula.terms:
        return layout
    other = replace(layout, entities=layout.entities + digest(formula.meaning)[:8])
    with suppress(InputError):  # There are no maps, or they are damaged.
        stored = json.loads(read_attributes(layout.maps)["settings"])
        if parse_formula(stored.get("formula")).meaning != formula.meaning:
            return other
    return other if other.maps.exists() else layout


def _refuse_other_subjects(plan: GroupPlan, settings: Settings) -> None:
    """Protect the maps of subjects that someone chose. A whole study's follow it as it changes."""
    layout = plan.layout
    if (old := Ledger.read(layout).stages.get("group")) is None:
        refuse_results(layout)
        return
    before = {name.partition("_")[0] for name in old.facts["subjects"]}
    now = {unit.name.partition("_")[0] for unit in plan.analysis.units}
    is_chosen = _names_subjects(settings) or old.facts["subgroup"]
    if before != now and is_chosen and layout.maps.exists():
        odd = min(before ^ now)
        raise InputError(
            f"{layout.maps} is of another set of subjects: {len(before)}, "
            f"{'with' if odd in before else 'without'} {odd}. Add --overwrite to replace it; "
            "to keep both, name the new one with --analysis."
        )


def fit_group(plan: GroupPlan, settings: Settings, client: Any) -> Path:
    """Fit the group unless that is done. Returns the maps store."""
    ask = replace(ask_for("group", settings, run=partial(_fit, plan)), inputs=plan.inputs)
    asks, forced = (
        {"group": ask} | group_asks(partial(_load, plan), plan.analysis.design, settings),
        ["group"] * settings.overwrite,
    )
    job = Job(plan.layout, settings, asks, forced, request=selection(settings, _REQUEST))
    if not outdated(job, read_ledger(plan.layout, forced)):
        plan.analysis.notes.say(
            "group-done", f"The group of {plan.layout.entities} is done already."
        )
    make_on(client, job, tell_nobody)
    return plan.layout.maps


def _load(plan: GroupPlan, scratch: Path, client: Any) -> tuple[Subjects, list[str]]:
    units, alignment, notes = plan.analysis.units, plan.alignment, plan.analysis.notes
    calls = [
        partial(align_subject, unit.layout.maps, alignment.grid, chain, scratch)
        for unit, chain in zip(units, alignment.chains, strict=True)
    ]
    aligned, who = run_tasks(client, "align", "group", calls), [unit.name for unit in units]
    conditions = [names for _, names in aligned]
    if len({unit.entities.get("task") for unit in units}) > 1:
        conditions = _across_tasks(units, conditions, notes)
    note_subject_checks(units, notes)
    names = shared_conditions(who, conditions, notes)
    return replace(pooled(aligned, who, alignment.grid, notes), conditions=conditions), names


def _across_tasks(
    units: Sequence[Status], conditions: list[list[str]], notes: Notes
) -> list[list[str]]:
    """Tasks are compared on the maps that they share by name, or else on each one's only map."""
    by_task: dict[str, set[str]] = defaultdict(set)
    for unit, names in zip(units, conditions, strict=True):
        by_task[unit.entities["task"]].update(names)
    if shared := set.intersection(*by_task.values()):
        if others := sorted(set.union(*by_task.values()) - shared):
            notes.say("task-only", f"Not compared, as not every task has them: {listing(others)}.")
        return [[k if k in shared else UNUSED for k in names] for names in conditions]
    if any(len(names) > 1 for names in by_task.values()):
        raise InputError(
            f"The tasks {listing(by_task, joint='and')} have no map of one name to compare. At the "
            "participant level, give each task's --contrast the same name."
        )
    return [[""] for _ in conditions]


def _fit(plan: GroupPlan, work: Work, out: ResultPaths) -> Facts:
    units, design, notes = plan.analysis.units, plan.analysis.design, plan.analysis.notes
    about = plan.alignment.attributes | {"inputs": json.dumps([str(u.layout.maps) for u in units])}
    with scratch_folder(work.scratch) as scratch:
        loaded = _load(plan, scratch, work.client)
        maps = group_maps(*loaded, design, work.settings, work.client, notes, about)
    write_dataset(out.maps, maps, "maps")
    return {"subjects": [u.name for u in units], "subgroup": plan.is_subgroup, "notes": notes}
