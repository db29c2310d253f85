"""The stage that tabulates each region's mean effects."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.options import SamplerOptions
from cvdask.core.paths import REGIONS, ResultPaths
from cvdask.core.records import Array, Design
from cvdask.core.text import listing
from cvdask.io.nifti.files import open_image, read_volume
from cvdask.io.nifti.images import read_labels
from cvdask.io.store.series import Contents, Store
from cvdask.io.tables.writer import write_rows
from cvdask.pipeline.adapt import adapt_design
from cvdask.pipeline.fit import Choose, store_to_fit
from cvdask.pipeline.reading import each_parcel, geometry_of
from cvdask.pipeline.work import Facts, Work


@dataclass(frozen=True, eq=False)
class Atlas:
    """The regions of `--regions` in one subject."""

    labels: Array
    """(region,) all of the file's, rising."""
    image: Array
    """(x, y, z) each fitted voxel's index into `labels`, or else -1."""

    @property
    def sizes(self) -> Array:
        """(region,) the fitted voxels."""
        return np.bincount(self.image[self.image >= 0], minlength=len(self.labels))


def read_regions(source: Any, contents: Contents, notes: Notes) -> Atlas:
    """Put an atlas on the series' grid, and name the regions that have no fitted voxel."""
    on_grid = read_labels(source, contents.series.grid, "atlas", notes)
    image, name = open_image(source, "atlas")
    labels = np.unique(np.rint(np.nan_to_num(read_volume(image, name), posinf=0, neginf=0)))
    labels = labels[labels > 0].astype(int)
    inside = (on_grid > 0) & (contents.labels >= 0)
    if not inside.any():
        raise InputError(
            f"None of the regions {listing(map(str, labels))} of {name} has a voxel in the mask. "
            "Give --regions an atlas in the series' space."
        )
    atlas = Atlas(labels, np.where(inside, np.searchsorted(labels, on_grid), -1).astype(np.int32))
    if len(empty := labels[atlas.sizes == 0]):
        notes.warn(
            "empty-region",
            f"The mask has no voxel of the region{'s' * (len(empty) > 1)} "
            f"{listing(map(str, empty), 20)} of {name}, whose effects are n/a.",
        )
    return atlas


def regions_stage(choose: Choose, work: Work, out: ResultPaths) -> Facts:
    """Write a row for each region and map. The estimates are `polar`'s, under any model."""
    store, notes = store_to_fit(work), Notes()
    atlas = read_regions(work.settings.regions, store.contents, notes)
    design, _ = adapt_design(store, *choose(store), work.client, out.entities)
    work.tasks.map("regions", partial(_write, store, design, atlas), [out])
    return {"notes": notes}


def _write(store: Store, design: Design, atlas: Atlas, layout: ResultPaths) -> None:
    from cvdask.models.polar.regions import region_means
    from cvdask.models.polar.spectrum import plan

    names, count = list(design.contrasts), len(atlas.labels)
    parcels = ((sums[0], at) for sums, at in each_parcel(store, store.contents.series.has_phase))
    planned = plan(design, geometry_of(store), SamplerOptions())
    found = region_means(parcels, atlas.image, count, planned)
    table = {"label": atlas.labels.repeat(len(names)), "condition": names * count}
    table |= {name: values.ravel() for name, values in found.items()}
    write_rows(
        layout.path(REGIONS), pd.DataFrame(table | {"voxels": atlas.sizes.repeat(len(names))})
    )
