"""Modulators, lags and joint tests against nilearn on real series, and tests on null data.

python -m workflows.subject.designs_study [effects] [haxby] [null]
"""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from itertools import pairwise
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, signal

import cvdask
from cvdask.core.records import Array
from workflows.subject.real_series import POOLED, SERIES, Runs

COMPARED = ("haxby", "perception-1", "studyforrest")
MADE_UP = ("p", "q", "r", "s")
SEEDS = range(3)
_LAGS = "  lags {}: r = {:.3f}, the worst {:.3f}"


def fit(runs: Runs, **settings: Any) -> Any:
    """cvdask's maps, from the volumes as nilearn gets them."""
    with TemporaryDirectory() as folder:
        series = cvdask.read_series(mag=runs.images, tr=runs.tr, motion_correction=False)
        design = cvdask.build_design(series, events=runs.events, **settings)
        cvdask.ingest(series, design, folder, mask=runs.mask_image, dummy_volumes=0)
        return cvdask.fit(folder)


def peer(runs: Runs, contrasts: Sequence[Any], output: str, **settings: Any) -> Array:
    """(contrast, voxel of the mask) from nilearn's AR(1) GLM. A list of rows is an F-test."""
    from nilearn.glm.contrasts import expression_to_contrast_vector
    from nilearn.glm.first_level import FirstLevelModel

    maps = []
    with warnings.catch_warnings(action="ignore"), redirect_stdout(None):
        model = FirstLevelModel(runs.tr, mask_img=runs.mask_image, **settings)
        model.fit(runs.images, runs.events)
        for rows in contrasts:
            weights = [
                np.squeeze([expression_to_contrast_vector(row, run.columns) for row in rows])
                for run in model.design_matrices_
            ]
            maps.append(model.compute_contrast(weights, output_type=output).get_fdata()[runs.mask])
    return np.array(maps)


def any_difference(conditions: Sequence[str]) -> list[str]:
    """The rows of the test of whether these conditions differ at all."""
    return [f"{first} - {second}" for first, second in pairwise(conditions)]


def modulator_agreement(runs: Runs) -> float:
    """The correlation over voxels of the effects of each block's place in its run."""
    runs = runs.with_columns(trial_type=POOLED, place=lambda table: table["onset"].rank())
    ours = fit(runs, modulator=f"{POOLED}:place")["effect"].sel(condition=f"{POOLED}:place")
    copies = [
        table.assign(trial_type="slope", modulation=table["place"] - table["place"].mean())
        for table in runs.events
    ]
    events = [
        pd.concat([t.assign(modulation=1), c]) for t, c in zip(runs.events, copies, strict=True)
    ]
    theirs = peer(replace(runs, events=events), [["slope"]], "effect_size")
    return float(np.corrcoef(ours.values[runs.mask], theirs[0])[0, 1])


def lag_agreement(runs: Runs) -> tuple[float, float]:
    """The correlation over all voxels and lags, and the least over the voxels of one lag."""
    names = sorted(set(runs.events[0]["trial_type"]))
    ours = fit(runs, hrf="fir")["effect"][len(names) :].values[:, runs.mask]
    delays = range(len(ours) // len(names))
    rows = [[f"{name}_delay_{delay}"] for name in names for delay in delays]
    theirs = peer(runs, rows, "effect_size", hrf_model="fir", fir_delays=list(delays))
    each = [np.corrcoef(*pair)[0, 1] for pair in zip(ours, theirs, strict=True)]
    return float(np.corrcoef(ours.ravel(), theirs.ravel())[0, 1]), float(min(each))


def categories(runs: Runs) -> tuple[Array, Array, Array]:
    """Whether the trial types differ: the active voxels, cvdask's z and nilearn's."""
    rows = any_difference(sorted(set(runs.events[0]["trial_type"])))
    maps = fit(runs, test="any=" + "; ".join(rows)).sel(condition="any")
    theirs = peer(runs, [rows], "z_score")[0]
    return maps["active"].values[runs.mask], maps["z_score"].values[runs.mask], theirs


def made_up_events(seconds: float, rng: np.random.Generator) -> pd.DataFrame:
    """Events of 2 s, 4 to 10 s apart, of four types in random order."""
    onsets = np.cumsum(rng.uniform(4, 10, int(seconds)))
    onsets = onsets[onsets < seconds - 10]
    types = rng.permutation(np.resize(MADE_UP, len(onsets)))
    return pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": types})


def noise_runs(smoothing: float, rng: np.random.Generator) -> Runs:
    """AR(1) noise, with white noise on top. The smoothing is an SD in voxels."""
    parts = rng.standard_normal((2, 32, 32, 16, 200), np.float32)
    parts = signal.lfilter([0.6], [1, -0.8], parts[0]) + parts[1]
    parts = ndimage.gaussian_filter(parts, smoothing, axes=(0, 1, 2), mode="wrap")
    values = (100 + parts / parts.std()).astype(np.float32)
    none = pd.DataFrame(columns=["onset", "duration", "trial_type"])
    return Runs([values], [none], 2.0, np.diag([3.0, 3, 3, 1]), np.ones((32, 32, 16), bool))


def false_voxels(runs: Runs, rng: np.random.Generator) -> Iterator[int]:
    """The active voxels of a test of made-up conditions, and of one such under `--hrf fir`."""
    made_up = [made_up_events(values.shape[3] * runs.tr, rng) for values in runs.volumes]
    true = runs.with_columns(trial_type=POOLED).events
    for kept, name, settings in (
        (MADE_UP, "any", {"test": "any=" + "; ".join(any_difference(MADE_UP))}),
        (MADE_UP[:1], MADE_UP[0], {"hrf": "fir"}),
    ):
        events = [
            pd.concat([own, new[new["trial_type"].isin(kept)]])
            for own, new in zip(true, made_up, strict=True)
        ]
        yield int(fit(replace(runs, events=events), **settings)["active"].sel(condition=name).sum())


def main(parts: Sequence[str]) -> None:
    """Print the figures of docs/designs.md."""
    logging.getLogger("cvdask").setLevel(logging.ERROR)
    for name in COMPARED if "effects" in parts else ():
        runs = SERIES[name]()
        print(f"{name}: modulator r = {modulator_agreement(runs):.3f}")
        print(_LAGS.format("pooled", *lag_agreement(runs.with_columns(trial_type=POOLED))))
        if name != "studyforrest":  # Its 66 lags in a whole brain take nilearn minutes.
            print(_LAGS.format("by type", *lag_agreement(runs)))
        if len(runs.volumes) > 1:
            print(_LAGS.format("by type, in the first run", *lag_agreement(runs.only(slice(1)))))
    if "haxby" in parts:
        active, ours, theirs = categories(SERIES["haxby"]())
        print(
            f"haxby: {active[theirs > 5].sum()} of the {(theirs > 5).sum()} voxels above z = 5; "
            f"{active.sum()} active of {len(active)}; r = {np.corrcoef(ours, theirs)[0, 1]:.3f}"
        )
    for source in (0, 1.5, *COMPARED) if "null" in parts else ():
        counts = []
        for rng in map(np.random.default_rng, SEEDS):
            runs = SERIES[source]() if isinstance(source, str) else noise_runs(source, rng)
            counts.append(list(false_voxels(runs, rng)))
        test, fir = np.transpose(counts).tolist()
        print(f"null {source}: test {test}, fir {fir}, of {runs.mask.sum():,} voxels", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ("effects", "haxby", "null"))
