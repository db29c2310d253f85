"""The maps over anatomy: a row of slices for each condition."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvdask.core.display import PAGE_WIDTH, new_figure
from cvdask.core.errors import InputError
from cvdask.core.maps import SPACE, event_scales, mni_of
from cvdask.core.masked import active_counts
from cvdask.core.records import MNI_CODE, Array
from cvdask.core.resampling import interpolate
from cvdask.core.selection import on_regular_grid, with_variables
from cvdask.core.variables import RESPONSES, SIZES
from cvdask.core.words import count, number
from cvdask.reporting import colours
from cvdask.reporting.background import Anatomy, read_background
from cvdask.reporting.view import View, grey_limit, view_of

if TYPE_CHECKING:
    import xarray as xr

MOST_CONDITIONS = 4
_GREEN = "#3df2b1"
LABELS = {
    "percent_change": "Change in magnitude (%)",
    "phase_change": "Change in phase (rad)",
    "z_score": "z",
}
_BAR, _TEXT = 0.9, 0.42
"""Inches beside a row for its colour bar, and above and below it for text."""


def draw_map(maps: xr.Dataset, path: str | os.PathLike[str], background: Any = None) -> None:
    """Save the active voxels' percent change, for the conditions that have the most."""
    from cvdask.reporting.brain_plots import draw_brains

    counts = np.array(active_counts(maps))
    maps = maps.isel(condition=np.sort(np.argsort(-counts, kind="stable")[:MOST_CONDITIONS]))
    with new_figure(path, dpi=300) as figure:
        if maps.attrs["space_code"] == MNI_CODE and min(maps.sizes[axis] for axis in SPACE) > 8:
            draw_brains(figure, maps, "peaks", background=background)
        else:
            draw_slices(figure, maps, background=background)


def colour_scale(signed: bool) -> Any:
    """The colours of a change of either sign, or else of a value from 0."""
    from matplotlib.colors import LinearSegmentedColormap

    places = [*np.linspace(0, 0.5, len(colours.FALL)), *np.linspace(0.5, 1, len(colours.RISE))]
    stops = list(zip(places, (*colours.FALL[::-1], *colours.RISE), strict=True))
    return LinearSegmentedColormap.from_list("values", stops if signed else colours.PROBABILITY)


def shown_values(maps: xr.Dataset, variable: str) -> Array:
    """One map's values. A joint test has no sign, so its change is shown as a size."""
    unsigned = maps["response"].values == RESPONSES.index("unsigned")
    values = maps[variable].values
    return np.where(unsigned & (variable == "percent_change"), np.abs(values), values)


def scale_label(maps: xr.Dataset, variable: str, factor: float) -> str:
    """What the colours of one condition's variable stand for."""
    units = maps[variable].attrs.get("units", "1")
    label = LABELS.get(variable, variable + f" ({units})" * (units != "1"))
    if "effect_units" in maps.attrs and variable == "percent_change":
        label = f"Posterior mean ({units})"
    return textwrap.fill(label + ", for one typical event" * (factor != 1), 16)


def draw_slices(
    figure: Any,
    maps: xr.Dataset,
    variable: str = "percent_change",
    axis: str | None = None,
    slices: int | Sequence[float] = 5,
    limit: float | None = None,
    background: Any = None,
) -> None:
    """Size and fill an empty figure. `maps.cvdask.plot` describes the arguments."""
    maps, grid = on_regular_grid(with_variables(maps, variable, "mean_image", "active", "response"))
    maps = maps.transpose(..., *SPACE).compute()
    mask = np.isfinite(maps["mean_image"].values).reshape(-1, *grid.shape).any(axis=0)
    if not mask.any():
        raise InputError("The selection has no voxel of the mask. Select more of the maps.")
    own = mni_of(maps) if "mni_x" in maps.coords else None
    view, anatomy = view_of(grid, mask), read_background(background, grid, mask, own)
    view = replace(view, slice_axis=SPACE.index(axis)) if axis else view
    rows = [maps.isel(condition=index) for index in range(maps.sizes["condition"])]
    shown = [_slices(view, row["active"].values == 1, mask, slices) for row in rows]
    columns = max(map(len, shown))
    across, up = np.delete(view.voxel_size * view.shape, view.slice_axis)
    height = float(np.clip((PAGE_WIDTH - _BAR) / columns * up / across, 0.9, 2.6))
    width = np.clip(columns * height * across / up + _BAR, 3.4, PAGE_WIDTH)
    figure.set_size_inches(width, (height + _TEXT) * len(rows))
    figure.get_layout_engine().set(w_pad=0.015, wspace=0)
    parts = figure.subfigures(len(rows), squeeze=False)[:, 0]
    for part, row, numbers in zip(parts, rows, shown, strict=True):
        _draw_row(part, row, variable, view, numbers, limit, anatomy)


def _draw_row(
    row: Any,
    maps: xr.Dataset,
    variable: str,
    view: View,
    slices: list[int],
    limit: float | None,
    anatomy: Anatomy | None,
) -> None:
    from matplotlib.colors import LinearSegmentedColormap, ListedColormap

    factor = event_scales(maps).item() if variable in SIZES else 1
    values = factor * _stack(view, shown_values(maps, variable))
    active = _stack(view, maps["active"].values == 1)
    in_phase = _stack(view, maps["response"].values == RESPONSES.index("phase_only"))
    in_phase = in_phase & active & (variable == "percent_change")
    signed = variable in LABELS or bool((values < 0).any())
    values = np.where(active & ~in_phase, values, np.nan)
    limit = limit or colours.round_limit(values)
    scale = colour_scale(signed)
    greys = LinearSegmentedColormap.from_list("mean", ["black", "#d0d2d5"])
    mean = _stack(view, maps["mean_image"].values)
    background = np.nan_to_num(mean) / (grey_limit(mean) if np.isfinite(mean).any() else 1)
    across, up = np.delete(view.voxel_size, view.slice_axis)
    placing = {"origin": "lower", "aspect": up / across, "interpolation": "none"}
    panels, low = row.subplots(1, len(slices), squeeze=False)[0], -limit * signed
    for index, panel in zip(slices, panels, strict=True):
        under = background[index] if anatomy is None else _fine_slice(anatomy, view, index)
        edges = np.column_stack([[0, 0], values[index].shape[::-1]]).ravel() - 0.5
        panel.imshow(under, cmap=greys, vmin=0, vmax=1, extent=edges, **placing)
        image = panel.imshow(values[index], cmap=scale, vmin=low, vmax=limit, **placing)
        # Dotted as well as green, since the colour alone is lost on some readers.
        dotted = np.ma.masked_equal(in_phase[index], False)
        panel.imshow(dotted, cmap=ListedColormap([_GREEN]), **placing)
        dot = 25 * row.figure.get_figwidth() / len(slices) / max(dotted.shape)
        panel.scatter(*np.nonzero(in_phase[index].T), s=dot**2, c="black", lw=0)
        _label(panel, view, index)
    title = f"{maps['condition'].item()}: {count(active.sum(), 'active voxel')}"
    if in_phase.any():
        title += f", {in_phase.sum():,} of them in phase alone (green, dotted)"
    title = textwrap.fill(title, int(14 * row.figure.get_figwidth()))
    row.suptitle(title, x=0.01, ha="left", fontsize=8, fontweight="bold", parse_math=False)
    bar = row.colorbar(image, ax=panels, shrink=0.85, aspect=14, pad=0.02)
    # Labels of one width keep the rows' slices in line.
    ticks = sorted({low, 0, limit})
    bar.set_ticks(ticks, labels=[number(tick).ljust(4, "\N{FIGURE SPACE}") for tick in ticks])
    bar.set_label(scale_label(maps, variable, factor), fontsize=8, parse_math=False)
    bar.ax.tick_params(labelsize=7)


def _fine_slice(anatomy: Anatomy, view: View, index: int) -> Array:
    """(up, across) greys of an image that may be finer than the maps."""
    lines = [np.arange(1 / 6, side, 1 / 3) - 0.5 for side in view.shape]
    lines[view.slice_axis] = np.array([index])
    voxels = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).take(0, view.slice_axis)
    values, grid = anatomy
    found = interpolate(values, grid, voxels @ view.to_world[:3, :3].T + view.to_world[:3, 3], 0)
    return found.T / np.quantile(values[::3, ::3, ::3], 0.995)


def _stack(view: View, image: Array) -> Array:
    """An (x, y, z) image as (slice, up, across)."""
    return np.moveaxis(view.show(image), view.slice_axis, 0).transpose(0, 2, 1)


def _slices(view: View, active: Array, mask: Array, wanted: int | Sequence[float]) -> list[int]:
    """So many of the view's slices, or those nearest to these positions."""
    if isinstance(wanted, int | np.integer) and wanted > 0:
        return _telling_slices(_stack(view, active), _stack(view, mask), wanted)
    positions, reach = _positions(view), view.voxel_size[view.slice_axis] if view.known else 1
    distances = np.abs(np.reshape(wanted, (-1, 1)) - positions)
    if np.ndim(wanted) != 1 or not len(distances) or not distances.min(axis=1).max() <= reach / 2:
        raise InputError(
            f"slices is {wanted!r}. Give a count, or a list of positions from "
            f"{positions.min():.1f} to {positions.max():.1f}."
        )
    return distances.argmin(axis=1).tolist()


def _telling_slices(active: Array, mask: Array, most: int) -> list[int]:
    """The most active slice of each stretch of the activation, or else slices through the mask."""
    voxels = active.sum(axis=(1, 2))
    candidates = np.flatnonzero(voxels > 0.1 * voxels.max())
    if len(candidates) < most:
        filled = np.flatnonzero(mask.any(axis=(1, 2)))
        spread = filled[np.linspace(0, len(filled), most + 2)[1:-1].astype(int)]
        others = np.setdiff1d(filled if len(filled) <= most else spread, candidates)
        candidates = np.union1d(candidates, others[: most - len(candidates)])
    stretches = np.array_split(candidates, min(most, len(candidates)))
    return [int(stretch[voxels[stretch].argmax()]) for stretch in stretches]


def _positions(view: View) -> Array:
    """Where each slice's centre lies: in millimetres, or by index if the orientation is unknown."""
    axis, shape = view.slice_axis, view.shape
    centres = np.tile([*(np.array(shape) - 1) / 2, 1], (shape[axis], 1))
    centres[:, axis] = range(shape[axis])
    return centres @ (view.to_world if view.known else view.to_grid)[axis]


def _label(panel: Any, view: View, index: int) -> None:
    axis, at = view.slice_axis, number(round(_positions(view)[index], 1))
    place = f"{'xyz'[axis]} = {at} mm" if view.known else f"{'ijk'[axis]} = {at}, sides unknown"
    style = {"fontsize": 7, "transform": panel.transAxes, "va": "top"}
    panel.text(0.5, -0.02, place, ha="center", **style)
    if view.known:
        low, high = view.ends[1 if axis == 0 else 0]
        panel.text(0.02, 0.98, low, ha="left", color="white", **style)
        panel.text(0.98, 0.98, high, ha="right", color="white", **style)
    panel.set_axis_off()
