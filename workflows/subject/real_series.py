"""The real series under CVDASK_TEST_DATA, their halves, and their maps from cvdask and nilearn."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import nibabel as nib
import numpy as np
import pandas as pd

import cvdask
from cvdask.core.records import Array
from workflows.scoring import Options, by_step

POOLED = "task"
"""The name of all trial types taken as one."""
_MASK_LEVEL = 0.8
_RESPONSE_SECONDS = 20
"""An event that ended longer ago than this has no part in a half."""


@dataclass(frozen=True, eq=False)
class Runs:
    """Magnitude-only runs. No sidecar goes with them, so no method knows the slices' times."""

    volumes: list[Array]
    events: list[pd.DataFrame]
    tr: float
    affine: Array
    mask: Array

    @property
    def images(self) -> list[nib.Nifti1Image]:
        """An image for each run."""
        return [nib.Nifti1Image(values, self.affine) for values in self.volumes]

    @property
    def mask_image(self) -> nib.Nifti1Image:
        """The mask that every method is given."""
        return nib.Nifti1Image(self.mask.astype(np.uint8), self.affine)

    def with_columns(self, **columns: Any) -> Self:
        """The same runs, with these columns of their events replaced."""
        return replace(self, events=[table.assign(**columns) for table in self.events])

    def only(self, part: slice) -> Self:
        """Some of the runs."""
        return replace(self, volumes=self.volumes[part], events=self.events[part])

    def halves(self) -> list[Self]:
        """The first and the last half of the runs, or of the volumes if there is one run."""
        if middle := len(self.volumes) // 2:
            return [self.only(slice(middle)), self.only(slice(middle, None))]
        length = self.volumes[0].shape[3] // 2
        return [self._cut(start, length) for start in (0, length)]

    def _cut(self, start: int, length: int) -> Self:
        table = self.events[0].assign(**self.events[0].filter(like="onset") - start * self.tr)
        begun = table["onset"] < (length - 1) * self.tr
        felt = table["onset"] + table["duration"] > -_RESPONSE_SECONDS
        volumes = self.volumes[0][..., start : start + length]
        return replace(self, volumes=[volumes], events=[table[begun & felt]])


def _read(pattern: str, tr: float, shift: float = 0, sizes: Sequence[float] = ()) -> Runs:
    """`shift` puts the onsets right, and `sizes` the voxels of a header that lacks them."""
    folder = Path(os.environ.get("CVDASK_TEST_DATA", "."))
    paths = sorted(folder.glob(f"{pattern}.nii.gz"))
    if not paths:
        raise SystemExit(f"There is no {folder / pattern}. Point CVDASK_TEST_DATA at the data.")
    images: list[Any] = [nib.load(path) for path in paths]
    volumes = [np.asarray(image.dataobj) for image in images]
    tables = [path.with_name(_events_name(path.name)) for path in paths]
    events = [pd.read_csv(path, sep="\t") for path in tables]
    mean = np.mean([values.mean(axis=3) for values in volumes], axis=0)
    affine = np.diag([*sizes, 1.0]) if sizes else images[0].affine
    runs = Runs(volumes, events, tr, affine, mean > _MASK_LEVEL * mean.mean())
    return runs.with_columns(onset=lambda table: table["onset"] + shift)


def _events_name(image: str) -> str:
    return image.replace("bold.nii.gz", "events.tsv") if "_bold" in image else "events.tsv"


SERIES: dict[str, Callable[[], Runs]] = {
    "studyforrest": partial(_read, "studyforrest/*_bold", 2),
    "perception-1": partial(_read, "perception/*_run-1_bold", 2),
    "perception-2": partial(_read, "perception/*_run-2_bold", 2),
    "audiovisual": partial(_read, "audiovisual/filtered_func_data", 3, sizes=(4, 4, 6)),
    "haxby": partial(_read, "haxby/sub-1/func/*_bold", 2.5, shift=-6),
}


@contextmanager
def fitter(runs: Runs, settings: Options) -> Iterator[Callable[[Runs, Sequence[str]], list[Any]]]:
    """Ingest once. The function gives the (x, y, z) maps of contrasts, for any events."""
    of_design, of_ingest, of_fit = by_step(settings)
    series = cvdask.read_series(mag=runs.images, tr=runs.tr)

    def fit(timed: Runs, contrasts: Sequence[str]) -> list[Any]:
        names = [c if c.isidentifier() else f"contrast{n}" for n, c in enumerate(contrasts)]
        further = [f"{name}={c}" for name, c in zip(names, contrasts, strict=True) if name != c]
        design = cvdask.build_design(series, events=timed.events, contrast=further, **of_design)
        maps = cvdask.fit(folder, design, **of_fit)
        return [maps.sel(condition=name) for name in names]

    with TemporaryDirectory() as folder:
        first = cvdask.build_design(series, events=runs.events, **of_design)
        cvdask.ingest(series, first, folder, **{"mask": runs.mask_image} | of_ingest)
        yield fit


def nilearn_z(runs: Runs, contrasts: Sequence[str], smoothing: float) -> Array:
    """(contrast, voxel of the mask): z from `FirstLevelModel`'s AR(1) GLM. Smoothing is in mm."""
    from nilearn.glm.first_level import FirstLevelModel

    with warnings.catch_warnings(action="ignore"):
        model = FirstLevelModel(runs.tr, mask_img=runs.mask_image, smoothing_fwhm=smoothing or None)
        model.fit(runs.images, runs.events)
        maps = [model.compute_contrast([contrast] * len(runs.events)) for contrast in contrasts]
    return np.array([image.get_fdata()[runs.mask] for image in maps], np.float32)
