"""Which series are echoes of one run, and the errors for those that don't belong together."""

import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvdask
from cvdask.core.settings import Settings
from cvdask.pipeline.steps import read_series

TIMES = (0.012, 0.029, 0.046)


def save(folder, name, time=None, shape=(4, 4, 2, 12), shift=0, **sidecar):
    affine = np.diag([3.0, 3, 3, 1])
    affine[0, 3] = shift
    path = folder / f"{name}.nii"
    nib.Nifti1Image(np.ones(shape, np.float32), affine).to_filename(path)
    about = {"RepetitionTime": 2} | ({} if time is None else {"EchoTime": time}) | sidecar
    path.with_suffix(".json").write_text(json.dumps(about))
    return str(path)


def grouped(files, **options):
    runs = cvdask.read_series(mag=files, **options).runs
    return [[echo.names[0] for echo in run.echoes] for run in runs]


@pytest.mark.parametrize(
    "name", ["sub-1_task-a_run-{r}_echo-{e}_bold", "scan{r}_echo{e}", "sub-1_run-{r}_e{e}"]
)
def test_echoes_are_recognised_in_any_order(tmp_path, name):
    runs = [
        [save(tmp_path, name.format(r=r, e=e), time) for e, time in enumerate(TIMES, 1)]
        for r in (1, 2)
    ]

    @settings(max_examples=8, deadline=None, derandomize=True, database=None)
    @given(st.permutations(runs[0] + runs[1]))
    def check(files):
        assert grouped(files) == (runs if files[0] in runs[0] else runs[::-1])

    check()


def test_sidecars_alone_tell_echoes_from_runs(tmp_path):
    files = [save(tmp_path, name, time) for name, time in zip("abcdef", TIMES * 2, strict=True)]
    assert grouped(files) == [files[:3], files[3:]]
    assert grouped(files[:2], echo_time=0.03) == [files[:1], files[1:2]]
    for first, second in (
        (save(tmp_path, "g", 0.03), save(tmp_path, "h", 0.0305)),
        (save(tmp_path, "x_run-1_bold", 0.03), save(tmp_path, "x_run-2_bold", 0.04)),
        (save(tmp_path, "multi-echo_1"), save(tmp_path, "multi-echo_2")),
        (save(tmp_path, "run-1_echo-2_bold", 0.03), save(tmp_path, "run-2_echo-2_bold", 0.03)),
        (
            save(tmp_path, "i", 0.03, AcquisitionTime="10:00:00.5"),
            save(tmp_path, "j", 0.04, AcquisitionTime="10:06:00.5"),
        ),
    ):
        assert grouped([first, second]) == [[first], [second]]


def test_given_times_group_the_series_in_rows(tmp_path):
    a, b, c, d = (save(tmp_path, name) for name in "abcd")
    assert grouped([a, b, c, d], echo_time=[0.04, 0.015]) == [[b, a], [d, c]]
    files = [save(tmp_path, "e", 0.04), save(tmp_path, "f", 0.015)]
    notes = cvdask.read_series(mag=files, echo_time=[0.015, 0.04]).notes
    assert "echo-time-differs" in [note.code for note in notes]


@pytest.mark.parametrize(
    ("second", "times", "cause"),
    [
        ({}, None, "echo-2.* has no EchoTime"),
        ({"time": 29}, None, "looks like milliseconds.*0.029"),
        ({"time": 0.012}, None, "the same echo time"),
        ({"time": 0.03, "shape": (4, 5, 2, 12)}, None, "echoes .* different grids"),
        ({"time": 0.03, "shift": 3}, None, "echoes .* different grids"),
        ({"time": 0.03, "shape": (4, 4, 2, 13)}, None, "differ in length, with 12 and 13"),
        ({"time": 0.03, "RepetitionTime": 1}, None, "differ in TR"),
        ({"time": 0.03, "name": "run-1_echo-3_bold"}, None, "lacks echo 2"),
        ({}, [12, 29], "not milliseconds"),
        ({}, [0.02, 0.02], "the same echo time"),
        ({}, TIMES, "an echo is missing"),
        ({}, [0.03], "named as echoes of one run"),
        ({"name": "run-2_echo-2_bold"}, TIMES[:2], "named as two runs"),
        ({"name": "run-1_echo-1_bold"}, TIMES[:2], "one echo|two runs"),
    ],
)
def test_echoes_that_do_not_belong_together_are_refused(tmp_path, second, times, cause):
    files = [save(tmp_path, "run-1_echo-1_bold", 0.012)]
    files.append(save(tmp_path, **{"name": "run-1_echo-2_bold"} | second))
    with pytest.raises(cvdask.InputError, match=cause):
        grouped(files, echo_time=times)


def test_a_run_that_lacks_its_last_echo_is_refused(tmp_path):
    files = [
        save(tmp_path, f"run-{r}_echo-{e}_bold", TIMES[e]) for r, e in ((1, 0), (1, 1), (2, 0))
    ]
    with pytest.raises(cvdask.InputError, match=r"run-2_echo-0.* lacks an echo"):
        grouped(files)


@pytest.mark.parametrize(
    "names",
    [
        ["sub-1_task-a_bold", "sub-1_task-a_echo-2_bold", "sub-1_task-a_echo-3_bold"],
        ["5_bold_3echo_2mm_e1", "5_bold_3echo_2mm_e2", "5_bold_3echo_2mm_e3"],
        ["5_bold_3echo_2iso_e1", "5_bold_3echo_2iso_e2", "5_bold_3echo_2iso_e3"],
    ],
)
def test_the_sidecars_outrank_the_names(tmp_path, names):
    files = [save(tmp_path, names[n], time, EchoNumber=n + 1) for n, time in enumerate(TIMES)]
    assert grouped(files[::-1]) == [files]
    with pytest.raises(cvdask.InputError, match="lacks echo 2"):
        grouped(files[::2])


@pytest.mark.parametrize("named", [False, True])
def test_tedanas_series_has_the_timing_of_its_input(tmp_path, named):
    prep = tmp_path / ("elsewhere" if named else "derivatives/fmriprep")
    for top in (prep, tedana := tmp_path / "derivatives/tedana"):
        (top / "sub-1/func").mkdir(parents=True)
    stem = "sub-1/func/sub-1_task-a"
    save(prep, f"{stem}_echo-1_desc-preproc_bold", SliceTimingCorrected=True, StartTime=0.9)
    series = save(tedana, f"{stem}_desc-denoised_bold")
    (tedana / f"{stem}_desc-denoised_bold.json").unlink()
    (run,) = read_series(
        Settings.parse({"mag": series, "derivatives": str(prep) if named else None})
    ).runs
    assert (run.tr, run.start_time) == (2, 0.9)
    if named:
        assert "start-time-unknown" in [n.code for n in cvdask.read_series(mag=series, tr=2).notes]
