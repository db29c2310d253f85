"""The paper's models as a user meets them: commands, maps and draws."""

from pathlib import Path

import arviz
import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import cvdask
from cvdask.cli import execute
from workflows import scoring
from workflows.paper import paper_defaults, paper_panels

PANEL = {"model": "cv-ssglmm", "prior_active": 0.47}


@pytest.fixture(scope="module")
def panel():
    simulation = cvdask.simulate("ar1", seed=1)
    with scoring.ingested(simulation, parcels=9) as folder:
        yield simulation, folder


def test_the_maps_hold_the_true_noise(panel):
    maps = scoring.fit_store(panel[1], **PANEL)
    found = {name: float(maps[name].mean()) for name in ("rho_real", "rho_imag", "noise_variance")}
    expected = {"rho_real": 0.2, "rho_imag": 0.9, "noise_variance": 0.04909**2}
    assert found == pytest.approx(expected, rel=0.05)


def test_arviz_reads_the_draws_and_agrees_with_the_maps(panel):
    simulation, folder = panel
    settings = PANEL | {"chains": 4, "sampler": "paper", "max_iterations": 1000}
    maps = scoring.fit_store(folder, **settings)
    unsure = np.argwhere(simulation.active & (np.abs(maps["probability"].values - 0.7) < 0.2))[:5]
    assert len(unsure) == 5
    draws = cvdask.draws(folder, unsure.tolist(), **settings).isel(condition=0)
    assert draws["gamma"].shape == (4, 800, 5)
    at = {name: maps[name].values[tuple(unsure.T)] for name in maps}
    order = [",".join(map(str, voxel)) for voxel in unsure]
    draws = draws.sel(voxel=order)
    np.testing.assert_allclose(draws["gamma"].mean(("chain", "draw")), at["probability"], atol=0.04)
    np.testing.assert_allclose(arviz.rhat(draws, method="split")["gamma"], at["rhat"], atol=0.01)
    summary = arviz.summary(draws, var_names="beta_real", round_to="none")
    np.testing.assert_allclose(summary["mean"], at["beta_real"], atol=1e-3)


def test_parcels_that_stop_short_are_flagged(panel):
    maps = scoring.fit_store(panel[1], iterations=40, max_iterations=40, **PANEL)
    short = np.unique(maps["parcel"].values[maps["mcse"].values >= 0.05]).tolist()
    assert short
    assert list(maps.attrs["unconverged_parcels"]) == short
    assert (maps["converged"].values == ~np.isin(maps["parcel"], short)).all()


def test_the_exact_sampler_reaches_its_f1_with_the_default_preparation():
    scores = [paper_defaults.replicate(seed) for seed in range(4)]
    assert scoring.mean_scores(scores)["f1"] >= 0.95


def test_the_magnitude_alone_finds_next_to_nothing_in_the_papers_ar1_noise():
    fits = [paper_panels.MODELS[name] for name in ("mo-ssglmm", "cv-ssglmm")]
    magnitude, whole = paper_panels.replicate("ar1", 200, 9, fits, seed=0)
    assert magnitude["paper"]["recall"] < 0.05
    assert whole["paper"]["recall"] > 0.8


def test_the_finger_tapping_settings_run_on_a_series_of_that_design(tmp_path):
    simulation = cvdask.simulate("realistic", strength=3)
    crop = np.s_[28:68, 28:68, 3:5]
    nib.save(nib.Nifti1Image(simulation.series[crop], simulation.affine), tmp_path / "bold.nii")
    config = Path(scoring.__file__).parent / "finger_tapping" / "config.toml"
    words = ["--config", config, "--complex", tmp_path / "bold.nii", "--out", tmp_path / "out"]
    assert execute(["run", *map(str, words), "--no-report", "--workers", "1"]) == 0
    maps = xr.open_zarr(tmp_path / "out" / "maps.zarr").isel(condition=0)
    assert maps["parcel"].values.max() == 2 * 25 - 1
    assert scoring.classification(simulation.active[crop], maps["active"].values)["f1"] > 0.9
