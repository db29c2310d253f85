import itertools
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import cvdask
from cvdask.core.errors import InputError
from tests.io.scans import AFFINE, ball, blocks, ingested, said, save, save_polar, scan

SERIES = scan()
MAGNITUDE, PHASE, INSIDE = np.abs(SERIES), np.angle(SERIES), ball(SERIES.shape[:3])
TWELVE_BITS = (np.rint(PHASE / np.pi * 2048 + 2048) % 4096).astype(np.int16)


def phase_as(data, **options):
    return lambda d: {
        "mag": save(d / "m.nii", MAGNITUDE),
        "phase": save(d / "p.nii", data, **options),
    }


def big_endian(folder):
    for name, data in (("m.nii.gz", MAGNITUDE), ("p.nii.gz", PHASE)):
        nib.Nifti1Image(data, AFFINE, nib.Nifti1Header(endianness=">")).to_filename(folder / name)
    assert nib.load(folder / "p.nii.gz").get_data_dtype().byteorder == ">"
    return {"mag": folder / "m.nii.gz", "phase": folder / "p.nii.gz", "tr": 2}


ENCODINGS = {
    "radians": phase_as(PHASE),
    "0 to 2 pi": phase_as(PHASE % (2 * np.pi)),
    "degrees": phase_as(np.degrees(PHASE)),
    "0 to 360": phase_as(np.degrees(PHASE) % 360),
    "milliradians": phase_as(np.rint(1000 * PHASE).astype(np.int16)),
    "philips scaled": phase_as(
        np.rint((1000 * PHASE + 3142) / 1.53455).astype(np.int16), scale=(1.53455, -3142)
    ),
    "siemens scaled": phase_as(TWELVE_BITS, scale=(2, -4096), sidecar={"Units": "arbitrary"}),
    "siemens unsigned": phase_as(TWELVE_BITS.astype(np.uint16)),
    "siemens floats": phase_as(2.0 * TWELVE_BITS - 4096),
    "siemens called rad": phase_as(2 * TWELVE_BITS - 4096, sidecar={"Units": "rad"}),
    "unsigned called rad": phase_as(TWELVE_BITS, sidecar={"Units": "rad"}),
    "unwrapped": phase_as(PHASE + 6 * np.pi, sidecar={"Units": "rad"}),
    "real, imaginary": lambda d: {
        "real": save(d / "r.nii", SERIES.real),
        "imag": save(d / "i.nii", SERIES.imag),
    },
    "complex64": lambda d: {"complex": save(d / "c.nii.gz", SERIES)},
    "complex128": lambda d: {"complex": save(d / "c.nii", SERIES.astype(complex))},
    "gzip": lambda d: save_polar(d, SERIES, ".nii.gz"),
    "NIfTI-2": lambda d: save_polar(d, SERIES, kind=nib.Nifti2Image),
    "pair": lambda d: save_polar(d, SERIES, ".hdr", kind=nib.Nifti1Pair),
    "pair by img": lambda d: save_polar(d, SERIES, ".img.gz", kind=nib.Nifti1Pair),
    "analyze": lambda d: save_polar(d, SERIES, ".img", kind=nib.AnalyzeImage),
    "big-endian": big_endian,
    "time on axis 5": lambda d: {**save_polar(d, SERIES[:, :, :, None]), "tr": 2},
    "arrays": lambda d: {"mag": MAGNITUDE, "phase": PHASE, "tr": 2},
    "loaded images": lambda d: {k: nib.load(v) for k, v in ENCODINGS["siemens scaled"](d).items()},
    "image in memory": lambda d: {"complex": nib.Nifti1Image(SERIES, AFFINE), "tr": 2},
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_gives_the_same_series(tmp_path, encoding):
    contents, stored = ingested(tmp_path, **ENCODINGS[encoding](tmp_path))
    np.testing.assert_array_equal(contents.labels >= 0, INSIDE)
    np.testing.assert_allclose(stored[INSIDE], SERIES[INSIDE], rtol=2.5e-3)
    assert contents.valid.all()


def test_every_encoding_gives_the_same_map(tmp_path):
    maps = []
    for number, encode in enumerate(ENCODINGS.values()):
        (folder := tmp_path / str(number)).mkdir()
        found = cvdask.run(
            folder / "out", **encode(folder), regressor=blocks(40), report=False, iterations=200
        )
        maps.append(found["active"].values[0])
    truth = INSIDE & (np.indices(INSIDE.shape)[0] < 0.4 * len(INSIDE))
    assert (maps[0] != truth).sum() < 0.1 * truth.sum()
    assert max((other != maps[0]).sum() for other in maps) <= 1


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_any_orientation_gives_the_same_corrected_series(tmp_path, monkeypatch, order):
    monkeypatch.setattr("cvdask.compute.tasks.TASK_BYTES", 20_000)
    jumps = np.exp(0.3j * np.random.default_rng(1).normal(size=SERIES.shape[2:]))
    upright = nib.Nifti1Image((SERIES * jumps).astype(np.complex64), AFFINE)
    turn = np.column_stack([order, [1, -1, -1]])
    wanted = ingested(tmp_path, complex=upright, tr=2, phase_correction=True)[1]
    stored = ingested(tmp_path, complex=upright.as_reoriented(turn), tr=2, phase_correction=True)[1]
    assert np.angle(wanted[INSIDE] / wanted[INSIDE][:, :1]).std() < 0.05
    np.testing.assert_allclose(stored, nib.apply_orientation(wanted, turn), rtol=2e-3)


@pytest.mark.parametrize("shape", [(14, 12, 1), (1, 14, 12)])
def test_one_slice_of_magnitude(tmp_path, shape):
    magnitude = np.abs(scan(shape))
    contents, stored = ingested(tmp_path, mag=magnitude, tr=2)
    np.testing.assert_array_equal(stored[ball(shape)], magnitude[ball(shape)])
    assert shape[contents.series.grid.slice_axis] == 1


def test_runs_follow_each_other_whatever_the_tasks_and_threads(tmp_path, monkeypatch):
    runs = [SERIES, scan(volumes=25, seed=1)]
    values = {"mag": [np.abs(r) for r in runs], "phase": [np.angle(r) for r in runs], "tr": 2}
    contents, plain = ingested(tmp_path, **values, mask="none")
    np.testing.assert_allclose(plain, np.concatenate(runs, axis=3), rtol=1e-5)
    assert said(contents.notes, "radians") == 1
    monkeypatch.setattr("cvdask.compute.tasks.allowed_cpus", lambda: 1)
    wanted = ingested(tmp_path, **values, phase_correction=True)[1]
    monkeypatch.setattr("cvdask.compute.tasks.allowed_cpus", lambda: 4)
    monkeypatch.setattr("cvdask.compute.tasks.TASK_BYTES", 20_000)
    np.testing.assert_array_equal(ingested(tmp_path, **values, phase_correction=True)[1], wanted)
    assert {path.name for path in tmp_path.glob("*/*")} == {
        "series.zarr",
        "maps.json",
        ".cvdask-lock",
    }


def test_memory_is_a_fraction_of_the_series(tmp_path):
    series = scan((32, 32, 48), 120)
    files = save_polar(tmp_path, series)
    opened = cvdask.read_series(**files)
    design = cvdask.build_design(opened, regressor=blocks(120))
    cvdask.ingest(opened, design, tmp_path / "warm", mask="none")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cvdask.compute.tasks.allowed_cpus", lambda: 1)
        tracemalloc.start()
        cvdask.ingest(opened, design, tmp_path / "out", mask="none")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 0.5 * series.nbytes


NARROW = (1000 * np.exp(0.8j) + SERIES * ~INSIDE[..., None])[:3, :3]


@pytest.mark.parametrize(
    ("scale", "options", "units"),
    [(1, {}, None), (180 / np.pi, {"sidecar": {"Units": "deg"}}, None), (1000, {}, "milliradians")],
)
def test_part_of_the_circle_is_never_stretched(tmp_path, scale, options, units):
    phase = save(tmp_path / "p.nii", scale * np.angle(NARROW), **options)
    stored = ingested(tmp_path, mag=np.abs(NARROW), phase=phase, phase_units=units, tr=2)[1]
    assert np.nanmax(np.abs(stored - NARROW)) < 0.01


def test_a_scanners_scaling_shows_the_units_of_part_of_the_circle(tmp_path):
    stored = np.rint(np.angle(NARROW) / np.pi * 2048 + 2048).astype(np.int16)
    phase = save(tmp_path / "p.nii", stored, scale=(2, -4096))
    assert (
        np.nanmax(np.abs(ingested(tmp_path, mag=np.abs(NARROW), phase=phase, tr=2)[1] - NARROW)) < 1
    )


@pytest.mark.parametrize(
    ("phase", "sidecar"),
    [
        (PHASE * 5, None),
        (PHASE * 300, None),
        (TWELVE_BITS // 2, None),
        (PHASE * 1e4, None),
        (TWELVE_BITS // 2, {"Units": "rad"}),
    ],
)
def test_unclear_phase_units_are_asked_for(tmp_path, phase, sidecar):
    with pytest.raises(InputError, match=r"p\.nii.*--phase-units"):
        ingested(tmp_path, **phase_as(phase, sidecar=sidecar)(tmp_path))


def test_a_sidecar_that_is_overruled_is_warned_of_and_the_user_is_not_overruled(tmp_path):
    files = phase_as(2 * TWELVE_BITS - 4096, sidecar={"Units": "rad"})(tmp_path)
    assert said(ingested(tmp_path, **files)[0].notes, "Warning: The sidecar of") == 1
    notes = ingested(tmp_path, **files, phase_units="radians")[0].notes
    assert said(notes, "read as radians, as given") == 1


@pytest.mark.parametrize(
    ("magnitude", "phase", "cause"),
    [
        (PHASE, MAGNITUDE, "swapped"),
        (PHASE, MAGNITUDE / 1000, "swapped"),
        (TWELVE_BITS, MAGNITUDE, "swapped"),
        (TWELVE_BITS, np.rint(MAGNITUDE * 4095 / MAGNITUDE.max()), "swapped"),
        (np.angle(NARROW), np.abs(NARROW), "swapped"),
        (PHASE, PHASE.copy(), "holds a phase"),
        (TWELVE_BITS, None, "holds a phase"),
        (MAGNITUDE, 0 * PHASE, "only the value 0"),
        (MAGNITUDE - MAGNITUDE.mean(axis=3, keepdims=True), PHASE, "processed"),
        (ndimage.gaussian_filter(MAGNITUDE, (1, 1, 1, 0)), TWELVE_BITS, "smoothed"),
    ],
)
def test_values_that_are_not_what_their_flags_say(tmp_path, magnitude, phase, cause):
    with pytest.raises(InputError, match=cause):
        ingested(tmp_path, mag=magnitude, phase=phase, tr=2)


def test_unusable_volumes_are_left_out_and_said_once(tmp_path):
    series = SERIES.copy()
    series[..., :2] *= [1.4, 1.1]
    series[..., -3:] = 20 * scan(volumes=3, snr=1e-3, seed=2) / 1e6
    contents, _ = ingested(tmp_path, complex=[series, series], tr=2)
    assert np.flatnonzero(~contents.design.valid[40:]).tolist() == [0, 1, 37, 38, 39]
    assert said(contents.notes, "steady state: 2 volumes (0-1) of runs 1, 2") == 1
    assert said(contents.notes, "3 volumes (37-39)") == 1
    assert ingested(tmp_path, complex=series, tr=2, dummy_volumes=0)[0].valid[:37].all()
    with pytest.raises(InputError, match="--dummy-volumes"):
        ingested(tmp_path, complex=series, tr=2, dummy_volumes=40)


@pytest.mark.parametrize("mask", [None, INSIDE])
def test_bad_voxels_are_counted_and_their_neighbours_hold(tmp_path, mask):
    series = SERIES.copy()
    series[6, 5, 2, 7], series[7, 5, 2, 0], series[6, 6, 2], series[7, 6, 2] = (
        np.nan,
        np.inf,
        0,
        900,
    )
    contents, stored = ingested(tmp_path, **save_polar(tmp_path, series), mask=mask)
    kept = INSIDE.copy()
    kept[6:8, 5:7, 2] = False
    np.testing.assert_array_equal(contents.labels >= 0, kept)
    np.testing.assert_allclose(stored[kept], SERIES[kept], rtol=1e-5)
    assert said(contents.notes, "2 NaN or infinite, 2 constant") == 1


def test_a_volume_whose_phase_is_lost_costs_no_voxel(tmp_path):
    phase = np.where(np.arange(40) == 9, np.nan, PHASE)
    contents, _ = ingested(tmp_path, mag=MAGNITUDE, phase=phase, tr=2)
    assert np.flatnonzero(~contents.valid).tolist() == [9]
    np.testing.assert_array_equal(contents.labels >= 0, INSIDE)


def test_a_mask_with_nothing_to_fit(tmp_path):
    with pytest.raises(InputError, match="No voxel"):
        ingested(tmp_path, mag=MAGNITUDE * INSIDE[..., None], mask=~INSIDE, tr=2)


@pytest.mark.parametrize("junk", [np.nan, np.inf, -3e38, 0])
def test_a_censored_volume_has_no_effect_at_all(tmp_path, junk):
    options = {"tr": 2, "censor": ["0", "17", "39"], "phase_correction": True}
    clean, wanted = ingested(tmp_path, mag=MAGNITUDE, phase=np.degrees(PHASE), **options)
    magnitude, phase = MAGNITUDE.copy(), np.degrees(PHASE)
    magnitude[..., [0, 17, 39]] = phase[..., [0, 17, 39]] = junk
    spoiled, stored = ingested(tmp_path, mag=magnitude, phase=phase, **options)
    np.testing.assert_array_equal(stored, wanted)
    np.testing.assert_equal(spoiled.quality, clean.quality)
    assert spoiled.notes == clean.notes
