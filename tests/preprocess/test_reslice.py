import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from cvdask.preprocess.motion import movement_of, rigid_matrix
from cvdask.preprocess.reslice import reslice, spans_of

SHAPE = (26, 24, 20)
CENTRE = (np.array(SHAPE) - 1) / 2
INNER = (slice(5, -5),) * 3
MOVEMENTS = st.tuples(*[st.floats(-1, 1)] * 3, *[st.floats(-0.05, 0.05)] * 3).map(np.array)


def formula(matrix, slope):
    """A textured image, exact at the moved places, with `slope` radians of phase a voxel."""
    x, y, z = np.einsum("ij,j...->i...", matrix[:3], np.r_[np.indices(SHAPE), np.ones((1, *SHAPE))])
    size = 100 + 20 * np.sin(0.9 * x + 0.3 * z) * np.cos(0.7 * y) + 10 * np.sin(0.8 * z)
    phase = slope * (x - 0.7 * y) + 0.3 * np.sin(0.4 * x + 0.3 * y)
    return (size * np.exp(1j * phase)).astype(np.complex64)


@given(MOVEMENTS)
def test_a_movement_is_scipys_and_can_be_read_back(movement):
    matrix = rigid_matrix(movement, CENTRE)
    turn = Rotation.from_euler("xyz", movement[3:]).as_matrix()
    np.testing.assert_allclose(matrix[:3, :3], turn, atol=1e-12)
    np.testing.assert_allclose(matrix[:3] @ np.r_[CENTRE, 1], CENTRE + movement[:3])
    np.testing.assert_allclose(movement_of(matrix, CENTRE), movement, atol=1e-12)


@given(MOVEMENTS, st.sampled_from([0, 0.5, 2.8]))
def test_a_moved_volume_is_the_formula_at_the_moved_places(movement, slope):
    matrix = rigid_matrix(movement, CENTRE)
    moved, exact = reslice(formula(np.eye(4), slope), matrix, 2), formula(matrix, slope)
    assert np.abs(moved - exact)[INNER].max() < 1
    magnitude = reslice(np.abs(formula(np.eye(4), slope)), matrix, 2)
    np.testing.assert_allclose(magnitude[INNER], np.abs(exact)[INNER], atol=0.5)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_slices_with_their_own_offsets_do_not_cancel(axis):
    offsets = np.random.default_rng(0).uniform(-np.pi, np.pi, SHAPE[2])
    volume = formula(np.eye(4), 0.5) * np.exp(1j * offsets).astype(np.complex64)
    shift = rigid_matrix(np.array([0.5, 0.5, 0.5, 0, 0, 0]), CENTRE)
    moved = np.moveaxis(reslice(np.moveaxis(volume, 2, axis), shift, axis), axis, 2)
    ratio = (moved / formula(shift, 0.5))[INNER]
    assert np.abs(ratio / ratio[:1, :1] - 1).max() < 0.01


def test_half_a_voxel_keeps_most_of_the_noise():
    noise = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)
    moved = reslice(noise, rigid_matrix(np.array([0.5, 0, 0, 0, 0, 0]), CENTRE), 2)
    assert moved[INNER].var() / noise[INNER].var() > 0.75  # Linear interpolation keeps 0.5.


@pytest.mark.parametrize("part", [np.abs, np.asarray])
def test_a_hole_moves_without_growing_and_the_unseen_is_nan(part):
    volume = part(formula(np.eye(4), 0.5))
    volume[10, 10, 10] = np.nan
    moved = reslice(volume, rigid_matrix(np.array([0, 2.1, 0, 0, 0, 0]), CENTRE), 2)
    assert np.argwhere(np.isnan(moved[:, :-2])).tolist() == [[10, 8, 10]]
    assert np.isnan(moved[:, -2:]).all()


@given(st.integers(0, 1000), st.floats(0, 0.3))
def test_a_mask_alone_is_moved_as_the_whole_volume_is(seed, turn):
    rng, shape = np.random.default_rng(seed), (40, 25, 19)
    volume = (5 + rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype("c8")
    volume[20, 12, 9] = np.nan
    mask = np.linalg.norm(np.indices(shape).T - rng.random(3) * shape, axis=-1).T < 7
    matrix = rigid_matrix(np.r_[rng.normal(0, 3, 3), rng.normal(0, turn, 3)], np.array(shape) / 2)
    part = reslice(volume, matrix, 2, spans_of(mask))
    np.testing.assert_allclose(part[mask], reslice(volume, matrix, 2)[mask], atol=1e-3)
