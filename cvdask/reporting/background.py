"""The anatomy under the maps: the user's image, or the template."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.records import MNI_CODE, Array, Grid
from cvdask.core.resampling import interpolate, world_points
from cvdask.io.nifti.grids import read_volume
from cvdask.preprocess.template import is_named_mni, template_image

Anatomy = tuple[Array, Grid]

_LEAST_COVERED = 0.85
"""The share of the mask that must lie on the head. A stripped brain leaves out the mask's rim."""


def read_background(source: Any, grid: Grid, mask: Array, mni: Array | None) -> Anatomy | None:
    """The image for maps on `grid`; None for their mean image. `mni` are a subject's own places."""
    if source is None:
        return template_image("t1", 1) if grid.space_code == MNI_CODE else None
    values, own = read_volume(source, "background")
    name = source if isinstance(source, str) else "The background"
    cure = "Give --background an image in the maps' space."
    values, points = np.nan_to_num(values), world_points(grid)
    if not (own.space_code and grid.space_code):
        if own.shape != grid.shape:
            raise InputError(
                f"{name} or the maps have no orientation, and their grids differ. {cure}"
            )
        own = grid
    elif (own.space_code == MNI_CODE or is_named_mni(name)) and grid.space_code != MNI_CODE:
        if mni is None:
            raise InputError(f"{name} is in MNI space, and the maps are in another. {cure}")
        values, own = interpolate(values, own, mni, fill=0), grid
    elif (
        grid.space_code == MNI_CODE
        and not is_named_mni(name)
        and re.search(r"_space-|^sub-", Path(name).name)
    ):
        raise InputError(f"By its name {name} is not in MNI space, where the maps are. {cure}")
    under = np.abs(interpolate(values, own, points[mask], fill=0))
    if (covered := np.mean(under > 0.05 * np.quantile(np.abs(values), 0.99))) < _LEAST_COVERED:
        raise InputError(
            f"{name} has a head under only {covered:.0%} of the maps' voxels, so it is in another "
            f"space. {cure}"
        )
    return values, own
