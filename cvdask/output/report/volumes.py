"""The images that the page's script draws, packed small."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from cvdask.output import colours
from cvdask.output.report.evidence import Evidence
from cvdask.output.view import View, grey_limit, view_of
from cvdask.records import Array
from cvdask.variables import MCSE_LIMIT

MOST_VOXELS = 1_500_000
"""A larger view shows every second voxel, or fewer."""
BUDGET = 7_000_000
"""The characters that all images may take together, which keeps a page under 10 MB."""
FLOOR = 0.05
"""The lowest threshold. The page holds nothing of voxels below it, which are most."""

_STEPS = 10_000


def pack_volumes(evidence: Evidence, order: Sequence[int]) -> dict[str, Any]:
    """What the viewer needs. Conditions get room in the given order, while there is any."""
    contents = evidence.contents
    view = view_of(contents.series.grid, contents.labels >= 0, MOST_VOXELS)
    rows = view.show(evidence.parcels.rows).ravel()
    mask, rows = rows >= 0, rows[rows >= 0]
    mean = contents.quality["mean"]
    tsnr = evidence.inside(contents.quality["tsnr"])
    tsnr_limit = colours.round_limit(tsnr)
    images = {
        "mean": _pack(_levels(view.show(mean) / grey_limit(evidence.inside(mean)), 127)),
        "mask": _pack(mask),
        "parcel": _pack(evidence.inside(contents.labels)[rows] % 251),
        "tsnr": _pack(_levels(tsnr[rows] / tsnr_limit, 100)),
        "mcse": _pack(_levels(evidence.columns["mcse"][rows].max(axis=1) / MCSE_LIMIT, 100)),
    }
    room = BUDGET - sum(map(len, images.values()))
    conditions: list[dict[str, Any] | None] = [None] * len(order)
    for index in order:
        packed = _condition(evidence, index, rows)
        if (size := sum(map(len, packed["images"].values()))) <= room:
            conditions[index], room = packed, room - size
    return _geometry(view) | {
        "images": images,
        "conditions": conditions,
        "floor": FLOOR,
        "steps": _STEPS,
        "tsnrLimit": tsnr_limit,
        "mcseLimit": MCSE_LIMIT,
        "complex": evidence.is_complex,
        "colours": {
            name.lower(): getattr(colours, name)
            for name in ("PROBABILITY", "RISE", "FALL", "NONE", "QUALITY", "UP", "DOWN", "PHASE")
        },
    }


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


def _condition(evidence: Evidence, index: int, rows: Array) -> dict[str, Any]:
    maps = {name: values[rows, index] for name, values in evidence.columns.items()}
    probability, active = np.nan_to_num(maps["probability"]), maps["active"]
    # Rounded up, so that a comparison with a threshold of four decimals comes out the same.
    levels = np.ceil(probability.astype(float) * _STEPS) * ((probability > FLOOR) | active)
    kept = levels > 0
    flags = active + 2 * (evidence.phase_led[rows, index] & kept)
    values = {name: maps[name][kept] for name in ("percent_change", "percent_change_sd")}
    if evidence.is_complex:
        flags += 4 * maps["active_alone"]
        values["phase"] = evidence.phase_size[rows[kept], index]
    images = {name: _pack(_short_floats(column), "<u2") for name, column in values.items()}
    lowest = float(probability[active].min()) if active.any() else 0.95
    return {
        "images": images | {"probability": _pack(levels, "<u2"), "flags": _pack(flags)},
        "threshold": evidence.attributes.get("threshold", lowest),
        "limit": colours.round_limit(maps["percent_change"][active if active.any() else kept]),
    }


def _levels(shares: Array, top: int) -> Array:
    return np.rint(np.clip(np.nan_to_num(shares), 0, 1) * top)


def _short_floats(values: Array) -> Array:
    """The bits of half-precision floats: three digits at any size."""
    return np.clip(np.nan_to_num(values), -65000, 65000).astype(np.float16).view(np.uint16)


def _pack(values: Array, dtype: str = "u1") -> str:
    return base64.b64encode(zlib.compress(values.astype(dtype).tobytes(), 1)).decode()
