"""Joint tests, conjunctions and regions of a group, and its table and figures."""

import json
from contextlib import chdir
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread
from scipy import ndimage
from statsmodels.formula.api import ols
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_oneway
from statsmodels.stats.weightstats import CompareMeans

import cvdask
from cvdask.cli import execute

AFFINE, SHAPE = np.diag([3.0, 3, 3, 1]), (20, 20, 4)
TABLE = pd.DataFrame({"group": list("abc") * 10, "age": np.arange(30) * 7 % 31})
LEFT, MIDDLE, RIGHT = (np.s_[x : x + 5, 4:14] for x in (1, 7, 14))
THREE = {"design": TABLE, "formula": "group", "group_test": "any=a - b; b - c", "report": False}


@pytest.fixture(autouse=True)
def folder(tmp_path):
    with chdir(tmp_path):
        yield


def effects(seed, *planted, spread=1):
    """Smooth noise of unit size, and (where, each group's effect) on top."""
    noise = np.random.default_rng(seed).normal(size=(*SHAPE, 30))
    values = ndimage.gaussian_filter(noise, (0.6, 0.6, 0.6, 0))
    values = values / values.std() * np.resize(spread, 30)
    for where, sizes in planted:
        values[where] += np.resize(sizes, 30)
    return nib.Nifti1Image(values.astype("f4"), AFFINE)


def f1(maps, name, *places):
    truth, found = np.zeros(SHAPE, bool), maps["active"].sel(condition=name).values == 1
    for where in places:
        truth[where] = True
    return 2 * (truth & found).sum() / (truth.sum() + found.sum())


def test_a_joint_test_finds_any_difference_between_three_groups_and_no_shared_response():
    image = effects(0, (LEFT, [2.5, 0, 0]), (MIDDLE, 3), (RIGHT, [0, 1.5, -1.5]))
    maps = cvdask.fit_group(image, **THREE)
    assert f1(maps, "any", LEFT, RIGHT) >= 0.9
    assert maps["p_fwe"].sel(condition="any")[LEFT].median() < 0.01
    assert maps["effect"].sel(condition="any").isnull().all()


def test_a_joint_test_of_null_groups_of_unequal_spread_is_rarely_active():
    fits = (
        cvdask.fit_group(effects(seed, spread=[1, 1, 2]), permutations=200, **THREE)
        for seed in range(12)
    )
    assert sum(bool((maps["active"].sel(condition="any") == 1).any()) for maps in fits) <= 1


def test_a_conjunction_is_where_all_its_maps_respond_with_one_sign():
    image = effects(1, (LEFT, [2.5, 2.5, 0]), (MIDDLE, [4, 0, 0]), (RIGHT, [3, -3, 0]))
    asked = {"group_contrast": {"A": "a", "B": {"b": 1}}, "conjunction": "both=A; B"}
    maps = cvdask.fit_group(image, design=TABLE, formula="group", **asked)
    assert f1(maps, "both", LEFT) >= 0.9
    both = maps.sel(condition="both")
    assert (both["active"][MIDDLE] == 1).mean() < 0.02
    assert not (both["active"][RIGHT] == 1).any()
    assert (both["p_fwe"] >= maps["p_fwe"].sel(condition=["A", "B"])).all()


def test_an_interaction_is_found():
    table = pd.DataFrame({"group": list("ab") * 15, "drug": list("xxyy") * 7 + ["x", "y"]})
    sizes = 4.0 * ((table["group"] == "b") & (table["drug"] == "y"))
    image = effects(2, (LEFT, sizes), (RIGHT, [3, 0]))
    maps = cvdask.fit_group(image, design=table, formula="group * drug")
    assert f1(maps, "group[T.b]:drug[T.y]", LEFT) >= 0.9


def regions_of(image, **settings):
    labels = np.zeros(SHAPE, "u1")
    labels[LEFT], labels[MIDDLE], labels[RIGHT] = 1, 2, 7
    nib.save(nib.Nifti1Image(labels, AFFINE), "areas_dseg.nii")
    Path("areas_dseg.tsv").write_text("index\tname\n1\t$left$\n2\tmiddle\n7\tright\n")
    cvdask.fit_group(image, "out", regions="areas_dseg.nii", **settings | {"report": False})
    means = np.array([image.get_fdata()[labels == n].mean(axis=0) for n in (1, 2, 7)])
    values = pd.read_csv("out/regionvalues.tsv", sep="\t")
    np.testing.assert_allclose(values["effect"], means.T.ravel(), atol=1e-6)
    assert Path("out/regions.png").stat().st_size
    return pd.read_csv("out/regions.tsv", sep="\t").set_index("condition"), means


def test_regions_agree_with_statsmodels_on_a_covariate():
    image = effects(3, (LEFT, 0.004 * TABLE["age"]))
    table, means = regions_of(image, design=TABLE, formula="age")
    fits = [ols("y ~ age", TABLE.assign(y=y)).fit() for y in means]
    expected = [(f.params["age"], *f.conf_int().loc["age"], f.pvalues["age"]) for f in fits]
    found = table.loc["age"]
    assert found["name"].tolist() == ["$left$", "middle", "right"]
    np.testing.assert_allclose(found[["effect", "effect_low", "effect_high", "p"]], expected, 1e-3)
    np.testing.assert_allclose(found["p_fwe"], multipletests(found["p"], method="holm")[1], 1e-3)


def test_regions_agree_with_statsmodels_on_groups_of_unequal_spread():
    table, means = regions_of(effects(4, (LEFT, [0.3, 0, 0]), spread=[1, 2, 3]), **THREE)
    welch = [anova_oneway(y, TABLE["group"]).pvalue for y in means]
    np.testing.assert_allclose(table.loc["any", "p"], welch, rtol=2e-3)
    pairs = [CompareMeans.from_data(y[1::3], y[::3]).ttest_ind(usevar="unequal")[1] for y in means]
    np.testing.assert_allclose(table.loc["group[T.b]", "p"], pairs, rtol=2e-3)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"group_test": "any=a - b; b - a"}, "row 2 follows from"),
        ({"group_test": "any=a - d"}, "'d'"),
        ({"conjunction": "both=mean; absent"}, "'absent', which is no map"),
        ({"conjunction": "both=mean; mean"}, "two maps or more"),
        ({"background": "far.nii", "report": True}, "far.nii .* another space"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(settings, cause):
    far = nib.affines.from_matvec(3 * np.eye(3), [45, 0, 0])
    nib.save(nib.Nifti1Image(np.ones(SHAPE, "f4"), far), "far.nii")
    with pytest.raises(cvdask.InputError, match=cause):
        cvdask.fit_group(effects(0), "out", **THREE | settings)
    assert not Path("out/maps.zarr").exists()


def test_a_real_face_study_lists_both_fusiform_areas_and_has_its_figures(real_data):
    source = real_data / "group-maps/faces_vs_scrambled_effect.nii.gz"
    assert execute(["group", "--effects", str(source), "--out", "out", "--workers=1"]) == 0
    peaks = pd.read_csv("out/peaks.tsv", sep="\t")
    places = peaks[["mni_x", "mni_y", "mni_z"]]
    for name, place in {"Fusiform_R": (42, -49, -17), "Fusiform_L": (-42, -58, -23)}.items():
        assert np.linalg.norm(places[peaks["region"] == name] - np.array(place), axis=1).min() <= 10
    stem = "out/cvdask_contrast-mean_stat-{}_statmap.{}"
    sidecar = json.loads(Path(stem.format("thresholdedeffect", "json")).read_text())
    expected = {"NumberOfSubjects": 16, "DegreesOfFreedom": 15, "Units": "effect units"}
    assert expected.items() <= sidecar.items()
    kept, effect, active = (
        nib.load(stem.format(name, "nii.gz")).get_fdata()
        for name in ("thresholdedeffect", "effect", "active")
    )
    np.testing.assert_array_equal(kept, np.where(active == 1, effect, 0))
    maps = xr.open_zarr("out/maps.zarr")
    for view in ("peaks", "glass", "surface"):
        figure = maps.cvdask.plot(view=view)
        figure.savefig("figure.png", dpi=50)
        red, _, blue = np.moveaxis(imread("figure.png")[:, :-60, :3], 2, 0)
        assert (red - blue > 0.5).sum() > 30, view
        assert "%" not in figure.axes[-1].get_ylabel()


def test_a_report_can_be_drawn_again_over_another_image():
    cvdask.fit_group(effects(0, (LEFT, 2)), "out")
    before = Path("out/report.html").read_text()
    nib.save(nib.Nifti1Image(np.indices(SHAPE, "f4")[0] + 9, AFFINE), "ramp.nii")
    after = cvdask.report("out", background="ramp.nii").read_text()
    assert ('"anatomy"' in before, '"anatomy"' in after) == (False, True)


@pytest.mark.parametrize("design", [{}, THREE], ids=["mean", "three groups"])
def test_a_group_of_identical_maps_has_a_report_that_says_so(design):
    copies = np.repeat(effects(0, (LEFT, 2)).get_fdata()[..., :1], 30, axis=3)
    cvdask.fit_group(nib.Nifti1Image(copies, AFFINE), "out", **design | {"report": True})
    page = Path("out/report.html").read_text()
    assert "their maps are identical" in page
    assert "could have been missed" not in page


def test_maps_of_unknown_space_get_no_coordinates_and_no_glass_brain():
    maps = cvdask.fit_group(effects(0, (LEFT, 2)))
    assert maps.cvdask.peaks()["mni_x"].isna().all()
    with pytest.raises(cvdask.InputError, match="needs MNI space"):
        maps.cvdask.plot(view="glass")
