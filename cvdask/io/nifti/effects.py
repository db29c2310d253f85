"""Subjects' effect maps from any tool: a file for each, or volumes of a 4D file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import orientations

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array, Grid
from cvdask.io.labels import entity_labels, own_labels, words
from cvdask.io.nifti.contents import check_contents
from cvdask.io.nifti.files import dimensions, open_image, scaling, stored_volumes
from cvdask.io.nifti.grids import SAME_PLACE, grid_of, separation, shape_text


@dataclass(frozen=True, eq=False)
class Stack:
    """Maps on one grid, whose headers have been read."""

    images: list[tuple[Any, str]]
    grid: Grid
    names: list[str]
    """Of each map."""
    turns: list[Array]
    """For each image, the flips and swaps of axes that put it on the grid."""

    @property
    def files(self) -> list[str]:
        """The images' paths, unless one is only in memory."""
        on_disk = all(image.get_filename() for image, _ in self.images)
        return [name for _, name in self.images] if on_disk else []

    def volumes(self) -> Iterator[Array]:
        """Each (x, y, z) map in turn."""
        for (image, name), turn in zip(self.images, self.turns, strict=True):
            slope, intercept = scaling(image)
            for stored in stored_volumes(image, name):
                values = (
                    orientations.apply_orientation(stored, turn) * np.float64(slope) + intercept
                )
                # A header's scaling can leave a trace where there was a 0.
                yield np.where(np.abs(values) <= abs(slope) / 2 * bool(intercept), 0, values)


def open_stack(sources: Sequence[Any], what: str, notes: Notes, like: Stack | None = None) -> Stack:
    """Check that all `sources` are on one grid. With `like`, they are its maps' companions."""
    images = [open_image(source, what) for source in sources]
    first, grid = (like.images[0][1], like.grid) if like else (images[0][1], None)
    grid = grid or grid_of(*images[0], notes)
    names, turns = [], []
    for number, (image, name) in enumerate(images, 1):
        check_contents(image, name, what, alone=len(images) == 1)
        own, turn = _turned(grid_of(image, name), grid)
        turns.append(turn)
        if own.shape != grid.shape or separation(grid, own) > SAME_PLACE:
            shapes = f"{shape_text(grid.shape)} and {shape_text(own.shape)} voxels"
            raise InputError(
                f"{first} and {name} are on different grids "
                f"({shapes if own.shape != grid.shape else 'their affines differ'}). "
                "Resample all maps to one grid, in one space."
            )
        label, count = name if image.get_filename() else f"{what} {number}", dimensions(image)[1]
        names += [label] if count == 1 else [f"volume {n} of {label}" for n in range(count)]
    files = [Path(name).resolve() for image, name in images if image.get_filename()]
    stack = Stack(images, grid, names, turns)
    if like:
        _check_pairs(like, stack)
    elif len(set(files)) < len(files):
        twice = next(file for file in files if files.count(file) > 1)
        raise InputError(f"{twice} is given twice. Give each subject's map once.")
    return stack


def _turned(own: Grid, wanted: Grid) -> tuple[Grid, Array]:
    """`own` with its axes in the order and direction of `wanted`, and the change that does it."""
    start, end = (orientations.io_orientation(grid.affine) for grid in (own, wanted))
    turn = orientations.ornt_transform(
        start, end if own.space_code and wanted.space_code else start
    )
    x, y, z = (own.shape[axis] for axis in np.argsort(turn[:, 0]))
    affine = own.affine @ orientations.inv_ornt_aff(turn, own.shape)
    return replace(own, shape=(x, y, z), affine=affine), turn


def _check_pairs(effects: Stack, variances: Stack) -> None:
    cure = "Give one for each effect, in the same order."
    if len(variances.names) != len(effects.names):
        raise InputError(
            f"There are {len(effects.names)} effects and {len(variances.names)} variances. {cure}"
        )
    if len(effects.files) == len(variances.files) == len(effects.names):
        for at in _mismatches(effects.files, variances.files):
            raise InputError(
                f"{variances.names[at]} would be the variance of {effects.names[at]}. {cure}"
            )


def _mismatches(effects: list[str], variances: list[str]) -> Iterator[int]:
    """The places where the two paths name different subjects, sessions or conditions."""
    for entity in ("sub", "ses"):
        ours, theirs = entity_labels(effects, entity), entity_labels(variances, entity)
        pairs = zip(ours or (), theirs or (), strict=False)
        yield from (at for at, (a, b) in enumerate(pairs) if words(a) != words(b))
    first, second = (
        own_labels(paths, {(word,) for path in paths for word in path})
        for paths in (list(map(words, effects)), list(map(words, variances)))
    )
    differing = [at for at, own in enumerate(second) if own != first[at]]
    yield from (at for at in differing if second[at] in first or 2 * len(differing) < len(first))
