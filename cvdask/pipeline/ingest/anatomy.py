"""Where the series lies in MNI space, and its mask."""

from collections.abc import Callable
from functools import partial
from typing import Any

from cvdask.compute.tasks import Tasks
from cvdask.core.notes import Notes
from cvdask.core.records import MNI_CODE, Array, Series
from cvdask.preprocess.brain import brain_mask
from cvdask.preprocess.normalisation import LEAST_MATCH, Placement, register
from cvdask.preprocess.template import SPACE, is_named_mni


def start_placing(series: Series, mean: Array, tasks: Tasks) -> Callable[[], Placement]:
    """Begin to register the mean image to the template."""
    is_declared = is_named_mni(series.runs[0].names[0]) or series.grid.space_code == MNI_CODE
    call = partial(register, grid=series.grid, is_declared=is_declared)
    return tasks.start("ingest_template", call, mean)


def note_placement(found: Placement, notes: Notes) -> None:
    """Say what came of the registration."""
    if found.is_declared:
        notes.say("in-mni", "The series is in MNI space, by its header or its name.")
    elif found.mni is None:
        notes.say("no-mni", f"The series gets no MNI coordinates and no brain mask: {found.why}.")
    else:
        how = "an affine transform" + " and a smooth warp" * found.is_warped
        notes.say(
            "registered",
            f"The mean image was registered to {SPACE} by {how}. Its anatomy matches the "
            f"template's by {found.match:.2f}, where {LEAST_MATCH} is the least.",
        )


def computed_mask(
    head: Array, how: str, mean: Array, found: Placement, series: Series, notes: Notes
) -> Array:
    """The brain if the template shows where it is, or else the whole object, `head`."""
    if found.mni is not None and (found.match or 0) >= LEAST_MATCH:
        return brain_mask(head, mean, found.mni, series.grid, notes)
    notes.say(
        "computed-mask", f"The computed mask has {head.sum():,} of {head.size:,} voxels, {how}."
    )
    return head


def described(found: Placement) -> dict[str, Any]:
    """What the stores record of a placement, beside its coordinates."""
    return {name: value for name, value in vars(found).items() if name != "mni"}
