"""The page of a subject's maps in T1w or a template's space."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cvdask.core.paths import ResultPaths
from cvdask.diagnostics.clusters import find_clusters
from cvdask.diagnostics.findings import judge_resampled
from cvdask.diagnostics.mapped import Mapped, maps_in_mask
from cvdask.diagnostics.summary import Summary
from cvdask.reporting import methods
from cvdask.reporting.page import write_page


def write_space_page(
    layout: ResultPaths,
    maps: xr.Dataset,
    source: ResultPaths,
    steps: Sequence[Mapping[str, object]],
    summary: Summary,
    background: Any,
) -> None:
    """Write the page and the cluster table. `source` is the fit, and `summary` has its checks."""
    as_one_parcel = maps.assign(parcel=maps["parcel"].clip(max=0))  # Small ones may be lost.
    mapped = Mapped(**maps_in_mask(as_one_parcel, layout.entities))
    write_page(
        layout,
        "space.html",
        mapped,
        [find_clusters(mapped, index) for index in range(len(mapped.conditions))],
        order=np.argsort(np.negative(mapped.counts), kind="stable").tolist(),
        quality={},
        paragraph=methods.space_paragraph(mapped),
        background=background,
        findings=judge_resampled(mapped, summary),
        has_anatomy=background is not None or mapped.mni is not None,
        steps=steps,
        source_report=source.report.name,
    )
