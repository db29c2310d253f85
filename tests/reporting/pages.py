"""Small experiments with known responses, and reading the pages that they give."""

import html
import re

import nibabel as nib
import numpy as np
import pandas as pd

import cvdask
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import Grid
from cvdask.diagnostics.mapped import Mapped
from cvdask.simulation.stimulus import expected_response

SCRIPT, FORMULA = "<script>alert(1)</script>", "=1+1"
VOLUMES, TR, SHAPE = 100, 2.0, (16, 14, 8)
AFFINE = np.array([[3.0, 0, 0, -24], [0, 3, 0, -18], [0, 0, 4, -12], [0, 0, 0, 1]])
RISE, FALL, VEIN = np.s_[2:6, 2:5, 1:4], np.s_[10:13, 9:12, 4:6], np.s_[7:9, 10:13, 1:3]
"""36 voxels on the left that rise by 4%, 18 on the right that fall by 4%, and 12 that turn."""


def events(names=("tap",)):
    """Uneven blocks, which the conditions take in turn."""
    onsets = [8, 32, 62, 84, 112, 134, 164, 182]
    kinds = [names[k % len(names)] for k in range(len(onsets))]
    return pd.DataFrame({"onset": onsets, "duration": 10.0, "trial_type": kinds})


def series(names=("tap",), shape=SHAPE, strength=1.0, seed=0, vein=0.0):
    """At an SNR of 100. `RISE` and `VEIN` follow the first condition, and `FALL` the last.

    `vein` is the share by which that region's magnitude rises as well.
    """
    table = events(names)
    first, last = (
        strength * expected_response(dict(table[table.trial_type == name].items()), VOLUMES, TR)
        for name in (names[0], names[-1])
    )
    values = np.full((*shape, VOLUMES), 1000, dtype=complex)
    values[RISE] *= 1 + 0.04 * first
    values[FALL] *= 1 - 0.04 * last
    values[VEIN] *= (1 + vein * first) * np.exp(0.06j * first)
    noise = np.random.default_rng(seed).normal(0, 10, (2, *values.shape))
    return ((values + noise[0] + 1j * noise[1]) * np.exp(0.7j)).astype(np.complex64)


def run(out, values=None, names=("tap",), orientation=None, **settings):
    """Fit and report, with the image stored in any `orientation`. Returns the maps."""
    image = nib.Nifti1Image(series(names) if values is None else values, AFFINE)
    if orientation is not None:
        turn = nib.orientations.axcodes2ornt(orientation)
        image = image.as_reoriented(nib.orientations.ornt_transform([[0, 1], [1, 1], [2, 1]], turn))
    kind = "complex" if image.dataobj.dtype.kind == "c" else "mag"
    design = {} if "regressor" in settings else {"events": events(names)}
    return cvdask.run(out, **{kind: image, "tr": TR} | design | settings)


def text_of(page, identity=None):
    """The words of a page, or of the section or block with this id."""
    source = re.sub(r"(?s)<(script|style|svg)\b.*?</\1>", "", page.read_text())
    if identity:
        source = re.search(rf'(?s)<(\w+) id="{identity}".*?>(.*?)</\1>', source)[2]
    source = re.sub(r'</?(code|bdi)>|<span class="alive">(.*?)</span>', r"\2", source)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", source)).split())


def findings(folder):
    """The verdict's lines, as {title: (level, text)}."""
    pattern = r'<li class="(\w+)">.*?<a href="#\w+">(.*?)</a><span>(.*?)</span></li>'
    lines = re.findall(pattern, (folder / "report.html").read_text())
    return {
        title: (level, html.unescape(re.sub("</?code>", "", text))) for level, title, text in lines
    }


def table_of(folder):
    return pd.read_csv(folder / "clusters.tsv", sep="\t")


def mapped(percent, affine=AFFINE, space_code=2, conditions=("tap",), **images):
    """Maps made by hand: active where `percent` is not 0, with a standard error of 0.5."""
    labels = np.zeros(percent.shape, dtype=np.int32)
    active = percent != 0
    images = {
        "active": active,
        "probability": 0.9 * active,
        "percent_change": percent,
        "percent_change_sd": np.full(percent.shape, 0.5),
        "effect": percent,
        "effect_variance": np.full(percent.shape, 0.25),
        "mcse": np.zeros(percent.shape),
        "response": 1 * active,
    } | images
    where = tuple(Parcellation(labels).voxels.T)
    columns = {k: np.tile(v[where][:, None], len(conditions)) for k, v in images.items()}
    about = {"data": "complex" if "phase_change" in images else "magnitude", "threshold": 0.5}
    about["posterior"] = "sampled"
    grid = Grid(percent.shape, affine, space_code)
    mean, scales = np.ones(percent.shape), np.ones(len(conditions))
    return Mapped(grid, labels, mean, list(conditions), columns, about, "", scales)
