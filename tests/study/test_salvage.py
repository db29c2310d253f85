"""Whatever of a subject can be fitted is, and the rest is named."""

import json
from dataclasses import replace

import pytest
import SimpleITK
import xarray as xr

import cvdask
from cvdask.core.errors import InputError, RunError
from cvdask.core.notes import Notes
from cvdask.core.settings import Settings
from cvdask.study.group.alignment import plan_alignment
from cvdask.study.spaces import Source
from cvdask.study.status import study_status
from tests.study.studies import QUICK, small_run, write_part, write_run

STEM = "sub-01/func/sub-01_task-tap_run-1"


def fit(study, **settings):
    paths = cvdask.fit_bids(study, study / "derivatives/out", **QUICK | settings)
    return [xr.open_zarr(path).load() for path in paths]


def warned(maps):
    return " ".join(note for note in maps.attrs["notes"] if note.startswith("Warning"))


def aborted(study):
    run = small_run()
    stub = replace(run, series=run.series[..., :5])
    for part in ("mag", "phase"):
        write_part(study / f"{STEM}_part-{part}_bold.nii.gz", stub, part)


def truncated(study):
    path = study / f"{STEM}_part-phase_bold.nii.gz"
    path.write_bytes(path.read_bytes()[:50_000])


def another_grid(study):
    write_run(study, "sub-01_task-tap_run-1", small_run(shape=(24, 24), volumes=70))


def no_rows(study):
    (study / f"{STEM}_events.tsv").write_text("onset\tduration\n")


def no_events(study):
    (study / f"{STEM}_events.tsv").unlink()


def not_fetched(study):
    no_events(study)
    (study / f"{STEM}_events.tsv").symlink_to("annex/object")


def broken_sidecar(study):
    (study / f"{STEM}_bold.json").write_text("{")


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (aborted, "only 5 volumes"),
        (truncated, "truncated"),
        (another_grid, "different grids"),
        (no_rows, "run-1_events.tsv"),
        (no_events, "has no events"),
        (not_fetched, "`datalad get`"),
        (broken_sidecar, "not valid JSON"),
    ],
)
def test_one_bad_run_is_left_out_until_it_is_mended(tmp_path, harm, cause):
    for run in (1, 2):
        write_run(tmp_path, f"sub-01_task-tap_run-{run}", small_run(run))
    harm(tmp_path)
    (maps,) = fit(tmp_path, censor=["1:3", "2:7"], motion_correction=False)
    assert "run-1_part-mag_bold.nii.gz is left out" in warned(maps)
    assert cause in warned(maps)
    recorded = json.loads(maps.attrs["settings"])
    assert (recorded["censor"], "run-1" in maps.attrs["inputs"]) == (["1:7"], False)
    assert [status.state for status in study_status(tmp_path / "derivatives/out")] == ["done"]
    (tmp_path / f"{STEM}_events.tsv").unlink(missing_ok=True)
    write_run(tmp_path, "sub-01_task-tap_run-1", small_run(1))
    assert [status.state for status in study_status(tmp_path / "derivatives/out")] == ["outdated"]


def test_a_fault_of_the_flags_or_of_every_run_costs_no_run(tmp_path):
    for run in (1, 2):
        write_run(tmp_path, f"sub-01_task-tap_run-{run}", small_run(run))
    with pytest.raises(RunError, match="names none of the 2 runs"):
        fit(tmp_path, censor="7")
    with pytest.raises(RunError, match="on another clock"):
        fit(tmp_path, shift=1000)


def test_a_subjects_other_files_do_not_fail_it_unless_they_had_results(tmp_path, caplog):
    for task in ("tap", "hum"):
        func = write_run(tmp_path, f"sub-01_task-{task}", small_run())
    for name in ("task-pilot_bold.json", "task-tap_2_bold.nii.gz", "task-localizer_bold.nii"):
        (func / f"sub-01_{name}").write_text("{}")
    assert len(fit(tmp_path)) == 2
    assert all(name in caplog.text for name in ("task-pilot", "tap_2_bold", "task-localizer"))
    (func / "sub-01_task-hum_events.tsv").unlink()
    with pytest.raises(RunError, match="1 of 2 fits failed"):
        fit(tmp_path)


@pytest.mark.parametrize("settings", [{}, {"participant_label": "01"}, {"condition": ["a", "b"]}])
def test_a_contrast_is_left_out_for_the_subject_that_lacks_its_condition(tmp_path, settings):
    for label, second in (("01", "a"), ("02", "b")):
        func = write_run(tmp_path, f"sub-{label}_task-tap", small_run())
        rows = f"onset\tduration\ttrial_type\n5\t10\ta\n45\t10\t{second}\n"
        (func / f"sub-{label}_task-tap_events.tsv").write_text(rows)
    lacking, *others = fit(tmp_path, contrast=["d=a - b", "twice=2*a"], **settings)
    assert list(lacking["condition"].values) == ["a", "twice"]
    assert "The contrast 'd' is left out, as no fitted run has 'b'" in warned(lacking)
    assert json.loads(lacking.attrs["settings"])["contrast"] == ["twice=2*a"]
    assert all(list(maps["condition"].values) == ["a", "b", "d", "twice"] for maps in others)
    with pytest.raises(cvdask.InputError, match="'c', which is not a condition"):
        fit(tmp_path, contrast="d=a - c", **settings)


def test_pooled_and_excluded_runs_are_current_until_the_choice_changes(tmp_path):
    for seed, stem in enumerate(("dir-AP_run-1", "dir-PA_run-1", "dir-PA_run-2")):
        write_run(tmp_path, f"sub-01_task-tap_{stem}", small_run(seed))
    (two,) = fit(tmp_path, pool="dir", exclude="run-2")
    assert [status.state for status in study_status(tmp_path / "derivatives/out")] == ["done"]
    (three,) = fit(tmp_path, pool="dir")
    assert [len(json.loads(maps.attrs["inputs"])) for maps in (two, three)] == [2, 3]


def test_a_group_that_an_entity_splits_is_warned_of_and_can_be_pooled(tmp_path, caplog):
    for n in range(1, 5):
        write_run(tmp_path, f"sub-0{n}_task-tap{'_acq-VARIANTOblique' * (n > 2)}", small_run(n))
    fit(tmp_path)

    def sizes(**settings):
        groups = fit(tmp_path, level="group", assume_aligned=True, **settings)
        return [int(maps["subjects"].max()) for maps in groups]

    assert sizes() == [2, 2]
    assert "pool=" in caplog.text
    assert sizes(pool="acq", overwrite=True) == [4]
    assert sizes(pool="acq", exclude="sub-04", overwrite=True) == [3]
    write_run(tmp_path, "sub-01_task-tap_acq-VARIANTOblique", small_run(9))
    fit(tmp_path)
    with pytest.raises(InputError, match="participant level with pool="):
        sizes(pool="acq", overwrite=True)
    fit(tmp_path, pool="acq")
    assert sizes(pool="acq", overwrite=True) == [4]


def test_the_group_takes_the_transform_of_the_first_run_that_was_fitted(tmp_path):
    for run in ("01", "02"):
        func = write_run(tmp_path, f"sub-01_task-tap_run-{run}", small_run())
        path = func / f"sub-01_task-tap_run-{int(run)}_from-boldref_to-MNI_xfm.txt"
        SimpleITK.WriteTransform(SimpleITK.AffineTransform(3), path)
    fit(tmp_path, exclude="run-1")
    (unit,) = study_status(tmp_path / "derivatives/out")
    sources = [Source.fitted(unit.name, unit.ledger, tmp_path)]
    (chain,) = plan_alignment(sources, tmp_path, Settings(space="MNI"), Notes()).chains
    (path,) = chain.files
    assert "run-2" in path.name
