"""A script that cancels a command's jobs and removes its folders, even if the command is killed.

It acts when its input ends. Each submission holds that input open, and writes the job system's
answer to it, so a job that is accepted after the command's death is cancelled too.
"""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable

Job = tuple[str, str | None]
"""An id and a cluster: ids are unique only within a cluster."""


def submitting(command: str, descriptor: int) -> list[str]:
    """`command`, made to give its answer to the watchdog's input before its own output."""
    script = 'said=$("$1"); printf "job %s\\0" "$said" > "$2"; printf "%s\\n" "$said"'
    return ["/bin/sh", "-c", script, "sh", command, f"/dev/fd/{descriptor}"]


def removal(folder: os.PathLike[str]) -> bytes:
    """What to write to the watchdog's input, to have a folder removed."""
    return b"folder " + os.fsencode(folder) + b"\0"


def job_in(answer: str, pattern: str) -> Job | None:
    """The job that the answer to a submission names."""
    match = re.search(pattern, answer, re.MULTILINE)
    return (match[1], match.groupdict().get("cluster")) if match else None


def by_cluster(jobs: Iterable[Job]) -> dict[tuple[str, ...], list[Job]]:
    """The jobs, by the options that address their cluster."""
    clusters: dict[tuple[str, ...], list[Job]] = {}
    for job in jobs:
        clusters.setdefault((f"--clusters={job[1]}",) if job[1] else (), []).append(job)
    return clusters


def cancelling(command: str, jobs: Iterable[Job]) -> list[list[str]]:
    """The command lines that cancel these jobs."""
    return [
        [command, *options, *(number for number, _ in own)]
        for options, own in by_cluster(jobs).items()
    ]


def _watch(pattern: str, cancel: str) -> None:
    heard = [each.partition(" ") for each in os.fsdecode(sys.stdin.buffer.read()).split("\0")]
    jobs = [job_in(text, pattern) for kind, _, text in heard if kind == "job"]
    try:
        for line in cancelling(cancel, filter(None, jobs)):
            subprocess.run(line, check=False)
    finally:
        for folder in (text for kind, _, text in heard if kind == "folder"):
            shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(*sys.argv[1:])
