import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvdask.preprocess.volumes import find_unusable


def sample(level, snr=50, seed=0, share=1.0):
    """The magnitude of 400 voxels, half of them object; `share` of those follow `level`."""
    signal = np.tile(np.arange(400) < 200, (len(level), 1)).astype(float)
    signal[:, : int(200 * share)] *= level[:, None]
    noise = np.random.default_rng(seed).normal(size=(*signal.shape, 2)) @ [1, 1j]
    return np.abs(snr * signal + noise)


def found(values, valid=None, dummies=None):
    result = find_unusable(values, np.ones(len(values), bool) if valid is None else valid, dummies)
    return [np.flatnonzero(f).tolist() for f in (result.leading, result.trailing, result.blank)]


@given(
    volumes=st.integers(30, 400),
    snr=st.sampled_from([0, 1, 3, 10, 200]),
    response=st.sampled_from([-0.2, 0, 0.03, 0.3]),
    share=st.sampled_from([0.1, 1]),
    block=st.integers(3, 10),
    drift=st.floats(-0.1, 0.1),
    seed=st.integers(0, 99),
)
def test_never_fires_on_activation_or_drift(volumes, snr, response, share, block, drift, seed):
    times = np.arange(volumes)
    level = 1 + response * (times // block % 2 == 0) + drift * np.exp(-2 * times / volumes)
    assert found(sample(level, snr, seed, share)) == [[], [], []]


@pytest.mark.parametrize("volumes", [20, 200])
@pytest.mark.parametrize("excess", [[0.05], [0.3, 0.1, 0.03], [0.5] * 4, [2, 0.6, 0.2, 0.06, 0.02]])
def test_finds_leading_and_trailing_volumes(volumes, excess):
    level = np.ones(volumes)
    level[: len(excess)] += excess
    level[-2:] = 0
    assert found(sample(level)) == [list(range(len(excess))), [volumes - 2, volumes - 1], []]


def test_a_slow_approach_to_steady_state_and_sparse_global_events():
    times = np.arange(200)
    assert len(found(sample(1 + 0.6 * np.exp(-times / 6)))[0]) == 20
    assert found(sample(1 + 0.1 * (times % 25 == 0))) == [[], [], []]


def test_finds_noise_at_low_snr_and_blank_volumes_anywhere():
    level = np.ones(60)
    level[-3:] = 0
    values = sample(level, snr=4)
    values[0], values[30] = 0, np.nan
    assert found(values) == [[], [57, 58, 59], [0, 30]]


def test_a_given_count_overrides_and_censored_volumes_are_not_read():
    values = sample(np.r_[1.5, 1.2, np.ones(48)])
    assert found(values, dummies=0)[0] == []
    assert found(values, dummies=4)[0] == [0, 1, 2, 3]
    values[0] = np.inf
    assert found(values, np.arange(50) > 0) == [[1], [], []]


@given(st.floats(0.015, 0.03), st.floats(0.5, 2), st.integers(0, 99))
def test_first_volumes_that_are_only_a_little_bright_are_left_out(excess, lifetime, seed):
    level = 1 + excess * np.exp(-np.arange(200) / lifetime)
    leading = len(found(sample(level, snr=200, seed=seed))[0])
    assert level[leading] < 1.003
    assert level[leading - 1] > 1.00001
