"""Whether subjects can be pooled: their effects must mean the same, and their heads must align."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array, Grid
from cvdask.core.settings import flag
from cvdask.core.text import listing
from cvdask.pipeline.subjects import Subjects, well_covered

_MAY_DIFFER = ("shift", "condition_column", "condition", "modulator")
"""Settings that may differ for a good reason, such as one subject's late trigger."""

_LEAST_OVERLAP, _GOOD_OVERLAP = 0.75, 0.85


def meaning(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """By their flags, the settings of a subject's maps that say what an effect is."""
    used = json.loads(attributes["settings"])
    found = {flag(name): used[name] for name in ("hrf", "high_pass", *_MAY_DIFFER)}
    found["--confound-columns"] = ", ".join(sorted(used["confound_columns"])) or "the default"
    for text in used["contrast"]:
        name, _, terms = "".join(text.split()).partition("=")
        found[f"--contrast {name}"] = terms
    return found


def check_agreement(meanings: Mapping[str, Mapping[str, Any]], cure: str, notes: Notes) -> None:
    """Refuse subjects whose settings give an effect another meaning, and say which differ."""
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for subject, settings in meanings.items():
        for what, value in settings.items():
            found[what][str(value or "none")].append(subject)
    for what, values in found.items():
        sides = "; ".join(f"{value} for {listing(names, 3)}" for value, names in values.items())
        text = f"The subjects were fitted with different values of {what}: {sides}."
        if len(values) > 1 and what in map(flag, _MAY_DIFFER):
            notes.warn("mixed-settings", text)
        elif len(values) > 1:
            raise InputError(f"{text} So their effects do not mean the same. {cure}")


def pooled(
    aligned: Sequence[tuple[Path, list[str]]], names: Sequence[str], grid: Grid, notes: Notes
) -> Subjects:
    """The results of `align_subject` as a group, if each mean image overlaps the others'."""
    files = [file for file, _ in aligned]
    total, covered = np.zeros((2, *grid.shape))
    for image in map(_silhouette, files):
        total += np.nan_to_num(image)
        covered += np.isfinite(image)
    overlaps = []
    for own in map(np.nan_to_num, map(_silhouette, files)):
        others = (total - own) / (len(files) - 1)
        overlaps.append(2 * np.minimum(own, others).sum() / max(own.sum() + others.sum(), 1e-30))
    worst = int(np.argmin(overlaps))
    finding = f"The mean image of {names[worst]} overlaps the others' by {overlaps[worst]:.2f}"
    if overlaps[worst] < _LEAST_OVERLAP:
        raise InputError(
            f"{finding}, where {_LEAST_OVERLAP} is the least for aligned heads. Mend its "
            "alignment, or leave it out."
        )
    if overlaps[worst] < _GOOD_OVERLAP:
        notes.warn("poor-overlap", f"{finding}. Check its alignment.")
    else:
        notes.say("overlap", f"The mean images overlap by {overlaps[worst]:.2f} or more.")
    mask, mean = well_covered(covered, len(files)), total / len(files)
    return Subjects(files, [conditions for _, conditions in aligned], grid, mask, mean)


def _silhouette(file: Path) -> Array:
    """The mean image over its typical brightness, capped, so that gain and coil hardly matter."""
    mean = np.abs(np.load(file, mmap_mode="r")[..., 0])
    values = mean[np.isfinite(mean)]
    return np.minimum(mean / max(np.median(values[values >= 0.5 * values.mean()]), 1e-30), 1)
