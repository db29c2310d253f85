"""What the maps record about how they were made, and reading it back."""

import json
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr

from cvdask.core.catalogue import CATALOGUE, unused_options
from cvdask.core.notes import Notes, note_attributes
from cvdask.core.options import DesignOptions
from cvdask.core.records import Design
from cvdask.core.settings import EXCLUSIVE, RUN, FitOptions, Settings, arguments, names_of
from cvdask.io.store.series import Store
from cvdask.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray", "nibabel")


def provenance(
    store: Store, design: Design, asked: DesignOptions, settings: FitOptions, notes: Notes
) -> dict[str, Any]:
    """The maps' attributes. Nested records are JSON text, which netCDF can hold too."""
    contents, runs = store.contents, store.contents.series.runs
    recorded = contents.settings | design.made_with | settings.record(("model", "draws"))
    recorded.pop("regions", None)  # It does not bear on the maps, so a new atlas leaves them as is.
    for name, texts in asked.record(["contrast"]).items():
        recorded[name] = [text for text in recorded.get(name, []) if text not in texts] + texts
    model, unused = CATALOGUE[settings.model], unused_options(settings.model)
    attributes: dict[str, Any] = {
        "model": settings.model,
        "posterior": "exact" if model.exact else "sampled",
        "seed": settings.seed,
        "settings": json.dumps({k: v for k, v in recorded.items() if k not in unused}),
        "inputs": json.dumps([sum((echo.names for echo in run.echoes), ()) for run in runs]),
        "versions": versions(),
        **note_attributes(notes),
        "registration": json.dumps(contents.registration),
        "series_identity": store.identity,
        "reference_volume": int(contents.design.valid.argmax()),
    }
    if times := sorted({time for run in runs for time in run.echo_times}):
        attributes |= {"echoes": contents.series.echo_count, "echo_times": times}
    if settings.fdr:
        attributes["fdr"] = settings.fdr
    else:
        attributes["threshold"] = settings.threshold or model.threshold
    attributes |= {"alpha": settings.alpha or model.alpha, "permutations": settings.permutations}
    return attributes | model.attributes(model.options_from(settings))


@cache
def versions() -> str:
    """The versions of cvdask and of the libraries that its results depend on, as JSON."""
    return json.dumps({"cvdask": __version__} | {name: version(name) for name in _LIBRARIES})


def model_settings(maps: xr.Dataset) -> FitOptions:
    """The model's settings as they were fitted: a prior that was chosen is now a given."""
    recorded = json.loads(maps.attrs["settings"])
    wanted = set(names_of(["model"]))
    return Settings.parse({name: value for name, value in recorded.items() if name in wanted})


def repeat_arguments(maps: xr.Dataset) -> list[str]:
    """The flags of `cvdask run` that give these maps again."""
    recorded = json.loads(maps.attrs["settings"])
    defaults = Settings().record(RUN)
    kept = {k: v for k, v in recorded.items() if k in defaults and k != "overwrite"}
    changed = {k: v for k, v in kept.items() if v != defaults[k] or k in ("model", "seed")}
    for result, cause in EXCLUSIVE:
        if cause in changed:
            changed.pop(result, None)
    return arguments(changed)
