"""Connected groups of active voxels, and their table."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cvdask.core.maps import connected
from cvdask.core.records import Array
from cvdask.diagnostics.mapped import Mapped
from cvdask.preprocess.template import region_names

KINDS = ("magnitude_up", "magnitude_down", "phase", "unsigned")

Z_95 = 1.959964
_CLEAR_SIGN = 3.0
"""Standard errors. The spatial prior also activates voxels whose own sign is a matter of chance."""
_LEAST_VEIN = 8
"""Voxels. A few at the rim of a response are led by the phase by chance."""
_FIELD_REACH = 2
"""Voxels."""


@dataclass(frozen=True, eq=False)
class Clusters:
    """The clusters of one condition, the largest first. Noise can make thousands."""

    numbers: Array
    """(voxel,) each voxel's cluster, from 0; -1 where it is not active."""
    peaks: Array
    """(cluster,) the row of each peak."""
    table: dict[str, Array]
    """The columns of the TSV."""

    def __len__(self) -> int:
        return len(self.peaks)

    def rows(self, count: int) -> list[dict[str, object]]:
        """The first lines of the table."""
        columns = [values[:count].tolist() for values in self.table.values()]
        return [dict(zip(self.table, row, strict=True)) for row in zip(*columns, strict=True)]


def find_clusters(mapped: Mapped, condition: int) -> Clusters:
    """Voxels that touch, if only by a corner. A rise and a clear fall are two clusters."""
    maps = {name: values[:, condition] for name, values in mapped.columns.items()}
    rows = np.flatnonzero(maps["active"])
    led = mapped.phase_led[rows, condition]
    z = np.abs(maps["effect"][rows]) / np.sqrt(np.maximum(maps["effect_variance"][rows], 1e-30))
    falls = mapped.change[rows, condition] < 0
    members = _connect(mapped.parcels.voxels[rows], falls, z > _CLEAR_SIGN, led)
    if "z_score" in maps:  # A joint test has no effect, and so no clear sign.
        z = np.where(np.isnan(z), maps["z_score"][rows], z)
    # Many voxels are all but certain, so the size of the response breaks ties.
    in_phase = (_mean(members, led) > 0.5)[members]
    strength = np.where(in_phase, mapped.phase_size[rows, condition], z)
    order = np.lexsort((-strength, -maps["probability"][rows].round(3), members))
    first = order[np.unique(members[order], return_index=True)[1]]
    ranking = np.lexsort((-z[first], -np.bincount(members)))
    numbers = np.full(len(maps["active"]), -1)
    numbers[rows] = np.argsort(ranking)[members]
    peaks = rows[first[ranking]]
    return describe(mapped, condition, numbers, peaks)


def phase_patches(mapped: Mapped, condition: int) -> tuple[Array, Array]:
    """The sizes and the peaks' rows of the patches that change in phase alone, the largest first.

    A response's own field reaches beyond it, so a patch that lies mostly near one is passed over.
    """
    voxels, near = mapped.parcels.voxels, np.zeros(mapped.grid.shape, bool)
    near[tuple(voxels.T)] = mapped.columns["active"][:, condition]
    near = mapped.inside(ndimage.maximum_filter(near, 2 * _FIELD_REACH + 1))
    rows = np.flatnonzero(mapped.phase_alone[:, condition])
    members = connected(voxels[rows])
    order = np.lexsort((-mapped.phase_size[rows, condition], members))
    sizes, peaks = (
        np.bincount(members),
        rows[order[np.unique(members[order], return_index=True)[1]]],
    )
    sizes *= _mean(members, near[rows]) <= 0.5
    ranking = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= _LEAST_VEIN)]
    return sizes[ranking], peaks[ranking]


def _connect(voxels: Array, falls: Array, clear: Array, phase_led: Array) -> Array:
    """Each voxel's cluster. A patch of the other sign stands apart if its sign is `clear` anywhere.

    The sign means nothing where the phase responded, so there it splits no cluster. A large patch
    of such voxels stands apart too: a vein would otherwise hide in the tissue that it touches.
    """
    whole = connected(voxels)
    in_phase = (_mean(whole, phase_led) > 0.5)[whole]
    mostly_falls = (np.bincount(whole, (2.0 * falls - 1) * ~phase_led) > 0)[whole]
    against = ~in_phase & ~phase_led & (falls != mostly_falls)
    patches = connected(voxels[against])
    against[against] = (np.bincount(patches, clear[against]) > 0)[patches]
    vein = ~in_phase & phase_led
    patches = connected(voxels[vein])
    vein[vein] = np.bincount(patches)[patches] >= _LEAST_VEIN
    members = np.full(len(voxels), -1)
    for part in (~against & ~vein, against, vein):
        members[part] = connected(voxels[part]) + members.max(initial=-1) + 1
    return members


def _mean(members: Array, values: Array) -> Array:
    return np.bincount(members, values) / np.bincount(members)


def place_columns(mapped: Mapped, rows: Array) -> dict[str, Array]:
    """These voxels' MNI coordinates and anatomical names, for a table."""
    where = tuple(mapped.parcels.voxels[rows].T)
    places = np.full((len(rows), 3), np.nan) if mapped.mni is None else mapped.mni[where]
    columns = {
        f"mni_{axis}": v.astype(float).round(1) for axis, v in zip("xyz", places.T, strict=True)
    }
    return columns | {"region": np.array(region_names(places), dtype=object)}


def describe(mapped: Mapped, condition: int, numbers: Array, peaks: Array) -> Clusters:
    """Clusters that have been found, with their table."""
    columns, grid, active = mapped.columns, mapped.grid, numbers >= 0

    def mean(values: Array) -> Array:
        return _mean(numbers[active], values[active, condition])

    index = mapped.parcels.voxels[peaks]
    world = index @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    sizes = np.bincount(numbers[active])
    percent, sd = (v[peaks, condition] for v in (mapped.change, columns["percent_change_sd"]))
    average, share = mean(mapped.change), mean(mapped.phase_led)
    kinds = np.where(mapped.is_test[condition], 3, np.where(share > 0.5, 2, average < 0))
    absent = np.full(len(peaks), np.nan)
    table = {
        "cluster": np.arange(len(peaks)) + 1,
        **dict(zip("xyz", world.T if grid.space_code else [absent] * 3, strict=True)),
        **dict(zip("ijk", index.T, strict=True)),
        "voxels": sizes,
        "volume_mm3": sizes
        * (abs(np.linalg.det(grid.affine[:3, :3])) if grid.space_code else np.nan),
        "peak_probability": columns["probability"][peaks, condition],
        "p_fwe": columns["p_fwe"][peaks, condition] if "p_fwe" in columns else absent,
        "percent_change": percent,
        "percent_change_low": percent - Z_95 * sd,
        "percent_change_high": percent + Z_95 * sd,
        "mean_percent_change": average,
        "response": np.array(KINDS)[kinds],
        "phase_share": share if mapped.is_complex else absent,
        "mean_phase_change": mean(mapped.phase_size) if mapped.is_complex else absent,
        "magnitude_alone_share": mean(columns["active_alone"])
        if "active_alone" in columns
        else absent,
        "event_scale": np.full(len(peaks), mapped.event_scale[condition]),
        **place_columns(mapped, peaks),
    }
    return Clusters(numbers, peaks, table)
