"""Fitting a model to a store."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from cvdask.compute.executor import Executor
from cvdask.compute.graph import Progress
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.conjunctions import parse_conjunctions, with_conjunctions
from cvdask.core.errors import InputError
from cvdask.core.maps import (
    build_draws,
    build_maps,
    declare_active,
    with_design_coordinates,
    with_mni,
)
from cvdask.core.masked import active_counts, columns_of
from cvdask.core.notes import Notes, stored_notes
from cvdask.core.options import SamplerOptions
from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Array, Columns, Design
from cvdask.core.settings import FitOptions, Settings
from cvdask.core.variables import MCSE_LIMIT
from cvdask.design.contrasts import with_conjoined
from cvdask.design.hrf_family import with_hrfs
from cvdask.design.surrogates import surrogate_design
from cvdask.design.typical_event import event_scale
from cvdask.diagnostics.summary import quality_of, summarise
from cvdask.io.store.maps import read_fitted_design, read_maps, write_dataset
from cvdask.io.store.reduction import ReducedStore, open_reduction
from cvdask.io.store.series import Store, open_store
from cvdask.pipeline.adapt import adapt_design, describe_hrfs, describe_noise_regressors
from cvdask.pipeline.attributes import provenance
from cvdask.pipeline.fitter import Fitter
from cvdask.pipeline.model_checks import check_series, check_tests
from cvdask.pipeline.refits import Refits
from cvdask.pipeline.work import Facts, Work

Choose = Callable[[Store], tuple[Design, Settings]]
"""Gives the design to fit a store with, and the settings, less contrasts that it can't have."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The maps, the design behind them, and any draws that were asked for."""

    maps: xr.Dataset
    design: Design
    draws: xr.Dataset | None = None

    @cached_property
    def voxel_design(self) -> Design:
        """The design with each voxel's learned HRF, if any. Refits and residuals need this one."""
        if not self.design.learns_hrf:
            return self.design
        return with_hrfs(self.design, self.maps["latency"].values, self.maps["hrf_width"].values)

    @classmethod
    def read(cls, layout: ResultPaths) -> "Fit":
        """The stored maps, with their design."""
        return cls(read_maps(layout.maps), read_fitted_design(layout.maps))


def fit_stage(choose: Choose, work: Work, out: ResultPaths) -> Facts:
    """Write the maps, and any draws. If only contrasts have changed, the other maps are copied."""
    store = store_to_fit(work)
    design, settings = choose(store)
    if settings.background is not None and settings.report:  # A wrong one would waste the fit.
        from cvdask.reporting.background import read_background

        contents = store.contents
        read_background(
            settings.background,
            contents.series.grid,
            contents.labels >= 0,
            contents.quality.get("mni"),
        )
    copies = work.refit is not None and {*work.refit} <= {"contrast", "test"} and not settings.draws
    fitted = fit_store(
        store,
        design,
        settings,
        work.client,
        label=out.entities,
        progress=lambda done, total: work.tell(done=done, total=total),
        notes=work.notes,
        earlier=Fit.read(work.published) if copies and isinstance(store, ReducedStore) else None,
        meanwhile=partial(_begin_refits, work, settings),
    )
    write_dataset(out.maps, fitted.maps, "maps", fitted.design)
    if fitted.draws is not None:
        write_dataset(out.path("draws.zarr"), fitted.draws, "draws")
    attributes, counts = fitted.maps.attrs, active_counts(fitted.maps)
    summary = summarise(quality_of(store.contents), fitted.design, attributes, counts)
    parcels = int(store.contents.labels.max()) + 1
    return {"summary": summary, "parcels": parcels, "notes": stored_notes(attributes)}


def _begin_refits(work: Work, settings: Settings, design: Design, adapted: Design) -> None:
    """A model learns in one task, so the other workers can begin the next stage's checks."""
    is_idle = work.client is not None and CATALOGUE[settings.model].learns
    if is_idle and "diagnose" in work.coming and "ingest" in work.usable:
        store, label = open_store(work.files.series), work.files.entities
        work.begun["diagnose"] = Refits(store, design, adapted, settings, work.client, label)


def store_to_fit(work: Work) -> Store:
    """The reduction if it is current, or else the series. Surrogate designs need the series."""
    if "reduce" in work.usable and not work.settings.null_checks:
        return open_reduction(work.files.reduction)
    return open_store(work.files.series)


def fit_store(
    store: Store,
    design: Design,
    settings: Settings,
    client: Any,
    *,
    label: str = "",
    progress: Progress | None = None,
    notes: Notes | None = None,
    earlier: Fit | None = None,
    meanwhile: Callable[[Design, Design], None] = lambda design, adapted: None,
) -> Fit:
    """Fit `settings.model`, on `client` or, given None, in this process.

    `label` names the subject in task names, and `notes` holds what has been said already.
    `earlier` is a fit of this store with these settings of the model: its maps are not made again.
    `meanwhile` gets the design, without and with any learned HRFs, once the tasks have begun.
    """
    contents = store.contents
    outdated = set(contents.design.notes) - set(design.notes)
    stored = [note for note in contents.notes if note not in outdated]
    notes = Notes([*stored, *design.notes, *(notes or ())])
    check_series(settings, contents.series, notes)
    check_tests(settings, design, notes)
    _check_traced(settings, contents.labels)
    conjunctions = parse_conjunctions(settings.conjunction, design.contrasts)
    adapted, hrfs = adapt_design(store, design, settings, client, label)
    describe_hrfs(hrfs, notes)
    describe_noise_regressors(adapted, settings, notes)
    design = design.with_noise_regressors(adapted.noise_regressors)
    new = replace(adapted, contrasts=_missing(design, earlier))
    fitter = Fitter(store, new, settings, Executor(client), label)
    meanwhile(design, adapted)
    options = fitter.model.options_from(settings)
    active = partial(declare_active, threshold=fitter.threshold, fdr=settings.fdr)
    changes, chosen = fitter.model.tune(options, fitter.graph.posterior, active, notes)
    settings = replace(settings, **changes)
    posterior = fitter.posterior(settings, progress)
    parcels, names = fitter.parcels, list(design.contrasts)
    columns = fitter.maps(posterior, settings)
    if earlier:
        columns = _with_earlier(columns, list(new.contrasts), earlier.maps, names, parcels.voxels)
    columns = with_conjunctions(columns, names, conjunctions) | hrfs
    traced_names, design = names, with_conjoined(design, conjunctions)
    names = list(design.contrasts)
    columns["mean_image"] = contents.quality["mean"][tuple(parcels.voxels.T)]
    if "t2star" in contents.quality:
        columns["t2star"] = contents.quality["t2star"][tuple(parcels.voxels.T)]
    findings: dict[str, Any] = {
        "data": "complex" if fitter.is_complex else "magnitude",
        "unconverged_parcels": unconverged_parcels(columns, parcels, options, notes),
    }
    if settings.null_checks:
        findings["null_check"] = _null_check(store, new, settings, client, label)
        notes.say(
            "null-check",
            f"Null check: surrogate regressors activated "
            f"{', '.join(map(str, findings['null_check']))} of {len(parcels.voxels):,} voxels.",
        )
    attributes = provenance(store, design, settings, settings, notes) | findings | chosen
    learned = fitter.graph.learned_attributes()
    ties = learned.pop("phase_tie", None)
    maps = build_maps(columns, names, parcels, contents.series.grid, learned | attributes)
    if "mni" in contents.quality:
        maps = with_mni(maps, contents.quality["mni"])
    if ties is not None:
        known = earlier.maps["phase_tie"].to_series().to_dict() if earlier else {}
        known |= dict(zip(new.contrasts, ties, strict=True))
        maps = with_design_coordinates(maps, phase_tie=[known.get(name, 0.0) for name in names])
    maps = with_design_coordinates(
        maps,
        event_scale=[event_scale(design, name) for name in names],
        is_test=[len(rows) > 1 or k in conjunctions for k, rows in design.contrasts.items()],
    )
    if conjunctions:
        maps = with_design_coordinates(maps, is_conjunction=[k in conjunctions for k in names])
    if not settings.draws:
        return Fit(maps, design)
    traced = parcels.voxels[np.unique([parcels.rows[voxel] for voxel in settings.draws])]
    return Fit(maps, design, build_draws(posterior.draws, traced, traced_names))


def _missing(design: Design, earlier: Fit | None) -> dict[str, Array]:
    """The contrasts that an earlier fit lacks, or else the first: a fit needs one."""
    known, pairs = earlier.design.contrasts if earlier else {}, list(design.contrasts.items())
    return dict([(k, v) for k, v in pairs if not np.array_equal(known.get(k, ()), v)] or pairs[:1])


def _with_earlier(
    columns: Columns, fitted: list[str], earlier: xr.Dataset, names: list[str], voxels: Array
) -> Columns:
    """The columns of all `names`, from those of the `fitted` ones and from earlier maps."""
    order = [*fitted, *earlier["condition"].values.tolist()]
    return {
        key: np.hstack([values, columns_of(earlier[key], voxels)])[:, list(map(order.index, names))]
        for key, values in columns.items()
        if key in earlier
    }


def _null_check(
    store: Store, design: Design, settings: FitOptions, client: Any, label: str
) -> list[int]:
    """How many voxels each surrogate regressor activates, when fitted beside the true ones."""
    surrogates = surrogate_design(design, settings.null_checks or 0, settings.seed)
    settings = replace(settings, draws=())
    fitter = Fitter(store, surrogates, settings, Executor(client), f"null-{label}".rstrip("-"))
    return fitter.maps(fitter.posterior(settings), settings)["active"].sum(axis=0).tolist()


def _check_traced(settings: FitOptions, labels: Array) -> None:
    for voxel in settings.draws:
        if (np.array(voxel) >= labels.shape).any() or labels[voxel] < 0:
            raise InputError(
                f"--draws {','.join(map(str, voxel))} is outside the mask. Give the indices, "
                f"from 0, of a fitted voxel of the {' x '.join(map(str, labels.shape))} grid."
            )


def unconverged_parcels(
    columns: Columns, parcels: Parcellation, options: SamplerOptions, notes: Notes
) -> list[int]:
    """The numbers of the parcels whose chains fell short, with a warning if there are any."""
    if "converged" not in columns:
        return []
    numbers = np.repeat(np.arange(len(parcels)), parcels.sizes)
    flagged = np.unique(numbers[~columns["converged"].all(axis=1)]).tolist()
    if flagged:
        notes.warn(
            "unconverged",
            f"{len(flagged):,} of {len(parcels):,} parcels did not converge within "
            f"{options.iteration_cap:,} iterations (Monte Carlo error above {MCSE_LIMIT}, or "
            "chains that disagree). The map `converged` shows where. Raise --max-iterations.",
        )
    return flagged
