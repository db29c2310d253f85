"""New contrasts, thresholds and region tables for a finished study, without its images."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cvdask
from cvdask.io.store.maps import read_maps
from cvdask.study import unit
from tests.study.studies import write_study

EVENTS = "onset\tduration\ttrial_type\n0\t20\ta\n40\t20\tb\n80\t20\ta\n120\t20\tb\n"
PLAIN = {"motion_correction": False}
NAME = "sub-01/sub-01_task-tap_"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    write_study(folder / "bids", volumes=160)
    for path in folder.glob("bids/*/func/*events.tsv"):
        path.write_text(EVENTS)
    cvdask.fit_bids(folder / "bids", folder / "out", **PLAIN)
    return folder


@pytest.fixture
def again(finished, tmp_path, monkeypatch):
    """Runs the batch on a copy of the results, and says how many subjects' images it read."""
    shutil.copytree(finished / "out", tmp_path / "out")
    read, ingest = [], unit.ingest_series
    monkeypatch.setattr(unit, "ingest_series", lambda *given: read.append(0) or ingest(*given))

    def run(out="out", **settings):
        read.clear()
        cvdask.fit_bids(finished / "bids", tmp_path / out, **PLAIN | settings)
        return len(read)

    return run


def assert_same_maps(folder):
    kept, fresh = (read_maps(folder / out / f"{NAME}maps.zarr") for out in ("out", "fresh"))
    assert sorted(kept.notes) == sorted(fresh.notes)
    apart = {k: kept.attrs[k] for k in ("series_identity", "notes", "note_codes", "note_levels")}
    xr.testing.assert_identical(kept, fresh.assign_attrs(apart))


@pytest.mark.parametrize("hrf", ["glover", "learned"])
def test_new_maps_are_those_of_a_fresh_fit(again, tmp_path, hrf):
    common = {"participant_label": "01", "report": False, "hrf": hrf}
    assert again(contrast="d=b - a", **common) == (hrf != "glover")
    asked = {"contrast": "d=a - b", "test": "any=a; b", "min_effect": 0.5, "fdr": 0.1} | common
    assert (again(**asked), again("fresh", **asked)) == (0, 1)
    assert_same_maps(tmp_path)
    # With the same posterior, the maps that stay are taken over, but not one that is redefined.
    asked |= {"contrast": ["e=a + b", "d=2 * b"], "fdr": 0.2}
    shutil.rmtree(tmp_path / "fresh")
    assert (again(**asked), again("fresh", **asked)) == (0, 1)
    assert_same_maps(tmp_path)


def test_the_report_says_what_was_carried_over_and_what_was_not_run(again, tmp_path):
    assert again(contrast="d=a + b", participant_label="01") == 0
    page = (tmp_path / "out" / f"{NAME}report.html").read_text()
    assert "from the earlier fit: timing, noise and motion." in page
    assert "Not run: the magnitude-only refit; the clusters" in page
    assert "was fitted again to the magnitude alone" not in page
    assert again(threshold=0.9, participant_label="01") == 0
    page = (tmp_path / "out" / f"{NAME}report.html").read_text()
    assert "Not run: the magnitude-only refit; the clusters" in page
    assert not list(tmp_path.glob("out/sub-01/*contrast-d_*"))


@pytest.mark.parametrize(
    "change", [{"shift": 1}, {"null_checks": 1}, {"overwrite": True}, {"keep_series": True}]
)
def test_what_needs_the_images_reads_them(again, change):
    assert again(contrast="d=a - b", participant_label="01", report=False, **change) == 1


def test_a_reduction_may_go_and_a_damaged_one_is_not_used(again, tmp_path):
    shutil.rmtree(tmp_path / "out" / f"{NAME}reduction.zarr")
    next(tmp_path.glob("out/sub-02/*reduction.zarr/voxels/c/*/*/*")).write_bytes(b"lost")
    assert again() == 0
    assert again(threshold=0.9, report=False) == 2


def test_the_reduction_is_small_beside_the_series(again, tmp_path):
    again(keep_series=True, participant_label="01", report=False)
    kept, series = (
        sum(path.stat().st_size for path in tmp_path.glob(f"out/{NAME}{name}.zarr/**/*"))
        for name in ("reduction", "series")
    )
    assert 0 < kept < 0.4 * series


def test_a_studys_regions_are_one_table_that_follows_the_atlas(again, finished, tmp_path):
    affine = nib.load(next(finished.glob("bids/*/func/*.nii.gz"))).affine
    ledger, table = tmp_path / "out" / f"{NAME}maps.json", tmp_path / "out" / "regions.tsv"
    before = json.loads(ledger.read_text())["stages"]["fit"]["key"]
    for label in (3, 7):
        atlas = np.zeros((25, 25, 1), np.int16)
        atlas[5:12, 5:15] = label
        nib.save(nib.Nifti1Image(atlas, affine), tmp_path / "atlas.nii")
        assert again(regions=tmp_path / "atlas.nii", report=False) == 0
        rows = pd.read_csv(table, sep="\t")
        assert rows[["participant_id", "task", "label", "condition"]].values.tolist() == [
            [subject, "tap", label, name] for subject in ("sub-01", "sub-02") for name in "ab"
        ]
    effect = read_maps(tmp_path / "out" / f"{NAME}maps.zarr")["effect"].values
    assert rows["effect"][:2].values == pytest.approx(effect[:, atlas > 0].mean(axis=1), rel=1e-4)
    # A group that was made from these maps stays current.
    assert json.loads(ledger.read_text())["stages"]["fit"]["key"] == before
    again(report=False, threshold=0.9)
    assert table.exists()
    again(report=False, contrast="d=a - b")
    assert not table.exists()
