"""The paper's Table 2: its three models on panels with independent and with AR(1) noise."""

from workflows import scoring
from workflows.paper import paper_panels as panels

PUBLISHED = {
    "iid": {
        "mo-ssglmm": (0.9693, 0.9440, 0.8160, 0.8741, 0.9774, 0.8586, 0.9008, 2.06e-5, 2.4),
        "cv-nonspatial": (0.9540, 0.9632, 0.6687, 0.7853, 0.9751, 0.6771, 0.8222, 3.04e-5, 41.9),
        "cv-ssglmm": (0.9622, 0.9277, 0.7742, 0.8424, 0.9625, 0.8186, 0.8627, 2.54e-5, 5.51),
    },
    "ar1": {
        "cv-nonspatial": (0.9765, 0.9733, 0.8407, 0.9012, 0.9927, 0.8040, 0.9096, 1.69e-5, 42.2),
        "cv-ssglmm": (0.9797, 0.9381, 0.9039, 0.9201, 0.9879, 0.8816, 0.9145, 1.60e-5, 5.39),
    },
}


def study(replicates: int, workers: int | None) -> list[dict]:
    """The rows of the table."""
    fits = list(panels.MODELS.values())
    cases = [(n, 200, panels.PARCELS, fits, seed) for n in PUBLISHED for seed in range(replicates)]
    found = scoring.run_replicates(panels.replicate, cases, workers)
    rows = []
    for noise in PUBLISHED:
        of_noise = [scores for case, scores in zip(cases, found, strict=True) if case[0] == noise]
        for model, scores in zip(panels.MODELS, zip(*of_noise, strict=True), strict=True):
            label = {"noise": noise, "model": model}
            rows += panels.compare(label, PUBLISHED[noise].get(model), scores)
    return rows


def main() -> None:
    """Write results/paper_table2.md."""
    panels.report("paper_table2", __doc__, study)


if __name__ == "__main__":
    main()
