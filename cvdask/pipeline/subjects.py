"""The subjects' effects on one grid, in scratch files that the group's tasks read."""

import uuid
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from cvdask.core.errors import InputError
from cvdask.core.maps import grid_of
from cvdask.core.notes import Notes
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Array, Grid
from cvdask.core.resampling import resample_nearest
from cvdask.core.text import listing
from cvdask.io.spaces.chain import TransformChain
from cvdask.io.store.maps import read_maps
from cvdask.pipeline.resample import check_coverage, source_points

UNUSED = "\n"
"""In `Subjects.conditions`, the name of columns that are not to be fitted."""


@dataclass(frozen=True, eq=False)
class Subjects:
    """The maps of the design's rows, on one grid. Workers read their own voxels from the files."""

    files: list[Path]
    """(x, y, z, column) arrays: an image, then each condition's effect and variance."""
    conditions: list[list[str]]
    """Those of each file."""
    grid: Grid
    mask: Array
    mean: Array
    """The image that the maps are shown on."""


def well_covered(covered: Array, count: int) -> Array:
    """A group's default mask, from how many of `count` maps have each voxel: half, and two."""
    return covered >= max(2, count / 2)


def align_subject(
    source: Any, grid: Grid, chain: TransformChain, folder: Path
) -> tuple[Path, list[str]]:
    """Save a subject's maps, or their store's, on `grid`. Returns the file, and the conditions.

    The nearest voxel is taken, as an interpolated effect would no longer have its variance.
    """
    maps = read_maps(source) if isinstance(source, Path) else source
    if "is_test" in maps:  # A joint test has no effect to combine.
        maps = maps.isel(condition=np.flatnonzero(~maps["is_test"].values))
    own, effect = grid_of(maps), maps["effect"].values
    columns = np.stack([effect, maps["effect_variance"].values], axis=1).reshape(-1, *own.shape)
    columns = np.concatenate([maps["mean_image"].values[None], columns])
    values = np.moveaxis(columns, 0, -1).astype(np.float32)
    aligned = resample_nearest(values, own, source_points(maps, chain, grid), fill=np.nan)
    check_coverage(
        maps,
        np.isfinite(aligned[..., 0]),
        grid,
        str(source) if isinstance(source, Path) else "a subject's maps",
    )
    return save_aside(aligned, folder), maps["condition"].values.tolist()


def shared_conditions(who: Sequence[str], conditions: list[list[str]], notes: Notes) -> list[str]:
    """The conditions and contrasts that two subjects or more have. They go by name."""
    counts = Counter(name for names in conditions for name in names if name != UNUSED)
    if max(counts.values()) < 2:
        raise InputError(
            f"{who[0]} shares no condition with another subject. "
            "Name the conditions alike in the events files."
        )
    lacking: dict[str, list[str]] = defaultdict(list)
    for name in (name for name, count in counts.items() if count < len(who)):
        others = [each for each, own in zip(who, conditions, strict=True) if name not in own]
        lacking[listing(others, width=None)].append(name)
    for listed, names in lacking.items():
        count = counts[names[0]]
        outcome = (
            f"of {count} of the {len(who)} fits"
            if count > 1
            else "left out, as only one fit has that"
        )
        notes.warn(
            "condition-missing-in-subject",
            f"The group's maps of {listing(map(repr, names))} are {outcome}. Lacking: {listed}. "
            "If the events only spell it otherwise, spell it alike, and run both levels again.",
        )
    return [name for name, count in counts.items() if count >= 2]


def save_aside(values: Array, folder: Path) -> Path:
    """Save one of `Subjects.files` under a new name, so that its task may run twice."""
    np.save(file := folder / f"{uuid.uuid4().hex}.npy", values)
    return file


def smooth(file: Path, widths: Array) -> Path:
    """A subject's effects, smoothed among the voxels that have one. `widths` are SDs in voxels."""
    steps = [np.arange(-np.ceil(4 * width), np.ceil(4 * width) + 1) / width for width in widths]

    def sums(image: Array, power: int) -> Array:
        for axis, step in enumerate(steps):
            image = ndimage.correlate1d(image, np.exp(-power * step**2 / 2), axis, mode="constant")
        return image

    values = np.load(file)
    for column in range(1, values.shape[3], 2):
        present = np.isfinite(values[..., column : column + 2]).all(axis=3)
        total = sums(1.0 * present, 1)[present]
        # The variance is that of independent voxels. What that leaves out goes into τ.
        for power, image in enumerate((values[..., column], values[..., column + 1]), 1):
            image[present] = sums(np.where(present, image, 0), power)[present] / total**power
    return save_aside(values, file.parent)


def read_effects(
    files: list[Path],
    conditions: list[list[str]],
    names: list[str],
    parcels: Parcellation,
    numbers: range,
) -> list[Array]:
    """Each parcel's (voxel, condition, 2, row) effects and variances; NaN where absent."""
    spans = [parcels.voxels_of(number) for number in numbers]
    where = tuple(np.concatenate(spans).T)
    values = np.full((len(where[0]), len(names), 2, len(files)), np.nan, np.float32)
    for row, (file, has) in enumerate(zip(files, conditions, strict=True)):
        pairs = np.load(file, mmap_mode="r")[where][:, 1:].reshape(-1, len(has), 2)
        for name in set(has) & set(names):
            values[:, names.index(name), :, row] = pairs[:, has.index(name)]
    return np.split(values, np.cumsum([len(span) for span in spans])[:-1])
