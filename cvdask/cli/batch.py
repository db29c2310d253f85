"""The commands for a study: `batch` and `status`."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cvdask.cli.console import say
from cvdask.cli.options import Command, setting_flags, settings_from
from cvdask.core.cures import with_homes
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.settings import RUN, Settings, flag, names_of
from cvdask.study import STUDY

if TYPE_CHECKING:
    from cvdask.study.status import Status

LEVELS = ("participant", "group")
_LISTS = ("--participant-label", "--task", "--session")
_SPELLINGS = {f"--{name}": flag(name) for name in names_of(STUDY)} | {
    "--session_label": "--session",
    "--session-label": "--session",
    **dict.fromkeys(("--n_cpus", "--n-cpus", "--nthreads"), "--nprocs"),
}


class BidsApp(Command):
    """A command that takes `--participant_label 01 02`, as a BIDS App does."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Give each label of a list its own flag. Lists come after the two folders."""
        options = [p for p in self.params if isinstance(p, click.Option) and not p.is_flag]
        valued = {name for option in options for name in option.opts}
        words: list[str] = []
        last, wants_value, arguments = "", False, 0
        for word in args:
            if wants_value:
                wants_value = False
            elif word.startswith("-"):
                name, equals, value = word.partition("=")
                last = _SPELLINGS.get(name, name)
                word, wants_value = last + equals + value, last in valued and not equals
            elif last in _LISTS and arguments >= 2 and word not in LEVELS:
                words.append(last)
            else:
                last, arguments = "", arguments + 1
            words.append(word)
        return super().parse_args(ctx, words)


@click.command(cls=BidsApp)
@click.argument("bids_dir")
@click.argument("out_dir")
@click.argument("level", type=click.Choice(LEVELS), default="participant")
@click.option("--dry-run", is_flag=True, help="List what would be done, and write nothing.")
@setting_flags(STUDY)
def batch(bids_dir: str, out_dir: str, level: str, dry_run: bool, **flags: Any) -> int:
    """Fit every subject of a BIDS study, or their group.

    The same command again does only what is missing, or what has changed.

    \b
    cvdask batch study results --participant-label 01 02 --task motor
    cvdask batch study results group --space MNI152NLin2009cAsym
    """
    settings, folders = settings_from(flags, STUDY), (Path(bids_dir), Path(out_dir))
    if dry_run:
        _dry_run(*folders, level, settings)
        return 0

    from cvdask.study.batch import fit_group_level, fit_study
    from cvdask.study.levels import check_group_level

    if level == "group":
        check_group_level(settings)
        for path in fit_group_level(*folders, settings, None, start_cluster=True):
            say(f"Maps: {path}")
        return 0
    return print_outcome(fit_study(*folders, settings, None, start_cluster=True), out_dir)


def print_outcome(statuses: Sequence["Status"], out_dir: str) -> int:
    """Print how a study ended, and give the exit status."""
    from cvdask.study.derivative import INDEX

    if statuses:
        say(f"{_state_counts(statuses)} Index: {Path(out_dir) / INDEX}")
    if all(each.state == "done" for each in statuses):
        return 0
    say(f"Error: not all are done. `cvdask status {out_dir}` gives the causes.", error=True)
    return 1


def _dry_run(bids_dir: Path, out_dir: Path, level: str, settings: Settings) -> None:
    from cvdask.study.batch import check_group, check_planned_group
    from cvdask.study.derivative import source_of
    from cvdask.study.levels import check_group_level, check_participant_level
    from cvdask.study.plan import plan_study
    from cvdask.study.preview import preview
    from cvdask.study.status import study_status

    if level == "group":
        check_group_level(settings)
        if source_of(out_dir.expanduser()):
            _print_statuses(study_status(out_dir.expanduser()))
        for line in [*check_group(bids_dir, out_dir, settings), "Nothing was written."]:
            say(line)
        return
    plan = plan_study(bids_dir, out_dir, settings)
    check_participant_level(plan)
    for line in preview(plan):
        say(line)
    try:
        for line in check_planned_group(plan) if settings.space else ():
            say(line)
    except InputError as error:
        Notes().warn("group-would-fail", f"The group level would fail. {error}")


@click.command(cls=Command)
@click.argument("out_dir")
def status(out_dir: str) -> None:
    """Show the state of each subject of a batch, and why any is not done."""
    from cvdask.study.group.status import group_status
    from cvdask.study.status import extra_status, study_status

    folder = Path(out_dir).expanduser()
    units = study_status(folder)
    extras = [each for unit in units for each in extra_status(unit).values()]
    statuses = units + [each for each in extras if each.state != "done"]
    _print_statuses(statuses)
    for group in group_status(folder, units):
        say(f"Group of {group.name}: {group.state}. {group.cause}")
    if any(each.state not in ("done", "running", "waiting") for each in statuses):
        say("Mend any cause above, and run the batch again: it does only what is missing.")


def _print_statuses(statuses: Sequence["Status"]) -> None:
    width = max((len(each.name) for each in statuses), default=0)
    for each in statuses:
        cause = with_homes(each.cause, names_of(STUDY), {"`cvdask run`": names_of(RUN)})
        say(f"{each.name:{width}}  {each.state:11}  {cause}".rstrip())
    say(_state_counts(statuses))


def _state_counts(statuses: Sequence["Status"]) -> str:
    counts = Counter(each.state for each in statuses)
    return (", ".join(f"{n} {state}" for state, n in sorted(counts.items())) or "Nothing yet") + "."
