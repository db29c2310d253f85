import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import cvdask

SMALL = {"shape": (20, 20, 10), "volumes": 40}
CLEAN = {"drift": 0, "breathing": 0, "jumps": 0, "nod": 0}


def turn_by(**artefact):
    """The (voxel, time) turn of the head's middle slice that one artefact adds."""
    clean, spoilt = (cvdask.simulate("scanner", **SMALL, **CLEAN | a) for a in ({}, artefact))
    np.testing.assert_allclose(np.abs(spoilt.series), np.abs(clean.series), rtol=1e-4)
    return np.angle(spoilt.series / clean.series)[:, :, 5][clean.baseline[:, :, 5] > 500]


def test_the_artefacts_have_their_stated_sizes():
    assert turn_by(drift=2)[:, -1].mean() == pytest.approx(2, rel=0.1)
    assert np.ptp(turn_by(drift=2)[:, -1]) > 0.5
    assert turn_by(breathing=0.05).mean(axis=0).max() == pytest.approx(0.05, rel=0.1)
    assert turn_by(jumps=0.5)[0].std() == pytest.approx(0.5, rel=0.3)
    assert np.ptp(turn_by(jumps=0.5), axis=0).max() < 1e-4
    assert turn_by(task_shift=0.02).max() == pytest.approx(0.02, rel=0.01)


def test_a_nod_turns_the_phase_near_the_sinus_alone():
    clean, nodding = (cvdask.simulate("scanner", **SMALL, **CLEAN | {"nod": d}) for d in (0, 0.1))
    turn = np.angle(nodding.series / clean.series).std(axis=3) * (clean.baseline > 500)
    assert 0.03 < turn[:, 15:].max() < 0.06
    assert turn[:, :8].max() < 0.002


def test_the_phase_has_the_sizes_of_a_real_series():
    noisy, local = (
        cvdask.simulate("scanner", strength=0, **sizes) for sizes in ({"drift": 0}, CLEAN)
    )
    for simulation, low, high in ((noisy, 4.5, 6.5), (local, 0.8, 0.95)):
        series = simulation.series[simulation.baseline > 500]
        ratio = np.angle(series / series[:, :1]).std(axis=1) * np.abs(series).mean(axis=1)
        assert low < np.median(ratio / np.abs(series).std(axis=1)) < high
    truth = cvdask.simulate("scanner")
    share = 100 * truth.phase_change[truth.active] / truth.percent_change[truth.active]
    assert 0.1 < np.median(np.abs(share)) < 0.35
    assert share.min() < 0 < share.max()


def test_the_true_maps_are_the_responses():
    simulation = cvdask.simulate("scanner", **SMALL, **CLEAN, strength=10)
    design = np.column_stack([simulation.regressor, np.ones(40)])
    head = simulation.baseline > 500
    series = simulation.series[head]
    rise, baseline = np.linalg.lstsq(design, np.abs(series).T)[0]
    turn = np.linalg.lstsq(design, np.angle(series / series[:, :1]).T)[0][0]
    np.testing.assert_allclose(baseline, simulation.baseline[head], atol=35)
    np.testing.assert_allclose(rise, simulation.magnitude_change[head], atol=50)
    np.testing.assert_allclose(turn, simulation.phase_change[head], atol=0.05)
    assert rise.max() > 200
    assert rise.min() < -200
    assert turn.max() > 0.3


def test_the_head_goes_where_its_motion_says():
    simulation = cvdask.simulate("scanner", shape=(24, 24, 24), volumes=20, motion=1, strength=0)
    shifts, turns = simulation.motion[:, :3] / 3, np.degrees(simulation.motion[:, 3:])
    assert np.linalg.norm(shifts, axis=1).max() == pytest.approx(1)
    assert np.linalg.norm(turns, axis=1).max() == pytest.approx(1)
    heads = np.maximum(np.abs(simulation.series) - 80, 0).transpose(3, 0, 1, 2)
    centres = np.array([ndimage.center_of_mass(head) for head in heads])
    np.testing.assert_allclose(centres - centres[0], shifts, atol=0.08)


def test_the_files_are_a_siemens_scanners(tmp_path):
    simulation = cvdask.simulate("scanner", tmp_path, **SMALL, motion=0.5)
    size, phase = (np.asarray(nib.load(tmp_path / f"{n}.nii.gz").dataobj) for n in ("mag", "phase"))
    assert size.dtype == phase.dtype == np.int16
    assert (phase.min(), phase.max()) == (-4096, 4094)
    saved = size * np.exp(1j * np.pi / 4096 * phase)
    np.testing.assert_allclose(saved, simulation.series, atol=0.6, rtol=1e-3)
    assert json.loads((tmp_path / "phase.json").read_text())["Units"] == "arbitrary"
    motion = np.loadtxt(tmp_path / "true_motion.tsv", skiprows=1)
    np.testing.assert_allclose(motion, simulation.motion)


@pytest.mark.parametrize("size", [-1, np.nan, 1e9, "1", True])
def test_a_senseless_size_is_refused(size):
    with pytest.raises(cvdask.InputError, match="motion is"):
        cvdask.simulate("scanner", motion=size)
