"""One replicate of each section of the study of `polar`: its data, and what is measured."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

import cvdask
from cvdask.maps import mark
from cvdask.records import Array
from cvdask.simulation.record import Simulation
from cvdask.variables import RESPONSES
from workflows.polar_methods import (
    FDR,
    RealRuns,
    Result,
    Tuning,
    nilearn_maps,
    on_real_runs,
    on_simulation,
)
from workflows.scoring import classification, estimation, fit_simulation

Rows = list[dict[str, Any]]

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

MADE_UP = {"events": (1, 24), "blocks": (15, 6)}
"""The seconds that a made-up event lasts, and how many a run has."""
HAXBY_RUNS = {"one run": 1, "eight runs": 8}
REAL_CONTRASTS = (
    *("Haxby, run 1: pictures", "Haxby, 8 runs: house - face"),
    *("audiovisual: visual", "audiovisual: auditory"),
)
_BY_SLICE = "--by-slice"
_HAXBY_SHIFT = -6
_HAXBY_SECONDS = 280


def panel(case: str, seed: int, methods: Sequence[str]) -> Rows:
    """A 50 x 50 panel with signal."""
    simulation = cvdask.simulate(**PANELS[case], seed=seed)
    results = on_simulation(simulation, methods, Tuning())
    return [_counts(simulation.active, one) | _qualities(simulation, one) for one in results]


def realistic(case: str, seed: int, methods: Sequence[str]) -> Rows:
    """The paper's seven slices. `polar` sees them as a volume, and then one by one."""
    simulation = cvdask.simulate(case, seed=seed)
    methods = [name for name in methods if name != "cv-nonspatial"]
    results = list(on_simulation(simulation, methods, Tuning(49, True, 0.11, 0.5), None, (0, 1.5)))
    if "polar" in methods:
        maps = fit_simulation(simulation, by_slice=True)
        results.append(Result("polar", maps["active"].values, _BY_SLICE, maps))
    rows = []
    for result in results:
        row = _counts(simulation.active, result) | _qualities(simulation, result)
        for kind, truth in (("true", simulation.active), ("false", ~simulation.active)):
            counts = (result.marked & truth).sum(axis=(0, 1))
            row |= {f"{kind} {number}": count for number, count in enumerate(counts, 1)}
        rows.append(row)
    return rows


def null(case: str, seed: int, methods: Sequence[str]) -> Rows:
    """Noise alone. The other methods are fitted at the paper's size only."""
    noise, size = case.split(": ")
    shape, volumes = NULL_SIZES[size]
    methods = [name for name in methods if name == "polar" or volumes == 200]
    if not methods:
        return []
    simulation = cvdask.simulate("null", seed=seed, noise=noise, shape=shape, volumes=volumes)
    return [
        _counts(simulation.active, result) | {"per 2,500": 2500 * result.marked.mean()}
        for result in on_simulation(simulation, methods, Tuning(), None, (0,))
    ]


def brain(case: str, seed: int, methods: Sequence[str]) -> Rows:
    """Noise alone, in an ellipsoid."""
    simulation = cvdask.simulate(
        "null", seed=seed, noise=case, shape=_BRAIN, volumes=_BRAIN_VOLUMES
    )
    axes = np.meshgrid(*(np.linspace(-1, 1, 2 * n + 1)[1::2] for n in _BRAIN), indexing="ij")
    inside = np.square(axes).sum(axis=0) <= 1
    methods = [name for name in methods if name in ("polar", "nilearn")]
    return [
        _counts(simulation.active, result) | {"cluster": _largest_cluster(result.marked)}
        for result in on_simulation(simulation, methods, Tuning(), inside, (0,))
    ]


def haxby(case: str, seed: int, methods: Sequence[str]) -> Rows:
    """Real runs, with a made-up condition beside the eight true ones."""
    length, kind = case.split(": ")
    runs = _haxby_runs(seed, HAXBY_RUNS[length], "made_up")
    rng, (duration, count) = np.random.default_rng(seed), MADE_UP[kind]
    for number, true in enumerate(runs.events):
        gaps = np.sort(rng.uniform(0, _HAXBY_SECONDS - count * duration, count))
        made = {"onset": gaps + duration * np.arange(count), "duration": duration}
        runs.events[number] = pd.concat([true, pd.DataFrame(made | {"trial_type": "made_up"})])
    return [_counts(np.zeros_like(one.marked), one) for one in on_real_runs(runs, methods)]


def agreement(case: str, seed: int, methods: Sequence[str]) -> Rows:
    """Real runs with their true design. The truth is unknown, so nilearn's z stands in for it."""
    data, contrast = case.split(": ")
    if data == "audiovisual":
        folder = _real_data(data)
        events = pd.read_csv(folder / "events.tsv", sep="\t")
        runs = RealRuns([folder / "filtered_func_data.nii.gz"], [events], 3, contrast)
    else:
        runs = _haxby_runs(0, 1 if contrast == "pictures" else 8, contrast)
    if contrast == "pictures":
        runs.events[0]["trial_type"] = contrast
    peer, rows = nilearn_maps(runs, "spm"), []
    z = peer["z_score"]
    for result in on_real_runs(runs, [name for name in methods if name == "polar"]):
        both = (z != 0) & np.isfinite(result.maps["effect"].values)
        row = _counts(z > 5, result) | {"above 3.1": (np.abs(z) > 3.1).sum()}
        row["below 2"] = (result.marked & (np.abs(z) < 2)).sum()
        for name in ("effect", "percent_change"):
            row[name] = np.corrcoef(result.maps[name].values[both], peer["effect_size"][both])[0, 1]
        rows.append(row)
    return rows


def _real_data(name: str) -> Path:
    folder = Path(os.environ.get("CVDASK_TEST_DATA", "."), name)
    if not folder.is_dir():
        raise SystemExit(f"There is no {folder}. Point CVDASK_TEST_DATA at the real data sets.")
    return folder


def _haxby_runs(first: int, count: int, contrast: str) -> RealRuns:
    """`count` runs in a ring from the `first`, with their onsets put right."""
    images = sorted(_real_data("haxby").glob("sub-1/func/*_bold.nii.gz"))
    images = [images[(first + number) % len(images)] for number in range(count)]
    tables = [pd.read_csv(str(i).replace("_bold.nii.gz", "_events.tsv"), sep="\t") for i in images]
    events = [table.assign(onset=table["onset"] + _HAXBY_SHIFT) for table in tables]
    return RealRuns(images, events, 2.5, contrast)


def _counts(truth: Array, result: Result) -> dict[str, Any]:
    named = {"method": result.method, "variant": result.variant}
    return named | classification(truth, result.marked)


def _largest_cluster(marked: Array) -> int:
    """Voxels that share as little as a corner are one cluster."""
    labels = ndimage.label(marked, np.ones((3, 3, 3)))[0]
    return int(np.bincount(labels[marked], minlength=1).max())


def _qualities(simulation: Simulation, result: Result) -> dict[str, float]:
    """What a probability and an effect add to a mark."""
    if result.maps is None:
        return {}
    truth, maps = simulation.active, {name: v.values for name, v in result.maps.data_vars.items()}
    probability, found = maps["probability"].ravel(), truth & result.marked
    at_fdr = mark(probability[:, None], 0.5, FDR)[:, 0]
    classes = np.digitize(probability, BINS[1:-1])
    parcel = maps["parcel"]
    around = (3, 3, 1 if result.variant == _BY_SLICE else 3)
    border = ndimage.maximum_filter(parcel, around) != ndimage.minimum_filter(parcel, around)
    row = {
        "fdr share": (at_fdr & ~truth.ravel()).sum() / max(at_fdr.sum(), 1),
        "fdr least": probability[at_fdr].min(initial=1),
        "phase alone": (maps["response"][found] == RESPONSES.index("phase_only")).sum(),
        "unconverged": 1 - maps["converged"].mean(),
    }
    for name, where in (("border", border), ("interior", ~border)):
        row |= {f"{name} found": (found & where).sum(), f"{name} active": (truth & where).sum()}
    for name, weights in (("given", None), ("expected", probability), ("active", truth.ravel())):
        sums = np.bincount(classes, weights, len(BINS) - 1)
        row |= {f"{name} {number}": value for number, value in enumerate(sums)}
    for name in ("percent_change", "phase_change"):
        true = getattr(simulation, name)[truth]
        if name in maps and true.any():
            estimate, deviation = maps[name][truth], maps[f"{name}_sd"][truth]
            row[f"{name} slope"] = estimation(true, estimate)["slope"] if np.ptp(true) else np.nan
            row[f"{name} ratio"] = estimate @ true / (true @ true)
            row[f"{name} cover"] = np.mean(np.abs(estimate - true) <= 1.96 * deviation)
    return row
