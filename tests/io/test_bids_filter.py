"""`--bids-filter-file`, on names alone."""

import json

import pytest

import cvdask
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.study.status import study_status
from tests.io.test_bids import bold, find, put
from tests.study.studies import QUICK, small_run, write_run

STEMS = ["run-01", "run-02", "acq-fast_run-1", "run-3_echo-1", "run-3_echo-2"]


def chosen(root, query, notes=None, stems=STEMS):
    put(
        root,
        "task-a_events.tsv",
        *bold(*(f"{s}_part-{p}" for s in stems for p in ("mag", "phase"))),
    )
    (root / "filter.json").write_text(query if isinstance(query, str) else json.dumps(query))
    units = find(root, notes, bids_filter_file=root / "filter.json")
    assert all(len(run.parts) == 2 for unit in units for run in unit.runs)
    return sorted(run.image.name[14:-21] for unit in units for run in unit.runs)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"run": 2}, ["run-02"]),
        ({"run": ["01", 2], "acquisition": None}, ["run-01", "run-02"]),
        ({"acquisition": "*"}, ["acq-fast_run-1"]),
        ({"acq": [None, "fast"], "run": "1"}, ["acq-fast_run-1", "run-01"]),
        ({"echo": 2, "datatype": "func", "suffix": "bold"}, ["run-3_echo-2"]),
        ({"acquisition": "<Query.ANY: 2>", "subject": "sub-01"}, ["acq-fast_run-1"]),
    ],
)
def test_the_bold_query_selects_as_pybids_does(tmp_path, query, expected):
    assert chosen(tmp_path, {"t1w": {"session": "other"}, "bold": query}) == expected


@pytest.mark.parametrize(
    ("query", "said"), [({"bold": {"part": ["mag", None]}}, "`part`"), ({"t1w": {}}, "no `bold`")]
)
def test_what_is_passed_over_is_warned_of(tmp_path, query, said):
    notes = Notes()
    assert chosen(tmp_path, query, notes, STEMS[:2]) == STEMS[:2]
    assert any(said in note for note in notes if note.is_warning)


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("{'bold': {}}", "not valid JSON"),
        ([], "a query for each"),
        ({"session": "01"}, "a query for each"),
        ({"bold": {"sesion": "01"}}, "no entity"),
        ({"bold": {"run": 1.5}}, "Give a label"),
        ({"bold": {"run": []}}, "Give a label"),
        ({"bold": {"suffix": "sbref"}}, "another `suffix`"),
        ({"bold": {"session": "01"}}, "leaves no series"),
    ],
)
def test_a_bad_filter_is_refused(tmp_path, query, cause):
    with pytest.raises(InputError, match=f"filter.json.*{cause}"):
        chosen(tmp_path, query)


def test_results_stay_current_once_the_filter_file_is_gone(tmp_path):
    for number in (1, 2):
        write_run(tmp_path / "bids", f"sub-01_task-tap_run-{number}", small_run(number))
    path, out = tmp_path / "filter.json", tmp_path / "out"
    path.write_text('{"bold": {"run": 2}}')
    cvdask.fit_bids(tmp_path / "bids", out, bids_filter_file=path, **QUICK)
    path.unlink()
    assert [status.state for status in study_status(out)] == ["done"]
    ingest = json.loads(next(out.glob("sub-01/*_maps.json")).read_text())["stages"]["ingest"]
    assert "run 1" in str(ingest["inputs"]) and "run 2" not in str(ingest["inputs"])
