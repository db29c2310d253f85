import numpy as np
import pytest
from scipy import ndimage
from scipy.fft import dct, idct

import cvdask
from cvdask.preprocess.low_rank import is_low_rank

SIGMA = 20


@pytest.fixture(scope="module")
def raw():
    return np.abs(cvdask.simulate("scanner", shape=(28, 28, 14), volumes=100).series)


def denoised(series):
    """Each of some overlapping patches keeps its components above the noise's largest."""
    total, count = np.zeros(series.shape), np.zeros((*series.shape[:3], 1))
    for corner in np.ndindex(4, 4, 2):
        box = tuple(slice(at, at + 10) for at in np.multiply(corner, (6, 6, 4)))
        u, s, v = np.linalg.svd(series[box].reshape(1000, -1), full_matrices=False)
        total[box] += (u * s * (s > SIGMA * (1000**0.5 + 10)) @ v).reshape(series[box].shape)
        count[box] += 1
    return total / count


def judged(series):
    return is_low_rank(lambda time: series[..., time], np.arange(series.shape[3]))


def test_a_denoised_series_is_refused_with_its_cure(raw, tmp_path):
    with pytest.raises(cvdask.InputError, match=r"low-rank denoising.*before denoising"):
        cvdask.run(tmp_path, mag=denoised(raw), tr=2, regressor=np.arange(100) // 10 % 2)


def shaken(series):
    shifts = np.random.default_rng(0).normal(0, 0.5, (series.shape[3], 3))
    return np.stack([ndimage.shift(series[..., t], s) for t, s in enumerate(shifts)], axis=3)


PROCESSED = {
    "raw": np.asarray,
    "smoothed a little": lambda s: ndimage.gaussian_filter(s, (0.6, 0.6, 0.6, 0)),
    "smoothed much": lambda s: ndimage.gaussian_filter(s, (2, 2, 2, 0)),
    "upsampled": lambda s: ndimage.zoom(s[8:20, 8:20, 3:11], (2, 2, 2, 1), order=1),
    "low-passed": lambda s: idct(dct(s) * (np.arange(100) < 45)),
    "shaken": shaken,
    "one slice": lambda s: s[:, :, 7:8],
    "masked to a speck": lambda s: s * (np.indices(s.shape[:3]).sum(axis=0) == 33)[..., None],
    "empty": np.zeros_like,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", PROCESSED)
def test_other_processing_is_not_taken_for_denoising(raw, kind):
    assert not judged(PROCESSED[kind](raw))


@pytest.mark.parametrize("name", ["perception/*run-1_bold", "complex/*mag_bold", "audiovisual/f*"])
def test_real_series_are_raw(real_data, name):
    import nibabel as nib

    assert not judged(np.asarray(nib.load(next(real_data.glob(f"{name}.nii.gz"))).dataobj))
