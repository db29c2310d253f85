"""Each approximation against float64, over its whole range, to the error that it states."""

import numpy as np
import pytest
from scipy import special

from cvdask.numerics import functions
from cvdask.numerics.jit import kernel

NAMES = ("log", "exp2", "exp", "sine", "cosine", "log2_tail", "normal_quantile")


@kernel
def _evaluate(which, x):
    out = np.empty_like(x)
    for i in range(x.size):
        if which == 0:
            out[i] = functions.log(x[i])
        elif which == 1:
            out[i] = functions.exp2(x[i])
        elif which == 2:
            out[i] = functions.exp(x[i])
        elif which == 3:
            out[i] = functions.sincos(x[i])[0]
        elif which == 4:
            out[i] = functions.sincos(x[i])[1]
        elif which == 5:
            out[i] = functions.log2_tail(x[i])
        else:
            out[i] = functions.normal_quantile(x[i])
    return out


def evaluate(name, *pieces):
    """The arguments, as float32 holds them, and the results; both as float64."""
    x = np.concatenate(pieces).astype(np.float32)
    return x.astype(float), _evaluate(NAMES.index(name), x).astype(float)


def evenly(low, high):
    return np.linspace(low, high, 400_001)


def by_ratio(low, high):
    return np.geomspace(low, high, 400_001)


def test_log_is_accurate_from_the_least_to_the_largest_and_around_one():
    near_one = 1 + np.arange(-5000, 5000) * 2.0**-24
    x, found = evaluate("log", by_ratio(1e-37, 3e38), evenly(0.5, 2), near_one)
    np.testing.assert_allclose(found, np.log(x), rtol=5e-7, atol=0)


def test_exp2_is_accurate_over_its_range():
    x, found = evaluate("exp2", evenly(-125, 125), evenly(-1, 1))
    np.testing.assert_allclose(found, np.exp2(x), rtol=3e-7)


def test_exp_is_accurate_and_clips_its_argument():
    x, found = evaluate("exp", evenly(-86, 86), evenly(-1, 1), [-np.inf, -1e30, 1e30, np.inf])
    x = np.clip(x, -86, 86)
    assert (np.abs(found / np.exp(x) - 1) <= 3e-7 * (1 + np.abs(x))).all()


@pytest.mark.parametrize(("name", "exact"), [("sine", np.sin), ("cosine", np.cos)])
def test_sine_and_cosine_are_accurate_around_the_circle(name, exact):
    x, found = evaluate(name, evenly(-np.pi, np.pi))
    np.testing.assert_allclose(found, exact(x), rtol=0, atol=2e-6)


def test_the_normal_tail_keeps_its_relative_accuracy_to_eight_sigma_and_stays_there():
    x, found = evaluate("log2_tail", evenly(-8, 8), [-1e30, -9, 9, 1e30])
    x = np.minimum(np.abs(x), 8)
    assert (np.abs(np.exp2(found) / special.ndtr(-x) - 1) <= 1e-5 * (1 + x**2 / 4)).all()


def test_the_normal_quantile_is_accurate_far_into_both_tails():
    p, found = evaluate(
        "normal_quantile", by_ratio(1e-37, 0.5), evenly(1e-6, 1 - 1e-6), 1 - by_ratio(6e-8, 0.5)
    )
    exact = special.ndtri(p)
    assert (np.abs(found - exact) <= 1e-5 * (1 + np.abs(exact))).all()
