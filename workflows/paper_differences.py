"""What accounts for the figures of Tables 2 and 4 that differ from the paper's."""

from dataclasses import replace
from typing import Any

import numpy as np

import cvdask
from workflows import paper_panels as panels
from workflows import paper_table4, scoring

TRIALS = {
    "cv-nonspatial": panels.MODELS["cv-nonspatial"],
    "cv-nonspatial, threshold 0.8": panels.MODELS["cv-nonspatial"] | {"threshold": 0.8},
    "cv-ssglmm": panels.MODELS["cv-ssglmm"],
    "cv-ssglmm, mean kappa 1": panels.MODELS["cv-ssglmm"] | {"kappa_scale": 2},
}
NOISES = ("iid", "ar1")
STRENGTHS = (1.0, 0.85)

AROUND_THE_CUBES = np.s_[28:70, 28:70, 1:6]
"""Nine parcels of Table 4's size, in each of its slices 2 to 6."""


def panel(noise: str, seed: int) -> list[panels.Scores]:
    """Each trial's scores on one panel, with the paper's sampler."""
    simulation, found = cvdask.simulate(noise, seed=seed), []
    truth = simulation.magnitude_change
    with scoring.ingested(simulation, parcels=panels.PARCELS, **panels.AS_IN_THE_PAPER) as folder:
        for settings in TRIALS.values():
            maps = scoring.fit_store(folder, sampler="paper", seed=seed, **settings)
            scores = scoring.score(simulation, maps)
            through_zero = (truth * maps["magnitude"].values).sum() / (truth**2).sum()
            kept = {name: scores[name] for name in ("precision", "recall", "f1", "slope")}
            found.append(kept | {"slope through 0": through_zero})
    return found


def cubes(strength: float, seed: int) -> panels.Scores:
    """The true positives of cv-ssglmm in each active slice of the realistic simulation."""
    whole = cvdask.simulate("realistic", seed=seed, strength=strength)
    settings = paper_table4.MODELS["cv-ssglmm"] | paper_table4.LAYOUT | {"parcels": 9}
    part = replace(whole, series=np.ascontiguousarray(whole.series[AROUND_THE_CUBES]))
    marked = scoring.fit_simulation(part, sampler="paper", **settings)["active"].values
    found = (marked & whole.active[AROUND_THE_CUBES]).sum(axis=(0, 1))
    return {f"slice {number}": count for number, count in enumerate(found, start=2)}


def main() -> None:
    """Write results/paper_differences.md."""
    chosen = panels.options(__doc__, 20)
    seeds, few = range(chosen.replicates), range(min(3, chosen.replicates))
    on_panels: list[dict[str, Any]] = []
    for noise in NOISES:
        found = scoring.run_replicates(panel, [(noise, seed) for seed in seeds], chosen.workers)
        for name, scores in zip(TRIALS, zip(*found, strict=True), strict=True):
            on_panels.append({"noise": noise, "fit": name} | scoring.mean_scores(scores))
    on_cubes = []
    for strength in STRENGTHS:
        found = scoring.run_replicates(cubes, [(strength, seed) for seed in few], chosen.workers)
        on_cubes.append({"strength": f"{strength:g}"} | scoring.mean_scores(found))
    scoring.save_report(
        "paper_differences",
        f"Means of {len(seeds)} panels.\n\n{scoring.markdown_table(on_panels)}\n"
        f"True positives of 50; means of {len(few)}.\n\n{scoring.markdown_table(on_cubes, 1)}",
    )


if __name__ == "__main__":
    main()
