"""The JSON file beside each exported image, which says what it holds and in which units."""

import json
from typing import Any

import numpy as np
import xarray as xr

from cvdask.core.catalogue import VARIABLES
from cvdask.core.records import MNI_CODE
from cvdask.core.variables import SIZES, Z

_OF_A_TEST = {
    "percent_change": "estimated change of the magnitude in the test's row with the largest t",
    "percent_change_sd": "standard error of that row, which does not allow for its being chosen",
    "phase_change": "estimated change of the phase in the test's row with the largest t",
    "phase_change_sd": "standard error of that row, which does not allow for its being chosen",
}
_CAUTIONS = {
    "phase": "This is NOT the change of the signal's phase, which is stat-phasechange. It is the "
    "direction of beta in the scanner's complex plane: for a rise in magnitude, the resting phase.",
    "magnitude": "This is NOT the change of the signal's magnitude, which is stat-percentchange. "
    "It is the length of the complex beta, to which a change of phase adds.",
    Z: "It is not pooled with the neighbours, nor corrected for the number of voxels.",
}


def about_the_fit(maps: xr.Dataset) -> dict[str, Any]:
    """What an archive such as NeuroVault asks of every map."""
    about = maps.attrs
    design = json.loads(about["group_design"]) if "group_design" in about else None
    facts: dict[str, Any] = {"NumberOfSubjects": design["subjects"] if design else 1}
    if "space" in about or about["space_code"] == MNI_CODE:
        facts["Template"] = about.get("space", "MNI152")
    return facts


def sidecar(variable: xr.DataArray) -> dict[str, Any]:
    """What one condition's map of a variable is. A user's own variable has what they gave it."""
    name = str(variable.name)
    known = VARIABLES.get(name)
    about = ({"long_name": known.long_name, "units": known.units} if known else {}) | variable.attrs
    is_test = "is_test" in variable.coords and bool(variable["is_test"])
    text = str(about.get("long_name", name))
    if "is_conjunction" in variable.coords and bool(variable["is_conjunction"]):
        text += ", in the weakest of the conjunction's maps"
    elif is_test:
        text = _OF_A_TEST.get(name, text)
    sentences = [f"{text[:1].upper()}{text[1:]}.", _CAUTIONS.get(name)]
    content: dict[str, Any] = {
        "Description": " ".join(filter(None, sentences)),
        "Units": str(about.get("units", "unknown")),
        "Variable": name,
    }
    if "flag_meanings" in about:
        content["Levels"] = dict(enumerate(str(about["flag_meanings"]).split()))
    if "condition" in variable.coords and not (known and known.shared):
        content["Condition"] = str(variable["condition"].item())
        if np.isfinite(dof := float(variable.coords.get("degrees_of_freedom", np.nan))):
            content["DegreesOfFreedom"] = dof
        if "event_scale" in variable.coords and name in SIZES:
            content["EventScale"] = float(variable["event_scale"])
            content["Description"] += " Times EventScale, it is that for one typical event."
    return content
