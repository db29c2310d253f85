"""The benchmarks' peer: nilearn's AR(1) GLM, from magnitude files to saved z maps.

python -m workflows.benchmarks.nilearn_peer EVENTS TR OUT_DIR MAGNITUDE...

Several subjects are fitted two at a time, and then as a group.
"""

import sys
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from nilearn.glm.first_level import FirstLevelModel


def subject(magnitude: str, events: pd.DataFrame, tr: float, stem: Path) -> Any:
    """Fit with nilearn's defaults, and save each condition's z map. Gives the model."""
    model = FirstLevelModel(t_r=tr, noise_model="ar1").fit(magnitude, events)
    for name in events["trial_type"].unique():
        model.compute_contrast(name).to_filename(f"{stem}_{name}.nii.gz")
    return model


def effect(magnitude: str, events: pd.DataFrame, tr: float, stem: Path) -> Any:
    """`subject`, and the first condition's effect."""
    model = subject(magnitude, events, tr, stem)
    return model.compute_contrast(events["trial_type"][0], output_type="effect_size")


def main(events: str, tr: str, out: str, *magnitudes: str) -> None:
    """The first level, and for several subjects the second, which resamples nothing."""
    table, folder = pd.read_csv(events, sep="\t"), Path(out)
    folder.mkdir()
    jobs = [(file, table, float(tr), folder / str(n)) for n, file in enumerate(magnitudes)]
    if len(jobs) == 1:
        subject(*jobs[0])
        return
    from nilearn.glm.second_level import SecondLevelModel

    effects = Parallel(2)(delayed(effect)(*job) for job in jobs)
    group = SecondLevelModel().fit(effects, design_matrix=pd.DataFrame({"mean": [1] * len(jobs)}))
    group.compute_contrast("mean").to_filename(folder / "group.nii.gz")


if __name__ == "__main__":
    main(*sys.argv[1:])
