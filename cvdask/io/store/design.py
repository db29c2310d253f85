"""A design as a Zarr subgroup. The series and the maps each keep the one they were made with."""

from typing import Any

import numpy as np
import zarr

from cvdask.core.notes import note_attributes, stored_notes
from cvdask.core.records import Design, Timing
from cvdask.io.store.arrays import read_array, write_array
from cvdask.io.store.upgrade import with_note_codes

_DESIGN = {
    "task": ("group", "time", "condition"),
    "nuisance": ("time", "column"),
    "run": ("time",),
    "valid": ("time",),
}
_EVENTS = ("onset", "duration", "amplitude", "condition", "run")


def needed_version(design: Design | None) -> int:
    """The least format version of a store with this design. Version 1 has no tests or curves."""
    if design is None:
        return 1
    has_curves = design.timing is not None and design.timing.curves is not None
    return 2 if has_curves or any(len(rows) > 1 for rows in design.contrasts.values()) else 1


def write_design(parent: zarr.Group, design: Design) -> None:
    """Add the subgroup `design`. A contrast of one row is stored as a flat list."""
    timing = design.timing
    attributes = {
        "conditions": design.conditions,
        "nuisance_names": design.nuisance_names,
        "tr": design.tr,
        "slice_group": None if design.slice_group is None else design.slice_group.tolist(),
        "slice_axis": design.slice_axis,
        "contrasts": [
            [name, (matrix[0] if len(matrix) == 1 else matrix).tolist()]
            for name, matrix in design.contrasts.items()
        ],
        "hrf": timing and timing.hrf,
        **note_attributes(design.notes),
    }
    if any(design.basis):
        attributes["basis"] = design.basis
    if timing and timing.lags:
        attributes["lags"] = timing.lags
    if design.modulators:
        attributes["modulators"] = design.modulators
    if design.run_numbers:
        attributes["run_numbers"] = design.run_numbers
    group = parent.create_group("design", attributes=attributes)
    for name, dimensions in _DESIGN.items():
        write_array(group, name, getattr(design, name), *dimensions)
    if timing:
        events = np.column_stack([getattr(timing, name) for name in _EVENTS]).astype(float)
        write_array(group, "events", events, "event", "field")
        write_array(group, "sample_times", timing.sample_times, "group", "time")
        if timing.curves is not None:
            write_array(group, "curves", timing.curves, "basis", "lag")


def read_design(parent: Any) -> Design:
    """Read what `write_design` added."""
    group = parent["design"]
    about = group.attrs
    timing = None
    if about["hrf"]:
        onset, duration, amplitude, condition, run = read_array(group, "events").T
        times = read_array(group, "sample_times")
        curves = read_array(group, "curves") if "curves" in group else None
        condition, run = condition.astype(int), run.astype(int)
        hrf, lags = about["hrf"], tuple(about.get("lags", ()))
        timing = Timing(onset, duration, amplitude, condition, run, times, hrf, curves, lags)
    task, nuisance, run, valid = (read_array(group, name) for name in _DESIGN)
    return Design(
        conditions=tuple(about["conditions"]),
        task=task,
        nuisance=nuisance,
        nuisance_names=tuple(about["nuisance_names"]),
        run=run,
        valid=valid,
        tr=tuple(about["tr"]),
        slice_group=None if about["slice_group"] is None else np.array(about["slice_group"]),
        slice_axis=about["slice_axis"],
        contrasts={name: np.atleast_2d(weights) for name, weights in about["contrasts"]},
        basis=tuple(about.get("basis", Design.basis)),
        modulators=tuple(about.get("modulators", ())),
        run_numbers=tuple(about.get("run_numbers", ())),
        timing=timing,
        notes=stored_notes(with_note_codes(about)),
    )
