"""What the paper's studies share: its settings, and replicates of its 50 x 50 panels."""

import argparse
import time
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import cvdask
from workflows import scoring

AS_IN_THE_PAPER = {"high_pass": 0, "phase_correction": False}
"""The paper only centres its simulated series."""

SAMPLERS = ("paper", "exact")
MODELS = {
    "mo-ssglmm": {"model": "mo-ssglmm", "prior_active": 0.47},
    "cv-nonspatial": {"model": "cv-nonspatial"},
    "cv-ssglmm": {"model": "cv-ssglmm", "prior_active": 0.47},
}
PARCELS = 9

METRICS = ("accuracy", "precision", "recall", "f1", "auc", "slope", "concordance", "mse", "seconds")
F1_TOLERANCE = 0.04

Scores = dict[str, float]


def options(description: str | None, replicates: int) -> argparse.Namespace:
    """A study's command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--workers", type=int, help="Dask workers (default: as many as fit)")
    return parser.parse_args()


def timed_fit(folder: Path, **settings: Any) -> tuple[Any, float]:
    """A store's maps, and the processor's seconds from the store to the maps."""
    began = time.process_time()
    maps = scoring.fit_store(folder, **settings)
    return maps, time.process_time() - began


def replicate(
    scenario: str, volumes: int, parcels: int, fits: Sequence[Mapping[str, Any]], seed: int
) -> list[dict[str, Scores]]:
    """Draw one panel, and score each of the fits with each sampler."""
    simulation = cvdask.simulate(scenario, seed=seed, volumes=volumes)

    def scored(folder: Path, **settings: Any) -> Scores:
        maps, seconds = timed_fit(folder, seed=seed, **settings)
        return scoring.score(simulation, maps) | {"seconds": seconds}

    with scoring.ingested(simulation, parcels=parcels, **AS_IN_THE_PAPER) as folder:
        return [{name: scored(folder, sampler=name, **fit) for name in SAMPLERS} for fit in fits]


def compare(
    label: Mapping[str, str],
    published: Sequence[float] | None,
    replicates: Sequence[Mapping[str, Scores]],
) -> list[dict[str, Any]]:
    """Table rows: the published figures, where there are any, then each sampler's means."""
    rows: list[dict[str, Any]] = []
    if published:
        rows.append({**label, "source": "published", **dict(zip(METRICS, published, strict=True))})
    for sampler in SAMPLERS:
        means = scoring.mean_scores([scores[sampler] for scores in replicates])
        rows.append({**label, "source": sampler, **{name: means[name] for name in METRICS}})
    return rows


def report(name: str, description: str | None, study: Callable[[int, int | None], Any]) -> None:
    """Run a study of the panels as the command line asks, and save its table."""
    chosen = options(description, 100)
    rows = study(chosen.replicates, chosen.workers)
    text = f"Means of {chosen.replicates} replicates.\n\n{scoring.markdown_table(rows)}\n"
    scoring.save_report(name, text + largest_f1_gap(rows))


def largest_f1_gap(rows: Sequence[Mapping[str, Any]]) -> str:
    """How far the paper's sampler is from the published F1 of the two spatial models."""
    gaps = [
        abs(ours["f1"] - theirs["f1"])
        for theirs, ours in pairwise(rows)
        if theirs["source"] == "published" and theirs.get("model") != "cv-nonspatial"
    ]
    beyond = sum(gap > F1_TOLERANCE for gap in gaps)
    return (
        f"With the paper's sampler, the spatial models' F1 is at most {max(gaps):.3f} from the "
        f"published one; {beyond} of {len(gaps)} are more than {F1_TOLERANCE} away.\n"
    )
