"""The stage that keeps a series' sufficient statistics, so that new contrasts need no images."""

from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from cvdask.compute.tasks import worth_a_task
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.options import SamplerOptions
from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Array, Design, Geometry, Reduction
from cvdask.io.store.reduction import ReducedStore, write_reduction
from cvdask.io.store.series import open_store
from cvdask.pipeline.adapt import adapt_design
from cvdask.pipeline.reading import Reader, geometry_of, reader, sums_of
from cvdask.pipeline.work import Facts, Work


def reduce_stage(work: Work, out: ResultPaths) -> Facts:
    """Write the model's reduction of the series."""
    store, settings = open_store(work.files.series), work.settings
    contents = store.contents
    design, hrfs = adapt_design(store, contents.design, settings, work.client, out.entities)
    sizes = np.bincount(contents.labels[contents.labels >= 0]) * 8 * len(contents.valid)
    groups = [range(own[0], own[-1] + 1) for own in worth_a_task(range(len(sizes)), sizes.tolist())]
    read = reader(store, contents.series.has_phase)
    reduce = partial(_reduce, settings.model, read, contents.labels, design, geometry_of(store))
    found = work.tasks.map("reduce", reduce, groups)
    stored = contents.design.with_noise_regressors(design.noise_regressors)
    contents = replace(contents, design=stored)
    kept = ReducedStore(out.reduction, store.identity, contents, store.mask_size, hrfs)
    write_reduction(kept, chain.from_iterable(found))
    return {}


def _reduce(
    model: str, read: Reader, labels: Array, design: Design, geometry: Geometry, numbers: range
) -> list[list[Reduction]]:
    code = CATALOGUE[model].load()
    planned = code.plan(design, geometry, SamplerOptions())
    parcels = sums_of(read, Parcellation(labels), numbers)
    return [[code.reduce(each, voxels, planned)[0] for each in sums] for sums, voxels in parcels]
