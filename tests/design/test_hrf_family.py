"""The HRFs that may be learned, and the designs that are made of them."""

import numpy as np

from cvdask.design.hrf_family import GRID, hrf_family, with_hrfs
from cvdask.models.regression import project
from tests.designs import a_run, blocks, design_of


def test_latency_moves_the_peak_and_width_stretches_about_it():
    design = design_of(a_run(1000, 0.05), events=blocks([10], 0), hrf="learned")
    family = hrf_family(design)
    curves, canonical = family.task[family.candidate[0], :, 0], design.task[0, :, 0]
    assert len(curves) == len(GRID)
    peaks = 0.05 * (curves.argmax(axis=1) - canonical.argmax())
    np.testing.assert_allclose(peaks, family.latency, atol=0.06)
    above_half = (curves > curves.max(axis=1, keepdims=True) / 2).sum(axis=1)
    usual = (canonical > canonical.max() / 2).sum()
    np.testing.assert_allclose(above_half / usual, family.width, atol=0.02)


def test_the_reference_block_peaks_at_one_under_every_hrf():
    family = hrf_family(design_of(a_run(500, 0.2), events=blocks([20]), hrf="learned"))
    np.testing.assert_allclose(family.task.max(axis=1), 1, atol=2e-3)


def test_each_voxel_gets_its_own_latency_at_its_own_slices_times():
    runs = a_run(slice_times=(0, 1, 0.5, 1.5)), a_run(80, 3.0, slice_times=(2, 0, 1, 2.5))
    events = [blocks(duration=3)] * 2
    latency = np.random.default_rng(0).choice([-3.5, 0, 0, 0, 2], (2, 2, 4))
    latency[0, 0, 0] = np.nan
    # The offsets from the middle slice are no multiples of the step, so they are rounded.
    learned = with_hrfs(design_of(*runs, events=events, hrf="learned"), latency, latency * 0 + 1)
    for voxel in np.argwhere(np.isfinite(latency))[:, None]:
        delay = latency[tuple(voxel[0])]
        fixed = [design_of(*runs, events=events, shift=delay + d) for d in (-0.25, 0, 0.25)]
        exact = np.array([design.task[design.group_of(voxel)[0]] for design in fixed])
        found = learned.task[learned.group_of(voxel)[0]]
        assert np.abs(exact - found).max(axis=2).min(axis=0).max() < 1e-6
    counts = np.bincount(learned.voxel_group[np.isfinite(latency)])
    assert counts[len(counts) // 2] == counts.max()


def test_an_hrf_that_would_lose_a_condition_is_passed_over():
    events = blocks([20, 80, 194], 2, trial_type=["a", "a", "last"])
    design = design_of(events=events, hrf="learned")
    family = hrf_family(design)
    assert family.latency.min() == -5 and 0 < family.latency[family.width == 1].max() < 4
    images = (values.reshape(-1, 1, 1) for values in (family.latency, family.width))
    assert np.isfinite(project(with_hrfs(design, *images)).regressors).all()
