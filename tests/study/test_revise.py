"""`fit`, `export` and `report` on a batch's results."""

import shutil

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import cvdask
from cvdask.cli import execute
from cvdask.study.group.status import group_status
from cvdask.study.locks import UnitLock
from cvdask.study.status import study_status
from tests.study.studies import small_run, write_run, write_study

QUICK = {"iterations": 100, "null_checks": 0}
BATCH = QUICK | {"motion_correction": False, "phase_correction": False, "report": False}
STEM = "sub-01/ses-a/sub-01_ses-a_task-tap"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("revised")
    folders = root / "study", root / "out"
    write_study(folders[0], entities="ses-a_task-tap")
    cvdask.fit_bids(*folders, participant_label="01", keep_series=True, **BATCH)
    cvdask.fit_bids(*folders, **BATCH)
    cvdask.fit_bids(*folders, level="group", assume_aligned=True, report=False)
    return root


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished / "out", tmp_path / "out")


def names(out):
    return sorted(path.name for path in (out / STEM).parent.iterdir())


def states(out):
    units = study_status(out)
    return [status.state for status in (*units, *group_status(out, units))]


def test_a_refit_renews_all_of_a_subjects_files_and_its_record(finished, out):
    report = cvdask.report(out / "sub-01")
    assert report.name in (out / "index.html").read_text()
    before, page = names(out), report.read_bytes()
    with pytest.raises(cvdask.InputError, match="overwrite"):
        cvdask.fit(out / "sub-01", save=True, **QUICK)
    flags = ["--overwrite", "--threshold", "0.6", "--null-checks", "0", "--workers", "1"]
    assert execute(["fit", str(out / f"{STEM}_series.zarr"), *flags]) == 0
    assert names(out) == before
    assert report.read_bytes() != page
    maps = xr.open_zarr(out / f"{STEM}_maps.zarr")
    image = nib.load(out / f"{STEM}_contrast-task_stat-probability_statmap.nii.gz")
    np.testing.assert_array_equal(image.dataobj, maps["probability"][0])
    assert maps.attrs["threshold"] == 0.6
    assert states(out) == ["done", "done", "outdated"]

    def batch(**settings):
        first, _ = cvdask.fit_bids(finished / "study", out, **BATCH | settings)
        return first.stat().st_mtime_ns

    written = (out / f"{STEM}_maps.zarr").stat().st_mtime_ns
    assert batch(threshold=0.6, iterations=None) == written != batch()


def test_maps_of_other_events_do_not_pass_for_the_studys(out, tmp_path):
    (tmp_path / "events.tsv").write_text("onset\tduration\n10\t10\n35\t10\n")
    series = cvdask.read_series(complex=small_run().series, tr=1)
    design = cvdask.build_design(series, events=tmp_path / "events.tsv")
    cvdask.fit(out / "sub-01", design, save=True, overwrite=True, **QUICK)
    assert states(out)[:2] == ["outdated", "done"]


@pytest.mark.parametrize("place", ["sub-02", "sub-02/ses-a", "group"])
def test_export_mends_a_lost_file(out, place):
    next((out / place).rglob("*_statmap.nii.gz")).unlink()
    assert "outdated" in states(out)
    assert execute(["export", str(out / place), "--overwrite"]) == 0
    assert states(out) == ["done"] * 3


def test_what_cannot_be_done_is_refused_with_its_cure(out):
    with pytest.raises(cvdask.InputError, match="keep_series"):
        cvdask.fit(out / "sub-02", model="cv-ssglmm")
    with UnitLock(out, "sub-01_ses-a_task-tap").held(), pytest.raises(ValueError, match="at work"):
        cvdask.export(out / "sub-01", overwrite=True)


def test_a_folder_of_two_tasks(tmp_path):
    for task in ("see", "tap"):
        write_run(tmp_path / "study", f"sub-01_task-{task}", small_run())
    cvdask.fit_bids(tmp_path / "study", tmp_path / "out", keep_series=True, **BATCH)
    written = cvdask.export(tmp_path / "out/sub-01", tmp_path / "copies")
    assert {path.name.split("_")[1] for path in written} == {"task-see", "task-tap"}
    with pytest.raises(cvdask.InputError, match=r"2 series.*task-see_series.zarr"):
        cvdask.fit(tmp_path / "out/sub-01")


def test_a_new_report_leaves_the_picture(out):
    (out / f"{STEM}_map.png").write_bytes(b"picture")
    cvdask.report(out / "sub-01")
    assert (out / f"{STEM}_map.png").read_bytes() == b"picture"
