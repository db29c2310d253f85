import csv
import io

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import ndimage

from cvdask.diagnostics.clusters import find_clusters
from cvdask.diagnostics.peaks import cluster_table
from cvdask.io.tables.writer import as_text, write_rows
from tests.reporting.pages import FORMULA, SCRIPT, mapped


def rows_of(percent, **options):
    return find_clusters(mapped(percent, **options), 0).rows(1000)


def test_a_cluster_has_its_peak_size_and_interval():
    percent = np.zeros((8, 8, 4))
    percent[1:3, 1:3, 1] = 2
    percent[3, 3, 2] = 7  # It touches the others by a corner.
    percent[6, 6, 0] = -3
    oblique = np.array([[0, -2, 0.5, 10], [3, 0, 0, -20], [0, 1, 4, 5], [0, 0, 0, 1]])
    large, small = rows_of(percent, affine=oblique)
    wanted = {"cluster": 1, "x": 5, "y": -11, "z": 16, "i": 3, "j": 3, "k": 2, "voxels": 5}
    wanted |= {"volume_mm3": 5 * 25.5, "peak_probability": 0.9, "mean_percent_change": 3}
    wanted |= {"percent_change": 7, "percent_change_low": 6.02, "percent_change_high": 7.98}
    assert {name: large[name] for name in wanted} == pytest.approx(wanted, abs=1e-3)
    assert (large["response"], small["response"]) == ("magnitude_up", "magnitude_down")


def test_the_peak_is_the_likeliest_voxel_and_then_the_strongest():
    percent = np.array([9.0, 2, 3, 1]).reshape(4, 1, 1)
    probability = np.array([0.7, 1, 0.9999, 1]).reshape(4, 1, 1)
    assert rows_of(percent, probability=probability)[0]["i"] == 2


@pytest.mark.parametrize(("fall", "sizes"), [(-4, [4, 2]), (-0.3, [6])])
def test_only_a_clear_fall_is_parted_from_a_rise(fall, sizes):
    percent = np.array([3, 3, 3, 3, -0.2, fall]).reshape(6, 1, 1)
    assert [row["voxels"] for row in rows_of(percent)] == sizes


@pytest.mark.parametrize(
    ("length", "kinds"), [(8, ["magnitude_up", "phase"]), (2, ["magnitude_up"])]
)
def test_a_vein_is_parted_from_the_tissue_that_it_touches(length, kinds):
    percent = np.r_[[3] * 20, [0.1] * length].reshape(-1, 1, 1)
    rows = rows_of(percent, phase_change=0.05 * (percent < 3), active_alone=percent == 3)
    assert [row["response"] for row in rows] == kinds


def test_a_cluster_that_turns_more_than_it_grows_is_flagged_whatever_its_signs():
    percent = np.array([2, -2, 2, -2, 0, 3, 3, 3.0]).reshape(8, 1, 1)
    phase = np.array([0.05, -0.05, 0.05, 0.01, 0, 0.02, 0.02, 0.04]).reshape(8, 1, 1)
    vein, tissue = rows_of(percent, phase_change=phase, active_alone=percent == 3)
    assert (vein["voxels"], vein["response"], vein["phase_share"]) == (4, "phase", 0.75)
    assert vein["mean_phase_change"] == pytest.approx(0.04)
    assert (tissue["response"], tissue["magnitude_alone_share"]) == ("magnitude_up", 1)


@given(st.integers(0, 1000), st.floats(0, 0.4))
def test_clusters_are_the_connected_components_by_falling_size(seed, share):
    rng = np.random.default_rng(seed)
    active = rng.random((7, 6, 5)) < share
    labels = ndimage.label(active, np.ones((3, 3, 3)))[0]
    sizes = np.bincount(labels.ravel())
    rows = rows_of(active * rng.uniform(1, 5, active.shape))
    assert [row["voxels"] for row in rows] == sorted(sizes[1:], reverse=True)
    assert all(sizes[labels[row["i"], row["j"], row["k"]]] == row["voxels"] for row in rows)


@given(st.integers(0, 1000))
def test_every_active_voxel_is_in_one_cluster_whatever_the_signs(seed):
    rng = np.random.default_rng(seed)
    percent = rng.normal(0, 2, (6, 6, 3)) * (rng.random((6, 6, 3)) < 0.5)
    maps = mapped(
        percent, phase_change=rng.normal(0, 0.01, percent.shape), active_alone=percent > 0
    )
    found = find_clusters(maps, 0)
    assert np.array_equal(found.numbers >= 0, percent.ravel() != 0)
    assert np.array_equal(found.numbers[found.peaks], np.arange(len(found)))


def written(path, names, percent, **options):
    maps = mapped(percent, conditions=names, **options)
    write_rows(path, cluster_table(maps, [find_clusters(maps, k) for k in range(len(names))]))
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_names_stay_text_in_the_table(tmp_path):
    names = [SCRIPT, FORMULA, "@SUM(A1)", "a\tb\nc", '"quoted"', "maisón 2-back"]
    rows = written(tmp_path / "t.tsv", names, np.ones((1, 1, 1)))
    wanted = [SCRIPT, "'=1+1", "'@SUM(A1)", "a\\tb\\nc", '\'"quoted"', "maisón 2-back"]
    assert [row["condition"] for row in rows] == wanted


@given(st.text("=+-@\t\r\n\"',; a1\\", min_size=1))
@example('a;"=1')
def test_no_name_leaves_its_cell_or_starts_a_formula(name):
    text = as_text(name)
    assert list(csv.reader(io.StringIO(text + "\tnext"), delimiter="\t")) == [[text, "next"]]
    for delimiter in "\t,;":
        (cells,) = csv.reader([text], delimiter=delimiter)
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


def test_an_image_without_orientation_gets_no_millimetres(tmp_path):
    (row,) = written(tmp_path / "t.tsv", ["tap"], np.ones((2, 1, 1)), space_code=0)
    assert [row[name] for name in ("x", "y", "z", "volume_mm3", "voxels")] == [*["n/a"] * 4, "2"]


def test_nothing_active_leaves_a_header(tmp_path):
    assert written(tmp_path / "t.tsv", ["tap"], np.zeros((2, 2, 2))) == []
    assert (tmp_path / "t.tsv").read_text().startswith("condition\tcluster\tx\ty\tz\t")
