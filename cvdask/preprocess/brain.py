"""The brain within the object's mask, from the template's place on it."""

import numpy as np
from scipy import ndimage

from cvdask.core.notes import Notes
from cvdask.core.records import Array, Grid
from cvdask.preprocess.template import depth_at

_MARGIN = 2
"""Millimetres around the template's brain, for the sulci and the errors of the registration."""
_THICK = 6
"""Millimetres: tissue that holds a ball of this radius is no scalp, and no optic nerve."""
_MOST_ADDED, _LEAST_NOTED = 0.1, 0.03
"""As shares of the brain."""


def brain_mask(head: Array, mean: Array, mni: Array, grid: Grid, notes: Notes) -> Array:
    """The part of the mask `head` that is brain. Nothing that may be brain goes in silence."""
    depth, millilitres = depth_at(mni), abs(np.linalg.det(grid.affine[:3, :3])) / 1000
    mask = head & (depth > -_MARGIN)
    beyond = _bulges(head, mean, mask, grid)
    if (share := beyond.sum() / mask.sum()) <= _MOST_ADDED:
        mask = mask | beyond
    else:
        notes.warn(
            "outside-template",
            f"{beyond.sum() * millilitres:.0f} ml of solid tissue touch the brain outside the "
            "template's, and are not fitted. Look at the mask; if they are brain, give --mask.",
        )
    dark = (depth > 2 * _MARGIN) & ~head
    text = (
        f"The brain mask has {mask.sum():,} of {mask.size:,} voxels "
        f"({mask.sum() * millilitres / 1000:.2f} litres), from the template."
    )
    if _LEAST_NOTED < share <= _MOST_ADDED:
        text += f" That is with {beyond.sum() * millilitres:.0f} ml of solid tissue outside it."
    if dark.sum() * millilitres >= 1:
        text += (
            f" {dark.sum() * millilitres:.0f} ml of the template's brain have too little signal to "
            "be fitted, as in a dropout or a lesion."
        )
    notes.say("brain-mask", text)
    return mask


def _bulges(head: Array, mean: Array, brain: Array, grid: Grid) -> Array:
    """Thick tissue, as bright as the brain beside it, that goes on from the brain."""
    width = 12 / grid.voxel_size
    near, weight = (ndimage.gaussian_filter(np.float32(v * brain), width) for v in (mean, 1))
    bright = head & (mean * weight >= 0.7 * near)
    reach = np.ceil(_THICK / grid.voxel_size).astype(int)
    steps = np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach
    ball = np.linalg.norm(steps * grid.voxel_size, axis=-1) <= _THICK
    pieces = ndimage.label(ndimage.binary_erosion(bright | brain, ball, border_value=1))[0]
    joined = np.isin(pieces, np.unique(pieces[brain & (pieces > 0)]))
    return ndimage.binary_dilation(joined, ball) & head & ~brain
