import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
import xarray as xr

import cvdask
from workflows.group.group_study import AFFINE, PRIVATE, SHAPE, SHARED, write_study
from workflows.scoring import classification

QUICK = {"iterations": 100, "report": False}


def fitted_study(folder, **options):
    write_study(folder / "bids", seed=1, **options)
    cvdask.fit_bids(folder / "bids", folder / "out", **QUICK)
    return folder / "bids", folder / "out"


def group_maps(study, **settings):
    (store,) = cvdask.fit_bids(*study, level="group", **{"report": False} | settings)
    return xr.open_zarr(store).isel(condition=0).load()


def test_twelve_subjects_give_the_shared_region_and_not_one_subjects(tmp_path):
    study = fitted_study(tmp_path, strength=0.6)
    maps = group_maps(study, report=True)
    active = maps["active"].values
    assert classification(SHARED, active)["f1"] >= 0.9
    assert not active[PRIVATE].any()
    assert maps["effect"].values[SHARED].mean() == pytest.approx(100 * 0.6 / 50, rel=0.2)
    assert (maps["subjects"].values[SHARED] == 12).all()
    stem = "task-tap_space-MNI152NLin6Asym"
    (exported,) = (study[1] / "group").glob(f"{stem}_contrast-*_stat-active_statmap.nii.gz")
    assert np.array_equal(nib.load(exported).get_fdata(), active)
    assert (study[1] / "group" / f"{stem}_map.png").exists()
    assert maps.cvdask.to_nifti("active").to_bytes() == nib.load(exported).to_bytes()
    figure = maps.cvdask.plot("between_subject_sd", path=tmp_path / "figure.png")
    assert figure.subfigs[0].get_suptitle().endswith(f": {active.sum():,} active voxels")

    shutil.rmtree(next((study[1] / "sub-03").rglob("*_maps.zarr")) / "effect" / "c")
    with pytest.raises(cvdask.InputError, match=r"sub-03.*participant level again"):
        group_maps(study)
    others = group_maps(study, participant_label=["01", "02", "04"], overwrite=True)
    assert others["subjects"].max() == 3


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    """Four subjects on equal grids and in no declared space, the second with its head aside."""
    folder = tmp_path_factory.mktemp("moved")
    return fitted_study(
        folder, strength=2, subjects=4, space="", offsets={1: -5, 2: 5, 3: -5, 4: -5}
    )


def test_equal_grids_are_not_alignment(moved):
    with pytest.raises(cvdask.InputError, match="assume_aligned=True"):
        group_maps(moved)
    with pytest.raises(cvdask.InputError, match=r"sub-02.* overlaps the others' by 0\.5"):
        group_maps(moved, assume_aligned=True)
    vouched = group_maps(moved, assume_aligned=True, participant_label=["01", "03", "04"])
    assert classification(np.roll(SHARED, -5, axis=0), vouched["active"].values)["f1"] >= 0.9


def test_transforms_bring_the_subjects_to_one_space(moved, tmp_path):
    for subject, offset in {"01": -5, "02": 5, "03": -5, "04": -5}.items():
        folder = tmp_path / f"sub-{subject}" / "func"
        folder.mkdir(parents=True)
        stem = f"sub-{subject}_task-tap"
        to_subject = SimpleITK.TranslationTransform(3, (-3.0 * offset, 0, 0))  # LPS
        SimpleITK.WriteTransform(to_subject, folder / f"{stem}_from-boldref_to-Lab_xfm.txt")
        reference = nib.Nifti1Image(np.ones((30, *SHAPE[1:]), np.float32), AFFINE)
        nib.save(reference, folder / f"{stem}_space-Lab_boldref.nii.gz")
    maps = group_maps(moved, space="Lab", derivatives=tmp_path)
    assert classification(SHARED[:30], maps["active"].values)["f1"] >= 0.95
    with pytest.raises(cvdask.InputError, match="No transform takes sub-01"):
        group_maps(moved, space="Other", derivatives=tmp_path)
