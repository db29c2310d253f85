"""Running the stages that are outdated, and no others. Every command goes through `make`.

A task may run twice, and a worker that was given up for dead may still be writing. So each run of
a stage writes in a new folder, and only the client, which holds the lock, moves files into place.
"""

import os
import pkgutil
import uuid
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cvdask.compute.tasks import run_tasks, start_task, worth_a_task
from cvdask.core.errors import InputError
from cvdask.core.notes import Note
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings, names_of
from cvdask.io.provenance import Fingerprint, Input, Ledger, Record, digest, fingerprints
from cvdask.io.publish import Staging, staged
from cvdask.io.scratch import scratch_folder, work_folder
from cvdask.pipeline.outdated import (
    Job,
    changed_options,
    fault_of,
    outdated,
    usable_stores,
    with_dependents,
)
from cvdask.pipeline.stages import STAGES, Ask, revision_of, stage_of
from cvdask.pipeline.work import Latest, Tell, Work, tell_nobody

Connect = Callable[[dict[Path, str]], AbstractContextManager[Any]]
"""Gives the client, or None. Its workers must see these paths, which have names for messages."""

Done = tuple[dict[str, Record], dict[str, Path], list[Note]]
"""What stages give: their records, their files by name, and their notes."""


def make(
    job: Job,
    connect: Connect = lambda shared: nullcontext(),
    tell: Tell = tell_nobody,
    *,
    on_workers: bool = False,
) -> Ledger:
    """Bring the results up to date. Nothing in their folder changes until all stages are done.

    With `on_workers`, one task does the ingest and another all the rest, which spares the client.
    """
    layout = job.layout
    with staged(layout) as staging, ExitStack() as stack:
        old = read_ledger(layout, job.forced)
        if not job.may_replace:
            refuse_results(layout, with_dependents(job.asks, old))
        if not (names := list(pending(job, old))):
            return old
        shared, scratch = {staging.folder: f"the output folder {layout.folder}"}, staging.folder
        if parent := work_folder(job.settings.work_dir):
            scratch = stack.enter_context(scratch_folder(parent))
            shared[scratch] = f"--work-dir {parent}"
        refit = None
        if "fit" in names and "ingest" not in names and not fault_of(layout, old, ["fit"]):
            refit = None if job.forced else changed_options(job.asks["fit"], old.stages["fit"])
        files, client = (
            Latest(layout.folder.absolute(), layout.entities),
            stack.enter_context(connect(shared)),
        )
        state = replace(old, request=old.request if job.request is None else job.request)
        known = state, usable_stores(job, old), refit, staging.folder, scratch, job.notes
        work = Work(files, job.settings, *known, client, tell)
        first = int(on_workers and names[0] == "ingest")
        for part in filter(None, (names[:first], names[first:])):
            work = (_run_on_worker if on_workers else _run)(job, part, work)
        tell(state="publish")
        _publish(job, names, old, work, staging)
    return work.ledger


def pending(job: Job, ledger: Ledger) -> dict[str, str]:
    """`outdated`, for a caller with the lock. If nothing is, the ledger is stored as it now stands.

    So the files that were moved or copied are not hashed again.
    """
    if not (found := outdated(job, ledger)):
        ledger.request = ledger.request if job.request is None else job.request
        if ledger != Ledger.read(job.layout):
            ledger.write(job.layout)
    return found


def read_ledger(layout: ResultPaths, forced: Collection[str]) -> Ledger:
    """The records. Those of a later release are refused, unless the first stage is `forced`."""
    try:
        return Ledger.read(layout)
    except InputError:
        if {"ingest", "group"}.isdisjoint(forced):
            raise
        return Ledger()


def files_of(layout: ResultPaths, names: Collection[str], ledger: Ledger) -> list[Path]:
    """These stages' files in the folder, whether they are on record or not."""
    found = layout.matching([ending for name in names for ending in stage_of(name).outputs])
    recorded = (
        file for name in ledger.stages.keys() & names for file in ledger.stages[name].outputs
    )
    found += [path for file in recorded if (path := layout.folder / Path(file).name).exists()]
    return sorted(set(found))


def refuse_results(layout: ResultPaths, names: Collection[str] = STAGES) -> None:
    """Raise if the folder has results of these stages."""
    if found := files_of(layout, names, Ledger()):
        raise InputError(
            f"{layout.folder} already holds results ({found[0].name}). "
            "Choose another folder, or add --overwrite to replace them."
        )


def _publish(job: Job, names: list[str], old: Ledger, work: Work, staging: Staging) -> None:
    """Move the new files in, and remove those that were made from what has changed."""
    new, made = work.ledger, work.files.made
    changed = {k: job.asks[k] for k in names if old.keys_of([k]) != new.keys_of([k])}
    if "ingest" in names and not job.keeps_series:  # A series that was kept stays while it holds.
        del made[job.layout.series.name]
        names = names[1:]
        new.stages["ingest"].outputs = {} if "ingest" in changed else old.stages["ingest"].outputs
    stale = with_dependents(changed, old) - {*names, *changed}
    for name in stale:
        if new.stages.pop(name, None) and name.startswith(("trials", "runs", "resample")):
            what = name.replace("resample", "maps in the space")
            job.notes.say("removed", f"Removed the {what} that the old results gave.")
    leaving = files_of(job.layout, {*stale, *names, *changed}, old)
    staging.publish(list(made.values()), leaving, partial(new.write, job.layout))


def _run(job: Job, names: list[str], work: Work) -> Work:
    """Run stages in turn. Those that are one task go on beside the later ones."""
    begun: list[Callable[[], Done]] = []
    try:
        for done, name in enumerate(names, 1):
            work = replace(work, coming=names[done:])
            work.tell(state=(step := name.partition(" ")[0]))
            attempt = partial(_attempt, name, job.asks[name], name != "ingest" or job.keeps_series)
            if stage_of(name).is_task:  # The other settings may hold large images.
                own = {k: getattr(job.settings, k) for k in names_of(stage_of(name).settings)}
                task = partial(attempt, replace(work.for_worker(), settings=Settings(**own)))
                begun.append(start_task(work.client, step, work.files.entities, task))
            else:
                work = work.after(*attempt(work))
        while begun:
            work = work.after(*begun.pop(0)(), was_remote=work.client is not None)
    except Exception:
        for finish in begun:  # They still write in folders that are about to be removed.
            with suppress(Exception):
                finish()
        raise
    return work


def _run_on_worker(job: Job, names: list[str], work: Work) -> Work:
    work.tell(state=(step := "ingest" if names == ["ingest"] else "fit"))
    task = partial(_run, job, names, work.for_worker())
    (done,) = run_tasks(work.client, step, work.files.entities, [task])
    return work.after(done.ledger.stages, done.files.made, done.notes, was_remote=True)


def _hashed(inputs: dict[str, Input], old: dict[str, Fingerprint], work: Work) -> dict[str, Any]:
    """The inputs' fingerprints. Each large file is a task."""
    readable = {k: v for k, v in inputs.items() if isinstance(v, Path) and os.access(v, os.R_OK)}
    sizes = [readable[role].stat().st_size if role in readable else 0 for role in inputs]
    parts = [dict(part) for part in worth_a_task(list(inputs.items()), sizes)]
    hashed = work.tasks.map("fingerprint", partial(fingerprints, old=old), parts) if parts else []
    found = {role: seen for part in hashed for role, seen in part.items()}
    for source in (source for role, source in readable.items() if role not in found):
        raise InputError(f"A worker could not read {source}. Put it on a disk that all share.")
    return found


def _attempt(name: str, ask: Ask, is_kept: bool, work: Work) -> Done:
    """Run one stage in a new folder. Its inputs are hashed before it reads them."""
    stage, old = stage_of(name), getattr(work.ledger.stages.get(name), "inputs", {})
    inputs = _hashed(ask.inputs or {}, old, work)
    needs = work.ledger.keys_of(stage.needs)
    record = Record(revision_of(name, ask.options), ask.options, inputs, needs)
    record.key = digest([record.revision, record.options, record.contents, needs])
    (folder := (work.aside if is_kept else work.scratch) / uuid.uuid4().hex).mkdir()
    run = ask.run or pkgutil.resolve_name(f"cvdask.pipeline.{stage.code}")
    facts = run(replace(work, key=record.key), ResultPaths(folder, work.files.entities))
    files = {path.name: path for path in sorted(folder.iterdir())}
    if is_kept:
        (record.outputs,) = work.tasks.map("fingerprint", partial(fingerprints, ours=True), [files])
    if not stage.is_store:
        record.key = digest([record.key, [seen["content"] for seen in record.outputs.values()]])
    notes = list(facts.pop("notes", ()))
    record.facts = facts | {"warnings": [[n.code, n.text] for n in notes if n.is_warning]}
    return {name: record}, files, notes
