"""Job scripts for Slurm, PBS, SGE and LSF, built on dask-jobqueue's.

No path stands in a directive, where each system quotes in its own way: a job is submitted from
the folder of the logs, and changes to the user's folder itself.
"""

import math
import shlex
import signal
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

import dask
import yaml

from cvdask.compute.hpc.config import ClusterConfig
from cvdask.compute.resources import ONE_THREAD
from cvdask.core.errors import InputError
from cvdask.version import __version__

_INHERITED_KEYS = ("queue", "account", "project", "interface", "local-directory", "lsf-units")
"""What a user's jobqueue.yaml may add where [cluster] is silent. It never sizes a job."""


def _job_class(system: str) -> Any:
    """On its import, dask-jobqueue makes Ctrl-C a silent exit with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    module = import_module(f"dask_jobqueue.{system}")
    signal.signal(signal.SIGINT, handler)
    return getattr(module, f"{system.upper()}Job")


@dataclass(frozen=True)
class System:
    """What differs between job systems, beyond what dask-jobqueue knows."""

    job: Any
    """dask-jobqueue's class, which has the header and the commands to submit and cancel."""
    account: str
    """dask-jobqueue's name for the account."""
    directives: tuple[str, ...]
    array: tuple[str, ...]
    index: str
    """The variable that holds an array element's number."""
    submitted: str
    """The pattern of the job's id in the answer to a submission, and of its `cluster`."""
    listing: tuple[str, ...]
    """The command that lists the user's jobs, each on a line that starts with its id."""

    @property
    def limits_arrays(self) -> bool:
        """Whether an array can say how many of its elements may run at once."""
        return any("{jobs}" in directive for directive in self.array)


SYSTEMS = {
    "slurm": System(
        _job_class("slurm"),
        "account",
        directives=(),
        array=("--array=1-{count}%{jobs}",),
        index="SLURM_ARRAY_TASK_ID",
        submitted=r"^(?:Submitted batch job )?(\d+)(?:$|(?:;| on cluster )(?P<cluster>\S+))",
        listing=("squeue", "--all", "--noheader", "--format=%F %T %r", "--user={user}"),
    ),
    "pbs": System(
        _job_class("pbs"),
        "account",
        directives=("-j oe",),
        array=("-J 1-{count}", "-r y"),  # OpenPBS 20 takes no limit after the range.
        index="PBS_ARRAY_INDEX",
        submitted=r"^(\d+(?:\[\])?)(?:$|\.)",
        listing=("qstat", "-u", "{user}"),
    ),
    "sge": System(
        _job_class("sge"),
        "project",
        directives=("-S /bin/bash", "-pe smp {cores}", "-l mem_free={megabytes_each}M"),
        array=("-t 1-{count}", "-tc {jobs}"),
        index="SGE_TASK_ID",
        submitted=r"^Your job(?:-array)? (\d+)",
        listing=("qstat", "-u", "{user}"),
    ),
    "lsf": System(
        _job_class("lsf"),
        "project",
        directives=("-o lsf-%J_%I.out",),
        array=('-J "cvdask[1-{count}]%{jobs}"',),
        index="LSB_JOBINDEX",
        submitted=r"^Job <(\d+)>",
        listing=("bjobs", "-w"),
    ),
}


def worker_script(site: ClusterConfig, scheduler: str, credentials: Path, name: str) -> str:
    """A job of one worker a core, which hand over their results and leave before the wall time."""
    arguments = [
        *("--workers", str(site.cores), "--lifetime", f"{site.walltime - site.margin:.1f}"),
        *("--credentials", str(credentials), "--version", __version__),
    ]
    threads = "export " + " ".join(f"{name}={count}" for name, count in ONE_THREAD.items())
    return _job(
        site,
        scheduler=shell([scheduler]),
        name=name,
        interface=site.interface,
        worker_command="cvdask.compute.hpc.job_worker",
        worker_extra_args=[shell(arguments)],
        death_timeout=20,
        job_script_prologue=[*_prologue(site), threads],
    ).job_script()


def command_script(
    site: ClusterConfig,
    arguments: Sequence[str],
    each: Sequence[str] = (),
    status_file: Path | None = None,
) -> str:
    """A job that runs `cvdask` with `arguments`; with `each`, an array that adds one of those.

    It leaves its exit status in `status_file`, since not every site keeps accounts of ended jobs.
    """
    lines = _prologue(site)
    command = shell([*site.python, "-m", "cvdask", *arguments])
    if len(each) > 1:
        lines += ["each=(", *(f"  {shell([argument])}" for argument in each), ")"]
        command += f' "${{each[{SYSTEMS[site.system].index} - 1]}}"'
    elif each:  # PBS has no arrays of one.
        command += " " + shell(each)
    if status_file:
        command += f"\nstatus=$?; echo $status > {shell([str(status_file)])}; exit $status"
    job = _job(site, len(each), scheduler="", name="cvdask")
    return "\n".join([job.shebang, "", job.job_header, *lines, command, ""])


def shell(words: Iterable[str]) -> str:
    """Quote words for a job script."""
    words = list(words)
    for word in words:
        if set(word) & set("\0\r\n"):  # Even in quotes, a new line could be read as a directive.
            raise InputError(f"{word!r} holds a line break, which no job script can. Remove it.")
    return shlex.join(words)


def _prologue(site: ClusterConfig) -> list[str]:
    return ["", f"cd {shell([str(Path.cwd())])}", *site.prologue]


def _job(site: ClusterConfig, count: int = 1, **options: Any) -> Any:
    system = SYSTEMS[site.system]
    megabytes = math.ceil(site.memory / site.cores / 2**20)
    sizes = {"count": count, "jobs": site.jobs, "cores": site.cores, "megabytes_each": megabytes}
    ours = [text.format(**sizes) for text in system.directives + system.array * (count > 1)]
    ours = [text for text in ours if not any(word in text for word in site.omit)]
    renamed = ["#BSUB -J"] if count > 1 else []  # LSF's arrays go by the job's name.
    with dask.config.set({f"jobqueue.{site.system}": _jobqueue_config(site.system)}):
        return system.job(
            job_name="cvdask",
            cores=site.cores,
            processes=site.cores,
            memory=site.memory,
            walltime=_walltime(site),
            queue=site.queue,
            python=shell(site.python),
            shebang="#!/bin/bash -l" if site.prologue else "#!/bin/bash",  # `module` needs a login.
            job_extra_directives=[*ours, *site.directives],
            job_directives_skip=[*site.omit, *renamed],
            **{system.account: site.account},
            **options,
        )


def _jobqueue_config(system: str) -> dict[str, Any]:
    """dask-jobqueue's own defaults: it would let the user's config override a job's size."""
    defaults = yaml.safe_load((files("dask_jobqueue") / "jobqueue.yaml").read_text())
    inherited = {key: dask.config.get(f"jobqueue.{system}.{key}", None) for key in _INHERITED_KEYS}
    return defaults["jobqueue"][system] | inherited


def _walltime(site: ClusterConfig) -> str:
    if site.system == "lsf":
        return "{:02}:{:02}".format(*divmod(math.ceil(site.walltime / 60), 60))
    minutes, seconds = divmod(site.walltime, 60)
    return "{:02}:{:02}:{:02}".format(*divmod(minutes, 60), seconds)
