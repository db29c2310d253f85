"""Measures that need no truth: whether a map replicates, and what a sham condition finds."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvdask.core.records import Array
from workflows import scoring
from workflows.scoring import DEFAULTS, Options, Rows
from workflows.subject.polar_methods import passes_fdr
from workflows.subject.real_series import POOLED, SERIES, Runs, fitter, nilearn_z

SMOOTHINGS = (0, 6)
"""nilearn's, in mm FWHM."""
TOP_SHARES = (0.005, 0.01, 0.02, 0.04, 0.08)
SHAMS = {"blocks": (15, 50), "events": (1, 12)}
"""The seconds that a sham event lasts, and the mean seconds from one onset to the next."""
LOGGED = ", logged onsets"


@dataclass(frozen=True)
class Analysis:
    """A design for a series, and the maps that are asked of it."""

    contrasts: dict[str, str]
    """Each map's title, and its contrast."""
    pooled: bool = False
    onset: str = "onset"

    def applied(self, runs: Runs) -> Runs:
        """The runs with this design's events."""
        runs = runs.with_columns(onset=lambda table: table[self.onset])
        return runs.with_columns(trial_type=POOLED) if self.pooled else runs


_PICTURES = Analysis({"all pictures": POOLED}, pooled=True)
_BLOCKS = [
    Analysis({"all blocks": POOLED}, pooled=True),
    Analysis({f"all blocks{LOGGED}": POOLED}, pooled=True, onset="onset_logged"),
]
_PLACES = "house + scene - face - body"
REPLICATIONS: dict[str, list[Analysis]] = {
    "studyforrest": [_PICTURES, Analysis({_PLACES: _PLACES})],
    "perception-1": _BLOCKS,
    "perception-2": _BLOCKS,
    "audiovisual": [Analysis({"visual": "visual", "auditory": "auditory"})],
    "haxby-each-run": [_PICTURES],
    "haxby": [Analysis({"house - face": "house - face"})],
}


@dataclass(frozen=True, eq=False)
class SignedMap:
    """One method's map of one contrast, over the voxels of the mask."""

    method: str
    variant: str
    rank: Array
    """Higher is surer."""
    effect: Array
    active: Array


def replicated(found: SignedMap, other: Array) -> dict[str, float]:
    """How the signs of a map fare against `other`, the z of independent data.

    Voxels of one rank share their flips, so the order in which they are stored counts for nothing.
    """
    flips = np.sign(found.effect) != np.sign(other)
    counts = np.maximum(np.rint(np.multiply(TOP_SHARES, len(flips))), 1).astype(int)
    top = scoring.down_the_ranking(found.rank, flips)[counts - 1] / counts
    flipped, active = int((flips & found.active).sum()), int(found.active.sum())
    return {
        "top flips": top.mean(),
        "net": active - 2 * flipped,
        "active": active,
        "flips": flipped,
    }


def replication(
    case: str, seeds: Sequence[int], methods: Sequence[str], settings: Options = DEFAULTS
) -> Rows:
    """Map each half, and take the signs of the other from nilearn's unsmoothed GLM.

    The signs always come from the right onsets. Nothing here is random, so there is one replicate.
    """
    whole = SERIES[case.removesuffix("-each-run")]()
    each = [whole.only(slice(n, n + 1)) for n in range(len(whole.events))]
    rows = []
    for number, runs in enumerate(each if case.endswith("-each-run") else [whole]):
        halves = runs.halves()
        for side, half in enumerate(halves):
            name, other_name = (f"{case}-{number}-{n}" for n in (side, 1 - side))
            maps = _maps(name, half, REPLICATIONS[case], "polar" in methods, settings)
            for analysis in REPLICATIONS[case]:
                right = replace(analysis, onset="onset")
                signs = _kept_z(other_name, halves[1 - side], right, 0)
                for title, other in zip(analysis.contrasts, signs, strict=True):
                    rows += [
                        {"seed": seeds[0], "contrast": title, "method": one.method}
                        | {"variant": one.variant, **replicated(one, other)}
                        for one in maps[title]
                        if one.method in methods
                    ]
            if number == side == 0 and "polar" in methods:
                _draw(case, half, maps)
    return rows


def sham(
    case: str, seeds: Sequence[int], methods: Sequence[str], settings: Options = DEFAULTS
) -> Rows:
    """Whole runs with one more condition: random blocks for even seeds, and events for odd."""
    true, rows = SERIES[case](), []
    with ExitStack() as stack:
        fit = stack.enter_context(fitter(true, settings)) if "polar" in methods else None
        for seed in seeds:
            kind = list(SHAMS)[seed % 2]
            runs = with_sham(true, kind, np.random.default_rng(seed))
            counts = {("polar", ""): fit(runs, ["sham"])[0]["active"].values.sum()} if fit else {}
            for width in SMOOTHINGS if "nilearn" in methods else ():
                z = nilearn_z(runs, ["sham"], width)[0]
                counts["nilearn", f"{width} mm"] = passes_fdr(z).sum()
            rows += [
                {"seed": seed, "kind": kind, "method": method, "variant": variant, "active": count}
                for (method, variant), count in counts.items()
            ]
    return rows


def with_sham(runs: Runs, kind: str, rng: np.random.Generator) -> Runs:
    """The runs with a condition `sham`, whose events fall anywhere but on each other."""
    events = []
    for volumes, true in zip(runs.volumes, runs.events, strict=True):
        made = random_events((volumes.shape[3] - 1) * runs.tr, *SHAMS[kind], rng)
        table = pd.concat([true, made.assign(trial_type="sham")], join="inner")
        events.append(table.sort_values("onset", ignore_index=True))
    return replace(runs, events=events)


def random_events(
    seconds: float, duration: float, period: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Events that come every `period` on average, anywhere but on each other."""
    count = round(seconds / period)
    gaps = np.sort(rng.uniform(0, seconds - count * duration, count))
    return pd.DataFrame({"onset": gaps + duration * np.arange(count), "duration": duration})


def _maps(
    name: str, runs: Runs, analyses: Sequence[Analysis], polar: bool, settings: Options
) -> dict[str, list[SignedMap]]:
    """nilearn's maps of each title, and then those of `polar`."""
    maps: dict[str, list[SignedMap]] = {}
    for analysis in analyses:
        for width in SMOOTHINGS:
            scores = _kept_z(name, runs, analysis, width)
            for title, z in zip(analysis.contrasts, scores, strict=True):
                one = SignedMap("nilearn", f"{width} mm", np.abs(z), z, passes_fdr(z))
                maps.setdefault(title, []).append(one)
    if not polar:
        return maps
    with fitter(analyses[0].applied(runs), settings) as fit:
        for analysis in analyses:
            fitted = fit(analysis.applied(runs), list(analysis.contrasts.values()))
            for title, found in zip(analysis.contrasts, fitted, strict=True):
                names = ("probability", "percent_change", "active")
                columns = (np.nan_to_num(found[key].values[runs.mask]) for key in names)
                maps[title].append(SignedMap("polar", "", *columns))
    return maps


def _kept_z(name: str, runs: Runs, analysis: Analysis, smoothing: float) -> Array:
    """nilearn's z, which is worked out once and kept among the results."""
    contrasts = list(analysis.contrasts.values())
    key = re.sub(r"\W+", "-", f"{name} {contrasts} {analysis.onset} {smoothing}mm")
    path = scoring.RESULTS / "nilearn" / f"{key}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        aside = path.with_suffix(".part.npy")
        np.save(aside, nilearn_z(analysis.applied(runs), contrasts, smoothing))
        aside.replace(path)
    return np.load(path)


def _draw(case: str, runs: Runs, maps: dict[str, list[SignedMap]], slices: int = 6) -> None:
    """A row for each map of the first half, with its rises in red and its falls in blue."""
    from matplotlib.figure import Figure

    box = np.ix_(*(np.unique(indices) for indices in np.nonzero(runs.mask)))
    anatomy = runs.volumes[0].mean(axis=3)[box]
    grey = (0.8 * anatomy / np.percentile(anatomy, 99)).clip(0, 0.8)
    chosen = np.unique(np.linspace(0, grey.shape[2] - 1, slices + 2)[1:-1].round().astype(int))
    lines = [(title, one) for title, found in maps.items() for one in found]
    figure = Figure((2.2 * max(len(chosen), 3), 2.7 * len(lines)), layout="constrained")
    for axes, (title, one) in zip(figure.subplots(len(lines)), lines, strict=True):
        signs = np.zeros(runs.mask.shape)
        signs[runs.mask] = np.sign(one.effect) * one.active
        colours = np.repeat(grey[..., None], 3, axis=3)
        colours[signs[box] > 0], colours[signs[box] < 0] = (1, 0.25, 0.1), (0.1, 0.5, 1)
        strip = np.concatenate([colours[:, :, z] for z in chosen]).swapaxes(0, 1)
        axes.imshow(strip, origin="lower", interpolation="nearest")
        counts = f"{(signs > 0).sum():,} rise (red), {(signs < 0).sum():,} fall (blue)"
        axes.set_title(f"{title}: {one.method} {one.variant}".strip() + f"; {counts}", loc="left")
        axes.set_axis_off()
    figure.savefig(scoring.RESULTS / f"polar-replication-{case}.png", dpi=100)
