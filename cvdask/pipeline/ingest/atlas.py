"""The image given as `--parcels`: an atlas, where 0 is no parcel, or cvdask's own parcels."""

from typing import Any

import nibabel as nib
import numpy as np

from cvdask.core.notes import Notes
from cvdask.core.records import Array, Grid
from cvdask.io.nifti.files import dimensions, open_image, read_volume, scaling
from cvdask.io.nifti.images import read_labels
from cvdask.io.store.upgrade import numbers_from_zero
from cvdask.preprocess.parcels import is_whole_grid_division


def read_atlas(source: Any, grid: Grid, notes: Notes) -> Array:
    """The labels on `grid`, with 0 where there is no parcel."""
    image, name = open_image(source, "atlas")
    if dimensions(image)[1] == 1 and image.dataobj.dtype.kind in "iuf":
        values = read_volume(image, name)
        as_exported = image.dataobj.dtype == np.int32 and scaling(image) == (1, 0)
        if (
            numbers_from_zero(image.header)
            or (values.min() == -1 and (values == 0).any())
            or (as_exported and is_whole_grid_division(values.astype(np.int32)))
        ):
            notes.say(
                "atlas-from-zero",
                f"The parcels of {name} are numbered from 0, so 0 is taken as a parcel.",
            )
            source = values + 1
            if image.affine is not None:
                source = nib.Nifti1Image(source, image.affine, image.header, dtype=np.float64)
    return read_labels(source, grid, "atlas", notes)
