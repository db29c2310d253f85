"""What a study's tables say of each result, and how a column becomes a number or a category."""

import json

import numpy as np
import pytest

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.options import GroupOptions
from cvdask.io.tables.participants import find_column, study_characteristics
from cvdask.pipeline.group import group_design


def columns_of(folder, cells, formula="x", levels=None):
    rows = "".join(f"sub-{n}\t{cell}\n" for n, cell in enumerate(cells))
    (folder / "participants.tsv").write_text("participant_id\tx\n" + rows)
    (folder / "participants.json").write_text(json.dumps({"x": {"Levels": levels}}))
    names = list(map(str, range(len(cells))))
    known = study_characteristics([folder], [{"sub": name} for name in names], Notes())
    design = group_design(known, names, names, GroupOptions(formula=formula), Notes())
    return design.columns[1:], len(design.kept)


@pytest.mark.parametrize("gap", ["-", "–", "?", ".", "n.a."])
def test_a_mark_for_an_unknown_level_is_a_gap(tmp_path, gap):
    assert columns_of(tmp_path, [gap, *"FFMM", gap]) == (["x[T.M]"], 4)


def test_a_minus_beside_a_plus_is_a_level(tmp_path):
    assert columns_of(tmp_path, "++--") == (["x[T.-]"], 4)


def test_a_sidecars_levels_make_a_category_only_of_the_values_that_they_list(tmp_path):
    assert columns_of(tmp_path, "1122", levels={"Key": "to be filled in"})[0] == ["x"]
    assert columns_of(tmp_path, "1122", levels={"1": "a", "2.0": "b"})[0] == ["x[T.2]"]
    with pytest.raises(InputError, match=r"Line 4 .* '2' in 'x', which is not among the Levels"):
        columns_of(tmp_path, "1122", levels={"1": "least", "7": "most"})


@pytest.mark.parametrize("levels", ["5 10 20", "-2 -1 0.5", "0.25 0.5 1", "5mg 10mg 20mg"])
def test_levels_are_in_numeric_order(tmp_path, levels):
    found, _ = columns_of(tmp_path, levels.split()[::-1] * 2, "C(x)")
    assert found == [f"x[T.{level}]" for level in levels.split()[1:]]


@pytest.mark.parametrize(
    ("rows", "ages"),
    [
        (["sub-01\tses-1\t20", "2\tses-1\t30"], [20, 20, 30, 30]),
        (["sub-01\tses-1\t20", "sub-01\tses-2\t21", "sub-02\tses-2\t31"], [20, 21, np.nan, 31]),
    ],
)
def test_a_subjects_only_row_holds_for_all_its_sessions(tmp_path, rows, ages):
    (tmp_path / "participants.tsv").write_text(
        "\n".join(["participant_id\tsession_id\tage", *rows])
    )
    units = [{"sub": sub, "ses": ses} for sub in ("01", "02") for ses in "12"]
    known = study_characteristics([tmp_path], units, Notes())
    np.testing.assert_array_equal(known.values("age", False, Notes()), ages)
    assert known.values("session", False, Notes()).tolist() == list("1212")
    assert (find_column(known.tables[0], "session") is None) == (len(rows) == 2)
