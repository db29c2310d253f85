import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK

from cvdask import InputError
from cvdask.core.records import Grid
from cvdask.core.resampling import world_points
from cvdask.io.nifti.grids import grid_of
from cvdask.io.spaces.chain import describe_steps, find_chain
from cvdask.io.spaces.motion import HeadMotion
from cvdask.io.spaces.names import Space
from cvdask.io.spaces.search import RunFiles
from cvdask.io.spaces.targets import enclosing_grid, template_grid
from cvdask.io.spaces.warps import source_points, warp_grid
from cvdask.io.transforms import read_transforms

AFFINE = np.array([[0, -2.0, 0, 9], [3, 0, 0, -5], [0, 0, 2.5, 1], [0, 0, 0, 1]])
GRID = Grid((4, 5, 6), AFFINE)
RUN = "func/sub-1_task-a_run-2"
COREG, HMC = "from-boldref_to-T1w_desc-coreg_xfm.txt", "from-orig_to-boldref_desc-hmc_xfm.txt"
NORMALISATION = "anat/sub-1_from-T1w_to-MNI_mode-image_xfm.txt"
FIELD = "fmap/sub-1_fmapid-auto00000_desc-preproc_fieldmap"


def write(folder, *names, shift=(0, 0, 0)):
    """Translations, in LPS, and images of ones."""
    for name in names:
        path = folder / "sub-1" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(".nii"):
            nib.save(nib.Nifti1Image(np.ones(GRID.shape, np.float32), AFFINE), path)
        else:
            SimpleITK.WriteTransform(SimpleITK.AffineTransform(np.eye(3).ravel(), shift), path)


def run_files(folder, series=RUN, **sidecar):
    write(folder / "raw", f"{series}_bold.nii")
    (folder / "raw/sub-1" / f"{series}_bold.json").write_text(json.dumps(sidecar))
    others = sorted(path for path in folder.iterdir() if path.name != "raw")
    return RunFiles.of(folder / "raw/sub-1" / f"{series}_bold.nii", others)


def chain_of(folder, space="MNI", series=RUN, **sidecar):
    return find_chain(run_files(folder, series, **sidecar), GRID, Space.parse(space, "--space"))


def names(chain):
    return [f"{path.parent.name}/{path.name}" for path in chain.files]


def test_a_linear_and_a_warp_are_chained_as_itk_chains_them(tmp_path):
    coregistration = SimpleITK.Euler3DTransform((1, 2, 3), 0.1, -0.2, 0.3, (4, 5, -6))
    warp = SimpleITK.GetImageFromArray(np.random.default_rng(0).normal(size=(9, 8, 7, 3)), True)
    warp.SetOrigin((-40, -30, -20))
    warp.SetSpacing((10, 11, 12))
    normalisation = SimpleITK.CompositeTransform(
        [SimpleITK.ScaleTransform(3, (1.1, 0.9, 1)), SimpleITK.DisplacementFieldTransform(warp)]
    )
    paths = [tmp_path / "coreg.txt", tmp_path / "norm.h5"]
    SimpleITK.WriteTransform(coregistration, paths[0])
    SimpleITK.WriteTransform(normalisation, paths[1])
    points = source_points(GRID, paths)
    flip = np.array([-1, -1, 1])
    for voxel in [(0, 0, 0), (3, 1, 5), (2, 4, 1)]:
        in_t1w = normalisation.TransformPoint((AFFINE @ [*voxel, 1])[:3] * flip)
        np.testing.assert_allclose(points[voxel], coregistration.TransformPoint(in_t1w) * flip)
    np.testing.assert_allclose(world_points(warp_grid(paths[1]))[-1, -1, -1], [-20, -47, 76])
    paths[1].write_bytes(paths[1].read_bytes()[:-100])
    with pytest.raises(InputError, match=r"norm\.h5 is not a 3D ITK transform"):
        warp_grid(paths[1])


@pytest.mark.parametrize(
    "own",
    [
        ["from-scanner_to-boldref_mode-image_xfm.txt", "from-scanner_to-T1w_mode-image_xfm.txt"],
        [HMC, COREG],
        ["from-orig_to-run_desc-hmc_xfm.txt", "from-run_to-T1w_desc-coreg_xfm.txt"],
        [
            "from-orig_to-run_desc-hmc_xfm.txt",
            "from-run_to-session_desc-coreg_xfm.txt",
            "from-session_to-T1w_desc-coreg_xfm.txt",
        ],
    ],
)
def test_each_versions_names_give_the_runs_own_files(tmp_path, own):
    others = ["task-a_run-1", "task-a_run-20", "task-b_run-2", "task-a_acq-x_run-2", "task-a"]
    write(tmp_path / "prep", *(f"func/sub-1_{run}_{name}" for run in others for name in own))
    write(tmp_path / "prep", "anat/sub-1_run-2_from-orig_to-T1w_xfm.txt", NORMALISATION)
    write(tmp_path / "raw", "func/sub-1_task-a_bold.nii")
    with pytest.raises(InputError, match="No transform takes sub-1 to the space MNI"):
        chain_of(tmp_path)
    write(tmp_path / "prep", *(f"func/sub-1_task-a_run-02_part-mag_{name}" for name in own))
    chain = chain_of(tmp_path)
    assert names(chain) == [*(f"func/sub-1_task-a_run-02_part-mag_{n}" for n in own), NORMALISATION]
    assert not chain.warnings
    with pytest.raises(InputError, match="It has transforms to MNI"):
        chain_of(tmp_path, "Other")


def test_the_sessions_own_anatomy_wins_and_a_doubt_is_refused(tmp_path):
    series = "ses-2/func/sub-1_ses-2_task-a"
    anatomy = "ses-{0}/anat/sub-1_ses-{0}_from-T1w_to-MNI_xfm.txt".format
    write(tmp_path / "prep", f"{series}_{COREG}", anatomy(1))
    assert "ses-1" in names(chain_of(tmp_path, series=series))[-1]
    write(tmp_path / "prep", anatomy(3))
    with pytest.raises(InputError, match="could each be"):
        chain_of(tmp_path, series=series)
    write(tmp_path / "prep", anatomy(2))
    assert "ses-2" in names(chain_of(tmp_path, series=series))[-1]


def test_damaged_motion_is_warned_of_and_a_damaged_coregistration_refused(tmp_path):
    write(tmp_path / "prep", NORMALISATION, f"{RUN}_{COREG}")
    (tmp_path / f"prep/sub-1/{RUN}_{HMC}").write_text("not a transform")
    assert f"{HMC} is not a list" in chain_of(tmp_path).warnings[0]
    (tmp_path / f"prep/sub-1/{RUN}_{COREG}").write_text("not a transform")
    with pytest.raises(InputError, match=f"{COREG} is not a 3D ITK transform"):
        chain_of(tmp_path)


def test_two_pipelines_files_are_not_mixed(tmp_path):
    write(tmp_path / "a", NORMALISATION, f"{RUN}_{HMC}")
    for folder in "bc":
        write(tmp_path / folder, NORMALISATION, f"{RUN}_{HMC}", f"{RUN}_{COREG}")
    chain = chain_of(tmp_path)
    assert {path.parents[2].name for path in chain.files} == {"b"}
    assert "Choose with --derivatives" in chain.warnings[0]


@pytest.mark.parametrize("space", ["Kids", "Kids+1", "Kids:cohort-1", "Kids_cohort-1"])
def test_a_cohort_is_one_space_in_any_spelling(tmp_path, space):
    image = f"{RUN}_space-Kids_cohort-1_boldref.nii"
    write(tmp_path / "prep", f"{RUN}_{COREG}", "anat/sub-1_from-T1w_to-Kids+1_xfm.txt", image)
    chain = chain_of(tmp_path, space)
    assert str(chain.space) == "Kids_cohort-1"
    assert template_grid(run_files(tmp_path), chain, GRID)[1].name == Path(image).name
    with pytest.raises(InputError, match="No transform"):
        chain_of(tmp_path, "Kids+2")


@pytest.mark.parametrize("entities", ["desc-preproc", "space-T1w_desc-preproc", "desc-optcom"])
def test_a_preprocessed_series_is_not_corrected_twice(tmp_path, entities):
    own = [f"{RUN}_{name}" for name in (HMC, COREG, "from-boldref_to-auto00000_xfm.txt")]
    write(tmp_path / "prep", *own, NORMALISATION, f"{FIELD}.nii")
    chain = chain_of(tmp_path, series=f"{RUN}_{entities}")
    assert names(chain) == [own[1], NORMALISATION]["space" in entities :]
    assert "Not applied: head-motion correction (the series is pre" in describe_steps([chain])


@pytest.mark.parametrize(
    ("sidecar", "units", "voxels"),
    [
        ({"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05}, "Hz", [0, 0.05, 0]),
        ({"PhaseEncodingDirection": "i-", "EffectiveEchoSpacing": 0.01}, "Hz", [-0.03, 0, 0]),
        ({"PhaseEncodingDirection": "k", "TotalReadoutTime": np.pi / 10}, "rad/s", [0, 0, 0.05]),
        ({"TotalReadoutTime": 0.05}, "Hz", "PhaseEncodingDirection"),
        ({"PhaseEncodingDirection": "j", "TotalReadoutTime": 50}, "Hz", "TotalReadoutTime"),
        ({"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05}, "ppm", "Units"),
        ({}, None, "Restore fMRIPrep's fmap folder"),
    ],
)
def test_a_field_map_displaces_along_the_phase_encoding_or_is_warned_of(
    tmp_path, sidecar, units, voxels
):
    own = [f"{RUN}_{name}" for name in (HMC, COREG, "from-boldref_to-auto00000_xfm.txt")]
    write(tmp_path / "prep", *own, FIELD.replace("00000", "00001") + ".nii")
    if units:
        write(tmp_path / "prep", f"{FIELD}.nii")
        (tmp_path / f"prep/sub-1/{FIELD}.json").write_text(json.dumps({"Units": units}))
    chain = chain_of(tmp_path, "T1w", **sidecar)
    if isinstance(voxels, str):
        assert voxels in chain.warnings[0]
        assert "Not applied: distortion correction" in describe_steps([chain])
    else:
        moved = chain.source_points(GRID, GRID, 0, None) - world_points(GRID)
        np.testing.assert_allclose(moved[1, 2, 3], AFFINE[:3, :3] @ voxels, atol=1e-6)


def test_a_field_map_is_read_where_its_registration_puts_the_head(tmp_path):
    write(tmp_path / "prep", f"{RUN}_{COREG}", f"{FIELD}.nii")
    write(tmp_path / "prep", f"{RUN}_from-boldref_to-auto00000_xfm.txt", shift=(0, 0, 2.5))
    ramp = np.indices(GRID.shape)[2].astype(np.float32)
    nib.save(nib.Nifti1Image(ramp, AFFINE), tmp_path / f"prep/sub-1/{FIELD}.nii")
    chain = chain_of(tmp_path, "T1w", PhaseEncodingDirection="j", TotalReadoutTime=0.1)
    # The field map's slice 2 shows the tissue of the reference's slice 3.
    assert chain.field_map.shifts(world_points(GRID))[0, 0, 3, 1] == pytest.approx(0.2)


@pytest.mark.parametrize(("unit", "factor"), [("mm", 1), ("meter", 1e-3), ("micron", 1e3)])
def test_a_templates_grid_is_in_millimetres(tmp_path, unit, factor):
    write(tmp_path / "prep", f"{RUN}_{COREG}", NORMALISATION)
    image = nib.Nifti1Image(np.ones(GRID.shape), np.diag([factor] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit)
    nib.save(image, tmp_path / f"prep/sub-1/{RUN}_space-MNI_boldref.nii")
    grid, _ = template_grid(run_files(tmp_path), chain_of(tmp_path), GRID)
    np.testing.assert_allclose(grid.affine, AFFINE, rtol=1e-5)


def test_with_no_image_the_grid_holds_the_whole_head(tmp_path):
    write(tmp_path / "prep", f"{RUN}_{COREG}", NORMALISATION, shift=(40, -70, 15))
    chain = chain_of(tmp_path)
    assert template_grid(run_files(tmp_path), chain, GRID) is None
    grid = enclosing_grid([chain], [GRID])
    reached, head = (
        p.reshape(-1, 3) for p in (source_points(grid, chain.transforms), world_points(GRID))
    )
    assert (reached.min(axis=0) < head.min(axis=0)).all()
    assert (reached.max(axis=0) > head.max(axis=0)).all()
    assert (grid.space_code, grid.voxel_size.tolist()) == (4, [2, 3, 2.5])


@pytest.mark.parametrize("flipped", [False, True])
def test_fmripreps_real_motion_table_says_what_its_transforms_say(real_data, flipped):
    stem = real_data / "fmriprep" / "sub-01_task-mixedgamblestask_run-01"
    image = nib.load(f"{stem}_desc-hmc_boldref.nii.gz")
    image = nib.as_closest_canonical(image) if flipped else image
    grid = grid_of(image, "")
    matrices = read_transforms(f"{stem}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt", grid)
    table = np.loadtxt(f"{stem}_desc-motion_timeseries.tsv", skiprows=1, usecols=range(6))
    for volume, matrix in enumerate(matrices):
        found = HeadMotion(stem, table).matrix(volume, grid, image.get_fdata())
        np.testing.assert_allclose(found[:3, :3], matrix[:3, :3], atol=3e-6)
        np.testing.assert_allclose(found[:3, 3], matrix[:3, 3], atol=5e-4)
    with pytest.raises(InputError, match="no motion of volume 16"):
        HeadMotion(stem, matrices).matrix(16, grid, image.get_fdata())


@pytest.mark.parametrize(
    "evidence", [f"{RUN}_dataset_description.json", f"{RUN}_desc-optcom_bold.nii", None]
)
def test_tedanas_series_is_not_corrected_twice_and_another_denoised_one_is(tmp_path, evidence):
    write(tmp_path / "prep", f"{RUN}_{HMC}", f"{RUN}_{COREG}")
    (tmp_path / "raw/sub-1/func").mkdir(parents=True)
    if evidence:
        (tmp_path / "raw/sub-1" / evidence).write_text('{"GeneratedBy": [{"Name": "tedana"}]}')
    chain = chain_of(tmp_path, "T1w", f"{RUN}_desc-denoised")
    assert (chain.motion is None) == bool(evidence)


@pytest.mark.parametrize("home", ["prep", "sdcflows"])
def test_a_field_map_is_found_by_its_identifiers_letters_in_any_derivative(tmp_path, home):
    image = "fmap/sub-1_fmapid-pepolar1_desc-preproc_fieldmap.nii"
    write(tmp_path / "prep", f"{RUN}_{COREG}", f"{RUN}_from-boldref_to-pepolar-1_xfm.txt")
    write(tmp_path / home, image)
    readout = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.1}
    assert chain_of(tmp_path, "T1w", **readout).field_map.path == tmp_path / home / "sub-1" / image
    write(tmp_path / "another", image)
    chain = chain_of(tmp_path, "T1w", **readout)
    assert bool(chain.field_map) == (home == "prep")
    assert any("each have" in warning for warning in chain.warnings) == (home != "prep")


@pytest.mark.parametrize(
    ("shift", "source", "wanted"),
    [
        (3, None, "sub-1"),
        (0, None, "sub-1_ses-1"),
        (0, "sub-1", "sub-1"),
        (3, "sub-1_ses-1", "sub-1_ses-1"),
    ],
)
def test_of_two_anatomies_the_runs_own_is_used_or_the_doubt_is_said(
    tmp_path, shift, source, wanted
):
    series, old = "ses-1/func/sub-1_ses-1_task-a", "ses-1/anat/sub-1_ses-1"
    write(tmp_path / "prep", f"{series}_{COREG}", NORMALISATION, f"{old}_from-T1w_to-MNI_xfm.txt")
    write(tmp_path / "prep", f"{old}_from-orig_to-T1w_xfm.txt", shift=(shift, 0, 0))
    if source:
        sidecar = (tmp_path / f"prep/sub-1/{series}_{COREG}").with_suffix(".json")
        sidecar.write_text(json.dumps({"Sources": [f"bids::x/anat/{source}_desc-preproc_T1w.nii"]}))
    chain = chain_of(tmp_path, series=series)
    assert chain.transforms[-1].name.startswith(f"{wanted}_from")
    assert ("two-anatomies" in [note.code for note in chain.warnings]) == (source is None)
