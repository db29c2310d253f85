"""The scenarios by name. The command line lists them, so this file imports next to nothing."""

from __future__ import annotations

import inspect
import math
import numbers
import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes

if TYPE_CHECKING:
    from cvdask.simulation.record import Simulation

SCENARIOS = {
    "iid": "the paper's 50 x 50 panel: three regions in white noise",
    "ar1": "the paper's panel in complex AR(1) noise",
    "realistic": "the paper's seven slices, in which magnitude and phase both respond",
    "weak": "the iid panel with 0.6 of the signal",
    "phase-only": "the iid panel with the response in the phase alone",
    "negative": "the iid panel with a falling magnitude",
    "non-circular": "the iid panel with large, slow noise in the phase",
    "smooth": "the iid panel with noise smoothed to 2 voxels FWHM",
    "small": "eight regions that are 3 or 5 voxels across",
    "thin": "lone voxels and lines one voxel wide, at 8 standard errors",
    "short": "the iid panel with 80 volumes",
    "event-related": "the iid panel with brief events at random intervals",
    "graded": "3D blobs of both signs that fade to nothing, in noise smooth at two scales",
    "null": "noise alone",
    "scanner": "a 3D head as a Siemens scanner saves it, with dipole fields, a sinus and breathing",
    "anatomy": "a head with the MNI template's anatomy, of its own place, size and shape",
    "multi-echo": "a 3D head at four echo times, with dropout, shared noise and an inflow artefact",
}

OPTIONS: dict[str, tuple[str, str]] = {
    "volumes": ("int", "The number of volumes, from 20."),
    "shape": ("Sequence[int]", "The image's size in voxels, along two or three axes."),
    "noise": ("str", "Another kind of noise, such as white, ar1, smooth or physiological."),
    "strength": ("float", "A factor on the responses."),
    "latency": ("float", "Panels: seconds, up to 10, by which regions are early or late."),
    "t2star": ("float", "multi-echo: the usual T2*, in seconds."),
    "motion": ("float", "scanner: motion, in voxels and degrees."),
    "drift": ("float", "scanner: radians of phase drift over the run."),
    "breathing": ("float", "scanner: the amplitude of breathing, in radians."),
    "jumps": ("float", "scanner: the standard deviation of each slice's jumps, in radians."),
    "nod": ("float", "scanner: degrees of nodding, which turns the field of the sinus."),
    "task_shift": ("float", "scanner: radians by which the whole image follows the task."),
}
"""The type and meaning of each option that a scenario can have."""


def simulate(
    scenario: str,
    out: str | os.PathLike[str] | None = None,
    *,
    seed: int = 0,
    overwrite: bool = False,
    **options: Any,
) -> Simulation:
    """Draw one replicate of a scenario, and save its files in the folder `out` if one is given.

    The panels' options are `volumes`, `shape`, `noise`, `strength` and `latency`. None means the
    default.
    """
    import numpy as np

    generate = _generator(scenario)
    given = {name: value for name, value in options.items() if value is not None}
    known = list(inspect.signature(generate).parameters)[1:]
    for name in sorted(set(given) - set(known)):
        raise InputError(f"{scenario} has no option {name!r}. It takes {', '.join(known)}.")
    for name, value in (given | {"seed": seed}).items():
        if name in _CHECKS and not _CHECKS[name][0](value):
            raise InputError(f"{name} is {value!r:.80}. Give {_CHECKS[name][1]}.")
    if scenario == "null" and "strength" in given:
        Notes().warn("ignored-setting", "--strength is ignored: the scenario null has no response.")
    if "shape" in given:
        given["shape"] = (*given["shape"], 1)[:3]
    if out is None:
        return generate(np.random.default_rng(seed), **given)

    from cvdask.simulation.files import check_folder, save

    check_folder(Path(out), overwrite)
    simulation = generate(np.random.default_rng(seed), **given)
    save(simulation, Path(out))
    return simulation


def _generator(scenario: str) -> Callable[..., Simulation]:
    """A function of a random generator and the scenario's options."""
    if scenario not in SCENARIOS:
        raise InputError(f"There is no scenario {scenario!r}. Give one of {', '.join(SCENARIOS)}.")
    if scenario == "scanner":
        return import_module("cvdask.simulation.scanner").scanner
    if scenario == "anatomy":
        return import_module("cvdask.simulation.anatomy").anatomy
    if scenario == "multi-echo":
        return import_module("cvdask.simulation.echoes").multi_echo

    from cvdask.simulation import regions
    from cvdask.simulation.panels import Panel, realistic

    generators: dict[str, Callable[..., Simulation]] = {
        "iid": Panel(),
        "ar1": Panel(noise="ar1"),
        "realistic": realistic,
        "weak": Panel(magnitude=0.6),
        "phase-only": Panel(magnitude=0, phase=1),
        "negative": Panel(magnitude=-1),
        "non-circular": Panel(noise="non-circular"),
        "smooth": Panel(noise="smooth"),
        "small": Panel(regions.small_regions),
        "thin": Panel(regions.thin_regions, magnitude=8, in_standard_errors=True),
        "short": Panel(volumes=80),
        "event-related": Panel(event_related=True),
        "graded": Panel(
            regions.graded_regions, "two-scale", 120, (32, 32, 20), 4, in_standard_errors=True
        ),
        "null": Panel(regions.no_regions),
    }
    return generators[scenario]


def _is_count(value: Any, low: int) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= low


def _is_shape(value: Any) -> bool:
    listed = isinstance(value, tuple | list) and len(value) in (2, 3)
    return listed and all(_is_count(length, 1) for length in value)


_CHECKS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "seed": (lambda value: _is_count(value, 0), "a whole number from 0"),
    "volumes": (lambda value: _is_count(value, 20), "a whole number from 20"),
    "shape": (_is_shape, "two or three lengths, such as (50, 50, 8)"),
    "noise": (lambda value: isinstance(value, str), "the name of a noise"),
    "strength": (lambda v: isinstance(v, numbers.Real) and math.isfinite(v), "a number"),
    "t2star": (lambda v: isinstance(v, numbers.Real) and 0 < float(v) < 1, "seconds, below 1"),
    "latency": (lambda v: isinstance(v, numbers.Real) and 0 <= float(v) <= 10, "0 to 10 seconds"),
}
