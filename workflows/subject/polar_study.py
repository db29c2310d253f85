"""`polar` beside the paper's models and nilearn's AR(1) GLM at a false discovery rate of 0.05.

python -m workflows.subject.polar_study [SECTION ...] [--cases CASE ...] [--methods polar ...]
    [--set KEY=VALUE ...] [--replicates N] [--workers N]

Each section keeps its rows in results/, or in CVDASK_RESULTS, so `--methods polar` measures that
model again and takes the others' rows from earlier runs with the same seeds. Delete the folder
when a simulation or a measure changes. The defaults of `polar` are tuned on seeds below 1000;
this study starts above them.
"""

import argparse
import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

import cvdask
from workflows import scoring
from workflows.scoring import Options, Rows
from workflows.subject import polar_graded, polar_real, polar_targets, real_series
from workflows.subject import polar_tables as tables
from workflows.subject import polar_trials as trials
from workflows.subject.polar_methods import METHODS


@dataclass(frozen=True)
class Section:
    """One measure: a function of a case, a seed, the methods and the settings; and its tables."""

    trial: Callable[..., Rows]
    cases: Sequence[str]
    tables: Callable[[pd.DataFrame], str]
    replicates: int = 20
    methods: Sequence[str] = METHODS
    all_seeds: bool = False
    """Whether the trial takes all the seeds at once, so that it reads and ingests only once."""


_TWO = ("polar", "nilearn")
_NULLS = [f"{noise}: {size}" for noise in trials.NOISES for size in trials.NULL_SIZES]
SECTIONS = {
    "replication": Section(
        polar_real.replication, [*polar_real.REPLICATIONS], polar_targets.replication, 1, _TWO, True
    ),
    "sham": Section(polar_real.sham, [*real_series.SERIES], polar_targets.sham, 20, _TWO, True),
    "graded": Section(polar_graded.graded, [*polar_graded.GRADED], polar_targets.graded, 10, _TWO),
    "latency": Section(
        polar_graded.latency, [*polar_graded.LATENCIES], polar_targets.latency, 10, _TWO
    ),
    "panels": Section(trials.panel, [*trials.PANELS], tables.panels),
    "realistic": Section(trials.realistic, ["realistic"], tables.realistic),
    "null": Section(trials.null, _NULLS, tables.null),
    "brains": Section(trials.brain, trials.BRAIN_NOISES, tables.brain, 20, _TWO),
}

_SEEDS_PER_CASE = 1000
_TEXTS = ("variant", "settings")
_ORDER = {method: number for number, method in enumerate(METHODS)}


def study(name: str, options: argparse.Namespace) -> None:
    """Measure a section, keep its rows, and print its tables. No two cases share a seed."""
    section, settings = SECTIONS[name], dict(options.settings)
    methods = [method for method in options.methods or METHODS if method in section.methods]
    count = options.replicates or section.replicates
    seeds = {
        case: [options.first_seed + number * _SEEDS_PER_CASE + n for n in range(count)]
        for number, case in enumerate(section.cases)
        if not options.cases or case in options.cases
    }
    tasks = [
        (name, case, seed, methods, settings)
        for case, own in seeds.items()
        for seed in ([own] if section.all_seeds else own)
    ]
    label = " ".join(f"{key}={value}" for key, value in sorted(settings.items()))
    rows = None
    for measured in scoring.each_replicate(_trial, tasks, options.workers) if methods else ():
        rows = _with_kept(name, pd.DataFrame(measured), label) if measured else rows
    if rows is None:
        return
    rows = rows[(rows["method"] != "polar") | (rows["settings"] == label)]
    rows = rows.sort_values("method", key=lambda c: c.map(_ORDER), kind="stable")
    asked = [rows[(rows["case"] == case) & rows["seed"].isin(own)] for case, own in seeds.items()]
    note = f"`polar` is fitted with {label}.\n\n" if label else ""
    scoring.save_report(f"polar-{name}", note + section.tables(pd.concat(asked)))


def _with_kept(name: str, rows: pd.DataFrame, settings: str) -> pd.DataFrame:
    """Add rows to those that are kept, in place of any from the same fits. Returns them all."""
    rows["settings"] = (rows["method"] == "polar").map({True: settings, False: ""})
    path, keys = scoring.RESULTS / f"polar-{name}.csv", ["case", "seed", "method", "settings"]
    if path.exists():
        kept = pd.read_csv(path, dtype=dict.fromkeys(_TEXTS, str)).fillna(dict.fromkeys(_TEXTS, ""))
        again = kept.set_index(keys).index.isin(rows.set_index(keys).index)
        rows = pd.concat([rows, kept[~again]], ignore_index=True)
    rows.to_csv(path, index=False)
    return rows


def _trial(name: str, case: str, seed: Any, methods: Sequence[str], settings: Options) -> Rows:
    logging.getLogger("cvdask").setLevel(logging.ERROR)
    rows = SECTIONS[name].trial(case, seed, methods, settings)
    return [{"case": case, "seed": seed} | row for row in rows]


def setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is JSON or else plain text."""
    key, _, value = text.partition("=")
    try:
        return key.replace("-", "_"), json.loads(value)
    except ValueError:
        return key.replace("-", "_"), value


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the sections that are asked for, and print their tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    add("--cases", nargs="+", default=[], help="only these series, truths or panels")
    add("--methods", nargs="+", choices=METHODS)
    add("--set", dest="settings", action="append", type=setting, default=[], metavar="KEY=VALUE")
    add("--replicates", type=int)
    add("--first-seed", type=int, default=1000)
    add("--workers", type=int)
    options = parser.parse_args(arguments)
    names = options.sections or list(SECTIONS)
    for unknown in sorted(set(names) - set(SECTIONS)):
        parser.error(f"there is no section {unknown}: give {', '.join(SECTIONS)}")
    cases = dict.fromkeys(case for name in names for case in SECTIONS[name].cases)
    for unknown in sorted(set(options.cases) - set(cases)):
        parser.error(f"there is no case {unknown}: give {'; '.join(cases)}")
    try:
        scoring.by_step(dict(options.settings))
    except cvdask.InputError as error:
        parser.error(str(error))
    scoring.RESULTS.mkdir(parents=True, exist_ok=True)
    for name in names:
        study(name, options)


if __name__ == "__main__":
    main()
