"""What a subject's page and a group's share: the headline, the viewer and the clusters."""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import ndimage

from cvdask.core.group import MEAN
from cvdask.core.paths import ResultPaths
from cvdask.core.records import Columns
from cvdask.core.words import count, quoted
from cvdask.diagnostics.clusters import Clusters, phase_patches
from cvdask.diagnostics.mapped import Mapped, SubjectMaps
from cvdask.diagnostics.peaks import cluster_table, peak_table
from cvdask.io.tables.writer import write_rows
from cvdask.reporting import methods, volumes
from cvdask.reporting.background import read_background
from cvdask.reporting.rendering import render

MOST_BYTES = 9_500_000
MOST_ROWS, MOST_ROWS_IN_ALL = 12, 1000
"""The clusters that the page lists for each condition, and for all. The TSV has every one."""

KINDS = {
    "magnitude_up": "magnitude up",
    "magnitude_down": "magnitude down",
    "phase": "mostly phase",
    "unsigned": "no sign",
}

TITLES = {
    "few-subjects": ("Few subjects", "subjects"),
    "timing": ("Timing", "timing"),
    "unconverged": ("Convergence", "images"),
    "family-wise": ("Error rate", "methods"),
    "null-check": ("Null check", "maps"),
    "phase-clusters": ("Veins or motion?", "phase"),
    "phase-alone": ("Veins or field changes", "phase"),
    "phase-lost": ("Lost with the phase", "phase"),
    "subject-checks": ("The subjects' checks", "subjects"),
    "subject-left-out": ("Left out", "subjects"),
    "condition-missing-in-subject": ("Fewer subjects", "subjects"),
    "echo-independent": ("Motion or inflow?", "echoes"),
    "template": ("MNI space", "template"),
    "outside-template": ("Brain mask", "template"),
    "motion": ("Motion", "motion"),
    "spikes": ("Spikes", "noise"),
    "noisy-phase": ("Phase", "noise"),
    "low-tsnr": ("Noise", "images"),
    "censoring": ("Censoring", "design"),
    "widespread": ("Widespread response", "maps"),
    "sensitivity": ("Sensitivity", "maps"),
    "of-the-fit": ("The fit", "quality"),
    "not-checked": ("Not checked", "quality"),
    "carried-over": ("Carried over", "quality"),
    "not-carried-over": ("Not checked again", "quality"),
}
"""By a finding's code, its title and the part of the page that shows it."""


def write_page(
    layout: ResultPaths,
    template: str,
    mapped: Mapped,
    clusters: Sequence[Clusters],
    *,
    order: Sequence[int],
    quality: Columns,
    paragraph: str,
    background: Any = None,
    **values: Any,
) -> None:
    """Write the page and the two tables. `order` ranks the conditions, and the first is opened.

    `quality` holds the (voxel,) images of the template's own panels, and `values` the rest.
    The maps lie over the image `background`, or else over the template or the mean image.
    """
    conditions = [_condition(mapped, index, found) for index, found in enumerate(clusters)]
    anatomy = read_background(background, mapped.grid, mapped.labels >= 0, mapped.mni)
    packer = volumes.Packer(mapped)
    viewer = packer.background(quality, anatomy) | {
        "first": order[0],
        "names": mapped.conditions,
        "peaks": [condition["peak"] for condition in conditions],
    }
    page = partial(
        render,
        template,
        ("slices.js", "layers.js", "sheets.js", "viewer.js", "sorting.js"),
        index_link=_index_link(layout),
        mapped=mapped,
        headline=headline(mapped),
        conditions=conditions,
        kinds=KINDS,
        titles=TITLES,
        peaks_name=layout.name("peaks.tsv"),
        table_name=layout.name("clusters.tsv"),
        paragraph=paragraph,
        references=methods.references(paragraph),
        **values,
    )
    room = MOST_BYTES - len(page(volumes=viewer))
    write_rows(layout.path("clusters.tsv"), cluster_table(mapped, clusters))
    write_rows(layout.path("peaks.tsv"), peak_table(mapped, clusters))
    layout.report.write_bytes(page(volumes=viewer | packer.conditions(order, room)))


def _index_link(layout: ResultPaths) -> str:
    """The way up to a batch's index. Only a batch's results have entities in their names."""
    keys = {entity.partition("-")[0] for entity in layout.entities.split("_")}
    depth = len(keys & {"sub", "ses"}) if "sub" in keys else 1
    return "../" * depth + "index.html" if layout.entities else ""


def headline(mapped: Mapped) -> str:
    """What responded."""
    main = [not _is_lag(mapped, name) for name in mapped.conditions]
    names = list(compress(mapped.conditions, main))
    found = list(compress(names, compress(mapped.counts, main)))
    if not found:
        return "No voxel responded."
    voxels = count(int(mapped.columns["active"][:, main].any(axis=1).sum()), "voxel")
    if "group_design" in mapped.attributes and found == [MEAN]:
        return f"{voxels} responded, on average over the subjects."
    if len(found) <= 3:
        return f"{voxels} responded to {quoted(found, 'or')}."
    if len(found) == len(names):
        return f"{voxels} responded in at least one of the {len(names)} maps."
    return f"{voxels} responded, in {len(found)} of the {len(names)} maps."


def _is_lag(mapped: Mapped, name: str) -> bool:
    return isinstance(mapped, SubjectMaps) and mapped.design.is_lag(name)


def _condition(mapped: Mapped, index: int, clusters: Clusters) -> dict[str, Any]:
    columns = mapped.columns
    active, led = columns["active"][:, index], mapped.phase_led[:, index]
    falls = mapped.change[:, index] < 0
    alone = columns.get("active_alone", columns["active"])[:, index]
    peak = clusters.peaks[0] if len(clusters) else _likeliest(mapped, index)
    sizes, peaks = phase_patches(mapped, index)
    voxels = {
        "active": active,
        "up": active & ~led & ~falls,
        "down": active & ~led & falls,
        "phase": active & led,
        "alone": alone,
        "gained": active & ~alone,
        "lost": alone & ~active,
    }
    return {k: int(chosen.sum()) for k, chosen in voxels.items()} | {
        "name": mapped.conditions[index],
        "scale": mapped.event_scale[index],
        "is_test": bool(mapped.is_test[index]),
        "conjoins": mapped.conjunctions.get(mapped.conditions[index]),
        "is_lag": _is_lag(mapped, mapped.conditions[index]),
        "clusters": len(clusters),
        "rows": clusters.rows(max(1, min(MOST_ROWS, MOST_ROWS_IN_ALL // len(mapped.conditions)))),
        "flagged": int((clusters.table["response"] == "phase").sum()),
        "peak": mapped.parcels.voxels[peak].tolist(),
        "patches": list(zip(sizes.tolist(), mapped.parcels.voxels[peaks].tolist(), strict=True)),
        "subjects": int(columns["subjects"][:, index].max()) if "subjects" in columns else None,
        "not_bold": _not_bold(mapped, index),
        "tie": None if mapped.phase_tie is None else mapped.phase_tie[index],
    }


def _not_bold(mapped: Mapped, index: int) -> tuple[int, list[int]] | None:
    """How many voxels change alike at every echo, and the one that most others surround."""
    if (flags := mapped.columns.get("echo_independent")) is None:
        return None
    voxels, image = mapped.parcels.voxels[flags[:, index] > 0], np.zeros(mapped.grid.shape)
    image[tuple(voxels.T)] = 1
    peak = np.unravel_index((image * ndimage.gaussian_filter(image, 1.5)).argmax(), image.shape)
    return len(voxels), [int(at) for at in peak]


def _likeliest(mapped: Mapped, index: int) -> int:
    """Where the viewer opens with nothing active: a voxel with a chance, or else the middle."""
    probability, voxels = mapped.columns["probability"][:, index], mapped.parcels.voxels
    if probability.max() > 0.25:
        return int(probability.argmax())
    return int(np.abs(voxels - voxels.mean(axis=0)).sum(axis=1).argmin())
