"""Real subjects' maps under CVDASK_TEST_DATA: do halves agree, and do null groups stay empty?

python -m workflows.group.group_real [--sets NAME...] [--splits N] [--nulls N]
"""

import argparse
import os
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

import cvdask
from cvdask.core.records import Array
from workflows.group.group_designs import discoveries, second_level
from workflows.scoring import RESULTS, markdown_table, mean_scores, save_report
from workflows.subject.polar_real import SignedMap, replicated

SETS = ("words", "faces_vs_scrambled")


@dataclass(frozen=True, eq=False)
class Group:
    """(x, y, z, subject) effects. They are judged where every subject has data."""

    effects: Array
    affine: Array

    @classmethod
    def read(cls, folder: Path, name: str) -> "Group":
        """One of `SETS`."""
        image: Any = nib.load(folder / "group-maps" / f"{name}_effect.nii.gz")
        return cls(image.get_fdata(dtype=np.float32), image.affine)

    @property
    def mask(self) -> Array:
        """Where it is judged."""
        return (self.effects != 0).all(axis=3)

    def image(self, subjects: Any = slice(None), signs: Any = 1) -> nib.Nifti1Image:
        """Some subjects' maps, perhaps with other signs."""
        return nib.Nifti1Image((self.effects[..., subjects] * signs).astype("f4"), self.affine)


def each_method(image: nib.Nifti1Image, mask: Array) -> list[SignedMap]:
    """nilearn unsmoothed, nilearn at 6 mm, and cvdask with its defaults."""
    found = []
    for name, fwhm in {"nilearn": None, "nilearn, 6 mm": 6}.items():
        z = second_level(image, mask, fwhm)
        found.append(SignedMap(name, "", np.abs(z), z, discoveries(z)))
    maps = cvdask.fit_group(image).isel(condition=0)
    columns = (maps[name].values[mask] for name in ("probability", "percent_change", "active"))
    return [*found, SignedMap("cvdask", "", *columns)]


def top_flips(group: Group, seed: int) -> dict[str, float]:
    """Each method's, over both halves of one split. The other half's sign is nilearn's."""
    halves = np.array_split(np.random.default_rng(seed).permutation(group.effects.shape[3]), 2)
    first, second = (each_method(group.image(half), group.mask) for half in halves)
    return mean_scores(
        [
            {each.method: replicated(each, other[0].effect)["top flips"] for each in own}
            for own, other in ((first, second), (second, first))
        ]
    )


def null_voxels(group: Group, kind: str, seed: int, **settings: Any) -> int:
    """The active voxels under random "signs" or "labels", or in a test of "three groups"."""
    random, count = np.random.default_rng(seed), group.effects.shape[3]
    if kind == "signs":
        maps = cvdask.fit_group(group.image(signs=random.choice([-1, 1], count)), **settings)
    else:
        levels = list("abc" if kind == "three groups" else "ab")
        settings |= {"group_test": "any=a - b; b - c"} if "c" in levels else {}
        table = pd.DataFrame({"group": random.permutation(np.resize(levels, count))})
        maps = cvdask.fit_group(group.image(), design=table, formula="group", **settings)
    return int(maps["active"][-1].sum())


def draw(name: str, group: Group) -> dict[str, int]:
    """Save the whole group's active voxels by each method, and return their counts."""
    from matplotlib.figure import Figure

    found, mask = each_method(group.image(), group.mask), group.mask
    figure = Figure((12, 7), layout="constrained")
    for each, panels in zip(found, figure.subplots(len(found), 6), strict=True):
        image = np.full(mask.shape, np.nan)
        image[mask] = np.sign(each.effect) * each.active
        for panel, index in zip(panels, range(8, 38, 5), strict=True):
            panel.imshow(image[..., index].T, cmap="coolwarm", vmin=-1, vmax=1, origin="lower")
            panel.set(xticks=[], yticks=[])
        panels[0].set_ylabel(each.method)
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / f"group_{name}.png")
    return {each.method: int(each.active.sum()) for each in found}


def main() -> None:
    """Write results/group_real.md, and a picture of each set."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--splits", type=int, default=4)
    parser.add_argument("--nulls", type=int, default=50)
    asked = parser.parse_args()
    rows: list[dict[str, Any]] = []
    for name in asked.sets:
        group = Group.read(Path(os.environ.get("CVDASK_TEST_DATA", ".")), name)
        flips = mean_scores([top_flips(group, 1000 + seed) for seed in range(asked.splits)])
        rows.append({"set": name, "measure": "top flips"} | flips)
        rows.append({"set": name, "measure": "active voxels"} | draw(name, group))
        for kind, fdr in (*product(("signs", "labels"), (None, 0.05)), ("three groups", None)):
            seeds = range(1000, 1000 + asked.nulls)
            found = [n for seed in seeds if (n := null_voxels(group, kind, seed, fdr=fdr))]
            measure = f"of {asked.nulls} fits with random {kind}" + ", --fdr 0.05" * bool(fdr)
            rows.append({"set": name, "measure": measure, "cvdask": f"{len(found)}: {found}"})
    save_report("group_real", markdown_table(rows))


if __name__ == "__main__":
    main()
