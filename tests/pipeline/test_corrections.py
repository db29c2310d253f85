"""The phase and motion corrections, judged by the maps."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import cvdask
from cvdask.simulation.fields import sinus_turn

HEAD = {"shape": (26, 26, 12), "volumes": 100}
CLEAN = {"drift": 0, "breathing": 0, "jumps": 0, "nod": 0}


def marked(folder, simulation, variable="probability", model="polar", **settings):
    series = cvdask.read_series(
        complex=nib.Nifti1Image(simulation.series, simulation.affine), tr=simulation.tr
    )
    design = cvdask.build_design(series, regressor=simulation.regressor)
    maps = cvdask.fit(
        cvdask.ingest(series, design, folder, overwrite=True, **settings), model=model
    )
    return maps[variable].values[0] > maps.attrs["threshold"], int((maps["parcel"] >= 0).sum())


def f1(folder, simulation, **settings):
    active, truth = marked(folder, simulation, **settings)[0], simulation.active
    return 2 * (active & truth).sum() / (active.sum() + truth.sum())


def test_the_scanners_artefacts_cost_next_to_nothing(tmp_path):
    clean, spoilt = (cvdask.simulate("scanner", **HEAD, **sizes) for sizes in (CLEAN, {}))
    best = f1(tmp_path, clean, phase_correction=False)
    assert best > 0.9
    assert f1(tmp_path, spoilt) > best - 0.03
    assert f1(tmp_path, spoilt, phase_correction=False) > best - 0.03


def test_the_papers_complex_model_needs_the_correction(tmp_path):
    spoilt, paper = cvdask.simulate("scanner", **HEAD, nod=0), {"model": "cv-ssglmm"}
    with_it, without = (f1(tmp_path, spoilt, **paper, phase_correction=on) for on in (True, False))
    assert with_it > without + 0.2


def test_a_sinus_whose_field_follows_the_task_is_not_active(tmp_path):
    simulation = cvdask.simulate("scanner", **HEAD, strength=0, nod=0)
    x, y, z = np.indices(HEAD["shape"]) - np.reshape((13, 23, 3), (3, 1, 1, 1))
    turn = sinus_turn(np.array([x, y, z]) / 4, 0.5)[..., None] * simulation.regressor
    simulation = replace(simulation, series=simulation.series * np.exp(1j * turn))
    assert marked(tmp_path, simulation, "probability_phase")[0].sum() > 30
    assert not marked(tmp_path, simulation)[0].any()


@pytest.mark.parametrize("others", [CLEAN, {"nod": 0}], ids=["alone", "with the other artefacts"])
def test_a_task_locked_shift_of_the_whole_image_is_no_response(tmp_path, others):
    simulation = cvdask.simulate("scanner", **HEAD, **others, strength=0, task_shift=0.02)
    turned, voxels = marked(tmp_path, simulation, "probability_phase")
    assert turned.sum() <= voxels / 1000
    if others is CLEAN:
        turned = marked(tmp_path, simulation, "probability_phase", phase_correction=False)[0]
        assert turned.sum() > voxels / 2


def test_a_phase_response_survives_in_a_mask_of_that_region_alone(tmp_path):
    simulation = cvdask.simulate("phase-only", strength=3)
    active, voxels = marked(tmp_path, simulation, "probability_phase", mask=simulation.active)
    assert voxels == simulation.active.sum()
    assert active.sum() > 0.95 * voxels


def test_motion_correction_wins_back_most_of_what_motion_costs(tmp_path):
    moving = cvdask.simulate("scanner", **HEAD, motion=1)
    before, after = (marked(tmp_path, moving, motion_correction=on)[0] for on in (False, True))
    assert before[moving.active].mean() < 0.85 < after[moving.active].mean()
    # Interpolation carries some of a response into the voxels that touch it.
    beyond = ~ndimage.binary_dilation(moving.active, np.ones((3, 3, 3)))
    assert after[beyond].sum() <= 0.05 * moving.active.sum()
