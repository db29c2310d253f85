"""The methods that the study of `polar` compares, each as active voxels of one data set."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from cvdask.core.records import Array
from cvdask.simulation.record import Simulation
from workflows.scoring import DEFAULTS, Options, fit_simulation, fit_store, ingested

PAPER_MODELS = ("cv-ssglmm", "mo-ssglmm", "cv-nonspatial")
METHODS = ("polar", *PAPER_MODELS, "nilearn")
FDR = 0.05
SMOOTHINGS = (0, 1.5, 2, 2.5)
"""The widths that nilearn may choose from, in voxels FWHM."""


@dataclass(frozen=True, eq=False)
class Result:
    """What one method made of one data set."""

    method: str
    active: Array
    variant: str = ""
    maps: Any = None
    """All the maps, for cvdask's models."""


@dataclass(frozen=True)
class Tuning:
    """The settings that the paper chose for its models."""

    parcels: int | None = 9
    by_slice: bool = False
    complex_prior: float = 0.47
    magnitude_prior: float = 0.47


def on_simulation(
    simulation: Simulation,
    methods: Sequence[str],
    tuning: Tuning,
    mask: Array | None = None,
    smoothings: Sequence[float] = SMOOTHINGS,
    settings: Options = DEFAULTS,
) -> Iterator[Result]:
    """Fit a simulation through the whole pipeline, phase correction included.

    The `settings` are for `polar` alone.
    """
    inside = np.ones(simulation.active.shape, bool) if mask is None else mask
    masked = {"mask": nib.Nifti1Image(inside.astype(np.uint8), simulation.affine)}
    if "polar" in methods:
        yield _result("polar", fit_simulation(simulation, **masked | dict(settings)))
    if models := [name for name in methods if name in PAPER_MODELS]:
        priors = {"cv-ssglmm": tuning.complex_prior, "mo-ssglmm": tuning.magnitude_prior}
        parcels = {"parcels": tuning.parcels, "by_slice": tuning.by_slice}
        with ingested(simulation, **masked, **parcels) as folder:
            for name in models:
                yield _result(name, fit_store(folder, model=name, prior_active=priors.get(name)))
    if "nilearn" in methods:
        for width in smoothings:
            yield from _nilearn_results(z_of_simulation(simulation, inside, width), inside, width)


def _result(name: str, maps: Any) -> Result:
    return Result(name, maps["active"].values, maps=maps)


def z_of_simulation(simulation: Simulation, inside: Array, width: float) -> Array:
    """The steps of nilearn's `FirstLevelModel`, on the magnitude and with the true regressor."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import make_first_level_design_matrix, mean_scaling, run_glm
    from nilearn.image import smooth_img

    magnitude = np.abs(simulation.series)
    if width:
        image = smooth_img(nib.Nifti1Image(magnitude, np.eye(4)), width)
        magnitude = np.asarray(image.dataobj)
    times = simulation.tr * np.arange(len(simulation.regressor))
    design = make_first_level_design_matrix(times, add_regs=simulation.regressor[:, None])
    with warnings.catch_warnings(action="ignore"):
        fitted = run_glm(mean_scaling(magnitude[inside].T)[0], design.values, "ar1")
    return compute_contrast(*fitted, np.eye(design.shape[1])[0], "t").z_score()


def passes_fdr(z: Array, sides: int = 2) -> Array:
    """The voxels that nilearn declares active."""
    from nilearn.glm import fdr_threshold

    score = np.abs(z) if sides == 2 else z
    return score >= fdr_threshold(score, FDR / sides)


def _nilearn_results(z: Array, inside: Array, width: float) -> Iterator[Result]:
    for sides in (2, 1):
        active = np.zeros(inside.shape, bool)
        active[inside] = passes_fdr(z, sides)
        yield Result("nilearn", active, f"{width:g} voxels, {sides}-sided")
