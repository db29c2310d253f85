"""Registration to the template, and the brain mask that it gives."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import cvdask
from cvdask.core.notes import Notes
from cvdask.core.records import Grid
from cvdask.core.resampling import invert, world_points
from cvdask.preprocess.brain import brain_mask
from cvdask.preprocess.normalisation import register
from cvdask.preprocess.template import depth_at, region_names
from cvdask.simulation.anatomy import EYES, draw_head
from workflows.spaces import template_study


@pytest.fixture(scope="module")
def head():
    return draw_head(np.random.default_rng(1))


@pytest.fixture(scope="module")
def found(head):
    return register(head.mean, head.grid)


def near(head, centre, radius):
    return np.linalg.norm(head.mni - centre, axis=-1) < radius


def test_a_bent_head_in_a_biased_coil_is_placed(head, found):
    assert found.is_warped
    assert template_study.gap(found, head.mni) < 2


def test_the_way_back_from_the_template_is_the_inverse(head, found):
    brain = depth_at(found.mni) > 0
    back = invert(found.mni, head.grid, found.mni[brain])
    assert np.abs(back - world_points(head.grid)[brain]).max() < 0.1


def test_the_mask_holds_the_brain_and_no_eye_or_scalp(head, found):
    mask = brain_mask(head.mean > 50, head.mean, found.mni, head.grid, Notes())
    assert mask[depth_at(head.mni) > 1].mean() > 0.999
    assert not mask[near(head, EYES[0], 10) | near(head, EYES[1], 10)].any()
    assert mask[depth_at(head.mni) < -8].sum() < 0.001 * mask.sum()


def test_a_lesion_is_told_of_and_a_bulge_is_kept(head):
    lesion, bulge = near(head, (55, -20, 20), 20), near(head, (-68, -25, 15), 18)
    mean = np.where(bulge, head.mean[near(head, (-55, -25, 15), 8)].mean(), head.mean * ~lesion)
    places, notes = register(mean, head.grid).mni, Notes()
    assert np.linalg.norm(places - head.mni, axis=-1)[depth_at(head.mni) > 0].mean() < 3
    assert brain_mask(mean > 50, mean, places, head.grid, notes)[bulge].mean() > 0.95
    assert "as in a dropout or a lesion" in " ".join(notes)


def ball(head):
    noise = np.random.default_rng(0).random(head.grid.shape)
    return 100 * (np.linalg.norm(world_points(head.grid), axis=-1) < 80) + noise, head.grid


def moved(head, *sizes):
    return head.mean, replace(head.grid, affine=np.diag([*sizes, 1]) @ head.grid.affine)


def slab(head, slices):
    return head.mean[..., 30 : 30 + slices], Grid((*head.grid.shape[:2], slices), head.grid.affine)


@pytest.mark.parametrize(
    ("image", "why"),
    [
        (ball, "unlike a human brain"),
        (lambda head: slab(head, 1), "too thin"),
        (lambda head: slab(head, 9), "too thin"),
        (lambda head: moved(head, 0.45, 0.45, 0.45), "size of a human brain"),
        (lambda head: moved(head, -1, -1, 1), "header"),
        (lambda head: (head.mean, replace(head.grid, space_code=0)), "left and right are unknown"),
    ],
    ids=["phantom", "slice", "slab", "animal", "back to front", "no orientation"],
)
def test_what_is_no_human_brain_in_a_known_orientation_gets_no_place(head, image, why):
    found = register(*image(head))
    assert found.mni is None
    assert why in found.why


def test_a_header_that_wrongly_declares_mni_space_is_not_believed(head, found):
    np.testing.assert_array_equal(register(head.mean, head.grid, is_declared=True).mni, found.mni)


def test_plain_analyze_has_no_left_and_right(head, tmp_path):
    values = head.mean[..., None] + np.random.default_rng(0).random((*head.grid.shape, 24))
    nib.save(nib.AnalyzeImage(values.astype("f4"), head.grid.affine), tmp_path / "scan.hdr")
    assert cvdask.read_series(mag=tmp_path / "scan.hdr", tr=2).grid.space_code == 0


def test_names_know_left_from_right():
    points = np.array([[42, -49, -17], [-38, -22, 56], [0, 90, 90]])
    assert region_names(points) == ["Fusiform_R", "Precentral_L", "unlabelled"]


def test_real_runs_that_are_registered_apart_agree(real_data):
    runs = [template_study.real_head(real_data, f"perception {run}") for run in (1, 2)]
    assert template_study.gap_between_runs(*runs) < 2
