"""The commands for one subject: `run`, and its four steps one at a time."""

from collections import Counter
from pathlib import Path
from typing import Any

import click

from cvdask.cli.console import progress_bar, say
from cvdask.cli.options import Command, setting_flags, settings_from
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import DESIGN, FIT, INGEST, REPORT, RUN, SERIES, TRIALS, Settings

_INGEST = (*SERIES, *DESIGN, *INGEST, "compute")
_FIT = (*DESIGN, *FIT)

_out = click.option("--out", required=True, metavar="DIR", help="The folder for the results.")


def _results_folder(command: Any) -> Any:
    """Later steps take their folder as an argument, or as --out like the first."""
    command = click.option("--out", metavar="DIR", help="The same as DIR.")(command)
    return click.argument("folder", metavar="DIR", required=False)(command)


def _given(folder: str | None, out: str | None) -> Path:
    if (folder is None) == (out is None):
        raise click.UsageError("Give the folder of results, once.", click.get_current_context())
    return Path(folder or out or "")


@click.command(cls=Command)
@_out
@setting_flags(RUN)
def run(out: str, **flags: Any) -> None:
    """Ingest, fit, export and report in one go.

    \b
    cvdask run --mag mag.nii.gz --phase phase.nii.gz --events events.tsv --out results
    """
    run_and_print(ResultPaths(Path(out)), settings_from(flags, RUN))


def run_and_print(layout: ResultPaths, settings: Settings) -> Any:
    """Run all steps, say what was found and where it is, and return the maps."""
    from cvdask.pipeline import steps

    with progress_bar("Parcels") as tell:
        steps.run(layout, settings, start_cluster=True, tell=tell)
    maps = _print_summary(layout)
    if settings.report:
        say(f"Report: {layout.report}")
    return maps


@click.command(cls=Command)
@_out
@setting_flags(_INGEST)
def ingest(out: str, **flags: Any) -> None:
    """Prepare a series and store it, one chunk a parcel.

    The design is stored with it, for `cvdask fit` to use unless it is given another.
    """
    from cvdask.pipeline import steps

    settings, layout = settings_from(flags, _INGEST), ResultPaths(Path(out))
    series = steps.read_series(settings)
    steps.ingest(series, steps.build_design(series, settings), layout, settings)
    say(f"Series: {layout.series}")


@click.command(cls=Command)
@_results_folder
@setting_flags(_FIT)
def fit(folder: str | None, out: str | None, **flags: Any) -> None:
    """Fit a model to the series stored in DIR.

    It uses the stored design, unless --events or --regressor gives another.
    """
    from cvdask.study import revise

    settings = settings_from(flags, _FIT)
    for layout in revise.with_series(_given(folder, out)):
        with progress_bar("Parcels") as tell:
            revise.fit(layout, None, settings, start_cluster=True, tell=tell)
        _print_summary(layout)


@click.command(cls=Command)
@_results_folder
@setting_flags(["output"])
def export(folder: str | None, out: str | None, **flags: Any) -> None:
    """Write the maps in DIR as NIfTI files."""
    from cvdask.study import revise

    written = revise.export(_given(folder, out), None, settings_from(flags, ["output"]).overwrite)
    for place, count in Counter(path.parent for path in written).items():
        say(f"{count} NIfTI files: {place}")


@click.command(cls=Command)
@_results_folder
@setting_flags(REPORT)
def report(folder: str | None, out: str | None, **flags: Any) -> None:
    """Write the HTML report of the maps in DIR."""
    from cvdask.study import revise

    settings = settings_from(flags, REPORT)
    for layout in ResultPaths.all_in(_given(folder, out)):
        revise.report(layout, settings, start_cluster=True)
        say(f"Report: {layout.report}")


@click.command(cls=Command)
@_results_folder
@setting_flags(TRIALS)
def trials(folder: str | None, out: str | None, **flags: Any) -> None:
    """Estimate each event's response in DIR, or each run's with --per-run.

    It writes a 4D NIfTI file with a volume for each event, another for the phase, and a table.
    """
    from cvdask.study import revise

    settings = settings_from(flags, TRIALS)
    for layout in revise.with_events(_given(folder, out)):
        for path in revise.trials(layout, settings, start_cluster=True):
            say(f"Trials: {path}")


def _print_summary(layout: ResultPaths) -> Any:
    from cvdask.core.masked import active_counts
    from cvdask.io.store.maps import read_maps

    maps = read_maps(layout.maps)
    inside = int((maps["parcel"].values >= 0).sum())
    for name, active in zip(maps["condition"].values, active_counts(maps), strict=True):
        say(f"{name}: {active:,} of {inside:,} voxels active ({maps.attrs['model']})")
    say(f"Maps: {layout.maps}")
    return maps
