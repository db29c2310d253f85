"""What accounts for the figures of Tables 2 to 4 that differ from the paper's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import cvdask
from cvdask.core.records import Array
from cvdask.simulation.record import Simulation
from workflows import scoring
from workflows.paper import paper_panels as panels
from workflows.paper import paper_table2, paper_table3, paper_table4

SHOWN = ("precision", "recall", "f1", "slope", "concordance")
STRENGTHS = (1.0, 0.85)

AROUND_THE_CUBES = np.s_[28:70, 28:70, 1:6]
"""Nine parcels of Table 4's size, in each of its slices 2 to 6."""


class Case(NamedTuple):
    """A row of Table 2 or 3 in which some figure is more than 0.04 from the published one."""

    published: tuple[float, ...]
    model: str = "cv-ssglmm"
    noise: str = "ar1"
    parcels: int = panels.PARCELS
    volumes: int = 200


CASES = {
    **{
        f"{noise}, {model}": Case(paper_table2.PUBLISHED[noise][model], model, noise)
        for model, noise in (
            ("cv-nonspatial", "iid"),
            ("cv-nonspatial", "ar1"),
            ("cv-ssglmm", "iid"),
        )
    },
    **{f"G = {n}": Case(paper_table3.PUBLISHED[f"G = {n}"], parcels=n) for n in (1, 4, 16)},
    "T = 80": Case(paper_table3.PUBLISHED["T = 80"], volumes=80),
}


def panel(case: Case, seed: int) -> dict[str, panels.Scores]:
    """The paper's sampler on one panel: as in the tables, and with one thing changed."""
    simulation = cvdask.simulate(case.noise, seed=seed, volumes=case.volumes)
    settings = panels.MODELS[case.model] | {"sampler": "paper", "seed": seed}
    with scoring.ingested(simulation, parcels=case.parcels, **panels.AS_IN_THE_PAPER) as folder:
        fits = {"paper": scoring.fit_store(folder, **settings)}
        if case.model == "cv-ssglmm":
            fits["mean κ of 1"] = scoring.fit_store(folder, kappa_scale=2, **settings)
    values = {name: (m["active"].values, m["magnitude"].values) for name, m in fits.items()}
    if case.model == "cv-nonspatial":
        probability = fits["paper"]["probability"].values
        kept = 1 / (probability + 4 * (1 - probability))
        values["a quarter of the odds"] = kept * probability > 0.5, kept * values["paper"][1]
    return {name: _scores(simulation, *pair) for name, pair in values.items()}


def _scores(simulation: Simulation, active: Array, magnitude: Array) -> panels.Scores:
    truth = simulation.magnitude_change
    found = scoring.classification(simulation.active, active) | scoring.estimation(truth, magnitude)
    through_zero = (truth * magnitude).sum() / (truth**2).sum()
    return {name: found[name] for name in SHOWN} | {"slope through 0": through_zero}


def cubes(strength: float, seed: int) -> panels.Scores:
    """The true positives of cv-ssglmm in each active slice of the realistic simulation."""
    whole = cvdask.simulate("realistic", seed=seed, strength=strength)
    settings = paper_table4.MODELS["cv-ssglmm"] | paper_table4.LAYOUT | {"parcels": 9}
    part = replace(whole, series=np.ascontiguousarray(whole.series[AROUND_THE_CUBES]))
    active = scoring.fit_simulation(part, sampler="paper", **settings)["active"].values
    found = (active & whole.active[AROUND_THE_CUBES]).sum(axis=(0, 1))
    return {f"slice {number}": count for number, count in enumerate(found, start=2)}


def main() -> None:
    """Write results/paper_differences.md."""
    chosen = panels.options(__doc__, 100)
    seeds, few = range(chosen.replicates), range(min(5, chosen.replicates))
    on_panels: list[dict[str, Any]] = []
    for name, case in CASES.items():
        found = scoring.run_replicates(panel, [(case, seed) for seed in seeds], chosen.workers)
        published = dict(zip(panels.METRICS, case.published, strict=True))
        on_panels.append({"row": name, "fit": "published"} | {k: published[k] for k in SHOWN})
        for fit in found[0]:
            means = scoring.mean_scores([scores[fit] for scores in found])
            on_panels.append({"row": name, "fit": fit} | means)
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
