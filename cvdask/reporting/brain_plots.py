"""Figures of maps in MNI space, by nilearn: slices through the peaks, a glass brain, the cortex."""

from typing import Any

import nibabel as nib
import numpy as np
import xarray as xr

from cvdask.core.display import PAGE_WIDTH
from cvdask.core.errors import InputError
from cvdask.core.maps import SPACE, event_scales
from cvdask.core.records import MNI_CODE, Array, Grid
from cvdask.core.resampling import invert, resample_nearest, world_points
from cvdask.core.selection import on_regular_grid, with_variables
from cvdask.core.variables import SIZES
from cvdask.core.words import count, number
from cvdask.diagnostics.peaks import clusters_in, peak_table
from cvdask.io.spaces.names import Space
from cvdask.io.spaces.targets import mni_grid
from cvdask.io.threads import without_expected_warnings
from cvdask.reporting import colours
from cvdask.reporting.background import read_background
from cvdask.reporting.picture import LABELS, colour_scale, scale_label, shown_values

VIEWS = ("peaks", "glass", "surface")

_HEIGHTS = {"peaks": 1.95, "glass": 2.0, "surface": 1.4}
_APART = 8
"""Millimetres between the slices through peaks."""
_SIDES = (
    ("left", "lateral"),
    ("left", "medial"),
    ("both", "ventral"),
    ("right", "medial"),
    ("right", "lateral"),
)


def draw_brains(
    figure: Any,
    maps: xr.Dataset,
    view: str,
    variable: str = "percent_change",
    axis: str | None = None,
    slices: Any = 5,
    limit: float | None = None,
    background: Any = None,
) -> None:
    """Size and fill an empty figure. `maps.cvdask.plot` describes the arguments."""
    with_variables(maps, variable)
    mapped, clusters = clusters_in(maps)
    if mapped.mni is None:
        why = mapped.registration.get("why") or "neither their header, name nor shape shows that"
        raise InputError(
            f"view={view!r} needs MNI space, and the maps have no place in it: {why}. "
            "Give view='slices'."
        )
    maps, grid = on_regular_grid(maps)
    target = grid if grid.space_code == MNI_CODE else mni_grid(Space("MNI", res="2"), grid)
    points = (
        world_points(grid) if target is grid else invert(mapped.mni, grid, world_points(target))
    )
    if view == "peaks":
        peaks = peak_table(mapped, clusters)
        mask = resample_nearest(mapped.labels >= 0, grid, points)
        values, own = read_background(background, target, mask, None) or (mask, target)
        anatomy = nib.Nifti1Image(np.float32(values), own.affine)
    figure.set_size_inches(PAGE_WIDTH, _HEIGHTS[view] * len(mapped.conditions))
    figure.set_layout_engine("none")
    rows = figure.add_gridspec(len(mapped.conditions), left=0, right=1, bottom=0, top=1, hspace=0)
    for at, name in enumerate(mapped.conditions):
        row = maps.isel(condition=at).transpose(*SPACE)
        factor = event_scales(row).item() if variable in SIZES else 1
        values = np.where(row["active"].values == 1, factor * shown_values(row, variable), np.nan)
        signed, top = (
            variable in LABELS or bool((values < 0).any()),
            limit or colours.round_limit(values),
        )
        image = _image(np.clip(np.nan_to_num(values), -top, top), grid, points, target)
        style = {
            "cmap": colour_scale(signed),
            "vmin": -top * signed,
            "vmax": top,
            "threshold": 1e-6 * top,
        }
        box = rows[at].get_position(figure)
        place = (0.005, box.y0 + 0.01 * box.height, 0.885, 0.87 * box.height)
        with without_expected_warnings():
            if view == "peaks":
                cuts = _cuts(peaks[peaks["condition"] == name], axis or "z", slices)
                _slices(figure.add_axes(place), image, anatomy, axis or "z", cuts, style)
            else:
                (_glass if view == "glass" else _surface)(figure, place, image, style)
        title = f"{name}: {count(mapped.counts[at], 'active voxel')}"
        figure.text(
            0.01,
            box.y1 - 0.02 * box.height,
            title,
            va="top",
            fontsize=8,
            fontweight="bold",
            parse_math=False,
        )
        _bar(figure, box, style, scale_label(row, variable, factor))


def _image(values: Array, grid: Grid, points: Array, target: Grid) -> nib.Nifti1Image:
    return nib.Nifti1Image(resample_nearest(values.astype(np.float32), grid, points), target.affine)


def _cuts(peaks: Any, axis: str, slices: Any) -> list[float]:
    """The given positions, or those of the highest peaks and then some across the brain."""
    if not isinstance(slices, int | np.integer):
        return list(slices)
    highest = peaks.sort_values("z_score", key=abs, ascending=False)[f"mni_{axis}"].round()
    ends = {"x": (-50, 50), "y": (-85, 45), "z": (-20, 60)}[axis]
    cuts: list[float] = []
    for place in (*highest, *np.linspace(*ends, slices).round()):
        if len(cuts) < slices and all(abs(place - other) >= _APART for other in cuts):
            cuts.append(float(place))
    return sorted(cuts)


def _slices(axes: Any, image: Any, anatomy: Any, axis: str, cuts: list[float], style: Any) -> None:
    from nilearn import plotting

    shown = plotting.plot_stat_map(
        image,
        anatomy,
        cuts,
        display_mode=axis,
        axes=axes,
        colorbar=False,
        annotate=False,
        black_bg=False,
        dim=-0.3,
        resampling_interpolation="nearest",
        **style,
    )
    shown.annotate(size=7)


def _glass(figure: Any, place: tuple[float, ...], image: Any, style: Any) -> None:
    from nilearn import plotting

    shown = plotting.plot_glass_brain(
        image,
        display_mode="lyrz",
        axes=figure.add_axes(place),
        colorbar=False,
        annotate=False,
        plot_abs=False,
        resampling_interpolation="nearest",
        **style,
    )
    shown.annotate(size=7)


def _surface(figure: Any, place: tuple[float, ...], image: Any, style: Any) -> None:
    """On fsaverage5, which nilearn ships. Each vertex has the largest value through the cortex."""
    from nilearn import datasets, plotting, surface

    meshes, (left, bottom, width, height) = datasets.load_fsaverage(), place
    sulci = datasets.load_fsaverage_data(mesh_type="inflated", data_type="sulcal")
    grid, values = Grid(image.shape, image.affine), np.asarray(image.dataobj)
    parts = {}
    for side in ("left", "right"):
        white, pial = (meshes[k].parts[side].coordinates for k in ("white_matter", "pial"))
        points = white + np.linspace(0, 1, 5)[:, None, None] * (pial - white)
        found = resample_nearest(values, grid, points)
        parts[side] = np.take_along_axis(found, np.abs(found).argmax(axis=0)[None], 0)[0]
    texture, step = surface.SurfaceImage(meshes["inflated"], parts), width / len(_SIDES)
    for at, (side, direction) in enumerate(_SIDES):
        axes = figure.add_axes((left + at * step, bottom, step, height), projection="3d")
        plotting.plot_surf(
            meshes["inflated"],
            texture,
            sulci,
            hemi=side,
            view=direction,
            axes=axes,
            colorbar=False,
            **style,
        )
        axes.set_box_aspect(None, zoom=1.35)
        label = "ventral, left above" if side == "both" else f"{side} {direction}"
        figure.text(left + (at + 0.5) * step, bottom, label, ha="center", fontsize=7)


def _bar(figure: Any, box: Any, style: dict[str, Any], label: str) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    axes = figure.add_axes((0.9, box.y0 + 0.14 * box.height, 0.012, 0.66 * box.height))
    bar = figure.colorbar(
        ScalarMappable(Normalize(style["vmin"], style["vmax"]), style["cmap"]), axes
    )
    ticks = sorted({style["vmin"], 0, style["vmax"]})
    bar.set_ticks(ticks, labels=list(map(number, ticks)), fontsize=7)
    bar.set_label(label, fontsize=7, labelpad=1, parse_math=False)
