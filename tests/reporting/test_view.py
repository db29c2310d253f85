from itertools import combinations, permutations, product

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from nibabel.affines import apply_affine

from cvdask.core.records import Grid
from cvdask.reporting import colours
from cvdask.reporting.picture import draw_map
from cvdask.reporting.view import view_of
from tests.reporting.pages import SCRIPT, run, series


def test_every_orientation_is_shown_with_the_left_on_the_left():
    shape = (12, 13, 14)
    mask = np.zeros(shape, dtype=bool)
    mask[5:8, 4:, :6] = True
    indices = np.moveaxis(np.indices(shape), 0, -1)
    for axes, signs in product(permutations(range(3)), product((-1, 1), repeat=3)):
        affine = np.eye(4)
        affine[:3] = np.c_[np.eye(3)[:, axes] * signs * (2, 3, 4) + 0.1, (5, -7, 9)]
        view = view_of(Grid(shape, affine), mask)
        shown = np.stack([view.show(w) for w in apply_affine(affine, indices).T.swapaxes(1, 3)], -1)
        assert all((np.diff(shown[..., axis], axis=axis) > 1).all() for axis in range(3))
        own = np.moveaxis(np.indices(view.shape), 0, -1)
        assert np.allclose(apply_affine(view.to_world, own), shown)
        assert view.show(mask).sum() == mask.sum()


@pytest.mark.parametrize(("shape", "axis"), [((1, 20, 20), 0), ((20, 4, 20), 1), ((9, 9, 9), 2)])
def test_a_slab_is_paged_through_its_thin_side(shape, axis):
    assert view_of(Grid(shape, np.eye(4)), np.ones(shape, bool)).slice_axis == axis


def test_a_huge_grid_is_thinned_and_keeps_its_place():
    view = view_of(Grid((20, 20, 20), np.eye(4)), np.ones((20, 20, 20), bool), most_voxels=1000)
    assert (view.step, view.shape, view.voxel_size.tolist()) == (2, (10, 10, 10), [2, 2, 2])


def test_the_kinds_of_response_differ_in_lightness_or_in_blue_against_yellow():
    """Those two are what readers keep who cannot tell red from green."""
    kinds = np.array([to_rgb(colour) for colour in (colours.UP, colours.DOWN, colours.PHASE)])
    seen = kinds @ np.array([[0.21, 0.72, 0.07], [0.5, 0.5, -1]]).T
    assert all(np.abs(a - b).max() > 0.3 for a, b in combinations(seen, 2))
    for scale in (colours.PROBABILITY, colours.RISE, colours.FALL, colours.QUALITY):
        assert (np.diff([np.dot(to_rgb(stop), (0.21, 0.72, 0.07)) for stop in scale]) > 0).all()


@pytest.mark.parametrize("orientation", ["RAS", "PIL"])
def test_the_picture_shows_a_rise_at_the_back_on_the_left(tmp_path, orientation):
    one_slice, names = series(vein=-0.03)[:, :, 1:2], (SCRIPT + "$^$",)
    maps = run(tmp_path, one_slice, names, orientation, report=False, threshold=0.99)
    draw_map(maps, tmp_path / "map.png")
    red, green, blue = imread(tmp_path / "map.png")[..., :3].transpose(2, 0, 1)
    greys = (np.abs(red - blue) < 0.05) & (np.abs(red - 0.45) < 0.1)
    rows, columns = (np.flatnonzero(greys.sum(axis=axis) > 100) for axis in (1, 0))
    rows = max(np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1), key=len)  # Not the title.
    image = np.s_[rows[0] : rows[-1], columns[0] : columns[-1]]
    for colour, place in ((red > blue + 0.25, (3.5, 4)), (green > red + 0.4, (11.5, 8))):
        down, across = np.argwhere(colour[image]).mean(axis=0) / colour[image].shape
        assert (14 * (1 - down), 16 * across) == pytest.approx(place, abs=0.3)
