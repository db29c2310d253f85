import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from cvdask.core.errors import InputError
from tests.io.scans import blocks, ingested, said

SHAPE, VOLUMES = (26, 28, 14), 24
AFFINE = nib.affines.from_matvec([[0, -2.5, 0], [2.5, 0, 0], [0, 0, 3.5]], [40, -25, 10])
CENTRE = nib.affines.apply_affine(AFFINE, (np.array(SHAPE) - 1) / 2)
X, Y, Z = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
INSIDE = X**2 / 0.5 + Y**2 / 0.65 + Z**2 / 0.5 < 1
TEXTURE = 1 + 0.2 * np.sin(7 * X + 2 * Z) * np.cos(6 * Y) + 0.1 * np.sin(6 * Z + 3 * Y)
HEAD = 1000 * ndimage.gaussian_filter(INSIDE * TEXTURE, 0.8) * np.exp(1j * (4 * X + 2 * Y**2 - Z))
CORE = ndimage.binary_erosion(INSIDE)

STILL = np.zeros((VOLUMES, 6))
# Up to a voxel and a degree, along and about the world's axes, with a jerk.
MOVING = np.outer(np.linspace(0, 1, VOLUMES), [1.5, -1.5, 1, 0.01, -0.005, 0.012])
MOVING[9:15] += [-1, 0, 1.2, 0, 0.01, 0]
ELSEWHERE = np.array([5, -4, 3, 0.03, 0, -0.05])


def matrices(motion):
    """From a world point of the head at rest to its place in each volume."""
    turns = Rotation.from_euler("xyz", motion[:, 3:]).as_matrix()
    shifts = CENTRE - turns @ CENTRE + motion[:, :3]
    return np.array([nib.affines.from_matvec(*pair) for pair in zip(turns, shifts, strict=True)])


def scan(motion, seed=0, head=HEAD):
    back = np.linalg.inv(matrices(motion) @ AFFINE) @ AFFINE
    volumes = [ndimage.affine_transform(head, matrix, mode="nearest") for matrix in back]
    noise = np.random.default_rng(seed).normal(0, 20, (*head.shape, len(motion), 2)) @ [1, 1j]
    return (np.stack(volumes, axis=-1) + noise).astype(np.complex64)


def stored(folder, *runs, **settings):
    images = [nib.Nifti1Image(run, AFFINE) for run in runs]
    flag = "complex" if np.iscomplexobj(runs[0]) else "mag"
    return ingested(folder, **{flag: images}, tr=2, **settings)


def worst_error(found, true):
    """The furthest that any voxel of the head is misplaced, in voxels."""
    points = np.c_[np.argwhere(INSIDE), np.ones(INSIDE.sum())].T
    gaps = np.linalg.inv(AFFINE) @ (matrices(found) - matrices(true)) @ AFFINE @ points
    return np.linalg.norm(gaps, axis=1).max()


def misfit(series):
    """How far the magnitudes lie from the head at rest, in units of the noise."""
    return np.sqrt(np.mean((np.abs(series[CORE]) - np.abs(HEAD[CORE, None])) ** 2)) / 20


@pytest.fixture(scope="module")
def moving():
    return scan(MOVING)


@pytest.fixture(scope="module")
def still():
    return scan(STILL, seed=1)


@pytest.mark.parametrize("part", [np.asarray, np.abs])
def test_motion_is_found_undone_and_made_a_confound(tmp_path, moving, part):
    contents, series = stored(tmp_path, part(moving), motion_correction=True)
    assert worst_error(contents.motion, MOVING) < 0.1
    assert misfit(moving) > 2
    assert misfit(series) < 1.1
    assert sum("estimated_" in name for name in contents.design.nuisance_names) == 8
    assert (said(contents.notes, "Realigned"), said(contents.notes, "Warning")) == (1, 0)


def test_the_phase_moves_with_the_head_whatever_the_slices_offsets(tmp_path, moving):
    jumps = np.exp(1j * np.random.default_rng(0).uniform(-3, 3, moving.shape[2:]))
    series = stored(tmp_path, (moving * jumps).astype(np.complex64), motion_correction=True)[1]
    ratios = (series * HEAD[..., None].conj())[:, :, 7][CORE[:, :, 7]]
    assert np.angle(ratios / ratios.mean(axis=0)).std() < 0.025


def test_the_result_does_not_depend_on_the_cores(tmp_path, moving, monkeypatch):
    results = []
    for cores in (1, 3):
        monkeypatch.setattr("cvdask.compute.tasks.allowed_cpus", lambda cores=cores: cores)
        results.append(stored(tmp_path, moving, moving[..., ::-1], motion_correction=True)[1])
    np.testing.assert_array_equal(*results)


def test_a_still_head_that_responds_is_left_alone(tmp_path, still):
    series = still * (1 + 0.05 * (X > 0.3)[..., None] * blocks(VOLUMES)).astype(np.float32)
    contents, found = stored(tmp_path, series, motion_correction=True)
    assert contents.motion is None
    assert said(contents.notes, "the head is still") == 1
    np.testing.assert_array_equal(found[INSIDE], series[INSIDE])


def test_plain_motion_gets_a_warning_and_a_still_head_none(tmp_path, moving, still):
    assert (
        said(stored(tmp_path, moving, motion_correction=False)[0].notes, "Give --motion-correction")
        == 1
    )
    assert said(stored(tmp_path, still, motion_correction=False)[0].notes, "Warning") == 0


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("fault", ["dead voxel", "slow noise"])
def test_a_cylinder_does_not_move_along_its_axis(tmp_path, fault, corrected):
    disc = (np.indices((20, 18, 4))[:2].T - [9.5, 8.5]) ** 2 @ [1 / 64, 1 / 49] < 1
    series = np.abs(
        1000 * disc.T[..., None] + np.random.default_rng(0).normal(0, 20, (20, 18, 4, 60))
    )
    if fault == "dead voxel":
        series[12, 8, 2] = 0
    else:
        series = ndimage.gaussian_filter1d(series, 1.5)
    contents, _ = stored(tmp_path, series, motion_correction=corrected)
    assert contents.motion is None
    assert said(contents.notes, "Warning") == 0


def test_one_slice_and_a_flat_image_are_left_alone(tmp_path, moving):
    flat = (500 + np.random.default_rng(0).normal(0, 20, (12, 12, 8, VOLUMES))).astype(np.float32)
    for series, reason in ((moving[:, :, 7:8], "fewer than 4 slices"), (flat, "little structure")):
        contents, found = stored(tmp_path, series, motion_correction=True, mask="none")
        assert said(contents.notes, reason) == 1
        np.testing.assert_array_equal(found, series)


def test_all_runs_go_to_the_first_volume_of_the_first(tmp_path, still):
    contents, series = stored(tmp_path, still, scan(MOVING + ELSEWHERE), motion_correction=True)
    assert worst_error(contents.motion, np.vstack([STILL, MOVING + ELSEWHERE])) < 0.1
    assert misfit(series) < 1.1


@pytest.mark.parametrize("slices", [slice(None), slice(7, 8)], ids=["volume", "one slice"])
@pytest.mark.parametrize("shift", [(2, 0), (0, 3), (-4, 4), (0, 9), (13, 0)])
def test_runs_out_of_line_are_not_pooled(tmp_path, still, shift, slices):
    first = still[:, :, slices]
    with pytest.raises(InputError, match=r"Run 2 .* out of line with run 1"):
        stored(tmp_path, first, np.roll(first, shift, (0, 1)), motion_correction=False)


def test_runs_in_line_are_pooled_whatever_their_gain(tmp_path, still):
    second = 3 * scan(STILL + np.array([0.5, 0, 0, 0, 0, 0]))
    assert said(stored(tmp_path, still, second)[0].notes, "Warning") == 0


def test_a_run_of_something_else_is_refused_even_after_registration(tmp_path, still):
    other = (1000 * (np.abs(X) > 0.6)[..., None] + still - HEAD[..., None]).astype(np.complex64)
    with pytest.raises(InputError, match="out of line with run 1 altogether"):
        stored(tmp_path, still, other[..., :10], motion_correction=True)


def test_a_censored_volume_has_no_effect_on_the_motion(tmp_path, moving):
    spoilt = moving.copy()
    spoilt[..., 0], spoilt[..., 12] = np.nan, 1e6
    options = {"motion_correction": True, "censor": ["0", "12"]}
    (contents, series), (_, same) = (stored(tmp_path, s, **options) for s in (moving, spoilt))
    np.testing.assert_array_equal(series, same)
    assert said(contents.notes, "to volume 1 of") == 1


def test_a_volume_that_matches_nothing_is_reported(tmp_path, moving):
    spoilt = moving.copy()
    spoilt[..., 12] *= np.where(np.abs(Y) < 0.25, 0.1, 2)
    contents, _ = stored(tmp_path, spoilt, motion_correction=True)
    assert said(contents.notes, "1 volume (12)") == 1
    assert worst_error(contents.motion[13:], MOVING[13:]) < 0.1


def test_given_transforms_are_applied_and_become_confounds(tmp_path, moving):
    lps = np.diag([-1, -1, 1, 1])
    np.savetxt(tmp_path / "mc.aff12.1D", (lps @ matrices(MOVING) @ lps)[:, :3].reshape(-1, 12))
    contents, series = stored(tmp_path, moving, motion_transforms=tmp_path / "mc.aff12.1D")
    np.testing.assert_allclose(contents.motion, MOVING, atol=1e-4)
    assert misfit(series) < 1.1
    assert said(contents.notes, "Warning") == 0


def test_transforms_that_go_the_wrong_way_get_a_warning(tmp_path, moving):
    contents, _ = stored(tmp_path, moving, motion_transforms=np.linalg.inv(matrices(MOVING)))
    assert said(contents.notes, "from the reference to each volume") == 1


def test_runs_with_their_own_references_need_registering_too(tmp_path, still):
    own = matrices(MOVING + ELSEWHERE)
    runs, given = (still, scan(MOVING + ELSEWHERE)), [matrices(STILL), own @ np.linalg.inv(own[0])]
    with pytest.raises(InputError, match="own reference, add --motion-correction"):
        stored(tmp_path, *runs, motion_transforms=given)
    with pytest.raises(InputError, match="2 runs but 1"):
        stored(tmp_path, *runs, motion_transforms=given[:1])
    contents, _ = stored(tmp_path, *runs, motion_transforms=given, motion_correction=True)
    assert worst_error(contents.motion[VOLUMES:], MOVING + ELSEWHERE) < 0.1
