import json
import shlex

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cvdask
from cvdask.cli import execute
from cvdask.core.catalogue import MODELS
from cvdask.pipeline.attributes import repeat_arguments

AFFINE = np.array([[0, -2.0, 0.1, 30], [2, 0, 0, -20], [0, 0.2, 3, 5], [0, 0, 0, 1]])
COMMON = {"probability", "active", "beta_real", "magnitude"}
COMMON |= {
    "percent_change",
    "percent_change_sd",
    "effect",
    "effect_variance",
    "z_score",
    "response",
    "parcel",
}


@pytest.fixture(scope="module")
def simulation():
    return cvdask.simulate("iid", shape=(30, 28), volumes=120, strength=3)


@pytest.fixture(scope="module")
def mask(simulation):
    inside = np.ones(simulation.active.shape, bool)
    inside[:2] = False
    return inside


@pytest.fixture(scope="module")
def series(simulation):
    return cvdask.read_series(complex=nib.Nifti1Image(simulation.series, AFFINE), tr=1)


@pytest.fixture(scope="module")
def store(simulation, series, mask, tmp_path_factory):
    design = cvdask.build_design(series, events=pd.DataFrame(simulation.events))
    return cvdask.ingest(series, design, tmp_path_factory.mktemp("api"), mask=mask, parcels=4)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_gives_the_same_labelled_maps(store, simulation, mask, model):
    maps = cvdask.fit(store, model=model, iterations=200, seed=4)
    assert set(maps) >= COMMON
    assert ("beta_imag" in maps) == ("phase" in maps) == (model != "mo-ssglmm")
    assert ("mcse" in maps) == ("rho_real" in maps) == (model != "polar")
    assert ("probability_phase" in maps) == (model == "polar")
    assert maps["probability"].dims == ("condition", "x", "y", "z")
    assert maps["parcel"].dims == ("x", "y", "z")
    assert all({"long_name", "units"} <= set(v.attrs) for v in maps.variables.values())
    assert (maps.attrs["model"], maps.attrs["seed"]) == (model, 4)
    assert json.loads(maps.attrs["versions"])["cvdask"] == cvdask.__version__
    task = maps.sel(condition="task")
    for name, variable in task.items():
        assert np.isfinite(variable.values[mask]).all(), name
        outside = {"f": np.nan, "b": False, "i": -1 if name == "parcel" else 0}[variable.dtype.kind]
        np.testing.assert_array_equal(variable.values[~mask], outside)
    true = simulation.active & mask
    assert task["active"].values[true].mean() > 0.98
    assert task["active"].values[~true].mean() < 0.05
    assert (task["response"].values[true] == 1).mean() > 0.98
    ratio = task["percent_change"].values[true] / simulation.percent_change[true]
    assert np.median(ratio) == pytest.approx(1, abs=0.05)
    if model != "mo-ssglmm":
        assert np.median(task["phase"].values[true]) == pytest.approx(np.pi / 4, abs=0.05)


def test_world_coordinates_and_nifti_follow_the_input(store, tmp_path):
    maps = cvdask.fit(store, iterations=50, contrast="a b=2 * task")
    voxel = maps.sel(x=3, y=7, z=0)
    world = [voxel[f"world_{axis}"] for axis in "xyz"]
    np.testing.assert_allclose(world, (AFFINE @ [3, 7, 0, 1])[:3], atol=1e-5)
    written = cvdask.export(maps, tmp_path)
    image = nib.load(tmp_path / "cvdask_contrast-ab_stat-effect_statmap.nii.gz")
    assert sorted(written) == sorted(tmp_path.glob("*.nii.gz"))
    assert image.get_data_dtype() == np.float32
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-6)
    np.testing.assert_allclose(image.get_fdata(), 2 * maps["effect"].sel(condition="task"), 1e-3)


def test_the_prior_share_is_recorded_for_each_sampler(store):
    def share(sampler):
        settings = {"model": "cv-ssglmm", "sampler": sampler, "iterations": 20}
        return cvdask.fit(store, **settings).attrs["prior_share"]

    assert share("paper") == pytest.approx(0.02)
    assert share("exact") == pytest.approx(0.0732, abs=1e-4)


def test_a_setting_that_the_model_cannot_use_is_refused(store):
    with pytest.raises(cvdask.InputError, match="polar has no use for prior_active="):
        cvdask.fit(store, prior_active=0.1)
    with pytest.raises(cvdask.InputError, match="cv-nonspatial has no use for basis_size="):
        cvdask.fit(store, model="cv-nonspatial", basis_size=3)


def test_a_store_takes_any_design(series, simulation, tmp_path):
    wrong = cvdask.build_design(series, regressor=np.random.default_rng(0).normal(size=120))
    cvdask.ingest(series, wrong, tmp_path)
    right = cvdask.build_design(series, events=pd.DataFrame(simulation.events), shift=0.5)
    maps = cvdask.fit(tmp_path, right, iterations=50)
    assert maps["active"].values[0][simulation.active].all()
    own = cvdask.fit(cvdask.ingest(series, right, tmp_path / "own"))
    xr.testing.assert_equal(maps, own)
    assert json.loads(maps.attrs["settings"])["shift"] == 0.5
    assert not any("regressor" in note for note in maps.attrs["notes"])


@pytest.mark.parametrize("model", MODELS)
def test_draws_are_those_behind_the_maps_and_arviz_reads_them(store, simulation, mask, model):
    import arviz

    voxel = tuple(np.argwhere(simulation.active & mask)[0])
    settings = {"model": model, "iterations": 500, "chains": 2}
    draws = cvdask.draws(store, [(29, 27, 0), voxel], **settings)
    assert dict(draws.sizes) == {"chain": 2, "draw": 400, "voxel": 2, "condition": 1}
    chosen = draws.sel(voxel=",".join(map(str, voxel)), condition="task")
    summary = arviz.summary(chosen[["beta_real"]], round_to="none").iloc[0]
    mapped = cvdask.fit(store, **settings)["beta_real"].values[0][voxel]
    assert summary["mean"] == pytest.approx(mapped, abs=5 * summary["mcse_mean"])
    assert summary["r_hat"] < 1.05
    with pytest.raises(cvdask.InputError, match="outside the mask"):
        cvdask.draws(store, (0, 0, 0))


def test_the_null_check_counts_what_a_wrong_model_invents(tmp_path):
    null = cvdask.simulate("null", noise="non-circular")
    series = cvdask.read_series(complex=null.series, tr=1)
    cvdask.ingest(series, cvdask.build_design(series, regressor=null.regressor), tmp_path)
    settings = {"null_checks": 3, "iterations": 300}
    papers = cvdask.fit(tmp_path, model="cv-ssglmm", prior_active=0.47, sampler="paper", **settings)
    assert len(papers.attrs["null_check"]) == 3
    assert np.mean(papers.attrs["null_check"]) > 10
    assert np.mean(cvdask.fit(tmp_path, **settings).attrs["null_check"]) <= 1


def test_the_recorded_flags_repeat_the_run(tmp_path):
    cvdask.simulate("iid", tmp_path, shape=(30, 28), volumes=80)
    files = {"mag": tmp_path / "mag.nii.gz", "events": tmp_path / "events.tsv"}
    settings = {"model": "mo-ssglmm", "shift": -1, "fdr": 0.1, "contrast": "x=2 * task", "seed": 3}
    first = cvdask.run(tmp_path / "a", **files, **settings, iterations=60, report=False)
    words = shlex.split(shlex.join(repeat_arguments(first)))
    assert execute(["run", *words, "--no-report", "--out", str(tmp_path / "b")]) == 0
    xr.testing.assert_equal(first, xr.open_zarr(tmp_path / "b" / "maps.zarr"))


def test_parcellate_takes_an_array_or_an_image(mask):
    labels = cvdask.parcellate(mask, 4)
    assert set(labels[mask]) == {0, 1, 2, 3}
    assert np.array_equal(cvdask.parcellate(nib.Nifti1Image(mask.astype("u1"), AFFINE), 4), labels)
