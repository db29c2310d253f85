"""What the phase adds on a real complex series: sham conditions, and planted responses.

python -m workflows.subject.phase_study [shams|planted ...]
    [--models polar ...] [--set KEY=VALUE ...]

The series is `complex` under CVDASK_TEST_DATA. Every fit starts from the raw images, with the
defaults, and has the series' own events as a further condition.
"""

import argparse
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import fft, ndimage

import cvdask
from cvdask.core.records import Array
from cvdask.simulation.stimulus import expected_response
from workflows import scoring
from workflows.scoring import Options, Rows
from workflows.subject.polar_real import SHAMS, random_events
from workflows.subject.polar_study import setting

BLOBS, PEAK, SCATTER, FOUND_SIZE = 12, 0.015, 0.4, 0.005
BLOCKS = (12, 36)
PHASES = {
    "none": (0.0, 0.0),
    "dipole": (0.7, 0.0),
    "dipole, other sign": (-0.7, 0.0),
    "real size": (-0.35, 0.5),
}
"""The phase response's root mean square over the magnitude's, and its share that is no dipole."""
ALONE = "magnitude alone"


@dataclass(frozen=True, eq=False)
class Scan:
    """One complex run."""

    values: Array
    affine: Array
    events: pd.DataFrame
    tr: float

    def with_condition(self, timing: tuple[float, float], rng: np.random.Generator) -> "Scan":
        """The run with a condition `new`, at random times."""
        made = random_events((self.values.shape[3] - 1) * self.tr, *timing, rng)
        return replace(self, events=pd.concat([self.events, made.assign(trial_type="new")]))


def real_scan() -> Scan:
    """The real series."""
    stem = Path(os.environ.get("CVDASK_TEST_DATA", ".")) / "complex" / "sub-01_task-unknown"
    size, angle = (nib.load(f"{stem}_part-{part}_bold.nii.gz") for part in ("mag", "phase"))
    values = size.get_fdata(dtype=np.float32) * np.exp(1j * angle.get_fdata(dtype=np.float32))
    return Scan(values, size.affine, pd.read_csv(f"{stem}_events.tsv", sep="\t"), 1.0)


def planted(scan: Scan, phase: str, seed: int) -> tuple[Scan, Array, Array]:
    """The run with responses to a new condition; their sizes; and the voxels that touch a blob."""
    rng, mean = np.random.default_rng(seed), np.abs(scan.values).mean(axis=3)
    scan, head = scan.with_condition(BLOCKS, rng), mean > 1.5 * mean.mean()
    profile, grid = np.zeros(mean.shape), np.indices(mean.shape).T
    for centre in rng.permutation(np.argwhere(ndimage.binary_erosion(head)))[:BLOBS]:
        squares = ((grid - centre) ** 2).sum(axis=3).T
        profile = np.maximum(profile, np.exp(-squares / (2 * rng.uniform(1, 2) ** 2)))
    profile *= head * (profile > 0.1)
    sizes = PEAK * profile * np.maximum(1 + SCATTER * rng.standard_normal(mean.shape), 0)
    ratio, loose = PHASES[phase]
    field = _dipole(sizes, nib.affines.voxel_sizes(scan.affine))
    field *= np.linalg.norm(sizes) / np.linalg.norm(field[head])
    turn = ratio * ((1 - loose) ** 0.5 * field + loose**0.5 * sizes * rng.normal(size=mean.shape))
    new = scan.events[scan.events["trial_type"] == "new"]
    response = expected_response(dict(new.items()), scan.values.shape[3], scan.tr).astype("f4")
    sizes_in_time, turns = (x.astype(np.float32)[..., None] * response for x in (sizes, turn))
    values = scan.values * (1 + sizes_in_time) * np.exp(1j * turns)
    return replace(scan, values=values), sizes, ndimage.maximum_filter(profile > 0, 3)


def _dipole(source: Array, voxel: Array) -> Array:
    padded = [2 * n for n in source.shape]
    x, y, z = np.meshgrid(*map(fft.fftfreq, padded, voxel), indexing="ij", sparse=True)
    squares = x * x + y * y + z * z
    kernel = (squares / 3 - z * z) / np.maximum(squares, 1e-30)
    return fft.ifftn(fft.fftn(source, padded) * kernel).real[tuple(map(slice, source.shape))]


@contextmanager
def _ingested(scan: Scan, with_phase: bool) -> Iterator[tuple[Any, Path]]:
    image = nib.Nifti1Image(scan.values if with_phase else np.abs(scan.values), scan.affine)
    series = cvdask.read_series(**{"complex" if with_phase else "mag": image}, tr=scan.tr)
    with TemporaryDirectory() as folder:
        yield series, cvdask.ingest(series, cvdask.build_design(series, events=scan.events), folder)


def sham_rows(model: str, with_phase: bool, seeds: Sequence[int], settings: Options) -> Rows:
    """The active voxels of each sham: blocks for even seeds, and brief events for odd ones."""
    logging.getLogger("cvdask").setLevel(logging.ERROR)
    (of_design, _, of_fit), scan, rows = scoring.by_step(settings), real_scan(), []
    with _ingested(scan, with_phase) as (series, store):
        for seed in seeds:
            timing = list(SHAMS.values())[seed % 2]
            events = scan.with_condition(timing, np.random.default_rng(seed)).events
            design = cvdask.build_design(series, events=events, **of_design)
            maps = cvdask.fit(store, design, model=model, **of_fit).sel(condition="new")
            rows.append({"active": int(maps["active"].sum())})
    return rows


def planted_row(model: str, phase: str, seed: int, settings: Options) -> dict[str, float]:
    """One planting, fitted with the phase or to the magnitude alone."""
    logging.getLogger("cvdask").setLevel(logging.ERROR)
    scan, sizes, near = planted(real_scan(), "none" if phase == ALONE else phase, seed)
    with _ingested(scan, phase != ALONE) as (_, store):
        maps = cvdask.fit(store, model=model, **settings).sel(condition="new")
    inside, large = maps["parcel"].values >= 0, sizes > FOUND_SIZE
    rank, active = maps["probability"].values[inside], maps["active"].values
    true, false = (scoring.down_the_ranking(rank, each[inside]) for each in (large, ~near))
    within = false <= 0.1 * np.arange(1, len(false) + 1)
    return {
        "ranked recall": true[within].max(initial=0) / large.sum(),
        "recall": active[large].mean(),
        "false": active[~near].sum(),
    }


def _inputs(model: str) -> list[bool]:
    return {"polar": [False, True], "mo-ssglmm": [False]}.get(model, [True])


def shams(given: argparse.Namespace) -> str:
    """The table of shams."""
    seeds = range(given.first_seed, given.first_seed + (given.replicates or 60))
    cases = [(model, phase) for model in given.models for phase in _inputs(model)]
    jobs = [(*case, seeds, dict(given.settings)) for case in cases]
    rows = []
    for (model, phase), found in zip(cases, scoring.each_replicate(sham_rows, jobs), strict=True):
        counts = np.array([row["active"] for row in found])
        rows.append(
            {"model": model, "data": "complex" if phase else ALONE, "shams": len(counts)}
            | {"any active": (counts > 0).sum(), "over 10": (counts > 10).sum()}
            | {"median": np.median(counts), "most": counts.max()}
        )
    return scoring.markdown_table(rows, 1)


def plantings(given: argparse.Namespace) -> str:
    """The table of planted responses."""
    seeds, rows = range(given.first_seed, given.first_seed + (given.replicates or 20)), []
    cases = [
        (model, phase)
        for model in given.models
        for with_phase in _inputs(model)
        for phase in (PHASES if with_phase else [ALONE])
    ]
    jobs = [(*case, seed, dict(given.settings)) for case in cases for seed in seeds]
    found = scoring.each_replicate(planted_row, jobs)
    for model, phase in cases:
        own = [next(found) for _ in seeds]
        median = np.median([row["false"] for row in own])
        rows.append(
            {"model": model, "phase": phase} | scoring.mean_scores(own) | {"its median": median}
        )
    return scoring.markdown_table(rows)


def main() -> None:
    """Run the parts that are asked for, and save a table for each."""
    parts = {"shams": shams, "planted": plantings}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("parts", nargs="*", default=list(parts), help=", ".join(parts))
    add("--models", nargs="+", default=["polar"])
    add("--set", dest="settings", action="append", type=setting, default=[], metavar="KEY=VALUE")
    add("--replicates", type=int)
    add("--first-seed", type=int, default=1000, help="the defaults were tuned on seeds below 1000")
    given = parser.parse_args()
    for part in given.parts:
        scoring.save_report(f"phase-{part}", parts[part](given))


if __name__ == "__main__":
    main()
