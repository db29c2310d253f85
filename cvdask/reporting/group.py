"""A group's page."""

import json
from typing import Any

import numpy as np
import xarray as xr

from cvdask.core.group import MEAN_MEANING
from cvdask.core.paths import ResultPaths
from cvdask.diagnostics.clusters import find_clusters
from cvdask.diagnostics.findings import judge_group
from cvdask.diagnostics.mapped import Mapped, maps_in_mask
from cvdask.reporting import methods
from cvdask.reporting.page import write_page


def write_group_page(layout: ResultPaths, maps: xr.Dataset, background: Any = None) -> None:
    """Write the page and the cluster table of the group level's maps."""
    mapped = Mapped(**maps_in_mask(maps, layout.entities))
    design = json.loads(maps.attrs["group_design"])
    counts, meanings = mapped.counts, design["meanings"] if design["formula"] else None
    # What the design was made for comes before the mean.
    is_mean = [meaning == MEAN_MEANING for meaning in design["meanings"]]
    order = sorted(range(len(counts)), key=lambda k: (is_mean[k] or not counts[k], -counts[k]))
    shown = ("subjects", "between_subject_sd")
    write_page(
        layout,
        "group.html",
        mapped,
        [find_clusters(mapped, index) for index in range(len(mapped.conditions))],
        order=order,
        background=background,
        quality={name: np.fmax.reduce(mapped.columns[name], axis=1) for name in shown},
        paragraph=methods.group_paragraph(mapped, design),
        findings=judge_group(mapped, design["subjects"]),
        design=design,
        **({"formulas": meanings} if meanings else {}),
    )
