"""All that reads what earlier releases stored. Each function gives today's form of it."""

import glob
from collections.abc import Mapping
from typing import Any

from cvdask.core.notes import Note, note_attributes
from cvdask.core.paths import ResultPaths
from cvdask.io.text import read_json

_ISING = "the polar model, with an Ising prior that favours neighbouring responses."
_ENDINGS = {
    "ingest": ("series.zarr",),
    "reduce": ("reduction.zarr",),
    "fit": ("maps.zarr", "draws.zarr"),
    "regions": ("regions.tsv",),
    "picture": ("map.png",),
    "diagnose": ("diagnostics.zarr",),
    "report": ("report.html", "clusters.tsv"),
    "export": (".nii.gz", ".json"),
}


def with_note_codes(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes with notes. The first release stored their sentences alone."""
    texts = {sentence: sentence.removeprefix("Warning: ") for sentence in stored["notes"]}
    notes = (Note("uncoded", text, "info" if text == k else "warning") for k, text in texts.items())
    return note_attributes(notes) | dict(stored)


def series_attributes(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Version 0.1 corrected the phase for the stored design, and had no template."""
    added = {"phase_tied_to_design": stored["phase_corrected"], "registration": {}}
    return added | with_note_codes(stored)


def maps_attributes(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The first release sampled every model, and its `polar` had another prior."""
    added: dict[str, Any] = {}
    if "model" in stored and "posterior" not in stored:
        added["posterior"] = "exact" if "sign" in stored else "sampled"
        added |= {"reference_volume": 0} if "series_identity" in stored else {}
        added |= (
            {"model_text": _ISING} if stored["model"] == "polar" and "sign" not in stored else {}
        )
    return added | with_note_codes(stored)


def numbers_from_zero(header: Any) -> bool:
    """Whether an image's header is that of the first release's parcels, in which 0 is a parcel."""
    return "descrip" in getattr(header, "keys", list)() and header["descrip"] == b"parcel [1]"


def ledger(stored: dict[str, Any], layout: ResultPaths) -> dict[str, Any]:
    """Version 1 had one record for a subject or a group, and one more for each output space.

    Today's methods give other results, so every stage gets the revision 0, which is outdated.
    """

    def record(outputs: dict[str, Any], **more: Any) -> dict[str, Any]:
        empty = {"revision": [0], "options": {}, "inputs": {}, "needs": {}, "version": "0.1.0"}
        return empty | {"outputs": outputs} | more

    left, stages = dict(stored["outputs"]), {}
    for stage, endings in _ENDINGS.items():
        own = {name: left.pop(name) for name in list(left) if name.endswith(endings)}
        if own or (stage == "ingest" and "inputs" in stored):
            stages[stage] = record(own)
    stages["fit"]["key"] = stored["outputs"][layout.maps.name]["content"]
    if "subjects" in stored:
        group = stages.pop("fit") | {"facts": {"subjects": list(stored["subjects"])}}
        group["facts"]["subgroup"] = stored.get("subgroup", False)
        return {"stages": {"group": group} | stages, "request": {}}
    stages["ingest"]["inputs"] = stored["inputs"]
    stages["fit"]["options"] = {"model": stored["settings"]["model"]}
    for path in layout.folder.glob(
        f"{glob.escape(layout.entities.split('_')[0])}_*resampling.json"
    ):
        if (space := read_json(path)).get("source") == layout.entities:
            name = path.name.partition("_space-")[2].removesuffix("_resampling.json")
            stages[f"resample {name}"] = record(space["outputs"] | {path.name: {}})
    return {"stages": stages, "request": stored["selection"]}
