"""How often regions' intervals cover the truth, and how well trials decode Haxby's categories.

python -m workflows.subject.regions_study [coverage] [decoding]

`decoding` needs CVDASK_TEST_DATA.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import cvdask
from cvdask.core.records import Array
from workflows.scoring import markdown_table, save_report
from workflows.subject.real_series import SERIES, Runs

SHAPE, CUBE, TR = (32, 32, 16), 4, 2.0
_SMOOTHING, _SLOW, _WARM_UP = 1.0, 0.6, 20


def _events(design: str, volumes: int, rng: np.random.Generator) -> pd.DataFrame:
    gap, duration = (40, 20) if design == "blocks" else (6, 1)
    onset = np.arange(10, volumes * TR - 20, gap)
    kinds = np.resize(["a", "b"], len(onset))
    if design == "events":
        onset, kinds = onset + rng.uniform(0, 4, len(onset)), rng.permutation(kinds)
    return pd.DataFrame({"onset": onset, "duration": duration, "trial_type": kinds})


def coverage(design: str, noise: str, volumes: int, replicates: int) -> list[float]:
    """The share of cubes whose interval holds the truth: for `a`, `b` and their difference.

    The noise is smooth, with an FWHM of 2.4 voxels. "slow" makes that AR(1), under white noise.
    """
    cubes = np.indices(SHAPE) // CUBE
    atlas = 1 + np.ravel_multi_index(tuple(cubes), tuple(side // CUBE for side in SHAPE))
    covered = []
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        values = rng.standard_normal((*SHAPE, volumes + _WARM_UP), np.float32)
        values = gaussian_filter(values, (*[_SMOOTHING] * 3, 0), mode="wrap")
        values = lfilter([1], [1, -_SLOW * (noise == "slow")], values)[..., _WARM_UP:]
        values = values / values.std() + (noise == "slow") * rng.standard_normal(values.shape)
        given: Any = {"events": _events(design, volumes, rng), "contrast": "d=a - b"}
        x = cvdask.build_design(cvdask.read_series(mag=values, tr=TR), **given).to_frame()
        sizes = rng.normal(0.5, 0.5, (atlas.max(), 2))
        values += 100 + sizes[atlas - 1] @ x[["a", "b"]].to_numpy().T
        with TemporaryDirectory() as folder:
            cvdask.run(folder, mag=values, tr=TR, mask="none", regions=atlas, report=False, **given)
            table = pd.read_csv(Path(folder) / "regions.tsv", sep="\t")
        truth = np.c_[sizes, sizes @ [1, -1]].ravel()
        covered.append((table["effect_low"] < truth) & (truth < table["effect_high"]))
    return np.reshape(covered, (-1, 3)).mean(axis=0).tolist()


def coverages() -> list[dict[str, Any]]:
    """Each design in each noise."""
    rows = []
    for design, noise, volumes in product(("blocks", "events"), ("white", "slow"), (100, 300)):
        shares = dict(zip(("a", "b", "a - b"), coverage(design, noise, volumes, 3), strict=True))
        rows.append({"Design": design, "In time": noise, "Volumes": volumes} | shares)
    return rows


def own_trials(runs: Runs) -> Array:
    """(event, voxel) in the order of the runs and their onsets."""
    series = cvdask.read_series(mag=runs.images, tr=runs.tr)
    with TemporaryDirectory() as folder:
        design = cvdask.build_design(series, events=runs.events)
        cvdask.ingest(series, design, folder, mask=runs.mask_image)
        image: Any = nib.load(cvdask.trials(folder)[0])
        return image.get_fdata()[runs.mask].T


def nilearn_trials(runs: Runs, separately: bool) -> Array:
    """The same from `FirstLevelModel`: one model for each run, or `separately` for each event."""
    from nilearn.glm.first_level import FirstLevelModel

    betas = []
    for image, events in zip(runs.images, runs.events, strict=True):
        names = np.array([f"event{number}" for number in range(len(events))])
        for name in names:
            kinds = np.where((names == name) | (not separately), names, "others")
            with warnings.catch_warnings(action="ignore"):
                if separately or name == names[0]:
                    model = FirstLevelModel(runs.tr, mask_img=runs.mask_image)
                    model.fit(image, events.assign(trial_type=kinds))
                found = model.compute_contrast(str(name), output_type="effect_size")
            betas.append(found.get_fdata()[runs.mask])
    return np.array(betas)


def decoding() -> list[dict[str, Any]]:
    """The share of Haxby's 64 blocks whose category is right, with each run left out in turn."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    runs = SERIES["haxby"]()
    events = pd.concat(table.assign(run=number) for number, table in enumerate(runs.events))
    estimates = {
        "`cvdask trials`": own_trials(runs),
        "nilearn, one model a run": nilearn_trials(runs, separately=False),
        "nilearn, one model an event": nilearn_trials(runs, separately=True),
    }
    classifiers = {
        "Linear SVM": make_pipeline(StandardScaler(), SVC(kernel="linear")),
        "Logistic": make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
        "Linear SVM, unscaled": SVC(kernel="linear"),
    }
    folds = {"y": events["trial_type"], "groups": events["run"], "cv": LeaveOneGroupOut()}
    return [
        {"Estimates": name}
        | {kind: cross_val_score(each, x, **folds).mean() for kind, each in classifiers.items()}
        for name, x in estimates.items()
    ]


def main() -> None:
    """Write results/regions_coverage.md and results/regions_decoding.md."""
    parts = {"coverage": coverages, "decoding": decoding}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        save_report(f"regions_{name}", markdown_table(parts[name](), 3))


if __name__ == "__main__":
    main()
