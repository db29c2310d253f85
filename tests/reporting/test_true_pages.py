"""A page says how the study stands now, knows what the log knows, and its cures work."""

import os
import re
import shutil
import signal
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import cvdask
from tests.browser import until
from tests.compute.processes import hear_signals
from tests.reporting import pages
from tests.study.studies import QUICK, small_run, write_run, write_study

pytestmark = pytest.mark.parametrize("browser", ["chromium"], indirect=True)

ALIGNED = {"level": "group", "assume_aligned": True}


@pytest.fixture
def study(tmp_path):
    write_study(tmp_path / "bids", 4)
    return tmp_path / "bids", tmp_path / "out"


def open_group(page, out, task="tap"):
    (report,) = out.glob(f"group/task-{task}*report.html")
    page.open(report)
    return page.text("#verdict")


def fail(study, name):
    """Add a run whose events can't be read, and run the batch."""
    func = write_run(study[0], name, small_run())
    (func / f"{name}_events.tsv").write_text("no\tevents\n1\t2\n")
    with pytest.raises(RuntimeError, match=name):
        cvdask.fit_bids(*study, **QUICK)


def test_each_map_has_its_own_number_of_subjects_and_all_warnings_reach_the_index(
    page, study, caplog
):
    events = next(study[0].glob("sub-04/func/*events.tsv"))
    pd.read_csv(events, sep="\t").assign(trial_type="Odd").to_csv(events, sep="\t", index=False)
    cvdask.fit_bids(*study, censor="0-45", **QUICK)
    cvdask.fit_bids(*study, **ALIGNED)
    logged = [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]
    said = open_group(page, study[1])
    assert "are of 3 of the 4 fits. Lacking: sub-04_task-tap." in said
    assert page.texts("#verdict td")[1] == "3"
    assert "of 3 subjects" in page.text("#methods-text")
    for link in page.all("#verdict li a"):
        target = page.find(link.get_dom_attribute("href"))
        section = page.run("arguments[0].closest('section').innerText", target)
        text = page.run("arguments[0].nextSibling.innerText", link)
        assert text in section or link.text == "Error rate"
    assert "`" not in page.text("main")
    page.follow("nav a", "Index")
    assert "1 group has warnings" in page.text(".standing")
    assert len(logged) >= 3
    for warning in logged:
        assert warning.partition("Warning: ")[2].replace("`", "") in page.text("#warnings")


def test_a_group_follows_the_failures_of_its_own_task(page, study):
    cvdask.fit_bids(*study, **QUICK)
    cvdask.fit_bids(*study, **ALIGNED)
    fail(study, "sub-01_task-other")
    cvdask.fit_bids(*study, **ALIGNED, overwrite=True)
    assert "left out" not in open_group(page, study[1])
    fail(study, "sub-05_task-tap")
    for is_there in (True, False):
        page.open(study[1] / "index.html")
        assert "1 group is outdated" in page.text(".standing")
        assert "Run the group level again" in page.text(".group")
        cvdask.fit_bids(*study, **ALIGNED)
        said = open_group(page, study[1])
        assert ("sub-05_task-tap is left out of the group, as its fit failed" in said) == is_there
        if is_there:
            shutil.rmtree(study[0] / "sub-05")
            cvdask.fit_bids(*study, task="tap", **QUICK)


def test_the_index_says_why_a_group_lacks_a_subject(page, study):
    rows = "participant_id\tage\nsub-01\t20\nsub-02\t31\nsub-03\t45\nsub-04\tn/a\n"
    (study[0] / "participants.tsv").write_text(rows)
    cvdask.fit_bids(*study, **QUICK)
    cvdask.fit_bids(*study, formula="age", **ALIGNED)
    cvdask.fit_bids(*study, exclude="sub-02", **ALIGNED)
    page.open(study[1] / "index.html")
    said = page.text(".group")
    assert "It lacks sub-04_task-tap. The cause is a missing value" in said
    assert "It lacks sub-02_task-tap. The cause is --exclude" in said
    assert "again" not in said


def test_the_advice_on_a_spike_counts_the_runs_that_are_left_out(page, tmp_path):
    for number in (1, 2, 3):
        run = small_run(number)
        noise = np.random.default_rng(0).normal(size=run.series.shape[:-1])
        run.series[..., 58] *= 1 + 0.5 * (number == 3) * noise
        write_run(tmp_path / "bids", f"sub-1_task-tap_run-{number}", run)
    study, left = (tmp_path / "bids", tmp_path / "out"), {"exclude": "sub-1_run-1"}
    (path,) = cvdask.fit_bids(*study, **left)
    page.open(report := next(path.parent.glob("*report.html")))
    advice = re.search(r"--censor (\S+)", page.text("#verdict"))[1]
    assert advice == "3:58"
    cvdask.fit_bids(*study, censor=advice, participant_label="1", task="tap", **left)
    page.open(report)
    assert "--censor" not in page.text("#verdict")


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_batch_that_was_stopped_says_so(page, study, how):
    slow = "cvdask.fit_bids(*sys.argv[1:], model='cv-ssglmm', iterations=3 * 10**5)"
    index = study[1] / "index.html"
    words = [sys.executable, "-c", f"import cvdask, sys; {slow}", *study]
    with subprocess.Popen(words, preexec_fn=hear_signals) as job:
        until(lambda: index.exists() and "a batch is running" in index.read_text())
        page.open(index)
        assert not page.text("#stopped")
        job.send_signal(how)
    os.utime(index, (index.stat().st_mtime - 60,) * 2)
    page.open(index)
    assert "stopped before its end. Run the same command again" in page.text("#stopped")
    assert not re.search("to come|is running", page.text("main"))
    cvdask.fit_bids(*study, participant_label="01", **QUICK)
    page.open(index)
    assert page.text("h1") == "1 of 4 fits finished; 3 interrupted."
    cvdask.fit_bids(*study, **QUICK)
    page.open(index)
    assert (page.text("h1"), page.text("#stopped")) == ("4 of 4 fits finished.", "")


def test_a_joint_test_has_no_sign(page, tmp_path):
    maps = pages.run(tmp_path, hrf="fir").sel(condition="tap")
    assert set(np.unique(maps["response"])) == {0, 4}
    page.open(tmp_path / "report.html")
    assert page.texts("#verdict td")[2:5] == ["–"] * 3
    assert set(page.texts(".clusters td:last-child")) == {"no sign"}
    assert "down" not in page.text("#maps .legend")


def test_the_link_on_inflow_leads_to_the_flagged_voxels_and_a_click_gives_t2star(page, tmp_path):
    times, truth = [0.015, 0.03, 0.045], pages.series(strength=0)
    course = pages.expected_response(dict(pages.events().items()), pages.VOLUMES, pages.TR)
    echoes = []
    for number, time in enumerate(times):
        values = np.full(truth.shape, 1000 * np.exp(-time / 0.04))
        values[pages.RISE] *= 1 + time * course
        values[pages.FALL] *= 1 + 0.05 * course
        values += np.random.default_rng(number).normal(0, 3, values.shape)
        echoes.append(nib.Nifti1Image(values.astype("f4"), pages.AFFINE))
    given = {"mag": echoes, "echo_time": times, "tr": pages.TR, "events": pages.events()}
    cvdask.run(tmp_path, motion_correction=False, **given)
    page.open(tmp_path / "report.html")
    assert "every echo" not in page.text("#decay")
    page.click("#verdict a", "Motion or inflow?")
    until(lambda: "the same change at every echo" in page.text("#decay"))
    assert "T2* 40 ms" in page.text("#decay")


def test_the_page_of_another_tools_maps_names_their_file_once(page, tmp_path):
    values = np.random.default_rng(0).normal(size=(12, 12, 3, 16)).astype("f4")
    values[2:8, 2:8] += 2
    nib.save(nib.Nifti1Image(values, pages.AFFINE), tmp_path / "stack.nii")
    cvdask.fit_group(tmp_path / "stack.nii", tmp_path / "out")
    page.open(tmp_path / "out" / "report.html")
    assert page.text("h1").endswith("voxels responded, on average over the subjects.")
    assert page.text("main").count("stack.nii") == 1
