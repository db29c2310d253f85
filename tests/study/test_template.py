"""A raw study goes to MNI space with no other tool."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import cvdask
from cvdask.core.maps import mni_of
from cvdask.core.records import Grid
from cvdask.core.resampling import world_points
from cvdask.core.settings import Settings
from cvdask.io.store.maps import read_maps
from cvdask.simulation.anatomy import REGIONS
from cvdask.study.group.fit import plan_groups
from cvdask.study.status import study_status
from tests.reporting import pages
from tests.study.studies import small_run, write_run
from workflows.spaces.anatomy_study import misses, write_study

SPACE = "space-MNI152NLin2009aSym"
BOX = Grid((80, 96, 80), nib.affines.from_matvec(2 * np.eye(3), (-80, -112, -70)))
QUICK = {"motion_correction": False, "permutations": 100}
IDENTITY = (
    "#Insight Transform File V1.0\n#Transform 0\nTransform: TranslationTransform_double_3_3\n"
    "Parameters: 0 0 0\nFixedParameters:\n"
)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("raw")
    write_study(root / "bids", range(1, 5), voxel=4.5)
    distances = np.linalg.norm(
        world_points(BOX)[..., None, :] - REGIONS[1] * [[1, 1, 1], [-1, 1, 1]], axis=-1
    )
    labels = ((distances < 6) @ [1, 2]).astype("i2")
    atlas = root / "tpl-MNI152NLin2009cAsym_res-02_atlas-two_dseg.nii.gz"
    nib.save(nib.Nifti1Image(labels, BOX.affine), atlas)
    (root / "tpl-MNI152NLin2009cAsym_atlas-two_dseg.tsv").write_text(
        "index\tname\n2\tleft\n1\tright\n"
    )
    folders = root / "bids", root / "out"
    cvdask.fit_bids(*folders, regions=atlas, report=False, **QUICK)
    cvdask.fit_bids(
        *folders, regions=atlas, participant_label="1", output_space="MNI:res-4", **QUICK
    )
    return folders


def test_the_group_needs_no_flag_and_each_region_lands_in_its_place(folders):
    (store,) = cvdask.fit_bids(*folders, level="group")
    assert store.name == f"task-tap_{SPACE}_maps.zarr"
    for maps in map(read_maps, [store, *folders[1].glob("sub-*/*_maps.zarr")]):
        assert misses(maps["active"].values[0], mni_of(maps)).max() < 3
    page = pages.text_of(store.with_name(f"task-tap_{SPACE}_report.html"))
    assert "Fonov et al., 2011" in page and "fMRIPrep" not in page
    assert "Not applied: distortion correction" in page


def test_peaks_are_named_in_the_tables_and_in_python(folders):
    maps = read_maps(next(folders[1].glob("sub-1/*_maps.zarr")))
    for name, frame in (("peaks", maps.cvdask.peaks()), ("clusters", maps.cvdask.clusters())):
        table = pd.read_csv(folders[1] / f"sub-1/sub-1_task-tap_{name}.tsv", sep="\t")
        assert table["region"].tolist() == frame["region"].tolist()
        assert table["region"].str.contains("central_L").any()
        np.testing.assert_allclose(table["mni_x"], frame["mni_x"])
    right = maps.where(maps["mni_x"] > 0).isel(x=slice(2, None)).cvdask.peaks()
    assert len(right) and (right["mni_x"] > 30).all()
    page = (folders[1] / "sub-1/sub-1_task-tap_report.html").read_text()
    assert page.count("under the template's outline") == 6
    assert "did not correct susceptibility distortion" in page


def test_an_output_space_needs_no_derivative(folders):
    path = next(folders[1].glob(f"sub-1/*{SPACE}_res-4*stat-active_statmap.nii.gz"))
    image = nib.load(path)
    assert (image.header["sform_code"], image.header.get_zooms()) == (4, (4, 4, 4))
    places = world_points(Grid(image.shape, image.affine))
    assert misses(image.get_fdata() > 0, places).max() < 3
    sidecar = json.loads(path.with_name(path.name.replace(".nii.gz", ".json")).read_text())
    assert sidecar["Resolution"] == "4 x 4 x 4 mm"


def test_an_atlas_in_mni_space_is_carried_to_each_subject_with_its_names(folders):
    effects = pd.read_csv(folders[1] / "regions.tsv", sep="\t").groupby("name")["effect"]
    assert effects.min()["right"] > 2 and effects.max()["left"] < 0.5


def test_one_group_never_mixes_the_two_routes(folders, tmp_path, caplog):
    def transform(subject):
        (func := tmp_path / f"prep/sub-{subject}/func").mkdir(parents=True)
        (func / f"sub-{subject}_task-tap_from-boldref_to-MNI152Lin_xfm.txt").write_text(IDENTITY)

    def planned(**settings):
        (plan,) = plan_groups(folders[1], Settings(derivatives=str(tmp_path / "prep"), **settings))
        return plan.layout.entities, [len(chain.files) for chain in plan.alignment.chains]

    transform(1)
    assert planned() == (f"task-tap_{SPACE}", [0] * 4)
    assert "own registration serves for all" in caplog.text
    with pytest.raises(cvdask.InputError, match="No transform takes sub-2"):
        planned(space="MNI152Lin")
    for subject in (2, 3, 4):
        transform(subject)
    assert planned() == ("task-tap_space-MNI152Lin", [1] * 4)


def test_the_index_flags_a_registration_that_stands_out(folders, tmp_path):
    bids, out = (shutil.copytree(each, tmp_path / each.name) for each in folders)
    shutil.copytree(bids / "sub-1/func", func := bids / "sub-5/func")
    image = nib.load(path := next(func.iterdir()))
    upside_down = nib.Nifti1Image(np.asarray(image.dataobj)[:, ::-1, ::-1], image.affine)
    nib.save(upside_down, func / "sub-5_task-tap_bold.nii")
    path.unlink()
    cvdask.fit_bids(bids, out, participant_label="5", report=False, **QUICK)
    assert "mni_x" not in read_maps(next(out.glob("sub-5/*_maps.zarr"))).coords
    assert re.search(r"sub-5_task-tap.{0,200}Template match: 0", pages.text_of(out / "index.html"))
    with pytest.raises(cvdask.InputError, match="could not register sub-5_task-tap: its anatomy"):
        cvdask.fit_bids(bids, out, level="group")


def test_fmripreps_mask_serves_and_is_an_input(tmp_path):
    run, bids, out = small_run(), tmp_path / "bids", tmp_path / "out"
    write_run(bids, "sub-1_task-tap", run)
    cvdask.fit_bids(bids, out, report=False, **QUICK)
    mask = np.zeros((25, 25, 1), "u1")
    mask[:20] = 1
    (func := bids / "derivatives/fmriprep/sub-1/func").mkdir(parents=True)
    for space, values in (("", mask), ("space-T1w_", 1 - mask)):
        nib.save(
            nib.Nifti1Image(values, run.affine),
            func / f"sub-1_task-tap_{space}desc-brain_mask.nii.gz",
        )
    assert study_status(out)[0].cause == "sub-1_task-tap_desc-brain_mask.nii.gz is new."
    (store,) = cvdask.fit_bids(bids, out, report=False, **QUICK)
    np.testing.assert_array_equal(read_maps(store)["parcel"] >= 0, mask)


def test_a_templates_atlas_follows_fmripreps_transforms_or_is_refused(tmp_path):
    run, bids = small_run(), tmp_path / "bids"
    write_run(bids, "sub-1_task-tap", run)
    away = nib.affines.from_matvec(np.eye(3), (7, 0, 0)) @ run.affine
    nib.save(
        nib.Nifti1Image(run.active.astype("i2"), away), atlas := tmp_path / "tpl-MNI152Lin_dseg.nii"
    )
    with pytest.raises(RuntimeError, match="in the space MNI152Lin, and the series has no place"):
        cvdask.fit_bids(bids, tmp_path / "out", regions=atlas, report=False, **QUICK)
    name = "sub-1_task-tap_from-boldref_to-MNI152Lin_xfm.txt"
    (bids / "sub-1/func" / name).write_text(IDENTITY.replace(": 0 0 0", ": 7 0 0"))
    (store,) = cvdask.fit_bids(bids, tmp_path / "out", regions=atlas, report=False, **QUICK)
    (row,) = pd.read_csv(tmp_path / "out/regions.tsv", sep="\t").itertuples()
    expected = read_maps(store)["effect"].values[0, run.active]
    assert (row.voxels, row.effect) == pytest.approx((len(expected), expected.mean()), rel=1e-3)


def test_real_place_areas_are_where_the_literature_has_them(real_data, tmp_path):
    files = {
        k: next(real_data.glob(f"studyforrest/*{v}"))
        for k, v in (("mag", "nii.gz"), ("events", "tsv"))
    }
    contrast = "places=house + scene - face - body"
    maps = cvdask.run(tmp_path, **files, contrast=contrast, report=False, **QUICK)
    voxel = abs(np.linalg.det(np.reshape(maps.attrs["affine"], (4, 4))))
    assert 1.3 < (maps["parcel"] >= 0).sum() * voxel / 1e6 < 1.6
    peaks = maps.sel(condition="places").cvdask.peaks()[["mni_x", "mni_y", "mni_z"]].values
    for x in (-27, 27):
        assert np.linalg.norm(peaks - (x, -46, -9), axis=1).min() < 12
