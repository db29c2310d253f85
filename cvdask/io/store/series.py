"""The series store: complex64 as (parcel, voxel, time), one chunk a parcel.

That is version 1, which a series of one echo keeps. Version 2 has (parcel, voxel, echo, time), and
beside it the `combination` that turns each voxel's echoes into the series that models read. A
store of one echo is version 2 as well if its design needs that.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import zarr

from cvdask.core.notes import Note, note_attributes, stored_notes
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array, Design, Grid, Run, Series
from cvdask.io.store import arrays, upgrade
from cvdask.io.store.chunks import Chunks
from cvdask.io.store.design import needed_version, read_design, write_design
from cvdask.preprocess.echoes import SERIES, EchoWeights, combine

_SPACE = ("x", "y", "z")
_QUALITY: dict[str, tuple[str, ...]] = {"phase_before": ("time",), "phase_after": ("time",)}
_QUALITY |= dict.fromkeys(("mean", "tsnr", "t2star"), _SPACE) | {"mni": (*_SPACE, "axis")}
_ECHO_FIELDS = ("echo_times", "later_echoes")
_RUN_FIELDS = [item.name for item in fields(Run) if item.name not in ("parts", *_ECHO_FIELDS)]

WriteParcel = Callable[[int, Array], None]
"""Takes a parcel's number, and a row for each voxel: all times of each echo in turn."""


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a store holds beside the series' values."""

    series: Series
    """Read back from a store, its runs have no images."""
    labels: Array
    design: Design
    valid: Array
    """(time,) false at the volumes that ingest itself left out."""
    motion: Array | None
    """(time, 6) translations in millimetres, then rotations in radians."""
    quality: dict[str, Array]
    phase_corrected: bool
    settings: dict[str, Any]
    notes: Iterable[Note]
    phase_tied_to_design: bool = False
    """Release 0.1 corrected the phase for the stored design, and it serves no other."""
    registration: dict[str, Any] = field(default_factory=dict)
    """How `quality["mni"]` was found, or `why` it was not."""


@dataclass(frozen=True, eq=False)
class Store:
    """An opened store. It is small: the series stay on disk."""

    path: Path
    identity: str
    """The key of the ingest that wrote it, by which maps tell which store they came from."""
    contents: Contents
    mask_size: int
    """The voxels of the stored mask, even where a refit leaves some parcels out of the labels."""


def write_store(
    path: Path, identity: str, contents: Contents, fill: Callable[[Parcellation, WriteParcel], None]
) -> None:
    """Write a store. `fill` must write the chunk of every parcel."""
    group, parcels = zarr.open_group(path, mode="w-"), Parcellation(contents.labels)
    # Once this is gone, a worker that was given up for dead can no longer write to the store.
    with TemporaryDirectory(dir=path, ignore_cleanup_errors=True) as aside:
        fill(parcels, _create_series(path, Path(aside), group, parcels, contents))
    version = needed_version(contents.design) if contents.series.echo_count == 1 else 2
    write_contents(group, contents, identity, arrays.format_attributes("series", version))


def write_contents(
    group: zarr.Group, contents: Contents, identity: str, about: dict[str, Any]
) -> None:
    """Finish a store with all but its series. `about` has the attributes of its format."""
    arrays.write_array(group, "labels", contents.labels, *_SPACE)
    arrays.write_array(group, "valid", contents.valid, "time")
    if contents.motion is not None:
        arrays.write_array(group, "motion", contents.motion, "time", "parameter")
    for name, values in contents.quality.items():
        arrays.write_array(group, name, values, *_QUALITY[name])
    write_design(group, contents.design)
    grid = contents.series.grid
    # Last of all, so that a store that was cut short does not pass for one.
    group.update_attributes(
        about
        | {
            "identity": identity,
            "affine": grid.affine.tolist(),
            "space_code": int(grid.space_code),
            "slice_axis": int(grid.slice_axis),
            "runs": [_run_record(run) for run in contents.series.runs],
            "has_motion": contents.motion is not None,
            "quality": list(contents.quality),
            "phase_corrected": bool(contents.phase_corrected),
            "phase_tied_to_design": contents.phase_tied_to_design,
            "registration": contents.registration,
            "settings": contents.settings | contents.series.made_with | contents.design.made_with,
            **note_attributes(contents.notes),
        }
    )


def _run_record(run: Run) -> dict[str, Any]:
    record = {name: getattr(run, name) for name in _RUN_FIELDS}
    if run.later_echoes:
        later = [_run_record(echo) for echo in run.later_echoes]
        record |= {"echo_times": run.echo_times, "later_echoes": later}
    return record


def _create_series(
    path: Path, aside: Path, group: zarr.Group, parcels: Parcellation, contents: Contents
) -> WriteParcel:
    series, volumes = contents.series, len(contents.valid)
    runs, echoes = series.runs, series.echo_count
    if echoes == 1:
        _create_array(group, "series", parcels, time=volumes)
        return Chunks(path / "series", aside).write
    _create_array(group, "series", parcels, echo=echoes, time=volumes)
    _create_array(
        group, "combination", parcels, run=len(runs), sum=len(SERIES), term=2 * echoes + 1
    )
    weights = EchoWeights(contents.design, [run.echo_times for run in runs], series.has_phase)
    return partial(
        _write_echoes, Chunks(path / "series", aside), Chunks(path / "combination", aside), weights
    )


def _write_echoes(
    series: Chunks, combination: Chunks, weights: EchoWeights, number: int, rows: Array
) -> None:
    series.write(number, rows)
    combination.write(number, weights(rows.reshape(-1, *series.shape[1:])))


def _create_array(group: zarr.Group, name: str, parcels: Parcellation, **axes: int) -> None:
    longest = int(parcels.sizes.max())
    # Noise does not compress, but padding does.
    padded = longest > 1.25 * parcels.sizes.mean()
    group.create_array(
        name,
        shape=(len(parcels), longest, *axes.values()),
        chunks=(1, longest, *axes.values()),
        dtype="complex64",
        fill_value=complex(np.nan, np.nan),
        compressors=arrays.PACKED if padded else arrays.CHECKED,
        dimension_names=("parcel", "voxel", *axes),
    )


def open_store(path: Path) -> Store:
    """Read all of a store but the series' values."""
    path = path.resolve()
    group, read = arrays.open_group(path, "series", _READERS)
    with arrays.reading(path, "series"):
        contents, identity = read(group), str(group.attrs["identity"])
    return Store(path, identity, contents, int((contents.labels >= 0).sum()))


def read_contents(group: zarr.Group) -> Contents:
    """Read what `write_contents` stored."""
    about = upgrade.series_attributes(group.attrs)
    labels = arrays.read_array(group, "labels")
    x, y, z = labels.shape
    grid = Grid((x, y, z), np.array(about["affine"]), about["space_code"], about["slice_axis"])
    runs, design = tuple(_read_run(run) for run in about["runs"]), read_design(group)
    return Contents(
        series=Series(runs, grid, stored_valid=design.valid),
        labels=labels,
        design=design,
        valid=arrays.read_array(group, "valid"),
        motion=arrays.read_array(group, "motion") if about["has_motion"] else None,
        quality={name: arrays.read_array(group, name) for name in about["quality"]},
        phase_corrected=about["phase_corrected"],
        settings=about["settings"],
        registration=about["registration"],
        notes=stored_notes(about),
        phase_tied_to_design=about["phase_tied_to_design"],
    )


_READERS = {1: read_contents, 2: read_contents}


def _read_run(stored: dict[str, Any]) -> Run:
    values: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
    values["later_echoes"] = tuple(map(_read_run, stored.get("later_echoes", ())))
    return Run(parts=(), **values)


def read_parcels(
    path: Path, parcels: Parcellation, numbers: Iterable[int], *, every_sum: bool = False
) -> Iterator[Array]:
    """Each parcel's complex64 (voxel, time) series. A lost or damaged chunk is an error.

    Echoes come combined. With `every_sum` they give (sum, voxel, time), as in `echoes.SERIES`.
    """
    with arrays.reading(path, "series"):
        chunks = Chunks(path / "series")
        if len(chunks.shape) == 2:
            yield from (chunks.read(number)[: parcels.sizes[number]] for number in numbers)
            return
        runs: Any = zarr.open_group(path, mode="r").attrs["runs"]
        combinations, volumes = Chunks(path / "combination"), [run["volumes"] for run in runs]
        for number in numbers:
            size = parcels.sizes[number]
            combination = combinations.read(number)[:size, :, : None if every_sum else 1]
            sums = combine(chunks.read(number)[:size], combination, volumes)
            yield sums if every_sum else sums[0]
