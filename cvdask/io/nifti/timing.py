"""When each volume and slice was acquired, from the settings, the sidecar and the header."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Grid
from cvdask.io.bids.sidecars import generators, name_entities
from cvdask.io.bids.tedana import is_from_tedana, source_timing

_SHORTEST_TR, _LONGEST_TR = 0.01, 100.0
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}  # By NIfTI's codes for units of time.
_TIME_BITS = 0x38
_ASK = "Give the repetition time in seconds with --tr."

Sidecar = Mapping[str, Any]


def repetition_time(
    given: float | None, sidecar: Sidecar, image: Any, name: str, notes: Notes
) -> float:
    """The TR in seconds: the user's, else the sidecar's, else the header's if it is clear."""
    value, seconds = _header_step(image)
    in_header = value * seconds if seconds and _plausible(value * seconds) else None
    if given is not None:
        stated = sidecar.get("RepetitionTime")
        if is_number(stated) and not same_time(given, stated):
            notes.warn(
                "tr-conflict", f"--tr is {given:g} s, and is used, but the sidecar says {stated:g}."
            )
        else:
            notes.say("tr", f"The TR is {given:g} s, as given.")
        _check_volume_timing(sidecar, given, name, notes)
        return given
    if (tr := _sidecar_tr(sidecar, name)) is not None:
        _check_volume_timing(sidecar, tr, name, notes)
        differs = in_header is not None and not same_time(tr, in_header)
        aside = f" (the header says {in_header:g} s)" if differs else ""
        notes.say("tr", f"The TR is {tr:g} s, from the sidecar{aside}.")
        return tr
    if in_header is not None:
        notes.say("tr", f"The TR is {in_header:g} s, from the header.")
        return in_header
    # 1 is what software writes when it knows nothing, and larger values may be milliseconds.
    if seconds is None and 0.1 <= value <= 10 and value != 1:
        notes.warn(
            "tr-without-unit",
            f"The header's TR of {value:g} has no unit, and is taken as seconds. Check it.",
        )
        return value
    if value == 0:
        raise InputError(f"No sidecar or header gives the TR of {name}. {_ASK}")
    unit = {None: "with no unit", 1.0: "s", 1e-3: "ms", 1e-6: "µs"}[seconds]
    raise InputError(
        f"The TR of {name} is unclear: no sidecar gives it, and the header says {value:g} {unit}. "
        + _ASK
    )


def same_time(first: float, second: float) -> bool:
    """Whether two times differ by no more than rounding."""
    return math.isclose(first, second, rel_tol=1e-3)


def with_source_timing(
    sidecar: Sidecar, path: Path, derivatives: str | None, notes: Notes
) -> Sidecar:
    """The sidecar of a series of tedana's, with what it lacks of its input's timing."""
    if "StartTime" in sidecar or not is_from_tedana(path):
        return sidecar
    source = source_timing(path, derivatives)
    if not source and "SliceTimingCorrected" not in sidecar:
        notes.warn(
            "start-time-unknown",
            f"tedana made {path}, and its input was not found. If that was corrected for slice "
            "timing, the design is off by about half a TR. Name fMRIPrep's folder with "
            "--derivatives in a batch, or state SliceTimingCorrected and StartTime in a sidecar.",
        )
    return {**source, **sidecar}


def with_unstated_correction(
    sidecar: Sidecar, path: str | None, tr: float, notes: Notes
) -> Sidecar:
    """The sidecar, with the slice timing correction that fMRIPrep before 20.2.4 left unsaid.

    Those versions moved every slice to the middle of the acquisition, if SliceTiming was known.
    """
    if path is None or "SliceTimingCorrected" in sidecar or "StartTime" in sidecar:
        return sidecar
    version = generators(path).get("fmriprep", "")
    numbers = tuple(map(int, re.findall(r"[0-9]{1,9}", version)[:3]))
    cure = "State SliceTimingCorrected and StartTime in its sidecar"
    if not () < numbers < (20, 2, 4):
        if name_entities(path)[0].get("desc") == "preproc":
            notes.say(
                "slice-timing-unknown",
                f"Nothing says that {path} was corrected for slice timing. {cure} if so.",
            )
        return sidecar
    cause = f"fMRIPrep {version:.20} made {path}, and corrects slice timing without saying so."
    times = sidecar.get("SliceTiming")
    if isinstance(times, list) and times and all(is_number(t) and 0 <= t <= tr for t in times):
        middle = (min(times) + max(times)) / 2
        notes.warn(
            "start-time-assumed",
            f"{cause} Every slice is taken to be {middle:g} s into its volume. {cure}.",
        )
        return {**sidecar, "SliceTimingCorrected": True, "StartTime": middle}
    notes.warn(
        "start-time-unknown",
        f"{cause} If the raw run had SliceTiming, the design is about {tr / 2:g} s late. "
        f"{cure}, or give --shift {-tr / 2:g}.",
    )
    return sidecar


def start_time(sidecar: Sidecar, name: str, notes: Notes) -> float:
    """Seconds from the start of a volume to the moment that its values stand for."""
    start = _number(sidecar, "StartTime", name)
    if start is None and sidecar.get("SliceTimingCorrected") is True:
        notes.warn(
            "start-time-unknown",
            "The series was corrected for slice timing, but no StartTime says to which moment. "
            "The start of each volume is assumed; --shift can move the onsets.",
        )
    if start:
        notes.say(
            "start-time", f"The sidecar's StartTime puts every volume's values {start:g} s later."
        )
    return start or 0.0


def slice_axis(sidecar: Sidecar, image: Any, grid: Grid, name: str) -> int:
    """The axis along which slices were acquired. With no sign of another, it is the third."""
    direction = sidecar.get("SliceEncodingDirection")
    if direction is not None:
        if direction not in ("i", "j", "k", "i-", "j-", "k-"):
            raise InputError(
                f"SliceEncodingDirection is {direction!r:.40} in the sidecar of {name}. "
                "Make it i, j or k, with or without a final minus."
            )
        return "ijk".index(direction[0])
    if hasattr(image.header, "get_dim_info") and image.header.get_dim_info()[2] is not None:
        return int(image.header.get_dim_info()[2])
    times = sidecar.get("SliceTiming")
    count = len(times) if isinstance(times, list) else 1
    axes = [axis for axis in (2, 1, 0) if grid.shape[axis] == count] or [2, 1, 0]
    size = grid.voxel_size
    thick = [axis for axis in axes if size[axis] > 1.05 * np.delete(size, axis).max()]
    return (thick or axes)[0]


def slice_times(
    sidecar: Sidecar, grid: Grid, tr: float, start: float, name: str, notes: Notes
) -> tuple[float, ...] | None:
    """Seconds to each slice, `start` included; None if unknown, unusable or corrected for."""
    times = sidecar.get("SliceTiming")
    if times in (None, [], "n/a") or sidecar.get("SliceTimingCorrected") is True:
        return None
    times = times if isinstance(times, list) else [times]
    slices = grid.shape[grid.slice_axis]
    if not all(map(is_number, times)):
        fault = "is not a list of numbers"
    elif len(times) != slices:
        fault = f"has {len(times)} entries, but the image has {slices} slices"
    elif min(times) < 0 or max(times) > 1.001 * tr:
        fault = f"runs from {min(times):g} to {max(times):g}, outside the TR of {tr:g} s"
        fault += " (is it in milliseconds?)" if max(times) > 50 * tr else ""
    else:
        backwards = str(sidecar.get("SliceEncodingDirection")).endswith("-")
        return tuple(start + time for time in (times[::-1] if backwards else times))
    # A cropped image keeps its sidecar, and its maps are still worth having.
    notes.warn(
        "bad-slice-timing",
        f"SliceTiming in the sidecar of {name} {fault}. It is unused, so every slice is timed at "
        "the start of its volume. Mend it, or give --no-slice-timing.",
    )
    return None


def _sidecar_tr(sidecar: Sidecar, name: str) -> float | None:
    tr = _number(sidecar, "RepetitionTime", name)
    if tr is None and (times := sidecar.get("VolumeTiming")) is not None:
        listed = isinstance(times, list) and len(times) > 1 and all(map(is_number, times))
        steps = np.diff(np.array(times, float)) if listed else None
        if steps is None or times[0] != 0 or not same_time(steps.min(), steps.max()):
            raise InputError(
                f"The volumes of {name} are not evenly spaced from 0 (VolumeTiming). Build the "
                "expected response yourself, and give it with --regressor and the mean --tr."
            )
        tr = float(steps.mean())
    if tr is not None and not _plausible(tr):
        raise InputError(
            f"RepetitionTime is {tr:g} in the sidecar of {name}, which can't be seconds. {_ASK}"
        )
    return tr


def _check_volume_timing(sidecar: Sidecar, tr: float, name: str, notes: Notes) -> None:
    """Warn if the volumes were not acquired when the TR says."""
    times = sidecar.get("VolumeTiming")
    if not isinstance(times, list) or not times or not all(map(is_number, times)):
        return
    error = np.abs(np.array(times) - tr * np.arange(len(times))).max()
    if error > 0.05 * tr:
        notes.warn(
            "uneven-volume-timing",
            f"The volumes of {name} are taken to be {tr:g} s apart from 0, but its VolumeTiming "
            f"puts them up to {error:.3g} s from there. A design from --events is off by as much: "
            "give a --regressor that is sampled at the true times.",
        )


def _header_step(image: Any) -> tuple[float, float | None]:
    """The header's step between volumes, and the seconds in its unit if it names one."""
    zooms = image.header.get_zooms()
    value = float(f"{zooms[3]:.7g}") if len(zooms) > 3 else 0.0  # Without float32's stray digits.
    has_units = hasattr(image.header, "get_xyzt_units")
    code = int(image.header["xyzt_units"]) & _TIME_BITS if has_units else 0
    return value, _SECONDS.get(code)


def _plausible(tr: float) -> bool:
    return _SHORTEST_TR <= tr < _LONGEST_TR


def is_number(value: Any) -> TypeGuard[float]:
    """Whether a sidecar's value is a finite number of a sane size."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e12


def _number(sidecar: Sidecar, key: str, name: str) -> float | None:
    value = sidecar.get(key)
    if value in (None, "n/a"):
        return None
    if isinstance(value, str) and value.replace(".", "", 1).isdecimal():
        value = float(value)
    if not is_number(value):
        raise InputError(f"{key} is {value!r:.40} in the sidecar of {name}. Make it seconds.")
    return float(value)
