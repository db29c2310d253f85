"""The atlas of `--regions` on a subject's grid, from the series' own space or from a template's."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import MNI_CODE, Array, Grid, Series
from cvdask.core.resampling import box_around, invert, resample_nearest, world_points
from cvdask.core.settings import Settings
from cvdask.core.text import listing
from cvdask.io.bids.files import files_in, parse_name
from cvdask.io.nifti.files import open_image
from cvdask.io.nifti.grids import grid_of
from cvdask.io.nifti.images import read_labels
from cvdask.io.provenance import Input
from cvdask.io.spaces.chain import TransformChain
from cvdask.io.spaces.names import Space
from cvdask.io.store.series import Contents
from cvdask.io.tables.reader import read_table
from cvdask.pipeline.stages import inputs_of
from cvdask.preprocess.template import is_mni

FindChain = Callable[[Series], TransformChain]
"""Gives a study's transforms from a series to the atlas's space."""

_WARP_STEP = 4
"""The millimetres between the points at which such transforms are inverted."""


@dataclass(frozen=True, eq=False)
class Atlas:
    """The regions in one subject."""

    labels: Array
    """(region,) all of the file's, rising."""
    image: Array
    """(x, y, z) each fitted voxel's index into `labels`, or else -1."""
    names: list[str] | None
    """Those of its `dseg.tsv`, if it has one."""

    @property
    def sizes(self) -> Array:
        """(region,) the fitted voxels."""
        return np.bincount(self.image[self.image >= 0], minlength=len(self.labels))


def atlas_space(source: Any) -> Space | None:
    """The template that an atlas is in, by its name or else by its header."""
    if space := named_space(source):
        return space if space.is_template else None
    return Space("MNI") if grid_of(*open_image(source, "atlas")).space_code == MNI_CODE else None


def named_space(source: Any) -> Space | None:
    """The space that a file's name gives, if any."""
    named = parse_name(Path(source).name)[0] if isinstance(source, str) else {}
    return next((Space.of(named, key) for key in ("space", "tpl") if key in named), None)


def atlas_inputs(settings: Settings) -> dict[str, Input]:
    """What a region table is made from: the atlas, and any table of its names."""
    names = names_file(settings.regions)
    return inputs_of(settings, ["regions"]) | ({"names": names} if names else {})


def names_file(source: Any) -> Path | None:
    """The table of an atlas's names. TemplateFlow keeps one for all resolutions."""
    if not isinstance(source, str):
        return None
    path = Path(source).expanduser()
    if (twin := path.with_name(path.name.split(".")[0] + ".tsv")).is_file():
        return twin
    own = parse_name(path.name)[0].items()
    tables = [
        f for f in files_in(path.parent) if f.suffix == "dseg.tsv" and f.entities.items() <= own
    ]
    tables = [
        f
        for f in tables
        if all(f.entities.get(k) == v for k, v in own if k in ("atlas", "desc", "seg"))
    ]
    return max(tables, key=lambda file: len(file.entities)).path if tables and own else None


def read_regions(
    source: Any, contents: Contents, notes: Notes, find_chain: FindChain | None = None
) -> Atlas:
    """Put an atlas on the series' grid, and name the regions that have no fitted voxel."""
    image, name = open_image(source, "atlas")
    own = grid_of(image, name)
    stored = read_labels(source, own, "atlas", Notes())
    if (points := _places(source, own, contents, find_chain)) is None:
        on_grid = read_labels(source, contents.series.grid, "atlas", notes)
    else:
        on_grid = resample_nearest(stored, own, points, ties_up=True)
        notes.say("template-atlas", f"{name} was carried from its template to the series' grid.")
    labels, inside = np.unique(stored[stored > 0]), (on_grid > 0) & (contents.labels >= 0)
    if not inside.any():
        raise InputError(
            f"None of the regions {listing(map(str, labels))} of {name} has a voxel in the mask. "
            "Give --regions an atlas in the series' space, or in MNI space."
        )
    places = np.where(inside, np.searchsorted(labels, on_grid), -1).astype(np.int32)
    atlas = Atlas(labels, places, read_names(source, labels, notes))
    if len(empty := labels[atlas.sizes == 0]):
        notes.warn(
            "empty-region",
            f"The mask has no voxel of the region{'s' * (len(empty) > 1)} "
            f"{listing(map(str, empty), 20)} of {name}, whose effects are n/a.",
        )
    return atlas


def _places(
    source: Any, own: Grid, contents: Contents, find_chain: FindChain | None
) -> Array | None:
    """Where each voxel of the series lies in the atlas's template; None if they share a space."""
    space, grid = atlas_space(source), contents.series.grid
    if space is None:
        return None
    if find_chain is not None:
        corners = world_points(Grid((2, 2, 2), own.affine @ np.diag([*own.shape, 1])))
        coarse = box_around(corners.reshape(-1, 3), _WARP_STEP, margin=4)
        volume, mean = int(contents.design.valid.argmax()), contents.quality["mean"]
        sources = find_chain(contents.series).source_points(coarse, grid, volume, mean)
        return invert(sources, coarse, world_points(grid))
    if is_mni(space.name) and "mni" in contents.quality:
        return contents.quality["mni"]
    declared = Space.of(parse_name(Path(contents.series.runs[0].names[0]).name)[0])
    if named_space(source) is None or space.matches(declared):
        return None
    why = contents.registration.get("why") or "cvdask registers only to MNI 152"
    raise InputError(
        f"{source} is in the space {space.name}, and the series has no place there: {why}. "
        "Give --regions an atlas in the series' own space."
    )


def read_names(source: Any, labels: Array, notes: Notes) -> list[str] | None:
    """Each label's name in the atlas's table, or `n/a`; None if there is no table."""
    if (path := names_file(source)) is None:
        return None
    table = read_table(path, "atlas names", notes, key="index")
    index, name = table.find("index"), table.find("name")
    name = table.find("label") if name is None else name
    if index is None or name is None:
        raise InputError(f"{path} needs the columns index and name. Add them, or move it away.")
    known = dict(zip(table.numbers(index).tolist(), table.columns[name], strict=True))
    if len(known) < len(table.lines):
        raise InputError(f"{path} lists an index twice. Keep one row for each.")
    return [known.get(label) or "n/a" for label in labels.tolist()]
