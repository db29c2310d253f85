"""Whatever dies, a batch ends with the maps of an undisturbed run, or with a clear error."""

import gc
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import dask
import pytest
import xarray as xr
from distributed import WorkerPlugin

import cvdask
from cvdask.compute import scheduler
from cvdask.compute.cluster import open_cluster
from cvdask.core.errors import RunError
from cvdask.core.settings import Settings, arguments
from cvdask.io.store.maps import read_maps
from cvdask.pipeline import reduction
from cvdask.pipeline.fit import Fit
from cvdask.study import unit
from cvdask.study.locks import UnitLock
from cvdask.study.plan import plan_study
from cvdask.study.runner import request
from cvdask.study.status import study_status
from tests.compute.processes import until
from tests.study.studies import QUICK, write_study

DIE_WHILE_PUBLISHING = """
import os, pathlib, sys, cvdask

def replace(path, target, move=pathlib.Path.replace):
    if target.parent.name == "sub-02" and target.name.endswith(sys.argv[3]):
        os.kill(os.getpid(), 9)
    return move(path, target)

pathlib.Path.replace = replace
cvdask.fit_bids(sys.argv[1], sys.argv[2], workers=1, in_flight=1, **%r)
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    write_study(root, 3, shape=(36, 36))
    return root


@pytest.fixture(scope="module")
def undisturbed(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    cvdask.fit_bids(study, out, **QUICK)
    return out


@pytest.fixture
def client():
    with open_cluster(Settings.parse({"workers": 2})) as client:
        yield client


def assert_undisturbed(out, undisturbed):
    def results(folder):
        return sorted(path.relative_to(folder) for path in folder.glob("sub-*/*"))

    assert states(out) == ["done"] * 3
    assert results(out) == results(undisturbed)
    for path in results(out):
        if path.name.endswith("_maps.zarr"):
            xr.testing.assert_equal(read_maps(out / path), read_maps(undisturbed / path))
        elif path.suffix == ".gz":
            assert (out / path).read_bytes() == (undisturbed / path).read_bytes()


def states(out):
    return [status.state for status in study_status(out)]


def command(study, out, *more):
    words = ["batch", study, out, "--workers", "1", *arguments(QUICK), *more]
    return [sys.executable, "-m", "cvdask", *map(str, words)]


class Killer(WorkerPlugin):
    """Kills the worker the first time that each of these steps of sub-02 comes to its end."""

    def __init__(self, marks, steps):
        self.marks, self.steps = marks, steps

    def transition(self, key, start, finish, **_):
        for step in self.steps:
            mark = self.marks / step
            ended = start == "executing" and key[0].startswith(f"sub02_{step}")
            if ended and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)


def test_workers_are_killed_in_every_step(study, undisturbed, client, tmp_path):
    steps = (
        "ingest_files",
        "ingest_survey",
        "ingest_phase",
        "ingest_chunks",
        "reduce",
        "posterior",
        "fingerprint",
        "export",
    )
    client.register_plugin(Killer(tmp_path, steps))
    cvdask.fit_bids(study, tmp_path / "out", client=client, **QUICK)
    assert all((tmp_path / step).exists() for step in steps)
    assert_undisturbed(tmp_path / "out", undisturbed)


class Poison(WorkerPlugin):
    """Kills every worker that starts on sub-01, once it holds the others' tasks too."""

    def transition(self, key, start, finish, **_):
        if finish == "executing" and "sub-01" in str(key):
            time.sleep(0.3)
            os.kill(os.getpid(), signal.SIGKILL)


def test_a_subject_that_kills_its_workers_fails_alone(study, tmp_path, caplog, monkeypatch):
    # As on a user's own cluster, whose workers hold more tasks than they run.
    monkeypatch.setitem(scheduler.CONFIG, "distributed.scheduler.worker-saturation", float("inf"))
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        open_cluster(Settings.parse({"workers": 1})) as client,
    ):
        client.register_plugin(Poison())
        with pytest.raises(RunError, match=r"1 of 3 fits failed:\nsub-01.*lack of memory"):
            cvdask.fit_bids(study, tmp_path, client=client, **QUICK)
    assert caplog.text.count("tried again on its own") > 1
    assert states(tmp_path) == ["failed", "done", "done"]


def fits_in_memory():
    gc.collect()
    return sum(type(each) is Fit for each in gc.get_objects())


def test_the_work_is_on_the_workers_and_bounded(study, client, tmp_path, monkeypatch):
    active, counts, make_on = set(), [], unit.make_on

    def counted(client, job, *rest, **options):
        active.add(job.layout)
        counts.append(len(active))
        ledger = make_on(client, job, *rest, **options)
        active.remove(job.layout)
        return ledger

    monkeypatch.setattr("cvdask.study.runner.make_on", counted)
    client.get_task_stream()
    before = fits_in_memory()
    cvdask.fit_bids(study, tmp_path, client=client, in_flight=2)
    assert max(counts) == 2
    names = [task["key"][0] for task in client.get_task_stream()]
    for step in ("ingest", "statistics", "posterior", "export", "report"):
        assert any(name.startswith(f"sub03_{step}") and "sub-03_task-tap" in name for name in names)
    assert "sub-03/sub-03_task-tap_report.html" in (tmp_path / "index.html").read_text()
    assert (tmp_path / "sub-03/sub-03_task-tap_report.html").exists()
    until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    until(lambda: fits_in_memory() <= before)


def test_many_subjects_get_one_task_each_and_the_same_maps(
    study, undisturbed, client, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr("cvdask.study.runner.MANY_UNITS", 3)
    caplog.set_level("INFO", "cvdask")
    client.register_plugin(Killer(tmp_path, ["fit"]))
    client.get_task_stream()
    cvdask.fit_bids(study, tmp_path / "out", client=client, **QUICK)
    assert (tmp_path / "fit").exists()
    steps = {task["key"][0].split("-")[0] for task in client.get_task_stream()}
    assert steps == {f"sub0{n}_{step}" for n in (1, 2, 3) for step in ("ingest", "fit")}
    assert_undisturbed(tmp_path / "out", undisturbed)

    brief = {"model": "cv-ssglmm", "iterations": 20, "max_iterations": 20}
    cvdask.fit_bids(study, tmp_path / "brief", client=client, **brief)
    assert len(list(tmp_path.glob("brief/sub-*/*_report.html"))) == 3
    assert caplog.text.count("did not converge within 20") == 3


def test_a_lost_cluster_fails_no_subject(study, client, tmp_path):
    slow = {"model": "cv-ssglmm", "iterations": 10**6}
    with ThreadPoolExecutor() as pool:
        batch = pool.submit(cvdask.fit_bids, study, tmp_path, client=client, **slow)
        until(lambda: any("posterior" in str(key) for key in list(client.futures)))
        client.close()
        with pytest.raises(RunError, match="cluster was lost"):
            batch.result()
    assert set(states(tmp_path)) <= {"interrupted", "waiting"}
    assert not list(tmp_path.glob("sub-*/*maps*"))


@pytest.mark.parametrize("ending", ["stat-probability_statmap.nii.gz", "maps.zarr"])
def test_the_client_is_killed_as_it_replaces_results(study, undisturbed, tmp_path, ending):
    cvdask.fit_bids(study, tmp_path, participant_label=["02", "03"], seed=1, **QUICK)
    script = [sys.executable, "-c", DIE_WHILE_PUBLISHING % QUICK, study, tmp_path, ending]
    assert subprocess.run(script).returncode == -signal.SIGKILL
    assert states(tmp_path) == ["done", "interrupted", "waiting"]
    assert not list(tmp_path.glob("sub-02/*maps.zarr"))
    cvdask.fit_bids(study, tmp_path, **QUICK)
    assert_undisturbed(tmp_path, undisturbed)


def test_a_stopped_batch_leaves_nothing_unfinished(study, tmp_path):
    words = command(study, tmp_path, "--model", "cv-ssglmm", "--iterations", 10**6)
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        next(line for line in job.stdout if "Parcels:" in line)
        assert "running" in states(tmp_path)
        job.terminate()
        assert job.communicate()[1].strip() == "Stopped. No unfinished result was kept."
    assert job.returncode == 1
    assert set(states(tmp_path)) <= {"interrupted", "waiting"}
    assert not list(tmp_path.glob("sub-*/*maps*"))


def test_an_interrupted_batch_waits_for_the_subject_in_work(study, client, tmp_path, monkeypatch):
    ended = threading.Event()

    def interrupted(*_, **__):
        time.sleep(0.1)  # The caller is by then waiting for this thread.
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        time.sleep(1)
        ended.set()
        raise RunError("The tasks were cancelled.")

    monkeypatch.setattr("cvdask.study.runner.make_on", interrupted)
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            cvdask.fit_bids(study, tmp_path, client=client, in_flight=1, **QUICK)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert ended.is_set()


def test_two_jobs_share_one_folder(study, undisturbed, tmp_path):
    words = command(study, tmp_path, "--in-flight", 1)
    jobs = [subprocess.Popen(words, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    said = "".join(job.communicate()[0] for job in jobs)
    assert [job.returncode for job in jobs] == [0, 0]
    assert said.count("_task-tap is done.") == 3
    assert_undisturbed(tmp_path, undisturbed)


def test_a_job_succeeds_though_another_asks_for_its_subject_again(
    study, tmp_path, monkeypatch, caplog
):
    def other_job(out):
        plan = plan_study(study, out, Settings.parse({"seed": 1}))
        request(plan.items, plan.settings)

    monkeypatch.setattr("cvdask.study.batch.write_study_index", other_job)
    assert len(cvdask.fit_bids(study, tmp_path, participant_label="01", **QUICK)) == 1
    assert "another job is about to replace" in caplog.text
    assert states(tmp_path) == ["waiting"] * 3


def test_a_subject_that_another_job_gives_up_is_taken_over(study, undisturbed, tmp_path):
    shutil.copytree(undisturbed, tmp_path, dirs_exist_ok=True)
    for label in ("01", "03"):
        shutil.rmtree(tmp_path / f"sub-{label}")
    batch = threading.Thread(target=cvdask.fit_bids, args=(study, tmp_path), kwargs=QUICK)
    with UnitLock(tmp_path, "sub-01_task-tap").held():
        batch.start()
        until((tmp_path / "sub-03/sub-03_task-tap_maps.zarr").exists)
        assert not (tmp_path / "sub-01").exists()
    batch.join()
    assert_undisturbed(tmp_path, undisturbed)


def assert_failed_for_space(job, out):
    assert job.returncode == 1
    assert "Free some space" in job.stderr
    assert "Traceback" not in job.stderr
    assert "done" not in states(out)
    assert not list(out.glob("sub-*/*"))


def test_a_quota_is_reached(study, undisturbed, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    job = subprocess.run(command(study, tmp_path), capture_output=True, text=True, preexec_fn=limit)
    assert_failed_for_space(job, tmp_path)
    cvdask.fit_bids(study, tmp_path, **QUICK)
    assert_undisturbed(tmp_path, undisturbed)


def test_the_disk_fills_while_maps_are_written(study, undisturbed, tmp_path):
    """The disk is a small file system that only this command sees."""
    disk, out = tmp_path / "disk", tmp_path / "out"
    disk.mkdir()
    mounted = ["unshare", "-rm", "sh", "-c"]
    mount = 'mount -t tmpfs -o size=1200k none "$0"'
    if not shutil.which("unshare") or subprocess.run([*mounted, mount, disk]).returncode:
        pytest.skip("this system lets no user mount a file system")
    script = mount + '; "$@"; status=$?; cp -a "$0" "$0/../out"; exit $status'
    flags = ("--in-flight", 1, "--keep-series", "-w", tmp_path / "work")
    words = [*mounted, script, disk, *command(study, disk, *flags)]
    assert_failed_for_space(subprocess.run(words, capture_output=True, text=True), out)
    failure = json.loads((out / ".cvdask/sub-01_task-tap.json").read_text())
    assert "in ingest_series" not in failure["trace"], "the disk filled before the maps' turn"
    cvdask.fit_bids(study, out, **QUICK)
    assert_undisturbed(out, undisturbed)


@pytest.mark.parametrize(
    "harm", [Path.unlink, lambda path: path.write_bytes(bytes(path.stat().st_size))]
)
def test_a_chunk_that_is_lost_before_the_fit_is_an_error(study, tmp_path, monkeypatch, harm):
    def open_harmed(path, open_store=reduction.open_store):
        with suppress(FileNotFoundError):
            harm(path / "series/c/1/0/0")
        return open_store(path)

    monkeypatch.setattr(reduction, "open_store", open_harmed)
    with pytest.raises(RunError, match="is damaged"):
        cvdask.fit_bids(study, tmp_path, participant_label="01", **QUICK)
    assert not list(tmp_path.glob("sub-*"))
