"""Simulated effect maps through `fit_group`: planted and null designs, and misaligned subjects.

python -m workflows.group.group_designs [--replicates N]
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, stats

import cvdask
from cvdask.core.records import Array
from workflows.scoring import classification, markdown_table, mean_scores, save_report

SHAPE, VOXEL = (24, 24, 16), 3.0
AFFINE = np.diag([VOXEL, VOXEL, VOXEL, 1.0])
_CENTRES = VOXEL * np.array([[6, 6, 8], [17, 7, 7], [11, 17, 8]])
_PLACES = VOXEL * np.moveaxis(np.indices(SHAPE), 0, -1)

DESIGNS = {
    "difference": ("group + age", "group[T.patient]"),
    "slope": ("group + age", "age"),
    "interaction": ("group * age", "group[T.patient]:age"),
    "paired": ("group * session", "session[T.2]"),
}
"""Each planted effect's formula, and its map."""
REPEATED: dict[str, tuple[str, int, Callable[[int], Sequence[int]]]] = {
    "random slopes": ("visit", 16, lambda n: range(6)),
    "dropouts": ("visit", 16, lambda n: range(2 + n % 5)),
    "several maps a cell": ("C(visit)", 12, lambda n: [0, 0, 1, 1, 1][: 3 + n % 3]),
    "unequal groups": ("group * C(visit)", 24, lambda n: range(2)),
    "unequal groups, with dropouts": ("group * visit", 24, lambda n: range(3 + n % 3)),
}
"""Each null design's formula, its number of subjects, and a subject's visits."""


def ball(centre: Array, radius: float) -> Array:
    """The voxels within `radius` millimetres."""
    return np.linalg.norm(_PLACES - centre, axis=-1) <= radius


def noise(random: np.random.Generator, count: int, fwhm: float) -> Array:
    """`count` maps of unit variance, smooth over `fwhm` millimetres."""
    width = fwhm / 2.355 / VOXEL
    maps = ndimage.gaussian_filter(
        random.normal(size=(*SHAPE, count)), [width] * 3 + [0], mode="wrap"
    )
    return maps / maps.std()


@dataclass(frozen=True, eq=False)
class Planted:
    """The keywords of `fit_group`, and the true values of the map that is judged."""

    keywords: dict[str, Any]
    truth: Array


def plant(kind: str, seed: int, size: float, fwhm: float, variances: bool) -> Planted:
    """24 subjects with an effect of `size` standard errors in two balls, and a mean in a third.

    The subjects' errors differ threefold. In pairs, a subject's own level is twice as large.
    """
    random, sessions = np.random.default_rng(seed), 1 + (kind == "paired")
    table = pd.DataFrame({"participant_id": [f"sub-{n:02}" for n in range(24)]})
    table = table.assign(group=["control", "patient"] * 12, age=random.integers(20, 70, 24))
    table = table.merge(pd.DataFrame({"session": range(1, sessions + 1)}), how="cross")
    patient, age = (table["group"] == "patient") - 0.5, table["age"] - table["age"].mean()
    columns = {"difference": patient, "slope": age, "interaction": patient * age}
    column = np.array(columns.get(kind, table["session"] - 1.5))
    errors = random.uniform(0.4, 1.2, len(table))
    effects = errors * noise(random, len(table), fwhm) + 0.5 * noise(random, len(table), fwhm)
    error = np.sqrt(np.mean(errors**2) + 0.25) / np.linalg.norm(column)
    truth = size * error * (1.0 * ball(_CENTRES[0], 12) - ball(_CENTRES[1], 9))
    effects += truth[..., None] * column + 2 * ball(_CENTRES[2], 12)[..., None]
    if sessions > 1:
        effects += 2 * noise(random, 24, fwhm).repeat(sessions, axis=3)
    keywords = {"effects": nib.Nifti1Image(effects, AFFINE), "design": table}
    if variances:
        keywords["variances"] = nib.Nifti1Image(np.ones_like(effects) * errors**2, AFFINE)
    return Planted(keywords | {"formula": DESIGNS[kind][0]}, truth)


def score_design(
    kind: str, seed: int, size: float, fwhm: float, variances: bool
) -> dict[str, float]:
    """F1, and how often each kind of 95% interval holds the truth within the planted regions."""
    planted = plant(kind, seed, size, fwhm, variances)
    maps = cvdask.fit_group(**planted.keywords).sel(condition=DESIGNS[kind][1])
    inside = planted.truth != 0

    def covered(mean: str, sd: Any) -> float:
        return float((np.abs(maps[mean] - planted.truth) < 1.96 * sd).values[inside].mean())

    return {
        "F1": classification(inside, maps["active"].values)["f1"],
        "`effect` covers": covered("effect", np.sqrt(maps["effect_variance"])),
        "`percent_change` covers": covered("percent_change", maps["percent_change_sd"]),
    }


def null_share(kind: str, seed: int) -> dict[str, float]:
    """The percent of null voxels with p < 0.05, in the map of a design where it is least and most.

    Each subject has its own level, and its own slope or change. Group `x` varies 2.5 times as much.
    """
    formula, subjects, visits = REPEATED[kind]
    rows = [(f"sub-{n:02}", "xy"[n > 5], visit) for n in range(subjects) for visit in visits(n)]
    table = pd.DataFrame(rows, columns=["participant_id", "group", "visit"])
    random, own = np.random.default_rng(seed), pd.factorize(table["participant_id"])[0]
    level, slope = random.normal(size=(2, *SHAPE, subjects))[..., own]
    effects = level + 0.5 * slope * table["visit"].values + 0.4 * random.normal(size=level.shape)
    if "group" in formula:
        effects *= np.where(table["group"] == "x", 2.5, 1)
    z = cvdask.fit_group(effects, design=table, formula=formula)["z_score"].values
    shares = 100 * (np.abs(z) > 1.96).mean(axis=(1, 2, 3))
    return {"least": shares.min(), "most": shares.max()}


def second_level(effects: nib.Nifti1Image, mask: Array, fwhm: float | None) -> Array:
    """(voxel,) nilearn's one-sample z within `mask`."""
    from nilearn.glm.second_level import SecondLevelModel

    model = SecondLevelModel(
        nib.Nifti1Image(mask.astype("u1"), effects.affine), smoothing_fwhm=fwhm
    )
    images = nib.four_to_three(effects)
    with warnings.catch_warnings(action="ignore"):
        model.fit(images, design_matrix=pd.DataFrame({"mean": np.ones(len(images))}))
        return model.compute_contrast("mean", output_type="z_score").get_fdata()[mask]


def discoveries(z: Array) -> Array:
    """At a two-sided false discovery rate of 0.05."""
    return stats.false_discovery_control(2 * stats.norm.sf(np.abs(z))) < 0.05


def score_jitter(seed: int, radius: float, strength: float, fwhm: float) -> dict[str, float]:
    """16 subjects with three balls, each moved by an SD of 3 mm along each axis.

    A voxel is true if a tenth of all possible subjects respond there. `planted` counts those
    of the balls as they were before they moved. nilearn holds no family-wise rate here, so
    cvdask keeps every cluster too.
    """
    random = np.random.default_rng(seed)
    effects = noise(random, 16, fwhm)
    for subject, centre in product(range(16), _CENTRES):
        size = strength * random.normal(1, 0.3)
        effects[..., subject] += size * ball(centre + random.normal(0, 3, 3), radius)
    distance = np.linalg.norm(_PLACES[..., None, :] - _CENTRES, axis=-1).min(axis=-1)
    true = stats.ncx2.cdf((radius / 3) ** 2, 3, (distance / 3) ** 2) >= 0.1
    image, everywhere = nib.Nifti1Image(effects, AFFINE), np.ones(SHAPE, bool)
    found = {
        "cvdask": cvdask.fit_group(image, alpha=1)["active"].values[0],
        "nilearn": discoveries(second_level(image, everywhere, 6)).reshape(SHAPE),
    }
    scores = {}
    for name, active in found.items():
        counts = {"true": active & true, "false": active & ~true}
        counts["planted"] = active & (distance <= radius)
        scores |= {f"{name}: {kind}": float(voxels.sum()) for kind, voxels in counts.items()}
    return scores


def main() -> None:
    """Write results/group_designs.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=3)
    seeds = range(1000, 1000 + parser.parse_args().replicates)
    designs = [
        {"planted": kind, "noise FWHM": fwhm, "variances": variances}
        | mean_scores([score_design(kind, seed, 5, fwhm, variances) for seed in seeds])
        for kind, (fwhm, variances) in product(DESIGNS, [(0, True), (6, False)])
    ]
    jitter = [
        {"radius": radius, "strength": f"{strength:g}", "noise FWHM": fwhm}
        | mean_scores([score_jitter(seed, radius, strength, fwhm) for seed in seeds])
        for radius, strength, fwhm in [(6, 1, 0), (6, 3, 0), (9, 0.7, 0), (9, 2, 0), (9, 2, 6)]
    ]
    nulls = [
        {"percent with p < 0.05": kind} | mean_scores([null_share(kind, seed) for seed in seeds])
        for kind in REPEATED
    ]
    tables = markdown_table(designs, 2), markdown_table(jitter, 0), markdown_table(nulls, 1)
    save_report("group_designs", "\n".join(tables))


if __name__ == "__main__":
    main()
