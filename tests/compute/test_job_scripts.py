"""The scripts of all four systems, read and run by bash. Only Slurm's meet a real job system."""

import json
import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import dask
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvdask.compute.hpc.config import ClusterConfig
from cvdask.compute.hpc.job_scripts import command_script, worker_script
from cvdask.core.errors import InputError

TABLE = {
    "cores": 4,
    "memory": "8GiB",
    "walltime": "1-02:00:00",
    "jobs": 5,
    "queue": "short",
    "account": "lab",
    "python": [sys.executable, "-Sc", "import sys, json; print(json.dumps(sys.argv[1:]))"],
}
PREFIX = {"slurm": "#SBATCH", "pbs": "#PBS", "sge": "#$", "lsf": "#BSUB"}
HEADERS = {
    "slurm": "-J cvdask|-p short|-A lab|-n 1|--cpus-per-task=4|--mem=8G|-t 26:00:00",
    "pbs": "-N cvdask|-q short|-A lab|-l select=1:ncpus=4:mem=8192MB|-l walltime=26:00:00|-j oe",
    "sge": "-N cvdask|-q short|-P lab|-l h_rt=26:00:00|-cwd|-j y|-S /bin/bash|-pe smp 4"
    "|-l mem_free=2048M",
    "lsf": '-J cvdask|-q short|-P "lab"|-n 4|-R "span[hosts=1]"|-M 8589935|-W 26:00'
    "|-o lsf-%J_%I.out",
}
ARRAYS = {
    "slurm": ("SLURM_ARRAY_TASK_ID", ["--array=1-3%5"]),
    "pbs": ("PBS_ARRAY_INDEX", ["-J 1-3", "-r y"]),
    "sge": ("SGE_TASK_ID", ["-t 1-3", "-tc 5"]),
    "lsf": ("LSB_JOBINDEX", ['-J "cvdask[1-3]%5"']),
}
AWKWARD = 'my study\'s $HOME `pwd` 100%s; "é" *'


def site_of(system, **changes):
    return ClusterConfig.parse(TABLE | {"system": system} | changes, "site.toml")


def directives(script, system):
    prefix = PREFIX[system] + " "
    return [line.removeprefix(prefix) for line in script.splitlines() if line.startswith(prefix)]


def run(script, **environment):
    printed = subprocess.check_output(["bash"], input=script.encode(), env=os.environ | environment)
    return json.loads(printed)


@pytest.mark.parametrize("system", PREFIX)
def test_a_worker_job_asks_for_its_size_and_retires_in_time(system):
    folder = Path("/data", AWKWARD)
    script = worker_script(site_of(system), "tls://127.0.0.1:1", folder, "job7")
    assert directives(script, system) == HEADERS[system].split("|")
    words = run(script)
    after = dict(pairwise(words))
    assert after["cvdask.compute.hpc.job_worker"] == "tls://127.0.0.1:1"
    assert after["--credentials"] == str(folder)
    assert (after["--workers"], after["--memory-limit"]) == ("4", "2.00GiB")
    assert float(after["--lifetime"]) == 26 * 3600 - 600


@pytest.mark.parametrize("system", PREFIX)
def test_each_element_of_an_array_gets_its_own_argument(system):
    index, extra = ARRAYS[system]
    each = ["first", AWKWARD, "last"]
    script = command_script(site_of(system), ["batch"], each)
    header = HEADERS[system].removeprefix("-J cvdask|" if system == "lsf" else "").split("|")
    assert directives(script, system) == header + extra
    for number, argument in enumerate(each, 1):
        assert run(script, **{index: str(number)}) == ["-m", "cvdask", "batch", argument]


def test_one_subject_is_a_plain_job():
    script = command_script(site_of("pbs"), ["batch"], ["only"])
    assert directives(script, "pbs") == HEADERS["pbs"].split("|")
    assert run(script)[-1] == "only"


def test_a_site_can_replace_any_directive():
    site = site_of("sge", omit=["-pe ", "h_rt"], directives=["-pe threads 4"])
    header = directives(command_script(site, []), "sge")
    assert [line for line in header if "-pe" in line or "h_rt" in line] == ["-pe threads 4"]


def test_the_prologue_runs_in_the_users_folder(tmp_path, monkeypatch):
    (tmp_path / AWKWARD).mkdir()
    monkeypatch.chdir(tmp_path / AWKWARD)
    script = command_script(site_of("slurm", prologue=["touch here"]), [])
    monkeypatch.chdir(tmp_path)
    run(script)
    assert (tmp_path / AWKWARD / "here").exists()


@settings(max_examples=15)
@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\n")))
def test_any_text_arrives_as_it_was_given(text):
    script = command_script(site_of("slurm"), [text], ["other", text])
    assert run(script, SLURM_ARRAY_TASK_ID="2")[2:] == [text, text]


def test_a_line_break_cannot_become_a_directive():
    with pytest.raises(InputError, match="line break"):
        command_script(site_of("sge"), ["study\n#$ -q other"])


@pytest.mark.parametrize("system", PREFIX)
def test_the_users_jobqueue_config_does_not_change_a_job(system, tmp_path):
    def scripts():
        site = site_of(system)
        return worker_script(site, "tls://127.0.0.1:1", tmp_path, "job1"), command_script(site, [])

    theirs = {
        **{"job-cpu": 1, "ncpus": 1, "job-mem": "2GB", "mem": 2 * 10**9, "queue": "long"},
        **{"resource-spec": "select=1:ncpus=1", "log-directory": str(tmp_path / "elsewhere")},
        **{"job-extra": ["--mem=1G"], "header-skip": ["-n"], "extra": ["--lifetime", "1m"]},
    }
    expected = scripts()
    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in theirs.items()}):
        assert scripts() == expected
    assert not list(tmp_path.iterdir())


def test_the_users_jobqueue_config_names_the_account_if_the_table_does_not():
    with dask.config.set({"jobqueue.slurm.account": "theirs"}):
        assert "-A theirs" in directives(
            command_script(ClusterConfig.parse({}, "site.toml"), []), "slurm"
        )
