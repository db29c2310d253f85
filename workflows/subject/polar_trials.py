"""The study of `polar` on regions with sharp edges and on noise alone: one replicate of each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

import cvdask
from cvdask.core.maps import declare_active
from cvdask.core.records import Array
from cvdask.core.variables import RESPONSES
from cvdask.simulation.record import Simulation
from workflows.scoring import DEFAULTS, Options, Rows, classification, estimation, fit_simulation
from workflows.subject.polar_methods import FDR, Result, Tuning, on_simulation

BINS = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
"""The edges of the reliability tables' classes of probability."""

PANELS: dict[str, dict[str, Any]] = {
    **{name: {"scenario": name} for name in ("iid", "ar1", "weak", "smooth", "phase-only")},
    "phase-only, 3 times": {"scenario": "phase-only", "strength": 3},
    **{name: {"scenario": name} for name in ("thin", "small", "negative", "non-circular")},
    **{name: {"scenario": name} for name in ("short", "event-related")},
    "physiological noise": {"scenario": "iid", "noise": "physiological"},
    "0.3 of the signal": {"scenario": "iid", "strength": 0.3},
}

NOISES = (
    *("white", "non-circular", "smooth", "ar1", "real-ar1"),
    *("ar-plus-white", "one-over-f", "heavy-tailed", "physiological"),
)
NULL_SIZES = {
    "2D, T = 80": ((50, 50, 1), 80),
    "2D, T = 200": ((50, 50, 1), 200),
    "2D, T = 1,000": ((50, 50, 1), 1000),
    "3D, T = 80": ((16, 16, 10), 80),
    "3D, T = 1,000": ((16, 16, 10), 1000),
}
BRAIN_NOISES = ("white", "smooth", "physiological")
_BRAIN = (46, 56, 40)
"""The box around a brain of 54,000 voxels, as it has at 3 mm."""
_BRAIN_VOLUMES = 120

_BY_SLICE = "--by-slice"


def panel(case: str, seed: int, methods: Sequence[str], settings: Options = DEFAULTS) -> Rows:
    """A 50 x 50 panel with signal."""
    simulation = cvdask.simulate(**PANELS[case], seed=seed)
    results = list(on_simulation(simulation, methods, Tuning(), settings=settings))
    if not simulation.magnitude_change.any():
        results = [_by_phase(one) if one.method == "polar" else one for one in results]
    return [_counts(simulation.active, one) | _qualities(simulation, one) for one in results]


def realistic(case: str, seed: int, methods: Sequence[str], settings: Options = DEFAULTS) -> Rows:
    """The paper's seven slices. `polar` sees them as a volume, and then one by one."""
    simulation = cvdask.simulate(case, seed=seed)
    methods = [name for name in methods if name != "cv-nonspatial"]
    tuning = Tuning(49, True, 0.11, 0.5)
    results = list(on_simulation(simulation, methods, tuning, None, (0, 1.5), settings))
    if "polar" in methods:
        maps = fit_simulation(simulation, by_slice=True, **settings)
        results.append(Result("polar", maps["active"].values, _BY_SLICE, maps))
    rows = []
    for result in results:
        row = _counts(simulation.active, result) | _qualities(simulation, result)
        for kind, truth in (("true", simulation.active), ("false", ~simulation.active)):
            counts = (result.active & truth).sum(axis=(0, 1))
            row |= {f"{kind} {number}": count for number, count in enumerate(counts, 1)}
        rows.append(row)
    return rows


def null(case: str, seed: int, methods: Sequence[str], settings: Options = DEFAULTS) -> Rows:
    """Noise alone. The other methods are fitted at the paper's size only."""
    noise, size = case.split(": ")
    shape, volumes = NULL_SIZES[size]
    methods = [name for name in methods if name == "polar" or volumes == 200]
    if not methods:
        return []
    simulation = cvdask.simulate("null", seed=seed, noise=noise, shape=shape, volumes=volumes)
    return [
        _counts(simulation.active, result) | {"per 2,500": 2500 * result.active.mean()}
        for result in on_simulation(simulation, methods, Tuning(), None, (0,), settings)
    ]


def brain(case: str, seed: int, methods: Sequence[str], settings: Options = DEFAULTS) -> Rows:
    """Noise alone, in an ellipsoid."""
    simulation = cvdask.simulate(
        "null", seed=seed, noise=case, shape=_BRAIN, volumes=_BRAIN_VOLUMES
    )
    axes = np.meshgrid(*(np.linspace(-1, 1, 2 * n + 1)[1::2] for n in _BRAIN), indexing="ij")
    inside = np.square(axes).sum(axis=0) <= 1
    return [
        _counts(simulation.active, result) | {"cluster": _largest_cluster(result.active)}
        for result in on_simulation(simulation, methods, Tuning(), inside, (0,), settings)
    ]


def class_sums(probability: Array, truth: Array) -> dict[str, float]:
    """For each class of probability: its voxels, their summed probability, and the true ones."""
    classes = np.digitize(probability, BINS[1:-1])
    return {
        f"{name} {number}": value
        for name, weights in (("given", None), ("expected", probability), ("active", truth))
        for number, value in enumerate(np.bincount(classes, weights, len(BINS) - 1))
    }


def _by_phase(result: Result) -> Result:
    """`polar` counts no change of the phase alone as active, so score its `probability_phase`."""
    maps = result.maps.assign(probability=result.maps["probability_phase"])
    return replace(result, active=maps["probability"].values > maps.attrs["threshold"], maps=maps)


def _counts(truth: Array, result: Result) -> dict[str, Any]:
    named = {"method": result.method, "variant": result.variant}
    return named | classification(truth, result.active)


def _largest_cluster(active: Array) -> int:
    """Voxels that share as little as a corner are one cluster."""
    labels = ndimage.label(active, np.ones((3, 3, 3)))[0]
    return int(np.bincount(labels[active], minlength=1).max())


def _qualities(simulation: Simulation, result: Result) -> dict[str, float]:
    """What a probability and an effect add to a map of active voxels."""
    if result.maps is None:
        return {}
    truth, maps = simulation.active, {name: v.values for name, v in result.maps.data_vars.items()}
    probability, found = maps["probability"].ravel(), truth & result.active
    at_fdr = declare_active(probability[:, None], 0.5, FDR)[:, 0]
    parcel = maps["parcel"]
    around = (3, 3, 1 if result.variant == _BY_SLICE else 3)
    border = ndimage.maximum_filter(parcel, around) != ndimage.minimum_filter(parcel, around)
    phase_alone = maps["response"] == RESPONSES.index("phase_only")
    if "probability_phase" in maps:
        phase_alone = ~maps["active"]
    row = {
        "fdr share": (at_fdr & ~truth.ravel()).sum() / max(at_fdr.sum(), 1),
        "fdr least": probability[at_fdr].min(initial=1),
        "phase alone": (found & phase_alone).sum(),
    }
    for name, where in (("border", border), ("interior", ~border)):
        row |= {f"{name} found": (found & where).sum(), f"{name} active": (truth & where).sum()}
    row |= class_sums(probability, truth.ravel())
    for name in ("percent_change", "phase_change"):
        true = getattr(simulation, name)[truth]
        if name in maps and true.any():
            estimate, deviation = maps[name][truth], maps[f"{name}_sd"][truth]
            row[f"{name} slope"] = estimation(true, estimate)["slope"] if np.ptp(true) else np.nan
            row[f"{name} ratio"] = estimate @ true / (true @ true)
            row[f"{name} cover"] = np.mean(np.abs(estimate - true) <= 1.96 * deviation)
    return row
