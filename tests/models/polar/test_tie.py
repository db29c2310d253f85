"""The phase as a second measurement of the magnitude's response."""

import numpy as np
import pytest
from scipy import ndimage

from cvdask.simulation.fields import dipole_field
from tests.models.parcels import box, design_of, noise, response
from tests.models.polar.regions import fit, posterior

SHAPE = (20, 20, 12)
VOXELS, X = box(*SHAPE), response(100)
ERROR = 1 / np.linalg.norm(X - X.mean())


def blobs(seed=0):
    """Responses of up to about 5 standard errors."""
    rng, points = np.random.default_rng(seed), np.zeros(SHAPE)
    points[tuple(rng.integers(3, np.subtract(SHAPE, 3), (6, 3)).T)] = 1
    sizes = ndimage.gaussian_filter(points, 1.3) * (1 + 0.4 * rng.standard_normal(SHAPE))
    return 7 * sizes / sizes.max()


def series_of(sizes, turns, seed=0):
    scores = (sizes + 1j * turns)[tuple(VOXELS.T)]
    errors = noise(np.random.default_rng(seed), len(VOXELS), len(X))
    return (100 + errors + ERROR * np.outer(scores, X)).astype(np.complex64)


def both_fits(series):
    return fit(series, VOXELS, design_of(X)), fit(np.abs(series), VOXELS, design_of(X))


def misfit(maps, sizes):
    return np.sum((maps["percent_change"] / ERROR - sizes[tuple(VOXELS.T)]) ** 2)


@pytest.mark.parametrize(
    "field",
    [lambda b: 3 * dipole_field(b, 2), lambda b: -3 * dipole_field(b, 0), lambda b: b],
    ids=["B0 along z", "B0 along x, with the other sign", "in the voxel itself"],
)
def test_a_tied_phase_makes_the_magnitudes_response_surer(field):
    sizes = blobs()
    both, alone = both_fits(series_of(sizes, field(sizes)))
    assert misfit(both, sizes) < 0.9 * misfit(alone, sizes)
    quiet = sizes[tuple(VOXELS.T)] < 0.05
    assert (both["probability"][quiet] > 0.7).sum() <= 2
    assert both["effect"] == pytest.approx(alone["effect"], abs=0.05 * ERROR)


@pytest.mark.parametrize("seed", range(3))
def test_a_phase_with_no_tie_leaves_the_magnitudes_map_as_it_is(seed):
    sizes, elsewhere = blobs(seed), np.zeros(SHAPE)
    elsewhere[:2] = 8
    both, alone = both_fits(series_of(sizes, elsewhere, seed))
    assert both["probability"] == pytest.approx(alone["probability"], abs=0.05)
    assert both["probability_phase"][VOXELS[:, 0] < 2].min() > 0.9


def test_a_vein_does_not_become_active_through_the_tie_of_other_voxels():
    sizes, vein = blobs(), np.zeros(SHAPE)
    vein[1, 2:18, 1] = 30
    maps = posterior(series_of(sizes, 3 * dipole_field(sizes, 2) + vein), VOXELS, design_of(X)).maps
    near = ndimage.binary_dilation(vein > 0, iterations=2) & (sizes < 0.05)
    assert maps["probability"][near[tuple(VOXELS.T)]].max() < 0.5


def test_a_wild_phase_does_not_leak_into_the_magnitude():
    turn = np.exp(1j * (0.8 * X + 2 * np.linspace(0, 1, len(X)) ** 2)).astype(np.complex64)
    both, alone = both_fits(series_of(blobs(), 0) * turn)
    assert both["effect"] == pytest.approx(alone["effect"], abs=1e-3)
