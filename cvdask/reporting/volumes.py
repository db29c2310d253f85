"""The images that the page's script draws, packed small."""

import base64
import itertools
import json
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from cvdask.core.records import Array, Columns, Grid
from cvdask.core.variables import MCSE_LIMIT
from cvdask.design.hrf_family import REACH
from cvdask.diagnostics.mapped import Mapped
from cvdask.reporting import colours
from cvdask.reporting.view import View, grey_limit, view_of

MOST_VOXELS = 1_500_000
"""A larger view shows every second voxel, or fewer."""
FLOORS = (0.05, 0.4)
"""The lowest threshold, and that of a crowded page. Nothing is held of the voxels below it."""

_MOST_SAMPLES = 5_000_000
_STEPS = 10_000
_ACTIVE, _PHASE_LED, _ALONE, _ECHO_INDEPENDENT, _PHASE_ALONE = 1, 2, 4, 8, 16


class Packer:
    """Turns maps into JSON values for the viewer."""

    def __init__(self, mapped: Mapped) -> None:
        self._mapped = mapped
        self._view = view_of(mapped.grid, mapped.labels >= 0, MOST_VOXELS)
        rows = self._view.show(mapped.parcels.rows).ravel()
        self._mask, self._rows = rows >= 0, rows[rows >= 0]

    def background(
        self, quality: Columns, anatomy: tuple[Array, Grid] | None = None
    ) -> dict[str, Any]:
        """All but the conditions' maps. `quality` holds more (voxel,) images, to show from zero."""
        mapped, rows = self._mapped, self._rows
        if "t2star" in mapped.columns:
            quality = quality | {"t2star": np.minimum(1000 * mapped.columns["t2star"][:, 0], 100)}
        limits = {name: colours.round_limit(values) for name, values in quality.items()}
        limits |= {name: int(v.max()) for name, v in quality.items() if v.dtype.kind == "i"}
        if not mapped.is_exact:
            limits["mcse"] = MCSE_LIMIT
            quality = quality | {"mcse": mapped.columns["mcse"].max(axis=1)}
        greys = self._view.show(mapped.mean) / grey_limit(mapped.inside(mapped.mean))
        images = {
            "mean": _pack(_levels(greys, 127)),
            "mask": _pack(self._mask),
            "parcel": _pack(mapped.inside(mapped.labels)[rows] % 251),
        } | {name: _pack(_levels(v[rows] / limits[name], 100)) for name, v in quality.items()}
        if "latency" in mapped.columns:
            limits["latency"] = REACH
            shares = (1 + mapped.columns["latency"][rows, 0] / REACH) / 2
            images["latency"] = _pack(_levels(shares, 100))
        images |= self._anatomy(*anatomy) if anatomy else {}
        return _geometry(self._view) | {
            "images": images,
            "limits": limits,
            "floor": FLOORS[0],
            "steps": _STEPS,
            "complex": mapped.is_complex,
            "unit": mapped.unit,
            "colours": {k.lower(): v for k, v in vars(colours).items() if k.isupper()},
        }

    def _anatomy(self, values: Array, grid: Grid) -> dict[str, str]:
        """Eight samples in each voxel of the view, to show an image that is finer than the maps."""
        offsets = np.array([*itertools.product((-0.25, 0.25), repeat=3)])
        if 8 * len(self._mask) > _MOST_SAMPLES:
            offsets = np.zeros((1, 3))
        to_image = np.linalg.solve(grid.affine, self._view.to_world)
        voxels = np.indices(self._view.shape).reshape(3, -1)
        values = np.nan_to_num(values)
        places = (
            to_image[:3, :3] @ (voxels + step[:, None]) + to_image[:3, 3:] for step in offsets
        )
        samples = np.column_stack([map_coordinates(values, at, order=1) for at in places])
        greys = samples / grey_limit(samples[self._mask])
        fine = {"anatomy": _pack(_levels(greys, 127))} if len(offsets) > 1 else {}
        return fine | {"mean": _pack(_levels(greys.mean(axis=1), 127))}

    def conditions(self, order: Sequence[int], room: int) -> dict[str, Any]:
        """The conditions' maps in `room` characters. If they overflow, the last in order go."""
        for floor in FLOORS:
            packed: list[dict[str, Any] | None] = [None] * len(order)
            left = room
            for index in order:
                condition = _condition(self._mapped, index, self._rows, floor)
                if (size := len(json.dumps(condition))) <= left:
                    packed[index], left = condition, left - size
            if None not in packed:
                break
        return {"conditions": packed, "floor": floor}


def _geometry(view: View) -> dict[str, Any]:
    return {
        "shape": view.shape,
        "size": view.voxel_size.tolist(),
        "toGrid": view.to_grid[:3].tolist(),
        "fromGrid": np.linalg.inv(view.to_grid)[:3].tolist(),
        "toWorld": view.to_world[:3].tolist(),
        "known": view.known,
        "ends": view.ends,
        "axis": view.slice_axis,
        "step": view.step,
        "tilt": round(view.tilt) if view.known else 0,
    }


def _condition(mapped: Mapped, index: int, rows: Array, floor: float) -> dict[str, Any]:
    maps = {name: values[rows, index] for name, values in mapped.columns.items()}
    maps["percent_change"] = mapped.change[rows, index]
    probability, active = np.nan_to_num(maps["probability"]), maps["active"]
    # Rounded up, so that a comparison with a threshold of four decimals comes out the same.
    levels = np.ceil(probability.astype(float) * _STEPS) * ((probability > floor) | active)
    kept = levels > 0
    flags = _ACTIVE * active + _PHASE_LED * (mapped.phase_led[rows, index] & kept)
    flags += _ECHO_INDEPENDENT * maps.get("echo_independent", 0)
    values = {name: maps[name][kept] for name in ("percent_change", "percent_change_sd")}
    if mapped.is_complex:
        flags += _ALONE * maps.get("active_alone", active)
        flags += _PHASE_ALONE * mapped.phase_alone[rows, index]
        values["phase"] = mapped.phase_size[rows[kept], index]
    scale = mapped.event_scale[index]
    images = {name: _pack(_short_floats(scale * sizes), "<u2") for name, sizes in values.items()}
    lowest = (levels[active].min() - 1) / _STEPS if active.any() else 0.95
    return {
        "images": images | {"probability": _pack(levels, "<u2"), "flags": _pack(flags)},
        "unsigned": bool(mapped.is_test[index]),
        "threshold": mapped.attributes.get("threshold", lowest),
        "limit": colours.round_limit(
            scale * maps["percent_change"][active if active.any() else kept]
        ),
    }


def _levels(shares: Array, top: int) -> Array:
    return np.rint(np.clip(np.nan_to_num(shares), 0, 1) * top)


def _short_floats(values: Array) -> Array:
    """The bits of half-precision floats: three digits at any size."""
    return np.clip(np.nan_to_num(values), -65000, 65000).astype(np.float16).view(np.uint16)


def _pack(values: Array, dtype: str = "u1") -> str:
    return base64.b64encode(zlib.compress(values.astype(dtype).tobytes(), 1)).decode()
