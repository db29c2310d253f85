"""No result goes stale unnoticed, and none is lost while its inputs stay."""

import json
import shutil
from contextlib import contextmanager, nullcontext

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cvdask
from cvdask.cli import execute
from cvdask.compute import tasks
from cvdask.io.store.maps import read_maps
from cvdask.study.group.status import group_status
from cvdask.study.status import extra_status, study_status
from tests.study.studies import small_run, write_run
from tests.study.test_spaces import translate

SMALL = {"shape": (16, 16), "volumes": 60}
QUICK = {"report": False, "permutations": 40}
PLAIN = QUICK | {"motion_correction": False}
GROUP = "task-tap_space-Lab_analysis-custom"
LABELS = ("01", "02", "03")
MOVED = "#Transform {}\nTransform: AffineTransform_double_3_3\n"
MOVED += "Parameters: 1 0 0 0 1 0 0 0 1 1 0 0\nFixedParameters: 0 0 0\n"


def add_subject(study, label):
    write_run(study, f"sub-{label}_task-tap_run-1", small_run(int(label), **SMALL))
    translate(study, label, 0)
    (prep := transforms(study, label)).mkdir(exist_ok=True, parents=True)
    reference = nib.Nifti1Image(np.ones((16, 16, 1), "f4"), small_run(**SMALL).affine)
    nib.save(reference, prep / f"sub-{label}_task-tap_space-Lab_boldref.nii.gz")


def transforms(study, label):
    return study / f"derivatives/prep/sub-{label}/func"


def add_motion(study, label):
    name = f"sub-{label}_task-tap_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt"
    text = "#Insight Transform File V1.0\n" + "".join(map(MOVED.format, range(SMALL["volumes"])))
    (transforms(study, label) / name).write_text(text)


def write_table(study, seed=0):
    ages = np.random.default_rng(seed).integers(20, 60, (9, 2))
    rows = "".join(f"sub-0{n}\t{a}\t{b}\n" for n, (a, b) in enumerate(ages, 1))
    (study / "participants.tsv").write_text("participant_id\tвозраст\tбалл\n" + rows, "utf-8")


def write_atlas(path, border):
    values = 1 + (np.arange(16) >= border)[:, None, None] * np.ones((16, 16, 1), np.int16)
    nib.save(nib.Nifti1Image(values.astype(np.int16), small_run(**SMALL).affine), path)
    return path


def add_event(study, label):
    with next(study.glob(f"sub-{label}/func/*run-1_events.tsv")).open("a") as file:
        file.write("25\t2\ttask\n")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("finished")
    for label in LABELS:
        add_subject(root / "study", label)
    write_table(root / "study")
    atlas = write_atlas(root / "atlas.nii", 6)
    folders = root / "study", root / "out"
    cvdask.fit_bids(*folders, keep_series=True, output_space="Lab", regions=atlas, **PLAIN)
    cvdask.trials(root / "out/sub-01")
    group(*folders)
    return root


@pytest.fixture
def folders(finished, tmp_path):
    study, out = (shutil.copytree(finished / name, tmp_path / name) for name in ("study", "out"))
    cvdask.fit_bids(study, out, **PLAIN)  # The results now belong to the copy.
    return study, out


def group(study, out, **settings):
    (store,) = cvdask.fit_bids(study, out, level="group", space="Lab", **QUICK | settings)
    return store


def standing(out):
    """The state of each subject, of each of its other results, and of each group."""
    units = study_status(out)
    extras = [each for unit in units for each in extra_status(unit).values()]
    return {each.name: each.state for each in (*units, *extras, *group_status(out, units))}


def outdated(out):
    return sorted(name for name, state in standing(out).items() if state != "done")


def times(out):
    """When each result was written."""
    paths = [*out.glob("sub-*/[!.]*"), *out.glob("group/[!.]*")]
    return {p.name: p.stat().st_mtime_ns for p in paths if not p.name.endswith("_maps.json")}


@contextmanager
def every_task_twice():
    def twice(function):
        return lambda *given: [function(*given) for _ in range(2)][1]

    delayed, in_threads = tasks._delayed, tasks.in_threads
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tasks, "_delayed", lambda a, b, calls: delayed(a, b, [*map(twice, calls)]))
        patch.setattr(tasks, "in_threads", lambda call, *rest: in_threads(twice(call), *rest))
        yield


def test_a_repeated_task_does_not_smooth_twice():
    effects = np.random.default_rng(0).normal(size=(16, 16, 2, 6))
    once = cvdask.fit_group(effects, smooth=3)
    with every_task_twice():
        xr.testing.assert_equal(cvdask.fit_group(effects, smooth=3), once)


def write_hrf(path, peak):
    seconds = np.arange(20.0)
    np.savetxt(path, np.c_[seconds, np.exp(-((seconds - peak) ** 2) / 8)])
    return path


@pytest.mark.parametrize(
    ("first", "others", "named"),
    [
        ({"high_pass": 0.005}, {}, r"high_pass=: 0\.005 for sub-01.*0\.01 for sub-02"),
        ({"confound_columns": "none"}, {}, "confound_columns=: none for sub-01"),
        ({"desc": "denoised"}, {}, "desc=: denoised for sub-01"),
        ({"echo": 2}, {"echo": 1}, "echo=: 2 for sub-01.*1 for sub-02"),
        ({"hrf": 5}, {"hrf": 6}, "hrf=: the table with the hash"),
        ({"contrast": "c=task"}, {"contrast": "c=2 * task"}, r"c: task for sub-01.*2\*task"),
    ],
)
def test_subjects_whose_effects_mean_different_things_are_not_pooled(
    tmp_path, first, others, named
):
    study, out = tmp_path / "study", tmp_path / "out"
    for label, settings in (("01", dict(first)), ("02", dict(others))):
        entities = "".join(f"_{k}-{settings[k]}" for k in ("echo", "desc") if k in settings)
        func = write_run(study, f"sub-{label}_task-tap{entities}", small_run(**SMALL), ["mag"])
        next(func.glob("*events.tsv")).replace(study / "task-tap_events.tsv")
        if "hrf" in settings:
            settings["hrf"] = write_hrf(tmp_path / f"hrf{label}.txt", settings["hrf"])
        cvdask.fit_bids(study, out, participant_label=label, **PLAIN | settings)
    with pytest.raises(cvdask.InputError, match=named):
        cvdask.fit_bids(study, out, level="group", assume_aligned=True, **QUICK)


def test_a_file_that_was_looked_for_in_vain_is_an_input(folders):
    assert outdated(folders[1]) == []
    add_motion(folders[0], "02")
    assert outdated(folders[1]) == ["sub-02_task-tap_space-Lab", "task-tap_space-Lab"]


def test_a_new_subject_outdates_the_whole_studys_group_alone(folders):
    group(*folders, participant_label=["01", "02"], analysis="two")
    add_subject(folders[0], "04")
    cvdask.fit_bids(*folders, **PLAIN)
    assert outdated(folders[1]) == ["task-tap_space-Lab"]


def test_the_studys_table_never_mixes_two_atlases(folders, tmp_path, caplog):
    other = write_atlas(tmp_path / "other.nii", 3)
    for labels, listed in ((["02"], ["sub-01", "sub-03"]), (["03"], ["sub-02", "sub-03"])):
        cvdask.fit_bids(*folders, regions=other, participant_label=labels, **PLAIN)
        table = pd.read_csv(folders[1] / "regions.tsv", sep="\t")
        assert table["participant_id"].unique().tolist() == listed
    assert "leaves out sub-02_task-tap" in caplog.text
    assert "leaves out sub-01_task-tap" in caplog.text


def test_two_formulas_with_one_name_are_both_kept(folders):
    stores = {formula: group(*folders, formula=formula) for formula in ("возраст", "балл")}
    for formula, store in stores.items():
        assert read_maps(store)["condition"].values[-1].endswith(formula)
        assert group(*folders, formula=f"1 + {formula}") == store
    assert outdated(folders[1]) == []


def test_a_result_goes_only_when_its_own_inputs_change(folders, tmp_path):
    def changed(**settings):
        before = times(folders[1])
        cvdask.fit_bids(*folders, participant_label="01", **PLAIN | settings)
        after = times(folders[1])
        kinds = ("series", "regions", "trials", "space-Lab", "tap_maps")
        differ = [name for name in before if before[name] != after.get(name)]
        return [kind for kind in kinds if any(kind in name for name in differ)]

    assert changed(regions=write_atlas(tmp_path / "other.nii", 3)) == ["regions"]
    assert changed(threshold=0.9) == ["space-Lab", "tap_maps"]
    assert changed(threshold=0.9, overwrite=True) == ["tap_maps"]
    assert changed(shift=1) == ["series", "regions", "trials", "tap_maps"]


def test_trials_of_an_outdated_subject_are_refused(folders):
    add_event(folders[0], "02")
    with pytest.raises(cvdask.InputError, match=r"sub-02_task-tap is outdated.*events\.tsv"):
        cvdask.trials(folders[1] / "sub-02")


@pytest.mark.parametrize("flag", ["--contrast=c=tsak", "--condition=tsak", "--censor=999"])
def test_a_mistyped_setting_changes_nothing(folders, flag):
    before = times(folders[1]), (folders[1] / "regions.tsv").read_bytes()
    assert execute(["batch", *map(str, folders), flag]) == 2
    assert (times(folders[1]), (folders[1] / "regions.tsv").read_bytes()) == before
    assert outdated(folders[1]) == []


def test_a_groups_scratch_files_go_to_the_work_dir(folders, tmp_path, monkeypatch):
    saved, save = [], np.save
    monkeypatch.setattr(np, "save", lambda file, *rest: saved.append(file) or save(file, *rest))
    effects, settings = np.random.default_rng(0).normal(size=(8, 8, 1, 3)), {"smooth": 2}
    for out in (None, tmp_path / "effects"):
        cvdask.fit_group(effects, out, work_dir=tmp_path / "work", **QUICK | settings)
    group(*folders, work_dir=tmp_path / "work", **settings)
    assert len(saved) == 18
    assert all(file.is_relative_to(tmp_path / "work") for file in saved)


class History:
    """A study, its results, and the changes that a user can make to them."""

    def __init__(self, study, out, seed):
        self.study, self.out, self.random = study, out, np.random.default_rng(seed)
        self.atlas = write_atlas(study.with_name("atlas.nii"), 6)
        self.settings = PLAIN | {"keep_series": True, "output_space": "Lab", "regions": self.atlas}
        self.of_group = {"formula": "возраст"}

    def fit(self, out):
        cvdask.fit_bids(self.study, out, **self.settings)
        group(self.study, out, **self.of_group)

    def subject(self):
        return str(self.random.choice(LABELS))

    def number(self):
        return int(self.random.integers(1, 10))

    def edit_events(self):
        add_event(self.study, self.subject())

    def edit_sidecar(self):
        path = next(self.study.glob(f"sub-{self.subject()}/func/*run-1_bold.json"))
        path.write_text(
            json.dumps(json.loads(path.read_text()) | {"StartTime": self.number() / 10})
        )

    def add_or_remove_run(self):
        label = self.subject()
        for path in (found := list(self.study.glob(f"sub-{label}/func/*run-2*"))):
            path.unlink()
        if not found:
            write_run(self.study, f"sub-{label}_task-tap_run-2", small_run(self.number(), **SMALL))

    def add_or_remove_subject(self):
        if (self.study / "sub-04").exists():
            for folder in (self.study, self.out):
                shutil.rmtree(folder / "sub-04")
        else:
            add_subject(self.study, "04")

    def add_or_remove_motion(self):
        label = self.subject()
        for path in (found := list(transforms(self.study, label).glob("*hmc*"))):
            path.unlink()
        if not found:
            add_motion(self.study, label)

    def edit_transform(self):
        translate(self.study, self.subject(), self.number() / 10)

    def edit_table(self):
        write_table(self.study, self.number())

    def edit_atlas(self):
        write_atlas(self.atlas, self.number())

    def touch_everything(self):
        for path in self.study.rglob("*.*"):
            path.write_bytes(path.read_bytes())

    def delete_a_result(self):
        self.random.choice(sorted(self.out.glob("*/*_statmap.nii.gz"))).unlink()

    def set_threshold(self):
        self.settings["threshold"] = 0.5 + self.number() / 25

    def set_contrast(self):
        self.settings["contrast"] = f"c={self.number()} * task"

    def set_high_pass(self):
        self.settings["high_pass"] = self.number() / 500

    def set_smoothing(self):
        self.of_group["smooth"] = self.number()


CHANGES = [
    name for name in vars(History) if name.startswith(("edit", "add", "touch", "del", "set_"))
]


def owner(file, names):
    """The result in `status` that a file belongs to."""
    return max((name for name in names if file.startswith(name)), key=len, default=None)


@pytest.mark.parametrize("seed", range(2))
def test_after_any_changes_status_is_true_and_a_rerun_is_a_fresh_fit(folders, tmp_path, seed):
    history, out = History(*folders, seed), folders[1]
    shutil.rmtree(out / "group")
    history.fit(out)
    own = np.random.default_rng(0).permutation(CHANGES)[seed::2]
    for step, change in enumerate(np.array_split(own, len(own) // 2)):
        series = json.loads(next(out.glob("sub-01/*_maps.json")).read_text())["stages"]["ingest"]
        for name in change:
            getattr(history, name)()
        said, before = standing(out), times(out)
        with every_task_twice() if history.random.random() < 0.5 else nullcontext():
            cvdask.fit_bids(*folders, **history.settings)
            said[GROUP] = standing(out)[GROUP]
            group(*folders, **history.of_group)
        after = times(out)
        assert set(standing(out).values()) == {"done"}, change

        rewritten = {owner(name, said) for name in after if after[name] != before.get(name)}
        if "set_" not in " ".join(change):  # `status` can't know what will be asked for.
            assert rewritten - {None} == {k for k, v in said.items() if v != "done"}, change

        now = json.loads(next(out.glob("sub-01/*_maps.json")).read_text())["stages"]["ingest"]
        has_trials = "sub-01_task-tap_trials.tsv" in after
        assert has_trials == (now["key"] == series["key"]), change
        if not has_trials:
            cvdask.trials(out / "sub-01")

        history.fit(fresh := tmp_path / f"fresh{step}")
        assert {name for name in after if "trials" not in name} == times(fresh).keys(), change
        for path in (*fresh.glob("*/*.nii.gz"), *fresh.glob("*/*.tsv"), fresh / "regions.tsv"):
            assert path.read_bytes() == (out / path.relative_to(fresh)).read_bytes(), (change, path)
