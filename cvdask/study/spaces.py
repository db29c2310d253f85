"""Where a study's transforms are, and each subject's way to a space."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Note, Notes
from cvdask.core.records import Grid, Series
from cvdask.io.bids.files import derivative_folders, parse_name
from cvdask.io.bids.subject import Unit
from cvdask.io.nifti import grids
from cvdask.io.nifti.files import open_image
from cvdask.io.provenance import Input, Ledger
from cvdask.io.spaces.chain import TransformChain, find_chain
from cvdask.io.spaces.names import Space
from cvdask.io.spaces.search import RunFiles, is_shared, is_transform
from cvdask.pipeline.resample import RegisteredChain
from cvdask.preprocess.normalisation import unfit_for_template
from cvdask.preprocess.template import is_mni
from cvdask.study.derivative import source_of

_USUAL = "MNI152NLin2009cAsym"


@dataclass(frozen=True, eq=False)
class Source:
    """A unit's maps, or those that it will have: they lie at the first fitted run, on its grid."""

    name: str
    series: Path
    grid: Grid
    unregistered: str = ""
    """Why it has no MNI coordinates of its own, if that is known."""

    @classmethod
    def planned(cls, unit: Unit) -> "Source":
        """Before the fit."""
        series = unit.runs[0].image
        grid = grids.grid_of(*open_image(series, "series"))
        return cls(unit.name, series, grid, unfit_for_template(grid))

    @classmethod
    def fitted(cls, name: str, ledger: Ledger, bids_dir: Path) -> "Source":
        """After the fit, which may have left runs out. The study may have moved since."""
        facts = ledger.stages["ingest"].facts
        shape, affine, *codes = facts["grid"]
        grid = Grid(tuple(shape), np.array(affine), *codes)
        return cls(name, bids_dir / facts["series"], grid, facts["registration"]["why"])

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

    def route(self, source: Source, space: Space) -> tuple[RunFiles, TransformChain]:
        """The same, or for an MNI space that no transform leads to, the source's registration."""
        if not is_mni(space.name):
            return self.find(source, space)
        for name in self.mni_spaces(source):
            if space.name in (name, "MNI"):
                return self.find(source, replace(space, name=name))
        if source.unregistered:
            raise InputError(
                f"No transform takes {source.name} to the space {space}, and cvdask could not "
                f"register it: {source.unregistered}. Give --derivatives, fMRIPrep's folder."
            )
        return RunFiles.of(source.series, self.folders), RegisteredChain.to(space)

    def mni_spaces(self, source: Source) -> list[str]:
        """The MNI templates that the source is in or has transforms to, the usual one first."""
        files = chain.from_iterable(RunFiles.of(source.series, self.folders).folders.values())
        names = {Space.of(f.entities, "to").name for f in files if is_transform(f)}
        names = set(filter(is_mni, {*names, source.space.name}))
        return sorted(names, key=lambda k: (k != source.space.name, k != _USUAL, k))

    def brain_mask(self, series: Path) -> Path | None:
        """fMRIPrep's mask of this run, in the series' space."""
        run = RunFiles.of(series, self.folders)
        place = Space.of(run.series.entities)
        for _, files in run.everywhere(
            next((f for f in run.folders if f in series.parents[1:4]), None)
        ):
            masks = [f for f in files if (f.suffix, f.entities.get("desc")) == ("mask", "brain")]
            masks = [f for f in masks if f.is_image and not is_shared(f) and f.path.exists()]
            for file in run.closest(f for f in masks if Space.of(f.entities) == place):
                return file.path
        return None


def by_name(paths: Iterable[Path]) -> dict[str, Input]:
    """Transforms and reference images as a stage's inputs. Their names say what they are for."""
    return {path.name: path for path in paths}
