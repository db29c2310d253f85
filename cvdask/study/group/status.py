"""How each set of group maps stands: current if the same request would give the same inputs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.paths import LEDGER, ResultPaths
from cvdask.core.settings import Settings
from cvdask.core.text import listing
from cvdask.io.bids.sidecars import name_entities
from cvdask.io.provenance import Ledger
from cvdask.pipeline.outdated import fault_of
from cvdask.study.derivative import GROUP, source_of
from cvdask.study.group.cohorts import selected
from cvdask.study.log_context import speaking_of
from cvdask.study.status import DONE, OUTDATED, Status

_CURE = "Run the group level again."


def group_status(out_dir: Path, units: Sequence[Status]) -> list[Status]:
    """Every group of the folder, given how all the subjects stand."""
    paths = sorted((out_dir / GROUP).glob("*_maps.zarr"))
    return [_status(out_dir, ResultPaths.of(path), units) for path in paths]


def _status(out_dir: Path, layout: ResultPaths, units: Sequence[Status]) -> Status:
    entities, bids_dir = name_entities(layout.maps.name)[0], source_of(out_dir) or out_dir
    status = Status(entities, layout, bids_dir, OUTDATED)
    try:
        status = replace(status, ledger=Ledger.read(layout))
        if fault := _fault(out_dir, status, units):
            return replace(status, cause=f"{fault} {_CURE}")
    except InputError as error:
        return replace(status, cause=str(error))
    facts = status.ledger.stages["group"].facts
    subjects, done = facts["subjects"], [unit.name for unit in units if unit.state == DONE]
    tasks = {name.partition("_")[2] for name in subjects}
    others = [name for name in done if name not in subjects and name.partition("_")[2] in tasks]
    without = f", without {others[0]}{' and others' * (len(others) > 1)}" if others else ""
    count = len({name.partition("_")[0] for name in subjects})
    summary = {"subjects": count, "missing": others, "why": _why(out_dir, status, units, others)}
    summary["warnings"] = list(dict.fromkeys(text for _, text in status.ledger.warnings()))
    return replace(status, state=DONE, cause=f"Of {count} subjects{without}.", summary=summary)


def _why(out_dir: Path, group: Status, units: Sequence[Status], others: list[str]) -> str:
    """Why a group that is current lacks these finished fits."""
    if not others:
        return ""
    settings = Settings.parse(group.ledger.request)
    with speaking_of(group.name, aloud=False), suppress(InputError):
        chosen = {unit.name for unit in selected(out_dir, units, settings, Notes())}
        if not chosen.intersection(others):
            return "--exclude" if settings.exclude else "--participant-label"
    return "a missing value in the study's tables" if settings.formula else "its selection"


def _fault(out_dir: Path, group: Status, units: Sequence[Status]) -> str | None:
    from cvdask.study.group.fit import plans_of

    layout, ledger = group.layout, group.ledger
    if (record := ledger.stages.get("group")) is None:
        return f"{layout.name(LEDGER)} can't be read."
    given = {name: each.sources for name, each in ledger.stages.items() if name != "group"}
    if fault := fault_of(
        layout, ledger, dict.fromkeys(["group", "export", *ledger.stages]), **given
    ):
        return fault
    keys = {unit.name: unit.ledger.stages["fit"].key for unit in units if unit.state == DONE}
    for name in record.facts["subjects"]:
        if keys.get(name) != record.contents[name]:
            return f"{name} has changed since."
    if not group.bids_dir.is_dir():
        return None
    with speaking_of(group.name, aloud=False):
        plans = plans_of(out_dir, units, Settings.parse(ledger.request), group.entities.get("task"))
    for plan in (plan for plan in plans if plan.layout == layout):
        if new := [unit.name for unit in plan.analysis.units if unit.name not in record.inputs]:
            return f"It lacks {listing(new, width=None)}."
        return fault_of(layout, ledger, ["group"], group=plan.inputs)
    return "The study's results no longer make this group."
