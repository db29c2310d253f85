"""The queue against stand-ins that answer as PBS, SGE and LSF do. Slurm is tested for real."""

import os
import re
import subprocess
import sys
import time

import pytest

from cvdask.compute.hpc import job_queue
from cvdask.compute.hpc.config import ClusterConfig
from cvdask.compute.hpc.job_queue import JobQueue, check_system
from cvdask.core.errors import InputError, RunError
from cvdask.core.settings import Settings
from cvdask.study.submit import Submission
from tests.compute.processes import until
from tests.study.studies import write_study

PBS_HEAD = "\nhead1:\nJob ID     Username Queue Jobname SessID NDS TSK Memory Time  S Time\n-----\n"
SGE_HEAD = "job-ID  prior   name   user state submit/start at     queue slots ja-task-ID\n-----\n"
LSF_HEAD = "JOBID   USER    STAT  QUEUE      FROM_HOST   EXEC_HOST   JOB_NAME   SUBMIT_TIME\n"
ANSWERS = [
    ("pbs", "41.head1", PBS_HEAD + "41.head1 me workq cvdask -- 1 4 8gb 01:00 Q --", "41"),
    ("pbs", "41[].head1", PBS_HEAD + "41[].head1 me workq cvdask -- 1 4 8gb 01:00 Q --", "41[]"),
    (
        "sge",
        'Your job-array 41.1-3:1 ("cvdask") has been submitted',
        SGE_HEAD + "     41 0.00000 cvdask me qw 01/02/2026 10:00:00 4 1-3:1",
        "41",
    ),
    (
        "lsf",
        "Memory reservation is (MB): 8192\nJob <41> is submitted to queue <short>.",
        LSF_HEAD + "41      me  PEND  short  login1  -  cvdask[1]  Jan  2 10:00",
        "41",
    ),
]


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Install commands that print the given answers, and note in files what they were given."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def install(submitted, listing):
        (tmp_path / "submitted").write_text(submitted + "\n")
        (tmp_path / "listing").write_text(listing + "\n410 another job of the user's R\n")
        bodies = {
            ("qsub", "bsub"): "cat > script; cat submitted",
            ("qstat", "bjobs"): "cat listing",
            ("qdel", "bkill"): 'echo "$@" >> cancelled; : > listing',
        }
        for names, body in bodies.items():
            for name in names:
                (tmp_path / name).write_text(f'#!/bin/sh\ncd "$(dirname "$0")"\n{body}\n')
                (tmp_path / name).chmod(0o755)

    return install


@pytest.mark.parametrize(("system", "submitted", "listing", "expected"), ANSWERS)
def test_a_job_that_never_starts_is_named_and_cancelled(
    tmp_path, stand_in, system, submitted, listing, expected
):
    stand_in(submitted, listing)
    site = ClusterConfig.parse({"system": system, "max_wait": "00:00:01"}, "site.toml")
    check_system(site)
    with pytest.raises(RunError) as raised, JobQueue(site, tmp_path) as queue:
        queue.wait(job := queue.submit("the script"))
    assert job == expected
    assert " ".join(listing.splitlines()[-1].split()) in str(raised.value)
    assert (tmp_path / "script").read_text() == "the script"
    assert (tmp_path / "cancelled").read_text() == f"{expected}\n"


def test_a_controller_that_does_not_answer_has_not_ended_the_job(tmp_path, stand_in):
    stand_in(*ANSWERS[0][1:3])
    with JobQueue(ClusterConfig.parse({"system": "pbs"}, "site.toml"), tmp_path) as queue:
        job = queue.submit("")
        (tmp_path / "listing").unlink()
        time.sleep(1)
        assert queue.alive() == {job}


def test_a_job_that_is_accepted_after_the_commands_death_is_cancelled(tmp_path, stand_in):
    stand_in(*ANSWERS[0][1:3])
    kill = "kill -9 $SUBMITTER; while [ ! -e dead ]; do sleep 0.05; done"
    (tmp_path / "qsub").write_text(f"#!/bin/sh\n{kill}; sleep 0.3; cat submitted\n")
    program = (
        "import os, pathlib; from cvdask.compute.hpc.job_queue import ClusterConfig, JobQueue\n"
        "os.environ['SUBMITTER'] = str(os.getpid())\n"
        "with JobQueue(ClusterConfig.parse({'system': 'pbs'}, ''), pathlib.Path()) as queue:\n"
        "    queue.submit('')"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -9
    (tmp_path / "dead").touch()
    until(lambda: (tmp_path / "listing").read_text() == "", 30)
    assert (tmp_path / "cancelled").read_text() == "41\n"


def test_a_submission_that_hangs_is_given_up(tmp_path, stand_in, monkeypatch):
    stand_in("", "")
    (tmp_path / "qsub").write_text("#!/bin/sh\nsleep 600\n")
    monkeypatch.setattr(job_queue, "_ANSWER_SECONDS", 0.5)
    queue = JobQueue(ClusterConfig.parse({"system": "pbs"}, "site.toml"), tmp_path)
    with pytest.raises(InputError, match="no answer"), queue:
        queue.submit("")


def test_a_refusal_is_passed_on(tmp_path, stand_in):
    stand_in("qsub: Unknown queue 12", "")
    queue = JobQueue(ClusterConfig.parse({"system": "pbs"}, "site.toml"), tmp_path)
    with pytest.raises(InputError, match="Unknown queue 12"), queue:
        queue.submit("")
    assert not (tmp_path / "cancelled").exists()


def test_a_machine_without_the_job_system_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="no `sbatch`"):
        check_system(ClusterConfig.parse({}, "site.toml"))


def test_jobs_are_followed_and_cancelled_on_their_own_clusters(tmp_path, monkeypatch):
    """Real Slurm needs a database for several clusters. Here each is a file of its jobs."""
    choose = "at=home; for word; do case $word in --clusters=*) at=${word#*=};; esac; done"
    bodies = {
        "sbatch": 'at=$(cat); echo "7 RUNNING None" > $at; '
        'echo "Submitted batch job 7 on cluster $at"',
        "squeue": f'{choose}; echo "CLUSTER: $at"; cat $at',
        "scancel": f'{choose}; [ "$2" = 7 ] && : > $at',
    }
    for name, body in bodies.items():
        (tmp_path / name).write_text(f'#!/bin/sh\ncd "$(dirname "$0")"\n{body}\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "home").write_text("7 RUNNING None\n")
    with JobQueue(ClusterConfig.parse({}, "site.toml"), tmp_path) as queue:
        big, small = queue.submit("big"), queue.submit("small")
        queue.cancel(small)
        time.sleep(1)
        assert queue.alive() == {big} == {"7 on big"}
    assert (tmp_path / "big").read_text() == ""
    assert (tmp_path / "home").read_text() == "7 RUNNING None\n"


def test_pbs_arrays_hold_no_more_subjects_than_may_run_at_once(tmp_path):
    write_study(tmp_path / "study", 5)
    site = ClusterConfig.parse({"system": "pbs", "mode": "array", "jobs": 3}, "site.toml")
    submission = Submission.of(
        tmp_path / "study", tmp_path / "out", Settings(), site, "participant"
    )
    ranges = [re.search("#PBS -J (.*)", script)[1] for _, script in submission.scripts()]
    assert ranges == ["1-3", "1-2"]
