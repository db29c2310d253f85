"""`polar` beside the paper's models and nilearn's AR(1) GLM at a false discovery rate of 0.05.

python -m workflows.polar_study [SECTION ...] [--methods polar ...] [--replicates N] [--workers N]

Each section keeps its rows in results/, so `--methods polar` measures that model again and takes
the others' rows from the last run with the same seeds. The defaults of `polar` were tuned on
seeds below 1000; this study starts above them.
"""

import argparse
import logging
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from workflows import polar_tables as tables
from workflows import polar_trials as trials
from workflows.polar_methods import METHODS
from workflows.scoring import RESULTS, run_replicates, save_report

SECTIONS: dict[str, tuple[Callable[..., trials.Rows], Sequence[str], Callable[..., str]]] = {
    "panels": (trials.panel, list(trials.PANELS), tables.panels),
    "realistic": (trials.realistic, ["realistic"], tables.realistic),
    "null": (
        trials.null,
        [f"{noise}: {size}" for noise in trials.NOISES for size in trials.NULL_SIZES],
        tables.null,
    ),
    "brains": (trials.brain, trials.BRAIN_NOISES, tables.brain),
    "haxby": (
        trials.haxby,
        [f"{runs}: {kind}" for runs in trials.HAXBY_RUNS for kind in trials.MADE_UP],
        tables.haxby,
    ),
    "agreement": (trials.agreement, trials.REAL_CONTRASTS, tables.agreement),
}
"""Each section's trial, its cases and its tables."""

_SEEDS_PER_CASE = 1000


def measure(section: str, seeds: range, methods: Sequence[str], workers: int | None) -> Any:
    """A row for each case, seed and method. No two cases of a section share a seed."""
    cases = [
        (section, case, seed + number * _SEEDS_PER_CASE, methods)
        for number, case in enumerate(SECTIONS[section][1])
        for seed in (seeds[:1] if section == "agreement" else seeds)
    ]
    return pd.DataFrame([row for rows in run_replicates(_trial, cases, workers) for row in rows])


def _trial(section: str, case: str, seed: int, methods: Sequence[str]) -> trials.Rows:
    logging.getLogger("cvdask").setLevel(logging.ERROR)
    return [{"case": case} | row for row in SECTIONS[section][0](case, seed, methods)]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the sections that are asked for, and print their tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args(arguments)
    for unknown in sorted(set(options.sections) - set(SECTIONS)):
        parser.error(f"there is no section {unknown}: give {', '.join(SECTIONS)}")
    seeds = range(options.first_seed, options.first_seed + options.replicates)
    RESULTS.mkdir(exist_ok=True)
    for section in options.sections or SECTIONS:
        rows = measure(section, seeds, options.methods, options.workers)
        path = RESULTS / f"polar-{section}-seeds-{seeds[0]}-{seeds[-1]}.csv"
        if path.exists():
            earlier = pd.read_csv(path, converters={"variant": str})
            rows = pd.concat([rows, earlier[~earlier["method"].isin(options.methods)]])
        if len(rows):
            rows = rows.sort_values("method", key=lambda c: c.map(METHODS.index), kind="stable")
            rows.to_csv(path, index=False)
            save_report(f"polar-{section}", SECTIONS[section][2](rows))


if __name__ == "__main__":
    main()
