import gzip
import json
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Grid
from cvdask.io.bids.sidecars import read_sidecar
from cvdask.io.nifti.images import read_labels
from cvdask.io.nifti.loading import load_part
from tests.io.scans import AFFINE, ball, opened, said, save, scan

SERIES = scan()
MAGNITUDE, PHASE = np.abs(SERIES), np.angle(SERIES)
GRID = Grid(MAGNITUDE.shape[:3], AFFINE)


def moved(millimetres):
    return nib.affines.from_matvec(AFFINE[:3, :3], AFFINE[:3, 3] + millimetres)


def read_all(path):
    series = opened(mag=path)
    part = load_part(series.runs[0], 0, series.grid, path.parent)
    return part.planes(np.arange(series.runs[0].volumes), 0)


@pytest.mark.parametrize(
    ("step", "unit", "sidecar", "given_tr", "tr"),
    [
        (1.5, "sec", None, None, 1.5),
        (0.72, "sec", None, None, 0.72),
        (1500, "msec", None, None, 1.5),
        (1.5e6, "usec", None, None, 1.5),
        (2.5, "unknown", None, None, 2.5),
        (0, "sec", {"RepetitionTime": 1.5}, None, 1.5),
        (1500, "unknown", {"RepetitionTime": 1.5}, None, 1.5),
        (3, "sec", {"RepetitionTime": "1.5"}, None, 1.5),
        (3, "sec", {"VolumeTiming": list(range(0, 80, 2))}, None, 2),
        (3, "sec", {"RepetitionTime": 1500}, 1.5, 1.5),
    ],
)
def test_tr(tmp_path, step, unit, sidecar, given_tr, tr):
    series = opened(
        mag=save(tmp_path / "a.nii", MAGNITUDE, tr=step, unit=unit, sidecar=sidecar), tr=given_tr
    )
    assert series.runs[0].tr == tr
    assert said(series.notes, f"{tr:g}") == 1


@pytest.mark.parametrize(
    ("step", "unit", "sidecar"),
    [
        (0, "sec", None),
        (1, "unknown", None),
        (1500, "unknown", None),
        (1500, "sec", None),
        (2, "msec", None),
        (np.nan, "sec", None),
        (2, "sec", {"RepetitionTime": 1500}),
        (2, "sec", {"VolumeTiming": [0, 2, 7]}),
    ],
)
def test_an_unclear_tr_is_asked_for(tmp_path, step, unit, sidecar):
    with pytest.raises(InputError, match="--tr"):
        opened(mag=save(tmp_path / "a.nii", MAGNITUDE, tr=step, unit=unit, sidecar=sidecar))


def test_an_array_needs_a_tr():
    assert opened(complex=SERIES, tr=2).grid.shape == GRID.shape
    with pytest.raises(InputError, match="--tr"):
        opened(complex=SERIES)


TIMES = [0, 1.2, 0.4, 1.6, 0.8]


@pytest.mark.parametrize(
    ("sidecar", "axis", "start", "times"),
    [
        ({"SliceTiming": TIMES}, 2, 0, TIMES),
        ({"SliceTiming": TIMES, "SliceEncodingDirection": "k-"}, 2, 0, TIMES[::-1]),
        ({"SliceTiming": [0, 1] * 6, "SliceEncodingDirection": "j"}, 1, 0, [0, 1] * 6),
        ({"SliceTiming": [0, 1] * 7}, 0, 0, [0, 1] * 7),
        ({"SliceTiming": TIMES, "SliceTimingCorrected": True, "StartTime": 0.8}, 2, 0.8, None),
        ({"SliceTiming": TIMES, "StartTime": 1}, 2, 1, [1 + time for time in TIMES]),
    ],
)
def test_slice_times(tmp_path, sidecar, axis, start, times):
    series = opened(mag=save(tmp_path / "a.nii", MAGNITUDE, sidecar=sidecar))
    run = series.runs[0]
    assert (series.grid.slice_axis, run.start_time) == (axis, start)
    assert run.slice_times == (times and tuple(times))


@pytest.mark.parametrize("times", [TIMES[:4], [1000 * t for t in TIMES], ["early"] * 5])
def test_bad_slice_times_are_left_unused_with_a_warning(tmp_path, times):
    path = save(tmp_path / "a.nii", MAGNITUDE, sidecar={"SliceTiming": times})
    for wanted in (True, False):
        series = opened(mag=path, slice_timing=wanted)
        assert series.runs[0].slice_times is None
        assert said(series.notes, "Warning: SliceTiming") == wanted


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    st.lists,
    max_leaves=6,
)
KEYS = "RepetitionTime StartTime SliceTiming SliceEncodingDirection VolumeTiming"
KEYS += " Units ImageType EchoTime"


@given(st.fixed_dictionaries(dict.fromkeys(KEYS.split(), JSON)))
def test_any_sidecar_gives_sound_times_or_a_refusal(tmp_path_factory, fields):
    folder = tmp_path_factory.mktemp("sidecar")
    files = {"mag": save(folder / "a.nii", MAGNITUDE), "phase": save(folder / "b.nii", PHASE)}
    for key, value in fields.items():
        for name in ("a.json", "b.json"):
            (folder / name).write_text(json.dumps({key: value}))
        try:
            run = opened(**files).runs[0]
        except InputError as error:
            assert "a.nii" in str(error)
        else:
            assert 0 < run.tr < 100
            assert np.isfinite(run.start_time)


def test_the_most_specific_sidecar_wins(tmp_path):
    root = tmp_path / "study"
    (root / "sub-1/func").mkdir(parents=True)
    for name, content in {
        "../task-a_bold.json": {"outside": 1},
        "task-a_bold.json": {"top": 1, "subject": 0, "run": 0, "own": 0},
        "task-b_bold.json": {"other task": 1},
        "sub-1/sub-1_task-a_bold.json": {"subject": 1, "run": 0},
        "sub-1/func/sub-1_task-a_run-1_bold.json": {"run": 1, "own": 0},
        "sub-1/func/sub-1_task-a_run-01_part-mag_bold.json": {"own": 1},
        "sub-1/func/sub-1_task-a_run-01_part-mag_sbref.json": {"sbref": 1},
        "sub-1/func/sub-1_task-a_run-01_part-phase_bold.json": {"phase": 1},
    }.items():
        (root / name).write_text(json.dumps(content), encoding="utf-8-sig")
    image = root / "sub-1/func/sub-1_task-a_run-01_part-mag_bold.nii.gz"
    image.symlink_to(tmp_path / "annexed.nii.gz")
    assert read_sidecar(image) == {"top": 1, "subject": 1, "run": 1, "own": 1}
    (root / "task-a_bold.json").write_text("{'a': 1}")
    with pytest.raises(InputError, match=r"task-a_bold\.json is not valid JSON"):
        read_sidecar(image)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (MAGNITUDE[..., 0], "single 3D volume"),
        (MAGNITUDE[..., :1], "single 3D volume"),
        (MAGNITUDE[..., :4], "only 4 volumes"),
        (np.stack([MAGNITUDE] * 2, axis=-1), "echoes or coils"),
        (SERIES, "--complex"),
    ],
)
def test_an_image_that_is_no_magnitude_series(tmp_path, data, cause):
    with pytest.raises(InputError, match=f"a.nii.*{cause}"):
        opened(mag=save(tmp_path / "a.nii", data))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "does not exist"),
        (b"", "empty"),
        (b"version https://git-lfs", "pointer"),
        (b"x" * 999, "not a NIfTI"),
    ],
)
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_file_that_is_no_image(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"a.nii.*{cause}"):
        opened(mag=tmp_path / name)


def test_a_header_without_its_data_file(tmp_path):
    path = save(tmp_path / "a.hdr", MAGNITUDE, kind=nib.Nifti1Pair)
    (tmp_path / "a.img").unlink()
    with pytest.raises(InputError, match=r"a\.img"):
        opened(mag=path)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.nii.bz2"])
@pytest.mark.parametrize("end", [1, 200, 2000, 60_000, -9, -1])
def test_a_file_cut_anywhere_is_refused(tmp_path, name, end):
    path = save(tmp_path / name, MAGNITUDE)
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match=r"a\.nii.*truncated"):
        read_all(path)


def test_a_whole_gzip_of_a_truncated_image_is_refused(tmp_path):
    whole = save(tmp_path / "a.nii", MAGNITUDE).read_bytes()
    (tmp_path / "b.nii.gz").write_bytes(gzip.compress(whole[:-10]))
    with pytest.raises(InputError, match="39 of its 40 volumes"):
        read_all(tmp_path / "b.nii.gz")


def test_an_offset_of_zero_means_the_end_of_the_header(tmp_path):
    whole = save(tmp_path / "a.nii", MAGNITUDE).read_bytes()
    (tmp_path / "b.nii").write_bytes(whole[:108] + bytes(4) + whole[112:])
    np.testing.assert_array_equal(read_all(tmp_path / "b.nii"), read_all(tmp_path / "a.nii"))


def test_a_header_that_describes_too_little_is_refused(tmp_path):
    whole = save(tmp_path / "a.nii", MAGNITUDE).read_bytes()
    (tmp_path / "b.nii").write_bytes(whole[:42] + np.int16(13).tobytes() + whole[44:])
    with pytest.raises(InputError, match="more data than its header"):
        read_all(tmp_path / "b.nii")


def test_a_gzip_of_several_members_is_read(tmp_path):
    whole = save(tmp_path / "a.nii", MAGNITUDE).read_bytes()
    (tmp_path / "b.nii.gz").write_bytes(gzip.compress(whole[:5001]) + gzip.compress(whole[5001:]))
    np.testing.assert_array_equal(read_all(tmp_path / "b.nii.gz"), read_all(tmp_path / "a.nii"))


@given(st.floats(0.001, 1), st.integers(0, 7))
def test_a_flipped_bit_is_refused(tmp_path_factory, place, bit):
    path = save(tmp_path_factory.mktemp("bit") / "a.nii.gz", MAGNITUDE)
    content = bytearray(path.read_bytes())
    content[int(place * (len(content) - 1))] ^= 1 << bit
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"a\.nii\.gz"):
        read_all(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("shape", "cause"), [((30000,) * 4, "past the limit"), ((256, 256, 128, 900), "truncated")]
)
def test_a_huge_claim_is_refused_without_allocating(tmp_path, pack, shape, cause):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    path = tmp_path / ("a.nii" if pack is bytes else "a.nii.gz")
    path.write_bytes(pack(header.binaryblock + bytes(5000)))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            opened(mag=path, tr=2)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "No series"),
        ({"phase": "b"}, "not a series"),
        ({"real": "a"}, "not a series"),
        ({"mag": "a", "complex": "b"}, "not a series"),
        ({"mag": ["a", "b"], "phase": "c"}, "2 --mag and 1 --phase"),
        ({"mag": "a", "phase_units": "degrees"}, "no use"),
        ({"mag": ["a"] * 1601}, "past the limit"),
        ({"complex": MAGNITUDE}, "real values"),
    ],
)
def test_flags_that_make_no_series(values, cause):
    with pytest.raises(InputError, match=cause):
        opened(**values)


@pytest.mark.parametrize(
    ("name", "other", "options", "cause"),
    [
        ("sub-1_run-1_bold.nii", PHASE[1:], {}, "different grids.*13 × 12 × 5 and 14 × 12 × 5"),
        ("sub-1_run-1_bold.nii", PHASE, {"affine": moved(1)}, "different grids.*affines"),
        ("sub-1_run-1_bold.nii", PHASE[..., 1:], {}, "39 and 40 volumes"),
        ("sub-1_run-2_bold.nii", PHASE, {}, "differ in run"),
        ("sub-1_run-1_bold.nii", PHASE, {"sidecar": {"EchoTime": 0.05}}, "differ in EchoTime"),
        ("sub-1_desc-preproc_bold.nii", PHASE, {}, "processed"),
        ("sub-1_space-MNI_bold.nii", PHASE[1:], {}, "processed"),
        ("sub-1_part-phase_bold.nii", PHASE, {}, "named part-phase"),
        ("sub-1_run-1_bold.nii", PHASE, {"sidecar": {"SliceTimingCorrected": True}}, "processed"),
    ],
)
def test_parts_that_are_no_pair(tmp_path, name, other, options, cause):
    phase = save(tmp_path / "sub-1_run-1_part-phase_bold.nii", PHASE, sidecar={"EchoTime": 0.03})
    (tmp_path / "apart").mkdir()
    magnitude = save(tmp_path / "apart" / name, np.abs(other), **options)
    with pytest.raises(InputError, match=cause):
        opened(mag=magnitude, phase=phase)


def test_runs_are_pooled_only_on_one_grid(tmp_path):
    first = save(tmp_path / "a.nii", MAGNITUDE)
    rounded = save(tmp_path / "b.nii", MAGNITUDE[..., :30], moved(1e-3))
    shifted = save(tmp_path / "c.nii", MAGNITUDE, moved(2))
    series = opened(mag=[first, rounded])
    assert [run.volumes for run in series.runs] == [40, 30]
    assert said(series.notes, "TR") == 1
    assert len(opened(mag=[first, shifted]).runs) == 2
    for other in (shifted, save(tmp_path / "d.nii", MAGNITUDE[1:])):
        with pytest.raises(InputError, match="different grids"):
            opened(mag=[first, other], motion_correction=False)


def test_an_atlas_on_another_grid_is_resampled(tmp_path):
    labels = np.random.default_rng(0).integers(0, 9, GRID.shape).astype(np.int16)
    finer = np.kron(labels, np.ones((3, 3, 3), np.int16))
    affine = AFFINE @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    nib.Nifti1Image(finer, affine).as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(
        tmp_path / "a.nii"
    )
    notes = Notes()
    np.testing.assert_array_equal(read_labels(tmp_path / "a.nii", GRID, "atlas", notes), labels)
    assert said(notes, "nearest neighbour") == 1


def test_a_mask_that_lost_its_affine_is_warned_of(tmp_path):
    notes, grid = Notes(), Grid(GRID.shape, np.diag([3.0, 3, 3, 1]))
    read_labels(save(tmp_path / "a.nii", np.ones(GRID.shape), np.eye(4)), grid, "mask", notes)
    assert said(notes, "identity affine") == 1


@pytest.mark.parametrize("outside", [0, np.nan, 0.2])
@pytest.mark.parametrize("inside", [1, 0.8])
def test_a_mask_in_any_form(tmp_path, outside, inside):
    wanted = ball(GRID.shape)
    values = np.where(wanted, inside, outside)
    for source in (values, save(tmp_path / "a.nii", values[..., None]), wanted):
        np.testing.assert_array_equal(read_labels(source, GRID, "mask", Notes()), wanted)


@pytest.mark.parametrize(
    ("what", "data", "affine", "cause"),
    [
        ("mask", np.zeros(GRID.shape), AFFINE, "empty"),
        ("mask", np.ones(GRID.shape), moved(500), "does not overlap"),
        ("mask", MAGNITUDE, AFFINE, "one 3D volume"),
        ("mask", np.ones((3, 3, 3)), None, "no orientation"),
        ("atlas", MAGNITUDE[..., 0], AFFINE, "not labels"),
    ],
)
def test_bad_masks_and_atlases(tmp_path, what, data, affine, cause):
    with pytest.raises(InputError, match=f"a.nii.*{cause}"):
        read_labels(save(tmp_path / "a.nii", data, affine), GRID, what, Notes())


@pytest.mark.parametrize("start", [np.r_[0:40:2, 46:86:2], np.arange(5, 85, 2), np.arange(40) * 3])
def test_volumes_that_the_tr_misplaces_are_warned_of(tmp_path, start):
    sidecar = {"VolumeTiming": start.tolist()}
    path = save(tmp_path / "a.nii", MAGNITUDE, sidecar=sidecar)
    error = np.abs(start - 2 * np.arange(40)).max()
    assert said(opened(mag=path, tr=2).notes, f"VolumeTiming puts them up to {error} s") == 1
    save(path, MAGNITUDE, sidecar={"VolumeTiming": list(range(0, 80, 2))})
    assert not said(opened(mag=path, tr=2).notes, "Warning")


@pytest.mark.parametrize(
    ("description", "sidecar", "start", "warned"),
    [
        ({"GeneratedBy": [{"Name": "fMRIPrep", "Version": "20.2.3"}]}, {}, 0, True),
        ({"PipelineDescription": {"Name": "fMRIPrep", "Version": "1.5.8"}}, None, 0.8, True),
        ({"GeneratedBy": [{"Name": "fMRIPrep", "Version": "20.2.10"}]}, None, 0, False),
        ({"GeneratedBy": [{"Name": "other", "Version": "1.0"}]}, None, 0, False),
        (
            {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "20.2.3"}]},
            {"SliceTimingCorrected": False},
            0,
            False,
        ),
    ],
)
def test_old_fmriprep_corrected_the_slice_timing(tmp_path, description, sidecar, start, warned):
    (tmp_path / "dataset_description.json").write_text(json.dumps(description))
    path = tmp_path / "sub-01/func/sub-01_task-tap_desc-preproc_bold.nii"
    path.parent.mkdir(parents=True)
    save(path, MAGNITUDE, sidecar={"SliceTiming": TIMES} if sidecar is None else sidecar)
    series = opened(mag=path)
    assert series.runs[0].start_time == start
    assert (series.runs[0].slice_times is not None) == (sidecar is None and not warned)
    assert said(series.notes, "Warning: fMRIPrep") == warned


@pytest.mark.parametrize(
    ("unit", "factor"), [("meter", 1e-3), ("micron", 1e3), ("meter", 1), ("micron", 1)]
)
def test_lengths_become_millimetres_unless_the_unit_is_absurd(unit, factor):
    image = nib.Nifti1Image(MAGNITUDE, np.diag([factor] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit, "sec")
    series = opened(mag=image, tr=2)
    assert np.allclose(series.grid.affine, AFFINE)
    assert said(series.notes, "millimetres") == 1
    inside = (MAGNITUDE[..., 0] > 500).astype(np.uint8)
    for affine in (image.affine, AFFINE):
        mask = read_labels(nib.Nifti1Image(inside, affine), series.grid, "mask", Notes())
        assert np.array_equal(mask, inside)
