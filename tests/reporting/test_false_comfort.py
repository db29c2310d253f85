"""A check that did not run, or that failed at a lower level, is never shown as passed."""

import shutil

import numpy as np
import pandas as pd
import pytest

import cvdask
from cvdask.diagnostics.summary import NOT_CHECKED
from tests.reporting import pages
from tests.study.studies import write_study

ALL_CLEAR = "No check found anything suspicious."
ALIGNED = {"level": "group", "assume_aligned": True}


def verdict(page, report, level="warn"):
    """The words of the verdict's lines of one level. They must start on the first screen."""
    page.open(report)
    assert page.text(".standing") != ALL_CLEAR
    lines = f"#verdict li.{level}"
    assert all(line.rect["y"] < 900 for line in page.all(lines))
    return page.text(lines)


def group_page(out):
    (report,) = out.glob("group/*report.html")
    return report


@pytest.fixture(scope="module")
def haxby(real_data, tmp_path_factory):
    """Four runs with late onsets as four subjects, fitted with and without their checks."""
    root = tmp_path_factory.mktemp("haxby")
    shutil.copytree(real_data / "haxby", root / "bids", ignore=shutil.ignore_patterns("sub-*"))
    for number in range(1, 5):
        folder = root / "bids" / f"sub-{number}" / "func"
        folder.mkdir(parents=True)
        for source in (real_data / "haxby" / "sub-1" / "func").glob(f"*_run-0{number}_*"):
            shutil.copy(source, folder / source.name.replace("sub-1", f"sub-{number}"))
    for name, report in (("checked", True), ("unchecked", False)):
        cvdask.fit_bids(root / "bids", root / name, report=report, condition_column="none")
        cvdask.fit_bids(root / "bids", root / name, **ALIGNED)
    return root


def test_a_group_inherits_its_subjects_warnings(page, haxby):
    said = verdict(page, group_page(haxby / "checked"))
    assert "All 4 fits have a timing warning" in said
    assert "--shift -6" in said
    page.follow("nav a", "Index")
    assert "Read its warnings" in page.text(".group")


def test_fits_without_a_report_are_said_to_be_unchecked(page, haxby):
    assert "All 4 fits have checks missing" in verdict(
        page, group_page(haxby / "unchecked"), "skip"
    )
    page.follow("nav a", "Index")
    assert "Checks are missing for 4." in page.text(".standing")
    assert page.texts("#unchecked li > :last-child") == [NOT_CHECKED] * 4
    assert "0" not in page.texts("#all td:last-child")


def test_a_later_report_brings_its_checks_to_the_index(tmp_path):
    write_study(tmp_path / "bids", 1)
    cvdask.fit_bids(tmp_path / "bids", tmp_path / "out", report=False, keep_series=True)
    assert NOT_CHECKED in pages.text_of(tmp_path / "out" / "index.html")
    cvdask.report(tmp_path / "out" / "sub-01")
    assert NOT_CHECKED not in pages.text_of(tmp_path / "out" / "index.html")


@pytest.fixture(scope="module")
def mended(tmp_path_factory):
    """A study whose third subject was fitted after the group."""
    root = tmp_path_factory.mktemp("mended")
    write_study(root / "bids", 3)
    events = next(root.glob("bids/sub-03/func/*_events.tsv"))
    events.rename(root / "events")
    with pytest.raises(RuntimeError, match="sub-03"):
        cvdask.fit_bids(root / "bids", root / "out", report=False)
    cvdask.fit_bids(root / "bids", root / "out", **ALIGNED)
    (root / "events").rename(events)
    cvdask.fit_bids(root / "bids", root / "out", report=False)
    return root / "out"


def test_the_index_says_that_the_group_lacks_a_mended_subject(page, mended):
    page.open(mended / "index.html")
    assert page.text("h1") == "3 of 3 fits finished."
    assert "outdated. It lacks sub-03_task-tap." in page.text(".group")


def test_a_groups_report_can_be_drawn_again(mended):
    before = group_page(mended).read_bytes()
    cvdask.report(mended / "group", overwrite=True)
    assert group_page(mended).read_bytes() == before
    assert "outdated. It lacks" in pages.text_of(mended / "index.html")


@pytest.fixture(scope="module")
def reoriented(tmp_path_factory):
    """A scanner's series whose slices lie along the first axis, and which does not say so."""
    folder, simulation = (
        tmp_path_factory.mktemp("reoriented"),
        cvdask.simulate("scanner", jumps=0.5),
    )
    series, events = np.moveaxis(simulation.series, 2, 0), pd.DataFrame(simulation.events)
    cvdask.run(folder, complex=series, tr=simulation.tr, events=events, model="cv-ssglmm")
    return folder


def test_voxels_that_the_phase_lost_are_on_the_first_screen(page, reoriented):
    said = verdict(page, reoriented / "report.html")
    _, _, alone, _, lost, _ = page.texts("#phase td")
    assert f"lost {lost} of the {alone} voxels that the magnitude alone finds" in said
    assert "SliceEncodingDirection" in said


@pytest.fixture(scope="module")
def mistimed(real_data, tmp_path_factory):
    root = tmp_path_factory.mktemp("mistimed")
    quick = {"motion_correction": False, "null_checks": 0, "condition_column": "none"}
    stem = real_data / "studyforrest" / "sub-01_task-oneback"
    cvdask.run(
        root / "tr", mag=f"{stem}_bold.nii.gz", events=f"{stem}_events.tsv", tr=1.79, **quick
    )
    stem = real_data / "perception" / "sub-01_task-perception_run-1"
    events = pd.read_csv(f"{stem}_events.tsv", sep="\t")
    logged = events.assign(onset=events.onset_logged)
    cvdask.run(root / "lag", mag=f"{stem}_bold.nii.gz", events=logged, **quick)
    return root


def test_a_wrong_tr_and_a_costly_lag_are_named(page, mistimed):
    said = verdict(page, mistimed / "tr" / "report.html")
    assert float(said.split("a TR of about ")[1].split()[0]) == pytest.approx(2, abs=0.03)
    assert "--shift" not in said
    caption = page.find("#quality figcaption", "by the TR in seconds")
    band = page.run("arguments[0].parentNode.querySelector('rect.expected')", caption)
    used = page.run("arguments[0].parentNode.querySelector('line.rule')", caption)
    assert band.rect["x"] > used.rect["x"]
    said = verdict(page, mistimed / "lag" / "report.html")
    assert "Responses come about 2 s early" in said
    assert "--shift -2 or --hrf learned" in said


def test_a_check_that_was_turned_off_is_no_all_clear(page, tmp_path):
    pages.run(tmp_path, np.abs(pages.series()), permutations=0, alpha=1)
    assert "Error rate" in verdict(page, tmp_path / "report.html", "skip")
    assert page.text(".standing") == "There is no warning, but 1 check could not be made."


def test_exact_probabilities_pass_no_convergence_check(tmp_path):
    pages.run(tmp_path, np.abs(pages.series()), min_effect=0.5, sign="positive")
    words = pages.text_of(tmp_path / "report.html")
    assert ALL_CLEAR in words
    assert "The probability is that of a rise of more than 0.5%." in words
    assert not [word for word in ("chain", "onverge", "iteration", "Monte") if word in words]
