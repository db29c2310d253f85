"""Whether the files of a run are what their flags say, and belong together."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.records import Array
from cvdask.io.bids.sidecars import name_entities
from cvdask.io.nifti.files import dimensions
from cvdask.io.nifti.grids import SAME_PLACE, grid_of, separation, shape_text
from cvdask.io.nifti.loading import LoadedRun, Part
from cvdask.io.nifti.phase_units import filled_range, stated_units, units_of_range, wraps
from cvdask.io.nifti.timing import is_number, same_time

_SWAP = "Swap the files of --mag and --phase."
_USE_RAW = (
    "A processed magnitude no longer matches a raw phase. Give both as the scanner made them "
    "(--motion-correction realigns them together), or the magnitude alone."
)
_IMAGE_TYPES = {"P": "phase", "PHASE": "phase", "M": "mag", "MAGNITUDE": "mag"}
_WORDS = {
    **dict.fromkeys(("mag", "magn", "magnitude"), "mag"),
    **dict.fromkeys(("ph", "pha", "phs", "phase"), "phase"),
    **dict.fromkeys(("imag", "imaginary"), "imag"),
    "real": "real",
}
_ACQUISITION = ("sub", "ses", "task", "acq", "dir", "run", "echo")


def check_headers(
    flags: Sequence[str],
    images: Sequence[Any],
    names: Sequence[str],
    sidecars: Sequence[Mapping[str, Any]],
) -> None:
    """Refuse parts whose names, sidecars or headers show that they are no pair."""
    _check_roles(flags, names, sidecars)
    if len(images) == 1:
        return
    pair = f"{names[0]} and {names[1]}"
    files = [image.get_filename() for image in images]
    if images[0].dataobj is images[1].dataobj or (files[0] and files[0] == files[1]):
        raise InputError(f"{names[0]} is both --{flags[0]} and --{flags[1]}. Give each its file.")
    if flags[0] == "mag" and _is_processed(names[0], sidecars[0]) > _is_processed(
        names[1], sidecars[1]
    ):
        raise InputError(f"{names[0]} is marked as processed, and {names[1]} is not. {_USE_RAW}")
    _check_grids(images, names)
    ours, theirs = (name_entities(name)[0] for name in names)
    differing = [
        key for key in _ACQUISITION if key in ours and theirs.get(key, ours[key]) != ours[key]
    ]
    for key in ("RepetitionTime", "EchoTime"):
        first, second = (sidecar.get(key) for sidecar in sidecars)
        if is_number(first) and is_number(second) and not same_time(first, second):
            differing.append(key)
    if differing:
        raise InputError(
            f"{pair} are not one acquisition: they differ in {', '.join(differing)}. "
            "Give the two parts of each run in the same order."
        )


def check_values(run: LoadedRun, notes: Notes) -> None:
    """Refuse parts whose valid volumes show that they are no pair. The phase is not yet scaled."""
    names, valid = run.run.names, run.valid
    if run.encoding == "complex":
        return
    for part, name in zip(run.parts, names, strict=True):
        low, high = part.extremes(valid)
        if not low < high:
            held = "no finite value" if math.isnan(low) else f"only the value {low:g}"
            raise InputError(f"{name} holds {held}. Check the file, or how it was converted.")
    if run.encoding == "polar":
        _check_order(run)
        _check_raw(run, notes)
    elif _is_phase(run.parts[-1], valid):
        raise InputError(
            f"{names[-1]} holds a phase: it fills a phase's range, and wraps. "
            "Give it with --phase, and its magnitude with --mag."
        )
    elif run.encoding == "magnitude":
        low, high = run.parts[0].extremes(valid)
        if low < -0.25 * high:
            notes.warn(
                "negative-magnitude",
                f"{names[0]} goes down to {low:.4g}, so it is no raw magnitude. "
                "If it is a real part, give it with --real and --imag.",
            )


def _check_roles(
    flags: Sequence[str], names: Sequence[str], sidecars: Sequence[Mapping[str, Any]]
) -> None:
    named = [name_entities(name)[0].get("part") for name in names]
    signs = (named, [*map(_role_in_name, names)], [*map(_role_in_sidecar, sidecars)])
    only_first_is_phase = flags[0] == "mag" and signs[-1] == ["phase", None]
    if len(flags) == 2 and (list(flags[::-1]) in signs or only_first_is_phase):
        raise InputError(
            f"--{flags[0]} and --{flags[1]} are swapped, going by the names or sidecars of "
            f"{names[0]} and {names[1]}. Swap them."
        )
    for flag, name, part in zip(flags, names, named, strict=True):
        if flag != "complex" and part in ("mag", "phase", "real", "imag") and part != flag:
            raise InputError(f"{name} is named part-{part}. Give it with --{part}, not --{flag}.")


def _role_in_name(name: str) -> str | None:
    roles = {_WORDS[w] for w in re.findall("[a-z]+", Path(name).name.lower()) if w in _WORDS}
    return roles.pop() if len(roles) == 1 else None


def _role_in_sidecar(sidecar: Mapping[str, Any]) -> str | None:
    kinds = sidecar.get("ImageType")
    roles = {_IMAGE_TYPES.get(str(kind)) for kind in kinds} if isinstance(kinds, list) else set()
    if "phase" in roles or stated_units(sidecar):
        return "phase"
    return "mag" if "mag" in roles else None


def _is_processed(name: str, sidecar: Mapping[str, Any]) -> bool:
    entities = name_entities(name)[0]
    marks = ("SkullStripped", "SliceTimingCorrected")
    return "desc" in entities or "space" in entities or any(sidecar.get(k) is True for k in marks)


def _check_grids(images: Sequence[Any], names: Sequence[str]) -> None:
    pair = f"{names[0]} and {names[1]}"
    cure = "Give the two parts of one run, both unprocessed."
    first, second = map(grid_of, images, names)
    lengths = [dimensions(image)[1] for image in images]
    if first.shape != second.shape:
        shapes = f"their shapes are {shape_text(first.shape)} and {shape_text(second.shape)}"
        raise InputError(f"{pair} are on different grids: {shapes}. {cure}")
    if lengths[0] != lengths[1]:
        raise InputError(
            f"{pair} differ in length: {lengths[0]} and {lengths[1]} volumes. {cure} "
            "If volumes were cut from one, cut the same from the other."
        )
    apart = separation(first, second)
    if apart > SAME_PLACE and all(image.affine is not None for image in images):
        raise InputError(
            f"{pair} are on different grids: their affines are up to {apart:.2f} voxels apart. "
            + cure
        )


def _check_order(run: LoadedRun) -> None:
    (magnitude, phase), valid = run.parts, run.valid
    (low, high), (phase_low, phase_high) = magnitude.extremes(valid), phase.extremes(valid)
    units = units_of_range(magnitude, valid)
    unlike_phase = not run.run.phase_units and units_of_range(phase, valid) is None
    phase_could_be_magnitude = phase_low >= 0 and not _is_phase(phase, valid)
    if phase_could_be_magnitude and (
        _is_phase(magnitude, valid)
        or (units is not None and (low < -0.1 * abs(high) or unlike_phase))
    ):
        raise InputError(
            f"Magnitude and phase look swapped: {run.run.names[0]} runs from {low:.5g} to "
            f"{high:.5g} like a phase, and {run.run.names[1]} from {phase_low:.5g} to "
            f"{phase_high:.5g} like a magnitude. {_SWAP}"
            + (" If they are not, give --phase-units." if low >= 0 and unlike_phase else "")
        )
    if _is_phase(magnitude, valid):
        raise InputError(f"{run.run.names[0]} holds a phase. Give the magnitude with --mag.")


def _is_phase(part: Part, valid: Array) -> bool:
    """Whether the values fill a phase's range, and jump from one end of it to the other."""
    return filled_range(*part.extremes(valid)) is not None and wraps(part, valid)


def _check_raw(run: LoadedRun, notes: Notes) -> None:
    name = run.run.names[0]
    low, high = run.parts[0].extremes(run.valid)
    if low < -1e-3 * high:
        raise InputError(
            f"{name} has negative values (down to {low:.4g}), so it is a processed magnitude, "
            f"or a real part (give that with --real). {_USE_RAW}"
        )
    magnitude, phase = (part.sample()[run.valid] for part in run.parts)
    phase_low, phase_high = run.parts[1].extremes(run.valid)
    if filled_range(phase_low, phase_high) is None:
        return
    # Where the phase is pure noise, so is a raw magnitude, and both are as rough as each other.
    with np.errstate(invalid="ignore"):
        phasors = np.exp(1j * np.float32(2 * np.pi / (phase_high - phase_low)) * phase)
        noise = np.abs(np.mean(phasors[1:] * phasors[:-1].conj(), axis=0)) < 0.3
    noise &= np.isfinite(magnitude).all(axis=0)
    blank = ~magnitude.any(axis=0)
    if np.mean(noise & blank) > 0.1:
        notes.warn(
            "masked-magnitude",
            "The magnitude has been masked, and the phase has not. If it was also realigned "
            "or filtered, the two no longer match: give both as the scanner made them.",
        )
    pairs = np.flatnonzero((noise & ~blank)[: len(noise) // 2 * 2].reshape(-1, 2).all(axis=1))
    if len(pairs) < 20:
        return
    in_space = _likeness(magnitude, pairs) - _likeness(phasors, pairs)
    if in_space > 0.4 or _persistence(magnitude[:, 2 * pairs]) > 0.6:
        raise InputError(
            f"{name} has been smoothed, resampled or denoised: its background is smoother than "
            f"that of its phase. {_USE_RAW}"
        )


def _persistence(sample: Array) -> float:
    """The median correlation between one volume and the next."""
    centred = sample - sample.mean(axis=0, dtype=float)
    lagged = np.sum(centred[1:] * centred[:-1], axis=0)
    return float(np.median(lagged / np.maximum(np.sum(centred**2, axis=0), 1e-300)))


def _likeness(sample: Array, pairs: Array) -> float:
    """The median correlation between the steps in time of neighbouring voxels."""
    left, right = (np.diff(sample[:, 2 * pairs + side].astype(complex), axis=0) for side in (0, 1))
    scale = np.linalg.norm(left, axis=0) * np.linalg.norm(right, axis=0)
    return float(np.median(np.abs(np.sum(left * right.conj(), axis=0)) / np.maximum(scale, 1e-300)))
