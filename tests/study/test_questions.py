"""Conjunctions, tasks, ready regressors and each run's effects, in a batch."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import cvdask
from cvdask.study.status import study_status
from tests.study.studies import QUICK, small_run, write_run

SHAPE, VOLUMES = (14, 14, 3), 120
LEFT, MIDDLE, RIGHT = (np.s_[x : x + 4, 2:10] for x in (0, 5, 10))
ONSETS = {"a": [5, 45, 85], "b": [25, 65, 105]}
EVENTS = pd.DataFrame(
    [(onset, 8, name) for name, onsets in ONSETS.items() for onset in onsets],
    columns=["onset", "duration", "trial_type"],
)
SETTINGS = QUICK | {"motion_correction": False, "hrf": "spm"}


def response(name):
    on = sum((np.arange(VOLUMES) >= t) & (np.arange(VOLUMES) < t + 8) for t in ONSETS[name])
    kernel = stats.gamma.pdf(np.arange(32), 6) - stats.gamma.pdf(np.arange(32), 16) / 6
    return np.convolve(on, kernel / kernel.cumsum().max())[:VOLUMES]


def write(root, name, *planted):
    """A run with (where, time course in percent) added to noise of 1%."""
    series = 100 + np.random.default_rng(list(name.encode())).normal(size=(*SHAPE, VOLUMES))
    for where, course in planted:
        series[where] += course
    run = replace(small_run(), series=series.astype("c8"), tr=1.0, events=EVENTS.to_dict("list"))
    return write_run(root, name, run, parts=["mag"])


def fit(root, **settings):
    paths = cvdask.fit_bids(root, root / "derivatives/out", **SETTINGS | settings)
    return [xr.open_zarr(path).load() for path in paths]


def f1(maps, name, where):
    truth, found = np.zeros(SHAPE, bool), maps["active"].sel(condition=name).values == 1
    truth[where] = True
    return 2 * (truth & found).sum() / (truth.sum() + found.sum())


def test_a_conjunction_of_a_subject_and_of_its_group(tmp_path):
    a, b = 2 * response("a"), 2 * response("b")
    for n in range(7):
        write(tmp_path, f"sub-{n}_task-x", (LEFT, a + b), (MIDDLE, a), (RIGHT, a - b))
    subjects = fit(tmp_path, conjunction="both=a; b")
    assert min(f1(maps, "both", LEFT) for maps in subjects) >= 0.9
    (group,) = fit(tmp_path, level="group", assume_aligned=True, conjunction="both=a; b")
    assert f1(group, "both", LEFT) >= 0.9
    assert {each.state for each in study_status(tmp_path / "derivatives/out")} == {"done"}
    own = cvdask.fit_group(subjects, conjunction="both=a; b")
    np.testing.assert_allclose(own["effect"], group["effect"], atol=1e-4)
    with pytest.raises(cvdask.InputError, match="'c', which is no map"):
        fit(tmp_path, level="group", assume_aligned=True, conjunction="both=a; c")


def test_datasets_that_a_batch_would_not_pool_are_refused(tmp_path):
    write(tmp_path, "sub-1_task-x", (LEFT, 2 * response("a")))
    (maps,) = fit(tmp_path)
    other = maps.assign_attrs(settings=maps.settings.replace('"spm"', '"glover"'))
    with pytest.raises(cvdask.InputError, match=r"spm for .*; glover for subject 3"):
        cvdask.fit_group([maps, maps, other])
    dark = maps.assign(mean_image=maps["mean_image"].where(maps[maps["mean_image"].dims[0]] < 5, 0))
    with pytest.raises(cvdask.InputError, match="subject 3 overlaps the others"):
        cvdask.fit_group([maps, maps, dark])


def test_two_tasks_are_compared_within_subjects(tmp_path):
    for n in range(8):
        own = (1 + n / 2) * response("a")
        write(tmp_path, f"sub-{n}_task-x", (LEFT, own), (RIGHT, own))
        write(tmp_path, f"sub-{n}_task-y", (LEFT, own + 1.5 * response("a")), (RIGHT, own))
    fit(tmp_path)
    (group,) = fit(tmp_path, level="group", assume_aligned=True, formula="task")
    assert f1(group, "a: task[T.y]", LEFT) >= 0.9
    assert group["effect"].sel(condition="a: task[T.y]")[LEFT].mean() == pytest.approx(1.5, 0.15)


def test_an_interaction_with_a_seed_is_found_beside_the_events(tmp_path):
    seed = np.random.default_rng(0).normal(size=VOLUMES)
    product = seed * (response("a") - response("b"))
    planted = (LEFT, 1.5 * product + seed), (MIDDLE, seed), (RIGHT, 2 * response("a"))
    func = write(tmp_path, "sub-1_task-x", *planted)
    table = func / "sub-1_task-x_regressors.tsv"
    pd.DataFrame({"seed": seed, "ppi": product}).to_csv(table, sep="\t", index=False)
    (maps,) = fit(tmp_path)
    assert maps["condition"].values.tolist() == ["a", "b", "ppi", "seed"]
    assert min(f1(maps, "ppi", LEFT), f1(maps, "a", RIGHT)) >= 0.9
    files = {"mag": next(func.glob("*.nii.gz")), "events": next(func.glob("*events.tsv"))}
    alone = cvdask.run(tmp_path / "alone", regressor=table, **files, **SETTINGS)
    np.testing.assert_allclose(alone["effect"], maps["effect"], atol=1e-4)


def test_each_run_has_its_own_effects_after_a_default_batch(tmp_path):
    for run in (1, 2, 3):
        write(tmp_path, f"sub-1_task-x_run-{run}", (LEFT, run * response("a")))
    (path,) = cvdask.fit_bids(tmp_path, tmp_path / "derivatives/out", **SETTINGS)
    cvdask.trials(path, per_run=True)
    cvdask.trials(path)
    table = pd.read_csv(next(path.parent.glob("*_runs.tsv")), sep="\t")
    means = nib.load(next(path.parent.glob("*_runs.nii.gz"))).get_fdata()[LEFT].mean((0, 1, 2))
    np.testing.assert_allclose(means, table["run"] * (table["trial_type"] == "a"), atol=0.2)
    assert nib.load(next(path.parent.glob("*_trials.nii.gz"))).shape[3] == 18
    assert study_status(tmp_path / "derivatives/out")[0].state == "done"
