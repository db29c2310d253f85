"""Each voxel's mixed-effects regression over the subjects.

A subject's effect is y ~ N(x β, v + τ²), with v known or 0, and τ² is Paule and Mandel's estimate.
That model weighs the subjects. The error comes from their residuals, as Knapp and Hartung's does,
and each group of subjects gives its own share of it, as in Welch's test. With one group and equal
v, that is a t-test.

A contrast that changes within subjects has a sandwich variance, with one residual for each subject.
So it holds whether or not the subjects' slopes differ, and however many maps each has.
"""

from dataclasses import dataclass

import numpy as np

from cvdask.core.group import GroupDesign, Stratum
from cvdask.core.records import Array, Columns, join_columns
from cvdask.numerics.normal_scores import f_to_z, t_to_z

FOLDS = 32
"""More subjects than this are added up into so many samples."""
_BLOCK_VALUES = 2_000_000
_ROUNDS = 5
_RIDGE = 1e-10
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class _Part:
    """The regression in one stratum."""

    stratum: Stratum
    estimate: Array
    """(voxel, contrast) its share of each; NaN where the subjects with data can't give it."""
    least_variance: Array
    """(voxel, contrast) what the subjects' own variances alone would give."""
    spread: Array
    """(voxel, 1) τ."""
    influence: Array
    """(voxel, contrast, combination) the estimate's weights on values of unit variance."""
    residuals: Array
    """(voxel, combination) in those units."""
    design: Array
    """(voxel, combination, rank) an orthonormal basis of the weighted design."""

    def by_subject(self, values: Array, count: int, axis: int = -1) -> Array:
        """Sums over each of `count` subjects' combinations."""
        members = 1.0 * (self.stratum.subjects[:, None] == np.arange(count))
        return np.moveaxis(np.moveaxis(values, axis, -1) @ members, -1, axis)


def estimate(effect: Array, variance: Array, design: GroupDesign) -> Columns:
    """(voxel, map) statistics from (voxel, row) values, which are NaN where there are none.

    `noise_maps` are the subjects' residuals, weighted as the estimate weighs the data. `samples`
    are those that would be left if the contrast were 0, and add up to `estimate / sample_size`.
    """
    rows, columns = design.matrix.shape
    size = rows * max(len(design.contrasts), columns) * (columns if design.is_repeated else 1)
    step = max(_BLOCK_VALUES // size, 1)
    blocks = (slice(first, first + step) for first in range(0, len(effect), step))
    return join_columns([_estimate(effect[block], variance[block], design) for block in blocks])


def null_covariances(design: GroupDesign) -> list[tuple[Array, Array]]:
    """For each contrast, the covariance of its `samples` and their shares of a true effect.

    These are what the design alone gives, with every subject present and all alike.
    """
    count, found = min(design.subject_count, FOLDS), []
    for at in range(len(design.contrasts)):
        covariance, sizes = np.zeros((count, count)), np.zeros(count)
        for stratum in design.strata:
            weights = stratum.basis @ stratum.contrasts[at]
            folded = weights * (stratum.subjects % FOLDS == np.arange(count)[:, None])
            fitted = folded @ stratum.basis
            covariance += folded @ folded.T - fitted @ fitted.T
            sizes += (folded**2).sum(axis=1)
        shares = sizes / sizes.sum()
        found.append((covariance / sizes.sum() + np.outer(shares, shares), shares))
    return found


def _estimate(effect: Array, variance: Array, design: GroupDesign) -> Columns:
    present, count = np.isfinite(effect) & np.isfinite(variance), design.subject_count
    parts = [_regress(np.where(present, effect, np.nan), variance, s) for s in design.strata]
    value = np.sum([part.estimate for part in parts], axis=0)
    # (voxel, contrast, subject): each one's variance under the model, and its residual.
    sizes = sum(part.by_subject(part.influence**2, count) for part in parts)
    scores = sum(part.by_subject(part.influence * part.residuals[:, None], count) for part in parts)
    total, dof = _variance(parts, np.asarray(sizes), np.asarray(scores), design)
    known = np.isfinite(value) & (total > 0)
    value, shares = np.where(known, value, 0), sizes / (np.sum(sizes, 2, keepdims=True) + _TINY)
    folds = 1.0 * (np.arange(count)[:, None] % FOLDS == np.arange(min(count, FOLDS)))
    noise, samples = (
        x @ folds * known[..., None] for x in (scores, scores + shares * value[..., None])
    )
    noise_size, sample_size = (np.linalg.norm(x, axis=2, keepdims=True) for x in (noise, samples))
    absent = np.zeros((count, len(effect)), bool)
    np.logical_or.at(absent, design.subjects, ~present.T)
    columns = {
        "estimate": value,
        "variance": np.where(known, total, 0),
        "least_variance": np.sum([part.least_variance for part in parts], axis=0),
        "dof": np.where(known, dof, 0),
        "spread": np.where(
            parts[0].stratum.contrasts.any(axis=1), parts[0].spread, parts[-1].spread
        ),
        "subjects": np.broadcast_to((~absent).sum(axis=0)[:, None], known.shape),
        "noise_maps": np.rint(127 * noise / (noise_size + _TINY)).astype(np.int8),
        "samples": (samples / (sample_size + _TINY)).astype(np.float16),
        "sample_size": sample_size[..., 0],
    }
    columns["z"] = t_to_z(value / np.sqrt(np.where(known, total, 1)), np.where(known, dof, 1))
    tests = [
        _test(list(rows), columns, parts, np.asarray(scores), design)
        for rows in design.tests.values()
    ]
    return {k: np.concatenate([v, *(t[k] for t in tests)], axis=1) for k, v in columns.items()}


def _test(
    rows: list[int], columns: Columns, parts: list[_Part], scores: Array, design: GroupDesign
) -> Columns:
    """A joint test's columns: `z` is the score of its F, and the rest are its leading row's.

    Between subjects that is the F test, or with several variances Welch's and Johansen's.
    Within subjects it is Hotelling's, on the sandwich's covariance.
    """
    count, own = len(rows), {name: values[:, rows] for name, values in columns.items()}
    dof = own["dof"].min(axis=1)
    known = dof > 0
    groups = design.variance_groups[:, None] == np.unique(design.variance_groups)
    is_within = any(part.stratum.is_within and part.stratum.contrasts[rows].any() for part in parts)
    if is_within:
        shares = (scores[:, rows] @ scores[:, rows].mT)[:, None]
    else:
        inflation, freedom = _by_group(parts[0], 1.0 * groups)
        influence, members = parts[0].influence[:, rows], groups[parts[0].stratum.subjects]
        shares = np.einsum(
            "vak,vbk,kg,vg->vgab", influence, influence, members, inflation, optimize=True
        )
    sizes = np.sqrt(shares.sum(axis=1).diagonal(0, 1, 2)) + _TINY
    shares = shares / (sizes[:, None, :, None] * sizes[:, None, None])
    precision = np.linalg.inv(shares.sum(axis=1) + _RIDGE * np.eye(count))
    t = own["estimate"] / np.sqrt(np.where(known[:, None], own["variance"], 1))
    f = np.einsum("va,vab,vb->v", t, precision, t) / count
    if is_within:
        f, dof = f * (dof - count + 1) / np.maximum(dof, 1), dof - count + 1
    elif groups.shape[1] > 1:
        traces = np.einsum("vab,vgba->vg", precision, shares)
        spread = (traces**2 / np.maximum(freedom, 1e-3)).sum(axis=1) + _TINY
        f, dof = (
            f / (1 + 2 * spread * (count - 1) / (count * (count + 2))),
            count * (count + 2) / (3 * spread),
        )
    known &= dof > 0.5
    leading = np.abs(t).argmax(axis=1)
    found = {k: v[np.arange(len(t)), leading][:, None] for k, v in own.items()}
    z = f_to_z(np.where(known, np.maximum(f, 0), 1), count, np.where(known, dof, 1))
    noise = columns["noise_maps"][:, rows[0], None]
    return found | {"z": (known * z)[:, None], "dof": (known * dof)[:, None], "noise_maps": noise}


def _variance(
    parts: list[_Part], sizes: Array, scores: Array, design: GroupDesign
) -> tuple[Array, Array]:
    """The (voxel, contrast) variance and Satterthwaite's degrees of freedom; NaN if unknown.

    `sizes` are the subjects' shares of the model's variance, and `scores` their residuals.
    """
    groups = 1.0 * (design.variance_groups[:, None] == np.unique(design.variance_groups))
    size = sizes @ groups
    inflation, dof = (np.repeat(x[:, None], size.shape[1], 1) for x in _by_group(parts[0], groups))
    within = np.any([p.stratum.contrasts.any(axis=1) & p.stratum.is_within for p in parts], axis=0)
    if within.any():
        inflation[:, within], dof[:, within] = _sandwich(parts, within, sizes, scores, groups)
    needed = size > 1e-12 * size.sum(axis=2, keepdims=True)
    shares = np.where(needed, np.where(dof > 1e-3, size * inflation, np.nan), 0)
    total = shares.sum(axis=2)
    relative = shares / (total[..., None] + _TINY)
    return total, 1 / np.maximum((relative**2 / np.maximum(dof, 1e-3)).sum(axis=2), _TINY)


def _by_group(part: _Part, groups: Array) -> tuple[Array, Array]:
    """Each (voxel, group)'s residual variance over the model's, and its degrees of freedom."""
    present, members = (
        part.design.any(axis=2) | (part.residuals != 0),
        groups[part.stratum.subjects],
    )
    dof = (present - (part.design**2).sum(axis=2)) @ members
    return part.residuals**2 @ members / np.maximum(dof, _TINY), dof


def _sandwich(
    parts: list[_Part], chosen: Array, sizes: Array, scores: Array, groups: Array
) -> tuple[Array, Array]:
    """The same for the `chosen` contrasts, with each subject corrected for its leverage (CR2)."""
    sizes, left = sizes[:, chosen], sizes[:, chosen]
    for part in parts:
        fitted = part.influence[:, chosen, :, None] * part.design[:, None]
        left = left - (part.by_subject(fitted, len(groups), axis=2) ** 2).sum(axis=3)
    factors, size = sizes / np.where(left > 1e-6 * sizes, left, np.inf), sizes @ groups + _TINY
    spread = (sizes / size.sum(axis=2, keepdims=True)) ** 2 * factors @ groups
    dof = (size / size.sum(axis=2, keepdims=True)) ** 2 / np.where(spread > 0, spread, np.inf)
    return scores[:, chosen] ** 2 * factors @ groups / size, dof


def _regress(effect: Array, variance: Array, stratum: Stratum) -> _Part:
    y = (effect[:, stratum.sources] * stratum.weights).sum(axis=2)
    v = (variance[:, stratum.sources] * stratum.weights**2).sum(axis=2)
    present = np.isfinite(y)
    y, v, basis = np.where(present, y, 0), np.where(present, v, 0), stratum.basis
    count = present.sum(axis=1, keepdims=True)

    def variances(inverse: Array) -> Array:
        return np.vecdot(stratum.contrasts @ inverse, stratum.contrasts)

    # The subjects that are missing at a voxel may take a column of the design with them.
    plain = _inverse(1.0 * present, basis)
    dof = count - np.rint(basis.shape[1] - _RIDGE * np.trace(plain, axis1=1, axis2=2))[:, None]
    size = (stratum.contrasts**2).sum(axis=1)
    usable, dof = (dof > 0) & (_RIDGE * variances(plain) < 1e-4 * size), np.maximum(dof, 1)

    between = np.full_like(dof, _TINY)
    rounds = _ROUNDS if v.any() else 1
    for left in reversed(range(rounds)):
        weight = present / (v + between)
        typical = weight.sum(axis=1, keepdims=True) / np.maximum(count, 1) + _TINY
        weight /= typical
        inverse = _inverse(weight, basis) if v.any() else plain
        if left == rounds - 1:  # τ is still 0.
            least = variances(inverse) / typical
        coefficients = np.einsum("vrs,vs->vr", inverse, (weight * y) @ basis)
        residuals = y - coefficients @ basis.T
        scatter = (weight * residuals**2).sum(axis=1, keepdims=True) / dof
        if left or not v.any():
            # Newton's step on the reciprocal of the weighted squares, which is exact for equal v.
            slope = ((weight * residuals) ** 2).sum(axis=1, keepdims=True) / dof + _TINY
            between = np.maximum(between + (scatter - 1 / typical) * scatter / slope, _TINY)
    # Identical maps leave only rounding error, which is no measure of anything.
    usable &= scatter * dof > 1e-14 * (weight * y**2).sum(axis=1, keepdims=True)
    root, deviation = np.sqrt(weight), np.sqrt(scatter) + _TINY
    influence = stratum.contrasts @ inverse @ basis.T * (root * deviation)[:, None]
    return _Part(
        stratum,
        estimate=np.where(usable | (size == 0), coefficients @ stratum.contrasts.T, np.nan),
        least_variance=np.where(usable, least, 0),
        spread=np.sqrt(between),
        influence=influence * usable[..., None],
        residuals=root * residuals / deviation,
        design=root[..., None] * (basis @ np.linalg.cholesky((inverse + inverse.mT) / 2)),
    )


def _inverse(weight: Array, basis: Array) -> Array:
    """(voxel, rank, rank) inverses of the normal equations."""
    return np.linalg.inv((basis.T * weight[:, None]) @ basis + _RIDGE * np.eye(basis.shape[1]))
