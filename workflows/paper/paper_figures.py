"""The paper's pictures, with the exact sampler beside the paper's, as results/paper_*.png."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import cvdask
from cvdask.core.records import Array
from cvdask.simulation.record import Simulation
from workflows import scoring
from workflows.paper import paper_panels as panels
from workflows.paper import paper_table3, paper_table4

OUTCOMES = {"inactive": "#f0f0f0", "missed": "#56b4e9", "false": "#d55e00", "found": "#202020"}
COLOURS = dict(zip(panels.MODELS, ("#e69f00", "#009e73", "#0072b2"), strict=True))

Fits = dict[tuple[str, str], Any]
"""Maps by the name of the fit and its sampler."""

Cell = tuple[Simulation, Any, int]
"""The truth, the maps and the slice to show; None for the maps shows the truth."""


def fit_each(simulation: Simulation, fits: Mapping[str, dict], **layout: Any) -> Fits:
    """Each of the named fits, with each sampler."""
    with scoring.ingested(simulation, **panels.AS_IN_THE_PAPER | layout) as folder:
        return {
            (name, sampler): scoring.fit_store(folder, sampler=sampler, **settings)
            for name, settings in fits.items()
            for sampler in panels.SAMPLERS
        }


def design() -> None:
    """The stimulus, its expected response and one true map."""
    simulation = cvdask.simulate("iid")
    figure = Figure((11, 3), layout="constrained")
    series, image = figure.subplots(1, 2, width_ratios=(3, 1))
    events = simulation.events
    for onset, duration in zip(events["onset"], events["duration"], strict=True):
        series.axvspan(onset, onset + duration, color="0.9")
    series.plot(simulation.regressor, color="black")
    series.set(xlabel="seconds", title="Stimulus (grey) and expected response")
    figure.colorbar(_show(image, simulation, None, 0, "magnitude"))
    image.set_title("True magnitude")
    _save(figure, "design")


def models(noise: str) -> None:
    """The three models on one panel: their maps, ROC curves and estimates."""
    simulation = cvdask.simulate(noise)
    fits = fit_each(simulation, panels.MODELS, parcels=panels.PARCELS)
    grid = {
        sampler: {"truth": (simulation, None, 0)}
        | {model: (simulation, fits[model, sampler], 0) for model in panels.MODELS}
        for sampler in panels.SAMPLERS
    }
    _map_figure(noise, grid, ("activation", "magnitude", "phase"))
    figure = Figure((13, 6.5), layout="constrained")
    truth, size = simulation.active.ravel(), simulation.magnitude_change.ravel()
    for sampler, (roc, *scatters) in zip(panels.SAMPLERS, figure.subplots(2, 4), strict=True):
        for model, axes in zip(panels.MODELS, scatters, strict=True):
            probability, estimate = (
                fits[model, sampler][k].values.ravel() for k in ("probability", "magnitude")
            )
            cuts = np.r_[np.inf, np.unique(probability)[::-1]][:, None]
            rates = [(probability[which] >= cuts).mean(axis=1) for which in (~truth, truth)]
            area = scoring.area_under_curve(truth, probability)
            roc.plot(*rates, color=COLOURS[model], label=f"{model}: {area:.3f}")
            axes.scatter(size, estimate, s=5, color=COLOURS[model], alpha=0.5)
            axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
            slope = scoring.estimation(size, estimate)["slope"]
            axes.set(title=f"{model}, {sampler}: slope {slope:.2f}", ylim=(-0.003, 0.07))
            axes.set(xlabel="true magnitude", ylabel="estimated magnitude")
        roc.set(title=f"ROC, {sampler} sampler", xlabel="false positive rate", ylabel="recall")
        roc.legend(title="area", loc="lower right")
    _save(figure, f"{noise}_curves")


def variations() -> None:
    """The rows of Table 3, on one true map."""
    grid: dict[str, dict[str, Cell]] = {sampler: {} for sampler in panels.SAMPLERS}
    for name, variation in paper_table3.VARIATIONS.items():
        simulation = cvdask.simulate("ar1", volumes=variation.volumes)
        fits = fit_each(simulation, {name: variation.settings}, parcels=variation.parcels)
        for sampler in grid:
            grid[sampler][name] = simulation, fits[name, sampler], 0
    _map_figure("variations", grid, ("activation", "magnitude"))


def realistic() -> None:
    """The slices of Table 4. Magnitudes are as estimated: the paper rescales its own."""
    simulation = cvdask.simulate("realistic")
    fits = fit_each(simulation, paper_table4.MODELS, **paper_table4.LAYOUT)
    rows = {"truth": None} | {"\n".join(key): maps for key, maps in fits.items()}
    grid = {
        name: {f"slice {number}": (simulation, maps, number - 1) for number in paper_table4.SLICES}
        for name, maps in rows.items()
    }
    for kind in ("activation", "magnitude"):
        _map_figure(f"realistic_{kind}", grid, (kind,))


def voxels() -> None:
    """The posterior and the fitted series of a strong, a weaker and an inactive voxel."""
    simulation = cvdask.simulate("ar1")
    size = simulation.magnitude_change
    wanted = {"strong": size.max(), "weaker": size[size > 0].min(), "inactive": 0}
    places = [tuple(np.argwhere(size == value)[0].tolist()) for value in wanted.values()]
    with scoring.ingested(simulation, parcels=panels.PARCELS, **panels.AS_IN_THE_PAPER) as folder:
        settings = panels.MODELS["cv-ssglmm"]
        drawn = {s: cvdask.draws(folder, places, sampler=s, **settings) for s in panels.SAMPLERS}
    figure = Figure((14, 7.5), layout="constrained")
    x = _mean_epoch(simulation.regressor)
    rows = figure.subplots(3, 4, width_ratios=(0.7, 1, 1, 3))
    for name, place, (*histograms, series) in zip(wanted, places, rows, strict=True):
        part, data = size[place] * np.cos(np.pi / 4), simulation.series[place].real
        truths = {"gamma": float(part > 0), "beta_real": part, "beta_imag": part}
        series.plot(_mean_epoch(data), ".-", color="0.7", linewidth=0.7, label="data")
        series.plot(part * x, "k--", label="truth", zorder=3)
        for sampler, colour in zip(drawn, ("#d55e00", "#0072b2"), strict=True):
            draws = drawn[sampler].sel(voxel=",".join(map(str, place)))
            series.plot(float(draws["beta_real"].mean()) * x, color=colour, label=sampler)
            for axes, variable in zip(histograms, truths, strict=True):
                bins = (
                    np.linspace(-0.25, 1.25, 4)
                    if variable == "gamma"
                    else np.linspace(-0.02, 0.07, 46)
                )
                axes.hist(draws[variable].values.ravel(), bins, color=colour, alpha=0.5)
        for axes, (variable, truth) in zip(histograms, truths.items(), strict=True):
            axes.axvline(truth, color="black")
            axes.set_xlabel(variable)
        histograms[0].set_ylabel(f"{name} voxel: draws")
        series.set(xlabel="seconds into the epoch", ylabel="real part, mean of 5 epochs")
    figure.legend(*series.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    _save(figure, "voxels")


def _mean_epoch(series: Array) -> Array:
    return series.reshape(-1, 40).mean(axis=0) - series.mean()


def _map_figure(name: str, grid: Mapping[str, Mapping[str, Cell]], kinds: Sequence[str]) -> None:
    """For each kind of map, a block with the rows and columns of the grid."""
    columns = len(next(iter(grid.values())))
    figure = Figure((1.9 * columns + 1.5, 1.9 * len(grid) * len(kinds)), layout="constrained")
    rows = figure.subplots(len(kinds) * len(grid), columns)
    for kind, block in zip(kinds, np.split(rows, len(kinds)), strict=True):
        for (label, cells), row in zip(grid.items(), block, strict=True):
            row[0].set_ylabel(label)
            for cell, axes in zip(cells.values(), row, strict=True):
                image = _show(axes, *cell, kind)
        for title, axes in zip(cells, block[0], strict=True):
            axes.set_title(title, fontsize=10)
        bar = figure.colorbar(image, ax=block, label=kind, shrink=min(1, 2 / len(grid)))
        if kind == "activation":
            bar.set_ticks(range(len(OUTCOMES)), labels=OUTCOMES)
    _save(figure, name)


def _show(axes: Any, simulation: Simulation, maps: Any, z: int, kind: str) -> Any:
    truth, size = simulation.active, simulation.magnitude_change
    active = truth if maps is None else maps["active"].values
    if kind == "activation":
        values = truth + 2 * active
        style = {"cmap": ListedColormap(list(OUTCOMES.values())), "vmin": -0.5, "vmax": 3.5}
    elif kind == "magnitude":
        values = size if maps is None else maps["magnitude"].values
        style = {"cmap": "magma", "vmin": 0, "vmax": 1.5 * size.max()}
    else:
        values = np.where(active, np.pi / 4 if maps is None else maps["phase"].values, np.nan)
        style = {"cmap": "viridis", "vmin": 0, "vmax": np.pi / 2}
    image = axes.imshow(values[..., z].T, origin="lower", interpolation="nearest", **style)
    if maps is not None and maps.attrs["model"] != "cv-nonspatial":
        axes.add_collection(_borders(maps["parcel"].values[..., z]), autolim=False)
    axes.set(xticks=[], yticks=[])
    return image


def _borders(parcel: Array) -> LineCollection:
    lines = [
        [place + 0.5, place + 0.5 - np.eye(2)[1 - axis]]
        for axis in (0, 1)
        for place in np.argwhere(np.diff(parcel, axis=axis))
    ]
    return LineCollection(lines, colors="#e6c700", linewidths=0.6)


def _save(figure: Figure, name: str) -> None:
    scoring.RESULTS.mkdir(exist_ok=True)
    figure.savefig(scoring.RESULTS / f"paper_{name}.png", dpi=100)


FIGURES = {
    "design": design,
    "iid": lambda: models("iid"),
    "ar1": lambda: models("ar1"),
    "variations": variations,
    "realistic": realistic,
    "voxels": voxels,
}


def main() -> None:
    """Draw the figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FIGURES, default=list(FIGURES))
    for name in parser.parse_args().only:
        FIGURES[name]()
    print(f"The pictures are {scoring.RESULTS}/paper_*.png.")


if __name__ == "__main__":
    main()
