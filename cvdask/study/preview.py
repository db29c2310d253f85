"""The text of `--dry-run`: what was found, what would be done, and what that takes."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Design, Series
from cvdask.core.settings import Settings
from cvdask.core.text import listing
from cvdask.study import fit_inputs
from cvdask.study.batch import in_flight
from cvdask.study.log_context import speaking_of
from cvdask.study.opening import open_unit
from cvdask.study.plan import Item, StudyPlan
from cvdask.study.spaces import Source
from cvdask.study.unit import MANY_UNITS, fits_one_task

_PROCESS_BYTES = 400e6
_REPORT_BYTES = 5e6
_MAP_BYTES = 80
"""The bytes of all maps of one voxel for one condition."""


@dataclass(frozen=True)
class Needs:
    """A unit's bytes if the mask were the whole image. A head fills about a third of it."""

    kept: float
    scratch: float
    worker: float
    client: float


def estimate(series: Series, design: Design, settings: Settings) -> Needs:
    """Worked out from the headers alone."""
    grid, volumes = series.grid, len(design.run)
    voxels = math.prod(grid.shape)
    store = 8 * voxels * volumes
    maps = _MAP_BYTES * voxels * len(design.contrasts)
    slice_series = store / grid.shape[grid.slice_axis]
    return Needs(
        kept=2 * maps + _REPORT_BYTES * settings.report + store * settings.keep_series,
        scratch=2 * store,
        worker=_PROCESS_BYTES + 6 * slice_series + 4 * maps,
        client=4 * maps,
    )


def preview(plan: StudyPlan) -> Iterator[str]:
    """The lines to print. Headers and tables are read, so their faults show now."""
    needs: list[Needs] = []
    counts = {"fit": 0, "skip": 0, "fail": 0}
    for item in plan.items:
        with speaking_of(item.unit.name, aloud=False) as notes:
            action, why, need = _foresee(item, plan.settings)
        counts[action] += 1
        yield f"{action:4}  {item.unit.name}  {why}"
        if need:
            needs.append(need)
            for path in fit_inputs.input_files(item.unit).values():
                inside = path.is_relative_to(plan.bids_dir)
                yield f"        {path.relative_to(plan.bids_dir) if inside else path}"
            yield from (f"        {note}" for note in notes)
    yield "Would fit {fit} and skip {skip}; {fail} would fail. Nothing was written.".format(
        **counts
    )
    if needs:
        yield from _totals(needs, plan.settings, plan.out_dir)


def _foresee(item: Item, settings: Settings) -> tuple[str, str, Needs | None]:
    if item.unit.problem:
        return "fail", str(item.unit.problem), None
    try:
        if not (missing := item.missing(settings)):
            return "skip", "Done already.", None
    except InputError as error:
        return "fail", str(error), None
    reason = next(iter(missing.values()))
    if "ingest" not in missing:
        stages = dict.fromkeys(name.partition(" ")[0] for name in missing)
        return "fit", f"Only {listing(stages, joint='and')}, from stored results. {reason}", None
    try:
        for resampling in item.resamplings(Source.planned(item.unit)) if item.spaces else ():
            for note in resampling.notes:
                Notes().add(note)
        series, design, own = open_unit(item.unit, settings)
    except InputError as error:
        return "fail", str(error), None
    runs = len(series.runs)
    found = (
        f"{runs} run{'s' * (runs > 1)}, {len(design.run)} volumes of "
        f"{' x '.join(map(str, series.grid.shape))}, "
        f"{f'{series.echo_count} echoes, ' * (series.echo_count > 1)}"
        f"{'complex' if series.has_phase else 'magnitude only'}, "
        f"motion correction {'on' if own.motion_correction else 'off'}. {reason}"
    )
    return "fit", found.rstrip(), estimate(series, design, own)


def _totals(needs: list[Needs], settings: Settings, out_dir: Path) -> Iterator[str]:
    count = min(in_flight(settings), len(needs))
    kept = sum(need.kept for need in needs)
    scratch = sum(sorted(need.scratch for need in needs)[-count:])
    free = shutil.disk_usage(next(p for p in (out_dir, *out_dir.parents) if p.exists())).free
    yield (
        f"Disk: up to {_size(kept)} of results, and {_size(scratch)} of scratch with {count} in "
        f"flight; {_size(free)} is free."
    )
    spread = 0 if count >= MANY_UNITS and fits_one_task(settings) else count
    client = _PROCESS_BYTES + spread * max(need.client for need in needs)
    yield (
        f"Memory: up to about {_size(max(need.worker for need in needs))} for each worker, and "
        f"{_size(client)} for this command."
    )
    if kept + scratch > free:
        yield "The disk may be too small. Free some space, or lower --in-flight."


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"
