import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import cvdask
from cvdask import InputError
from cvdask.simulation.noise import NOISES
from cvdask.simulation.regions import blob, graded_regions, paper_regions
from cvdask.simulation.scenarios import SCENARIOS

SIGMA = 0.04909
PANELS = [
    name for name in SCENARIOS if name not in ("realistic", "scanner", "anatomy", "multi-echo")
]


def in_frame(simulation):
    """The series less its stated truth, with the baseline's phase turned away."""
    x = simulation.regressor
    size = simulation.baseline[..., None] + simulation.magnitude_change[..., None] * x
    signal = size * np.exp(1j * simulation.phase_change[..., None] * x)
    return simulation.series * np.exp(-1j * np.pi / 4) - signal


def lagged(values, lag=1, axis=-1):
    values = np.moveaxis(values, axis, 0)
    return np.mean(values[lag:] * values[:-lag].conj()) / np.mean(np.abs(values) ** 2)


@pytest.mark.parametrize("name", PANELS)
def test_a_panel_is_its_truth_plus_noise_and_follows_its_seed(name):
    simulation = cvdask.simulate(name, seed=1, strength=20)
    quiet = cvdask.simulate(name, seed=1, strength=0)
    assert np.abs(in_frame(simulation) - in_frame(quiet)).max() < 1e-5
    assert simulation.active.any() == (name != "null")
    assert not np.array_equal(quiet.series, cvdask.simulate(name, seed=2, strength=0).series)


def test_the_iid_panel_is_the_papers():
    simulation = cvdask.simulate("iid")
    assert simulation.series.shape == (50, 50, 1, 200)
    assert simulation.baseline == pytest.approx(0.4909)
    assert simulation.magnitude_change.max() == pytest.approx(SIGMA)
    assert simulation.magnitude_change[simulation.active].min() >= SIGMA / 2
    assert simulation.events["onset"].tolist() == [0, 40, 80, 120, 160]
    assert (simulation.events["duration"] == 20).all()
    errors = in_frame(simulation).ravel() / SIGMA
    assert np.cov(errors.real, errors.imag) == pytest.approx(np.eye(2), abs=0.01)


def test_the_regressor_is_the_integral_of_the_double_gamma():
    def step(t):
        peak = stats.gamma.cdf(t, 7, scale=0.9) / stats.gamma.pdf(5.4, 7, scale=0.9)
        dip = stats.gamma.cdf(t, 13, scale=0.9) / stats.gamma.pdf(10.8, 13, scale=0.9)
        return peak - 0.35 * dip

    times = np.arange(200) + 0.05
    expected = sum(step(times - start) - step(times - start - 20) for start in range(0, 200, 40))
    assert cvdask.simulate("iid").regressor == pytest.approx(expected / expected.max(), abs=1e-3)


def test_the_ar1_panel_has_the_papers_noise():
    errors = in_frame(cvdask.simulate("ar1"))
    assert lagged(errors) == pytest.approx(0.2 + 0.9j, abs=0.005)
    assert (errors[..., 1:] - (0.2 + 0.9j) * errors[..., :-1]).real.std() == pytest.approx(
        SIGMA, rel=0.01
    )


def test_the_realistic_simulation_is_the_papers():
    simulation = cvdask.simulate("realistic", volumes=30)
    assert simulation.active.sum(axis=(0, 1)).tolist() == [0, 50, 50, 50, 50, 50, 0]
    assert ndimage.label(simulation.active)[1] == 2
    peaks = simulation.magnitude_change.max(axis=(0, 1))
    assert peaks == pytest.approx([0, 0.25, 0.375, 0.5, 0.375, 0.25, 0])
    assert simulation.phase_change.max() == pytest.approx(np.pi / 120)
    assert (simulation.baseline == 25).all()
    assert in_frame(simulation).imag.std() == pytest.approx(1, abs=0.01)


def test_regions_fade_as_neurosims_do():
    cube, sphere = (blob((9, 9, 1), np.array([4, 4, 0]), 3, kind, 0.2) for kind in (True, False))
    assert (np.count_nonzero(cube), np.count_nonzero(sphere)) == (49, 29)
    assert cube[6, 5, 0] == pytest.approx(0.5 + 0.5 * np.exp(-1))


@given(st.integers(0, 2**32))
def test_the_three_regions_are_whole_and_do_not_overlap(seed):
    strength = paper_regions((50, 50, 1), np.random.default_rng(seed))
    assert strength.max() == 1
    assert 3 * 29 <= np.count_nonzero(strength) <= 3 * 225


def test_thin_regions_are_lone_voxels_and_lines_at_eight_standard_errors():
    simulation = cvdask.simulate("thin")
    labels = ndimage.label(simulation.active, np.ones((3, 3, 3)))[0]
    assert sorted(np.bincount(labels[simulation.active])[1:]) == [1] * 12 + [10] * 4
    error = SIGMA / np.linalg.norm(simulation.regressor - simulation.regressor.mean())
    assert simulation.magnitude_change[simulation.active] == pytest.approx(8 * error)


def test_graded_blobs_have_both_signs_and_fade_to_nothing():
    simulation = cvdask.simulate("graded", seed=1, volumes=40)
    error = SIGMA / np.linalg.norm(simulation.regressor - simulation.regressor.mean())
    sizes = simulation.magnitude_change / error
    assert sizes.shape == (32, 32, 20)
    assert (sizes.min(), sizes.max()) == pytest.approx((-4, 4), abs=0.8)
    assert 0.1 < simulation.active.mean() < 0.5
    assert np.median(np.abs(sizes[simulation.active])) < 1
    assert lagged(in_frame(simulation).real, 4, axis=0) == pytest.approx(0.11, abs=0.02)


@given(st.tuples(*[st.integers(1, 12)] * 3), st.integers(0, 2**32))
def test_graded_blobs_fit_any_shape(shape, seed):
    strength = graded_regions(shape, np.random.default_rng(seed))
    assert strength.shape == shape
    assert np.abs(strength).max() <= 2


@pytest.mark.parametrize("name", ["iid", "event-related"])
def test_each_region_responds_with_its_stated_latency(name):
    prompt, shifted = (cvdask.simulate(name, seed=1, latency=latency) for latency in (0, 3))
    assert prompt.latency is None
    assert (shifted.latency.min(), shifted.latency.max()) == (-3, 3)
    assert np.array_equal(prompt.series[~prompt.active], shifted.series[~prompt.active])
    gaps = ((shifted.series - prompt.series) * np.exp(-1j * np.pi / 4)).real
    for latency in (-3, 3):
        where = shifted.latency == latency
        courses = gaps[where] / shifted.magnitude_change[where][:, None] + prompt.regressor
        assert np.abs(courses - np.roll(prompt.regressor, latency))[:, 3:-3].max() < 0.02


@pytest.mark.parametrize("latency", [-1, 11, float("nan"), "3"])
def test_a_latency_out_of_range_is_refused(latency):
    with pytest.raises(InputError, match="0 to 10 seconds"):
        cvdask.simulate("iid", latency=latency)


@pytest.mark.parametrize(
    ("kind", "deviations", "in_time", "in_space"),
    [
        ("white", (1, 1), (0, 0), 0),
        ("real-ar1", (1, 1), (0.5, 0.5), 0),
        ("non-circular", (1, 2), (0, 0.8), 0),
        ("smooth", (1, 1), (0, 0), 0.705),
        ("two-scale", (1, 1), (0, 0), 0.474),
        ("ar-plus-white", (1, 1), (0.45, 0.45), 0),
        ("one-over-f", (1, 1), (0.72, 0.72), 0),
        ("heavy-tailed", (1, 1), (0, 0), 0),
        ("physiological", (1, 2.5**0.5), (0.4, 0.64), 0.352),
    ],
)
def test_each_noise_has_its_stated_moments(kind, deviations, in_time, in_space):
    values = NOISES[kind]((14, 14, 8, 200), np.random.default_rng(0))
    assert (values.real.std(), values.imag.std()) == pytest.approx(deviations, rel=0.04)
    assert (lagged(values.real), lagged(values.imag)) == pytest.approx(in_time, abs=0.03)
    assert [lagged(values.real, axis=n) for n in range(3)] == pytest.approx(
        [in_space] * 3, abs=0.02
    )
    assert (stats.kurtosis(values.real, axis=None) > 3) == (kind == "heavy-tailed")


def test_the_files_hold_the_series_and_its_truth(tmp_path):
    simulation = cvdask.simulate("event-related", tmp_path, volumes=60, shape=(40, 40))
    magnitude, phase, active = (
        nib.load(tmp_path / f"{name}.nii.gz").get_fdata()
        for name in ("mag", "phase", "true_active")
    )
    assert np.abs(magnitude * np.exp(1j * phase) - simulation.series).max() < 1e-6
    assert np.array_equal(active, simulation.active)
    assert json.loads((tmp_path / "phase.json").read_text())["RepetitionTime"] == 1
    events, regressor = (
        pd.read_csv(tmp_path / f"{n}.tsv", sep="\t") for n in ("events", "regressor")
    )
    assert events["onset"].tolist() == simulation.events["onset"].tolist()
    assert regressor["task"].values == pytest.approx(simulation.regressor)


def test_files_are_replaced_only_on_request(tmp_path):
    (tmp_path / "events.tsv").write_text("mine")
    with pytest.raises(InputError, match="overwrite=True"):
        cvdask.simulate("short", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    cvdask.simulate("short", tmp_path, overwrite=True)
    assert (tmp_path / "events.tsv").read_text().startswith("onset")


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ("idd", {}, "no scenario 'idd'"),
        ("iid", {"motion": 1}, "no option 'motion'"),
        ("iid", {"noise": "pink"}, "no noise called 'pink'"),
        ("iid", {"seed": -1}, "seed is -1"),
        ("iid", {"volumes": 5}, "volumes is 5"),
        ("iid", {"shape": (50,)}, "two or three lengths"),
        ("iid", {"shape": (3, 3)}, "do not fit"),
        ("thin", {"shape": (8, 8)}, "do not fit"),
        ("iid", {"shape": (10**4, 10**4)}, "fewer voxels"),
        ("iid", {"strength": float("nan")}, "strength is nan"),
    ],
)
def test_bad_options_are_refused(tmp_path, scenario, options, message):
    with pytest.raises(InputError, match=message):
        cvdask.simulate(scenario, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
