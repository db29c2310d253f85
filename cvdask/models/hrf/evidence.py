"""Each voxel's evidence for each HRF, from the mean series of its neighbourhood.

That mean is one series, so its own residuals give its noise, however much of it the voxels share.
A search over HRFs finds something in any noise. So a neighbourhood gives evidence only if its best
fit is beyond what such a search over a whole brain finds by chance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import fdtrc

from cvdask.core.options import SamplerOptions
from cvdask.core.records import Array, Columns, Design, Geometry, HrfFamily
from cvdask.models.polar import spectrum
from cvdask.models.regression import regress

_RANK = 12
"""Basis functions for each condition's candidates."""
_MOST_CONDITIONS = 12
"""More are taken as one, since each then has too few events to tell HRFs apart."""
_NEIGHBOURS = 16
"""The sum of a neighbourhood's Gaussian weights, whose largest is 1."""
_CHANCE = 1e-7
"""The p of the best fit's F below which a neighbourhood surely responds."""


@dataclass(frozen=True, eq=False)
class HrfPlan:
    """What depends on the design and the grid alone."""

    family: HrfFamily
    noise: spectrum.PolarPlan
    basis: Array
    """(function, frequency) of the candidates, less the nuisance."""
    loadings: Array
    """(candidate, function, condition)."""
    curves: Array
    """(candidate, frequency, condition) an orthonormal basis of each candidate's regressors."""
    band: Array
    """(frequency,) the candidates' spectrum, smoothed."""
    radius: Array
    """(3,) the standard deviation of a neighbourhood's weights, in voxels."""


def plan(family: HrfFamily, geometry: Geometry, options: SamplerOptions) -> HrfPlan:
    """Reduce the candidates to a few basis functions for each condition."""
    design, task = family.design, family.task
    canonical = design.task[len(design.task) // 2][None]
    if task.shape[2] > _MOST_CONDITIONS:
        task = task.sum(axis=2, keepdims=True)
    noise = spectrum.plan(replace(design, task=canonical, slice_group=None), geometry, options)
    curves = noise.transform(_without_nuisance(task.transpose(2, 0, 1), noise))
    axes = np.linalg.eigh(curves @ curves.mT)[1][..., -_RANK:]
    basis = (axes.mT @ curves).reshape(-1, curves.shape[2])
    loadings = np.einsum("chk,cd->hckd", axes, np.eye(len(axes))).reshape(len(task), len(basis), -1)
    power = (curves**2).sum(axis=1)
    band = noise.smooth((power / power.sum(axis=1, keepdims=True)).mean(axis=0))
    orthonormal = np.linalg.qr(curves.transpose(1, 2, 0)).Q.astype(np.float32)
    return HrfPlan(family, noise, basis, loadings, orthonormal, band, _radius(geometry, design))


def summarise(series: Array, voxels: Array, plan: HrfPlan, options: SamplerOptions) -> Columns:
    """A parcel's (voxel, hrf) log likelihoods less the best one's, and where they are `sure`.

    `series` is the magnitude.
    """
    projection = plan.noise.projection
    bare = replace(projection, task=projection.task[..., :0])
    values = regress(series, voxels, bare).residuals[:, 0]
    values /= np.linalg.norm(values, axis=1, keepdims=True) + 1e-20
    values = plan.noise.transform(_neighbours(voxels, plan.radius) @ values)
    values /= np.linalg.norm(values, axis=1, keepdims=True) + 1e-20
    candidate = plan.family.candidate[plan.family.design.group_of(voxels)]
    chi2, dof = _chi_square(values, candidate, plan)
    best, conditions = chi2.max(axis=1), plan.loadings.shape[2]
    sure = fdtrc(conditions, dof, best / conditions) < _CHANCE
    # Student's likelihood, since the variance is estimated.
    evidence = -(dof + conditions) / 2 * np.log1p((best[:, None] - chi2) / dof)
    return {"evidence": (evidence * sure[:, None]).astype(np.float32), "sure": sure}


def _neighbours(voxels: Array, radius: Array) -> csr_array:
    """(voxel, voxel) Gaussian weights."""
    tree = KDTree(voxels / radius)
    pairs = tree.sparse_distance_matrix(tree, 2.2, output_type="ndarray")
    return csr_array((np.exp(-(pairs["v"] ** 2) / 2, dtype=np.float32), (pairs["i"], pairs["j"])))


def _radius(geometry: Geometry, design: Design) -> Array:
    """A ball in millimetres, or a disc of as many voxels if the slices differ in their times."""
    grid, linked = geometry.grid, np.array(geometry.grid.shape) > 1
    linked[grid.slice_axis] &= not geometry.by_slice and design.slice_group is None
    volume = _NEIGHBOURS * grid.voxel_size[linked].prod()
    millimetres = volume ** (1 / max(linked.sum(), 1)) / np.sqrt(2 * np.pi)
    return np.where(linked, millimetres / grid.voxel_size, 1e-3)


def _without_nuisance(rows: Array, noise: spectrum.PolarPlan) -> Array:
    nuisance = noise.projection.nuisance
    rows = rows * noise.projection.design.valid
    return rows - rows @ nuisance @ nuisance.T


def _chi_square(values: Array, candidate: Array, plan: HrfPlan) -> tuple[Array, float]:
    """The (voxel, hrf) statistics of all conditions, and the degrees of freedom of their variance.

    That variance is the power, at the task's frequencies, of what the voxel's best fit leaves.
    """
    noise = plan.noise
    best = _explained(values, candidate, plan.basis, np.ones(len(plan.band)), plan).argmax(axis=1)
    best, power = candidate[np.arange(len(best)), best], np.empty_like(values)
    for number in np.unique(best):
        rows, curves = best == number, plan.curves[number]
        power[rows] = np.square(values[rows] - values[rows] @ curves @ curves.T)
    shape = (power / (power.sum(axis=1, keepdims=True) + 1e-20)).mean(axis=0)
    (colour,), (expected,) = spectrum.fit_spectrum(shape[None], np.array([len(power)]), noise)
    weights = noise.transform(_without_nuisance(noise.transform(plan.basis / colour, True), noise))
    focus = plan.band / colour**2
    focus /= focus @ expected
    chi2 = _explained(values, candidate, weights, colour, plan) / (power @ focus + 1e-12)[:, None]
    return chi2, 1 / float(focus**2 @ (expected * colour))


def _explained(
    values: Array, candidate: Array, weights: Array, colour: Array, plan: HrfPlan
) -> Array:
    """(voxel, hrf) sums of squared estimates, each of unit variance in noise of this `colour`."""
    covariance = plan.loadings.mT @ ((weights * colour) @ weights.T) @ plan.loadings
    strength, axes = np.linalg.eigh(covariance)
    axes /= np.sqrt(np.maximum(strength, 1e-8 * strength.max()))[:, None]
    whitener = (plan.loadings @ axes).transpose(2, 1, 0).astype(np.float32)
    scores = values @ weights.T.astype(np.float32)
    squares = np.sum([np.square(scores @ part) for part in whitener], axis=0)
    return np.take_along_axis(squares, candidate, axis=1)
