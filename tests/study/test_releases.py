"""What this release does with the batches of earlier ones, and a later release with its own."""

import json
import shutil
from dataclasses import replace

import pytest
import xarray as xr

import cvdask
from cvdask.core.catalogue import CATALOGUE
from cvdask.io.store.maps import read_maps
from cvdask.pipeline.stages import STAGES
from cvdask.study.group.status import group_status
from cvdask.study.status import study_status
from tests.io.test_released import BATCH, SECOND_BATCH, unpack
from tests.study.studies import QUICK, write_study

FIRST = "sub-01/sub-01_task-tap_maps"
PLAIN = QUICK | {"motion_correction": False}


def states(out):
    subjects = study_status(out)
    return [status.state for status in (*subjects, *group_status(out, subjects))]


def both_levels(study, out, **settings):
    cvdask.fit_bids(study, out, **PLAIN | settings)
    cvdask.fit_bids(study, out, level="group", assume_aligned=True, **QUICK)


def names(out):
    return sorted(str(path.relative_to(out)) for path in out.glob("sub-*/[!.]*"))


@pytest.mark.parametrize(
    ("sample", "model"), [(BATCH, "cv-ssglmm"), (SECOND_BATCH, "polar")], ids=["first", "second"]
)
def test_an_earlier_batch_opens_and_all_of_it_is_renewed(sample, model, tmp_path):
    study, out = unpack(sample, tmp_path) / "study", tmp_path / "out"
    for store in out.glob("*/*_maps.zarr"):
        xr.testing.assert_equal(read_maps(store), xr.open_zarr(store))
    assert cvdask.export(out / "sub-01", overwrite=True)
    assert states(out) == ["outdated"] * 3
    assert all("cvdask 0.1.0" in each.cause for each in group_status(out, study_status(out)))
    if sample == SECOND_BATCH:  # Its group is in the space Lab, and so has another name.
        shutil.rmtree(out / "group")
    for folder in (out, tmp_path / "fresh"):
        both_levels(study, folder, model=model, iterations=100)
    assert states(out) == ["done"] * 3
    assert names(out) == names(tmp_path / "fresh")
    renewed, fresh = (read_maps(tmp_path / each / f"{FIRST}.zarr") for each in ("out", "fresh"))
    xr.testing.assert_equal(renewed, fresh)
    assert "z_score" in renewed


def test_an_earlier_batch_resumes_with_its_spaces_regions_and_group(tmp_path):
    study, out = unpack(SECOND_BATCH, tmp_path) / "study", tmp_path / "out"
    cvdask.fit(out / "sub-02", save=True, overwrite=True)
    assert states(out) == ["outdated"] * 3, "its series store is still the earlier release's"
    cvdask.fit_bids(study, out, output_space="Lab", regions=tmp_path / "atlas.nii.gz", **PLAIN)
    cvdask.fit_bids(study, out, level="group", space="Lab", **QUICK)
    assert states(out) == ["done"] * 3
    assert len((out / "regions.tsv").read_text().splitlines()) == 5
    assert list(out.glob("sub-01/*space-Lab*stat-z*")) and not list(out.glob("*/*stat-mcse*"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("finished")
    write_study(root / "study", shape=(12, 12))
    both_levels(root / "study", root / "out")
    return root


@pytest.fixture
def folders(finished, tmp_path):
    return finished / "study", shutil.copytree(finished / "out", tmp_path / "out")


def rewritten(folders):
    """Whether a rerun of both levels writes a subject's maps, its images, and the group's maps."""
    patterns = f"{FIRST}.zarr/zarr.json", "sub-01/*_mask.nii.gz", "group/*_maps.zarr/zarr.json"
    before = [next(folders[1].glob(each)).stat().st_mtime_ns for each in patterns]
    both_levels(*folders)
    after = [next(folders[1].glob(each)).stat().st_mtime_ns for each in patterns]
    return [old != new for old, new in zip(before, after, strict=True)]


@pytest.mark.parametrize(
    ("revised", "outdated", "again"),
    [
        ("cv-ssglmm", 0, [False, False, False]),
        ("ingest", 3, [True, True, True]),
        ("polar", 3, [True, True, True]),
        ("export", 3, [False, True, False]),
        ("group", 1, [False, False, True]),
    ],
)
def test_a_revision_renews_its_stage_and_later_ones_once(
    folders, monkeypatch, revised, outdated, again
):
    if revised in STAGES:
        monkeypatch.setitem(STAGES, revised, replace(STAGES[revised], revision=(99,)))
    else:
        monkeypatch.setitem(CATALOGUE, revised, replace(CATALOGUE[revised], revision=99))
    assert states(folders[1]) == ["done"] * (3 - outdated) + ["outdated"] * outdated
    assert rewritten(folders) == again
    assert states(folders[1]) == ["done"] * 3
    assert not any(rewritten(folders))


def test_a_record_of_a_later_format_is_replaced_only_on_request(folders):
    path = folders[1] / f"{FIRST}.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    assert "Upgrade" in study_status(folders[1])[0].cause
    with pytest.raises(cvdask.InputError, match=r"maps\.json has format version 99.*Upgrade"):
        cvdask.fit_bids(*folders, **PLAIN)
    cvdask.fit_bids(*folders, overwrite=True, **PLAIN)
    assert states(folders[1])[0] == "done"
