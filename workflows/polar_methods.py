"""The methods that the study of `polar` compares, each as marks on one data set."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

import cvdask
from cvdask.records import Array
from cvdask.simulation.record import Simulation
from workflows.scoring import fit_store, ingested

PAPER_MODELS = ("cv-ssglmm", "mo-ssglmm", "cv-nonspatial")
METHODS = ("polar", *PAPER_MODELS, "nilearn")
FDR = 0.05
SMOOTHINGS = (0, 1.5, 2, 2.5)
"""The widths that nilearn may choose from, in voxels FWHM."""


@dataclass(frozen=True, eq=False)
class Result:
    """What one method made of one data set."""

    method: str
    marked: Array
    variant: str = ""
    maps: Any = None
    """All the maps, for cvdask's models."""


@dataclass(frozen=True)
class Tuning:
    """The settings that the paper chose for its models. `polar` always has its defaults."""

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
) -> Iterator[Result]:
    """Fit a simulation through the whole pipeline, phase correction included."""
    inside = np.ones(simulation.active.shape, bool) if mask is None else mask
    masked = {"mask": nib.Nifti1Image(inside.astype(np.uint8), simulation.affine)}
    if "polar" in methods:
        with ingested(simulation, **masked) as folder:
            yield _result("polar", fit_store(folder))
    if models := [name for name in methods if name in PAPER_MODELS]:
        priors = {"cv-ssglmm": tuning.complex_prior, "mo-ssglmm": tuning.magnitude_prior}
        parcels = {"parcels": tuning.parcels, "by_slice": tuning.by_slice}
        with ingested(simulation, **masked, **parcels) as folder:
            for name in models:
                yield _result(name, fit_store(folder, model=name, prior_active=priors.get(name)))
    if "nilearn" in methods:
        for width in smoothings:
            yield from _nilearn_results(_z_of_simulation(simulation, inside, width), inside, width)


@dataclass(frozen=True, eq=False)
class RealRuns:
    """Magnitude-only runs, and the contrast of their conditions to map."""

    images: list[Path]
    events: list[pd.DataFrame]
    tr: float
    contrast: str


def on_real_runs(runs: RealRuns, methods: Sequence[str]) -> Iterator[Result]:
    """Fit real runs with the defaults of every method that takes the magnitude alone."""
    series = cvdask.read_series(mag=runs.images, tr=runs.tr)
    design = cvdask.build_design(series, events=runs.events, contrast=f"mapped={runs.contrast}")
    with TemporaryDirectory() as folder:
        cvdask.ingest(series, design, folder)
        for name in ("polar", "mo-ssglmm"):
            if name in methods:
                yield _result(name, cvdask.fit(folder, model=name).sel(condition="mapped"))
    if "nilearn" in methods:
        z = nilearn_maps(runs, "glover")["z_score"]
        yield from _nilearn_results(z[z != 0], z != 0, 0)


def nilearn_maps(runs: RealRuns, hrf: str) -> dict[str, Array]:
    """The maps of nilearn's `FirstLevelModel`, unsmoothed. They are 0 where there is no signal."""
    from nilearn.glm.first_level import FirstLevelModel

    first: Any = nib.load(runs.images[0])
    mask = nib.Nifti1Image((first.get_fdata().min(axis=3) > 0).astype(np.uint8), first.affine)
    with warnings.catch_warnings(action="ignore"):
        model = FirstLevelModel(t_r=runs.tr, hrf_model=hrf, mask_img=mask)
        model.fit(runs.images, runs.events)
        maps = model.compute_contrast([runs.contrast] * len(runs.images), output_type="all")
    return {name: image.get_fdata() for name, image in maps.items()}


def _result(name: str, maps: Any) -> Result:
    return Result(name, maps["active"].values, maps=maps)


def _z_of_simulation(simulation: Simulation, inside: Array, width: float) -> Array:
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


def _nilearn_results(z: Array, inside: Array, width: float) -> Iterator[Result]:
    from nilearn.glm import fdr_threshold

    for sides, score in ((2, np.abs(z)), (1, z)):
        marked = np.zeros(inside.shape, bool)
        marked[inside] = score >= fdr_threshold(score, FDR / sides)
        yield Result("nilearn", marked, f"{width:g} voxels, {sides}-sided")
