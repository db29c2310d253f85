"""Colour scales that stand out from grey, and that colour-blind readers can tell apart.

Each rises in lightness, and none sets red against green.
"""

import math

import numpy as np

from cvdask.core.records import Array

PROBABILITY = ("#8a2be2", "#d6439b", "#fb7a3c", "#ffc21f", "#fff75e")
RISE = ("#c42f12", "#f57c14", "#ffc928", "#fff9a8")
FALL = ("#2144d6", "#1f86f5", "#4fcdff", "#cbf8ff")
QUALITY = ("#2b1a63", "#31599b", "#21988f", "#7ed04f", "#fdee3c")
NONE = "#2a1f33"
"""Between the rises and the falls."""
UP, DOWN, PHASE = "#f2601b", "#2f86ff", "#fff04d"
FIELD = "#b98cff"
"""A change of the phase alone, which is no response."""


def round_limit(values: Array) -> float:
    """A round end for a colour scale, which takes in nearly all of the values' sizes."""
    sizes = np.abs(values[np.isfinite(values)])
    top = float(np.percentile(sizes, 98)) if sizes.size else 0.0
    if top <= 0:
        return 1.0
    decade = 10.0 ** math.floor(math.log10(top))
    return next(
        float(f"{k * decade:.2g}") for k in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if k * decade >= top
    )
