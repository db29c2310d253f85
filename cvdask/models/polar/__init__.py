"""`polar`: magnitude and phase responses in coloured, smooth noise, pooled over space.

`summarise` settles the noise in time, and leaves each voxel an estimate with its error. The
spatial stage turns those into posterior effects. docs/polar.md has the model.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cvdask.core.fields import choice, one
from cvdask.core.model import Model
from cvdask.core.variables import Variable
from cvdask.models import STEPHENS_2017
from cvdask.models.spatial.options import EffectOptions, SpatialModel, counted_change


# fmt: off
@dataclass(frozen=True, eq=False)
class PolarOptions(EffectOptions):
    """What `polar` takes beyond the spatial stage's options."""

    noise_regressors: str = one(
        "model", choice("phase", "all", "none"), "phase",
        "Regress out the time courses that many quiet voxels share: the phase's, or the "
        "magnitude's too.")
# fmt: on


_ROWE_2005 = {
    "Rowe, 2005": "Rowe DB (2005). Modeling both the magnitude and phase of complex-valued fMRI "
    "data. NeuroImage 25(4), 1310–1324."
}


def _methods(fit: Mapping[str, Any]) -> str:
    is_complex = fit["data"] == "complex"
    effects = "effects on magnitude and phase (Rowe, 2005)" if is_complex else "one effect"
    return (
        f"cvdask's polar model, with {effects} in "
        "each voxel, temporally correlated noise whose spectrum is estimated from the residuals, "
        "and an empirical Bayes mixture prior (after Stephens, 2017) on the effects in and around "
        "each voxel, under the measured spatial covariance of the noise. "
        f"A response was {counted_change(fit)}."
    )


POLAR = SpatialModel(
    name="polar",
    code="cvdask.models.polar.posterior",
    options=PolarOptions,
    methods=_methods,
    references=STEPHENS_2017 | _ROWE_2005,
    variables={
        "probability_positive": Variable("posterior probability of a rise of the magnitude"),
        "probability_negative": Variable("posterior probability of a fall of the magnitude"),
        "probability_magnitude": Variable("posterior probability of a magnitude response"),
        "probability_phase": Variable("posterior probability of a phase response"),
        "phase_change": Variable("posterior mean change of the phase", "rad"),
        "phase_change_sd": Variable("posterior standard deviation of the phase change", "rad"),
        "t2star": Variable("decay time of the mean signal over the echoes", "s", shared=True),
        "echo_independent": Variable(
            "a task-locked change that is the same at every echo", dtype="bool", outside=False
        ),
    },
    joint_tests=True,
    echoes=True,
    reduces=True,
    revision=3,
)
ROTATION = Model(
    name="rotation",
    code="cvdask.models.polar.rotation",
    methods=lambda fit: "",
    data="magnitude",
    learns=True,
    resamples=True,
    selectable=False,
)
"""The test alone, for the clusters of a model that has none."""
MODELS = [POLAR, ROTATION]
