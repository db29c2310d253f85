"""A study's results, and what the same command does the second time. All in one process."""

import json
import os
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import cvdask
from cvdask.cli import execute
from cvdask.core.errors import InputError, RunError
from cvdask.core.paths import ResultPaths
from cvdask.io.publish import staged
from cvdask.study.status import study_status
from tests.study.studies import QUICK, small_run, write_events, write_part, write_run, write_study

FUNC = "sub-01/func/sub-01_task-tap"
RESULTS = "sub-01/sub-01_task-tap"


def fit(study, out, **settings):
    return cvdask.fit_bids(study, out, **QUICK | settings)


def states(out):
    return [status.state for status in study_status(out)]


def finished_units(out):
    return [status for status in study_status(out) if status.state == "done"]


def identities(paths):
    """They differ for every fit."""
    return [(path / "zarr.json").stat().st_mtime_ns for path in paths]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("finished")
    truth = write_study(root / "study")
    fit(root / "study", root / "out")
    return root, truth


@pytest.fixture
def copy(finished, tmp_path):
    """A finished study that was copied elsewhere, with new file times."""
    for name in ("study", "out"):
        shutil.copytree(finished[0] / name, tmp_path / name, copy_function=shutil.copy)
    study, out = tmp_path / "study", tmp_path / "out"
    before = identities(sorted(out.glob("sub-*/*_maps.zarr")))
    assert identities(fit(study, out)) == before

    def refitted(**settings):
        now = identities(fit(study, out, **settings))
        return [new != old for new, old in zip(now, before, strict=False)]

    return study, out, refitted


def test_the_derivative_holds_what_run_would_give(finished, tmp_path):
    root, truth = finished
    description = json.loads((root / "out/dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    maps = xr.open_zarr(root / "out" / f"{RESULTS}_maps.zarr").load()
    stem = root / "study" / FUNC
    alone = cvdask.run(
        tmp_path,
        mag=f"{stem}_part-mag_bold.nii.gz",
        phase=f"{stem}_part-phase_bold.nii.gz",
        events=f"{stem}_events.tsv",
        **QUICK,
    )
    xr.testing.assert_equal(maps, alone)
    assert json.loads(maps.attrs["settings"])["motion_correction"] is True
    active = nib.load(root / "out" / f"{RESULTS}_contrast-task_stat-active_statmap.nii.gz")
    assert (active.get_fdata() == truth["01"].active).mean() > 0.9
    assert not list((root / "out").rglob("*series.zarr")) + list(
        (root / "out").rglob(".cvdask-scratch-*")
    )
    assert [unit.entities for unit in finished_units(root / "out")] == [
        {"sub": label, "task": "tap"} for label in truth
    ]


def test_a_batch_with_nothing_to_do_changes_no_result(finished):
    def times():
        files = (path for path in (finished[0] / "out").rglob("*") if path.is_file())
        return {path: path.stat().st_mtime_ns for path in files if path.suffix != ".lock"}

    before = times()
    fit(finished[0] / "study", finished[0] / "out")
    assert times() == before


def swap_image(study):
    """Another image of the same size, with the old one's time."""
    path = study / f"{FUNC}_part-mag_bold.nii.gz"
    data, old = bytearray(path.read_bytes()), path.stat()
    data[4] ^= 1  # gzip's own time fingerprint.
    path.write_bytes(data)
    os.utime(path, ns=(old.st_atime_ns, old.st_mtime_ns))


def add_event(study):
    with (study / f"{FUNC}_events.tsv").open("a") as file:
        file.write("25\t2\ttask\n")


def add_sidecar(study):
    (study / "sub-01/sub-01_task-tap_bold.json").write_text('{"StartTime": 0.5}')


def add_run(study):
    write_run(study, "sub-01_task-tap_run-2", small_run(7))


def add_confounds(study):
    path = study / "derivatives/fmriprep" / f"{FUNC}_desc-confounds_timeseries.tsv"
    path.parent.mkdir(parents=True)
    np.savetxt(path, np.random.default_rng(0).normal(size=80), header="csf", comments="")


@pytest.mark.parametrize("change", [swap_image, add_event, add_sidecar, add_run, add_confounds])
def test_a_changed_input_outdates_its_subject_alone(copy, change):
    study, out, refitted = copy
    change(study)
    assert states(out) == ["outdated", "done"]
    assert [unit.name for unit in finished_units(out)] == ["sub-02_task-tap"]
    assert refitted() == [True, False]
    assert states(out) == ["done", "done"]


@pytest.mark.parametrize("harm", ["delete chunk", "flip bit", "delete NIfTI", "delete store"])
def test_a_damaged_result_is_made_again(copy, finished, harm):
    _, out, refitted = copy
    maps = out / f"{RESULTS}_maps.zarr"
    chunk = maps / "probability/c/0/0/0/0"
    if harm == "delete chunk":
        chunk.unlink()
    elif harm == "flip bit":
        chunk.write_bytes(bytes([chunk.read_bytes()[0] ^ 1]) + chunk.read_bytes()[1:])
    elif harm == "delete NIfTI":
        next(maps.parent.glob("*_statmap.nii.gz")).unlink()
    else:
        shutil.rmtree(maps)
    assert states(out) == ["outdated", "done"]
    assert refitted() == [harm != "delete NIfTI", False]
    assert states(out) == ["done", "done"]
    original = xr.open_zarr(finished[0] / "out" / f"{RESULTS}_maps.zarr")
    xr.testing.assert_equal(xr.open_zarr(maps), original)


@pytest.mark.parametrize(
    ("settings", "again"),
    [
        ({"seed": 1}, True),
        ({"motion_correction": False}, True),
        ({"keep_series": True}, False),
        ({"overwrite": True}, True),
        ({"in_flight": 7, "task": "tap", "seed": 0, "space": "MNI"}, False),
    ],
)
def test_only_settings_that_bear_on_the_results_redo_them(copy, settings, again):
    _, out, refitted = copy
    assert refitted(participant_label="01", **settings) == [again]
    assert (out / f"{RESULTS}_series.zarr").exists() == ("keep_series" in settings)


@pytest.mark.parametrize("as_file", [True, False])
def test_a_mask_counts_by_its_content(copy, tmp_path, as_file):
    study, out, _ = copy
    seen = []
    for number, rows in enumerate((20, 20, 21)):
        values = np.zeros((25, 25, 1), np.uint8)
        values[:rows] = 1
        mask = nib.Nifti1Image(values, small_run().affine)
        if as_file:
            nib.save(mask, mask := tmp_path / f"mask{number}.nii")
        seen += identities(fit(study, out, mask=mask, participant_label="01"))
    assert seen[0] == seen[1] != seen[2]


def test_an_old_result_does_not_count_once_its_refit_has_failed(copy):
    study, out, refitted = copy
    nib.save(
        nib.Nifti1Image(np.zeros((25, 25, 1)), small_run().affine), mask := out.with_name("m.nii")
    )
    with pytest.raises(RunError, match=r"sub-01_task-tap.*m\.nii"):
        fit(study, out, mask=mask, participant_label="01")
    assert states(out) == ["failed", "done"]
    assert "from an earlier run" in study_status(out)[0].cause
    assert len(finished_units(out)) == 1
    assert "failed" in (out / "index.html").read_text()
    assert refitted() == [False, False]
    assert states(out) == ["done", "done"]


def test_the_group_is_current_until_a_subject_changes(copy, capsys):
    study, out, _ = copy

    def group(**settings):
        (path,) = fit(study, out, level="group", assume_aligned=True, **settings)
        return path.stat().st_ino, path.stat().st_mtime_ns

    def said():
        assert execute(["status", str(out)]) == 0
        return capsys.readouterr().out

    first = group()
    assert group() == first
    assert "Group of task-tap: done. Of 2 subjects." in said()
    add_event(study)
    assert "outdated. sub-01_task-tap has changed" in said()
    write_run(study, "sub-03_task-tap", small_run(3))
    fit(study, out)
    assert "sub-01_task-tap has changed" in (out / "index.html").read_text()
    assert "outdated. sub-01_task-tap has changed" in said()
    second = group(participant_label=["01", "02"])
    assert "done. Of 2 subjects, without sub-03_task-tap." in said()
    next(out.glob("group/*_statmap.nii.gz")).unlink()
    assert "is gone" in said()
    assert first != second == group(participant_label=["01", "02"])
    assert "is gone" not in said()


def test_the_scratch_of_a_killed_refit_is_cleared(copy):
    _, out, refitted = copy
    with staged(ResultPaths(out / "sub-01", "sub-01_task-tap")) as staging:
        scratch = staging.folder
    scratch.mkdir()
    assert refitted() == [False, False]
    assert not scratch.exists()


def test_a_subject_that_left_the_study_does_not_count(copy):
    study, out, _ = copy
    shutil.rmtree(study / "sub-01")
    assert states(out) == ["outdated", "done"]


def test_a_broken_subject_fails_alone_and_is_done_once_mended(tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    truth = write_study(study, 4)
    image = study / f"{FUNC}_part-phase_bold.nii.gz"
    image.write_bytes(image.read_bytes()[:50_000])
    (study / "sub-02/func/sub-02_task-tap_events.tsv").unlink()
    (study / "sub-03/func/sub-03_task-tap_bold.json").write_text("{")
    (study / "sub-05/func").mkdir(parents=True)
    with pytest.raises(RunError, match="4 of 5 fits failed"):
        fit(study, out)
    assert states(out) == ["failed", "failed", "failed", "done", "failed"]
    for status, cause in zip(study_status(out), ("truncated", "no events", "JSON"), strict=False):
        assert cause in status.cause
    assert [path.name for path in out.glob("sub-*")] == ["sub-04"]
    write_part(image, truth["01"], "phase")
    write_events(study / "task-tap_events.tsv", truth["02"])
    shutil.rmtree(study / "sub-03")
    shutil.rmtree(study / "sub-05")
    fit(study, out)
    assert states(out) == ["done"] * 3


def test_each_encoding_is_read_as_what_it_is(tmp_path):
    simulation, study = small_run(), tmp_path / "study"
    write_run(study, "sub-a_task-tap", simulation)
    write_run(study, "sub-b_ses-1_task-tap", simulation, ("real", "imag"))
    for label in "cde":
        write_run(study, f"sub-{label}_task-tap", simulation, ())
    write_part(study / "sub-c/func/sub-c_task-tap_bold.nii", simulation, "mag")
    write_part(study / "sub-c/func/sub-c_task-tap_phase.nii", simulation, "phase")
    image = nib.Nifti1Image(simulation.series, simulation.affine)
    nib.save(image, study / "sub-d/func/sub-d_task-tap_bold.nii")
    write_part(study / "sub-e/func/sub-e_task-tap_bold.nii", simulation, "mag")
    (study / "task-tap_bold.json").write_text('{"RepetitionTime": 3}')
    paths = fit(study, tmp_path / "out")
    assert paths[1] == tmp_path / "out/sub-b/ses-1/sub-b_ses-1_task-tap_maps.zarr"
    first, *others, magnitude = map(xr.open_zarr, paths)
    for maps in others:
        np.testing.assert_allclose(maps["effect"], first["effect"], atol=0.01)
    assert any("magnitude-only" in note for note in magnitude.attrs["notes"])
    assert any("TR is 1 s" in note for note in magnitude.attrs["notes"])


def test_folders_and_results_of_others_are_refused(copy, tmp_path):
    study, out, refitted = copy
    for inside in (study, study / "results", study / "sub-01"):
        with pytest.raises(InputError, match="inside the raw data"):
            fit(study, inside)
    other = tmp_path / "other"
    write_study(other, 1)
    with pytest.raises(InputError, match="cvdask did not make"):
        fit(study, other, overwrite=True)
    (other / "dataset_description.json").write_text('{"Name": "Another"}')
    with pytest.raises(InputError, match="another study"):
        fit(other, out)
    (out / f"{RESULTS}_maps.json").unlink()
    with pytest.raises(InputError, match="was not made by `cvdask batch`"):
        fit(study, out)
    assert refitted(overwrite=True, participant_label="01") == [True]


def test_a_real_studys_names_and_sidecars(real_data, tmp_path):
    source, study = real_data / "bids-names", tmp_path / "study"
    shutil.copytree(source, study, copy_function=shutil.copyfile)
    for folder in (study, *study.rglob("*/")):
        folder.chmod(0o755)
    for name in (source / "listing.txt").read_text().split():
        (study / name).parent.mkdir(exist_ok=True)
        if not (study / name).exists():
            (study / name).write_text("{}")
    stem = study / "sub-10369/func/sub-10369_task-doors_run-1"
    slices = len(
        json.loads(stem.with_name(f"{stem.name}_echo-1_part-mag_bold.json").read_text())[
            "SliceTiming"
        ]
    )
    simulation = cvdask.simulate("multi-echo", shape=(8, 8, slices), volumes=220)
    for number, series in enumerate(simulation.echoes.values(), 1):
        for part in ("mag", "phase"):
            name = f"{stem}_echo-{number}_part-{part}_bold.nii.gz"
            write_part(name, replace(simulation, series=series), part)
    (path,) = fit(study, study / "derivatives/cvdask")
    maps = xr.open_zarr(path)
    assert path.name == "sub-10369_task-doors_maps.zarr"
    assert list(maps["condition"].values) == ["decision", "loss", "win"]
    notes = " ".join(maps.attrs["notes"])
    assert "4 echoes are fitted together, at 13.8, 31.54, 49.28, 67.02 ms" in notes
    assert 0.03 < maps["t2star"].load().median() < 0.06
    assert "1.615" in notes
