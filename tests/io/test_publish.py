import itertools
from pathlib import Path

import pytest

from cvdask import InputError
from cvdask.core.paths import ResultPaths
from cvdask.io.publish import BusyError, staged

NAMES = ["series.zarr", "maps.zarr", "cvdask_contrast-a_stat-active_statmap.nii.gz", "report.html"]


def visible(folder):
    return {p.name: p.read_text() for p in folder.iterdir() if not p.name.startswith(".")}


@pytest.fixture
def results(tmp_path):
    for name in [*NAMES, "notes.txt"]:
        (tmp_path / name).write_text("old")
    return ResultPaths(tmp_path)


def written(staging, *endings):
    new = ResultPaths(staging.folder / "new", staging.layout.entities)
    new.folder.mkdir()
    for ending in endings:
        new.path(ending).write_text("new")
    return list(new.folder.iterdir())


def test_a_failure_keeps_the_old_results(results):
    before = visible(results.folder)
    with pytest.raises(ZeroDivisionError), staged(results) as staging:
        written(staging, "series.zarr")
        raise ZeroDivisionError
    assert visible(results.folder) == before
    assert not staging.folder.exists()


def test_new_files_take_the_place_of_old_ones(results):
    with staged(results) as staging:
        new = written(staging, "maps.zarr")
        assert results.maps.read_text() == "old"
        staging.publish(new, [results.folder / name for name in NAMES[1:]])
    assert visible(results.folder) == {"series.zarr": "old", "maps.zarr": "new", "notes.txt": "old"}


def test_a_failure_leaves_no_new_folder(tmp_path):
    with pytest.raises(KeyError), staged(ResultPaths(tmp_path / "a" / "b")):
        raise KeyError
    assert not list(tmp_path.iterdir())


def test_a_second_writer_is_turned_away_but_another_task_is_not(tmp_path):
    first, other = ResultPaths(tmp_path, "sub-1_task-a"), ResultPaths(tmp_path, "sub-1_task-b")
    with staged(first) as staging:
        with pytest.raises(BusyError), staged(first):
            pass
        with staged(other) as beside:
            beside.publish(written(beside, "maps.zarr"), [])
        staging.publish(written(staging, "maps.zarr"), [])
    assert visible(tmp_path).keys() == {"sub-1_task-a_maps.zarr", "sub-1_task-b_maps.zarr"}


def test_a_file_in_place_of_the_folder_is_refused(results):
    with pytest.raises(InputError, match="a file"), staged(ResultPaths(results.report)):
        pass


@pytest.mark.parametrize("failing", range(7))
def test_a_swap_that_is_cut_short_is_undone(results, monkeypatch, failing):
    """Four files leave, two arrive, and then the record is written."""
    before, replace, calls = visible(results.folder), Path.replace, itertools.count()

    def step():
        if next(calls) == failing:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", lambda source, target: step() or replace(source, target))
    with pytest.raises(KeyboardInterrupt), staged(results) as staging:
        new = written(staging, "series.zarr", "maps.zarr")
        staging.publish(new, [results.folder / name for name in NAMES], step)
    assert visible(results.folder) == before
