"""No flag or keyword is ignored in silence.

Each one that a command or function lists is tried in each situation, and must change what is
computed, written or said. Records of the settings do not count: they change for any flag.
"""

import hashlib
import inspect
import json
import re
import shutil
from contextlib import chdir, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from threading import current_thread, main_thread

import click
import nibabel as nib
import numpy as np
import pytest

import cvdask
from cvdask.cli import cli, examples, execute
from cvdask.cli.console import printing_notes
from cvdask.core.cures import as_keywords
from cvdask.core.notes import log
from cvdask.core.settings import FIELDS, flag
from cvdask.pipeline import diagnose, report, steps
from cvdask.study.runner import Runner
from tests.study.studies import small_run, write_part, write_run

FUNC = "study/sub-01/func/sub-01_task-tap_"
MAG, PHASE = (f"{FUNC}part-{part}_bold.nii.gz" for part in ("mag", "phase"))
EVENTS = f"{FUNC}events.tsv"

# A value for each setting, unlike its default and the situations' own. Switches need none.
# fmt: off
VALUES = {
    "mag": "other.nii", "phase": "other.nii", "real": MAG, "imag": MAG, "complex": MAG,
    "echo_time": 0.03, "t2star": 0.02, "latency": 2,
    "tr": 1.5, "phase_units": "degrees", "events": "other.tsv", "regressor": "noise.txt",
    "confounds": "noise.txt", "confound_columns": "motion", "condition_column": "none",
    "condition": "absent", "censor": "3", "shift": 2, "high_pass": 0.05, "hrf": "spm",
    "contrast": "twice=2 * tap", "mask": "mask.nii", "parcels": 2, "dummy_volumes": 2,
    "motion_transforms": "noise.txt", "model": "mo-ssglmm", "sampler": "paper",
    "prior_active": 0.4, "choose_prior": "share", "target_share": 0.1, "basis_size": 2,
    "neighbours": "face", "kappa_shape": 50, "kappa_scale": 0.01, "threshold": 1e-9, "fdr": 1e-9,
    "iterations": 60, "max_iterations": 20, "chains": 2, "seed": 1, "null_checks": 1,
    "draws": "1,1,0", "workers": 3, "scheduler": "tcp://127.0.0.1:1", "credentials": "study",
    "participant_label": "02", "task": "absent", "session": "absent", "echo": 2, "space": "MNI",
    "desc": "absent", "pool": "dir", "exclude": "sub-01", "raw": "empty", "derivatives": "empty",
    "effects": "effects.nii", "variances": MAG, "design": "other.tsv", "formula": "absent",
    "group_contrast": "twice=2 * mean", "smooth": 6, "analysis": "other",
    "noise_regressors": "all", "nod": 1, "alpha": 1e-5, "permutations": 50,
    "regions": "mask.nii", "min_effect": 50, "sign": "negative",
    "modulator": "tap:onset", "test": "any=3 * tap",
    "conjunction": "both=tap; absent", "group_test": "any=2 * mean", "background": "absent.nii",
    "in_flight": 1, "config": "other.toml", "volumes": 30, "shape": (52, 50), "noise": "ar1",
    "strength": 2, "motion": 1, "drift": 1, "breathing": 1, "jumps": 1, "task_shift": 1,
    "nprocs": 3, "work_dir": "scratch", "bids_filter_file": "filter.json",
    "out": "elsewhere", "level": "group", "output_space": "T1w",
}
# fmt: on

QUICK = {"iterations": 40, "max_iterations": 40}
POLAR = {"mag": MAG, "phase": PHASE, "events": EVENTS}
PLAIN = {"mag": MAG, "regressor": "response.txt"}
NO_REPORT = {"report": False}
ONE_SUBJECT = NO_REPORT | {"participant_label": "01", "motion_correction": False}


@dataclass(frozen=True)
class Situation:
    """A command with its arguments and flags, or a function with its arguments and keywords."""

    name: str
    arguments: tuple
    settings: dict
    python: bool = False

    def __str__(self):
        return "-".join([f"{self.name}{'()' * self.python}", *self.settings])

    def options(self):
        """The default of each flag or keyword, by its name."""
        if self.python:
            listed = inspect.signature(getattr(cvdask, self.name)).parameters.values()
            return {p.name: p.default for p in listed if p.kind is p.KEYWORD_ONLY}
        listed = [p for p in cli.get_command(None, self.name).params if isinstance(p, click.Option)]
        switches = {
            p.name: p.name in FIELDS and FIELDS[p.name].default for p in listed if p.is_flag
        }
        return {p.name: None for p in listed} | switches

    def call(self, changes):
        settings = self.settings | changes
        if not self.python:
            return execute([self.name, *self.arguments, *words(settings)])
        with printing_notes():
            try:
                given = [each() if callable(each) else each for each in self.arguments]
                return values_of(getattr(cvdask, self.name)(*given, **settings))
            except (cvdask.InputError, RuntimeError) as error:
                return str(error)


def words(settings):
    for name, value in settings.items():
        if isinstance(value, bool):
            yield flag(name if value else f"no_{name}")
        else:
            yield f"{flag(name)}={','.join(map(str, value)) if type(value) is tuple else value}"


def values_of(result):
    """The numbers in what a function returns."""
    if hasattr(result, "data_vars"):
        return {name: array.values.tobytes() for name, array in result.items()}
    if hasattr(result, "runs"):
        return [(run.names, run.tr, run.slice_times, run.phase_units) for run in result.runs]
    if hasattr(result, "nuisance"):
        arrays = (result.task, result.nuisance, result.valid)
        return [list(result.contrasts), *(array.tobytes() for array in arrays)]
    result = getattr(result, "series", result)
    return result.tobytes() if isinstance(result, np.ndarray) else None


def series():
    return cvdask.read_series(mag=MAG, phase=PHASE)


def design():
    return cvdask.build_design(series(), events=EVENTS)


SITUATIONS = [
    Situation("run", (), POLAR | NO_REPORT | {"out": "new"}),
    Situation("ingest", (), PLAIN | {"out": "new"}),
    Situation("fit", ("ingested",), {}),
    Situation("fit", ("ingested",), QUICK | {"model": "cv-ssglmm"}, python=True),
    Situation("export", ("fitted",), {}),
    Situation("report", ("fitted",), {}),
    Situation("trials", ("fitted",), {}),
    Situation("simulate", ("null",), {"out": "new", "volumes": 20}),
    Situation("demo", (), {}),
    Situation("batch", ("study", "new"), ONE_SUBJECT),
    Situation("batch", ("study", "batch", "group"), NO_REPORT | {"assume_aligned": True}),
    Situation("group", (), {"effects": "subjects.nii", "out": "new", "report": False}),
    Situation("fit_group", ("subjects.nii", "new"), {"report": False}, python=True),
    Situation("submit", ("study", "new"), {"config": "site.toml", "dry_run": True}),
    Situation("status", ("batch",), {}),
    Situation("run", ("new",), PLAIN | NO_REPORT, python=True),
    Situation("read_series", (), {"mag": MAG, "phase": PHASE}, python=True),
    Situation("build_design", (series,), {"events": EVENTS}, python=True),
    Situation("parcellate", ("mask.nii",), {}, python=True),
    Situation("ingest", (series, design, "new"), {}, python=True),
    Situation("fit", ("ingested",), {}, python=True),
    Situation("draws", ("ingested", (4, 2, 0)), {}, python=True),
    Situation("export", ("fitted",), {}, python=True),
    Situation("report", ("fitted",), {}, python=True),
    Situation("trials", ("fitted",), {}, python=True),
    Situation("fit_bids", ("study", "new"), ONE_SUBJECT, python=True),
    Situation("simulate", ("scanner",), {"shape": (16, 16, 8), "volumes": 20}, python=True),
]

ELSEWHERE = {
    ("report", "background"): "no page is drawn here: tests/pipeline/test_group_questions.py",
    ("submit", "dry_run"): "without it, jobs are sent: tests/study/test_submit.py",
    ("read_series", "motion_correction"): "for runs that lie apart: tests/test_keywords.py",
}
"""What these situations cannot show, and where it is shown."""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flags")
    with chdir(folder):
        for number in (1, 2):
            run = small_run(number, volumes=60)
            noise = np.random.default_rng(number).normal(size=(6, 6, 2, 60, 2)) @ [1, 1j]
            sizes = np.array([0, 0, 0, 0.5, 1, 3])[:, None, None, None]
            run = replace(run, series=(50 + noise + sizes * run.regressor).astype("c8"))
            func = write_run("study", f"sub-0{number}_task-tap", run)
            sidecar = {"RepetitionTime": run.tr, "SliceTiming": [0, 0.5]}
            next(func.glob("*.json")).write_text(json.dumps(sidecar))
            next(func.glob("*.tsv")).write_text(
                "onset\tduration\ttrial_type\n0\t20\ttap\n40\t20\ttap\n"
            )
        write_part("other.nii", run, "mag")
        mask = np.ones((6, 6, 2), "u1")
        mask[0] = 0
        nib.save(nib.Nifti1Image(mask, run.affine), "mask.nii")
        for name, count in {"subjects.nii": 6, "effects.nii": 4}.items():
            nib.save(nib.Nifti1Image(noise.real[..., :count] + sizes, run.affine), name)
        np.savetxt("response.txt", run.regressor)
        np.savetxt("noise.txt", np.random.default_rng(0).normal(size=60))
        Path("study/dataset_description.json").write_text('{"Name": "Taps"}')
        Path("other.tsv").write_text("onset\tduration\ttrial_type\n9\t20\ttap\n")
        Path("site.toml").write_text('[cluster]\nmode = "array"\n')
        Path("other.toml").write_text("in-flight = 1\n[cluster]\n")
        Path("filter.json").write_text('{"bold": {"run": 2}}')
        Path("empty").mkdir()
        cvdask.ingest(series(), design(), "ingested")
        shutil.copytree("ingested", "fitted")
        cvdask.fit("fitted", save=True)
        cvdask.fit_bids("study", "batch", **NO_REPORT)
    return folder


@pytest.fixture
def outcome(files, tmp_path, monkeypatch, capsys):
    """A function that runs a situation on fresh files, and gives all that came of it."""
    asked = []

    @contextmanager
    def no_cluster(settings, *_):
        """Hundreds of clusters would take minutes; tests/compute shows what these do."""
        asked.append((settings.workers, settings.scheduler, settings.credentials))
        yield None

    def page(path):
        path.write_text("A page.")
        return {}

    def unchecked(work, out):
        fit = work.ledger.stages.get("fit")
        return page(out.diagnostics) | {"summary": fit and fit.facts["summary"]}

    run = Runner.run
    monkeypatch.setattr(Runner, "run", lambda self, most: asked.append(most) or run(self, most))
    monkeypatch.setattr(steps, "open_cluster", no_cluster)
    monkeypatch.setattr(report, "report_stage", lambda _, out: page(out.report))
    monkeypatch.setattr(report, "picture_stage", lambda _, out: page(out.path("map.png")))
    monkeypatch.setattr(diagnose, "diagnose_stage", unchecked)
    monkeypatch.setattr(examples, "_DEMO_SHAPE", (16, 16, 8))
    work = tmp_path / "work"

    def find(situation, *calls):
        shutil.rmtree(work, ignore_errors=True)
        work.mkdir()
        for path in files.iterdir():
            if path.is_file() or path.name in ("study", "empty"):
                (work / path.name).symlink_to(path)
            elif path.name in situation.arguments:
                shutil.copytree(path, work / path.name)
        for changes in calls:
            capsys.readouterr()
            asked.clear()
            with chdir(work):
                result = situation.call(changes)
        said = re.sub(r"(?m)^Parcels.*|[0-9a-f]{32}", "", "".join(capsys.readouterr()))
        return result, said, asked.copy(), written(work)

    return find


def written(folder):
    """The names of all files, and the bytes of those that hold numbers."""
    found = {}
    for path in folder.rglob("*"):
        is_data = path.is_file() and (".nii" in path.name or "c" in path.parts)
        found[path] = hashlib.sha256(path.read_bytes()).digest() if is_data else None
    return found


class Named(BaseException):
    """A warning has named the flag, so the rest of its run need not be waited for."""


@contextmanager
def until_named(name, usual):
    def watch(record):
        text = record.getMessage()
        is_new = (
            text.startswith("Warning: ") and text not in usual and as_keywords(text) not in usual
        )
        if is_new and f"{flag(name)} " in text and current_thread() is main_thread():
            raise Named
        return True

    log.addFilter(watch)
    try:
        with suppress(Named):
            yield
    finally:
        log.removeFilter(watch)


def silent(situation, outcome):
    """The flags or keywords that make no difference."""
    usual = outcome(situation, {})
    assert usual[0] == 0 or (situation.python and not isinstance(usual[0], str)), usual[:2]
    assert outcome(situation, {}) == usual, "Chance alone would pass every flag."
    for name, default in situation.options().items():
        if name == "client" or (situation.name, name) in ELSEWHERE:
            continue
        if name == "overwrite":
            keep = {} if situation.name == "simulate" else {name: False}
            same = outcome(situation, {}, keep) == outcome(situation, {}, {name: True})
        else:
            now = situation.settings.get(name, default)
            value = VALUES.get(name, not now)
            is_switch = isinstance(now, bool) or (name in FIELDS and FIELDS[name].default is False)
            assert name in VALUES or is_switch, f"Add {name} to VALUES."
            same = False
            with until_named(name, usual[1]):
                same = outcome(situation, {name: value}) == usual
        if same:
            yield name


def test_every_command_and_function_has_a_situation():
    functions = {name for name in cvdask.__all__ if inspect.isfunction(getattr(cvdask, name))}
    assert {each.name for each in SITUATIONS if each.python} == functions
    assert {each.name for each in SITUATIONS if not each.python} == set(cli.list_commands(None))


@pytest.mark.parametrize("situation", SITUATIONS, ids=str)
def test_no_flag_is_ignored_in_silence(situation, outcome):
    assert list(silent(situation, outcome)) == []


def test_a_flag_that_nothing_reads_is_caught(outcome, monkeypatch):
    export = cli.get_command(None, "export")
    monkeypatch.setattr(export, "params", [*export.params, click.Option(["--idle"], is_flag=True)])
    assert list(silent(Situation("export", ("fitted",), {}), outcome)) == ["idle"]


@pytest.mark.parametrize("name", cli.list_commands(None))
def test_a_flag_of_one_value_that_is_given_twice_is_warned_of(name, capsys):
    for option in cli.get_command(None, name).params:
        if isinstance(option, click.Option):
            given = option.opts[0] + "=1" * (not option.is_flag)
            execute([name, given, given, "--help"])
            warned = f"{option.opts[0]} takes one value" in capsys.readouterr().err
            assert warned != option.multiple


def test_keys_of_a_config_file_that_are_passed_over_are_named(files, tmp_path, outcome):
    config = tmp_path / "shared.toml"
    config.write_text("threshold = 0.9\nseed = 3\nchains = 2\nparcels = 4\n[cluster]\njobs = 2\n")
    fit = Situation("fit", ("ingested",), {})
    status, said, *_ = outcome(fit, {"config": config, "fdr": 0.1, "seed": 1})
    assert status == 0
    assert "no use for them: cluster, parcels.\n" in said
    assert "the flags make that choice: threshold.\n" in said


@pytest.mark.parametrize(
    ("words", "ignored"),
    [
        ("batch --space MNI --phase-units degrees", ["--phase-units", "--space"]),
        ("batch --assume-aligned", ["--assume-aligned"]),
        ("batch --formula age", ["--formula"]),
        ("submit --space MNI --assume-aligned --hrf spm", []),
        ("submit participant --space MNI", ["--space"]),
        ("submit group --space MNI --assume-aligned --hrf spm --smooth 4", ["--hrf"]),
    ],
)
def test_a_level_warns_of_the_flags_that_no_level_will_use(words, ignored, tmp_path, capsys):
    command, *rest = words.split()
    with chdir(tmp_path):
        for label in ("01", "02"):
            write_run("study", f"sub-{label}_task-tap", small_run(), parts=["mag"])
        Path("site.toml").write_text("[cluster]\n")
        rest += ["--config", "site.toml"] * (command == "submit")
        assert execute([command, "study", "out", *rest, "--dry-run"]) == 0
    assert re.findall(r"Warning: (\S+) is ignored", capsys.readouterr().err) == ignored
