"""The paper's Table 4: seven slices of 96 x 96 voxels and 490 volumes, with a changing phase."""

from typing import Any

import cvdask
from workflows import scoring
from workflows.paper import paper_panels as panels

LAYOUT = {"parcels": 49, "by_slice": True} | panels.AS_IN_THE_PAPER
MODELS = {
    "mo-ssglmm": {"model": "mo-ssglmm", "prior_active": 0.5},
    "cv-nonspatial": {"model": "cv-nonspatial"},
    "cv-ssglmm": {"model": "cv-ssglmm", "prior_active": 0.11},
}
SLICES = range(1, 8)

PUBLISHED = {
    "mo-ssglmm": ((1, 0), (22, 2), (30, 1), (16, 5), (0, 0)),
    "cv-nonspatial": ((5, 0), (25, 1), (30, 1), (25, 1), (4, 0)),
    "cv-ssglmm": ((8, 0), (27, 0), (35, 0), (28, 1), (13, 0)),
}
"""True and false positives in slices 2 to 6, each of which has 50 active voxels."""

PUBLISHED_SECONDS = {"mo-ssglmm": 11.59, "cv-nonspatial": 311.55, "cv-ssglmm": 27.86}
"""For one slice."""

ACTIVE, INACTIVE = 50, 9166


def replicate(seed: int) -> dict[tuple[str, str, int], panels.Scores]:
    """The scores of each model and sampler in each slice."""
    simulation, found = cvdask.simulate("realistic", seed=seed), {}
    with scoring.ingested(simulation, **LAYOUT) as folder:
        for model, settings in MODELS.items():
            for sampler in panels.SAMPLERS:
                maps, seconds = panels.timed_fit(folder, sampler=sampler, seed=seed, **settings)
                for number in SLICES:
                    truth, active = (
                        a[..., number - 1] for a in (simulation.active, maps["active"].values)
                    )
                    scores = scoring.classification(truth, active)
                    found[model, sampler, number] = scores | {"seconds": seconds / len(SLICES)}
    return found


def _row(number: int, model: str, source: str, scores: panels.Scores) -> dict[str, Any]:
    true, false, active = scores["true"], scores["false"], ACTIVE * (1 < number < 7)
    counts = {
        "TP": true,
        "FP": false,
        "FN": active - true,
        "TN": ACTIVE + INACTIVE - active - false,
    }
    return {
        **{"slice": number, "model": model, "source": source},
        **{name: f"{count:.1f}".removesuffix(".0") for name, count in counts.items()},
        "precision": true / (true + false) if true + false else float("nan"),
        "recall": true / active if active else float("nan"),
        "seconds": scores["seconds"],
    }


def study(replicates: int, workers: int | None) -> list[dict[str, Any]]:
    """The rows of the table."""
    found = scoring.run_replicates(replicate, [(seed,) for seed in range(replicates)], workers)
    rows = []
    for number in SLICES:
        for model in MODELS:
            if 1 < number < 7:
                true, false = PUBLISHED[model][number - 2]
                published = {"true": true, "false": false, "seconds": PUBLISHED_SECONDS[model]}
                rows.append(_row(number, model, "published", published))
            for sampler in panels.SAMPLERS:
                means = scoring.mean_scores([scores[model, sampler, number] for scores in found])
                rows.append(_row(number, model, sampler, means))
    return rows


def main() -> None:
    """Write results/paper_table4.md."""
    chosen = panels.options(__doc__, 5)
    table = scoring.markdown_table(study(chosen.replicates, chosen.workers), digits=2)
    text = f"Means of {chosen.replicates} replicates; the paper has one.\n\n{table}"
    scoring.save_report("paper_table4", text)


if __name__ == "__main__":
    main()
