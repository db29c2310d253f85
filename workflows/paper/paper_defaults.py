"""cv-ssglmm on the paper's AR(1) panels as `cvdask run` meets them.

The tables give a model the true regressor and only centre the series. Here it gets NIfTI files and
events, with the default mask, HRF, drift filter and phase correction.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import cvdask
from workflows import scoring
from workflows.paper import paper_panels as panels

FILES = {"mag": "mag.nii.gz", "phase": "phase.nii.gz", "events": "events.tsv"}


def replicate(seed: int) -> panels.Scores:
    """The scores of one panel."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        simulation = cvdask.simulate("ar1", folder / "data", seed=seed)
        files = {setting: folder / "data" / file for setting, file in FILES.items()}
        settings = panels.MODELS["cv-ssglmm"] | {"parcels": panels.PARCELS, "report": False}
        maps = cvdask.run(folder / "maps", **files, **settings).isel(condition=0)
    return scoring.classification(simulation.active, maps["active"].values)


def main() -> None:
    """Write results/paper_defaults.md."""
    chosen = panels.options(__doc__, 20)
    seeds = [(seed,) for seed in range(chosen.replicates)]
    means = scoring.mean_scores(scoring.run_replicates(replicate, seeds, chosen.workers))
    table = scoring.markdown_table([means])
    scoring.save_report("paper_defaults", f"Means of {chosen.replicates} replicates.\n\n{table}")


if __name__ == "__main__":
    main()
