"""From a series' tables to its design."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.options import DesignOptions
from cvdask.core.records import Array, Columns, Design, Run, Series, Timing
from cvdask.core.settings import flag
from cvdask.core.text import listing
from cvdask.design import regressors as parts
from cvdask.design.contrasts import with_contrasts
from cvdask.design.estimability import check_degrees_of_freedom, check_estimable
from cvdask.design.hrf import (
    IMPULSE_WORTH,
    LAGS,
    REFERENCE_BLOCK,
    fir_lags,
    responses,
    sampled,
)
from cvdask.design.hrf_family import GRID
from cvdask.design.modulators import with_modulators
from cvdask.io.tables.confounds import read_confounds
from cvdask.io.tables.events import read_events, read_regressors
from cvdask.io.tables.hrf import read_hrf
from cvdask.io.text import tidy
from cvdask.pipeline.ingest.load import noise_volumes

MAX_CONDITIONS = 500
MAX_VALUES = 100_000_000
"""The most numbers that a design may hold."""


def design_for(series: Series, options: DesignOptions) -> Design:
    """Read each run's events or regressors and its confounds, and check what they give."""
    runs, notes = series.runs, Notes()
    _check_sources(len(runs), options)
    run = np.repeat(np.arange(len(runs)), [each.volumes for each in runs])
    valid, confounds = _confounds(series, options, notes)
    timing, slice_group, basis, modulators = None, None, Design.basis, Design.modulators
    if options.events:
        times, slice_group = parts.sample_times(runs, options.slice_timing)
        main, timing, values = _timing(runs, times, options, notes)
        conditions, timing = with_modulators(timing, main, values, notes)
        modulators, timing = conditions[len(main) :], _with_hrf(timing, runs, options.hrf, notes)
        basis = tuple(f"{lag:g}s" for lag in timing.lags) or basis
        groups = max(len(times), len(GRID) * (timing.hrf == "learned"))
        _check_size(runs, confounds, len(conditions) * len(basis), groups, options)
        task = responses(timing, run, len(conditions))
        if options.regressor:
            conditions, task = _with_ready(conditions, task, series, options, notes)
    else:
        conditions, task = _regressors(series, options, notes)
        _check_size(runs, confounds, len(conditions), 1, options)
    nuisance, names = parts.by_run(
        [
            [*parts.baseline_and_drift(each, options.high_pass).items(), *columns.items()]
            for each, columns in zip(runs, confounds, strict=True)
        ],
        run,
    )
    design = Design(
        conditions=conditions,
        task=task,
        nuisance=nuisance,
        nuisance_names=names,
        run=run,
        valid=valid,
        tr=tuple(each.tr for each in runs),
        slice_group=slice_group,
        slice_axis=series.grid.slice_axis,
        basis=basis,
        modulators=modulators,
        timing=timing,
    )
    if timing is None and options.shift:
        design = parts.shifted(design, options.shift)
        notes.say(
            "regressors-shifted",
            f"The regressors are moved by {options.shift:g} s, by interpolation.",
        )
    design = with_contrasts(design, options.contrast, options.test)
    check_estimable(design, notes)
    return replace(design, notes=tuple(notes))


def _check_sources(runs: int, options: DesignOptions) -> None:
    if not options.events and not options.regressor:
        raise InputError("There is no design. Give --events or --regressor, once for each run.")
    for name in ("events", "regressor", "confounds"):
        given = len(getattr(options, name))
        if given not in (0, runs):
            raise InputError(
                f"There {'is 1 run' if runs == 1 else f'are {runs} runs'}, but {given} "
                f"{flag(name)} {'file' if given == 1 else 'files'}. Give one for each run, in the "
                "same order; a run's conditions go together in one table."
            )
    for name in ("hrf", "condition_column", "modulator"):
        if not options.events and name in options.given:
            raise InputError(f"{flag(name)} has no use with a ready --regressor. Remove it.")
    if not options.confounds and set(options.confound_columns) - {"none"}:
        raise InputError("--confound-columns has no table to choose from. Give --confounds too.")


def _check_size(
    runs: Sequence[Run],
    confounds: list[Columns],
    conditions: int,
    groups: int,
    options: DesignOptions,
) -> None:
    """Refuse a hopeless or huge design before it is built."""
    volumes = sum(run.volumes for run in runs)
    drift = sum(1 + parts.drift_order(run, options.high_pass) for run in runs)
    check_degrees_of_freedom(volumes, conditions, drift)
    columns = groups * conditions + drift + sum(map(len, confounds))
    if volumes * columns > MAX_VALUES:
        raise InputError(
            f"The design would have {volumes} volumes by {columns} columns, over the limit of "
            f"{MAX_VALUES:,} values. Fit fewer runs at once, or give --no-slice-timing "
            "and a fixed --hrf."
        )


def _confounds(series: Series, options: DesignOptions, notes: Notes) -> tuple[Array, list[Columns]]:
    runs = series.runs
    valid = parts.uncensored(runs, options.censor)
    if options.censor:
        count = sum(int((~kept).sum()) for kept in valid)
        notes.say("censored", f"Censored {count} volume{'s' * (count != 1)}, as --censor asks.")
    confounds: list[Columns] = [{} for _ in runs]
    for number, source in enumerate(options.confounds):
        noise = partial(noise_volumes, series, number)
        columns, valid[number] = read_confounds(
            source, runs[number], options.confound_columns, valid[number], notes, noise
        )
        confounds[number] = parts.standardised(columns, valid[number])
    for run, kept in zip(runs, valid, strict=True):
        if kept.mean() < 0.5:
            notes.warn(
                "many-censored",
                f"{(~kept).sum()} of the {len(kept)} volumes of {run.names[0]} are censored.",
            )
    return np.concatenate(valid), confounds


def _timing(
    runs: Sequence[Run], times: Array, options: DesignOptions, notes: Notes
) -> tuple[tuple[str, ...], Timing, Columns]:
    """The conditions, their events, and each modulator's (event,) values."""
    chosen = {tidy(name) for name in options.condition}
    modulators = [tidy(text) for text in options.modulator]
    events = [
        read_events(source, run, options.condition_column, options.shift, notes, chosen, modulators)
        for source, run in zip(options.events, runs, strict=True)
    ]
    _check_chosen(chosen, [each.listed for each in events], options.events[0], notes)
    conditions = _conditions([each.condition for each in events], notes)
    index = {name: number for number, name in enumerate(conditions)}
    timing = Timing(
        onset=np.concatenate([each.onset for each in events]),
        duration=np.concatenate([each.duration for each in events]),
        amplitude=np.concatenate([each.amplitude for each in events]),
        condition=np.array([index[name] for each in events for name in each.condition], int),
        run=np.repeat(np.arange(len(runs)), [len(each.onset) for each in events]),
        sample_times=times,
        hrf=options.hrf_name,
    )
    scale = f"at the peak of the response to a {REFERENCE_BLOCK:g} s block"
    if timing.hrf == "fir":
        scale = "at each lag after an event, or after each bin's length of a longer one"
    notes.say(
        "conditions",
        f"Conditions: {listing(conditions, 12)}; {timing.hrf} HRF. Effects are sizes {scale}.",
    )
    if (timing.duration == 0).any():
        notes.say(
            "impulse-events",
            f"An event of duration 0 is an impulse, worth {IMPULSE_WORTH:g} s of a block.",
        )
    if len(times) > 1:
        notes.say(
            "slice-times",
            f"The design is sampled at each slice's own time ({len(times)} distinct times).",
        )
    elif options.slice_timing and not any(run.slice_times or run.start_time for run in runs):
        notes.say(
            "no-slice-times",
            "No slice times are in use: each slice is sampled at the start of its volume.",
        )
    values = {k: np.concatenate([each.modulators[k] for each in events]) for k in modulators}
    return conditions, timing, values


def _with_hrf(timing: Timing, runs: Sequence[Run], source: object, notes: Notes) -> Timing:
    """The timing with a file's curve, or with the lags of a finite impulse response."""
    trs = {run.tr for run in runs}
    if timing.hrf == "sampled":
        return replace(timing, curves=sampled(*read_hrf(source, trs, LAGS[-1], notes)))
    if timing.hrf != "fir":
        return timing
    lags = fir_lags(max(trs))
    notes.say(
        "fir",
        f"A condition's map tests all its {len(lags)} lags together. Each lag's effect is in a map "
        f"of its own, from 'NAME:0s' to 'NAME:{lags[-1]:g}s'.",
    )
    return replace(timing, lags=lags)


def _with_ready(
    conditions: tuple[str, ...], task: Array, series: Series, options: DesignOptions, notes: Notes
) -> tuple[tuple[str, ...], Array]:
    """The events' conditions and responses, followed by the ready regressors."""
    if options.hrf_name == "fir":
        raise InputError("--hrf fir gives lags, and a ready --regressor has none. Give only one.")
    names, columns = _regressors(series, replace(options, condition=()), notes)
    for name in sorted({*names} & {*conditions}):
        raise InputError(f"{name!r} is both a condition and a column of --regressor. Rename one.")
    if options.shift:
        notes.say("regressors-unmoved", "--shift moves the events, and not the ready regressors.")
    return conditions + names, np.dstack([task, columns.repeat(len(task), axis=0)])


def _regressors(
    series: Series, options: DesignOptions, notes: Notes
) -> tuple[tuple[str, ...], Array]:
    runs, chosen = series.runs, {tidy(name) for name in options.condition}
    tables = [
        read_regressors(source, runs[number], notes, partial(noise_volumes, series, number))
        for number, source in enumerate(options.regressor)
    ]
    _check_chosen(chosen, tables, options.regressor[0], notes)
    conditions = _conditions([table.keys() & (chosen or table) for table in tables], notes)
    blocks = [
        np.column_stack([table.get(name, np.zeros(run.volumes)) for name in conditions])
        for table, run in zip(tables, runs, strict=True)
    ]
    notes.say(
        "conditions",
        f"Conditions: {listing(conditions, 12)}; ready regressors, used as they are for every "
        "slice. Effects are sizes for a regressor value of 1.",
    )
    return conditions, np.vstack(blocks)[None]


def _check_chosen(
    chosen: set[str], by_run: Sequence[Iterable[str]], first: object, notes: Notes
) -> None:
    """Say what --condition drops. A subject may lack some of its names, but not all."""
    listed = set().union(*by_run)
    if absent := sorted(chosen - listed):
        where = first if isinstance(first, str) else "the first table"
        others = ", nor in the other runs" * (len(by_run) > 1)
        text = (
            f"--condition names {listing(map(repr, absent))}, but there is no such trial type in "
            f"{where}{others}. Choose from {listing(sorted(listed), 20)}."
        )
        if not chosen & listed:
            raise InputError(text)
        notes.warn("unknown-condition", text)
    if chosen and (dropped := sorted(listed - chosen)):
        notes.say(
            "conditions-dropped", f"Not modelled, as --condition asks: {listing(dropped, 12)}."
        )


def _conditions(by_run: Sequence[Iterable[str]], notes: Notes) -> tuple[str, ...]:
    """All runs' conditions, sorted, so that the order of rows and columns never matters."""
    present = [set(names) for names in by_run]
    conditions = tuple(sorted(set().union(*present)))
    if not conditions:
        raise InputError("No event of --condition is left to fit. Choose another trial type.")
    if len(conditions) > MAX_CONDITIONS:
        raise InputError(
            f"There are {len(conditions)} conditions ({listing(conditions, 3)}), and the limit is "
            f"{MAX_CONDITIONS}. Check --condition-column, or keep some with --condition."
        )
    spellings: dict[str, str] = {}
    for name in conditions:
        first = spellings.setdefault(_likeness(name), name)
        if first != name:
            notes.warn(
                "similar-conditions",
                f"{first!r} and {name!r} are two conditions. If they are one, spell them so.",
            )
    for number, names in enumerate(present):
        if absent := sorted(set(conditions) - names):
            notes.say(
                "condition-missing-in-run",
                f"Run {number + 1} has no {listing(absent)}: the other runs give their effects.",
            )
    return conditions


def _likeness(name: str) -> str:
    """What stays of a name after the usual slips: case, spacing, a full stop, 1.0 for 1."""
    return re.sub(r"[\s_]|\.0*$", "", unicodedata.normalize("NFKC", name).casefold())
