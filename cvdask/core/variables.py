"""The variables that the maps of any model can hold. A model declares any others."""

from dataclasses import dataclass

RESPONSES = ("none", "magnitude_up", "magnitude_down", "phase_only", "unsigned")
"""The meaning of each value of `response`, from 0."""

Z = "z_score"
"""The variable that files and `maps.cvdask` call `z`. In a dataset, that is the third axis."""

SIZES = (
    *("percent_change", "percent_change_sd", "effect", "phase_change", "phase_change_sd"),
    *("beta_real", "beta_imag", "magnitude", "between_subject_sd"),
)
"""The variables that `event_scale` turns into sizes for one typical event."""

MCSE_LIMIT = 0.05
"""A chain has converged when the Monte Carlo error of every probability is below this."""

RHAT_LIMIT = 1.1
"""Several chains agree when the R-hat of every voxel is below this."""


@dataclass(frozen=True)
class Variable:
    """How one map is labelled and stored."""

    long_name: str
    units: str = "1"
    dtype: str = "float32"
    outside: float = float("nan")
    """Its value outside the mask."""
    shared: bool = False
    """Whether it is one statistical map for all conditions."""


_SIGNAL = "scanner units"

COMMON_VARIABLES: dict[str, Variable] = {
    "probability": Variable("posterior probability of a response"),
    "active": Variable("voxel declared active", dtype="bool", outside=False),
    "p_fwe": Variable("family-wise p of the voxel's cluster"),
    "mcse": Variable("Monte Carlo standard error of the probability"),
    "rhat": Variable("split R-hat of the probability over the chains"),
    "converged": Variable("the voxel's parcel converged", dtype="bool", outside=False),
    "beta_real": Variable("posterior mean effect, real part", _SIGNAL),
    "beta_imag": Variable("posterior mean effect, imaginary part", _SIGNAL),
    "magnitude": Variable("modulus of the posterior mean effect", _SIGNAL),
    "phase": Variable("angle of the complex posterior mean effect; not the phase change", "rad"),
    "percent_change": Variable("posterior mean change of the magnitude", "percent"),
    "percent_change_sd": Variable("posterior standard deviation of that change", "percent"),
    "effect": Variable("change of the magnitude, without shrinkage", "percent"),
    "effect_variance": Variable("sampling variance of the effect", "percent^2"),
    "z_score": Variable("normal score of the effect over its standard error, or of a test's F"),
    "response": Variable("kind of response", dtype="int8", outside=0),
    "rho_real": Variable("posterior mean AR(1) coefficient of the noise, real part"),
    "rho_imag": Variable("posterior mean AR(1) coefficient of the noise, imaginary part"),
    "noise_variance": Variable("posterior mean innovation variance of each part", _SIGNAL + "^2"),
    "parcel": Variable("parcel number", dtype="int32", outside=-1),
    "mean_image": Variable("mean magnitude over time; for a group, relative", _SIGNAL),
}
