"""The factor from stored sizes, which are for the reference block, to those for a real event."""

import numpy as np

from cvdask.core.records import Design
from cvdask.design.hrf import peak_response

_SAME = 0.01
"""A factor this near to 1 is 1: a block of 12 s already peaks as high as one of 20 s."""


def event_scale(design: Design, name: str) -> float:
    """The regressor's peak for the median duration and amplitude of the events that a map involves.

    Amplitudes of both signs, as a modulator has, are no size of an event: 1 stands for them.
    """
    timing = design.timing
    if timing is None:
        return 1.0
    events = np.isin(timing.condition, design.weights_of(name).nonzero()[1]) & (
        timing.amplitude != 0
    )
    if not events.any():  # A ready regressor beside the events.
        return 1.0
    duration, amplitudes = float(np.median(timing.duration[events])), timing.amplitude[events]
    amplitude = abs(np.median(amplitudes)) if np.ptp(np.sign(amplitudes)) == 0 else 1
    peak = amplitude * peak_response(duration, timing)
    return 1.0 if abs(peak - 1) < _SAME else float(f"{peak:.3g}")
