"""One command's jobs in a site's queue: submitted, polled, and cancelled when it ends."""

import getpass
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Self

from cvdask.compute.hpc import watchdog
from cvdask.compute.hpc.config import ClusterConfig
from cvdask.compute.hpc.job_scripts import SYSTEMS, shell
from cvdask.core.errors import InputError, RunError
from cvdask.core.notes import log

_RUNNING = {"RUNNING", "R", "B", "r", "RUN"}
_ANSWER_SECONDS = 120
_LEAVE_SECONDS = 20
_FIRST_WARNING_SECONDS = 30
_TOO_MANY = re.compile(r"array|more than \d+ tasks|MaxSubmit|submit limit|job limit", re.IGNORECASE)
_OVERRIDES = {
    "TIMELIMIT": "-t",
    "MEM_PER_NODE": "--mem",
    "MEM_PER_CPU": "--mem",
    "PARTITION": "-p",
    "ACCOUNT": "-A",
}
"""SBATCH_ variables, which would win over these directives of a script."""
_MISLEADING = ("SQUEUE_", "SCANCEL_", "SBATCH_ARRAY_INX", "SBATCH_OUTPUT", "SBATCH_ERROR")
"""Variables that would hide jobs from the listing, spare them, or move their logs."""


class TooManyJobsError(InputError):
    """The site refused a job because of its array's size, or the number of the user's jobs."""


def check_system(site: ClusterConfig) -> None:
    """Refuse a machine that cannot reach the site's job system."""
    system = SYSTEMS[site.system]
    for command in (system.job.submit_command, system.job.cancel_command, system.listing[0]):
        if not shutil.which(command):
            raise InputError(
                f"There is no `{command}` on this machine. Submit from a login node of the "
                f"{site.system} cluster, or correct `system` in [cluster]."
            )


def _environment(script: str = "") -> dict[str, str]:
    """The user's variables, less those that would undo `script` or the polling of its job."""
    overriding = [
        f"SBATCH_{name}" for name, flag in _OVERRIDES.items() if f"#SBATCH {flag}" in script
    ]
    dropped = (*_MISLEADING, *overriding)
    return {name: value for name, value in os.environ.items() if not name.startswith(dropped)}


class JobQueue:
    """A context manager. Its jobs write their logs to `logs`, and are cancelled at its end."""

    def __init__(self, site: ClusterConfig, logs: Path) -> None:
        self.site, self.logs = site, logs
        self._system = SYSTEMS[site.system]
        self._jobs: dict[str, list[str]] = {}
        self._submitted: dict[str, watchdog.Job] = {}
        """By the job's name."""
        self._born = self._listed = self._served = time.monotonic()
        self._warn_after: float = _FIRST_WARNING_SECONDS

    def __enter__(self) -> Self:
        rules = [self._system.submitted, self._system.job.cancel_command]
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", watchdog.__file__, *rules],
            env=_environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        assert self._watchdog.stdin is not None
        self._to_watchdog = self._watchdog.stdin.fileno()
        # No signal interrupts this thread between a submission and the note of its id.
        self._submitter = ThreadPoolExecutor(1)
        return self

    def __exit__(self, *_: object) -> None:
        self._submitter.shutdown(cancel_futures=True)
        self._watchdog.communicate()
        deadline = time.monotonic() + _LEAVE_SECONDS
        while self._jobs and time.monotonic() < deadline:
            time.sleep(0.5)
            self._list()
        if self._jobs:
            lines = "; ".join(map(shell, self._cancelling(self._jobs)))
            log.warning("Jobs are still listed. If they stay: %s", lines)

    def remove_at_end(self, folder: Path) -> None:
        """Have a folder removed when the jobs are cancelled."""
        os.write(self._to_watchdog, watchdog.removal(folder.absolute()))

    def submit(self, script: str) -> str:
        """Queue a script, and give the job's name: its id, and any cluster that it went to."""
        return self._submitter.submit(self._submit, script).result()

    def _submit(self, script: str) -> str:
        command = self._system.job.submit_command
        line = watchdog.submitting(command, self._to_watchdog)
        answer = self._call(line, script, (self._to_watchdog,))
        found = watchdog.job_in(answer.stdout, self._system.submitted)
        if not found:
            said = " ".join((answer.stderr + answer.stdout).split())
            raise (TooManyJobsError if _TOO_MANY.search(said) else InputError)(
                f"{command} refused the job ({said:.400}). Correct the [cluster] table; "
                "--dry-run prints the script."
            )
        job = " on ".join(filter(None, found))
        self._submitted[job] = found
        self._jobs[job] = [f"{job} submitted"]
        return job

    def _cancelling(self, jobs: Iterable[str]) -> list[list[str]]:
        found = [self._submitted[job] for job in jobs]
        return watchdog.cancelling(self._system.job.cancel_command, found)

    def cancel(self, job: str) -> None:
        """End a job, if it has not ended."""
        self._call(self._cancelling([job])[0])

    def alive(self) -> set[str]:
        """The jobs that wait or run. The longer a study takes, the less often the site is asked."""
        now = time.monotonic()
        if now - self._listed >= min(30, max(1, (now - self._born) / 30)):
            self._list()
        return set(self._jobs)

    def wait(self, job: str) -> None:
        """Block until a job, or every element of an array, has left the queue."""
        self._served = time.monotonic()
        while job in self.alive():
            self.track_wait(any(_RUNNING & set(line.split()) for line in self._jobs[job]))
            time.sleep(0.25)

    def track_wait(self, served: bool) -> None:
        """Time how long work has had no worker: warn at intervals, and raise after `max_wait`."""
        now = time.monotonic()
        if served:
            self._served, self._warn_after = now, _FIRST_WARNING_SECONDS
        waited = now - self._served
        if waited < min(self._warn_after, self.site.max_wait):
            return
        lines = "; ".join([line for lines in self._jobs.values() for line in lines][:3])
        news = f"No worker has arrived in {waited:.0f} s. The queue says: {lines or 'no job'}."
        if waited >= self.site.max_wait:
            raise RunError(f"{news} In [cluster], ask for smaller jobs, or raise max_wait.")
        log.warning("%s Still waiting.", news)
        self._warn_after *= 2

    def last_log_line(self, job: str, element: int = 1) -> str:
        """The end of the log of a job, or of one element of an array, with its path."""
        digits = self._submitted[job][0].removesuffix("[]")
        number = re.compile(rf"(-|\.o){digits}([._](0|{element}))?(\.out)?$")
        with suppress(OSError, ValueError, IndexError):
            found = (path for path in self.logs.iterdir() if number.search(path.name))
            path = max(found, key=lambda path: path.stat().st_mtime)
            last = path.read_text(errors="replace").strip().splitlines()[-1]
            return f"{path} ends with: {last:.300}"
        return f"Job {job} left no message in {self.logs}"

    def _list(self) -> None:
        listing = [word.format(user=getpass.getuser()) for word in self._system.listing]
        listed: dict[str, list[str]] = {}
        names = {self._submitted[job]: job for job in self._jobs}
        for options, own in watchdog.by_cluster(names).items():
            jobs = {job[0]: names[job] for job in own}
            answer = self._call([*listing, *options])
            if answer.returncode and "No unfinished job" not in answer.stderr:
                # A controller that does not answer has not lost the jobs.
                listed |= {job: self._jobs[job] for job in jobs.values()}
                continue
            for line in answer.stdout.splitlines():
                if (match := re.match(r"\s*(\d+(?:\[\])?)", line)) and match[1] in jobs:
                    listed.setdefault(jobs[match[1]], []).append(" ".join(line.split()))
        self._jobs, self._listed = listed, time.monotonic()

    def _call(
        self, command: Sequence[str], text: str = "", kept_open: Sequence[int] = ()
    ) -> subprocess.CompletedProcess[str]:
        with subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            errors="surrogateescape",
            cwd=self.logs,
            env=_environment(text),
            start_new_session=True,
            pass_fds=kept_open,
        ) as process:
            try:
                said = process.communicate(text, _ANSWER_SECONDS)
            except subprocess.TimeoutExpired:
                said = "", f"no answer in {_ANSWER_SECONDS} s"
            finally:
                if process.poll() is None:  # With its children, which would hold the watchdog up.
                    os.killpg(process.pid, signal.SIGKILL)
        return subprocess.CompletedProcess(command, process.returncode, *said)
