"""`--hrf learned` through the whole pipeline. workflows/polar_study.py measures it at full size."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import cvdask
from cvdask.simulation.stimulus import expected_response
from workflows.scoring import classification, fit_simulation


def late(scenario, seconds, **options):
    """A simulation whose events are logged this much too early."""
    simulation = cvdask.simulate(scenario, seed=3, **options)
    events = simulation.events | {"onset": simulation.events["onset"] - seconds}
    return replace(simulation, events=events)


@pytest.mark.parametrize("scenario", ["iid", "event-related"])
def test_early_and_late_regions_are_found_with_their_latency_and_size(scenario):
    simulation = cvdask.simulate(scenario, seed=2, latency=3)
    maps, truth = fit_simulation(simulation, hrf="learned"), simulation.active
    assert np.abs(simulation.latency).max() > 2
    assert np.abs(maps["latency"].values - simulation.latency)[truth].mean() < 0.4
    assert maps["active"].values[truth].mean() > 0.9
    if scenario == "iid":  # Its blocks are the reference response.
        size = maps["effect"].values[truth].mean() / simulation.percent_change[truth].mean()
        assert size == pytest.approx(1, abs=0.05)


def test_a_wide_response_is_learned_as_one():
    simulation = cvdask.simulate("event-related", seed=1)
    events = simulation.events | {k: simulation.events[k] / 1.4 for k in ("onset", "duration")}
    slow = expected_response(events, 200, 1 / 1.4)
    change = simulation.magnitude_change[..., None] * (slow - simulation.regressor)
    series = simulation.series + (change * np.exp(1j * np.pi / 4)).astype(np.complex64)
    maps = fit_simulation(replace(simulation, series=series), hrf="learned")
    assert (maps["hrf_width"].values[simulation.active] == np.float32(1.4)).mean() > 0.9


@pytest.mark.parametrize("noise", ["white", "smooth", "two-scale", "one-over-f", "physiological"])
def test_noise_keeps_the_canonical_hrf_and_is_not_made_a_response(noise):
    changed, active = [], []
    for seed in range(3):
        maps = fit_simulation(cvdask.simulate("null", seed=seed, noise=noise), hrf="learned")
        changed.append(((maps["latency"] != 0) | (maps["hrf_width"] != 1)).mean())
        active.append(maps["active"].sum())
    assert np.median(changed) < 0.05
    assert np.mean(active) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_the_whole_image_shares_chooses_no_hrf(seed):
    simulation, rng = cvdask.simulate("null", seed=seed), np.random.default_rng(seed)
    shared = rng.normal(0, 0.02, (50, 50, 1, 2)) @ rng.standard_normal((2, 200))
    series = simulation.series + (shared * np.exp(1j * np.pi / 4)).astype(np.complex64)
    maps = fit_simulation(replace(simulation, series=series), hrf="learned")
    assert (maps["latency"] == 0).all() and (maps["hrf_width"] == 1).all()


@pytest.mark.parametrize("conditions", [4, 10])
def test_a_fast_design_in_shared_noise_is_mapped_as_well_as_with_the_fixed_hrf(
    tmp_path, conditions
):
    head = cvdask.simulate("scanner", seed=1, shape=(24, 24, 10), volumes=200, strength=0)
    truth = cvdask.simulate("scanner", shape=(24, 24, 10), volumes=20).percent_change
    rng, names = np.random.default_rng(conditions), [f"c{n}" for n in range(conditions)]
    events = {"onset": np.cumsum(2 + rng.exponential(2, 85)), "duration": np.ones(85)}
    change = 0.01 * truth[..., None] * expected_response(events, 200, head.tr)
    series = cvdask.read_series(mag=np.abs(head.series) * (1 + change), tr=head.tr)
    table = pd.DataFrame(events | {"trial_type": rng.permutation(np.resize(names, 85))})
    store, f1 = cvdask.ingest(series, cvdask.build_design(series, events=table), tmp_path), {}
    for hrf in ("glover", "learned"):
        design = cvdask.build_design(
            series, events=table, hrf=hrf, contrast=f"all={'+'.join(names)}"
        )
        active = cvdask.fit(store, design).sel(condition="all")["active"].values
        f1[hrf] = classification(truth != 0, active)["f1"]
    assert f1["learned"] > f1["glover"] - 0.02 > 0.5


@pytest.mark.parametrize("model", ["cv-ssglmm", "mo-ssglmm"])
def test_the_papers_models_use_the_learned_hrfs(model):
    simulation = late("event-related", 3, strength=2, shape=(30, 30, 1))
    maps = fit_simulation(simulation, hrf="learned", model=model)
    assert maps["active"].values[simulation.active].mean() > 0.8


def test_onsets_beyond_what_can_be_learned_are_warned_of():
    maps = fit_simulation(late("iid", 7), hrf="learned")
    assert "hrf-at-limit" in maps.attrs["note_codes"]


def test_a_run_exports_and_reports_what_it_learned(tmp_path):
    simulation = late("event-related", 3, strength=2, shape=(30, 30, 1))
    image, events = nib.Nifti1Image(simulation.series, np.eye(4)), pd.DataFrame(simulation.events)
    maps = cvdask.run(complex=image, tr=1, events=events, hrf="learned", mask="none", out=tmp_path)
    exported = nib.load(tmp_path / "cvdask_stat-latency_statmap.nii.gz").get_fdata()
    np.testing.assert_array_equal(exported, maps["latency"])
    cvdask.report(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "the median latency is +3 s" in page and "latency and width were learned" in page
    assert "run again with" not in page
