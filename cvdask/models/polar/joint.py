"""A subject's joint tests: the F statistic of a contrast's several rows, on each axis."""

import numpy as np

from cvdask.core.records import Array


def combine(estimate: Array, weights: Array, spectrum: Array, member: Array) -> tuple[Array, ...]:
    """Reduce (voxel, row, axis) estimates, whose weights are (group, row, axis, frequency).

    Returns the (voxel, axis) estimate and variance of the row with the largest t, the F statistic
    in unit noise, and the (axis, frequency) shares of the variance of the whitened rows.
    """
    weights = weights.transpose(0, 2, 1, 3) * np.sqrt(spectrum)[:, None]
    covariance, estimate = weights @ weights.mT, estimate.mT
    precision = np.linalg.inv(covariance)
    f = np.empty(estimate.shape[:2])
    for group, each in enumerate(precision):
        own = estimate[member == group].transpose(1, 0, 2)
        f[member == group] = np.vecdot(own @ each, own).T / own.shape[2]
    variance = covariance.diagonal(0, 2, 3)[member]
    largest = (estimate**2 / variance).argmax(axis=2, keepdims=True)
    leading = (np.take_along_axis(each, largest, 2)[..., 0] for each in (estimate, variance))
    return *leading, np.maximum(f, 0), (weights * (precision @ weights)).mean(axis=(0, 2))
