"""Whether a unit's new maps can come from its stored reduction, without its images."""

from dataclasses import dataclass, replace

import numpy as np

from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings, names_of
from cvdask.io.bids.subject import Unit
from cvdask.io.store.reduction import open_reduction
from cvdask.study import fit_inputs
from cvdask.study.fingerprints import Fingerprint, fingerprint, refreshed
from cvdask.study.manifest import Manifest, OutdatedError, unchanged

_RULE = frozenset(names_of(["model"])) - {"model", "noise_regressors"}
_FREE = _RULE | {*names_of(["contrast"]), "draws", "regions"}
"""The settings that do not bear on the reduction."""


@dataclass(frozen=True)
class Reusable:
    """Earlier results whose reduction is that of the series which is asked for."""

    layout: ResultPaths
    inputs: dict[str, Fingerprint]
    stores: dict[str, Fingerprint]
    """The reduction and any series, which stay."""
    parcels: int
    same_rule: bool
    """Whether the model's settings, such as the threshold, are as they were."""
    same_posterior: bool
    """Whether the earlier maps' probabilities still hold, and no draws are wanted."""


def reusable(unit: Unit, layout: ResultPaths, settings: Settings) -> Reusable | None:
    """None if the images must be read. Surrogate regressors and a first report need them too."""
    if settings.overwrite or settings.null_checks or not (old := Manifest.read(layout)):
        return None
    needed = [layout.reduction, layout.maps, *[layout.series] * settings.keep_series]
    needed += [layout.diagnostics] * settings.report
    changed = set(old.changed_settings(unit, settings))
    if not changed <= _FREE or any(path.name not in old.outputs for path in needed):
        return None
    files = fit_inputs.label_files(settings)
    atlas = files.pop("regions", None)
    without_atlas = replace(
        old,
        label_files={name: str(path) for name, path in files.items()},
        inputs={role: each for role, each in old.inputs.items() if role != "regions"},
    )
    try:
        inputs = without_atlas.check_inputs(unit).inputs
        whole = {path: unchanged(path, old.outputs[path.name], ours=True) for path in needed}
    except OutdatedError:
        return None
    stores = {layout.reduction.name: whole[layout.reduction]}
    if (series := old.outputs.get(layout.series.name)) and refreshed(
        layout.series, series, ours=True
    ):
        stores[layout.series.name] = series
    inputs |= {"regions": fingerprint(atlas)} if atlas else {}
    parcels = int(np.max(open_reduction(layout.reduction).contents.labels)) + 1
    rule = changed & _RULE
    same_posterior = not rule and not settings.draws
    return Reusable(layout, inputs, stores, parcels, not rule, same_posterior)
