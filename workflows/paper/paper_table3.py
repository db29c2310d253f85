"""The paper's Table 3: cv-ssglmm in AR(1) noise, by psi, the parcels G and the length T."""

from typing import Any, NamedTuple

from workflows import scoring
from workflows.paper import paper_panels as panels


class Variation(NamedTuple):
    """How one row departs from Table 2."""

    prior_active: float = 0.47
    parcels: int = panels.PARCELS
    volumes: int = 200

    @property
    def settings(self) -> dict[str, Any]:
        """The settings of its fit."""
        return {"model": "cv-ssglmm", "prior_active": self.prior_active}


VARIATIONS = {
    "P = 0.02": Variation(prior_active=0.02),
    "P = 0.20": Variation(prior_active=0.20),
    "P = 0.35": Variation(prior_active=0.35),
    "G = 1": Variation(parcels=1),
    "G = 4": Variation(parcels=4),
    "G = 16": Variation(parcels=16),
    "T = 80": Variation(volumes=80),
    "T = 500": Variation(volumes=500),
    "T = 1000": Variation(volumes=1000, prior_active=0.02),
}

PUBLISHED = {
    "P = 0.02": (0.9486, 0.9985, 0.6179, 0.7585, 0.9908, 0.8180, 0.8924, 2.16e-5, 5.39),
    "P = 0.20": (0.9728, 0.9823, 0.8123, 0.8880, 0.9878, 0.8894, 0.9316, 1.38e-5, 5.66),
    "P = 0.35": (0.9783, 0.9628, 0.8706, 0.9136, 0.9876, 0.8893, 0.9251, 1.47e-5, 5.71),
    "G = 1": (0.9784, 0.9220, 0.9096, 0.9151, 0.9929, 0.8129, 0.8818, 2.09e-5, 63.37),
    "G = 4": (0.9796, 0.9381, 0.9352, 0.9064, 0.9908, 0.8464, 0.9010, 1.83e-5, 12.06),
    "G = 16": (0.9787, 0.9306, 0.9045, 0.9167, 0.9874, 0.8944, 0.9142, 1.68e-5, 3.74),
    "T = 80": (0.9325, 0.9070, 0.5449, 0.6765, 0.8952, 0.6961, 0.7537, 4.22e-5, 3.62),
    "T = 500": (0.9986, 0.9982, 0.9919, 0.9951, 0.9999, 0.9749, 0.9881, 2.59e-5, 11.98),
    "T = 1000": (0.9999, 0.9997, 1.0, 0.9999, 1.0, 0.9889, 0.9950, 0.11e-5, 21.17),
}


def replicate(seed: int) -> dict[str, dict[str, panels.Scores]]:
    """Every row's scores on one true map. Rows that differ in the prior alone share a store."""
    stores: dict[tuple[int, int], list[str]] = {}
    for name, variation in VARIATIONS.items():
        stores.setdefault((variation.volumes, variation.parcels), []).append(name)
    found = {}
    for (volumes, parcels), names in stores.items():
        fits = [VARIATIONS[name].settings for name in names]
        found.update(zip(names, panels.replicate("ar1", volumes, parcels, fits, seed), strict=True))
    return found


def study(replicates: int, workers: int | None) -> list[dict]:
    """The rows of the table."""
    found = scoring.run_replicates(replicate, [(seed,) for seed in range(replicates)], workers)
    return [
        row
        for name in VARIATIONS
        for row in panels.compare({"setting": name}, PUBLISHED[name], [f[name] for f in found])
    ]


def main() -> None:
    """Write results/paper_table3.md."""
    panels.report("paper_table3", __doc__, study)


if __name__ == "__main__":
    main()
