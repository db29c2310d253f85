"""Gathering the evidence on a fit, and writing its report."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from cvdask.compute.errands import run_errands
from cvdask.errors import InputError
from cvdask.io.store import Store, open_store
from cvdask.layout import Layout
from cvdask.maps import mark
from cvdask.notes import Notes
from cvdask.output.report.evidence import SHOWN, Evidence
from cvdask.output.report.summary import Summary, summarise
from cvdask.parcellation import Parcellation
from cvdask.pipeline.fit import REPORT_NULL_CHECKS, Fit, Fitter, null_check
from cvdask.pipeline.provenance import model_settings, repeat_arguments
from cvdask.prepare.surrogates import surrogate_design
from cvdask.records import Array, Design


def write_report(
    store: Store, fitted: Fit, layout: Layout, client: Any, label: str = ""
) -> Summary:
    """Write the page and the cluster table, and return the figures for a batch's index.

    All that reads series or draws runs on `client`'s workers or, given None, in this process.
    """
    maps = fitted.maps
    marked = _null_check(store, fitted, client, label)
    where = (slice(None), *Parcellation(store.contents.labels).voxels.T)
    columns = {name: maps[name].values[where].T for name in SHOWN if name in maps}
    if maps.attrs["data"] == "complex":
        columns["active_alone"] = _magnitude_alone(store, fitted, client, label)
    layout = replace(layout, folder=layout.folder.absolute())
    # The maps go by file: in a task's arguments they would fill the scheduler's memory.
    with TemporaryDirectory(prefix=".report-", dir=layout.folder) as scratch:
        saved = Path(scratch) / "columns.npz"
        np.savez(saved, allow_pickle=False, **columns)
        about = (dict(maps.attrs), marked, repeat_arguments(maps), label)
        draw = partial(_draw, store.path, saved, fitted.design, layout, *about)
        summary = run_errands(client, "report", label, [draw])[0]
    notes = Notes(maps.attrs["notes"])
    for text in summary["warnings"]:
        notes.warn(text)
    return summary


def summarise_fit(store: Store, fitted: Fit) -> Summary:
    """The figures for a batch's index, of a fit that gets no report."""
    counts = fitted.maps["active"].values.sum(axis=(1, 2, 3)).tolist()
    return summarise(store.contents, fitted.design, fitted.maps.attrs, counts)


def _null_check(store: Store, fitted: Fit, client: Any, label: str) -> list[int] | str:
    if "null_check" in fitted.maps.attrs:
        return [int(count) for count in fitted.maps.attrs["null_check"]]
    settings = model_settings(fitted.maps)
    if settings.null_checks == 0:
        return "It was turned off by --null-checks 0."
    try:
        surrogate_design(fitted.design, REPORT_NULL_CHECKS, settings.seed)
    except InputError:
        return "The design leaves too few degrees of freedom to add made-up conditions."
    return null_check(store, fitted.design, settings, client, label)


def _magnitude_alone(store: Store, fitted: Fit, client: Any, label: str) -> Array:
    """The voxels that the same model marks when it does not see the phase."""
    settings, label = model_settings(fitted.maps), f"magnitude-{label}".rstrip("-")
    fitter = Fitter(store, fitted.design, settings, client, label, magnitude_only=True)
    return mark(fitter.posterior(settings).maps["probability"], fitter.threshold, settings.fdr)


def _draw(
    path: Path,
    saved: Path,
    design: Design,
    layout: Layout,
    attributes: dict[str, Any],
    marked: list[int] | str,
    arguments: list[str],
    label: str,
) -> Summary:
    """The worker's part. Its imports are late, since the client has no use for them."""
    from cvdask.output.report.page import write_page
    from cvdask.pipeline.cluster_series import ClusterSeries
    from cvdask.pipeline.timing_check import check_timing

    store = open_store(path)
    with np.load(saved) as file:
        columns = dict(file)
    timing = check_timing(store, design)
    evidence = Evidence(
        store.contents, design, attributes, columns, marked, timing, arguments, label
    )
    return write_page(layout, evidence, ClusterSeries(store, evidence))
