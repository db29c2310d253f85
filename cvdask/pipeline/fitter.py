"""The tasks of one model on one store, and the maps of their posteriors."""

from dataclasses import replace
from functools import partial

from cvdask.compute.executor import Executor
from cvdask.compute.graph import FitGraph, Job, Progress
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.maps import (
    complete,
)
from cvdask.core.options import SamplerOptions
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Columns, Design, Posterior
from cvdask.core.settings import FitOptions
from cvdask.io.store.series import Store
from cvdask.models.polar import ROTATION
from cvdask.pipeline.family_wise import checked_alpha, with_family_wise
from cvdask.pipeline.reading import geometry_of, reader


class Fitter:
    """One model on one store and adapted design. The parcels' statistics serve every posterior."""

    def __init__(
        self,
        store: Store,
        design: Design,
        settings: FitOptions,
        executor: Executor,
        label: str = "",
        magnitude_only: bool = False,
    ) -> None:
        contents, model = store.contents, CATALOGUE[settings.model]
        has_phase = contents.series.has_phase
        self.is_complex = has_phase and model.data != "magnitude" and not magnitude_only
        self.parcels = Parcellation(contents.labels)
        self.threshold = settings.threshold or model.threshold
        self.model, read = model, reader(store, self.is_complex)
        job = Job(model.name, read, self.parcels, design, geometry_of(store))
        start = partial(FitGraph, executor=executor, label=label)
        self.graph = start(job, model.options_from(settings))
        rotation = replace(job, model=ROTATION.name, read=reader(store, False))
        self._rotation = partial(start, rotation, SamplerOptions())

    def posterior(self, settings: FitOptions, progress: Progress | None = None) -> Posterior:
        """Sample all voxels of the mask, in the order of `parcels.voxels`."""
        traced = [self.parcels.rows[voxel] for voxel in settings.draws]
        return self.graph.posterior(self.model.options_from(settings), traced, progress)

    def maps(self, posterior: Posterior, settings: FitOptions) -> Columns:
        """A posterior's maps, with its active voxels and their clusters' family-wise p."""
        columns = complete(posterior.maps, self.threshold, settings.fdr, self.is_complex)
        graph = (lambda: self.graph) if self.model.resamples else self._rotation
        alpha = checked_alpha(settings, self.model)
        return with_family_wise(columns, self.parcels.voxels, graph, settings, alpha)
