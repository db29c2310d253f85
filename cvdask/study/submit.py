"""A study through a site's job system: on autoscaled workers, or as an array of subjects."""

import math
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from cvdask.compute.hpc.autoscaler import open_autoscaled
from cvdask.compute.hpc.config import ClusterConfig
from cvdask.compute.hpc.job_queue import JobQueue, TooManyJobsError, check_system
from cvdask.compute.hpc.job_scripts import SYSTEMS, command_script, worker_script
from cvdask.core.errors import InputError, RunError
from cvdask.core.notes import log
from cvdask.core.settings import Settings, arguments
from cvdask.study import STUDY
from cvdask.study.batch import (
    check_group,
    check_planned_group,
    fit_group_level,
    fit_study,
    in_flight,
)
from cvdask.study.derivative import BOOKKEEPING, LOGS, removing_leftovers
from cvdask.study.index import write_study_index
from cvdask.study.levels import taken_by
from cvdask.study.locks import FAILED
from cvdask.study.ownership import adopt_folder
from cvdask.study.plan import StudyPlan, plan_study
from cvdask.study.runner import fail_hopeless, request
from cvdask.study.spaces import Source
from cvdask.study.status import DONE, Status, study_status

_ARRAY_ROUNDS = 3
_LARGEST_ARRAY = 1000
"""The most that Slurm (MaxArraySize) and LSF take by default."""


def _asks_for_a_group(settings: Settings) -> bool:
    return bool(settings.space or settings.assume_aligned or settings.formula or settings.analysis)


def _suits_a_group(plan: StudyPlan) -> bool:
    """Whether this is a whole study, and anything can bring its subjects to one space."""
    settings = plan.settings
    if settings.participant_label or len(plan.subjects) < 2:
        return False
    declared = any("space" in item.unit.entities for item in plan.items)
    if declared or _asks_for_a_group(settings):
        return True
    with suppress(InputError):  # Such a series fails by itself.
        units = (item.unit for item in plan.items if not item.unit.problem)
        if not any(Source.planned(unit).unregistered for unit in units):
            return True
    log.info("Not all series can be registered. For a group, add --space or --assume-aligned.")
    return False


@dataclass(frozen=True)
class Submission:
    """A study and where to run it. `level` is "participant", "group", or None for both."""

    plan: StudyPlan
    site: ClusterConfig
    level: str | None

    @classmethod
    def of(
        cls,
        bids_dir: Path,
        out_dir: Path,
        settings: Settings,
        site: ClusterConfig,
        level: str | None,
    ) -> "Submission":
        """Check what can be checked before anything waits in a queue. It writes nothing."""
        if settings.scheduler or settings.credentials:
            raise InputError(
                "`submit` starts its own scheduler. Remove --scheduler and --credentials, "
                "or use `cvdask batch`."
            )
        if workers := settings.workers:
            jobs = min(site.jobs, math.ceil(workers / min(workers, site.cores)))
            site = replace(site, jobs=jobs, cores=min(workers, site.cores))
        plan = plan_study(bids_dir, out_dir, settings)
        return cls(plan, site, level or (None if _suits_a_group(plan) else "participant"))

    @property
    def _array_size(self) -> int:
        """Where an array can't limit its running elements, it holds no more than may run."""
        limited = SYSTEMS[self.site.system].limits_arrays
        return _LARGEST_ARRAY if limited else min(_LARGEST_ARRAY, self.site.jobs)

    def check_group(self) -> list[str]:
        """Refuse a group that was asked for and would fail. Gives a line on each group."""
        plan = self.plan
        if self.level == "group":
            return check_group(plan.bids_dir, plan.out_dir, plan.settings)
        asked = _asks_for_a_group(plan.settings)
        return check_planned_group(plan) if self.level is None and asked else []

    def scripts(self) -> Iterator[tuple[str, str]]:
        """Each kind of job: what it is for, and its script."""
        if self.site.mode == "workers":
            credentials = self.plan.out_dir / LOGS / "CREDENTIALS"
            script = worker_script(self.site, "tls://HOST:PORT", credentials, "job1")
            yield f"Workers: up to {self.site.jobs} such jobs, as the work needs them", script
            return
        if self.level != "group":
            for start in range(0, len(self.plan.subjects), self._array_size):
                subjects = self.plan.subjects[start : start + self._array_size]
                yield "The subjects, less any that are done", self._array_script(subjects)
        if self.level != "participant":
            yield "The group, once all subjects are done", self._group_script(self._status_file())

    def run(self) -> list[Status]:
        """Fit what is missing, and say how each selected unit then stands."""
        plan = self.plan
        check_system(self.site)
        list(self.scripts())  # What no script can hold is refused before anything is written.
        adopt_folder(plan.bids_dir, plan.out_dir)
        (plan.out_dir / LOGS).mkdir(exist_ok=True)
        log.info("The jobs' logs go to %s.", plan.out_dir / LOGS)
        with removing_leftovers(plan.out_dir), JobQueue(self.site, plan.out_dir / LOGS) as queue:
            if self.site.mode == "array":
                return self._levels(lambda: self._array(queue), lambda: self._group_job(queue))
            most = in_flight(replace(plan.settings, workers=self.site.jobs * self.site.cores))
            study = (
                plan.bids_dir,
                plan.out_dir,
                replace(plan.settings, workers=None, in_flight=most),
            )
            with open_autoscaled(queue) as client:
                return self._levels(
                    lambda: fit_study(*study, client, checked=True),
                    lambda: fit_group_level(*study, client),
                )

    def _levels(
        self, subjects: Callable[[], list[Status]], group: Callable[[], object]
    ) -> list[Status]:
        if self.level == "group":
            group()
            return []
        statuses = subjects()
        if self.level is None and any(status.state != DONE for status in statuses):
            log.warning("The group is not fitted, since not all subjects are done.")
        elif self.level is None:
            try:
                group()
            except InputError as error:
                settings = self.plan.settings
                if settings.space or settings.assume_aligned:
                    raise
                log.warning("There are no group maps. %s", error)  # As in space-T1w.
        return statuses

    def _array(self, queue: JobQueue) -> list[Status]:
        """Subjects whose job was cut short go again. Those that failed would only fail again."""
        plan = self.plan
        names = [item.unit.name for item in plan.items]
        wanted = fail_hopeless(request(plan.items, plan.settings), plan.settings)
        left = [item.unit.entities["sub"] for item in wanted]
        for _ in range(_ARRAY_ROUNDS):
            if not (subjects := list(dict.fromkeys(left))):
                break
            places = self._run_arrays(queue, subjects)
            statuses = study_status(plan.out_dir, names)
            left = [each.entities["sub"] for each in statuses if each.state not in (DONE, FAILED)]
            if cut_short := [subject for subject in left if subject in places]:
                job, element = places[cut_short[0]]
                last = queue.last_log_line(job, element)
                log.warning("Job %s ended before sub-%s was done. %s", job, cut_short[0], last)
        write_study_index(plan.out_dir)
        return study_status(plan.out_dir, names)

    def _run_arrays(self, queue: JobQueue, subjects: list[str]) -> dict[str, tuple[str, int]]:
        """Fit the subjects in arrays that the site accepts, and give each one's job and element.

        Arrays take turns, so that no more than `site.jobs` subjects run at once.
        """
        places: dict[str, tuple[str, int]] = {}
        size = self._array_size
        queued: deque[str] = deque()
        while part := subjects[len(places) : len(places) + size]:
            if len(queued) >= max(1, self.site.jobs // size):
                queue.wait(queued.popleft())
            try:
                job = queue.submit(self._array_script(part))
            except TooManyJobsError:
                if queued:
                    queue.wait(queued.popleft())
                elif len(part) > 1:
                    size = math.ceil(len(part) / 2)
                    log.info("The site takes no array of %d. Trying %d.", len(part), size)
                else:
                    raise
                continue
            log.info("Job %s fits %d subject(s). `cvdask status` follows them.", job, len(part))
            places |= {subject: (job, element) for element, subject in enumerate(part, 1)}
            queued.append(job)
        for job in queued:
            queue.wait(job)
        return places

    def _group_job(self, queue: JobQueue) -> None:
        path = self._status_file()
        job = queue.submit(self._group_script(path))
        log.info("Job %s fits the group.", job)
        queue.wait(job)
        status = path.read_text().strip() if path.exists() else "none"
        path.unlink(missing_ok=True)
        if status != "0":
            error = InputError if status == "2" else RunError
            raise error(f"The group's job did not succeed. {queue.last_log_line(job)}")

    def _status_file(self) -> Path:
        return self.plan.out_dir / BOOKKEEPING / f"exit-status-{uuid.uuid4().hex}"

    def _array_script(self, subjects: Sequence[str]) -> str:
        words = self._batch("participant", replace(self.plan.settings, participant_label=()))
        return command_script(self.site, words, [f"--participant-label={s}" for s in subjects])

    def _group_script(self, status_file: Path) -> str:
        return command_script(self.site, self._batch("group", self.plan.settings), (), status_file)

    def _batch(self, level: str, settings: Settings) -> list[str]:
        """The settings go as flags: the config file might be edited while the job waits."""
        wanted = settings.given.intersection(taken_by(level))
        given = {k: v for k, v in settings.record(STUDY).items() if k in wanted}
        flags = arguments(given | {"workers": self.site.cores})
        return ["batch", str(self.plan.bids_dir), str(self.plan.out_dir), level, *flags]
