"""Sampling an Ising field: P(g) ∝ exp(Σ field_i g_i + Σ_{i<j} coupling_ij g_i g_j).

Each voxel's log odds are kept up to date. Voxels of one colour are independent given the rest,
so their Gibbs update vectorises; the few that change then tell their neighbours. Such updates
almost never make or remove a whole cluster, so a Metropolis-Hastings move does that.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvdask.model.polar.lattice import Lattice
from cvdask.numerics.functions import clip, exp, f32, log
from cvdask.numerics.jit import inlined, kernel
from cvdask.numerics.random import LANES, fill_uniform, new_stream
from cvdask.records import Array

_index: Any = np.uint64

_GRAIN = 2.0**-10
_SURE = 1000.0
"""Terms are multiples of the grain and below this, so float32 adds them with no rounding."""
_SWEEPS_PER_JUMP = 5
_IN_CLUSTER = 0.1
_LEAST_CHANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Ising:
    """A distribution over the voxels of a lattice, in the lattice's order."""

    lattice: Lattice
    field: Array
    coupling: Array
    """(voxel, step), as the lattice's neighbours."""
    guess: Array
    """(voxel,) rough probabilities. They guide the cluster moves, and so change only the speed."""


class IsingChain:
    """One chain, which reports on the `kept` voxels and records the states of the `traced`."""

    def __init__(
        self, ising: Ising, start: Array, kept: Array, traced: Array, seed: np.random.SeedSequence
    ) -> None:
        neighbours, coupling = ising.lattice.neighbours, _on_grain(ising.coupling)
        state = start.astype(np.float32)
        odds = _on_grain(ising.field) + np.vecdot(coupling, state.take(neighbours))
        chance = np.clip(ising.guess, _LEAST_CHANCE, 1 - _LEAST_CHANCE).astype(np.float32)
        clusters = _clusters(ising.guess > _IN_CLUSTER, neighbours)
        self._arrays = state, odds, ising.lattice.colours, neighbours, coupling, chance, *clusters
        self._stream, self._kept, self._traced = new_stream(seed), kept, traced.astype(np.int64)
        self.draws = np.zeros((len(traced), 0), np.float32)
        """(traced voxel, draw) states during the first `advance`."""

    def burn(self, iterations: int) -> None:
        """Run, and keep nothing."""
        self._run(1, iterations, self._traced[:0])

    def advance(self, batches: int, length: int) -> Array:
        """Run on; return the (batch, kept voxel) means of the conditional probabilities."""
        if self.draws.shape[1]:
            sums, _ = self._run(batches, length, self._traced[:0])
        else:
            sums, self.draws = self._run(batches, length, self._traced)
        return sums[:, self._kept] / length

    def _run(self, batches: int, length: int, traced: Array) -> tuple[Array, Array]:
        sums = np.zeros((batches, len(self._arrays[0])))
        draws = np.zeros((len(traced), batches * length), np.float32)
        _sweep(*self._arrays, self._stream, length, sums, traced, draws)
        return sums, draws


@kernel
def settle(mean: Array, field: Array, neighbours: Array, coupling: Array) -> None:
    """Move `mean` one sweep, in place, towards the mean-field probabilities."""
    for v in range(len(mean)):
        odds = field[v]
        for step in range(neighbours.shape[1]):
            odds += coupling[v, step] * mean[neighbours[v, step]]
        mean[v] = _logistic(odds)


def _on_grain(values: Array) -> Array:
    return (np.rint(np.clip(values, -_SURE, _SURE) / _GRAIN) * _GRAIN).astype(np.float32)


def _clusters(inside: Array, neighbours: Array) -> tuple[Array, Array]:
    """The voxels of each connected set of two or more, set after set, and where each set ends."""
    members = np.flatnonzero(inside)
    label = np.full(len(inside), len(inside))
    label[members] = members
    while True:
        lowest = label[neighbours[members]].min(axis=1, initial=len(inside))
        lowest = label[np.minimum(lowest, label[members])]
        if (lowest == label[members]).all():
            break
        label[members] = lowest
    members = members[np.bincount(lowest)[lowest] > 1]
    sizes = np.unique(label[members], return_counts=True)[1]
    return members[np.argsort(label[members], kind="stable")], np.cumsum(sizes)


@inlined
def _logistic(odds: float) -> float:
    return f32(1) / (f32(1) + exp(clip(-odds, f32(-30), f32(30))))


@inlined
def _flip(v: int, state: Array, odds: Array, neighbours: Array, coupling: Array) -> float:
    """Change one voxel's state, and return the gain in log probability."""
    change = f32(1) - f32(2) * state[v]
    state[v] += change
    for step in range(neighbours.shape[1]):
        odds[neighbours[v, step]] += change * coupling[v, step]
    return change * odds[v]


@kernel
def _sweep(
    state: Array,
    odds: Array,
    colours: Array,
    neighbours: Array,
    coupling: Array,
    chance: Array,
    members: Array,
    ends: Array,
    stream: Array,
    length: int,
    sums: Array,
    traced: Array,
    draws: Array,
) -> None:
    uniform = np.empty(((len(state) + len(ends)) // LANES + 1) * LANES, np.float32)
    flips = np.empty(len(state), np.float32)
    for sweep in range(len(sums) * length):
        if len(ends) and sweep % _SWEEPS_PER_JUMP == 0:
            fill_uniform(stream, uniform)
            _jump(state, odds, neighbours, coupling, chance, members, ends, uniform, flips)
        fill_uniform(stream, uniform)
        total = sums[sweep // length]
        for colour in range(len(colours) - 1):
            first, last, left = _index(colours[colour]), _index(colours[colour + 1]), f32(0)
            for v in range(first, last):
                probability = _logistic(odds[v])
                total[v] += probability
                flips[v] = abs((f32(1) if uniform[v] < probability else f32(0)) - state[v])
                left += flips[v]
            while left > 0:
                if flips[first] > 0:
                    left -= f32(1)
                    _flip(first, state, odds, neighbours, coupling)
                first += _index(1)
        for row in range(len(traced)):
            draws[row, sweep] = state[traced[row]]


@inlined
def _jump(
    state: Array,
    odds: Array,
    neighbours: Array,
    coupling: Array,
    chance: Array,
    members: Array,
    ends: Array,
    uniform: Array,
    flips: Array,
) -> None:
    """Offer to empty each cluster or, if it is empty, to fill it with draws from `chance`."""
    for cluster in range(len(ends)):
        voxels = members[(ends[cluster - 1] if cluster else 0) : ends[cluster]]
        empty, gain = True, 0.0
        for v in voxels:
            empty &= state[v] == 0
        for v in voxels:
            flips[v] = f32(uniform[v] < chance[v]) if empty else state[v]
            proposal = log(chance[v] if flips[v] > 0 else f32(1) - chance[v])
            gain += -proposal if empty else proposal
            if flips[v] > 0:
                gain += _flip(v, state, odds, neighbours, coupling)
        if gain < log(uniform[len(state) + cluster]):
            for v in voxels:
                if flips[v] > 0:
                    _flip(v, state, odds, neighbours, coupling)
