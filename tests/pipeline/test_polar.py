"""`polar` through the whole pipeline. workflows/polar_study.py measures the same at full size."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cvdask
from workflows.scoring import fit_simulation, ingested, score
from workflows.subject import polar_trials

SEEDS = range(500, 504)


def measured(trial, case, seeds=SEEDS, methods=("polar",)):
    return pd.DataFrame([row for seed in seeds for row in trial(case, seed, methods)])


@pytest.mark.parametrize(
    ("case", "least"),
    [("iid", 0.97), ("ar1", 0.98), ("weak", 0.94), ("smooth", 0.94), ("thin", 0.95)],
)
def test_panels_are_mapped(case, least):
    rows = measured(polar_trials.panel, case)
    assert rows["f1"].mean() >= least
    assert rows["fdr share"].mean() <= 0.07
    # A posterior mean is shrunk: to 0.93 in smooth noise, give or take 0.02 over four seeds.
    assert 0.85 <= rows["percent_change ratio"].mean() <= 1.1
    assert case == "weak" or 0.8 <= rows["percent_change cover"].mean() <= 0.98


def test_graded_responses_get_their_sign_and_honest_probabilities():
    probability, counts, wrong = [], [], []
    for seed in SEEDS[:3]:
        simulation = cvdask.simulate("graded", seed=seed, strength=2)
        maps = fit_simulation(simulation)
        least = maps.attrs["min_effect_se"] * np.sqrt(maps["effect_variance"].values)
        probability.append(maps["probability"].values.ravel())
        counts.append((np.abs(simulation.percent_change) > least).ravel())
        wrong.append(
            (maps["percent_change"].values * simulation.percent_change < 0)[maps["active"]]
        )
    probability, counts, wrong = map(np.concatenate, (probability, counts, wrong))
    assert len(wrong) > 3000
    assert wrong.mean() < 0.01
    classes = np.digitize(probability, [0.1, 0.3, 0.5, 0.7, 0.9])
    assert np.abs(np.bincount(classes, probability - counts) / np.bincount(classes)).max() < 0.1


@pytest.mark.parametrize("case", ["phase-only", "phase-only, 3 times"])
def test_a_phase_response_is_put_down_to_the_phase(case):
    rows = measured(polar_trials.panel, case, SEEDS[:2])
    assert rows["f1"].mean() >= 0.95
    assert rows["phase alone"].sum() >= 0.95 * rows["true"].sum()


@pytest.mark.parametrize("size", ["2D, T = 80", "3D, T = 80"])
def test_noise_alone_activates_next_to_nothing(size):
    rows = [measured(polar_trials.null, f"{n}: {size}", SEEDS[:1]) for n in polar_trials.NOISES]
    assert pd.concat(rows)["per 2,500"].mean() <= 1


def test_parcel_borders_do_not_show():
    simulation = cvdask.simulate("weak", seed=500)
    whole, cut = (fit_simulation(simulation, parcels=n)["active"].values for n in (1, 16))
    assert cut[simulation.active].mean() > whole[simulation.active].mean() - 0.03


def test_slices_lend_each_other_strength_unless_they_are_fitted_apart():
    simulation = cvdask.simulate("small", seed=500, shape=(16, 16, 7), strength=0.6)
    together, apart = (
        fit_simulation(simulation, by_slice=choice, parcels=1, phase_correction=False)
        for choice in (False, True)
    )
    assert score(simulation, together)["f1"] > score(simulation, apart)["f1"] > 0.5
    simulation.series[:, :, 1::2] = simulation.series[::-1, :, 1::2]
    flipped = fit_simulation(simulation, by_slice=True, parcels=1, phase_correction=False)
    assert np.array_equal(flipped["probability"][:, :, ::2], apart["probability"][:, :, ::2])


def test_maps_are_the_same_to_the_bit_from_fresh_kernels_and_cached_ones(tmp_path):
    with ingested(cvdask.simulate("weak", noise="physiological", volumes=100)) as folder:
        here = cvdask.fit(folder)
        code = "import cvdask, sys; cvdask.fit(sys.argv[1], save=True, overwrite=True)"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        for _ in ("compiled", "loaded"):
            subprocess.run([sys.executable, "-c", code, folder], env=environment, check=True)
            assert list(tmp_path.rglob("*_evaluate*.nbc"))
            xr.testing.assert_equal(here, xr.open_zarr(folder / "maps.zarr").load())
