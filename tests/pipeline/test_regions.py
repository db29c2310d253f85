"""`--regions`, on noise that is smooth in space and slow in time."""

import numpy as np
import pandas as pd
import pytest

import cvdask
from workflows.subject.regions_study import coverage

EVENTS = pd.DataFrame({"onset": [10, 40, 70], "duration": 10, "trial_type": ["a", "=b", "a"]})


@pytest.mark.parametrize("design", ["blocks", "events"])
def test_intervals_cover_the_true_mean_in_smooth_noise(design):
    assert all(0.92 <= share <= 0.98 for share in coverage(design, "slow", 200, replicates=3))


def run(folder, atlas, **settings):
    series = 100 + np.random.default_rng(0).normal(size=(8, 8, 2, 100))
    mask = np.arange(8)[:, None, None] < np.full((8, 8, 2), 6)
    data = {"mag": series, "tr": 1, "events": EVENTS, "mask": mask, "report": False}
    maps = cvdask.run(folder, **data, regions=atlas, **settings)
    return maps, pd.read_csv(folder / "regions.tsv", sep="\t")


def test_an_empty_region_is_named_and_has_no_effect_as_a_test_has_none(tmp_path, caplog):
    atlas = np.zeros((8, 8, 2), int)
    atlas[:3], atlas[7], atlas[4, 4, 0] = 2, 41, 900
    maps, table = run(tmp_path, atlas, test='any=a; "=b"')
    assert "no voxel of the region 41 of" in caplog.text
    assert table["condition"].tolist() == ["'=b", "a", "any"] * 3
    assert table["voxels"].tolist() == np.repeat([48, 0, 1], 3).tolist()
    assert table["effect"].notna().tolist() == [1, 1, 0, 0, 0, 0, 1, 1, 0]
    alone = maps.sel(condition="a", x=4, y=4, z=0)
    assert table["effect"][7] == pytest.approx(float(alone["effect"]), rel=1e-4)
    assert table["standard_error"][7] ** 2 == pytest.approx(
        float(alone["effect_variance"]), rel=0.7
    )


def test_an_atlas_outside_the_mask_is_refused_and_a_refit_takes_another(tmp_path):
    atlas = np.zeros((8, 8, 2), int)
    atlas[7] = 5
    with pytest.raises(cvdask.InputError, match="None of the regions 5 of"):
        run(tmp_path, atlas)
    run(tmp_path, atlas + 1, model="mo-ssglmm", iterations=40)
    cvdask.fit(tmp_path, regions=atlas + 2, save=True, overwrite=True)
    assert set(pd.read_csv(tmp_path / "regions.tsv", sep="\t")["label"]) == {2, 7}
