"""The steps that take a run's maps to another space, as fMRIPrep takes its volumes there.

They are head motion, susceptibility distortion, coregistration and normalisation (Esteban et al.,
2019). A resampling walks them backwards, from each voxel of the target.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import nibabel as nib
import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Note
from cvdask.core.records import Array, Grid
from cvdask.io.bids.files import File, children
from cvdask.io.bids.tedana import is_preprocessed
from cvdask.io.spaces.fieldmaps import FieldMap, find_field_map
from cvdask.io.spaces.motion import HeadMotion, find_motion, is_head_motion
from cvdask.io.spaces.names import ANATOMICAL, NATIVE, Space
from cvdask.io.spaces.search import RunFiles, is_shared, is_transform, run_of
from cvdask.io.spaces.warps import check_transform, source_points

MOTION, DISTORTION = "head-motion correction", "distortion correction"
COREGISTRATION, NORMALISATION = "coregistration", "normalisation"

_STOPS = ("boldref", "session", "subject", *ANATOMICAL)
"""The spaces that a route may pass through, in this order."""


@dataclass(frozen=True)
class Step:
    """One of the four. `detail` names its files, or says why it is not applied."""

    name: str
    applied: bool
    detail: str


@dataclass(frozen=True, eq=False)
class TransformChain:
    """A run's way to `space`. With nothing else, it is there already."""

    space: Space
    transforms: tuple[Path, ...] = ()
    motion: HeadMotion | None = None
    field_map: FieldMap | None = None
    steps: list[Step] = field(default_factory=list)
    warnings: list[Note] = field(default_factory=list)

    def warn(self, code: str, text: str) -> None:
        """Keep a warning, for the caller to log."""
        self.warnings.append(Note.warning(code, text))

    @property
    def files(self) -> list[Path]:
        """All that it is read from."""
        motion = [self.motion.path] if self.motion else []
        field_map = [self.field_map.path, self.field_map.registration] if self.field_map else []
        return [*motion, *filter(None, field_map), *self.transforms]

    def source_points(self, target: Grid, grid: Grid, volume: int, image: Array) -> Array:
        """(x, y, z, 3) the world point in a volume of the series for each voxel of `target`.

        `grid` is the series', and `image` shows the head on it.
        """
        points = source_points(target, self.transforms)
        motion = self.motion.matrix(volume, grid, image) if self.motion else np.eye(4)
        # The field moves with the head, and the phase-encoding axis stays with the scanner.
        shifts = self.field_map.shifts(points) @ grid.affine[:3, :3].T if self.field_map else 0
        return nib.affines.apply_affine(motion, points) + shifts


def describe_steps(chains: Sequence[TransformChain]) -> str:
    """Which steps these subjects' chains apply, and why not the others, for a methods section."""
    applied: list[str] = []
    skipped: list[str] = []
    for name in (MOTION, DISTORTION, COREGISTRATION, NORMALISATION):
        steps = [step for chain in chains for step in chain.steps if step.name == name]
        for phrases, outcome in ((applied, True), (skipped, False)):
            if alike := [step for step in steps if step.applied == outcome]:
                share = [f"{len(alike)} of {len(chains)} subjects"] * (len(alike) < len(chains))
                reasons = [] if outcome else sorted({step.detail for step in alike})
                remark = "; ".join(share + reasons)
                phrases.append(f"{name} ({remark})" if remark else name)
    return f"Steps applied: {', '.join(applied)}. Not applied: {', '.join(skipped) or 'none'}."


def find_chain(run: RunFiles, grid: Grid, space: Space) -> TransformChain:
    """Find the files, and check those that are quick to read. `grid` is the series'."""
    start = Space.of(run.series.entities)
    if space.matches(start):
        return TransformChain(replace(space, cohort=start.cohort))
    folder, route = _best_route(run, start, space)
    for file in route:
        check_transform(file.path)
    reached = replace(space, cohort=Space.of(route[-1].entities, "to").cohort)
    chain = TransformChain(reached, tuple(file.path for file in route))
    first = route[0]
    if "task" in first.entities and run_of(first) != run_of(run.series):
        chain.warn(
            "transform-of-other-name",
            f"{first.path.name} is taken for the transform of {run.series.path.name}, though "
            "their entities differ. Check that they are of one run.",
        )
    if rivals := [f for f, files in run.folders.items() if f != folder and _names(files, first)]:
        chain.warn(
            "several-derivatives",
            f"The transforms in {folder} are used, and not those in {rivals[0]}. "
            "Choose with --derivatives.",
        )
    for doubt in {run.doubts[f.path] for f in route if f.path in run.doubts}:
        chain.warn("two-anatomies", doubt)
    if _is_corrected(run.series):
        chain.steps.extend(
            Step(n, False, "the series is preprocessed") for n in (MOTION, DISTORTION)
        )
    else:
        chain = _with_field_map(
            _with_motion(chain, run, folder, first, grid), run, folder, first, grid
        )
    for name, is_warp in ((COREGISTRATION, False), (NORMALISATION, True)):
        files = [file.path.name for file in route if _involves_template(file) == is_warp]
        chain.steps.append(Step(name, bool(files), ", ".join(files) or "not needed"))
    return chain


def _names(files: Sequence[File], wanted: File) -> bool:
    ends = [wanted.entities["to"], run_of(wanted)]
    return any(is_transform(f) and [f.entities.get("to"), run_of(f)] == ends for f in files)


def _involves_template(file: File) -> bool:
    return any(Space.of(file.entities, end).is_template for end in ("from", "to"))


def _is_corrected(series: File) -> bool:
    """Whether a pipeline has realigned and unwarped it, as it has on the way to another space."""
    is_moved = series.entities.get("space", "orig") not in ("orig", "scanner")
    return is_moved or is_preprocessed(series.path)


def _best_route(run: RunFiles, start: Space, space: Space) -> tuple[Path, list[File]]:
    """The folder where the route begins, and its transforms. It stays there as far as it can."""
    starts = [start] if start.name not in ("", *NATIVE) else [Space(name) for name in NATIVE]
    for folder, files in run.folders.items():
        others = [files for _, files in run.everywhere(folder)]
        for origin in starts:
            if route := _route(run, [files], others, origin, space):
                return folder, route
    beginning = starts[0].name if len(starts) == 1 else "boldref"
    offered = sorted(
        {
            str(end)
            for files in run.folders.values()
            for file in filter(is_transform, files)
            if (end := Space.of(file.entities, "to")).is_template and is_shared(file)
        }
    )
    raise InputError(
        f"No transform takes sub-{run.series.entities['sub']} to the space {space} from "
        f"{run.series.path.name}, in {', '.join(map(str, run.folders))}. Give --derivatives, "
        f"fMRIPrep's folder with that run's *_from-{beginning}_to-T1w_mode-image_xfm file"
        + (f" and the subject's *_from-T1w_to-{space.name}_* one" if space.is_template else "")
        + (f". It has transforms to {', '.join(offered)}." if offered else ".")
    )


def _route(
    run: RunFiles,
    first: Sequence[list[File]],
    later: Sequence[list[File]],
    origin: Space,
    goal: Space,
) -> list[File]:
    """The transforms to `goal`: one from the `first` folders, and the rest from `later`."""

    def step(to: Space) -> File | None:
        found = (run.only(f for f in files if _joins(f, origin, to)) for files in first)
        return next(filter(None, found), None)

    if direct := step(goal):
        return [direct]
    for stop in _STOPS[_STOPS.index(origin.name) + 1 :] if origin.name in _STOPS else _STOPS:
        if (there := step(Space(stop))) and (rest := _route(run, later, later, Space(stop), goal)):
            return [there, *rest]
    return []


def _joins(file: File, origin: Space, to: Space) -> bool:
    # The anatomical scan has an "orig" and a "scanner" of its own.
    if (
        not is_transform(file)
        or is_head_motion(file)
        or (is_shared(file) and origin.name in NATIVE)
    ):
        return False
    named = file.entities
    return origin.matches(Space.of(named, "from")) and to.matches(Space.of(named, "to"))


def _with_motion(
    chain: TransformChain, run: RunFiles, folder: Path, first: File, grid: Grid
) -> TransformChain:
    cause = f"{first.path.name} has no desc-hmc transforms beside it."
    try:
        if motion := find_motion(run.folders[folder], first, grid):
            chain.steps.append(Step(MOTION, True, motion.path.name))
            return replace(chain, motion=motion)
    except InputError as error:
        cause = str(error)
    chain.steps.append(Step(MOTION, False, "no usable estimates were found"))
    chain.warn(
        "motion-not-applied",
        f"The maps of {run.series.path.name} are off by as much as the head moved between the "
        f"first volume and fMRIPrep's reference image. {cause}",
    )
    return chain


def _with_field_map(
    chain: TransformChain, run: RunFiles, folder: Path, first: File, grid: Grid
) -> TransformChain:
    stays = f"The distortion of {run.series.path.name} is not corrected."
    try:
        found = find_field_map(run, folder, first, grid)
    except InputError as error:
        chain.steps.append(Step(DISTORTION, False, "its field map can't be used"))
        chain.warn("distortion-not-corrected", f"{stays} {error}")
        return chain
    if found is None:
        chain.steps.append(Step(DISTORTION, False, "no field map was found"))
        if children(run.series.path.parent.parent / "fmap"):
            chain.warn(
                "distortion-not-corrected",
                f"{stays} The study has field maps, but {folder} has none for this run. "
                "fMRIPrep saves them from version 21, and their registration from 23.2.",
            )
        return chain
    chain.steps.append(Step(DISTORTION, True, f"{found.path.name}, along {found.direction}"))
    if not found.registration:
        chain.warn(
            "field-map-unregistered",
            f"{found.path.name} has no registration to the run, which fMRIPrep saves from version "
            "23.2. It is placed by its header, as if the head had not moved in between.",
        )
    return replace(chain, field_map=found)
