"""The streams against the published generator, and their variates against exact distributions."""

import numpy as np
import pytest
from scipy import stats

from cvdask.numerics import random
from cvdask.numerics.jit import kernel
from cvdask.numerics.random import LANES, new_stream

MANY = 1 << 22
UNLIKELY = 1e-4
"""A p-value below this fails. The seeds are fixed, so no test is flaky."""

KINDS = ("uniform", "normal", "polar", "gamma", "one uniform", "one normal", "one gamma")


@kernel
def _fill(kind, stream, rows, shape):
    out = rows[0]
    if kind == 0:
        random.fill_uniform(stream, out)
    elif kind == 1:
        random.fill_normal(stream, out)
    elif kind == 2:
        random.fill_polar(stream, out, rows[1], rows[2])
    elif kind == 3:
        random.fill_gamma(stream, out, rows[1], shape)
    else:
        for i in range(out.size):
            if kind == 4:
                out[i] = random.draw_uniform(stream)
            elif kind == 5:
                out[i] = random.draw_normal(stream)
            else:
                out[i] = random.draw_gamma(stream, shape)


def stream_of(seed):
    return new_stream(np.random.SeedSequence(seed))


def draw(kind, count=MANY, shape=1.0, stream=None):
    rows = np.zeros((3, count), np.float32)
    _fill(KINDS.index(kind), stream_of(0) if stream is None else stream, rows, float(shape))
    return rows.astype(float) if kind == "polar" else rows[0].astype(float)


def fit_of(values, distribution):
    """The smaller p-value of two chi-square tests: on 200 equal bins, and on the far tails."""
    least = 10 / len(values)
    tails = np.geomspace(least, 0.005, 8)
    ordered = np.sort(values)
    found = []
    for cuts in (np.arange(1, 200) / 200, np.r_[tails, 1 - tails[::-1]]):
        below = np.r_[0, np.searchsorted(ordered, distribution.ppf(cuts)), len(values)]
        found.append(stats.chisquare(np.diff(below), np.diff([0, *cuts, 1]) * len(values)).pvalue)
    return min(found)


def xoshiro128_plus(s):
    """Blackman and Vigna's generator, in Python's integers."""
    while True:
        yield (s[0] + s[3]) % 2**32
        t = (s[1] << 9) % 2**32
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= t
        s[3] = (s[3] << 11) % 2**32 | s[3] >> 21


def giving(*bits):
    """A stream whose lanes' next outputs are these, the last repeated."""
    stream = np.zeros((4, LANES), np.uint32)
    stream[0] = bits[-1]
    stream[0, : len(bits)] = bits
    return stream.ravel()


def test_each_lane_is_xoshiro128_plus():
    lanes = [xoshiro128_plus(state) for state in stream_of(0).reshape(4, LANES).T.tolist()]
    bits = np.array([[next(lane) for lane in lanes] for _ in range(100)])
    np.testing.assert_allclose(draw("uniform", bits.size), bits.ravel() / 2**32, rtol=0, atol=3e-7)


def test_the_extreme_bits_give_uniforms_inside_the_interval_and_the_widest_normal():
    least, largest = draw("uniform", LANES, stream=giving(0, 2**32 - 1))[:2]
    assert least == 2.0**-32
    assert 1 - 2e-7 < largest < 1
    assert draw("one normal", 1, stream=giving(0))[0] == pytest.approx(np.sqrt(64 * np.log(2)))


def test_directions_lie_on_the_circle_at_the_angle_that_their_bits_give():
    for first in np.random.default_rng(0).integers(2**32, size=(200, LANES)):
        # With a second word of zero, a lane's second output repeats its first.
        _, cosines, sines = draw("polar", LANES, stream=giving(*first))
        angle = ((first << 2) % 2**32).astype(np.uint32).view(np.int32) * np.pi / 2**33
        pair = np.array([np.cos(angle) * (1 - 2 * (first >> 31)), np.sin(angle)])
        expected = np.where(first >> 30 & 1, pair[::-1], pair)
        np.testing.assert_allclose([cosines, sines], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "distribution"),
    [
        ("uniform", stats.uniform),
        ("one uniform", stats.uniform),
        ("normal", stats.norm),
        ("one normal", stats.norm),
    ],
)
def test_variates_have_their_distribution_tails_included(kind, distribution):
    assert fit_of(draw(kind), distribution) > UNLIKELY


def test_polar_pairs_are_independent_normals():
    squares, cosines, sines = draw("polar", MANY // 2)
    assert fit_of(squares, stats.chi2(2)) > UNLIKELY
    assert fit_of(np.arctan2(sines, cosines), stats.uniform(-np.pi, 2 * np.pi)) > UNLIKELY
    assert fit_of(np.sqrt(squares / 2) * (cosines + sines), stats.norm) > UNLIKELY


@pytest.mark.parametrize(
    ("kind", "shape"),
    [("gamma", shape) for shape in (1, 2.5, 40, 300, 20_000)]
    + [("one gamma", shape) for shape in (0.5, 1, 3, 1000)],
)
def test_gamma_variates_have_their_distribution_tails_included(kind, shape):
    assert fit_of(draw(kind, MANY // 4, shape), stats.gamma(shape)) > UNLIKELY


def test_the_check_notices_a_clipped_tail_and_a_gamma_with_no_rejection():
    normals = draw("normal")
    assert fit_of(np.clip(normals, -4, 4), stats.norm) < UNLIKELY
    d = 2.5 - 1 / 3
    assert fit_of(d * (1 + normals / np.sqrt(9 * d)) ** 3, stats.gamma(2.5)) < UNLIKELY


@pytest.mark.parametrize("lag", [1, 2, LANES, 2 * LANES, 3 * LANES, MANY // 8])
@pytest.mark.parametrize("kind", ["uniform", "normal"])
def test_variates_are_independent_within_a_lane_across_lanes_and_in_a_pair(kind, lag):
    values = draw(kind, MANY // 4)
    cells = (16 * (stats.norm.cdf(values) if kind == "normal" else values)).astype(int)
    assert stats.chisquare(np.bincount(16 * cells[lag:] + cells[:-lag])).pvalue > UNLIKELY


@pytest.mark.parametrize("size", [1, 7, LANES + 1])
def test_a_buffer_of_any_size_is_filled_to_its_end(size):
    stream = stream_of(1)
    for kind, distribution in (("uniform", stats.uniform), ("normal", stats.norm)):
        last = [draw(kind, size, stream=stream)[-1] for _ in range(2000)]
        assert stats.kstest(last, distribution.cdf).pvalue > UNLIKELY


def test_a_seed_fixes_a_stream_and_the_next_seed_is_unrelated():
    first, again, other = (draw("normal", 1 << 16, stream=stream_of(seed)) for seed in (5, 5, 6))
    assert (first == again).all()
    assert stats.pearsonr(first, other).pvalue > UNLIKELY
