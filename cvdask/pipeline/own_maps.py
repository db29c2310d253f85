"""cvdask's own maps of several subjects, as a group's input outside a batch."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import xarray as xr

from cvdask.core.errors import InputError
from cvdask.core.maps import SPACE, grid_of
from cvdask.core.notes import Notes
from cvdask.core.records import Grid
from cvdask.core.selection import on_regular_grid, with_conditions, with_variables
from cvdask.io.nifti.grids import SAME_PLACE, separation
from cvdask.io.spaces.chain import TransformChain
from cvdask.io.spaces.names import Space
from cvdask.io.spaces.targets import mni_grid
from cvdask.io.store.maps import read_maps
from cvdask.pipeline.pooling import check_agreement, meaning, pooled
from cvdask.pipeline.resample import RegisteredChain, resampling_attributes
from cvdask.pipeline.subjects import Subjects, align_subject, shared_conditions


@dataclass(frozen=True, eq=False)
class OwnMaps:
    """Registered maps go to MNI space. Others must be on one grid, and are taken as aligned."""

    maps: list[xr.Dataset]
    names: list[str]
    files: list[str]
    """The stores, or else the series that were fitted. They may hold the subjects' labels."""
    grid: Grid
    chain: TransformChain

    @classmethod
    def of(cls, sources: Sequence[Any]) -> Self:
        """From datasets, or the paths of their stores."""
        maps = list(map(_opened, sources))
        files = [
            s if isinstance(s, str) else _series(m) for s, m in zip(sources, maps, strict=True)
        ]
        files *= len(set(files)) == len(files) and all("/" in file or "." in file for file in files)
        names = files or [f"subject {number}" for number in range(1, len(maps) + 1)]
        grid, placed = grid_of(maps[0]), ["mni_x" in each.coords for each in maps]
        if all(placed):
            return cls(
                maps, names, files, mni_grid(Space("MNI"), grid), RegisteredChain.to(Space("MNI"))
            )
        for name, own, is_placed in zip(names, map(grid_of, maps), placed, strict=True):
            if (
                is_placed != placed[0]
                or own.shape != grid.shape
                or separation(grid, own) > SAME_PLACE
            ):
                raise InputError(
                    f"The maps of {names[0]} and {name} are not in one space, and those of "
                    f"{names[placed.index(False)]} have no MNI coordinates. Leave those out."
                )
        return cls(maps, names, files, grid, TransformChain(Space("")))

    @property
    def attributes(self) -> dict[str, Any]:
        """What the group's maps record of the resampling."""
        return resampling_attributes([self.chain]) if self.chain.steps else {}

    def load(self, rows: Sequence[int], folder: Path, notes: Notes) -> tuple[Subjects, list[str]]:
        """These subjects on the group's grid, and the conditions that they share."""
        chosen, names = [self.maps[row] for row in rows], [self.names[row] for row in rows]
        meanings = {
            name: meaning(maps.attrs)
            for name, maps in zip(names, chosen, strict=True)
            if "settings" in maps.attrs
        }
        check_agreement(meanings, "Fit all subjects with one value, or leave some out.", notes)
        aligned = [align_subject(maps, self.grid, self.chain, folder) for maps in chosen]
        subjects = pooled(aligned, names, self.grid, notes)
        return subjects, shared_conditions(names, subjects.conditions, notes)


def _opened(source: Any) -> xr.Dataset:
    if not isinstance(source, str | xr.Dataset) or (
        isinstance(source, str) and ".zarr" not in source
    ):
        raise InputError("--effects mixes cvdask's own maps with images. Give only one kind.")
    maps = read_maps(Path(source)) if isinstance(source, str) else source
    if "group_design" in maps.attrs:
        raise InputError("--effects has a group's maps. Give each subject's.")
    maps, grid = on_regular_grid(with_conditions(maps, None))
    maps = with_variables(maps, "effect", "effect_variance", "mean_image", "parcel")
    for name in ("mean_image", "parcel"):
        maps[name] = maps[name].isel(condition=0, missing_dims="ignore", drop=True)
    known = {"reference_volume": 0} | maps.attrs | {"affine": grid.affine.ravel().tolist()}
    return maps.transpose(..., *SPACE).assign_attrs(known)


def _series(maps: xr.Dataset) -> str:
    return str(json.loads(maps.attrs.get("inputs", '[[""]]'))[0][0])
