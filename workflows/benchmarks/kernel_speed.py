"""The cost of one voxel update of cv-ssglmm, against NumPy's for the seven normals that it needs.

Both are timed in turn, in the processor's time, and the median of their ratios is reported. The
update is timed through the model's `sample`, so it includes the parcel's shared parameters, the
running sums, the convergence check and the making of the maps.
"""

import argparse
import os
import platform
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import cvdask
from cvdask.core.records import Geometry, Region
from cvdask.models.paper.options import SpatialOptions
from workflows import scoring

SHAPE = (25, 20, 1)
ITERATIONS = 4000
NORMALS = 7
TARGET = 0.12


def seconds(work: Callable[[], Any]) -> float:
    """The processor's time for one call."""
    began = time.process_time()
    work()
    return time.process_time() - began


def measure(sampler: str, volumes: int, rounds: int) -> dict[str, Any]:
    """One row of the table, for a parcel of 500 voxels with an active region in AR(1) noise."""
    from cvdask.models.paper import sampling as paper

    simulation = cvdask.simulate("ar1", volumes=volumes)
    corner = np.clip(
        np.argwhere(simulation.active)[0] - 5, 0, simulation.active.shape - np.array(SHAPE)
    )
    voxels = corner + np.argwhere(np.ones(SHAPE))
    series = cvdask.read_series(complex=simulation.series, tr=simulation.tr)
    lengths: dict[str, Any] = {"iterations": ITERATIONS, "max_iterations": ITERATIONS}
    settings = SpatialOptions(sampler=sampler, **lengths)
    design = cvdask.build_design(series, regressor=simulation.regressor)
    plan = paper.plan(design, Geometry(series.grid, False, len(voxels)), settings)
    statistics = paper.summarise(simulation.series[tuple(voxels.T)], voxels, plan, settings)
    region = Region(0, voxels, statistics, np.zeros(0, int))
    paper.sample(region, plan, settings)  # Compiles the kernel, and finds the eigenvectors.

    rng, normals = np.random.default_rng(0), np.empty((20, len(voxels), NORMALS))
    times = np.empty((2, rounds))
    for n in range(rounds):
        times[0, n] = seconds(lambda: paper.sample(region, plan, settings)) / ITERATIONS
        times[1, n] = seconds(lambda: [rng.standard_normal(out=normals) for _ in range(10)]) / 200
    update, baseline = np.median(times, axis=1) * 1e9 / len(voxels)
    return {
        "sampler": sampler,
        "volumes": volumes,
        "update (ns)": f"{update:.1f}",
        "seven normals (ns)": f"{baseline:.0f}",
        "ratio": np.median(times[0] / times[1]),
    }


def compiled_for() -> str:
    """The processor that numba compiles for, and whether it may use AVX-512."""
    from numba.core.registry import cpu_target

    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    return f"{name}, {'with' if '+avx512f' in features else 'without'} AVX-512"


def main() -> None:
    """Write results/kernel_speed.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=25)
    parser.add_argument("--avx2", action="store_true", help="compile for an x86 without AVX-512")
    chosen = parser.parse_args()
    if chosen.avx2:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            parser.error("--avx2 needs an x86 processor")
        # With no features listed, numba takes those of the named processor.
        os.environ |= {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
    rows = [
        measure(sampler, volumes, chosen.rounds)
        for sampler in ("exact", "paper")
        for volumes in (80, 300, 3000)
    ]
    worst = max(row["ratio"] for row in rows)
    verdict = (
        f"Compiled for {compiled_for()}. The largest ratio is {worst:.3f}; "
        f"the target is at most {TARGET}.\n"
    )
    name = "kernel_speed_avx2" if chosen.avx2 else "kernel_speed"
    scoring.save_report(name, f"{scoring.markdown_table(rows)}\n{verdict}")


if __name__ == "__main__":
    main()
