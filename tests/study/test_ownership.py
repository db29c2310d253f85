"""Whose results a folder holds: nobody else's are replaced without --overwrite."""

import json
import shutil

import pytest
import xarray as xr

import cvdask
from cvdask.core.errors import InputError
from cvdask.study.status import study_status
from tests.io.test_released import BATCH, FIRST_SETTINGS, unpack
from tests.study.studies import QUICK, small_run, write_run


def fit(study, out, **settings):
    return cvdask.fit_bids(study, out, motion_correction=False, **QUICK | settings)


def group(study, out, **settings):
    (store,) = cvdask.fit_bids(study, out, level="group", assume_aligned=True, **QUICK | settings)
    return int(xr.open_zarr(store)["subjects"].max())


def fits(out):
    """A value for each subject that differs for every fit."""
    stores = sorted(out.glob("sub-*/*_maps.zarr"))
    return [xr.open_zarr(store).attrs["series_identity"] for store in stores]


def write(study, seeds, task="tap"):
    for label, seed in seeds.items():
        write_run(study, f"sub-{label}_task-{task}", small_run(seed))
    return study


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("owned")
    fit(write(root / "study", {"01": 1, "02": 2, "03": 3}), root / "out")
    return root


@pytest.fixture
def folders(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    study, out = tmp_path / "study", tmp_path / "out"
    fit(study, out)
    assert fits(out) == fits(finished / "out")
    return study, out


@pytest.mark.parametrize(
    ("seeds", "task"),
    [({"01": 9}, "tap"), ({"07": 9}, "tap"), ({"01": 9}, "see"), ({"01": 1, "02": 9}, "tap")],
    ids=["same label", "other label", "other task", "one subject shared"],
)
def test_another_study_of_the_same_name_is_refused(folders, tmp_path, seeds, task):
    _, out = folders
    before, other = fits(out), write(tmp_path / "other", seeds, task)
    with pytest.raises(InputError, match="another study"):
        fit(other, out)
    with pytest.raises(InputError, match="another study"):
        group(other, out, overwrite=True)
    assert fits(out) == before
    assert [status.state for status in study_status(out)] == ["done"] * 3


@pytest.mark.parametrize("name", ["other", "study"])
def test_another_study_is_refused_when_the_first_is_gone(folders, tmp_path, name):
    study, out = folders
    shutil.rmtree(study)
    other = write(tmp_path / name, {"01": 9})
    if other == study:
        (other / "dataset_description.json").write_text(json.dumps({"Name": "Mounted here too"}))
    with pytest.raises(InputError, match="another study"):
        fit(other, out)


def test_a_study_that_moved_grew_and_changed_resumes(folders, tmp_path):
    study, out = folders
    before = fits(out)
    fit(write(study.rename(tmp_path / "moved"), {"02": 8, "04": 4}), out)
    assert [each in before for each in fits(out)] == [True, False, True, False]


def test_a_copy_of_one_new_subject_joins_the_study_that_it_lists(folders, tmp_path):
    _, out = folders
    before, part = fits(out), write(tmp_path / "node", {"04": 4})
    (part / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\nsub-03\nsub-04\n")
    fit(part, out)
    assert fits(out)[:-1] == before


def test_overwriting_one_subject_gives_no_leave_for_the_others(folders, tmp_path):
    study, out = folders
    group(study, out)
    before, other = fits(out), write(tmp_path / "other", {"01": 8, "02": 9})
    fit(other, out, participant_label="01", overwrite=True)
    with pytest.raises(InputError, match=r"sub-02_task-tap_maps.zarr is a result of another"):
        fit(other, out)
    assert fits(out)[1:] == before[1:]
    fit(other, out, participant_label="02", overwrite=True)
    fit(other, out)
    with pytest.raises(InputError, match=r"group/task-tap_maps.zarr is a result of another"):
        group(other, out, participant_label=["01", "02"])


def test_another_echo_is_said_to_replace_the_first(tmp_path, caplog):
    for echo in (1, 2):
        write_run(tmp_path / "study", f"sub-01_task-tap_echo-{echo}", small_run(echo))
    for echo, warned in ((1, False), (1, False), (2, True)):
        fit(tmp_path / "study", tmp_path / "out", echo=echo)
        assert ("its maps replace those" in caplog.text) == warned


def test_a_group_never_replaces_that_of_other_chosen_subjects(folders):
    assert group(*folders) == 3
    with pytest.raises(InputError, match="another set of subjects: 3, with sub-03"):
        group(*folders, participant_label=["01", "02"])
    assert group(*folders, participant_label=["01", "02", "03"], seed=1) == 3
    assert group(*folders, participant_label=["01", "02"], overwrite=True) == 2
    for labels in (["01", "03"], []):
        with pytest.raises(InputError, match="another set of subjects: 2"):
            group(*folders, participant_label=labels)
    assert group(*folders, participant_label=["01", "02"], seed=2) == 2


def test_the_whole_group_follows_a_growing_study(folders):
    study, out = folders
    assert group(study, out) == 3
    fit(write(study, {"04": 4}), out)
    assert group(study, out) == 4


def test_a_folder_of_the_first_release_resumes_and_is_defended(tmp_path):
    study, out = unpack(BATCH, tmp_path) / "study", tmp_path / "out"
    with pytest.raises(InputError, match="another study"):
        fit(write(tmp_path / "other", {"01": 9}), out, parcels=4)
    cvdask.fit_bids(study, out, **QUICK | FIRST_SETTINGS)
    assert group(study, out) == 2
