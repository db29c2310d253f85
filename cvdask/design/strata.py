"""Repeated measures, as the two error strata of a split-plot analysis of variance.

What changes within subjects is estimated from the differences between their sessions, so a paired
change is tested against its own spread. The rest is estimated from the subjects' means.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import helmert

from cvdask.core.errors import InputError
from cvdask.core.group import Stratum
from cvdask.core.records import Array

_ZERO = 1e-8


def split_strata(matrix: Array, subjects: Array, contrasts: Mapping[str, Array]) -> list[Stratum]:
    """The stratum between subjects and, if a contrast needs it, that within them."""
    scale = np.linalg.norm(matrix, axis=0)
    matrix, wanted = matrix / scale, np.array(list(contrasts.values())) / scale
    members = [np.flatnonzero(subjects == subject) for subject in range(subjects.max() + 1)]
    means = _padded([(rows, np.full(len(rows), 1 / len(rows))) for rows in members])
    changes = _padded([(rows, weights) for rows in members for weights in helmert(len(rows))])
    between, within = (np.einsum("kp,kpc->kc", w, matrix[rows]) for rows, w in (means, changes))
    # The means supply just enough that the remainder of a contrast lies within subjects.
    seen = _decomposed(within)[2]
    unseen = np.eye(len(scale)) - seen.T @ seen
    left, sizes, right = _decomposed(between @ unseen)
    of_means = (wanted @ right.T / sizes) @ left.T @ between

    strata = []
    parts = {"between": (means, between, of_means), "within": (changes, within, wanted - of_means)}
    for where, (combinations, design, part) in parts.items():
        needed = np.linalg.norm(part, axis=1) > _ZERO * np.linalg.norm(wanted, axis=1)
        if not needed.any():
            continue
        basis, sizes, right = _decomposed(design)
        if len(basis) <= len(sizes):
            raise InputError(
                f"{list(contrasts)[needed.argmax()].splitlines()[0]!r} is estimated "
                f"{where} subjects, and there "
                "the design leaves nothing to measure the error. Give --formula fewer terms."
            )
        owners, own = subjects[combinations[0][:, 0]], needed[:, None] * part @ right.T / sizes
        strata.append(Stratum(where == "within", owners, *combinations, basis, own))
    return strata


def _padded(combinations: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """(combination, part) rows and weights. A short one repeats its rows, with no weight."""
    shape = len(combinations), max((len(rows) for rows, _ in combinations), default=1)
    sources, weights = np.zeros(shape, int), np.zeros(shape)
    for at, (rows, own) in enumerate(combinations):
        sources[at], weights[at, : len(own)] = np.resize(rows, shape[1]), own
    return sources, weights


def _decomposed(matrix: Array) -> tuple[Array, Array, Array]:
    """The singular value decomposition, without the directions that are rounding error."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, sizes > _ZERO], sizes[sizes > _ZERO], right[sizes > _ZERO]
