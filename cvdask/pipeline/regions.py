"""The stage that tabulates each region's mean effects."""

from functools import partial

import numpy as np
import pandas as pd

from cvdask.core.notes import Notes
from cvdask.core.options import SamplerOptions
from cvdask.core.paths import REGIONS, ResultPaths
from cvdask.core.records import Design
from cvdask.io.store.series import Store
from cvdask.io.tables.writer import write_rows
from cvdask.pipeline.adapt import adapt_design
from cvdask.pipeline.atlas import Atlas, FindChain, read_regions
from cvdask.pipeline.fit import Choose, store_to_fit
from cvdask.pipeline.reading import each_parcel, geometry_of
from cvdask.pipeline.work import Facts, Work


def regions_stage(
    choose: Choose, work: Work, out: ResultPaths, find_chain: FindChain | None = None
) -> Facts:
    """Write a row for each region and map. The estimates are `polar`'s, under any model."""
    store, notes = store_to_fit(work), Notes()
    atlas = read_regions(work.settings.regions, store.contents, notes, find_chain)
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
    table["voxels"] = atlas.sizes.repeat(len(names))
    if atlas.names is not None:
        table["name"] = np.repeat(atlas.names, len(names))
    write_rows(layout.path(REGIONS), pd.DataFrame(table))
