"""Gibbs sampling of an Ising field: P(g) ∝ exp(Σ field_i g_i + Σ_{i<j} coupling_ij g_i g_j).

Each voxel's log odds are kept up to date. Voxels of one colour are independent given the rest,
so their update vectorises; the few that change then tell their neighbours.
"""

from typing import Any

import numpy as np

from cvdask.model.polar.lattice import Lattice
from cvdask.numerics.functions import clip, exp, f32
from cvdask.numerics.jit import inlined, kernel
from cvdask.numerics.random import LANES, fill_uniform, new_stream
from cvdask.records import Array

_index: Any = np.uint64

_GRAIN = 2.0**-10
_SURE = 1000.0
"""Terms are multiples of the grain and below this, so float32 adds them with no rounding."""


class IsingChain:
    """One chain. Its arguments and results are in the lattice's order."""

    def __init__(
        self,
        lattice: Lattice,
        field: Array,
        coupling: Array,
        start: Array,
        traced: Array,
        seed: np.random.SeedSequence,
    ) -> None:
        self._lattice, self._traced = lattice, traced.astype(np.int64)
        self._coupling, self._stream = _on_grain(coupling), new_stream(seed)
        self._state = start.astype(np.float32)
        pull = (self._coupling * self._state[lattice.neighbours]).sum(axis=1)
        self._odds = _on_grain(field) + pull
        self.draws: Array | None = None
        """(traced voxel, draw) states during the first `advance`."""

    def burn(self, iterations: int) -> None:
        """Run, and keep nothing."""
        self._run(1, iterations, self._traced[:0])

    def advance(self, batches: int, length: int) -> Array:
        """Run on; return the (batch, voxel) means of the conditional probabilities."""
        means, draws = self._run(batches, length, self._traced[: None if self.draws is None else 0])
        self.draws = draws if self.draws is None else self.draws
        return means

    def _run(self, batches: int, length: int, traced: Array) -> tuple[Array, Array]:
        means = np.zeros((batches, len(self._state)))
        draws = np.zeros((len(traced), batches * length), np.float32)
        graph = self._lattice.colours, self._lattice.neighbours, self._coupling
        _sweep(self._state, self._odds, *graph, self._stream, length, means, traced, draws)
        return means / max(length, 1), draws


def _on_grain(values: Array) -> Array:
    return (np.rint(np.clip(values, -_SURE, _SURE) / _GRAIN) * _GRAIN).astype(np.float32)


@inlined
def logistic(odds: float) -> float:
    """The probability that has these log odds."""
    return f32(1) / (f32(1) + exp(clip(-odds, f32(-40), f32(40))))


@kernel
def _sweep(
    state: Array,
    odds: Array,
    colours: Array,
    neighbours: Array,
    coupling: Array,
    stream: Array,
    length: int,
    sums: Array,
    traced: Array,
    draws: Array,
) -> None:
    uniform = np.empty((len(state) // LANES + 1) * LANES, np.float32)
    change = np.zeros(len(state), np.float32)
    for sweep in range(len(sums) * length):
        fill_uniform(stream, uniform)
        total = sums[sweep // length]
        for colour in range(len(colours) - 1):
            first, last, changed = _index(colours[colour]), _index(colours[colour + 1]), f32(0)
            for v in range(first, last):
                probability = logistic(odds[v])
                total[v] += probability
                change[v] = (f32(1) if uniform[v] < probability else f32(0)) - state[v]
                changed += abs(change[v])
            v = first
            while changed > 0:
                if change[v] != 0:
                    changed -= f32(1)
                    state[v] += change[v]
                    for step in range(neighbours.shape[1]):
                        odds[neighbours[v, step]] += change[v] * coupling[v, step]
                v += _index(1)
        for row in range(len(traced)):
            draws[row, sweep] = state[traced[row]]


@kernel
def settle(mean: Array, field: Array, neighbours: Array, coupling: Array, sweeps: int) -> None:
    """Move `mean`, in place, towards the mean-field approximation of the probabilities."""
    for _ in range(sweeps):
        for v in range(len(mean)):
            odds = field[v]
            for step in range(neighbours.shape[1]):
                odds += coupling[v, step] * mean[neighbours[v, step]]
            mean[v] = logistic(odds)
