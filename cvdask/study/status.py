"""How each unit of an output folder stands, checked against the files as they are now."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from cvdask.core.catalogue import MODELS
from cvdask.core.errors import InputError
from cvdask.core.paths import LEDGER, ResultPaths
from cvdask.core.settings import Settings
from cvdask.io.bids.sidecars import name_entities
from cvdask.io.bids.subject import Unit, subject_units
from cvdask.io.provenance import Ledger, Record
from cvdask.io.spaces.names import Space
from cvdask.pipeline.outdated import fault_of
from cvdask.study.derivative import layout_of, source_of, stored_layouts
from cvdask.study.fit_inputs import study_inputs
from cvdask.study.locks import RUNNING, WAITING, UnitLock, has_ended
from cvdask.study.log_context import speaking_of
from cvdask.study.output_spaces import plan_resamplings
from cvdask.study.spaces import Derivatives, Source

DONE, OUTDATED, INTERRUPTED = "done", "outdated", "interrupted"
STOPPED = "Its job ended early."

_UnitsOf = Callable[[str, str], dict[str, Unit]]


@dataclass(frozen=True)
class Status:
    """One unit or group. Only one that is "done" has results to use."""

    entities: dict[str, str]
    layout: ResultPaths
    bids_dir: Path
    state: str
    """done, failed, outdated, running, interrupted or waiting."""
    cause: str = ""
    ledger: Ledger = field(default_factory=Ledger)
    summary: dict[str, Any] | None = None
    """What the index shows of one that is done."""

    @property
    def name(self) -> str:
        """Such as "sub-01_task-motor"."""
        return self.layout.entities


def study_status(out_dir: Path, names: Collection[str] | None = None) -> list[Status]:
    """Every unit that any job was asked for, or those of these names. It changes nothing."""
    bids_dir = source_of(out_dir)
    if bids_dir is None:
        raise InputError(f"{out_dir} is no folder that `cvdask batch` wrote. Check the path.")

    @cache
    def units_of(label: str, selection: str) -> dict[str, Unit]:
        settings = Settings.parse(json.loads(selection))
        return {unit.name: unit for unit in subject_units(bids_dir, label, settings)}

    if names is None:
        # A job removes its request after it writes the ledger, so this order misses no unit.
        names = UnitLock.names(out_dir)
        names += [layout.entities for layout in stored_layouts(out_dir)]
    found = [_status(out_dir, bids_dir, name, units_of) for name in sorted(set(names))]
    return [status for status in found if status is not None]


def _status(out_dir: Path, bids_dir: Path, name: str, units_of: _UnitsOf) -> Status | None:
    entities = name_entities(f"{name}_maps")[0]
    if "sub" not in entities:
        return None
    layout, lock = layout_of(out_dir, entities), UnitLock(out_dir, name)
    status, has_source = Status(entities, layout, bids_dir, OUTDATED), bids_dir.is_dir()
    request = lock.read()
    try:
        status = replace(status, ledger=Ledger.read(layout))
        if not request and (fault := _fault(status, units_of)):
            return replace(status, cause=fault)
    except InputError as error:
        if not request:
            return replace(status, cause=str(error))
    if request:
        if has_source and name not in units_of(entities["sub"], json.dumps(request["selection"])):
            return replace(status, cause=_gone(bids_dir)) if layout.maps.exists() else None
        state, cause = request["state"], request["cause"]
        if state == RUNNING and lock.is_abandoned():
            state, cause = INTERRUPTED, STOPPED
        elif state == WAITING and has_ended(out_dir, request.get("job")):
            cause = STOPPED
        if layout.maps.exists():
            cause = f"{cause} The results in its folder are from an earlier run.".lstrip()
        return replace(status, state=state, cause=cause)
    summary = status.ledger.summary
    later = status.ledger.stages.keys() - {"ingest", "fit", "diagnose"}  # The summary has those.
    for code, text in status.ledger.warnings(sorted(later)):
        if text not in summary["warnings"]:
            summary["warnings"] = [*summary["warnings"], text]
            summary["warning_codes"] = [*summary["warning_codes"], code]
    cause = "" if has_source else f"Its inputs were not checked: {bids_dir} is out of reach."
    return replace(status, state=DONE, cause=cause, summary=summary)


def _fault(unit: Status, units_of: _UnitsOf) -> str | None:
    """Why a unit's maps, images and report are not what its files would give now."""
    stages, inputs = unit.ledger.stages, {}
    if not {"ingest", "fit"} <= stages.keys():
        return f"{unit.layout.name(LEDGER)} has no record of a fit, or can't be read."
    ingest, fit = stages["ingest"], stages["fit"]
    if unit.bids_dir.is_dir():
        # The model decides how many echoes are chosen.
        model = {k: v for k, v in fit.options.items() if k == "model" and v in MODELS}
        found = units_of(unit.entities["sub"], json.dumps(unit.ledger.request | model))
        if (now := found.get(unit.name)) is None or now.problem:
            return str(now.problem) if now else _gone(unit.bids_dir)
        derivatives = Derivatives(unit.bids_dir, unit.ledger.request.get("derivatives"))
        inputs["ingest"] = study_inputs(now, ingest.options, derivatives)
        inputs["ingest"] |= {k: v for k, v in ingest.sources.items() if k.startswith("--")}
    if not fit.contents.items() <= ingest.contents.items():
        return "It was fitted with other tables than the study's."
    inputs |= {"report": stages["report"].sources} if "report" in stages else {}
    names = ["ingest", "fit", "export", *(k for k in ("diagnose", "report") if k in stages)]
    return fault_of(unit.layout, unit.ledger, names, **inputs)


def _extras(unit: Status, *kinds: str) -> dict[str, Record]:
    """The records of the results that a unit has only on request, or of these kinds of them."""
    kinds = kinds or ("regions", "trials", "runs", "resample")
    return {name: each for name, each in unit.ledger.stages.items() if name.startswith(kinds)}


def extra_status(unit: Status, *kinds: str) -> dict[str, Status]:
    """How the region table, the trials and each output space stand, if the unit is done."""
    found = {}
    for name, record in _extras(unit, *kinds).items() if unit.state == DONE else ():
        shown = record.facts.get("entities", unit.layout.name(name))
        try:
            fault = fault_of(unit.layout, unit.ledger, [name], **_inputs_now(unit, name, record))
        except InputError as error:
            fault = str(error)
        cure = {
            "regions": "Run the batch again with --regions.",
            "runs": "Run `cvdask trials --per-run --overwrite`.",
            "trials": "Run `cvdask trials --overwrite`.",
        }.get(name, "Run the batch again with that --output-space.")
        state, cause = (OUTDATED, f"{fault} {cure}") if fault else (DONE, "")
        layout = ResultPaths(unit.layout.folder, shown)
        found[name] = replace(unit, layout=layout, state=state, cause=cause)
    return found


def _inputs_now(unit: Status, name: str, record: Record) -> dict[str, Any]:
    """A space's transforms are looked for again, since one that was absent may have come."""
    if "space" not in record.facts:
        return {name: record.sources}
    if not unit.bids_dir.is_dir():
        return {}
    source = Source.fitted(unit.name, unit.ledger, unit.bids_dir)
    spaces = [Space.parse(record.facts["space"], "--output-space")]
    derivatives = Derivatives(unit.bids_dir, record.facts["derivatives"])
    with speaking_of(unit.name, aloud=False):
        found = list(plan_resamplings(source, unit.layout, spaces, derivatives))
    if [each.name for each in found] != [name]:
        raise InputError("Other transforms now take it to that space, under another name.")
    given = {role: source for role, source in record.sources.items() if role.startswith("--")}
    return {name: {**(found[0].ask(unit.ledger, Settings(report=False)).inputs or {}), **given}}


def _gone(bids_dir: Path) -> str:
    return f"Its series are no longer in {bids_dir}."
