import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import cvdask
from cvdask.cli import execute
from cvdask.pipeline import steps
from tests.study.studies import small_run, write_run, write_study
from tests.study.test_validator import validate
from workflows.spaces import fmriprep_study as study
from workflows.spaces.spaces_study import WITH_SDCFLOWS, measure, misses, write_derivatives

TEMPLATE = study.TEMPLATE
SUBJECTS = [study.draw_subject(1), study.draw_subject(2)]


@pytest.fixture(scope="module")
def heads(tmp_path_factory):
    """Two distorted heads, of opposite phase encoding and handedness."""
    folder = tmp_path_factory.mktemp("heads")
    study.write_raw(folder / "bids", SUBJECTS)
    return folder / "bids", folder / "out"


@pytest.mark.parametrize("browser", ["chromium"], indirect=True)
def test_distortion_that_stays_is_said_to(heads, caplog, page):
    caplog.set_level("INFO", "cvdask")
    write_derivatives(heads[0], SUBJECTS, "20.2")
    study.write_field_map(heads[0], SUBJECTS[0])
    (path,) = heads[0].glob("sub-01/fmap/*.nii.gz")
    path.rename(path.with_name("sub-01_phasediff.nii.gz"))
    cvdask.fit_bids(*heads, output_space=TEMPLATE, report=False)
    shutil.rmtree(path.parent)
    assert "Not applied: distortion correction (no field map was found)" in caplog.text
    assert caplog.text.count("The study has field maps") == 1
    page.open(heads[1] / "index.html")
    assert "The study has field maps" in page.text("#warnings")
    assert misses(next(heads[1].glob("sub-01/*space-MNI*stat-active*"))).min() > 1


@pytest.mark.parametrize("layout", [WITH_SDCFLOWS, "23.1", "25"])
def test_each_region_lands_within_half_a_voxel(heads, layout):
    write_derivatives(heads[0], SUBJECTS, layout)
    own, group = measure(*heads), measure(*heads, level="group")
    assert (own.shape, group.shape) == ((2, 3), (1, 3))
    assert (own < 0.5).all() and (group < 0.5).all()


def test_the_pages_give_the_spaces_coordinates_and_the_steps(heads):
    bids, out = heads
    write_derivatives(bids, SUBJECTS, "23.2")
    out = out.with_name("reported")
    cvdask.fit_bids(bids, out, output_space=[TEMPLATE, "T1w"], participant_label="02")
    for space, centres in {
        TEMPLATE: study.REGIONS,
        "T1w": SUBJECTS[1].in_t1w(study.REGIONS),
    }.items():
        stem = f"sub-02/sub-02_task-tap_space-{space}"
        assert f'{stem}_report.html">{space}</a>' in (out / "index.html").read_text()
        peaks = pd.read_csv(out / f"{stem}_clusters.tsv", sep="\t")[["x", "y", "z"]].values[:3]
        assert np.linalg.norm(peaks[:, None] - centres, axis=2).min(axis=0).max() < study.RADIUS
        page = (out / f"{stem}_report.html").read_text()
        assert "Steps applied: head-motion correction, distortion correction" in page
        assert '"anatomy":' in page
        mask = nib.load(out / f"{stem}_desc-brain_mask.nii.gz")
        assert mask.header["sform_code"] == (4 if space == TEMPLATE else 2)
        mean = nib.load(out / f"{stem}_desc-mean_boldref.nii.gz").get_fdata()
        assert np.array_equal(np.isfinite(mean), mask.get_fdata())
    assert not validate(out)[0]


def translate(folder, subject, x):
    path = folder / f"derivatives/prep/sub-{subject}/func"
    path.mkdir(parents=True, exist_ok=True)
    (path / f"sub-{subject}_task-tap_from-boldref_to-Lab_xfm.txt").write_text(
        "#Insight Transform File V1.0\n#Transform 0\nTransform: TranslationTransform_double_3_3\n"
        f"Parameters: {x} 0 0\nFixedParameters:\n"
    )


@pytest.fixture
def slices(tmp_path):
    write_study(tmp_path / "bids", 3)
    for subject in ("01", "02", "03"):
        translate(tmp_path / "bids", subject, 0)
    return tmp_path / "bids", tmp_path / "out"


def test_a_changed_transform_outdates_its_results_and_needs_no_new_fit(slices, capsys):
    bids, out = slices

    def outdated():
        capsys.readouterr()
        execute(["status", str(out)])
        lines = capsys.readouterr().out.splitlines()
        return [line.split()[0] for line in lines if "outdated" in line and "xfm" in line]

    def effects(space):
        image = nib.load(next(out.glob(f"sub-02/*tap{space}_contrast*stat-effect_*")))
        return image.get_fdata()[np.isfinite(image.get_fdata())]

    stores = cvdask.fit_bids(*slices, output_space="Lab", report=False)
    cvdask.fit_bids(*slices, level="group", space="Lab", report=False)
    np.testing.assert_array_equal(effects("_space-Lab"), effects(""))
    assert outdated() == []
    times = [(store / "zarr.json").stat().st_mtime_ns for store in stores]
    translate(bids, "02", 1.5)
    assert outdated() == ["sub-02_task-tap_space-Lab", "Group"]
    cvdask.fit_bids(*slices, output_space="Lab", report=False)
    assert times == [(store / "zarr.json").stat().st_mtime_ns for store in stores]
    assert outdated() == ["Group"]
    cvdask.fit_bids(*slices, report=False, shift=1, participant_label="02")
    assert not list(out.glob("sub-02/sub*space-Lab*"))
    assert list(out.glob("sub-01/sub*space-Lab*"))


def test_a_missing_transform_is_known_before_any_fit_or_cluster(slices, capsys, monkeypatch):
    bids, out = slices
    monkeypatch.setattr(steps, "open_cluster", lambda *_: pytest.fail("A cluster was started."))
    (site := bids.with_name("site.toml")).write_text('[cluster]\nmode = "array"\n')
    shutil.rmtree(bids / "derivatives/prep/sub-02")
    folders, dry = [str(bids), str(out)], ["--space=Lab", "--dry-run"]
    for words, status in [
        (["batch", *folders, *dry], 0),
        (["batch", *folders, "group", *dry], 2),
        (["submit", *folders, f"--config={site}", *dry], 2),
        (["submit", *folders, f"--config={site}", "--space=Lab"], 2),
        (["batch", *folders, "--output-space=Lab", "--participant-label=02"], 2),
    ]:
        assert execute(words) == status
        assert "No transform takes sub-02 to the space Lab" in capsys.readouterr().err
        assert not out.exists()
    with pytest.raises(RuntimeError, match=r"1 of 3 fits failed:\nsub-02.*No transform"):
        cvdask.fit_bids(*slices, output_space="Lab", report=False)
    cvdask.fit_bids(*slices, report=False)
    assert execute(["batch", *folders, "group", "--space=Lab"]) == 2
    assert execute(["batch", *folders, "group", *dry, "--exclude=sub-02"]) == 0
    assert "would have 2 subjects" in capsys.readouterr().out


def test_a_cohorts_space_is_fitted_beside_another(tmp_path, caplog):
    names = ["sub-01_task-tap_space-Adult", "sub-01_task-tap_space-Kids_cohort-2"]
    for name in names:
        func = write_run(tmp_path / "bids", name, small_run())
        (func / f"{name}_events.tsv").replace(func / "sub-01_task-tap_events.tsv")
    stores = cvdask.fit_bids(tmp_path / "bids", tmp_path / "out", report=False)
    assert sorted(store.name for store in stores) == [f"{name}_maps.zarr" for name in names]
    assert "beside the others" in caplog.text
    (store,) = cvdask.fit_bids(tmp_path / "bids", tmp_path / "one", report=False, space="Kids+2")
    assert store.name.startswith(names[1])


def test_compcor_is_fitted_again_when_the_confounds_sidecar_changes(tmp_path, capsys):
    write_study(tmp_path / "bids", 1)
    stem = tmp_path / "bids/sub-01/func/sub-01_task-tap_desc-confounds_timeseries"
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 2))).add_prefix("a_comp_cor_0")
    table.to_csv(f"{stem}.tsv", sep="\t", index=False)
    stem.with_suffix(".json").write_text(json.dumps({"a_comp_cor_00": {"Mask": "combined"}}))
    cvdask.fit_bids(tmp_path / "bids", tmp_path / "out", report=False, confound_columns="compcor")
    execute(["status", str(tmp_path / "out")])
    assert "1 done" in capsys.readouterr().out
    stem.with_suffix(".json").write_text(json.dumps({"a_comp_cor_01": {"Mask": "combined"}}))
    execute(["status", str(tmp_path / "out")])
    assert "A sidecar changed" in capsys.readouterr().out
