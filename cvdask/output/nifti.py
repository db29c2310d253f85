"""The maps as NIfTI files on the input's grid."""

from pathlib import Path

import nibabel as nib
import numpy as np
import xarray as xr
from isal import igzip

from cvdask.layout import Layout
from cvdask.maps import SPACE, grid_of
from cvdask.records import Array, Grid

_UNCONDITIONAL = {"parcel": "desc-parcel_dseg.nii.gz", "mean_image": "desc-mean_boldref.nii.gz"}


def export_maps(maps: xr.Dataset, layout: Layout) -> list[Path]:
    """Write one file for each variable of each condition, and return their paths."""
    grid, written = grid_of(maps), []
    for name, variable in maps.data_vars.items():
        if "condition" in variable.dims:
            paths = [layout.statmap(label, str(name)) for label in maps["label"].values]
            images = list(variable.transpose("condition", *SPACE).values)
        else:
            paths = [layout.path(_UNCONDITIONAL[str(name)])]
            images = [variable.transpose(*SPACE).values]
        for path, image in zip(paths, images, strict=True):
            _write(path, image, grid, f"{name} [{variable.attrs['units']}]")
        written += paths
    return written


def _write(path: Path, values: Array, grid: Grid, description: str) -> None:
    """The header is new, so nothing of the input's data type or scaling carries over."""
    if values.dtype.itemsize == 1:
        values = values.astype(np.uint8)
    image = nib.Nifti1Image(values, grid.affine)
    image.set_sform(grid.affine, grid.space_code)
    # A qform cannot hold a shear, and a wrong one is worse than none.
    image.set_qform(grid.affine, grid.space_code)
    if not np.allclose(image.header.get_qform(), grid.affine, atol=1e-3):
        image.header["qform_code"] = 0
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = description
    path.write_bytes(igzip.compress(image.to_bytes(), compresslevel=1, mtime=0))
