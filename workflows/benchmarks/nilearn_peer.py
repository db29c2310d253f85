"""The benchmarks' peer: nilearn's AR(1) GLM, from the magnitude file to a saved z map.

python -m workflows.benchmarks.nilearn_peer MAGNITUDE EVENTS TR Z_MAP
"""

import sys

import pandas as pd
from nilearn.glm.first_level import FirstLevelModel


def main(magnitude: str, events: str, tr: str, z_map: str) -> None:
    """Fit with nilearn's defaults, and save the first condition's z map."""
    table = pd.read_csv(events, sep="\t")
    model = FirstLevelModel(t_r=float(tr), noise_model="ar1").fit(magnitude, table)
    model.compute_contrast(table["trial_type"][0], output_type="z_score").to_filename(z_map)


if __name__ == "__main__":
    main(*sys.argv[1:])
