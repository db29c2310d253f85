"""Finding a study's files. Only names and sidecars are read, so the images here are empty."""

import gzip
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.settings import Settings
from cvdask.io.bids.sidecars import name_entities
from cvdask.io.bids.study import find_units

ROWS = "onset\tduration\n0\t10\n"


def put(root, *names, text=ROWS):
    """Make files. A bare name that starts with its subject goes into that subject's `func`."""
    for name in names:
        places = [word for word in name.split("_") if word.startswith(("sub-", "ses-"))]
        path = root / name if "/" in name or not places else root.joinpath(*places, "func", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("{}" if name.endswith(".json") and text == ROWS else text)


def bold(*stems):
    return [f"sub-01_task-a{'_' * bool(stem)}{stem}_bold.nii.gz" for stem in stems]


def find(root, notes=None, **settings):
    return find_units(root, Settings.parse(settings), Notes() if notes is None else notes)


def only(root, **settings):
    (unit,) = find(root, **settings)
    return unit


@pytest.fixture
def study(tmp_path):
    put(tmp_path, "task-a_events.tsv")
    return tmp_path


@pytest.mark.parametrize(
    ("names", "parts"),
    [
        (bold("part-mag", "part-phase"), ["mag", "phase"]),
        (bold("part-real", "part-imag"), ["real", "imag"]),
        ([*bold(""), "sub-01_task-a_phase.nii"], ["mag", "phase"]),
        (bold("", "part-phase"), ["mag", "phase"]),
        (bold("rec-magnitude", "rec-phase"), ["mag", "phase"]),
        (bold("part-mag", "part-phase", "part-real", "part-imag"), ["mag", "phase"]),
        (bold("part-real", "part-imag", "part-mag"), ["real", "imag"]),
        (bold(""), ["mag"]),
    ],
)
def test_parts_are_paired(study, names, parts):
    put(study, *names, "sub-01_task-a_part-phase_sbref.nii.gz", "sub-01/func/._" + names[0])
    unit = only(study)
    assert unit.name == "sub-01_task-a"
    assert {k: v.name for k, v in unit.runs[0].parts.items()} == dict(
        zip(parts, names, strict=False)
    )


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (bold("part-phase"), "no part-mag"),
        (bold("part-real"), "no part-imag"),
        (bold("part-other"), "no known part"),
        ([*bold("part-mag"), "sub-01_task-a_part-phase_bold.json"], "no part-phase"),
        (bold("run-1", "run-01"), "the same series"),
        ([*bold(""), "sub-01_task-a_bold.nii"], "the same series"),
        (["sub-01_task-a_events.tsv"], "is missing"),
        (["sub-01_task-b_bold.nii"], "has no events"),
        (["sub-01/func/sub-03_task-a_bold.nii.gz"], "does not fit BIDS or its folder"),
        (["sub-01_task-a_b_bold.nii.gz"], "does not fit BIDS or its folder"),
        (bold("echo-1", "echo-2"), "no EchoTime"),
        (bold("desc-a", "desc-b"), "desc-a and desc-b"),
    ],
)
def test_a_fault_stays_with_its_subject(study, names, cause):
    put(study, *names, "sub-02_task-a_bold.nii")
    broken, sound = find(study)
    assert cause in str(broken.problem)
    assert "sub-01" in str(broken.problem)
    assert (sound.name, sound.problem) == ("sub-02_task-a", None)


def test_a_lone_part_mag_is_a_fault_only_if_the_study_has_phase(study):
    put(study, *bold("part-mag"))
    assert "no part-phase" in only(study).notes[0]
    put(study, "sub-02_task-a_part-mag_bold.nii", "sub-02_task-a_part-phase_bold.nii")
    assert "no part-phase" in str(only(study, participant_label="01").problem)


def test_the_nearest_and_most_specific_events_win(study):
    put(study, *bold("run-01_echo-1_part-mag", "run-1_echo-1_part-phase"))
    put(study, "sub-01_task-a_run-2_events.tsv", "sub-01_task-ab_events.tsv")
    for name in (
        "task-a_events.tsv",
        "task-a_run-1_events.tsv",
        "sub-01/sub-01_task-a_events.tsv",
        "sub-01/func/sub-01_task-a_events.tsv",
        "sub-01/func/sub-01_task-a_run-001_part-phase_events.tsv",
    ):
        put(study, name)
        assert only(study, task="a").runs[0].events == study / name


def test_copies_of_events_must_agree_unless_they_are_empty_templates(study):
    copies = [f"sub-01_task-a_part-{part}_events.tsv" for part in ("mag", "phase")]
    put(study, *bold("part-mag", "part-phase"), *copies)
    assert only(study).runs[0].events.name == copies[0]
    put(study, copies[0], text="onset\tduration\tTODO\n")
    assert only(study).runs[0].events.name == copies[1]
    put(study, copies[0], text=ROWS + "20\t10\n")
    assert "they differ" in str(only(study).problem)


@given(
    st.lists(
        st.tuples(st.integers(0, 30), *[st.integers(1, 3)] * 3),
        min_size=1,
        max_size=5,
        unique_by=lambda run: run[0],
    )
)
def test_runs_match_and_sort_by_number_however_padded(tmp_path_factory, runs):
    root = tmp_path_factory.mktemp("study")
    for number, *widths in runs:
        mag, phase, events = (f"run-{number:0{width}}" for width in widths)
        put(
            root,
            *bold(f"{mag}_part-mag", f"{phase}_part-phase"),
            f"sub-01_task-a_{events}_events.tsv",
        )
    found = [
        {int(name_entities(path.name)[0]["run"] or 0) for path in (*run.parts.values(), run.events)}
        for run in only(root).runs
    ]
    assert found == [{number} for number, *_ in sorted(runs)]


def test_events_of_a_run_with_no_series_are_a_warning(study):
    put(study, *bold("run-1"), "sub-01_task-a_run-2_events.tsv")
    unit = only(study)
    assert len(unit.runs) == 1
    assert unit.notes[0].startswith("Warning: sub-01_task-a_run-2_events.tsv")


def test_all_echoes_are_chosen_or_else_the_nearest_to_30_ms_and_never_another(study):
    for echo, time in enumerate((0.012, 0.041, 0.028), 1):
        put(study, *bold(f"echo-{echo}"))
        put(study, f"task-a_echo-{echo}_bold.json", text=json.dumps({"EchoTime": time}))
        put(study, f"sub-01_task-a_echo-{echo}_bold.json")
    assert len(only(study).runs[0].echoes) == len(only(study, echo="all").runs[0].echoes) == 3
    unit = only(study, model="cv-ssglmm")
    assert not unit.runs[0].later_echoes
    assert "echo-3" in unit.runs[0].parts["mag"].name
    assert "echo 3 (28 ms)" in unit.notes[0]
    assert "echo-1" in only(study, echo=1).runs[0].parts["mag"].name
    with pytest.raises(InputError, match="Give --echo 1 or 2 or 3"):
        find(study, echo=4)
    unit.runs[0].parts["mag"].unlink()
    assert "lacks echo 3" in str(only(study).problem)
    assert "lacks echo 3" in str(only(study, model="cv-ssglmm").problem)


def test_sessions_tasks_and_acquisitions_are_fitted_apart(study):
    names = ["sub-01_ses-1_task-a_acq-x", "sub-01_ses-1_task-a_acq-y", "sub-01_ses-2_task-b"]
    put(study, *(f"{name}_run-{n}_bold.nii" for name in names for n in (1, 2)))
    put(
        study, "task-b_events.tsv", "sub-01_ses-1_task-a_events.tsv", "sub-02_ses-1_task-b_bold.nii"
    )
    units = find(study, participant_label="sub-01")
    assert [(unit.name, len(unit.runs)) for unit in units] == [(name, 2) for name in names]
    assert [unit.name for unit in find(study, session="ses-2")] == names[2:]
    assert [unit.name for unit in find(study, task="a")] == names[:2]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"participant_label": ["01", "1"]}, "--participant-label 1 matches nothing.*from 01"),
        ({"task": ["a", "z"]}, "--task z matches nothing.*from a"),
        ({"session": "1"}, "--session 1 matches nothing"),
        ({"echo": 2}, "--echo 2 matches nothing"),
        ({"derivatives": "nowhere"}, "is not a folder"),
    ],
)
def test_a_filter_that_matches_nothing_is_refused(study, settings, message):
    put(study, *bold(""))
    with pytest.raises(InputError, match=message):
        find(study, **settings)


def test_a_folder_that_is_no_study_is_refused(tmp_path):
    with pytest.raises(InputError, match="is not a folder"):
        find(tmp_path / "absent")
    with pytest.raises(InputError, match=r"no `sub-\*` folder"):
        find(tmp_path)
    put(tmp_path, "sub-01/anat/sub-01_T1w.nii")
    with pytest.raises(InputError, match="holds no"):
        find(tmp_path)


def test_rest_and_subjects_with_no_series_are_left_out_and_that_is_said(study):
    put(study, *bold(""), "sub-01_task-rest_bold.nii", "sub-02/anat/sub-02_T1w.nii")
    notes = Notes()
    assert [unit.name for unit in find(study, notes)] == ["sub-01_task-a"]
    assert list(notes) == [
        "task-rest has no events, and is left out.",
        "Warning: There is nothing to fit for sub-02.",
    ]
    assert "has no events" in str(only(study, task="rest").problem)


def test_space_picks_among_a_pipelines_series(study):
    root = study / "derivatives" / "fmriprep"
    put(root, *bold("space-T1w_desc-preproc", "space-MNI_res-2_desc-preproc"))
    put(root, *bold("space-MNI_res-2_desc-smooth"), "sub-01_task-a_desc-confounds_timeseries.tsv")
    with pytest.raises(InputError, match=r"MNI, T1w\. Choose one with --space"):
        find(root)
    unit = only(root, space="MNI")
    (run,) = unit.runs
    assert (unit.name, unit.preprocessed) == ("sub-01_task-a_space-MNI_res-2", True)
    assert (run.events, run.confounds.parent) == (study / "task-a_events.tsv", root / "sub-01/func")
    put(study, *bold(""))
    assert only(study, space="MNI").name == "sub-01_task-a"


def test_confounds_are_found_for_every_run_or_for_none(study):
    put(study, *bold("run-01", "run-02"))
    assert [run.confounds for run in only(study).runs] == [None, None]
    assert "no `_desc-confounds" in str(only(study, confound_columns="motion").problem)
    tables = [f"sub-01_task-a_run-{n}_desc-confounds_timeseries.tsv" for n in (1, 2)]
    first, second = study / "derivatives" / "one", study / "derivatives" / "two"
    put(first, tables[0])
    assert [run.number for run in only(study).runs] == [1]
    assert "run-02_bold.nii.gz has no `_desc-confounds" in only(study).notes[0]
    assert len(only(study, confound_columns="none").runs) == 2
    put(first, tables[1])
    assert [run.confounds.name for run in only(study).runs] == tables
    put(second, *tables, text="csf\n1\n")
    assert "--derivatives" in str(only(study).problem)
    assert only(study, derivatives=second).runs[1].confounds == second / "sub-01/func" / tables[1]


def warnings(unit):
    return " ".join(note for note in unit.notes if note.startswith("Warning"))


def test_surface_files_are_passed_over(study):
    put(study, *bold("space-MNI_res-2_desc-preproc"))
    for stem, ending in (
        ("hemi-L_space-fsnative", "func.gii"),
        ("space-fsaverage5_hemi-R", "func.gii"),
        ("space-fsLR_den-91k", "dtseries.nii"),
    ):
        put(study, f"sub-01_task-a_{stem}_bold.{ending}", f"sub-01_task-a_{stem}_bold.json")
        put(study, f"sub-01_task-b_{stem}_bold.{ending}", f"sub-01_task-b_{stem}_bold.json")
    notes = Notes()
    assert [(u.name, u.problem) for u in find(study, notes)] == [
        ("sub-01_task-a_space-MNI_res-2", None)
    ]
    assert list(notes) == []


@pytest.mark.parametrize("space", ["MNIPediatricAsym_cohort-2_res-2", "UNC_atlas-x", "T1w"])
def test_confounds_are_found_from_any_output_space_or_missed_aloud(study, space):
    put(study, *bold(f"space-{space}_desc-preproc"))
    assert "preprocessed, but has no confounds" in warnings(only(study))
    assert not warnings(only(study, confound_columns="none"))
    put(study, "sub-01_task-a_run-1_desc-confounds_timeseries.tsv")
    assert only(study).runs[0].confounds is None
    assert "run-1_desc-confounds_timeseries.tsv is not used" in warnings(only(study))
    put(study, table := "sub-01_task-a_desc-confounds_timeseries.tsv")
    assert (only(study).runs[0].confounds.name, warnings(only(study))) == (table, "")


@pytest.mark.parametrize(
    ("place", "link"),
    [
        ("prep/sourcedata/raw", None),
        ("prep/sourcedata", None),
        ("prep/sourcedata/ds000001", "doi:10.18112/openneuro.ds000001"),
        ("else where", "../else where"),
        ("else where", "URI"),
    ],
)
def test_a_derivatives_events_are_found_in_its_raw_study(tmp_path, place, link):
    root, raw, named = tmp_path / "prep", tmp_path / place, tmp_path / "named"
    put(root, *bold("desc-preproc"))
    links = {"raw": raw.as_uri() if link == "URI" else link, "templateflow": "https://x.invalid"}
    put(root, "dataset_description.json", text=json.dumps({"DatasetLinks": links}))
    assert "--raw" in str(only(root).problem)
    put(raw, "sub-01_task-a_events.tsv")
    assert only(root).runs[0].events.samefile(raw / "sub-01/func/sub-01_task-a_events.tsv")
    put(named, "task-b_events.tsv")
    assert "has no events" in str(only(root, raw=named).problem)
    put(named, "task-a_events.tsv")
    assert only(root, raw=named).runs[0].events == named / "task-a_events.tsv"


def test_source_data_that_are_ambiguous_give_no_events(tmp_path):
    put(tmp_path, *bold(""), "sourcedata/one/task-a_events.tsv")
    assert "has no events" in str(only(tmp_path).problem)
    put(tmp_path, "dataset_description.json", text='{"DatasetType": "derivative"}')
    assert only(tmp_path).problem is None
    put(tmp_path, "sourcedata/two/task-a_events.tsv", text=ROWS + "20\t10\n")
    assert "they differ. Name the raw study with --raw" in str(only(tmp_path).problem)


def test_desc_chooses_a_version_and_names_the_run_that_lacks_it(study):
    put(study, *bold("run-1_desc-denoised", "run-1_desc-optcom", "run-2_desc-optcom"))
    with pytest.raises(InputError, match="Choose one with --desc"):
        find(study)
    with pytest.raises(InputError, match="Give --desc one of denoised, optcom"):
        find(study, desc="clean")
    assert len(only(study, desc="optcom").runs) == 2
    unit = only(study, desc="denoised")
    assert [run.image.name for run in unit.runs] == bold("run-1_desc-denoised")
    assert "run-2_desc-optcom_bold.nii.gz is left out" in warnings(unit)


def test_pooled_runs_keep_their_own_tables_and_any_can_be_excluded(study):
    stems = ["dir-AP_run-1", "dir-PA_run-1", "dir-AP_run-2"]
    put(study, *bold(*stems), *(f"sub-01_task-a_{stem}_events.tsv" for stem in stems))
    notes = Notes()
    assert len(find(study, notes)) == 2
    assert "--pool dir pools them" in " ".join(notes)
    unit = only(study, pool="dir")
    assert (unit.name, [run.image.name for run in unit.runs]) == ("sub-01_task-a", bold(*stems))
    assert all(stem in run.events.name for stem, run in zip(stems, unit.runs, strict=True))
    for pattern in ("dir-PA", "sub-01_dir-PA_run-01", str(unit.runs[1].image)):
        fewer = only(study, pool="dir", exclude=pattern)
        assert ([run.number for run in fewer.runs], warnings(fewer)) == ([1, 3], "")
    assert only(study, exclude="dir-PA").name == "sub-01_task-a_dir-AP"
    find(study, notes, pool="acq", exclude="run-3", participant_label="01")
    assert "--pool acq changes nothing" in " ".join(notes)
    assert "--exclude run-3 matches no run" in " ".join(notes)


@pytest.mark.parametrize(
    "settings",
    [{"exclude": "run-3"}, {"exclude": "2"}, {"exclude": "run-*"}, {"pool": "task"}, {"raw": "no"}],
)
def test_a_choice_that_cannot_be_meant_is_refused(study, settings):
    put(study, *bold("run-1", "run-2"))
    with pytest.raises(InputError, match=f"--{next(iter(settings))}"):
        find(study, **settings)


@pytest.mark.parametrize(
    ("second", "cause"),
    [(["part-mag"], "has mag, but another"), (["part-phase"], "no part-mag")],
)
def test_a_run_that_lacks_a_part_is_left_out(study, second, cause):
    put(study, *bold("run-1_part-mag", "run-1_part-phase", *(f"run-2_{s}" for s in second)))
    unit = only(study)
    assert [run.number for run in unit.runs] == [1]
    assert cause in warnings(unit)


def test_a_converters_leftovers_are_named_and_passed_over(study):
    leftovers = [f"sub-01_task-a_bold{end}.nii.gz" for end in ("__dup-01", "a", "_ph", " copy")]
    put(study, *leftovers, "sub-01_old/func/sub-01_task-a_bold.nii", "sub-01/func/notes.txt")
    put(study, "sub-01_task-a_bold.nii", "sub-01_task-rest_bold.nii")
    (study / "sub-01/func" / bold("")[0]).write_bytes(gzip.compress(ROWS.encode()))
    template = "onset\tduration\tTODO -- fill in rows\n"
    put(study, "sub-01_task-a_events.tsv", "sub-01_task-rest_events.tsv", text=template)
    notes = Notes()
    (unit,) = find(study, notes)
    assert unit.runs[0].events == study / "task-a_events.tsv"
    assert "unfilled template" in warnings(unit)
    assert "`.gz` copy" in warnings(unit)
    assert all(name in " ".join(notes) for name in (*leftovers, "sub-01_old"))


def test_events_that_are_named_for_another_series_are_inherited_with_a_warning(study):
    put(study, *bold("", "acq-x"), "sub-01_task-a_events.tsv")
    plain, other = find(study)
    assert not warnings(plain)
    assert "has no events of its own" in warnings(other)


def test_a_folder_that_cannot_be_listed_costs_only_what_is_in_it(study):
    table = "sub-01_ses-1_task-a_desc-confounds_timeseries.tsv"
    put(study, "sub-01_ses-1_task-a_bold.nii")
    put(study / "derivatives/fmriprep", table)
    for loop in ("derivatives/private", "sub-01/ses-2"):  # Unlike rights, this stops root too.
        (study / loop).symlink_to(study / loop)
    unit, lost = find(study)
    assert unit.runs[0].confounds.name == table
    assert "private" in warnings(unit)
    assert "Can't list" in str(lost.problem)


@pytest.mark.parametrize(("time", "echoes"), [(0.014, 3), (0.04, 1)])
def test_a_series_without_an_echo_is_the_first_if_its_time_says_so(study, time, echoes):
    for stem, seconds in (("", time), ("echo-2", 0.03), ("echo-3", 0.05)):
        put(study, *bold(stem))
        put(study, bold(stem)[0].replace("nii.gz", "json"), text=json.dumps({"EchoTime": seconds}))
    (run,) = only(study).runs
    assert (run.image.name, len(run.echoes)) == (*bold(""), echoes)
    if echoes > 1:
        assert only(study, echo=1).runs[0].echoes == run.echoes[:1]


@pytest.mark.parametrize("text", ["", "onset\tduration\n", "onset\tduration\nn/a\tn/a\n"])
def test_rest_with_an_unfilled_table_is_left_out(study, text):
    put(study, *bold(""), "sub-01_task-rest_bold.nii.gz")
    put(study, "sub-01_task-rest_events.tsv", text=text)
    notes = Notes()
    assert [unit.name for unit in find(study, notes)] == ["sub-01_task-a"]
    assert "task-rest has no events, and is left out." in notes
    put(study, "sub-01_task-rest_events.tsv")
    assert len(find(study)) == 2


def test_tedanas_series_counts_as_preprocessed(study):
    put(study, *bold("desc-denoised", "desc-optcom"))
    assert only(study, desc="denoised").preprocessed
