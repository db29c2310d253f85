"""A model added by the manual's recipe: z scores, smoothed over the image, with a learned prior."""

from dataclasses import dataclass

import numpy as np

from cvdask.core.fields import number, one
from cvdask.core.model import Model
from cvdask.core.options import SamplerOptions
from cvdask.core.records import Learned, Posterior
from cvdask.core.variables import Variable


@dataclass(frozen=True, eq=False)
class ToyOptions(SamplerOptions):
    toy_width: float = one("model", number("MM", 0, 50), 2.0, "The width of the toy's filter.")


MODELS = [
    Model(
        name="toy",
        exact=True,
        code=__name__,
        methods=lambda fit: f"a toy (Toy, 2000), {fit['toy_width']:g} mm wide.",
        references={"Toy, 2000": "Toy (2000). A reference that only a test cites."},
        options=ToyOptions,
        variables={"smooth_z": Variable("smoothed z score")},
        threshold=0.9,
        learns=True,
    )
]


def plan(design, geometry, options):
    from cvdask.models.regression import project

    return project(design), geometry


def summarise(series, voxels, plan, options):
    from cvdask.models.regression import regress

    fit = regress(series, voxels, plan[0])
    length = np.linalg.norm(plan[0].regressors[fit.group], axis=2)
    percent = 100 / fit.baseline[:, None]
    error = percent * fit.residuals[:, 0].std(axis=1, keepdims=True) / length
    return {"effect": percent * fit.estimate[:, 0], "error": error}


def learn(region, plan, options):
    from scipy.ndimage import gaussian_filter

    grid, found, where = plan[1].grid, region.statistics, tuple(region.voxels.T)
    image = np.zeros(grid.shape + found["effect"].shape[1:])
    image[where] = found["effect"] / found["error"]
    widths = options.toy_width / grid.voxel_size * (np.arange(3) != plan[1].split_axis)
    smooth = gaussian_filter(image, [*widths, 0])[where]
    spread = np.median(np.abs(smooth)) / 0.6745
    recorded = {"toy_spread": spread, "toy_widths": widths}
    return Learned(spread, found | {"smooth_z": smooth}, recorded)


def sample(region, plan, options):
    found = region.statistics
    probability = 1 / (1 + np.exp(8 - (found["smooth_z"] / region.learned) ** 2 / 2))
    return Posterior(
        {
            "probability": probability,
            "percent_change": probability * found["effect"],
            "percent_change_sd": found["error"],
            "effect": found["effect"],
            "effect_variance": found["error"] ** 2,
            "smooth_z": found["smooth_z"],
        }
    )
