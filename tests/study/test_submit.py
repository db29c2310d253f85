"""`cvdask submit` on a real two-node Slurm. The tests share it, so they are all in this file."""

import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
import xarray as xr

from cvdask.cli import execute
from cvdask.compute.hpc import autoscaler, job_queue
from cvdask.compute.hpc.config import ClusterConfig
from cvdask.core.errors import RunError
from cvdask.study.plan import StudyPlan
from cvdask.study.status import study_status
from tests.compute.processes import hear_signals, listening, until
from tests.study.studies import write_study

DEPLOY = Path(__file__).parents[2] / "deploy"
SETTINGS = "iterations = 100\nseed = 7\nreport = false\nassume_aligned = true\n"
TABLE = {"interface": "lo", "cores": 1, "jobs": 2, "memory": "2GiB"}
NOT_ON_LOOPBACK = 77


@pytest.fixture(scope="module")
def slurm():
    path = os.environ["PATH"] + ":/usr/sbin"
    if not all(
        shutil.which(name, path=path) for name in ("sbatch", "slurmctld", "slurmd", "munged")
    ):
        pytest.skip("Slurm is not installed: it takes slurmctld, slurmd, slurm-client and munge")
    # Not pytest's folder, whose path is too long for a socket.
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        script = DEPLOY / "local-slurm.sh"
        patch.setenv("MAX_ARRAY_SIZE", "4")  # So six subjects take two arrays.
        started = subprocess.run([script, "start", folder], capture_output=True, text=True)
        if started.returncode == NOT_ON_LOOPBACK:
            pytest.skip(started.stderr)
        assert started.returncode == 0, started.stderr
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        try:
            yield [psutil.Process(int(file.read_text())) for file in Path(folder).glob("*.pid")]
        finally:
            subprocess.run([script, "stop", folder], check=True)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "lab's $HOME; data"
    write_study(folder, 6)
    return folder


@pytest.fixture(scope="module")
def local(study, tmp_path_factory):
    """The results of the study on this machine."""
    folder = tmp_path_factory.mktemp("local")
    for level in ("participant", "group"):
        assert execute(["batch", *words(study, folder)[1:], level, "--workers", "1"]) == 0
    return folder / "my results"


def words(study, folder, **table):
    """A command line whose results go under `folder`."""
    lines = [f"{key} = {value!r}" for key, value in (TABLE | table).items()]
    (folder / "site.toml").write_text("\n".join([SETTINGS, "[cluster]", *lines]))
    return ["submit", str(study), str(folder / "my results"), "--config", str(folder / "site.toml")]


def queued(*filters):
    listing = ["squeue", "--noheader", "--format=%i", *filters]
    return subprocess.check_output(listing, text=True).split()


@contextmanager
def command(arguments):
    with psutil.Popen(
        [sys.executable, "-m", "cvdask", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=hear_signals,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.kill()


def read_until(process, pattern):
    said = ""
    while not re.search(pattern, said):
        said += process.stdout.readline() or pytest.fail(said)
    return said


def assert_same_maps(folder, local, count=7):
    found = sorted((folder / "my results").glob("[sg]*/*maps.zarr"))
    assert len(found) == count
    for path in found:
        expected = xr.open_zarr(local / path.relative_to(folder / "my results"), chunks=None)
        assert expected["active"].any() or path.parent.name == "group"
        xr.testing.assert_equal(xr.open_zarr(path, chunks=None), expected)


def test_the_slurm_has_two_nodes_and_listens_on_loopback_alone(slurm):
    assert subprocess.check_output(["sinfo", "-h", "-o", "%N"], text=True) == "node[1-2]\n"
    ports = listening(slurm)
    assert len(ports) == 3
    assert all(address.startswith("127.") for address, _ in ports)


@pytest.mark.parametrize("mode", ["workers", "array"])
def test_a_study_gets_the_maps_of_a_local_run(
    slurm, study, local, tmp_path, capsys, monkeypatch, mode
):
    monkeypatch.setenv("SBATCH_MEM_PER_NODE", "1T")  # The table wins over the user's defaults.
    monkeypatch.setenv("SBATCH_OUTPUT", "/dev/null")
    submit = words(study, tmp_path, mode=mode)
    assert execute(submit) == 0
    arrays = re.findall(r"fits (\d+) subject", capsys.readouterr().out)
    assert arrays == (["3", "3"] if mode == "array" else [])
    assert_same_maps(tmp_path, local)
    assert not queued()
    logs = [path.name for path in (tmp_path / "my results" / "logs").iterdir()]
    assert len(logs) == 7 if mode == "array" else 1 <= len(logs) <= 2
    assert all(name.startswith("slurm-") for name in logs)

    assert execute([*submit, "participant"]) == 0
    assert not re.search(r"[Jj]ob \d", capsys.readouterr().out)


def test_a_cancelled_workers_job_is_replaced(slurm, study, local, tmp_path):
    with command([*words(study, tmp_path, jobs=1), "--in-flight", "2"]) as submit:
        read_until(submit, r"\[1/6\]")
        submit.suspend()  # So that the study cannot end first.
        (job,) = queued()
        subprocess.run(["scancel", job], check=True)
        until(lambda: not queued())
        submit.resume()
        said = submit.stdout.read()
        assert submit.wait() == 0, said
    assert f"Job {job} has ended" in said
    assert_same_maps(tmp_path, local)


def test_an_array_repeats_a_cancelled_subject_and_not_a_failed_one(slurm, study, local, tmp_path):
    broken = Path(shutil.copytree(study, tmp_path / "study"))
    next(broken.glob("sub-01/func/*_events.tsv")).unlink()  # It gets no job at all.
    next(broken.glob("sub-02/func/*_events.tsv")).write_text("")
    submit = words(broken, tmp_path, mode="array", jobs=1)
    with command([*submit, "--participant_label", "01", "02", "03"]) as process:
        job = re.search(r"Job (\d+) fits 2", read_until(process, "fits 2"))[1]
        subprocess.run(["scancel", f"{job}_2"], check=True)
        said = process.stdout.read()
        assert process.wait() == 1
    assert re.findall(r"fits (\d+)", said) == ["1"]
    states = [each.state for each in study_status(tmp_path / "my results")]
    assert states == ["failed", "failed", "done"]
    assert_same_maps(tmp_path, local, count=1)


@pytest.mark.parametrize(
    ("mode", "stop"),
    [
        ("workers", signal.SIGINT),
        ("workers", signal.SIGHUP),
        ("workers", signal.SIGKILL),
        ("array", signal.SIGTERM),
        ("array", signal.SIGKILL),
    ],
)
def test_no_job_is_left_when_it_is_stopped(slurm, study, tmp_path, mode, stop):
    with command(words(study, tmp_path, mode=mode, directives=["--hold"])) as submit:
        until(lambda: queued() or submit.poll() is not None)
        assert queued(), submit.stdout.read()
        submit.send_signal(stop)
        said = submit.stdout.read()
        assert submit.wait() == (-stop if stop == signal.SIGKILL else 1)
    assert ("Stopped." in said) == (stop != signal.SIGKILL)
    until(lambda: not queued(), 60 if stop == signal.SIGKILL else 0)
    assert "Traceback" not in said
    until(lambda: not list(tmp_path.glob("*/logs/.*")), 60 if stop == signal.SIGKILL else 0)
    assert not list(tmp_path.rglob("key.pem"))


@pytest.mark.parametrize(
    ("table", "status", "messages"),
    [
        (
            {"directives": ["--hold"], "max_wait": "00:00:05"},
            1,
            ["No worker has arrived.*JobHeld.*Still waiting", "Error: .*raise max_wait"],
        ),
        ({"python": "/no/python"}, 1, ["Error: The workers never arrived.*/no/python: No such"]),
        ({"queue": "nowhere"}, 2, ["Error: sbatch refused.*nowhere"]),
    ],
    ids=["held", "dying", "refused"],
)
def test_it_says_so_when_workers_never_arrive(
    slurm, study, tmp_path, capsys, monkeypatch, table, status, messages
):
    monkeypatch.setattr(job_queue, "_FIRST_WARNING_SECONDS", 1)
    assert execute(words(study, tmp_path, **table)) == status
    said = capsys.readouterr().err
    assert all(re.search(message, said) for message in messages), said
    assert not queued()
    assert "failed" not in {each.state for each in study_status(tmp_path / "my results")}


def test_the_autoscaler_follows_the_work(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(autoscaler, "_SCALE_DOWN_SECONDS", 1)
    site = ClusterConfig.parse(TABLE | {"cores": 2}, "site.toml")
    with job_queue.JobQueue(site, tmp_path) as queue, autoscaler.open_autoscaled(queue) as client:
        time.sleep(1)
        assert not queued()
        gate = tmp_path / "gate"
        futures = client.map(lambda _: until(gate.exists), range(10))
        client.wait_for_workers(4, timeout=120)
        assert len(queued()) == 2
        nodes = client.run(lambda: os.environ["SLURMD_NODENAME"]).values()
        assert set(nodes) == {"node1", "node2"}
        workers = map(psutil.Process, client.run(os.getpid).values())
        assert {address for address, _ in listening(workers)} == {"127.0.0.1"}
        assert all(address.startswith("tls://") for address in client.nthreads())
        (key,) = tmp_path.rglob("key.pem")
        assert not (key.stat().st_mode | key.parent.stat().st_mode) & 0o077
        gate.touch()
        client.gather(futures)
        client.cancel(futures)
        until(lambda: not queued())


def test_a_worker_hands_its_results_on_before_its_wall_time(slurm, tmp_path, caplog, monkeypatch):
    """Slurm counts in minutes, so only the worker itself can end its job this early."""
    caplog.set_level(logging.INFO, "cvdask")
    monkeypatch.setattr(ClusterConfig, "margin", 20)  # Leaves after 20 s, and is replaced.
    site = ClusterConfig.parse(TABLE | {"jobs": 1, "walltime": "00:00:40"}, "site.toml")
    with job_queue.JobQueue(site, tmp_path) as queue, autoscaler.open_autoscaled(queue) as client:
        made_in = client.submit(os.getenv, "SLURM_JOB_ID")
        busy = client.submit(lambda _: time.sleep(600), made_in)
        first = made_in.result()
        until(lambda: f"Job {first} has ended" in caplog.text)
        assert client.gather(made_in) == first
        assert not busy.done()
    assert "worker-lifetime-reached" in (tmp_path / f"slurm-{first}.out").read_text()


def test_a_task_that_outlasts_every_wall_time_is_an_error(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(autoscaler, "_FAILED_ROUNDS", 2)
    monkeypatch.setattr(ClusterConfig, "margin", 4)
    site = ClusterConfig.parse(TABLE | {"jobs": 1, "walltime": "00:00:10"}, "site.toml")
    with (
        pytest.raises(RunError, match="left before they finished a task"),
        job_queue.JobQueue(site, tmp_path) as queue,
        autoscaler.open_autoscaled(queue) as client,
    ):
        client.submit(time.sleep, 600).result()
    assert not queued()


@pytest.mark.parametrize("system", ["slurm", "pbs", "sge", "lsf"])
@pytest.mark.parametrize("mode", ["workers", "array"])
def test_a_dry_run_prints_scripts_and_does_nothing(
    study, tmp_path, capsys, monkeypatch, system, mode
):
    bash = shutil.which("bash")
    monkeypatch.setenv("PATH", "")
    assert execute([*words(study, tmp_path, system=system, mode=mode), "--dry-run"]) == 0
    printed = capsys.readouterr().out
    arrays = 3 if system == "pbs" else 1  # There, an array holds no more subjects than may run.
    assert printed.count("#!/bin/bash") == (1 + arrays if mode == "array" else 1)
    assert ("--seed 7" in printed) == (mode == "array")
    subprocess.run([bash, "-n"], input=printed, text=True, check=True)
    assert [path.name for path in tmp_path.iterdir()] == ["site.toml"]


def test_no_array_has_more_than_a_thousand_subjects(study, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(StudyPlan, "subjects", [str(number) for number in range(2002)])
    assert execute([*words(study, tmp_path, mode="array"), "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert re.findall(r"--array=1-(\d+)", printed) == ["1000", "1000", "2"]
    assert re.findall(r"--participant-label=(\d+)", printed) == StudyPlan.subjects


@pytest.mark.parametrize(
    ("more", "table", "message"),
    [
        ([], {}, "no `sbatch`"),
        ([], {"walltime": "2h"}, "HH:MM:SS"),
        (["--scheduler", "tcp://127.0.0.1:1"], {}, "its own scheduler"),
        (["--participant-label", "99"], {}, "99"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    study, tmp_path, capsys, monkeypatch, more, table, message
):
    monkeypatch.setenv("PATH", "")
    assert execute(words(study, tmp_path, **table) + more) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "my results").exists()
