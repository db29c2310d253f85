"""Modulators, tests, lags and brief events, from the files to the maps and the page."""

import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import cvdask
from cvdask.core.maps import grid_of
from cvdask.design.hrf import _glover
from cvdask.pipeline.resample import resample_maps

RNG = np.random.default_rng(0)
ONSETS = 2.0 * np.cumsum(RNG.integers(3, 9, 48))
EVENTS = pd.DataFrame(
    {"onset": ONSETS, "duration": 0.1, "trial_type": list("abc") * 16, "rt": RNG.uniform(1, 3, 48)}
)
VOLUMES, BLOB = int(ONSETS[-1] / 2) + 12, np.s_[3:9, 3:9, 0]
LAGS = 2.0 * np.arange(11)
PEAK, SLOPE = 3.0, 1.5
"""In percent: the response to an event of `a`, and what one unit of `rt` adds to it."""


def magnitudes():
    own = EVENTS[EVENTS["trial_type"] == "a"]
    after = np.maximum(2.0 * np.arange(VOLUMES)[:, None] - own["onset"].values, 0)
    sizes = PEAK + SLOPE * (own["rt"] - own["rt"].mean()).values
    values = 100 + np.random.default_rng(1).normal(0, 1, (16, 16, 1, VOLUMES))
    values[BLOB] += _glover(after) / _glover(5.25) @ sizes
    return values.astype(np.float32)


def run(folder, **settings):
    return cvdask.run(folder, mag=magnitudes(), tr=2, events=EVENTS, mask="none", **settings)


@pytest.fixture(scope="module")
def brief(tmp_path_factory):
    folder = tmp_path_factory.mktemp("brief")
    return folder, run(folder, modulator="a:rt", test=["any=a - b; b - c", "others=b; c"])


def test_the_factor_gives_the_change_for_one_event_and_for_one_unit(brief):
    maps = xr.open_zarr(brief[0] / "maps.zarr")
    true = (maps["effect"] * maps["event_scale"]).values[:, *BLOB].mean(axis=(1, 2))
    np.testing.assert_allclose(true[:4], [PEAK, 0, 0, SLOPE], atol=0.2)
    assert maps["effect"].values[0, *BLOB].mean() > 100


def test_a_test_is_mapped_by_its_name_and_has_no_effect(brief):
    maps = brief[1]
    assert maps["condition"][maps["is_test"]].values.tolist() == ["any", "others"]
    found = maps.sel(condition="any")
    assert found["active"].values[BLOB].all() and found["active"].sum() <= 38
    assert found["effect"].isnull().all() and (found["z_score"].values[BLOB] > 5).all()
    assert not maps["active"].sel(condition="others").any()


def test_the_page_and_the_figure_show_one_event_and_the_table_what_is_stored(brief, tmp_path):
    folder, maps = brief
    row = pd.read_csv(folder / "clusters.tsv", sep="\t").iloc[0]
    assert row["percent_change"] > 100
    page = (folder / "report.html").read_text()
    assert f">+{row['percent_change'] * row['event_scale']:.2f} <span" in page
    assert "for one typical event" in page and "for one unit of the column" in page
    assert "“any” asked whether any of these was not 0: a − b; b − c" in page
    figure = maps.cvdask.plot(condition="a", path=tmp_path / "a.png")
    assert figure.axes[0].images[1].get_array().mean() == pytest.approx(PEAK, rel=0.1)
    assert "one typical event" in " ".join(figure.axes[-1].get_ylabel().split())


def test_every_image_has_a_sidecar_and_stat_magnitude_says_what_it_is_not(brief):
    folder, maps = brief
    images = sorted(folder.glob("*.nii.gz"))
    about = {p.name: json.loads(p.with_name(p.name[:-6] + "json").read_text()) for p in images}
    assert all(each["Description"] and each["Units"] for each in about.values())
    name = "cvdask_contrast-art_stat-{}_statmap.nii.gz".format
    assert "NOT the change of the signal's magnitude" in about[name("magnitude")]["Description"]
    assert not {"phase", "beta_imag", "mcse", "converged", "rho_real", "noise_variance"} & set(maps)
    wanted = {"Units": "percent", "Condition": "a:rt", "EventScale": maps["event_scale"][3]}
    assert {key: about[name("effect")][key] for key in wanted} == wanted
    z = nib.load(folder / name("z")).get_fdata()
    np.testing.assert_array_equal(z, maps.cvdask.to_nifti("z", "a:rt").get_fdata())
    t = (maps["effect"] / np.sqrt(maps["effect_variance"])).values[3]
    assert (np.abs(z) <= np.abs(t)).all()
    np.testing.assert_allclose(z, t, rtol=0.05)


def test_resampled_maps_keep_the_factor_and_which_are_tests(brief):
    maps = brief[1]
    points = np.stack([maps[f"world_{axis}"].values for axis in "xyz"], axis=-1)
    moved = resample_maps(maps, points, grid_of(maps))
    assert all(moved[name].equals(maps[name]) for name in ("event_scale", "is_test"))


def test_modulators_are_no_trials(brief):
    cvdask.trials(brief[0], overwrite=True)
    assert len(pd.read_csv(brief[0] / "trials.tsv", sep="\t")) == len(EVENTS)


def test_the_lags_trace_the_response_which_the_page_draws(tmp_path):
    maps = run(tmp_path, hrf="fir", condition="a")
    lags = maps["effect"].sel(condition=[f"a:{lag:g}s" for lag in LAGS]).values[:, *BLOB]
    np.testing.assert_allclose(
        lags.mean(axis=(1, 2)), PEAK * _glover(LAGS) / _glover(5.25), atol=0.3
    )
    assert maps["active"].values[0, *BLOB].all()
    drawn = re.search(
        r'each lag">.*?class="fit" d="M(.*?)"', (tmp_path / "report.html").read_text(), re.S
    )
    assert np.argmin([float(point.split(",")[1]) for point in drawn[1].split()]) in (2, 3)
    assert zarr.open_group(tmp_path / "maps.zarr").attrs["format_version"] == 2
    assert zarr.open_group(tmp_path / "series.zarr").attrs["format_version"] == 2

    run(tmp_path, condition="a", overwrite=True, report=False)
    assert not list(tmp_path.glob("*a4s*"))
    assert zarr.open_group(tmp_path / "maps.zarr").attrs["format_version"] == 1
    assert zarr.open_group(tmp_path / "series.zarr").attrs["format_version"] == 1


def test_a_later_fit_adds_a_test_and_records_it(brief):
    maps = cvdask.fit(brief[0], test="slopes=a; a:rt")
    assert maps["active"].sel(condition="slopes").values[BLOB].all()
    assert len(json.loads(maps.attrs["settings"])["test"]) == 3
