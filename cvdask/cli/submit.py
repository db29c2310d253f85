"""The command that sends a study to a job system."""

from pathlib import Path
from typing import Any

import click

from cvdask.batch import STUDY
from cvdask.cli.batch import BidsApp, tally
from cvdask.cli.console import say
from cvdask.cli.options import setting_flags, settings_from
from cvdask.errors import InputError


@click.command(cls=BidsApp)
@click.argument("bids_dir")
@click.argument("out_dir")
@click.argument("level", type=click.Choice(["participant", "group"]), required=False)
@click.option("--dry-run", is_flag=True, help="Print the job scripts, and submit nothing.")
@setting_flags(STUDY)
def submit(bids_dir: str, out_dir: str, level: str | None, dry_run: bool, **flags: Any) -> int:
    """Fit a BIDS study and its group on Slurm, PBS, SGE or LSF.

    The [cluster] table of --config describes the jobs. The command runs until the study is done;
    if it is stopped, it cancels its jobs.

    \b
    cvdask submit study results --config site.toml --dry-run
    """
    if flags["config"] is None:
        raise InputError("Give --config FILE, with a [cluster] table that describes the jobs.")

    from cvdask.batch.derivative import INDEX
    from cvdask.batch.submit import Submission
    from cvdask.compute.site import Site
    from cvdask.io.config import CLUSTER, read_config

    settings = settings_from(flags, STUDY)
    site = Site.parse(read_config(flags["config"]).get(CLUSTER), flags["config"])
    submission = Submission.of(Path(bids_dir), Path(out_dir), settings, site, level)
    if dry_run:
        for purpose, script in submission.scripts():
            say(f"# ---- {purpose}\n{script}")
        return 0
    statuses = submission.run()
    if statuses:
        say(f"{tally(statuses)} Index: {Path(out_dir) / INDEX}")
    if all(each.state == "done" for each in statuses):
        return 0
    say(f"Error: not all are done. `cvdask status {out_dir}` gives the causes.", error=True)
    return 1
