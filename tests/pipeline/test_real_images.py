"""Each real file is read as its source describes it."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from cvdask.core.errors import InputError
from cvdask.io.bids.sidecars import read_sidecar
from tests.io.scans import ingested, opened, said, save, scan

EPI = "siemens-epi/sub-crlab_task-rest_acq-2d2echo_run-02_echo-1_part-{}_sbref"
FIELD_MAP = "philips-phase/2001_WIP_fcMRI_Field_Mapping_cl_e1"


def repeated(stem, folder):
    """A real volume as a series of 20, with its own type, scaling and sidecar, and noise."""
    image = nib.load(f"{stem}.nii.gz")
    stored = np.asarray(image.dataobj.get_unscaled())[..., None]
    noise = np.random.default_rng(0).integers(-1, 2, (*image.shape, 20))
    noise[..., 10] = 0
    data = np.clip(stored + noise, stored.min(), stored.max()).astype(stored.dtype)
    if stem.with_suffix(".json").exists():
        shutil.copy(stem.with_suffix(".json"), folder)
    scale = (image.dataobj.slope, image.dataobj.inter)
    return save(folder / f"{stem.name}.nii", data, image.affine, scale=scale), image.get_fdata()


@pytest.mark.parametrize(
    ("magnitude", "phase", "to_radians"),
    [
        (EPI.format("mag"), EPI.format("phase"), np.pi / 4096),
        (FIELD_MAP, FIELD_MAP + "_ph", 1),
        ("float-phase/Smagn_t-001", "float-phase/Sphase_t-001", np.pi / 4096),
    ],
)
def test_vendors_phase(real_data, tmp_path, magnitude, phase, to_radians):
    (magnitude, sizes), (phase, angles) = (
        repeated(real_data / stem, tmp_path) for stem in (magnitude, phase)
    )
    contents, stored = ingested(tmp_path, mag=magnitude, phase=phase)
    mask = contents.labels >= 0
    brightest = mask[sizes > np.quantile(sizes, 0.9)]
    assert brightest.mean() > (0.6 if to_radians == 1 else 0.99)  # The field map's scalp is bright.
    wanted = sizes * np.exp(1j * to_radians * angles)
    np.testing.assert_allclose(stored[mask][:, 10], wanted[mask], rtol=1e-5)
    with pytest.raises(InputError, match="swapped"):
        ingested(tmp_path, mag=phase, phase=magnitude)
    with pytest.raises(InputError, match="single 3D volume"):
        opened(mag=real_data / f"{FIELD_MAP}.nii.gz")


def test_haxby(real_data, tmp_path):
    paths = sorted(real_data.glob("haxby/sub-1/func/*.nii.gz"))
    contents, stored = ingested(tmp_path, mag=paths)
    mask = contents.labels >= 0
    assert [(run.volumes, run.tr) for run in contents.series.runs] == [(121, 2.5)] * 8
    assert said(contents.notes, "2.5 s, from the sidecar") == 1
    assert (mask.sum(), contents.valid.all()) == (530, True)
    np.testing.assert_array_equal(stored[mask][:, -121:], nib.load(paths[-1]).get_fdata()[mask])


def test_audiovisual(real_data, tmp_path):
    path = real_data / "audiovisual/filtered_func_data.nii.gz"
    with pytest.raises(InputError, match="--tr"):
        opened(mag=path)
    contents, _ = ingested(tmp_path, mag=path, tr=3)
    assert ((contents.labels >= 0).sum(), contents.valid.all()) == (22_468, True)
    assert contents.series.grid.space_code == 0


def test_a_real_studys_sidecars(real_data, tmp_path):
    shutil.copytree(real_data / "bids-names", tmp_path / "study", copy_function=shutil.copyfile)
    folder = tmp_path / "study/sub-10369/func"
    folder.chmod(0o755)
    names = {
        p: folder / f"sub-10369_task-doors_run-1_echo-2_part-{p}_bold.nii" for p in ("mag", "phase")
    }
    times = read_sidecar(names["mag"])["SliceTiming"]
    series = scan((6, 6, len(times)), 12)
    run = opened(
        mag=save(names["mag"], np.abs(series)), phase=save(names["phase"], np.angle(series))
    ).runs[0]
    assert (run.tr, run.phase_units, run.slice_times) == (1.615, None, tuple(times))
