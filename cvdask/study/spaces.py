"""Where a study's transforms are, and each subject's way to a space."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.core.notes import Note, Notes
from cvdask.core.records import Grid, Series
from cvdask.io.bids.files import derivative_folders, parse_name
from cvdask.io.bids.subject import Unit
from cvdask.io.nifti import grids
from cvdask.io.nifti.files import open_image
from cvdask.io.provenance import Input, Ledger
from cvdask.io.spaces.chain import TransformChain, describe_steps, find_chain
from cvdask.io.spaces.names import Space
from cvdask.io.spaces.search import RunFiles
from cvdask.study.derivative import source_of


@dataclass(frozen=True, eq=False)
class Source:
    """A unit's maps, or those that it will have: they lie at the first fitted run, on its grid."""

    name: str
    series: Path
    grid: Grid

    @classmethod
    def planned(cls, unit: Unit) -> "Source":
        """Before the fit."""
        series = unit.runs[0].image
        return cls(unit.name, series, grids.grid_of(*open_image(series, "series")))

    @classmethod
    def fitted(cls, name: str, ledger: Ledger, bids_dir: Path) -> "Source":
        """After the fit, which may have left runs out. The study may have moved since."""
        facts = ledger.stages["ingest"].facts
        shape, affine, *codes = facts["grid"]
        return cls(name, bids_dir / facts["series"], Grid(tuple(shape), np.array(affine), *codes))

    @staticmethod
    def facts(series: Series) -> dict[str, Any]:
        """What `fitted` needs of the record of the ingest."""
        path, grid = Path(series.runs[0].echoes[0].names[0]), series.grid
        depth = 4 if path.parents[1].name.startswith("ses-") else 3
        codes = int(grid.space_code), int(grid.slice_axis)
        return {
            "series": str(Path(*path.parts[-depth:])),
            "grid": [list(map(int, grid.shape)), grid.affine.tolist(), *codes],
        }

    @property
    def space(self) -> Space:
        """The space that the series declares."""
        return Space.of(parse_name(self.series.name)[0])


@dataclass(frozen=True)
class Derivatives:
    """The folders that may hold a study's transforms."""

    bids_dir: Path
    named: str | None
    """The folder of --derivatives."""

    @cached_property
    def folders(self) -> list[Path]:
        """The one that the user named, or else those in the study, less cvdask's own."""
        said: list[Note] = []
        found = [*derivative_folders(self.bids_dir, self.named, said), self.bids_dir]
        for note in said:
            Notes().add(note)
        folders = dict.fromkeys(folder.expanduser().absolute() for folder in found)
        return [folder for folder in folders if not source_of(folder)]

    def find(self, source: Source, space: Space) -> tuple[RunFiles, TransformChain]:
        """The files of the source's run, and its chain to `space`."""
        run = RunFiles.of(source.series, self.folders)
        return run, find_chain(run, source.grid, space)


def resampling_attributes(chains: Sequence[TransformChain]) -> dict[str, str]:
    """What resampled maps record of it, for their page and their methods text."""
    return {"space": str(chains[0].space), "resampling": describe_steps(chains)}


def by_name(paths: Iterable[Path]) -> dict[str, Input]:
    """Transforms and reference images as a stage's inputs. Their names say what they are for."""
    return {path.name: path for path in paths}
