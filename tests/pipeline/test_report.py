"""What the page and the table say of experiments whose truth is known."""

import re
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import cvdask
from cvdask.cli import execute
from cvdask.core.catalogue import MODELS
from cvdask.diagnostics.subsets import parcels_near, spread_parcels
from cvdask.io.store.series import open_store
from cvdask.pipeline import diagnose, refits
from cvdask.reporting import page as writing
from cvdask.simulation.stimulus import expected_response
from tests.reporting import pages
from tests.reporting.pages import AFFINE, TR, VOLUMES, findings, run, series, table_of, text_of

PARTS = ["verdict", "maps", "clusters", "phase", "quality", "methods"]


def said(folder, part=None):
    return text_of(folder / "report.html", part)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_gets_the_six_parts_and_the_true_clusters(tmp_path, model):
    maps = run(tmp_path, model=model, orientation="LPS")
    assert re.findall(r'<section id="(\w+)"', (tmp_path / "report.html").read_text()) == PARTS
    assert f"{maps.active.values.sum()} voxels responded to “tap”." in said(tmp_path, "verdict")
    assert f"{model} model" in (methods := said(tmp_path, "methods"))
    assert bool(re.search("Wang et al.*Wang Z, Rowe DB", methods)) == (model != "polar")
    table, uses_phase = table_of(tmp_path), model.startswith("cv-")
    assert table.voxels.sum() == maps.active.values.sum()
    truths = [(pages.RISE, "magnitude_up", 4), (pages.FALL, "magnitude_down", -4)]
    truths += [(pages.VEIN, "phase", 0)] * uses_phase
    for (region, kind, percent), row in zip(truths, table.itertuples(), strict=False):
        truth = np.zeros(pages.SHAPE, dtype=bool)
        truth[region] = True
        index = nib.affines.apply_affine(np.linalg.inv(AFFINE), (row.x, row.y, row.z))
        assert truth[tuple(np.rint(index).astype(int))]
        assert (row.response, row.voxels) == (kind, pytest.approx(truth.sum(), abs=3))
        assert row.mean_percent_change == pytest.approx(percent, abs=0.5)
    assert (table.voxels[len(truths) :] < 4).all()
    assert ("Veins or motion?" in findings(tmp_path)) == uses_phase
    if uses_phase:
        assert table.mean_phase_change[2] == pytest.approx(0.06, abs=0.012)
        assert table.magnitude_alone_share[:3].tolist() == pytest.approx([1, 1, 0], abs=0.1)
    elif model == "polar":
        level, text = findings(tmp_path)["Veins or field changes"]
        assert level == "info"
        assert 8 <= int(re.match(r"In (\d+) voxels away from any response", text)[1]) <= 15
    else:
        assert "leaves this series' phase unused" in said(tmp_path, "phase")


def test_a_clean_magnitude_series_passes_every_check(tmp_path):
    run(tmp_path, np.abs(series()))
    levels = {title: level for title, (level, _) in findings(tmp_path).items()}
    assert levels == {"Timing": "pass", "Error rate": "pass", "MNI space": "info"}
    assert "No check found anything suspicious." in said(tmp_path, "verdict")
    assert "this series has no phase" in said(tmp_path, "phase")
    tsnr = re.search(r"median temporal SNR is (\d+)", said(tmp_path, "quality"))[1]
    assert int(tsnr) == pytest.approx(100, abs=3)


def test_an_empty_map_says_what_could_have_been_missed(tmp_path):
    maps = run(tmp_path, series(strength=0))
    assert "No voxel responded." in said(tmp_path, "verdict")
    error = re.search(r"standard error of ([\d.]+)%", findings(tmp_path)["Sensitivity"][1])[1]
    assert float(error) == pytest.approx(maps.effect.values.std(), rel=0.15)
    assert table_of(tmp_path).empty
    assert "finds no active voxel on the magnitude alone either" in said(tmp_path, "phase")


def test_a_model_that_activates_noise_fails_the_null_check(tmp_path):
    loose = {"model": "cv-ssglmm", "prior_active": 0.5, "threshold": 0.4, "sampler": "paper"}
    maps = run(tmp_path, series(strength=0), null_checks=3, **loose)
    level, text = findings(tmp_path)["Null check"]
    assert level == "warn"
    assert f"false positives in {max(maps.attrs['null_check']):,}, " in text
    assert "“tap” is of that order, and may well be noise" in text


def test_clusters_that_could_be_noise_are_warned_of_or_left_out(tmp_path):
    loose = {"model": "cv-ssglmm", "prior_active": 0.5, "threshold": 0.4, "sampler": "paper"}
    maps = run(tmp_path, series(strength=0), **loose)
    level, text = findings(tmp_path)["Error rate"]
    assert (level, "may well be noise. --alpha 0.05" in text) == ("warn", True)
    assert maps.active.any() and table_of(tmp_path).p_fwe.min() > 0.05
    assert not cvdask.fit(tmp_path, **loose, alpha=0.05).active.any()
    assert "1,000 rotations of the residuals" in said(tmp_path, "methods")


def test_short_chains_are_reported_in_the_verdict_and_the_methods(tmp_path):
    short = {"model": "cv-ssglmm", "iterations": 20, "max_iterations": 20, "chains": 2}
    maps = run(tmp_path, series(strength=0.2), **short)
    failed = f"{len(maps.attrs['unconverged_parcels'])} of 4 parcels"
    level, text = findings(tmp_path)["Convergence"]
    assert level == "warn"
    assert f"{failed}. The largest Monte Carlo error is {maps.mcse.values.max():.3f}" in text
    assert f"{failed} did not converge" in said(tmp_path, "methods")


def test_a_spike_is_named_as_the_flag_that_removes_it_counts(tmp_path):
    second = np.abs(series(seed=1))
    second[..., 41] += np.random.default_rng(2).normal(0, 60, pages.SHAPE)
    runs = {"mag": [np.abs(series()), second], "events": [pages.events()] * 2, "tr": TR}
    cvdask.run(tmp_path / "with", **runs)
    level, text = findings(tmp_path / "with")["Spikes"]
    assert (level, "--censor 2:41 leaves it out" in text) == ("warn", True)
    cvdask.run(tmp_path / "without", censor="2:41", **runs)
    assert "Spikes" not in findings(tmp_path / "without")


def test_a_jump_of_the_head_is_named_as_the_flag_that_removes_it_counts(tmp_path):
    transforms = np.tile(np.eye(4), (pages.VOLUMES, 1, 1))
    transforms[30:60, 0, 3] = 2.5
    run(tmp_path, np.abs(series()), motion_transforms=transforms, null_checks=0)
    level, text = findings(tmp_path)["Motion"]
    assert (level, "--censor 30,60 leaves them out" in text) == ("warn", True)
    assert "not a brain mask" in said(tmp_path, "clusters")


@pytest.mark.parametrize("corrected", [True, False])
def test_a_restless_phase_is_shown_before_and_after_or_warned_of(tmp_path, corrected):
    jitter = np.random.default_rng(1).normal(0, 0.1, VOLUMES)
    run(tmp_path, (series() * np.exp(1j * jitter)).astype("c8"), phase_correction=corrected)
    quality = said(tmp_path, "quality")
    excess = float(re.search(r"is ([\d.]+) times as noisy", quality)[1])
    assert excess == pytest.approx(1 if corrected else jitter.std() / 0.01, rel=0.15)
    assert ("Phase" in findings(tmp_path)) != corrected
    if corrected:
        before, after = map(float, re.findall(r"(?:before|after): SD (\S+)", quality))
        assert (before, after) == pytest.approx((jitter.std(), 0), abs=0.006)


def test_motion_is_given_as_it_was_simulated(tmp_path):
    head = cvdask.simulate("scanner", shape=(24, 24, 14), volumes=40, motion=1.5)
    image = nib.Nifti1Image(np.abs(head.series), head.affine)
    events = pd.DataFrame(head.events)
    cvdask.run(tmp_path, mag=image, events=events, tr=head.tr, motion_correction=True)
    steps = np.abs(np.diff(head.motion, axis=0)) @ np.repeat([1, 50], 3)
    level, text = findings(tmp_path)["Motion"]
    figures = [float(figure) for figure in re.findall(r"([\d.]+) mm", text)]
    assert (level, figures) == ("warn", pytest.approx([steps.mean(), steps.max()], rel=0.3))
    assert "Framewise displacement" in said(tmp_path, "quality")
    assert "Volumes were realigned rigidly" in said(tmp_path, "methods")


def test_a_response_of_the_whole_image_is_suspicious(tmp_path):
    run(tmp_path, np.abs(series()[pages.RISE]), mask="none")
    assert findings(tmp_path)["Widespread response"][1].startswith("100% of the mask is active")


def test_one_voxel_and_a_ready_regressor_are_enough_for_a_page(tmp_path):
    regressor = expected_response(dict(pages.events().items()), VOLUMES, TR)
    run(tmp_path, series()[2:3, 2:3, 1:2], regressor=regressor, mask="none", phase_correction=False)
    assert "1 voxel responded" in said(tmp_path, "verdict")
    assert "was given as a regressor" in said(tmp_path, "methods")
    assert "Save them, and put their files in place" in said(tmp_path, "methods")


def test_a_clusters_series_follow_the_truth(tmp_path):
    run(tmp_path, series(vein=0.03), censor="50")
    response = expected_response(dict(pages.events().items()), VOLUMES, TR)
    response[50] = np.nan
    rise, fall, _, vein = zarr.open_group(tmp_path / "diagnostics.zarr")["trace_values"][...]
    for (data, fit), size in ((rise, 4), (fall, -4), (vein, 0.06)):
        assert fit / size == pytest.approx(response, abs=0.1, nan_ok=True)
        assert 0.01 < np.nanstd((data - fit) / size) < 0.1


def pasted(folder):
    """The words that a shell makes of the page's command."""
    command = said(folder, "command").replace(" \\ ", " ")
    script = 'cvdask() { printf "%s\\0" "$@"; }; ' + command
    return subprocess.check_output(["bash", "-c", script], text=True).split("\0")[:-1]


def assert_repeats(words, maps):
    assert execute([*words, "--no-report", "--workers", "1"]) == 0
    xr.testing.assert_equal(xr.open_zarr("repeat/maps.zarr").load(), maps)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ("left", "it's $right")
    for part, values in (("mag", np.abs), ("phase", np.angle)):
        nib.Nifti1Image(values(series(names, strength=0.4)), AFFINE).to_filename(f"my {part}.nii")
    pages.events(names).to_csv("events.tsv", sep="\t", index=False)
    return {"mag": "my mag.nii", "phase": "my phase.nii", "tr": TR}


def test_the_methods_say_what_was_done_and_the_command_repeats_it(files, tmp_path):
    design = {"shift": -1.5, "hrf": "spm", "high_pass": 0.008, "censor": ["3", "40-41"]}
    model = {"model": "cv-ssglmm", "prior_active": 0.1, "fdr": 0.1, "seed": 7, "iterations": 300}
    other = {"contrast": 'side=left - "it\'s $right"', "parcels": 4, "phase_correction": False}
    maps = cvdask.run("first", events="events.tsv", **files, **design, **model, **other)
    methods = said(tmp_path / "first", "methods")
    for fact in (
        "(1 run, 100 volumes, TR 2 s)",
        "3 volumes were left out",
        "shifted by −1.5 s",
        "up to 0.008 Hz",
        "“side” was left − it's $right",
        "1,792 voxels of the mask were fitted in 4 parcels",
        "ψ = −1.28",
        "300 iterations, burn-in included (seed 7)",
        "false discovery rate of 0.1",
    ):
        assert fact in methods
    assert "phase was corrected" not in methods
    cited = set(re.findall(r"\((\w+)(?: et al\.)?, (\d{4})\)", methods))
    assert {name for name, _ in cited} == {
        "Rocklin",
        "Friston",
        "Wang",
        "Flegal",
        "Newton",
        "Langsrud",
    }
    assert all(re.search(rf"{name} [A-ZØ][^(]*\({year}\)\.", methods) for name, year in cited)
    assert_repeats(pasted(tmp_path / "first"), maps)


def test_the_command_repeats_a_fit_that_was_made_in_steps(files, tmp_path):
    opened = cvdask.read_series(**files)
    design = cvdask.build_design(opened, events="events.tsv", condition_column="none")
    cvdask.ingest(opened, design, "first", by_slice=True, overwrite=True)
    chosen = {"model": "mo-ssglmm", "choose_prior": "share", "target_share": 0.03}
    maps = cvdask.fit("first", save=True, iterations=100, contrast="twice=2*task", **chosen)
    cvdask.report("first")
    assert "ψ was chosen to meet a target share" in said(tmp_path / "first", "methods")
    assert "--overwrite" not in pasted(tmp_path / "first")
    assert_repeats(pasted(tmp_path / "first"), maps)


def test_a_large_mask_is_refitted_in_part_to_the_same_effect(tmp_path, monkeypatch):
    run(tmp_path, series(shape=(32, 28, 16)), model="cv-ssglmm", prior_active=1e-6)
    whole, fitted = table_of(tmp_path), []
    monkeypatch.setattr(diagnose, "LARGE_MASK", 4000)
    fitter = refits.Fitter
    monkeypatch.setattr(refits, "Fitter", lambda *a, **k: fitted.append(a[0]) or fitter(*a, **k))
    cvdask.report(tmp_path, overwrite=True)
    pd.testing.assert_frame_equal(table_of(tmp_path), whole)
    labels = open_store(tmp_path / "series.zarr").contents.labels
    assert 0 < (fitted[0].contents.labels >= 0).sum() < labels.size / 2
    assert "parcels that show any sign of a response" in said(tmp_path, "phase")


def test_parcels_are_sampled_from_end_to_end_and_found_by_nearness():
    numbers = spread_parcels(np.full(320, 500), 40_000, together=8)
    assert len(numbers) == 80
    assert np.bincount(numbers // 80).min() >= 16
    assert spread_parcels(np.array([5, 5]), 1000).tolist() == [0, 1]
    labels = np.array([0, 0, 1, 1, -1, 2, 2]).reshape(7, 1, 1)
    assert parcels_near(labels, np.array([[0, 0, 0], [5, 0, 0]]), 1).tolist() == [0, 2]
    assert parcels_near(labels, np.array([[1, 0, 0]]), 1).tolist() == [0, 1]


def test_a_page_keeps_to_its_size(tmp_path, monkeypatch):
    run(tmp_path, names=tuple("abcd"), model="cv-ssglmm", prior_active=0.4)
    page = tmp_path / "report.html"
    assert writing.MOST_BYTES < 10_000_000
    monkeypatch.setattr(writing, "MOST_BYTES", page.stat().st_size - 10_000)
    cvdask.report(tmp_path, overwrite=True)
    assert page.stat().st_size <= writing.MOST_BYTES


def test_checks_are_stored_and_give_the_same_page_with_no_series(tmp_path):
    run(tmp_path, series(vein=0.03), report=False)
    assert not (tmp_path / "diagnostics.zarr").exists()
    page, table = cvdask.report(tmp_path).read_bytes(), table_of(tmp_path)
    shutil.rmtree(tmp_path / "series.zarr")
    assert cvdask.report(tmp_path, overwrite=True).read_bytes() == page
    pd.testing.assert_frame_equal(table_of(tmp_path), table)
    stored = zarr.open_group(tmp_path / "diagnostics.zarr").attrs["results"]["findings"]
    assert [each["code"] for each in stored if each["level"] == "warn"] == ["phase-clusters"]

    shutil.rmtree(tmp_path / "diagnostics.zarr")
    cvdask.report(tmp_path)
    assert findings(tmp_path).keys() == {"Not checked", "Error rate", "MNI space"}
    assert table_of(tmp_path).voxels.tolist() == table.voxels.tolist()


def test_the_checks_of_other_maps_are_refused_and_can_be_made_again(tmp_path):
    run(tmp_path / "a")
    run(tmp_path / "b", series(seed=1), report=False)
    shutil.copytree(tmp_path / "a/diagnostics.zarr", tmp_path / "b/diagnostics.zarr")
    with pytest.raises(ValueError, match="belongs to other maps"):
        cvdask.report(tmp_path / "b")
    assert cvdask.report(tmp_path / "b", overwrite=True).exists()
