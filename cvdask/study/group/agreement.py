"""Whether the subjects' effects mean the same, so that they can be pooled."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from cvdask.core.catalogue import CATALOGUE
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.settings import flag
from cvdask.core.text import listing
from cvdask.io.store.maps import read_attributes
from cvdask.study.status import Status

_MAY_DIFFER = ("shift", "condition_column", "condition", "modulator")
"""Settings that may differ for a good reason, such as one subject's late trigger."""


def check_agreement(units: Sequence[Status], notes: Notes) -> None:
    """Refuse subjects whose settings give an effect another meaning, and say which differ."""
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for unit in units:
        for what, value in _settings(unit).items():
            found[what][str(value or "none")].append(unit.name)
    for what, values in found.items():
        sides = "; ".join(f"{value} for {listing(names, 3)}" for value, names in values.items())
        text = f"The subjects were fitted with different values of {what}: {sides}."
        if len(values) > 1 and what in map(flag, _MAY_DIFFER):
            notes.warn("mixed-settings", text)
        elif len(values) > 1:
            raise InputError(
                f"{text} So their effects do not mean the same. Run the participant level for "
                "all subjects with one value, or leave some out with --exclude."
            )


def _settings(unit: Status) -> dict[str, Any]:
    """Those of the maps, which `cvdask fit` may have changed since the ingest."""
    used = json.loads(read_attributes(unit.layout.maps)["settings"])
    request, own = unit.ledger.request, unit.ledger.stages["ingest"].inputs
    every_echo = "all" if CATALOGUE[used["model"]].echoes else "the default"
    found = {"--echo": request.get("echo", every_echo), "--desc": request.get("desc")}
    found |= {flag(name): used[name] for name in ("hrf", "high_pass", *_MAY_DIFFER)}
    found["--confound-columns"] = ", ".join(sorted(used["confound_columns"])) or "the default"
    if "--hrf" in own:
        found["--hrf"] = f"the table with the hash {own['--hrf']['content'][:8]}"
    for text in used["contrast"]:
        name, _, terms = "".join(text.split()).partition("=")
        found[f"--contrast {name}"] = terms
    return found
