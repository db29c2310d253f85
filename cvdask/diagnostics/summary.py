"""The few figures by which one fit is compared with others."""

import json
from typing import Any

import numpy as np

from cvdask.core.notes import Note, stored_notes
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array, Design
from cvdask.diagnostics.results import Diagnostics, NullCheck, SeriesQuality
from cvdask.io.store.series import Contents

HEAD_RADIUS = 50.0
"""Millimetres: turns a rotation into a distance."""

Summary = dict[str, Any]

NOT_CHECKED = (
    "Timing, noise, motion, veins and the magnitude-only refit were not checked. "
    "Fit again without --no-report."
)


def quality_of(contents: Contents) -> SeriesQuality:
    """What the checks and the page need of a series store."""
    images = contents.quality
    tsnr = images["tsnr"][tuple(Parcellation(contents.labels).voxels.T)]
    phases = [images[name] for name in ("phase_before", "phase_after") if name in images]
    mean_phase = np.array(phases) if phases else None
    return SeriesQuality(
        contents.series.has_phase, images["mean"], tsnr, contents.motion, mean_phase
    )


def summarise(
    quality: SeriesQuality,
    design: Design,
    attributes: dict[str, Any],
    counts: list[int],
    checks: Diagnostics | None = None,
) -> Summary:
    """JSON values. The warnings are those of the maps' notes, and then those of any checks."""
    moved, null = displacement(quality.motion, design), attributes.get("null_check")
    warnings = [(note.code, note.text) for note in stored_notes(attributes) if note.is_warning]
    unchecked, is_sampled = [NOT_CHECKED], attributes["posterior"] == "sampled"
    if checks is not None:
        unchecked = [each.text for each in checks.findings if each.level == "skip"]
        noted = {code for code, _ in warnings}
        found = [each for each in checks.findings if each.level == "warn"]
        warnings += [(each.code, each.text) for each in found if each.code not in noted]
        null = checks.null_check.in_mask if isinstance(checks.null_check, NullCheck) else None
    return {
        "voxels": len(quality.tsnr),
        "active": dict(zip(design.contrasts, counts, strict=True)),
        "tsnr": float(np.median(np.nan_to_num(quality.tsnr))),
        "motion": None if moved is None else float(np.nanmean(moved)),
        "censored": float(1 - design.valid.mean()),
        "unconverged": len(attributes["unconverged_parcels"]) if is_sampled else None,
        "null_check": null,
        "template_match": json.loads(attributes.get("registration", "{}")).get("match"),
        "warnings": [text for _, text in warnings],
        "warning_codes": [code for code, _ in warnings],
        "unchecked": unchecked,
    }


def warnings_of(summary: Summary) -> list[Note]:
    """A summary's warnings as notes."""
    return list(map(Note.warning, summary["warning_codes"], summary["warnings"]))


def displacement(motion: Array | None, design: Design) -> Array | None:
    """Framewise displacement in millimetres; NaN where no fitted volume comes before."""
    if motion is None:
        return None
    steps = np.abs(np.diff(motion, axis=0)) @ np.repeat([1, HEAD_RADIUS], 3)
    follows = (np.diff(design.run) == 0) & design.valid[1:] & design.valid[:-1]
    return np.concatenate([[np.nan], np.where(follows, steps, np.nan)]) if follows.any() else None
