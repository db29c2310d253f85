"""A batch on a file system without flock, and what a stopped or killed one leaves behind."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from cvdask.study.status import study_status
from tests.compute.processes import hear_signals, running, until
from tests.study.studies import write_study

NO_FLOCK = """
import fcntl
def refuse(*_):
    raise OSError(524, "Unknown error 524")
fcntl.flock = refuse
"""


@pytest.fixture
def batch(tmp_path):
    """Start a batch whose processes all lack flock, and have their own temporary folder."""
    write_study(tmp_path / "study", 2)
    (tmp_path / "tmp").mkdir()
    (tmp_path / "sitecustomize.py").write_text(NO_FLOCK)
    path = os.pathsep.join([str(tmp_path), *sys.path])
    environment = os.environ | {"PYTHONPATH": path, "TMPDIR": str(tmp_path / "tmp")}
    words = [sys.executable, "-m", "cvdask", "batch", tmp_path / "study", tmp_path / "out"]

    def start(label, iterations):
        flags = [f"--participant-label={label}", f"--iterations={iterations}"]
        flags.append("--model=cv-ssglmm")
        return psutil.Popen(
            [*words, "participant", "--workers=1", "--no-report", *flags],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
            preexec_fn=hear_signals,
        )

    return start


def leftovers(folder):
    hidden = [path for path in (folder / "out").glob("sub-*/.*") if path.is_dir()]
    return [*hidden, *(folder / "tmp").iterdir()]


def test_the_next_batch_clears_up_after_a_killed_one(batch, tmp_path):
    with batch("01", 10**6) as job:
        next(line for line in job.stdout if "Parcels:" in line)
        assert [each.state for each in study_status(tmp_path / "out")] == ["running"]
        family = [job, *job.children(recursive=True)]
        for end in (psutil.Process.suspend, psutil.Process.kill):  # As a job system does: all.
            for process in family:
                end(process)
    until(lambda: not any(map(running, family)))
    assert list(tmp_path.glob("tmp/*/key.pem"))
    assert list(tmp_path.glob("out/sub-01/.cvdask-scratch-*"))
    with batch("02", 100) as job:
        job.communicate()
    assert job.returncode == 0
    assert [each.state for each in study_status(tmp_path / "out")] == ["interrupted", "done"]
    assert not leftovers(tmp_path)


def test_ctrl_c_during_the_ingest_leaves_nothing(batch, tmp_path):
    with batch("01", 10**6) as job:
        until(lambda: list(tmp_path.glob("out/sub-01/.cvdask-scratch-*/*/*series.zarr")))
        job.send_signal(signal.SIGINT)
        job.communicate()
    assert job.returncode == 1
    assert not leftovers(tmp_path)
