"""The checks that fit the series again: of timing, of noise, and of the magnitude alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cvdask.compute.executor import Executor
from cvdask.compute.tasks import start_task
from cvdask.core.catalogue import CATALOGUE
from cvdask.core.conjunctions import split_conjunction, with_conjunctions
from cvdask.core.parcellation import Parcellation
from cvdask.core.records import NOISE, Array, Design
from cvdask.core.settings import FitOptions
from cvdask.diagnostics.results import NoiseCheck, TimingCheck
from cvdask.diagnostics.subsets import restricted
from cvdask.io.store.series import Store, open_store
from cvdask.pipeline.fitter import Fitter


class Refits:
    """Making it begins their tasks, which give way to any others. They need no maps.

    `adapted` is `design` with any learned HRFs. The magnitude alone is fitted in the parcels with
    these `numbers`, or else in all.
    """

    def __init__(
        self,
        store: Store,
        design: Design,
        adapted: Design,
        settings: FitOptions,
        client: Any,
        label: str,
        numbers: Array | None = None,
    ) -> None:
        model = CATALOGUE[settings.model]
        self._is_complex = store.contents.series.has_phase and model.data != "magnitude"
        self._settings, self._fitter = settings, None
        self._conjoined = dict(map(split_conjunction, settings.conjunction))
        if self._is_complex and (numbers is None or len(numbers)):
            part = store if numbers is None else restricted(store, numbers)
            known = part, self._without_phase(adapted), settings, Executor(client, priority=-1)
            self._fitter = Fitter(*known, f"magnitude-{label}".rstrip("-"), magnitude_only=True)
            self._posterior = self._fitter.graph.start_posterior(model.options_from(settings))
        # Noise regressors would hide a mistimed response, and a spike.
        start: Callable[..., Any] = partial(start_task, client, "check", label, priority=-2)
        self.timing: Callable[[], TimingCheck] = start(
            partial(_timing, store.path, design.with_noise_regressors({}))
        )
        self.noise: Callable[[], NoiseCheck] = start(
            partial(_noise, store.path, adapted.with_noise_regressors({}), self._is_complex)
        )

    def active_alone(self, parcels: Parcellation, names: list[str]) -> Array | None:
        """(voxel, condition) where the magnitude alone is active; None if the fit had no phase."""
        if not self._is_complex:
            return None
        active = np.zeros((len(parcels.voxels), len(names)), dtype=bool)
        if self._fitter is not None:
            columns = self._fitter.maps(self._posterior(), self._settings)
            rows = parcels.rows[tuple(self._fitter.parcels.voxels.T)]
            active[rows] = with_conjunctions(columns, names, self._conjoined)["active"]
        return active

    def _without_phase(self, design: Design) -> Design:
        own = {k: v for k, v in design.noise_regressors.items() if f"{NOISE}magnitude" in k}
        contrasts = {k: v for k, v in design.contrasts.items() if k not in self._conjoined}
        return replace(design.with_noise_regressors(own), contrasts=contrasts)


# The workers' parts. Their imports are late, since the client has no use for them.


def _timing(path: Path, design: Design) -> TimingCheck:
    from cvdask.diagnostics.timing import check_timing

    return check_timing(open_store(path), design)


def _noise(path: Path, design: Design, with_phase: bool) -> NoiseCheck:
    from cvdask.diagnostics.noise import check_noise

    return check_noise(open_store(path), design, with_phase)
