"""Head motion: correct it, or else warn of it, and refuse to pool runs that are out of line."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cvdask.compute.tasks import Tasks
from cvdask.core.errors import InputError
from cvdask.core.notes import Note, Notes
from cvdask.core.options import IngestOptions
from cvdask.core.records import Array, Grid
from cvdask.core.unused import ignore
from cvdask.io.nifti.loading import LoadedRun
from cvdask.pipeline.ingest.load import volumes_text
from cvdask.pipeline.ingest.moved import MovedRun
from cvdask.preprocess.motion import (
    ReferenceVolume,
    SamplingGrid,
    fill_holes,
    movement_of,
    rigid_matrix,
)
from cvdask.preprocess.registration import Reader, RigidRegistration

# In voxels: the root mean square over the head.
_PLAIN_MOTION = 0.5
_OUT_OF_LINE = 0.9

_LEAST_SLICES = 4
_CHECKED_VOLUMES = 40
_CHECK_BLUR = 2.0
_LEAST_CORRELATION = 0.7


def realign(
    runs: list[LoadedRun], options: IngestOptions, tasks: Tasks, notes: Notes
) -> tuple[list[LoadedRun], Array | None]:
    """The runs in one position, and the (time, 6) motion; the same runs and None if none is undone.

    The motion takes the head from the reference to each volume: translations in millimetres along
    the world's axes, then rotations in radians about the image's centre. It is estimated from the
    first echo, and undone in every echo.
    """
    grid = runs[0].grid
    matrices: list[Array] | None = None
    if options.motion_transforms:
        matrices = _given(runs, grid, options, tasks, notes)
    elif options.motion_correction:
        matrices = _estimated(runs, grid, tasks, notes)
    if matrices is None:
        return runs, None
    runs = [MovedRun.of(run, stack) for run, stack in zip(runs, matrices, strict=True)]
    centre = grid.affine[:3] @ np.r_[(np.array(grid.shape) - 1) / 2, 1]
    in_world = grid.affine @ np.concatenate(matrices) @ np.linalg.inv(grid.affine)
    motion = np.array([movement_of(matrix, centre) for matrix in in_world])
    return runs, np.where(np.abs(motion) > 1e-9, motion, 0)


def motion_cure(options: IngestOptions, grid: Grid, runs: int) -> str:
    """What to tell a user whose volumes turn out not to be in line."""
    can_register = min(grid.shape) >= _LEAST_SLICES
    if options.motion_transforms:
        also = " If each run has its own reference, add --motion-correction."
        check = "Check that --motion-transforms go from the reference to each volume."
        return check + also * (can_register and runs > 1 and not _joins_runs(options))
    if can_register and not options.motion_correction:
        return "Give --motion-correction."
    return "Realign with another tool" + ", or fit the runs apart" * (runs > 1) + "."


def _joins_runs(options: IngestOptions) -> bool:
    """Beside given transforms, runs are registered to each other only on request."""
    return options.motion_correction and "motion_correction" in options.given


def _estimated(runs: list[LoadedRun], grid: Grid, tasks: Tasks, notes: Notes) -> list[Array] | None:
    """For each run, the (time, 4, 4) matrices from the reference's indices to each volume's."""
    found = _registration(runs[0], grid)
    if isinstance(found, str):
        notes.say("not-realigned", f"Motion was not corrected: {found}.")
        return None
    reference, registration = found
    readers = [(_reader(run), np.flatnonzero(run.valid).tolist()) for run in runs]
    tracks = registration.track(readers, partial(tasks.map, "ingest_motion"))
    lost = [np.isin(range(len(r.valid)), t.lost) for r, t in zip(runs, tracks, strict=True)]
    if which := volumes_text(lost):
        notes.warn(
            "outlier-volumes",
            f"Unlike the reference, even after registration: {which}. "
            "Look at them, and leave them out with --censor.",
        )
    real = registration.beyond_noise(tracks)
    if not real.any():
        notes.say(
            "not-realigned",
            "Motion was not corrected: the head is still, as far as the images can show.",
        )
        return None
    furthest = max(reference.distance(step * real) for track in tracks for step in track.movements)
    notes.say(
        "realigned",
        f"Realigned every volume to volume {np.argmax(runs[0].valid)} of {runs[0].run.names[0]}. "
        f"The head was up to {furthest:.2f} voxels from where it lay then.",
    )
    return [
        _to_indices(track.movements * real, reference)[_nearest_valid(run)]
        for run, track in zip(runs, tracks, strict=True)
    ]


def _given(
    runs: list[LoadedRun], grid: Grid, options: IngestOptions, tasks: Tasks, notes: Notes
) -> list[Array]:
    """The user's transforms. With motion correction as well, the runs are joined up afterwards."""
    from cvdask.io.transforms import read_transforms

    if len(options.motion_transforms) != len(runs):
        raise InputError(
            f"There are {len(runs)} runs but {len(options.motion_transforms)} "
            "--motion-transforms. Give one for each run."
        )
    matrices = [
        np.linalg.inv(grid.affine)
        @ read_transforms(source, grid, run.run.volumes, int(run.valid[::-1].argmax()))
        @ grid.affine
        for source, run in zip(options.motion_transforms, runs, strict=True)
    ]
    notes.say("realigned", "Realigned every volume with the transforms of --motion-transforms.")
    if len(runs) == 1 or not _joins_runs(options):
        ignore(options, ["motion_correction"], "--motion-transforms say how to realign", notes)
        return matrices

    moved = [MovedRun.of(run, stack) for run, stack in zip(runs, matrices, strict=True)]
    found = _registration(moved[0], grid)
    if not isinstance(found, str):
        reference, registration = found
        later = [(_reader(run), _spread_times(run, 5)) for run in moved[1:]]
        tracks = registration.track(later, partial(tasks.map, "ingest_motion"))
        for number, track in enumerate(tracks, 1):
            middle = np.median(track.movements, axis=0, keepdims=True)
            matrices[number] = matrices[number] @ _to_indices(middle, reference)
        notes.say("runs-registered", f"Then registered each run to {runs[0].run.names[0]}.")
    return matrices


def _registration(run: LoadedRun, grid: Grid) -> tuple[ReferenceVolume, RigidRegistration] | str:
    """What registers volumes to the run's first, or the reason why nothing can."""
    if min(grid.shape) < _LEAST_SLICES:
        return f"an image of fewer than {_LEAST_SLICES} slices can't be registered"
    volumes = list(map(_reader(run), _reference_times(run)))
    reference = ReferenceVolume(SamplingGrid(grid), volumes)
    if not reference.free.any():
        return "the images have too little structure to be registered"
    return reference, RigidRegistration(reference, volumes[0])


def _to_indices(movements: Array, reference: ReferenceVolume) -> Array:
    scale = np.diag([*reference.sampling.grid.voxel_size, 1])
    to_reference = np.array([rigid_matrix(movement, reference.pivot) for movement in movements])
    return np.linalg.inv(to_reference @ scale) @ scale


def check_alignment(runs: list[LoadedRun], cure: str) -> Note | None:
    """Compare a few dozen volumes with the first. This sees plain motion, not every twitch."""
    grid = runs[0].grid
    reference = ReferenceVolume(
        SamplingGrid(grid, _CHECK_BLUR), list(map(_reader(runs[0]), _reference_times(runs[0])))
    )
    if not reference.free.any():
        return None
    estimator = reference.estimator()

    def plain_movement(values: Array) -> Array:
        movement, left = estimator.estimate(values)
        return movement * (
            np.abs(movement) > 3 * estimator.errors(left.var() * reference.sampling.redundancy)
        )

    movements = []
    for number, run in enumerate(runs):
        times = _spread_times(run, max(8, _CHECKED_VOLUMES // len(runs)))
        samples = np.array([reference.sampling.sample(_reader(run)(time)) for time in times])
        movements.append(np.array([plain_movement(values) for values in samples]))
        typical = np.median(samples, axis=0)
        gap = reference.distance(np.median(movements[-1], axis=0) - np.median(movements[0], axis=0))
        alike = (
            typical.std() > 0 and np.corrcoef(typical, reference.values)[0, 1] > _LEAST_CORRELATION
        )
        if number and (gap > _OUT_OF_LINE or not alike):
            by = f"by about {gap:.1f} voxels" if alike else "altogether"
            raise InputError(
                f"Run {number + 1} ({run.run.names[0]}) is out of line with run 1 {by}, "
                f"so the runs can't be pooled. {cure}"
            )
    steps = np.concatenate(movements)
    furthest = steps[np.argmax([reference.distance(step) for step in steps])]
    span = max(reference.distance(step - furthest) for step in steps)
    text = f"The head moves by about {span:.1f} voxels, which can pass for activation. {cure}"
    return Note.warning("large-motion", text) if span > _PLAIN_MOTION else None


def _reader(run: LoadedRun) -> Reader:
    return partial(_finite_magnitude, run)


def _finite_magnitude(run: LoadedRun, time: int) -> Array:
    return fill_holes(run.magnitude(time))


def _spread_times(run: LoadedRun, count: int) -> Sequence[int]:
    times = np.flatnonzero(run.valid)
    return np.unique(times[np.linspace(0, len(times) - 1, count).astype(int)]).tolist()


def _reference_times(run: LoadedRun) -> Sequence[int]:
    """The first valid volume, its neighbour, and a few from all over the run."""
    return sorted({*np.flatnonzero(run.valid)[:2].tolist(), *_spread_times(run, 6)})


def _nearest_valid(run: LoadedRun) -> Array:
    """For each volume, the count of the last valid one up to it, or of the first of all."""
    return np.maximum(np.cumsum(run.valid) - 1, 0)
