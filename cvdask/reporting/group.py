"""A group's page."""

import json
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from cvdask.core.group import MEAN_MEANING
from cvdask.core.paths import ResultPaths
from cvdask.diagnostics.clusters import find_clusters
from cvdask.diagnostics.findings import judge_group
from cvdask.diagnostics.mapped import Mapped, maps_in_mask
from cvdask.diagnostics.results import Finding
from cvdask.reporting import methods
from cvdask.reporting.page import write_page


def write_group_page(
    layout: ResultPaths, maps: xr.Dataset, background: Any = None
) -> list[Finding]:
    """Write the page and the tables of the group level's maps. Gives the page's findings."""
    mapped = Mapped(**maps_in_mask(maps, layout.entities))
    design = json.loads(maps.attrs["group_design"])
    counts, meanings = mapped.counts, design["meanings"] if design["formula"] else None
    # What the design was made for comes before the mean.
    is_mean = [meaning == MEAN_MEANING for meaning in design["meanings"]]
    order = sorted(range(len(counts)), key=lambda k: (is_mean[k] or not counts[k], -counts[k]))
    shown = ("subjects", "between_subject_sd")
    findings = judge_group(mapped, design["subjects"])
    write_page(
        layout,
        "group.html",
        mapped,
        [find_clusters(mapped, index) for index in range(len(mapped.conditions))],
        order=order,
        background=background,
        quality={name: np.fmax.reduce(mapped.columns[name], axis=1) for name in shown},
        paragraph=methods.group_paragraph(mapped, design),
        findings=findings,
        design=design | _short_rows(design["rows"]),
        **({"formulas": meanings} if meanings else {}),
    )
    return findings


def _short_rows(rows: list[str]) -> dict[str, Any]:
    """The rows' names without the file or the folder that they share, which is their `source`."""
    volumes, _, files = zip(*(row.partition(" of ") for row in rows), strict=True)
    if len(set(files)) == 1 and files[0]:
        return {"rows": volumes, "source": files[0]}
    folders = [PurePath(row).parent for row in rows]
    shared = (each for each in (folders[0], *folders[0].parents) if each.name)
    folder = next((str(k) for k in shared if all(f.is_relative_to(k) for f in folders)), "")
    return {"rows": [row.removeprefix(f"{folder}/") for row in rows], "source": folder}
