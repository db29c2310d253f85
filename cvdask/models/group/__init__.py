"""The group model: a mixed-effects regression in each voxel, and then the spatial stage."""

from collections.abc import Mapping
from typing import Any

from cvdask.core.variables import Variable
from cvdask.models import STEPHENS_2017
from cvdask.models.spatial.options import SpatialModel, counted_change


def _methods(fit: Mapping[str, Any]) -> str:
    return (
        "a mixed-effects regression (Paule and Mandel, 1982; Knapp and Hartung, 2003) in each "
        "voxel, with errors moderated towards their neighbours', and an empirical Bayes mixture "
        "prior (after Stephens, 2017) on the effects in and around each voxel, under the spatial "
        f"covariance of the subjects' residuals. A response was {counted_change(fit)}."
    )


RANDOM_EFFECTS = SpatialModel(
    name="random-effects",
    code="cvdask.models.group.posterior",
    methods=_methods,
    references=STEPHENS_2017
    | {
        "Knapp and Hartung, 2003": "Knapp G, Hartung J (2003). Improved tests for a random effects "
        "meta-regression with a single covariate. Statistics in Medicine 22(17), 2693–2710.",
        "Paule and Mandel, 1982": "Paule RC, Mandel J (1982). Consensus values and weighting "
        "factors. Journal of Research of the National Bureau of Standards 87(5), 377–385.",
    },
    variables={
        "between_subject_sd": Variable("estimated spread of the subjects' effects", "percent"),
        "subjects": Variable("number of subjects with data", dtype="int16", outside=0),
    },
    data="effects",
    threshold=0.8,
)
MODELS = [RANDOM_EFFECTS]
