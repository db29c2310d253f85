"""What the phase and motion corrections win back, what they cost on clean data, and their speed.

python -m workflows.subject.corrections [phase|panels|motion|anatomy|speed ...] [--replicates N]
"""

import argparse
import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import cvdask
from cvdask.core.records import Array
from cvdask.io.store.series import open_store
from cvdask.simulation.noise import white
from cvdask.simulation.record import Simulation
from cvdask.simulation.regions import blob
from workflows import scoring

CLEAN = {"drift": 0, "breathing": 0, "jumps": 0, "nod": 0}
OFF, UNMOVED = {"phase_correction": False}, {"motion_correction": False}
PANELS = ("iid", "ar1", "weak", "smooth", "non-circular", "phase-only", "thin", "short", "null")

Row = dict[str, Any]


def phase_row(seed: int, model: str, strength: float) -> Row:
    """The scanner scenario with and without its artefacts, and with and without the correction."""
    clean = cvdask.simulate("scanner", seed=seed, strength=strength, **CLEAN)
    spoilt = cvdask.simulate("scanner", seed=seed, strength=strength)
    return _four_ways(clean, spoilt, model=model, mask=None)


def shift_row(seed: int, model: str, others: bool) -> Row:
    """False voxels in 1,000 when the image's phase shifts by 0.02 rad with the task."""
    sizes = {} if others else CLEAN
    row = {}
    cases = {"no shift": (0, {}), "shift, off": (0.02, OFF), "shift, on": (0.02, {})}
    for name, (shift, settings) in cases.items():
        simulation = cvdask.simulate("scanner", seed=seed, strength=0, task_shift=shift, **sizes)
        maps = scoring.fit_simulation(simulation, model=model, mask=None, **settings)
        row[name] = 1000 * maps["active"].values[maps["parcel"].values >= 0].mean()
    return row


def panel_row(seed: int, scenario: str, strength: float) -> Row:
    """A panel as it is and with the artefacts added; false voxels if nothing responds."""
    clean = cvdask.simulate(scenario, seed=seed, strength=strength)
    return _four_ways(clean, with_artefacts(clean, seed))


def motion_row(seed: int, strength: float) -> Row:
    """The scanner scenario with a voxel and a degree of motion."""
    still = cvdask.simulate("scanner", seed=seed, strength=strength)
    return _motion(still, cvdask.simulate("scanner", seed=seed, strength=strength, motion=1))


def anatomy_row(seed: int, magnitude: Path, phase: Path) -> Row:
    """Responses, noise, the artefacts and motion, all added to one real Siemens volume."""
    clean, moving = (on_anatomy(magnitude, phase, seed, moves) for moves in (False, True))
    spoilt = with_artefacts(clean, seed)
    return _four_ways(clean, spoilt, mask=None) | _motion(spoilt, with_artefacts(moving, seed))


def with_artefacts(simulation: Simulation, seed: int) -> Simulation:
    """Add 2 rad of uneven drift, 0.05 rad of breathing, and jumps of any size."""
    rng = np.random.default_rng([seed, 1])
    *shape, volumes = simulation.series.shape
    x, y, _ = (axis[..., None] for axis in np.ix_(*(np.linspace(-1, 1, n) for n in shape)))
    drift = 2 * np.linspace(0, 1, volumes) * (1 + 0.3 * x + 0.2 * y**2 + 0.1 * np.sin(4 * x * y))
    breath = 0.05 * np.sin(np.cumsum(rng.normal(1.8, 0.3, volumes))) * (1 + 0.5 * y)
    jumps = rng.uniform(-np.pi, np.pi, (shape[2], volumes))
    shift = np.exp(1j * (drift + breath + jumps).astype(np.float32))
    return replace(simulation, series=simulation.series * shift)


def on_anatomy(magnitude: Path, phase: Path, seed: int, moves: bool) -> Simulation:
    """The scanner scenario's design and motion on a real head, at a median SNR of 50."""
    template = cvdask.simulate("scanner", seed=seed, shape=(4, 4, 4), volumes=80, motion=1)
    size, angle = (nib.load(path).get_fdata().squeeze() for path in (magnitude, phase))
    voxel, middle = np.array(nib.load(magnitude).header.get_zooms()[:3]), np.array(size.shape) // 2
    regions = [blob(size.shape, middle + at, 4, False, 0.05) for at in np.diag([14, -16, 10])]
    rise = 0.035 * size * (regions[0] + regions[1])
    shift = 0.02 * regions[1] + 0.05 * regions[2]
    sigma, rng = np.median(size[size > size.mean()]) / 50, np.random.default_rng(seed)
    motion = template.motion * np.r_[voxel / 3, 1, 1, 1] * moves
    centre, volumes = (np.array(size.shape) - 1) / 2, []
    for level, movement in zip(template.regressor, motion, strict=True):
        sizes = size + level * rise
        volume = sizes * np.exp(1j * (angle * np.pi / 4096 + level * shift))
        if moves:
            back = Rotation.from_euler("xyz", movement[3:]).as_matrix().T * voxel / voxel[:, None]
            pose = (back, centre - back @ (centre + movement[:3] / voxel))
            sizes, volume = (
                ndimage.affine_transform(v, *pose, mode="nearest") for v in (sizes, volume)
            )
            volume = np.abs(sizes) * np.exp(1j * np.angle(volume))
        volumes.append((volume + sigma * white(size.shape, rng)).astype(np.complex64))
    truth = {"baseline": size, "magnitude_change": rise, "phase_change": shift, "motion": motion}
    return replace(template, series=np.stack(volumes, -1), affine=np.diag([*voxel, 1]), **truth)


def speed_row(seed: int) -> Row:
    """CPU seconds to ingest a whole brain that moves, beside nibabel's to read its two files."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        cvdask.simulate("scanner", folder, seed=seed, shape=(96, 96, 48), volumes=300, motion=1)
        files = {part: folder / f"{part}.nii.gz" for part in ("mag", "phase")}
        series = cvdask.read_series(**files)
        design = cvdask.build_design(series, events=folder / "events.tsv")
        ingest = partial(cvdask.ingest, series, design, folder / "out", overwrite=True)
        jobs = {
            "nibabel": lambda: [nib.load(path).dataobj.get_unscaled() for path in files.values()],
            "ingest": ingest,
            "no phase correction": partial(ingest, **OFF),
            "no motion correction": partial(ingest, **UNMOVED),
        }
        return {
            label: min(timeit.repeat(job, timer=time.process_time, repeat=2, number=1))
            for label, job in jobs.items()
        }


def _four_ways(clean: Simulation, spoilt: Simulation, **settings: Any) -> Row:
    return {
        f"{data}, {state}": _outcome(
            simulation, scoring.fit_simulation(simulation, **settings, **on)
        )
        for data, simulation in (("clean", clean), ("artefacts", spoilt))
        for state, on in (("off", OFF), ("on", {}))
    }


def _motion(still: Simulation, moving: Simulation) -> Row:
    row = {
        "still": _outcome(still, scoring.fit_simulation(still, mask=None, **UNMOVED)),
        "still, corrected": _outcome(still, scoring.fit_simulation(still, mask=None)),
        "moving": _outcome(moving, scoring.fit_simulation(moving, mask=None, **UNMOVED)),
    }
    with scoring.ingested(moving, mask=None) as folder:
        row["moving, corrected"] = _outcome(moving, scoring.fit_store(folder))
        found = open_store(folder / "series.zarr").contents.motion
    return row | {"worst error (voxels)": _worst_error(moving, found)}


def _worst_error(simulation: Simulation, found: Array) -> float:
    """The furthest that the estimate misplaces any voxel of the head, in any volume."""
    voxel = np.diag(simulation.affine)[:3]
    head = np.argwhere(simulation.baseline > simulation.baseline.mean())[::7]
    points = (head - (np.array(simulation.baseline.shape) - 1) / 2) * voxel
    true, estimate = (
        points @ Rotation.from_euler("xyz", motion[:, 3:]).as_matrix().mT + motion[:, None, :3]
        for motion in (simulation.motion, found)
    )
    return float(np.linalg.norm((true - estimate) / voxel, axis=-1).max())


def _outcome(simulation: Simulation, maps: Any) -> float:
    counts = scoring.classification(simulation.active, maps["active"].values)
    return counts["f1"] if simulation.active.any() else counts["false"]


def main() -> None:
    """Run the parts that are asked for, and save a table for each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["phase", "panels", "motion", "speed"])
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--anatomy", nargs=2, type=Path, metavar=("MAG", "SIEMENS_PHASE"))
    given = parser.parse_args()

    def table(task: Callable[..., Row], names: str, cases: list[tuple[Any, ...]]) -> str:
        count = given.replicates
        jobs = [(1000 + seed, *case) for case in cases for seed in range(count)]
        results = scoring.run_replicates(task, jobs, given.workers)
        rows = [
            dict(zip(names.split(), case, strict=False))
            | scoring.mean_scores(results[k * count : (k + 1) * count])
            for k, case in enumerate(cases)
        ]
        return f"{task.__doc__}\n\n{scoring.markdown_table(rows)}\n"

    models = ("polar", "cv-ssglmm")
    parts = {
        "phase": lambda: (
            table(phase_row, "model strength", [("polar", 1), ("polar", 0.5), ("cv-ssglmm", 1)])
            + table(shift_row, "model artefacts", [(m, False) for m in models] + [("polar", True)])
        ),
        "panels": lambda: table(
            panel_row, "scenario strength", [*((name, 1) for name in PANELS), ("phase-only", 3)]
        ),
        "motion": lambda: table(motion_row, "strength", [(1,), (0.5,)]),
        "anatomy": lambda: table(anatomy_row, "", [tuple(given.anatomy)]),
        "speed": lambda: scoring.markdown_table([speed_row(1000)], digits=1),
    }
    if set(given.parts) - set(parts) or ("anatomy" in given.parts and not given.anatomy):
        parser.error(f"the parts are {', '.join(parts)}; anatomy needs --anatomy")
    for part in given.parts:
        scoring.save_report(f"corrections-{part}", parts[part]())


if __name__ == "__main__":
    main()
