"""Stores that earlier releases wrote still open, whole. A sample is never changed once released.

Each is of a simulated head of 10 x 10 x 6 voxels and 40 volumes, with motion, slice timing, a
censored volume, a contrast, two chains and one voxel's draws.
"""

import shutil
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
import zarr

import cvdask
from cvdask.core.parcellation import Parcellation
from cvdask.core.settings import Settings
from cvdask.io.store.arrays import FORMAT_VERSIONS
from cvdask.io.store.maps import read_fitted_design, read_maps
from cvdask.io.store.reduction import open_reduction
from cvdask.io.store.series import open_store, read_parcels
from cvdask.pipeline.fit import fit_store

SAMPLES = sorted((Path(__file__).parent / "released").glob("version-*.tar.xz"))
BATCH = Path(__file__).parent / "released" / "batch-1.tar.xz"
"""A simulated study of two subjects, and the folder that the first release fitted it into."""
FIRST_SETTINGS = {"parcels": 4, "iterations": 100, "motion_correction": False}
"""What it was fitted with."""
SECOND_BATCH = BATCH.with_name("batch-2.tar.xz")
"""The same of the second release, with kept series, regions, trials, the space Lab and a group."""
DIAGNOSTICS = sorted(BATCH.parent.glob("diagnostics-*.tar.xz"))
"""The checks of the first sample's maps."""
ECHOES = BATCH.with_name("echoes-2.tar.xz")
"""The series store of `simulate("multi-echo", shape=(8, 8), volumes=40, strength=5)`."""
DESIGN = BATCH.with_name("design-2.tar.xz")
"""The maps of `--hrf fir --modulator task:rt`, in which 4 voxels rise by 5% 8 s after an event."""
REDUCTION = BATCH.with_name("reduction-1.tar.xz")
"""The reduction of the first sample's series."""


def unpack(sample, folder):
    with tarfile.open(sample) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


@pytest.fixture(params=SAMPLES, ids=lambda sample: sample.name)
def folder(request, tmp_path):
    return unpack(request.param, tmp_path)


def test_every_format_that_is_written_has_a_sample(tmp_path):
    latest = {"series": ECHOES, "maps": DESIGN, "draws": SAMPLES[-1], "reduction": REDUCTION}
    latest["diagnostics"] = DIAGNOSTICS[-1]
    stores = {k: zarr.open_group(unpack(v, tmp_path / k) / f"{k}.zarr") for k, v in latest.items()}
    assert {k: store.attrs["format_version"] for k, store in stores.items()} == FORMAT_VERSIONS


def test_a_store_of_echoes_opens_and_is_fitted(tmp_path):
    maps = cvdask.fit(unpack(ECHOES, tmp_path)).isel(condition=0)
    (run,) = open_store(tmp_path / "series.zarr").contents.series.runs
    assert (run.echo_times, len(run.echoes)) == ((0.014, 0.031, 0.049, 0.067), 4)
    truth = cvdask.simulate("multi-echo", shape=(8, 8), volumes=40, strength=5)
    effect, change = maps["effect"].values[truth.active], truth.percent_change[truth.active]
    assert np.median(effect / change) == pytest.approx(1, abs=0.1)


def test_maps_with_lags_and_a_modulator_open_whole(tmp_path):
    path = unpack(DESIGN, tmp_path) / "maps.zarr"
    design, maps = read_fitted_design(path), read_maps(path)
    assert (design.modulators, design.timing.lags) == (("task:rt",), (0, 4, 8, 12, 16, 20))
    assert list(design.contrasts) == maps["condition"].values.tolist()
    np.testing.assert_allclose(maps["effect"].sel(condition="task:8s"), 5, atol=0.5)


def test_a_stored_reduction_gives_the_maps_of_its_series(tmp_path):
    store = open_reduction(unpack(REDUCTION, tmp_path) / "reduction.zarr")
    maps = fit_store(store, store.contents.design, Settings(), None).maps
    fresh = cvdask.fit(unpack(SAMPLES[0], tmp_path))
    assert maps["active"].any()
    # Three voxels' phase turns far, and those are now fitted on their modulus.
    assert (np.abs(maps["z_score"] - fresh["z_score"]) > 0.05).sum(["x", "y", "z"]).max() <= 3


@pytest.mark.parametrize("sample", DIAGNOSTICS, ids=lambda sample: sample.name)
def test_stored_diagnostics_are_drawn_with_no_series(tmp_path, sample):
    unpack(SAMPLES[0], unpack(sample, tmp_path))
    shutil.rmtree(tmp_path / "series.zarr")
    assert "Framewise displacement" in cvdask.report(tmp_path).read_text()


def test_the_series_opens_with_all_that_was_stored(folder):
    plain, store = zarr.open_group(folder / "series.zarr"), open_store(folder / "series.zarr")
    contents, parcels = store.contents, Parcellation(store.contents.labels)
    for number, series in enumerate(read_parcels(store.path, parcels, range(2))):
        np.testing.assert_array_equal(series, plain["series"][number, : parcels.sizes[number]])
    found = {"labels": contents.labels, "valid": contents.valid, "motion": contents.motion}
    for name, values in (found | contents.quality).items():
        np.testing.assert_array_equal(values, plain[name][...])
    assert {*found, *contents.quality, "series"} == set(plain.array_keys())
    for design in (contents.design, read_fitted_design(folder / "maps.zarr")):
        assert list(design.contrasts) == ["task", "down"]
        assert np.flatnonzero(~design.valid).tolist() == [7]
        assert design.task.shape == (6, 40, 1)
        np.testing.assert_array_equal(design.nuisance, plain["design/nuisance"][...])


def test_the_series_gives_its_stored_maps_again(folder):
    stored, again = read_maps(folder / "maps.zarr"), cvdask.fit(folder)
    assert stored["active"].any()
    xr.testing.assert_equal(again["parcel"], stored["parcel"])
    gap = (again["effect"] - stored["effect"]) / np.sqrt(stored["effect_variance"])
    assert (np.abs(gap) > 0.1).sum(["x", "y", "z"]).max() <= 3


def test_a_phase_that_was_corrected_for_one_design_refuses_another(folder):
    series = open_store(folder / "series.zarr").contents.series
    with pytest.raises(cvdask.InputError, match=r"corrected the phase .* for another design"):
        cvdask.fit(folder, cvdask.build_design(series, regressor=np.arange(40) // 5 % 2))


def test_the_maps_are_exported_and_reported_and_the_draws_open(folder):
    stored = xr.open_zarr(folder / "maps.zarr").load()
    read = read_maps(folder / "maps.zarr")
    levels = ["warning" if note.startswith("Warning: ") else "info" for note in stored.notes]
    added = {"note_codes": read.note_codes, "note_levels": levels}
    added |= {"posterior": "sampled", "reference_volume": 0, "model_text": read.model_text}
    xr.testing.assert_identical(read, stored.assign_attrs(added))
    cvdask.export(folder)
    image = nib.load(folder / "cvdask_contrast-down_stat-probability_statmap.nii.gz")
    np.testing.assert_array_equal(image.dataobj, stored["probability"].sel(condition="down"))
    assert "down" in cvdask.report(folder).read_text()
    draws = xr.open_zarr(folder / "draws.zarr").load()
    assert dict(draws.sizes) == {"chain": 2, "draw": 160, "voxel": 1, "condition": 2}
