"""Which stages have to run: those whose inputs, options or revision are not the recorded ones."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cvdask.core.notes import Notes
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings, flag
from cvdask.io.provenance import Input, Ledger, Record, is_unchanged
from cvdask.pipeline.stages import MAPS, STAGES, Ask, revision_of, stage_of

_DEFAULTS = Settings().record()
"""A setting that is newer than a record had its default."""


@dataclass(frozen=True)
class Job:
    """What one command wants of one subject's or one group's results."""

    layout: ResultPaths
    settings: Settings
    asks: dict[str, Ask]
    """In the table's order. Other stages are taken as they are stored."""
    forced: Collection[str] = ()
    """The stages that run even if they are current."""
    may_replace: bool = True
    keeps_series: bool = True
    request: dict[str, Any] | None = None
    """A new `Ledger.request`."""
    notes: Notes = field(default_factory=Notes)
    """What the user has been told already."""


def outdated(job: Job, ledger: Ledger) -> dict[str, str]:
    """The stages that have to run, in order, each with the reason; "" for one that is new.

    A store is made only if another of them reads it, or if the job is to keep it.
    """
    changed = _changed(job, ledger)
    found = {name: why for name, why in changed.items() if not stage_of(name).is_store}
    for name in reversed(job.asks):
        is_read = any(name in job.asks[other].reads for other in found)
        if is_read or (name == "ingest" and job.keeps_series):
            why = changed[name] if name in changed else _damage(job.layout, ledger.stages[name])
            found |= {} if why is None else {name: why}
    return {name: found[name] for name in job.asks if name in found}


def usable_stores(job: Job, ledger: Ledger) -> set[str]:
    """The stages whose stores are current and whole. A series that the job takes as it is, is."""
    current = {"ingest", "reduce"} & (job.asks.keys() - _changed(job, ledger).keys())
    whole = {name for name in current if not _damage(job.layout, ledger.stages[name])}
    return whole | ({"ingest"} - job.asks.keys())


def fault_of(
    layout: ResultPaths, ledger: Ledger, names: Iterable[str], **inputs: dict[str, Input]
) -> str | None:
    """Why the first of these stages is outdated, with the options that it had; None if none is.

    Only the `inputs` that are given, by stage, are looked at.
    """
    asks = {name: Ask(inputs=inputs.get(name)) for name in names}
    found = outdated(Job(layout, Settings(), asks, keeps_series=False), ledger)
    return next(iter(found.values()), None)


def changed_options(ask: Ask, record: Record) -> list[str]:
    """The options that are asked for, and are not the recorded ones."""
    return [
        k for k, value in ask.options.items() if value != record.options.get(k, _DEFAULTS.get(k))
    ]


def with_dependents(asks: Mapping[str, Ask], old: Ledger) -> set[str]:
    """These stages, and those whose results would no longer hold once they have run."""
    found = {*asks, "fit"} if "group" in asks else set(asks)
    # These are not made from the maps, but with the maps' design.
    for name in ("regions", "trials", "runs") if "fit" in asks else ():
        used, wanted = getattr(old.stages.get(name), "options", None), asks["fit"].options
        if used is None or any(used[key] != wanted[key] for key in used.keys() & wanted.keys()):
            found.add(name)
    for name in (*STAGES, *old.stages):
        if found & set(stage_of(name).needs):
            found.add(name)
    return found | (set(MAPS) if "fit" in found else set())


def _changed(job: Job, ledger: Ledger) -> dict[str, str]:
    changed: dict[str, str] = {}
    for name, ask in job.asks.items():
        stage, record = stage_of(name), ledger.stages.get(name)
        why = next((changed[need] for need in stage.needs if need in changed), None)
        if record is None:
            why = why or ("" if stage.is_store or not ledger.stages else f"It has no {name} yet.")
        elif name in job.forced:
            why = "--overwrite was given."
        elif why is None:
            why = _difference(name, ask, record, ledger)
            why = why or (None if stage.is_store else _damage(job.layout, record))
        if why is not None:
            changed[name] = why
    return changed


def _difference(name: str, ask: Ask, record: Record, ledger: Ledger) -> str | None:
    if record.revision != revision_of(name, record.options):
        return f"It was made by cvdask {record.version}, whose results differ."
    if keys := changed_options(ask, record):
        return f"{', '.join(flag(k) if k in _DEFAULTS else f'The {k}' for k in keys)} changed."
    if record.needs != ledger.keys_of(stage_of(name).needs):
        return f"Its {name} is of earlier results."
    return None if ask.inputs is None else _changed_input(ask.inputs, record)


def _changed_input(inputs: Mapping[str, Input], record: Record) -> str | None:
    """Inputs are looked for anew, so a file that was absent and has come is noticed too."""
    for role, source in (record.sources | dict(inputs)).items():
        shown = source.name if isinstance(source, Path) else role
        if role not in record.inputs:
            return f"{shown} is new."
        if role not in inputs or (isinstance(source, Path) and not source.exists()):
            return f"{shown} is gone."
        if not is_unchanged(source, record.inputs[role]):
            return f"{shown} changed."
    return None


def _damage(layout: ResultPaths, record: Record) -> str | None:
    for name, old in record.outputs.items():
        if not is_unchanged(path := layout.folder / name, old, ours=True):
            return f"{name} {'was damaged or changed' if path.exists() else 'is gone'}."
    return None if record.outputs else "It has no series store."
