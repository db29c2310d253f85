"""Simulations that are more like real responses: graded in size, or early and late."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import cvdask
from cvdask.core.maps import declare_active
from cvdask.core.records import Array
from cvdask.simulation.panels import SIGMA, Panel
from cvdask.simulation.record import Simulation
from cvdask.simulation.stimulus import expected_response
from workflows.scoring import DEFAULTS, Options, Rows, down_the_ranking, fit_simulation
from workflows.subject.polar_methods import FDR, Tuning, on_simulation, passes_fdr, z_of_simulation
from workflows.subject.polar_trials import class_sums

GRADED = {
    "blobs-4": ("blobs", 4),
    "blobs-8": ("blobs", 8),
    "motor-3": ("motor", 3),
    "grey-4": ("grey", 4),
    "grey-8": ("grey", 8),
}
"""Each case's truth, and its peak in standard errors."""
LATENCIES = {"blocks": "iid", "events": "event-related"}
TRUE_HRF, DEFAULT_HRF, AS_SET = "true HRF", "defaults", "with --set"

_SMOOTHINGS = (0, 1.5, 2.5, 3.5, 5)
_LEAST_SE = 0.5
"""In standard errors: a smaller effect counts as none, unless the maps state their own least."""
_FALSE_SHARE = 0.1


def ranked_recall(sizes: Array, rank: Array) -> float:
    """The recall of effects of a standard error or more, down the ranking until a tenth are false.

    `sizes` are the true effects in standard errors, and those up to a half are false.
    """
    wanted, false = np.abs(sizes) >= 1, np.abs(sizes) <= _LEAST_SE
    within = down_the_ranking(rank, false) <= _FALSE_SHARE * np.arange(1, len(rank) + 1)
    return float(down_the_ranking(rank, wanted)[within].max(initial=0) / wanted.sum())


def graded(case: str, seed: int, methods: Sequence[str], settings: Options = DEFAULTS) -> Rows:
    """Responses of both signs that fade to nothing, in noise that is smooth at two scales."""
    simulation, inside = _graded_simulation(*GRADED[case], seed)
    centred = simulation.regressor - simulation.regressor.mean()
    sizes = simulation.magnitude_change[inside] * np.linalg.norm(centred) / SIGMA
    rows = []
    for result in on_simulation(simulation, methods, Tuning(), inside, (), settings):
        maps = {name: values.values[inside] for name, values in result.maps.data_vars.items()}
        errors = result.maps.attrs.get("min_effect_se", _LEAST_SE) * maps["effect_variance"] ** 0.5
        truth = np.abs(simulation.percent_change[inside]) > settings.get("min_effect", errors)
        probability = maps["probability"]
        at_fdr = declare_active(probability[:, None], 0.5, FDR)[:, 0]
        counts = _counts(sizes, truth, probability, maps["percent_change"], maps["active"], at_fdr)
        named = {"method": result.method, "variant": ""}
        rows.append(named | counts | class_sums(probability, truth))
    for width in _SMOOTHINGS if "nilearn" in methods else ():
        z = z_of_simulation(simulation, inside, width)
        active = passes_fdr(z)
        counts = _counts(sizes, np.abs(sizes) > _LEAST_SE, np.abs(z), z, active, active)
        rows.append({"method": "nilearn", "variant": f"{width:g} voxels"} | counts)
    return rows


def latency(case: str, seed: int, methods: Sequence[str], settings: Options = DEFAULTS) -> Rows:
    """Regions up to 3 s early or late, at 0.6 of the signal so that recall has room to fall.

    For the true HRF, each region is scored in a fit with its own exact response.
    """
    simulation = cvdask.simulate(LATENCIES[case], seed=seed, strength=0.6, latency=3)
    truth, delays, rows = simulation.active, simulation.latency, []

    def row(method: str, variant: str, active: Array) -> dict[str, Any]:
        counts = {"recall": active[truth].mean(), "false": active[~truth].sum()}
        return {"method": method, "variant": variant} | counts

    if "polar" in methods:
        exact = {key: value for key, value in settings.items() if key != "hrf"}
        active, false = np.zeros_like(truth), []
        for delay in np.unique(delays[truth]):
            response = expected_response(
                simulation.events, len(simulation.regressor), simulation.tr, delay
            )
            found = fit_simulation(replace(simulation, regressor=response), **exact)[
                "active"
            ].values
            active |= found & truth & (delays == delay)
            false.append(found[~truth].sum())
        rows.append(row("polar", TRUE_HRF, active) | {"false": np.mean(false)})
        for variant, given in {DEFAULT_HRF: {}, **({AS_SET: settings} if settings else {})}.items():
            maps = fit_simulation(
                simulation, **{"events": pd.DataFrame(simulation.events)} | dict(given)
            )
            rows.append(row("polar", variant, maps["active"].values))
            if "latency" in maps:
                rows[-1]["error"] = np.abs(maps["latency"].values - delays)[truth].mean()
    if "nilearn" in methods:
        two_sided = next(on_simulation(simulation, ["nilearn"], Tuning(), None, (1.5,)))
        rows.append(row("nilearn", two_sided.variant, two_sided.active))
    return rows


def _counts(
    sizes: Array, truth: Array, rank: Array, effect: Array, active: Array, at_fdr: Array
) -> dict[str, float]:
    return {
        "ranked recall": ranked_recall(sizes, rank),
        "recall": active[np.abs(sizes) >= 1].mean(),
        "active": active.sum(),
        "false": (active & ~truth).sum(),
        "wrong sign": (active & (effect * sizes < 0)).sum(),
        "at fdr": at_fdr.sum(),
        "false at fdr": (at_fdr & ~truth).sum(),
    }


def _graded_simulation(kind: str, peak: float, seed: int) -> tuple[Simulation, Array]:
    """The simulation, and its mask."""
    if kind == "blobs":
        simulation = cvdask.simulate("graded", seed=seed, strength=peak / 4)
        return simulation, np.ones(simulation.active.shape, bool)
    truth, inside = _motor_map(kind == "grey")
    panel = Panel(lambda *_: truth, "two-scale", 120, truth.shape, peak, in_standard_errors=True)
    return panel(np.random.default_rng(seed)), inside


@cache
def _motor_map(grey_only: bool) -> tuple[Array, Array]:
    """nilearn's sample z map, brought 2 nearer to 0 and scaled to a peak of 1; and its mask."""
    from nilearn import datasets, image

    sample = image.load_img(datasets.load_sample_motor_activation_image())
    z = sample.get_fdata()
    truth = z - z.clip(-2, 2)
    if grey_only:
        grey = image.resample_to_img(datasets.load_mni152_gm_template(), sample, "linear")
        truth *= grey.get_fdata() > 0.5
    box = np.ix_(*(np.unique(indices) for indices in np.nonzero(z)))
    return truth[box] / np.abs(truth).max(), z[box] != 0
