"""`cvdask group`, on maps from any tool."""

import json
from contextlib import chdir
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import cvdask
from cvdask.cli import execute

AFFINE = np.diag([2.0, 3.0, 4.0, 1.0])
TABLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{n:02}" for n in range(1, 9)],
        "group": ["control", "<b>patient"] * 4,
        "age": [21.5, 30, 44, 25, 61, 38, 52, 47],
    }
)
EFFECTS = np.random.default_rng(0).normal(size=(12, 12, 3, 8)).astype("f4")
EFFECTS[2:8, 2:8, :, ::2] += 5
FILES = [f"{name}_effect.nii" for name in TABLE["participant_id"]]
DESIGN = {"design": TABLE, "formula": "group + age"}


def save(values, name, affine=AFFINE):
    nib.save(nib.Nifti1Image(values, affine), name)
    return name


@pytest.fixture(autouse=True)
def folder(tmp_path):
    with chdir(tmp_path):
        for number, name in enumerate(FILES):
            save(EFFECTS[..., number], name)
        TABLE.to_csv("design.tsv", sep="\t", index=False)
        yield


def test_the_command_writes_a_map_for_each_column_and_a_report():
    words = ["group", "--effects", *FILES, "--variances", save(np.ones_like(EFFECTS), "v.nii")]
    words += ["--design", "design.tsv", "--formula", "group + age", "--out", "out", "--workers=1"]
    assert execute([*words, "--group-contrast", "loss=<b>patient - control"]) == 0
    maps = xr.open_zarr("out/maps.zarr")
    assert maps["condition"].values.tolist() == ["mean", "group[T.control]", "age", "loss"]
    assert maps["active"].sel(condition="loss")[2:8, 2:8].mean() > 0.95
    assert maps["effect"].sel(condition="loss")[2:8, 2:8].mean() == pytest.approx(-5, abs=0.3)
    assert maps["effect"].units == "effect units"
    image = nib.load("out/cvdask_contrast-age_stat-effect_statmap.nii.gz")
    assert np.array_equal(image.affine, AFFINE)
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;patient" in page
    assert "<b>patient" not in page
    assert execute(words) == 2


def test_files_in_any_order_are_matched_by_label_and_a_stack_by_order():
    stacked = cvdask.fit_group(nib.Nifti1Image(EFFECTS, AFFINE), **DESIGN)
    np.testing.assert_allclose(
        cvdask.fit_group(FILES[::-1], **DESIGN)["effect"], stacked["effect"], atol=1e-5
    )


@pytest.mark.parametrize("gap", ["n/a", "", "NA", "NaN"])
@pytest.mark.parametrize("column", ["group", "age"])
def test_a_subject_with_a_gap_is_named_and_left_out(column, gap):
    table = TABLE.astype(object)
    table.loc[2, column] = gap
    table.to_csv("design.tsv", sep="\t", index=False)
    maps = cvdask.fit_group(FILES, design="design.tsv", formula="group + age")
    assert f"Warning: Left out of the group, with no {column!r}: sub-03." in maps.attrs["notes"]
    rest = cvdask.fit_group(FILES[:2] + FILES[3:], **DESIGN)
    np.testing.assert_array_equal(maps["effect"], rest["effect"])


def test_repeated_labels_are_paired_whether_or_not_the_formula_says_so():
    table = pd.DataFrame({"subject": np.arange(8) // 2, "time": ["a", "b"] * 4})
    levels = 50 * np.random.default_rng(1).normal(size=(12, 12, 3, 4)).repeat(2, axis=3)
    for formula in ("time", "time + subject"):
        maps = cvdask.fit_group(EFFECTS + levels, design=table, formula=formula)
        assert maps["active"].sel(condition="time[T.b]")[2:8, 2:8].mean() > 0.95
        assert json.loads(maps.attrs["group_design"])["subjects"] == 4


def test_zero_and_nan_are_no_data_and_a_mask_limits_the_fit():
    effects, mask = EFFECTS.copy(), np.ones((12, 12, 3))
    effects[0, ..., 0], effects[0, ..., 1], effects[1, ..., :5], mask[11] = 0, np.nan, 0, 0
    found = [cvdask.fit_group(effects, mask=each)["subjects"][0, :, 0, 0] for each in (None, mask)]
    assert [each[[0, 1, 11]].values.tolist() for each in found] == [[6, 0, 8], [6, 3, 0]]


def test_smoothing_is_in_millimetres_and_within_the_data():
    widths = [*(6 / 2.35482 / np.diag(AFFINE)[:3])]
    blurred = [
        ndimage.gaussian_filter(image, widths, mode="constant")
        for image in (EFFECTS.mean(axis=3), np.ones((12, 12, 3)))
    ]
    maps = cvdask.fit_group(FILES, smooth=6)
    np.testing.assert_allclose(maps["effect"][0], blurred[0] / blurred[1], atol=1e-3)


def with_cell(column, value):
    return DESIGN | {"design": TABLE.assign(**{column: [*TABLE[column][:-1], value]})}


BAD = {
    "one map": lambda: (FILES[0], {}),
    "different grids": lambda: ([*FILES, save(EFFECTS[..., 0], "moved.nii", np.eye(4))], {}),
    "given twice": lambda: ([*FILES, FILES[0]], {}),
    "empty.nii has no data": lambda: ([*FILES, save(0 * EFFECTS[..., 0], "empty.nii")], {}),
    "8 effects and 7 variances": lambda: (FILES, {"variances": FILES[1:]}),
    "would be the variance of": lambda: (FILES, {"variances": FILES[::-1]}),
    "no variance": lambda: (FILES, {"variances": FILES}),
    "7 rows, and there are 8 maps": lambda: (EFFECTS, DESIGN | {"design": TABLE[1:]}),
    "needs design=": lambda: (FILES, {"formula": "age"}),
    "needs formula=": lambda: (FILES, {"design": TABLE}),
    "'sex', which is not a column": lambda: (FILES, DESIGN | {"formula": "sex"}),
    "Row 8 .* '89\\+' in 'age'": lambda: (FILES, with_cell("age", "89+")),
    "Spell each level": lambda: (FILES, with_cell("group", "Control")),
    "Row 1 .* and line 8 both fit sub-01": lambda: (FILES, with_cell("participant_id", "sub-01")),
    "several sessions": lambda: (FILES, DESIGN | {"formula": "age + subject"}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_and_leaves_nothing(message):
    effects, settings = BAD[message]()
    with pytest.raises(cvdask.InputError, match=message):
        cvdask.fit_group(effects, "out", **settings)
    assert not Path("out").exists()
