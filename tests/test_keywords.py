"""From Python, keywords are shown and named, and everywhere the cures in messages work."""

import ast
import doctest
import inspect
import logging
import pickle
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import cvdask
from cvdask.cli import cli, execute
from cvdask.core.cures import as_keywords
from cvdask.core.settings import FIELDS, flag
from cvdask.simulation.scenarios import SCENARIOS
from tests.study.studies import write_study
from workflows.stub import STUB, stub

FUNCTIONS = [f for f in (getattr(cvdask, name) for name in cvdask.__all__) if inspect.isfunction(f)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Give --motion-correction, or not.", "Give motion_correction=True, or not."),
        ("Give --space NAME and more.", "Give space=NAME and more."),
        ("Give --no-slice-timing.", "Give slice_timing=False."),
        ("Add --phase, or give --model polar.", "Add phase=, or give model='polar'."),
        ("Run again with --shift -6.5.", "Run again with shift=-6.5."),
        ("--censor 2:41 leaves it out", "censor='2:41' leaves it out"),
        ("--draws 1,2,0 is outside (--mask).", "draws=(1, 2, 0) is outside (mask=)."),
        ("--tr is 0. The subjects' --tr --mask", "tr= is 0. The subjects' tr= mask="),
    ],
)
def test_flags_become_keywords(text, expected):
    assert as_keywords(text) == expected


def test_every_flag_becomes_its_keyword():
    for name in FIELDS:
        assert as_keywords(f"Give {flag(name)}.").startswith(f"Give {name}=")


@pytest.mark.parametrize(
    "text",
    [
        "/data/--mask/a--tr.nii and --mask.nii and --tr/x",
        "There is no column 'a --mask b', nor \"it's --tr\".",
        "Run `cvdask fit --overwrite` first.",
        "sbatch refused --partition gpu",
    ],
)
def test_paths_names_and_commands_stay(text):
    assert as_keywords(text) == text


def test_errors_and_notes_name_keywords_and_keep_the_callers_paths(tmp_path, caplog):
    caplog.set_level(logging.INFO, "cvdask")
    truth = cvdask.simulate("short", shape=(50, 50))
    folder = tmp_path / "my --mask (--tr 2) scans"
    series = cvdask.read_series(complex=truth.series, tr=truth.tr)
    events = pd.DataFrame({"onset": [0, 40], "duration": 20, "trial_type": "--mask"})
    design = cvdask.build_design(series, events=events, censor=3)
    assert "Conditions: '--mask'; " in caplog.text
    assert "as censor= asks" in caplog.text
    cvdask.ingest(series, design, folder)
    with pytest.raises(cvdask.InputError, match="add overwrite=True") as refusal:
        cvdask.ingest(series, design, folder)
    assert str(folder) in str(refusal.value)
    logging.getLogger("cvdask").info("Afterwards, --tr stays.")
    assert "--tr stays" in caplog.text


def test_a_path_in_place_of_a_series_or_a_design_is_named(tmp_path):
    with pytest.raises(cvdask.InputError, match=r"series is a str. Give what cvdask.read_series"):
        cvdask.build_design("bold.nii", events="events.tsv")
    with pytest.raises(cvdask.InputError, match=r"design is a str. Give what cvdask.build_design"):
        cvdask.fit(tmp_path, "events.tsv")


def test_the_signature_of_simulate_has_every_scenarios_options():
    taken = set()
    for scenario in SCENARIOS:
        with pytest.raises(cvdask.InputError, match="It takes") as refusal:
            cvdask.simulate(scenario, unknown=1)
        taken |= set(re.findall(r"\w+", str(refusal.value).partition("It takes")[2]))
    shown = set(inspect.signature(cvdask.simulate).parameters)
    assert shown - {"scenario", "out", "seed", "overwrite"} == taken


def test_public_functions_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(cvdask.simulate)) is cvdask.simulate


def test_read_series_takes_the_cure_that_it_names_on_to_ingest(tmp_path, caplog):
    caplog.set_level(logging.INFO, "cvdask")
    truth = cvdask.simulate("scanner", shape=(24, 24, 12), volumes=40)
    moved = truth.affine.copy()
    moved[0, 3] += 1
    runs = [nib.Nifti1Image(np.abs(truth.series), affine) for affine in (truth.affine, moved)]
    with pytest.raises(cvdask.InputError, match="Give motion_correction=True"):
        cvdask.read_series(mag=runs, tr=truth.tr, motion_correction=False)
    series = cvdask.read_series(mag=runs, tr=truth.tr)
    design = cvdask.build_design(series, regressor=[truth.regressor] * 2)
    with pytest.raises(cvdask.InputError, match="only registration lines up"):
        cvdask.ingest(series, design, tmp_path, motion_correction=False)
    series = cvdask.read_series(mag=runs, tr=truth.tr, motion_correction=True)
    design = cvdask.build_design(series, regressor=[truth.regressor] * 2)
    with pytest.raises(cvdask.InputError, match="was read with motion_correction=True"):
        cvdask.ingest(series, design, tmp_path, motion_correction=False)
    cvdask.ingest(series, design, tmp_path)
    assert "the head is still" in caplog.text


def test_read_series_takes_the_cure_for_a_wrong_slice_timing(tmp_path, caplog):
    cvdask.simulate("short", tmp_path)
    (tmp_path / "mag.json").write_text('{"RepetitionTime": 1, "SliceTiming": [0, 0.3, 0.6]}')
    cvdask.read_series(mag=tmp_path / "mag.nii.gz")
    assert "give slice_timing=False" in caplog.text
    caplog.clear()
    cvdask.read_series(mag=tmp_path / "mag.nii.gz", slice_timing=False)
    assert "SliceTiming" not in caplog.text


def test_a_cure_that_belongs_to_another_step_says_which(tmp_path, capsys):
    truth = cvdask.simulate("short")
    series = cvdask.read_series(mag=np.abs(truth.series), tr=truth.tr)
    design = cvdask.build_design(series, regressor=truth.regressor)
    with pytest.raises(cvdask.InputError, match=r"\(Give censor= to cvdask.build_design or"):
        cvdask.ingest(series, design, tmp_path, dummy_volumes=79)
    cvdask.ingest(series, design, tmp_path)
    with pytest.raises(
        cvdask.InputError, match=r"\(Give phase= to cvdask.read_series or [\w.]+\)$"
    ):
        cvdask.fit(tmp_path, model="cv-ssglmm")
    assert execute(["fit", str(tmp_path), "--model", "cv-ssglmm"]) == 2
    assert (
        "mo-ssglmm. (Give --phase to `cvdask ingest` or `cvdask run`.)" in capsys.readouterr().err
    )


def test_every_flag_in_a_message_exists():
    commands = [cli.get_command(None, name) for name in cli.list_commands(None)]
    real = {o for c in commands for p in c.params for o in (*p.opts, *p.secondary_opts)}
    for path in STUB.parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            text = getattr(node, "value", None)
            if isinstance(node, ast.Constant) and isinstance(text, str) and " " in text:
                named = set(re.findall(r"(?<![^ (])--[a-z][a-z-]+(?![\w=-])", text))
                assert named <= real | {"--help"}, f"{path}: {text}"


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_help_shows_every_keyword_with_its_type_default_and_meaning(function):
    parameters = inspect.signature(function).parameters.values()
    sections = re.split(r"\n(\w+)\n-+\n", function.__doc__)
    assert sections[1::2] == ["Parameters", "Returns", "Examples"]
    described = dict(re.findall(r"^(\w+) : (.+)\n    \S", sections[2], re.M))
    assert list(described) == [parameter.name for parameter in parameters]
    for each in parameters:
        assert each.kind is not each.VAR_KEYWORD and each.annotation is not each.empty
        if each.default is not each.empty:
            default = "optional" if each.default in (None, ()) else f"default {each.default!r}"
            assert described[each.name].endswith(default)


def test_editors_see_what_help_shows():
    assert STUB.read_text() == stub(), "Run `python -m workflows.stub`."


def test_the_examples_in_the_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study("bids")
    for function in sorted(FUNCTIONS, key=lambda f: inspect.unwrap(f).__code__.co_firstlineno):
        test = doctest.DocTestParser().get_doctest(function.__doc__, {"cvdask": cvdask}, "", "", 0)
        failed, tried = doctest.DocTestRunner().run(test)
        assert tried and not failed, function.__name__
