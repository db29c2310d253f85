"""Several echoes against one, and against tedana with nilearn. docs/echoes.md has the results.

python -m workflows.subject.echoes_study [precision] [detection] [specificity] [cost]
"""

import logging
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

import cvdask
from cvdask.core.records import Array
from cvdask.simulation.record import Simulation
from workflows.benchmarks.processes import CVDASK, measure
from workflows.scoring import Rows, down_the_ranking, markdown_table, mean_scores, save_report

SEEDS = range(4)
FALSE_SHARE = 0.05
SMOOTHINGS = (None, 4, 6, 8, 10)
"""Millimetres."""
WHOLE_BRAIN = {"shape": (72, 72, 44), "volumes": 200}
HEADS: dict[str, dict[str, Any]] = {"45 ms": {}, "15 ms": {"t2star": 0.015, "strength": 2}}
"""By their usual T2*. The second has less than half of the signal, and so larger responses."""


def head(simulation: Simulation) -> Array:
    """The voxels that have signal."""
    return simulation.baseline > 0


def fit_echoes(
    simulation: Simulation, times: Sequence[float] = (), phase: bool = True, **settings: Any
) -> Any:
    """The (x, y, z) maps of the head, from the echoes at these times; by default from all."""
    times = list(times or simulation.echoes)
    values = [simulation.echoes[time] for time in times]
    images = [nib.Nifti1Image(v if phase else np.abs(v), simulation.affine) for v in values]
    given = {"complex" if phase else "mag": images, "echo_time": times if times[1:] else None}
    series = cvdask.read_series(**given, tr=simulation.tr)
    design = cvdask.build_design(series, regressor=simulation.regressor)
    with TemporaryDirectory() as folder:
        cvdask.ingest(series, design, folder, mask=head(simulation).astype(np.uint8))
        return cvdask.fit(folder, **settings).isel(condition=0).load()


def precision(simulation: Simulation, phase: bool = True) -> dict[str, float]:
    """The error of `effect` against that of the echo nearest 30 ms, its slope and its coverage."""
    nearest = min(simulation.echoes, key=lambda time: abs(time - 0.03))
    joint, single = fit_echoes(simulation, (), phase), fit_echoes(simulation, [nearest], phase)
    inside = head(simulation) & (simulation.echo_independent_change == 0)
    truth, effect = simulation.percent_change[inside], joint["effect"].values[inside]
    error, alone = (np.sqrt(m["effect_variance"].values[inside]) for m in (joint, single))
    covered = np.abs(effect - truth) < 1.96 * error
    return {
        "error ratio": np.median(error / (alone * 0.03 / nearest)),
        "slope": (effect * truth).sum() / (truth**2).sum(),
        "coverage": covered.mean(),
        "coverage where active": covered[truth != 0].mean(),
        "T2* ratio": np.median(joint["t2star"].values[inside] / simulation.t2star[inside]),
    }


def tedana_nilearn(simulation: Simulation, smoothings: Sequence[Any]) -> list[Array]:
    """nilearn's |z| at each smoothing, on the optimal combination that tedana's t2smap writes."""
    from nilearn.glm.first_level import FirstLevelModel, make_first_level_design_matrix
    from tedana.workflows import t2smap_workflow

    mask = nib.Nifti1Image(head(simulation).astype(np.uint8), simulation.affine)
    matrix = make_first_level_design_matrix(
        simulation.tr * np.arange(len(simulation.regressor)),
        add_regs=pd.DataFrame({"task": simulation.regressor}),
    )
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        files = [f"{folder}/echo-{number}.nii" for number in range(len(simulation.echoes))]
        for file, values in zip(files, simulation.echoes.values(), strict=True):
            nib.Nifti1Image(np.abs(values), simulation.affine).to_filename(file)
        mask.to_filename(f"{folder}/mask.nii")
        times = list(simulation.echoes)
        t2smap_workflow(files, times, out_dir=folder, mask=f"{folder}/mask.nii", quiet=True)
        combined = nib.load(f"{folder}/desc-optcom_bold.nii.gz")
        models = (FirstLevelModel(mask_img=mask, smoothing_fwhm=width) for width in smoothings)
        fits = (model.fit(combined, design_matrices=matrix) for model in models)
        return [np.abs(fit.compute_contrast("task").get_fdata()) for fit in fits]


def recall(simulation: Simulation, rank: Array) -> dict[str, float]:
    """The share of the active voxels found, down the ranking until `FALSE_SHARE` are false.

    The artefact and its surroundings are left out, as they would count against every other method.
    """
    from scipy.ndimage import binary_dilation

    artefact = binary_dilation(simulation.echo_independent_change != 0, iterations=2)
    inside = head(simulation) & ~artefact
    rank, truth = np.nan_to_num(rank[inside]), simulation.active[inside]
    false = down_the_ranking(rank, ~truth) / np.arange(1, len(rank) + 1)
    last = np.flatnonzero(false <= FALSE_SHARE).max(initial=0)
    places = {"all": truth, "in the dropout": truth & (simulation.t2star[inside] < 0.016)}
    return {name: down_the_ranking(rank, v)[last] / v.sum() for name, v in places.items()}


def detection(
    simulation: Simulation, smoothings: Sequence[Any] = SMOOTHINGS
) -> dict[str, dict[str, float]]:
    """Each method's `recall`."""
    fits = {
        "all echoes": fit_echoes(simulation),
        "all echoes, magnitude": fit_echoes(simulation, phase=False),
    } | {f"echo at {1000 * t:g} ms": fit_echoes(simulation, [t]) for t in simulation.echoes}
    ranks = {name: maps["probability"].values for name, maps in fits.items()}
    for width, z in zip(smoothings, tedana_nilearn(simulation, smoothings), strict=True):
        ranks[f"tedana and nilearn, {width or 0} mm"] = z
    return {name: recall(simulation, rank) for name, rank in ranks.items()}


def specificity(seed: int, noise: str, phase: bool = True, **options: Any) -> dict[str, float]:
    """The shares of the artefact that are active and flagged, and the same of null data."""
    simulation = cvdask.simulate("multi-echo", seed=seed, noise=noise, **options)
    null = cvdask.simulate("multi-echo", seed=seed, noise=noise, strength=0, **options)
    maps, of_null = fit_echoes(simulation, (), phase), fit_echoes(null, (), phase)
    single = fit_echoes(replace(simulation, echoes={0.031: simulation.series}), (), phase)
    artefact, inside = simulation.echo_independent_change != 0, head(null)
    return {
        "artefact active": maps["active"].values[artefact].mean(),
        "with one echo": single["active"].values[artefact].mean(),
        "artefact flagged": maps["echo_independent"].values[artefact].mean(),
        "BOLD flagged": maps["echo_independent"].values[simulation.active].mean(),
        "false in 2,500": 2500 * of_null["active"].values[inside].mean(),
        "flagged in 2,500": 2500 * of_null["echo_independent"].values[inside].mean(),
    }


def cost() -> Rows:
    """`cvdask run` on a whole brain, with its report, from one echo and from four."""
    rows = []
    with TemporaryDirectory() as name:
        folder = Path(name)
        voxels = int(head(cvdask.simulate("multi-echo", folder, **WHOLE_BRAIN)).sum())
        for echoes in ([2], [1, 2, 3, 4]):
            words = [*CVDASK, "run", "--events", folder / "events.tsv", "--workers", 2]
            for echo in echoes:
                words += [f"--{p}={folder}/echo-{echo}_{p}.nii.gz" for p in ("mag", "phase")]
            before = sum(os.times()[2:4])
            used = measure([*words, "--out", folder / "out", "--overwrite"])
            rows.append({"echoes": len(echoes), "voxels": voxels, "seconds": used.seconds})
            rows[-1]["CPU seconds"] = sum(os.times()[2:4]) - before
            rows[-1]["largest process, GB"] = used.largest
    return rows


def _table(part: str) -> Rows:
    if part == "cost":
        return cost()
    if part == "detection":
        rows = []
        for name, options in HEADS.items():
            found = [detection(cvdask.simulate("multi-echo", seed=s, **options)) for s in SEEDS]
            for method in found[0]:
                rows.append(
                    {"T2*": name, "method": method} | mean_scores([f[method] for f in found])
                )
        return rows

    def replicate(seed: int, noise: str, phase: bool) -> dict[str, float]:
        if part == "specificity":
            return specificity(seed, noise, phase)
        return precision(cvdask.simulate("multi-echo", seed=seed, noise=noise), phase)

    return [
        {"noise": noise, "phase": phase} | mean_scores([replicate(s, noise, phase) for s in SEEDS])
        for noise in ("white", "physiological")
        for phase in (True, False)
    ]


def main(parts: Sequence[str]) -> None:
    """Save a table for each part."""
    logging.disable(logging.WARNING)
    for part in parts or ("precision", "detection", "specificity", "cost"):
        save_report(f"echoes-{part}", markdown_table(_table(part)))


if __name__ == "__main__":
    main(sys.argv[1:])
