"""Opening a series from its headers and sidecars, and reading a mask or an atlas."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.options import SeriesOptions
from cvdask.core.records import Array, Encoding, Grid, Run, Series
from cvdask.core.resampling import resample_nearest, world_points
from cvdask.io.bids.sidecars import read_sidecar
from cvdask.io.nifti import timing
from cvdask.io.nifti.echoes import MAX_ECHOES, Opened, join_echoes
from cvdask.io.nifti.files import MAX_VOLUMES, dimensions, open_image, read_volume
from cvdask.io.nifti.grids import SAME_PLACE, grid_of, in_units_of, separation, shape_text
from cvdask.io.nifti.pairing import check_headers
from cvdask.io.nifti.phase_units import stated_units

MIN_VOLUMES = 10
MAX_RUNS = 100
MAX_SLICE_VALUES = 2**29
"""Voxels of one slice times volumes of all runs: what must be in memory at once."""

_ENCODINGS: dict[tuple[str, ...], Encoding] = {
    ("mag",): "magnitude",
    ("mag", "phase"): "polar",
    ("real", "imag"): "cartesian",
    ("complex",): "complex",
}
_PARTS = {
    "mag": "magnitude",
    "phase": "phase",
    "real": "real",
    "imag": "imaginary",
    "complex": "complex",
}
_REALIGNABLE = 10.0
"""Voxels by which the headers of runs may differ, when registration is to line them up."""


def open_series(
    options: SeriesOptions,
    *,
    slice_timing: bool,
    register_runs: bool,
    derivatives: str | None = None,
) -> Series:
    """Check the series that `options` name, without reading their volumes.

    `slice_timing` reads the slices' times. `register_runs` admits runs that lie a little apart.
    `derivatives` may hold the echoes from which tedana made a series.
    """
    flags = _given_flags(options)
    notes = Notes()
    opened = [
        _open_run(flags, sources, options, slice_timing, derivatives, notes)
        for sources in zip(*(getattr(options, f) for f in flags), strict=True)
    ]
    opened = join_echoes(opened, options.echo_time, notes)
    runs, grid = tuple(each.run for each in opened), opened[0].grid
    _check_count(len(runs), "runs", MAX_RUNS)
    for each in opened[1:]:
        _check_pooling(runs[0], grid, each.run, each.grid, register_runs, notes)
    _check_total(runs, grid)
    files = [run.parts[0].get_filename() for run in runs]
    if twice := [name for name in files if name and files.count(name) > 1]:
        notes.warn(
            "repeated-run",
            f"{twice[0]} is given as more than one run, which overstates the evidence.",
        )
    if grid.slice_axis != 2:
        notes.say(
            "slice-axis",
            f"Slices lie along the image's {('first', 'second')[grid.slice_axis]} axis.",
        )
    if not grid.space_code and runs[0].parts[0].affine is not None:
        notes.say(
            "no-orientation", "The header gives no orientation, so left and right are unknown."
        )
    return Series(runs, grid, tuple(notes))


def read_labels(source: Any, grid: Grid, what: str, notes: Notes) -> Array:
    """A "mask" (as 0 and 1) or an "atlas" (as its labels) on `grid`, in int32."""
    image, name = open_image(source, what)
    called = name if name.startswith("the ") else f"the {what} {name}"
    subject = "T" + called[1:]
    if dimensions(image)[1] > 1 or image.dataobj.dtype.kind == "c":
        raise InputError(
            f"{subject} is {shape_text(image.shape)} of {image.dataobj.dtype.name}. "
            "Give one 3D volume of real numbers."
        )
    values = np.nan_to_num(read_volume(image, name), posinf=0, neginf=0)
    labels = _as_mask(values, subject, notes) if what == "mask" else _as_atlas(values, subject)
    if not labels.any():
        raise InputError(f"{subject} is empty: no voxel is above 0. Give another.")
    own = in_units_of(grid, grid_of(image, name))
    placed = bool(own.space_code and grid.space_code)
    if own.shape == grid.shape and not (placed and separation(grid, own) > SAME_PLACE):
        return labels
    if not placed:
        raise InputError(
            f"{subject} is {shape_text(own.shape)} and the series is {shape_text(grid.shape)}, "
            "and one of them has no orientation to resample by. Give it on the series' grid."
        )
    moved = resample_nearest(labels, own, world_points(grid), ties_up=True)
    if not moved.any():
        raise InputError(f"{subject} does not overlap the series. Give one in the series' space.")
    notes.say(
        "resampled-labels", f"{subject} is on another grid, and was resampled by nearest neighbour."
    )
    if own.shape == grid.shape and np.array_equal(own.affine, np.eye(4)):
        notes.warn(
            "identity-affine",
            f"{subject} has the series' shape, and an identity affine. If it was drawn on the "
            "series' voxels, save it with the series' affine.",
        )
    share = _extent(moved, grid) / _extent(labels, own)
    if share < 0.5:
        notes.warn(
            "labels-outside-series",
            f"Only {share:.0%} of {called} lies in the series. Are they in one space?",
        )
    return moved


def _extent(labels: Array, grid: Grid) -> float:
    return float(np.count_nonzero(labels) * abs(np.linalg.det(grid.affine)))


def _as_mask(values: Array, subject: str, notes: Notes) -> Array:
    top = values.max()
    if 0.5 < top < 1.001 and ((values > 1e-3) & (values < top - 1e-3)).any():
        notes.say("fractional-mask", f"{subject} holds fractions. Voxels of 0.5 or more are in it.")
        return (values >= 0.5).astype(np.int32)
    # A header's scaling can leave a trace where there was a 0.
    return (values > (1e-4 * min(top, 1.0) if top > 0 else 0)).astype(np.int32)


def _as_atlas(values: Array, subject: str) -> Array:
    labels = np.rint(values)
    if np.abs(values - labels).max() > 0.05 or labels.min() < 0 or labels.max() >= 2**31:
        raise InputError(
            f"{subject} holds values that are not labels. Give whole numbers from 0, and "
            "resample an atlas only by nearest neighbour."
        )
    return labels.astype(np.int32)


def _given_flags(options: SeriesOptions) -> tuple[str, ...]:
    flags = tuple(name for name in _PARTS if getattr(options, name))
    if flags not in _ENCODINGS:
        given = " with ".join(f"--{name}" for name in flags)
        raise InputError(
            (f"{given} is not a series. " if flags else "No series was given. ")
            + "Give --mag (with --phase if you have it), or --real with --imag, or --complex."
        )
    counts = [len(getattr(options, name)) for name in flags]
    if counts[0] != counts[-1]:
        raise InputError(
            f"There are {counts[0]} --{flags[0]} and {counts[1]} --{flags[1]}. "
            "Give one of each for every run, in the same order."
        )
    _check_count(counts[0], "series", MAX_RUNS * MAX_ECHOES)
    if options.phase_units and "phase" not in flags:
        raise InputError("--phase-units has no use without --phase. Remove it.")
    return flags


def _check_count(given: int, what: str, most: int) -> None:
    if given > most:
        raise InputError(f"{given} {what} are past the limit of {most}. Fit fewer at once.")


def _open_run(
    flags: tuple[str, ...],
    sources: Sequence[Any],
    options: SeriesOptions,
    slice_timing: bool,
    derivatives: str | None,
    notes: Notes,
) -> Opened:
    images, names = zip(*map(_open_part, sources, flags), strict=True)
    paths = [
        source if isinstance(source, str | os.PathLike) else image.get_filename()
        for source, image in zip(sources, images, strict=True)
    ]
    sidecars = [read_sidecar(path) if path else {} for path in paths]
    check_headers(flags, images, names, sidecars)
    image, name = images[0], names[0]
    sidecar: timing.Sidecar = {key: value for part in sidecars[::-1] for key, value in part.items()}
    if paths[0]:
        sidecar = timing.with_source_timing(sidecar, Path(paths[0]), derivatives, notes)
    grid = grid_of(image, name, notes)
    grid = replace(grid, slice_axis=timing.slice_axis(sidecar, image, grid, name))
    tr = timing.repetition_time(options.tr, sidecar, image, name, notes)
    units = options.phase_units or (stated_units(sidecars[1]) if "phase" in flags else None)
    sidecar = timing.with_unstated_correction(sidecar, image.get_filename(), tr, notes)
    start = timing.start_time(sidecar, name, notes)
    slice_times = None
    if slice_timing:
        slice_times = timing.slice_times(sidecar, grid, tr, start, name, notes)
    run = Run(
        encoding=_ENCODINGS[flags],
        parts=images,
        names=names,
        volumes=dimensions(image)[1],
        tr=tr,
        start_time=start,
        slice_times=slice_times,
        phase_units=units,
    )
    return Opened(run, grid, sidecar)


def _open_part(source: Any, flag: str) -> tuple[Any, str]:
    image, name = open_image(source, _PARTS[flag])
    volumes = dimensions(image)[1]
    if volumes == 1:
        raise InputError(
            f"{name} is a single 3D volume ({shape_text(image.shape)}), not a time series. "
            "Give a 4D image of x, y, z and time; for one slice, z has length 1."
        )
    if volumes < MIN_VOLUMES:
        raise InputError(
            f"{name} has only {volumes} volumes, too few to fit. "
            f"Give a run of at least {MIN_VOLUMES}, with time as its last axis."
        )
    is_complex = image.dataobj.dtype.kind == "c"
    if is_complex and flag != "complex":
        raise InputError(f"{name} holds complex values. Give it with --complex, not --{flag}.")
    if flag == "complex" and not is_complex:
        raise InputError(
            f"{name} holds real values, not complex ones. "
            "Give it with --mag and --phase, or with --real and --imag."
        )
    return image, name


def _check_pooling(
    first: Run, grid: Grid, run: Run, other: Grid, register_runs: bool, notes: Notes
) -> None:
    pair = f"{first.names[0]} and {run.names[0]}"
    cure = "Fit the runs apart, or put them on one grid."
    if other.shape != grid.shape:
        shapes = f"{shape_text(grid.shape)} and {shape_text(other.shape)}"
        raise InputError(f"The runs {pair} are on different grids, {shapes}. {cure}")
    if other.slice_axis != grid.slice_axis:
        raise InputError(f"The runs {pair} were sliced along different axes. {cure}")
    apart = separation(grid, other)
    if apart <= SAME_PLACE:
        return
    near = apart <= _REALIGNABLE and np.allclose(grid.voxel_size, other.voxel_size, rtol=1e-3)
    if not (near and register_runs):
        raise InputError(
            f"The runs {pair} are on different grids: their affines are up to {apart:.2f} "
            f"voxels apart. {'Give --motion-correction, or fit them apart.' if near else cure}"
        )
    notes.say(
        "affines-differ", "The runs' affines differ a little. The maps are on the first run's grid."
    )


def _check_total(runs: Sequence[Run], grid: Grid) -> None:
    volumes = sum(run.volumes for run in runs)
    plane = math.prod(grid.shape) // grid.shape[grid.slice_axis] * len(runs[0].echoes)
    if volumes > MAX_VOLUMES or plane * volumes > MAX_SLICE_VALUES:
        raise InputError(
            f"The series that starts with {runs[0].names[0]} has {volumes:,} volumes of "
            f"{plane:,} voxels a slice, counting each echo, past the limit of {MAX_VOLUMES:,} "
            f"volumes or {MAX_SLICE_VALUES:,} values a slice. Crop it, or fit fewer runs at once."
        )
