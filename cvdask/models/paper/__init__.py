"""The three models of Wang, Rowe, Li and Brown: cv-ssglmm, mo-ssglmm and cv-nonspatial."""

import math
from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import Any

from cvdask.core.errors import InputError
from cvdask.core.model import Model
from cvdask.models import WANG_2023
from cvdask.models.paper.options import PaperOptions, SpatialOptions, score_of

_CHOSEN = {"share": "to meet a target share", "cv": "by cross-validation", "waic": "by WAIC"}


class _PaperModel(Model):
    def check(self, options: Any) -> None:
        has_target = isinstance(options, SpatialOptions) and options.target_share is not None
        if (score_of(options) == "share") != has_target:
            raise InputError(
                "--choose-prior share and --target-share go together. Give both or none."
            )

    def tune(self, options: Any, *tools: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        if not score_of(options):
            return {}, {}
        from cvdask.models.paper.tuning import choose_prior

        chosen = choose_prior(options, *tools)
        changes = {"prior_active": chosen, "choose_prior": None, "target_share": None}
        return changes, {"prior_chosen_by": options.choose_prior}

    def attributes(self, options: Any) -> dict[str, Any]:
        recorded = {"sampler": options.sampler}
        if not isinstance(options, SpatialOptions):
            return recorded
        psi = NormalDist().inv_cdf(options.prior_active)
        share = NormalDist().cdf(psi / math.sqrt(2) if options.sampler == "exact" else psi)
        return recorded | {"prior_active": options.prior_active, "psi": psi, "prior_share": share}


def _methods(fit: Mapping[str, Any]) -> str:
    noise = "complex" if fit["data"] == "complex" else "real"
    prior = "one shared prior probability of a response"
    if "psi" in fit:
        psi = f"{fit['psi']:.3g}".replace("-", "−")
        prior = f"a sparse spatial probit prior (ψ = {psi}, q = {fit['basis_size']})"
    return (
        f"the {fit['model']} model (Wang et al., 2023): a spike-and-slab regression with {noise} "
        f"AR(1) noise and {prior}."
        + (f" ψ was chosen {_CHOSEN[way]}." if (way := fit.get("prior_chosen_by")) else "")
        + " The sampler followed that paper's appendix." * (fit["sampler"] == "paper")
    )


_COMPLEX = _PaperModel(
    name="cv-ssglmm",
    code="cvdask.models.paper.sampling",
    methods=_methods,
    references=WANG_2023,
    options=SpatialOptions,
    exclusive=(("prior_active", "choose_prior"),),
    data="complex",
    threshold=0.8722,
    revision=2,
)
MODELS = [
    _COMPLEX,
    replace(_COMPLEX, name="mo-ssglmm", data="magnitude"),
    replace(_COMPLEX, name="cv-nonspatial", options=PaperOptions, threshold=0.5, pooled=True),
]
