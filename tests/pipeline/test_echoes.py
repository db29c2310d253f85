"""Several echoes, from files to maps and the report."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import zarr

import cvdask
from cvdask.preprocess.phase import correct_echoes, correct_slice
from tests.study.studies import write_run
from workflows.subject.echoes_study import fit_echoes, head

TIMES = [0.014, 0.031, 0.049, 0.067]


def files(folder, parts=("mag", "phase")):
    return {p: [folder / f"echo-{n}_{p}.nii.gz" for n in (1, 2, 3, 4)] for p in parts}


def slope(maps, simulation):
    effect, truth = (
        values[simulation.active] for values in (maps["effect"].values, simulation.percent_change)
    )
    return (effect * truth).sum() / (truth**2).sum()


def test_a_run_of_four_echoes(tmp_path):
    truth = cvdask.simulate("multi-echo", tmp_path, shape=(24, 24, 10), strength=2)
    out = tmp_path / "out"
    maps = cvdask.run(**files(tmp_path), events=tmp_path / "events.tsv", out=out).isel(condition=0)
    assert np.isfinite(maps["effect"].values[head(truth)]).all()
    assert slope(maps, truth) == pytest.approx(1, abs=0.06)
    t2star = nib.load(out / "cvdask_stat-t2star_statmap.nii.gz").get_fdata()
    np.testing.assert_allclose(t2star[head(truth)], truth.t2star[head(truth)], rtol=0.06)
    store = zarr.open_group(out / "series.zarr")
    assert store.attrs["format_version"] == 2
    assert store["series"].chunks == (1, store["series"].shape[1], 4, 120)
    page = next(out.glob("*report.html")).read_text()
    assert "TE 14, 31, 49, 67 ms" in page
    assert "That change is not BOLD" in page
    with pytest.raises(cvdask.InputError, match="cv-ssglmm takes one echo"):
        cvdask.fit(out, model="cv-ssglmm")


def test_runs_of_other_gain_and_phase_are_pooled_and_a_blank_echo_is_left_out(tmp_path):
    runs = [cvdask.simulate("multi-echo", seed=s, shape=(24, 24), strength=2) for s in (0, 1)]
    values = [
        echo * np.complex64(gain * np.exp(2j * gain * number))
        for run, gain in zip(runs, (1, 1.5), strict=True)
        for number, echo in enumerate(run.echoes.values())
    ]
    values[6][..., 50] = 0
    images = [nib.Nifti1Image(echo, runs[0].affine) for echo in values]
    regressors = [run.regressor for run in runs]
    maps = cvdask.run(
        complex=images, echo_time=TIMES, tr=2, regressor=regressors, out=tmp_path, report=False
    )
    assert any("1 volume (50) of run 2" in note for note in maps.attrs["notes"])
    assert slope(maps.isel(condition=0), runs[0]) == pytest.approx(1, abs=0.08)


def test_the_mask_keeps_voxels_whose_late_echoes_are_zero(tmp_path):
    truth = cvdask.simulate("multi-echo", shape=(24, 24), noise="white", strength=3)
    values = [np.abs(echo) for echo in truth.echoes.values()]
    for echo in values[2:]:
        echo[:, 14:] = 0
    images = [nib.Nifti1Image(echo, truth.affine) for echo in values]
    maps = cvdask.run(
        mag=images, echo_time=TIMES, tr=2, regressor=truth.regressor, out=tmp_path, report=False
    ).isel(condition=0)
    assert np.isfinite(maps["effect"].values[head(truth)]).all()
    assert slope(maps, truth) == pytest.approx(1, abs=0.08)


def test_the_motion_of_the_first_echo_is_undone_in_all(tmp_path):
    still = cvdask.simulate("multi-echo", shape=(24, 24, 14), volumes=40, noise="white", strength=0)
    moved = [np.pad(echo, ((3, 3), (0, 0), (0, 0), (0, 0))) for echo in still.echoes.values()]
    for echo in moved:
        echo[..., 20:] = np.roll(echo[..., 20:], 1, axis=0)
    images = [nib.Nifti1Image(echo, still.affine) for echo in moved]
    series = cvdask.read_series(complex=images, echo_time=TIMES, tr=2)
    design = cvdask.build_design(series, regressor=still.regressor)
    cvdask.ingest(series, design, tmp_path, motion_correction=True, parcels=1)
    stored = np.abs(zarr.open_group(tmp_path / "series.zarr")["series"][0])
    step = stored[..., 20:].mean(axis=2) - stored[..., :20].mean(axis=2)
    assert (np.quantile(np.abs(step), 0.9, axis=0) < 15).all()


def test_a_field_too_large_to_unwrap_in_a_late_echo_is_scaled_from_an_earlier_one():
    rng = np.random.default_rng(0)
    positions = np.argwhere(np.ones((20, 20)))
    field = rng.uniform(-1, 1, (80, 1)) * (positions[:, 0] / 9.5 - 1) * 1.5 / 0.03
    noise = 0.01 * rng.standard_normal((2, 80, 400, 2)).view(complex)[..., 0]
    times = (0.03, 0.09)
    echoes = [(np.exp(1j * t * field) + n).astype("c8") for t, n in zip(times, noise, strict=True)]
    rest = positions, np.array([3.0, 3.0]), np.ones(80, bool)
    alone = echoes[1].copy()
    correct_slice(alone, *rest)
    correct_echoes(echoes, times, *rest)
    assert np.angle(alone / alone.mean(axis=0)).std() > 0.3
    assert np.angle(echoes[1] / echoes[1].mean(axis=0)).std() < 0.012


def test_bold_survives_beneath_a_larger_change_that_is_not_bold():
    truth = cvdask.simulate("multi-echo", shape=(24, 24), noise="white", strength=4)
    gain = (1 + 0.08 * truth.active[..., None] * truth.regressor).astype(np.float32)
    maps = fit_echoes(replace(truth, echoes={t: v * gain for t, v in truth.echoes.items()}))
    rises = truth.active & (truth.percent_change > 3)
    assert maps["active"].values[rises].mean() > 0.9
    ratio = maps["effect"].values[rises] / truth.percent_change[rises]
    assert np.median(ratio) == pytest.approx(1, abs=0.15)


def test_a_batch_of_one_echo_says_why_it_is_refitted(tmp_path, caplog):
    caplog.set_level("INFO", "cvdask")
    study, out = tmp_path / "study", tmp_path / "out"
    truth = cvdask.simulate("multi-echo", shape=(12, 12), volumes=40)
    for number, (time, series) in enumerate(truth.echoes.items(), 1):
        name = f"sub-01_task-tap_echo-{number}"
        folder = write_run(study, name, replace(truth, series=series))
        about = {"RepetitionTime": 2, "EchoTime": time}
        (folder / f"{name}_bold.json").write_text(json.dumps(about))
        (folder / f"{name}_events.tsv").replace(folder / "sub-01_task-tap_events.tsv")
    cvdask.fit_bids(study, out, echo=2, report=False)
    (path,) = cvdask.fit_bids(study, out, report=False)
    assert "_echo-1_part-mag_bold.nii.gz changed" in caplog.text
    assert path.name == "sub-01_task-tap_maps.zarr"
    assert zarr.open_group(path).attrs["echo_times"] == TIMES
