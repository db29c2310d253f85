"""The time of a family-wise p, for a group beside nilearn's, and for a subject beside a null check.

python -m workflows.benchmarks.resampling_speed [--permutations N]

The data are under CVDASK_TEST_DATA. Times are CPU seconds on one thread, after a warm-up.
"""

import argparse
import logging
import os
import time
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import cvdask
from workflows.group.group_real import Group
from workflows.scoring import markdown_table, save_report
from workflows.subject.real_series import SERIES


def _seconds(job: Callable[[], Any], repeats: int = 3) -> float:
    return min(timeit.repeat(job, timer=time.process_time, repeat=repeats, number=1))


def group_row(permutations: int) -> dict[str, Any]:
    """A whole group fit, beside `non_parametric_inference` with TFCE."""
    from nilearn.glm.second_level import non_parametric_inference

    group = Group.read(Path(os.environ.get("CVDASK_TEST_DATA", ".")), "faces_vs_scrambled")
    maps = nib.four_to_three(group.image())
    peer = partial(
        non_parametric_inference,
        maps,
        design_matrix=pd.DataFrame({"mean": np.ones(len(maps))}),
        mask=nib.Nifti1Image(group.mask.astype("u1"), group.affine),
        n_perm=permutations,
        two_sided_test=True,
        tfce=True,
    )
    own = _seconds(partial(cvdask.fit_group, group.image(), permutations=permutations))
    with warnings.catch_warnings(action="ignore"):
        return _row("A group's map, and nilearn's", own, _seconds(peer, 1))


def subject_row(permutations: int) -> dict[str, Any]:
    """What resampling adds to a fit of six conditions, beside what two surrogate designs add."""
    runs = SERIES["studyforrest"]()
    series = cvdask.read_series(mag=runs.images, tr=runs.tr)
    with TemporaryDirectory() as folder:
        design = cvdask.build_design(series, events=runs.events)
        fit = partial(cvdask.fit, cvdask.ingest(series, design, folder), alpha=1)
        plain, resampled, checked = (
            _seconds(partial(fit, permutations=count, null_checks=checks))
            for count, checks in ((0, 0), (permutations, 0), (0, 2))
        )
    return _row("A subject's resampling, and a null check", resampled - plain, checked - plain)


def _row(name: str, own: float, baseline: float) -> dict[str, Any]:
    return {"measure": name, "seconds": own, "baseline": baseline, "ratio": own / baseline}


def main() -> None:
    """Write results/resampling_speed.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--permutations", type=int, default=1000)
    count = parser.parse_args().permutations
    logging.getLogger("cvdask").setLevel(logging.ERROR)
    with threadpool_limits(1):
        save_report("resampling_speed", markdown_table([subject_row(count), group_row(count)]))


if __name__ == "__main__":
    main()
