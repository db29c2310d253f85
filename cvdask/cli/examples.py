"""The commands that need no data: `simulate` and `demo`."""

from pathlib import Path
from typing import Any

import click

from cvdask.cli.console import say
from cvdask.cli.options import Command, setting_flags, settings_from
from cvdask.cli.subject import run_and_print
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings
from cvdask.simulation import scenarios

_LISTING = "\b\nScenarios:\n" + "\n".join(f"  {k:14} {v}" for k, v in scenarios.SCENARIOS.items())
_HELP = {name: meaning for name, (_, meaning) in scenarios.OPTIONS.items()}
_DEMO_SHAPE = (48, 52, 22)


def _lengths(text: str) -> tuple[int, ...]:
    return tuple(int(length) for length in text.split(","))


@click.command(cls=Command, epilog=_LISTING)
@click.argument("scenario")
@click.option("--out", required=True, metavar="DIR", help="The folder for the files.")
@click.option("--seed", type=int, default=0, metavar="N", help="Which replicate to draw.")
@click.option("--volumes", type=int, metavar="N", help=_HELP["volumes"])
@click.option("--shape", type=_lengths, metavar="X,Y[,Z]", help=_HELP["shape"])
@click.option("--noise", metavar="NAME", help=_HELP["noise"])
@click.option("--strength", type=float, metavar="F", help=_HELP["strength"])
@click.option("--motion", type=float, metavar="F", help=_HELP["motion"])
@click.option("--overwrite", is_flag=True, help="Replace files in the folder.")
def simulate(scenario: str, out: str, **options: Any) -> None:
    """Write a simulated series, its events and its true maps."""
    simulation = scenarios.simulate(scenario, out, **options)
    size = " x ".join(map(str, simulation.series.shape))
    say(f"Wrote {scenario} ({size}, {int(simulation.active.sum()):,} active voxels) to {out}")


@click.command(cls=Command)
@click.option("--out", default="cvdask-demo", metavar="DIR", help="[default: cvdask-demo]")
@setting_flags(["compute", "output"])
def demo(out: str, **flags: Any) -> None:
    """Simulate a scan, map it, and say where the report is."""
    from cvdask.pipeline.make import refuse_results

    given = settings_from(flags, ["compute", "output"])
    layout = ResultPaths(Path(out))
    if not given.overwrite:
        refuse_results(layout)
    data = layout.folder / "simulated"
    truth = scenarios.simulate("scanner", data, shape=_DEMO_SHAPE, overwrite=given.overwrite).active
    say(f"Simulated a head with {int(truth.sum()):,} active voxels: {data}")
    files = {"mag": "mag.nii.gz", "phase": "phase.nii.gz", "events": "events.tsv"}
    values = {name: data / file for name, file in files.items()}
    maps = run_and_print(layout, Settings.parse(values | given.record(["compute", "output"])))

    from cvdask.reporting.picture import draw_map

    found = maps["active"].values[0]
    say(f"Found {(found & truth).sum():,} true voxels, and {(found & ~truth).sum():,} false.")
    draw_map(maps, layout.path("map.png"))
    say(f"Picture: {layout.path('map.png')}")
