"""The spatial basis of a parcel: the leading eigenvectors of its adjacency matrix."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cvdask.numerics.jit import kernel
from cvdask.records import Array

_AXES_THAT_MAY_DIFFER = {"face": 1, "edge": 2, "corner": 3}

_TIE = 1e-7
"""Eigenvalues that are closer than this count as equal."""

_SPARE = 3
"""How many vectors beyond those asked for a tie may bring in."""

_DENSE_BELOW = 100
_RESIDUAL = 1e-5
_MAX_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class Basis:
    """M, turned within its span so that M'QM is diagonal. The prior on M delta is the same."""

    vectors: Array
    """(vector, voxel), orthonormal."""
    roughness: Array
    """(vector,) the diagonal of M'QM, all positive."""

    @classmethod
    def empty(cls, voxels: int) -> "Basis":
        """The basis of a model with no spatial term."""
        return cls(np.zeros((0, voxels)), np.zeros(0))

    @property
    def nu(self) -> Array:
        """(voxel,) the appendix's nu: the root of 1 + m'(M'QM)^-1 m."""
        return np.sqrt(1 + (1 / self.roughness) @ self.vectors**2)


def spatial_basis(voxels: Array, size: int, neighbours: str, slice_axis: int | None) -> Basis:
    """The basis for (voxel, 3) grid indices; no two are neighbours across a `slice_axis`.

    It depends on the graph alone:

    - Only positive eigenvalues count, since the rest stand for patterns in which neighbours repel.
    - Eigenvectors that tie with the last are all kept, or all dropped if they are too many.
    - Patterns that are constant on each island are dropped, since their prior is improper.
    """
    shape = (voxels - voxels.min(axis=0)).astype(np.int32)
    return _basis_of_shape(shape.tobytes(), size, neighbours, slice_axis)


@lru_cache(maxsize=512)
def _basis_of_shape(shape: bytes, size: int, neighbours: str, slice_axis: int | None) -> Basis:
    table = neighbour_table(np.frombuffer(shape, np.int32).reshape(-1, 3), neighbours, slice_axis)
    degree = (table < len(table)).sum(axis=1)
    if not degree.any():
        return Basis.empty(len(table))
    values, vectors = _leading_eigenvectors(table, size + _SPARE + 1)
    last = values[min(size, len(values)) - 1]
    kept = values > last - _TIE
    if kept.sum() > size + _SPARE:
        kept = values > last + _TIE
    kept &= values > _TIE
    values, vectors = values[kept], vectors[:, kept]
    roughness, turn = np.linalg.eigh((vectors.T * degree) @ vectors - np.diag(values))
    rough = roughness > _TIE
    return Basis(np.ascontiguousarray((vectors @ turn[:, rough]).T), roughness[rough])


def neighbour_table(voxels: Array, neighbours: str, slice_axis: int | None) -> Array:
    """(voxel, step) the index of each neighbour, or the number of voxels where there is none."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    differing = np.count_nonzero(steps, axis=1)
    steps = steps[(differing > 0) & (differing <= _AXES_THAT_MAY_DIFFER[neighbours])]
    extent = np.ptp(voxels, axis=0) + 1
    closed = (extent == 1) | (np.arange(3) == slice_axis)
    steps = steps[~steps[:, closed].any(axis=1)]
    strides = np.array([(extent[1] + 2) * (extent[2] + 2), extent[2] + 2, 1])
    places = (voxels - voxels.min(axis=0) + 1) @ strides
    index = np.full((extent + 2).prod(), len(voxels), np.uint32)
    index[places] = np.arange(len(voxels))
    return index[places[:, None] + steps @ strides]


def _leading_eigenvectors(table: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues, falling, and their (voxel, count) vectors.

    Subspace iteration with a Chebyshev filter: ten times as fast as a dense solver on 500 voxels
    and, unlike Lanczos, sure to find every vector of a tie.
    """
    voxels, width = len(table), 8 * (count // 8 + 1 + count // 20)
    if voxels < max(_DENSE_BELOW, 3 * width):
        adjacency = np.zeros((voxels, voxels + 1))
        adjacency[np.arange(voxels)[:, None], table] = 1
        values, vectors = np.linalg.eigh(adjacency[:, :-1])
        return values[::-1][:count], vectors[:, ::-1][:, :count]

    top = float((table < voxels).sum(axis=1).max())
    block, work = np.zeros((2, voxels + 1, width))  # The last row is for absent neighbours.
    block[:-1] = np.random.default_rng(0).random((voxels, width)) - 0.25
    cut = top / 3
    for _ in range(_MAX_ROUNDS):
        block, work = _filter(table, block, work, top, cut)
        block[:] = np.linalg.qr(block)[0]
        _recur(table, block, work, 1.0, 0.0, 0.0)
        values, turn = np.linalg.eigh(block.T @ work)
        values, turn = values[::-1], turn[:, ::-1]
        block[:] = block @ turn
        error = work @ turn[:, :count] - block[:, :count] * values[:count]
        if np.linalg.norm(error, axis=0).max() < _RESIDUAL:
            break
        cut = max(min(values[-1], values[count - 1] - top / 1000), -top / 2)
    return values[:count], block[:-1, :count]


def _filter(table: Array, block: Array, work: Array, top: float, cut: float) -> tuple[Array, Array]:
    """Damp the eigenvalues from -top to the cut; those above gain by up to 1e8."""
    middle, radius = (cut - top) / 2, (cut + top) / 2
    degree = min(int(np.arccosh(1e8) / np.arccosh((top - middle) / radius)), 200)
    for step in range(degree):
        _recur(table, block, work, (2 if step else 1) / radius, middle, 1.0 if step else 0.0)
        block, work = work, block
    return block, work


@kernel
def _recur(table: Array, x: Array, out: Array, gain: float, shift: float, keep: float) -> None:
    """out = gain (A - shift) x - keep out, four columns at a time, so that sums stay in registers."""
    for v in range(len(table)):
        for group in range(x.shape[1] // 4):
            j = 4 * group
            a, b, c, d = 0.0, 0.0, 0.0, 0.0
            for k in range(table.shape[1]):
                u = table[v, k]
                a, b, c, d = a + x[u, j], b + x[u, j + 1], c + x[u, j + 2], d + x[u, j + 3]
            out[v, j] = gain * (a - shift * x[v, j]) - keep * out[v, j]
            out[v, j + 1] = gain * (b - shift * x[v, j + 1]) - keep * out[v, j + 1]
            out[v, j + 2] = gain * (c - shift * x[v, j + 2]) - keep * out[v, j + 2]
            out[v, j + 3] = gain * (d - shift * x[v, j + 3]) - keep * out[v, j + 3]
