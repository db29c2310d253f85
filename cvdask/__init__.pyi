# Written by `python -m workflows.stub` from api.py and settings.py. Change those, not this.
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from distributed import Client

from cvdask.api import PathLike, Source
from cvdask.core.errors import InputError as InputError
from cvdask.core.records import Array, Design, Series
from cvdask.simulation.record import Simulation

__version__: str
__all__: list[str]

def build_design(
    series: Series,
    *,
    events: Source | Sequence[Source] = (),
    regressor: Source | Sequence[Source] = (),
    confounds: Source | Sequence[Source] = (),
    confound_columns: str | int | Sequence[str | int] = (),
    condition_column: str | int = 'trial_type',
    condition: str | int | Sequence[str | int] = (),
    censor: str | int | Sequence[str | int] = (),
    shift: float = 0.0,
    high_pass: float = 0.01,
    hrf: str | Source = 'glover',
    modulator: str | int | Sequence[str | int] = (),
    slice_timing: bool = True,
    contrast: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    test: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
) -> Design:
    """Build the design of a series, from `events` or a `regressor`: paths, tables or arrays.

    Parameters
    ----------
    series : Series
        From `read_series`.
    events : path | data in memory, or a list, optional
        BIDS or FSL events, one file for each run.
    regressor : path | data in memory, or a list, optional
        Ready regressors, one row a volume.
    confounds : path | data in memory, or a list, optional
        Confounds table, one for each run.
    confound_columns : str | int, or a list, optional
        A confound column, a pattern like rot_*, or a strategy; a list for several.
    condition_column : str | int, default 'trial_type'
        The events column that names the conditions; 'none' pools all events into one.
    condition : str | int, or a list, optional
        Keep only this trial type; a list for several (default: all).
    censor : str | int, or a list, optional
        Volumes to leave out, counted from 0; runs count from 1. Write it as [RUN:]N[-M].
    shift : float, default 0.0
        Seconds to add to every onset. Give a number above -100000 and below 100000.
    high_pass : float, default 0.01
        Drift cut-off in Hz; 0 only centres. Give a number from 0 to 1.
    hrf : str | path | data in memory, default 'glover'
        The response function: 'glover' or 'spm', 'learned' from the data, 'fir' for a free
        response at each lag, or a file of seconds and values.
    modulator : str | int, or a list, optional
        Map how the response varies with this column of the events; a list for several. Write it
        as 'CONDITION:COLUMN'.
    slice_timing : bool, default True
        Sample the design at each slice's time, if the sidecar gives it.
    contrast : str | Mapping[str, Any], or a list, optional
        A contrast of conditions to map as well; a list for several. Write it as 'NAME=A - B'.
    test : str | Mapping[str, Any], or a list, optional
        Map whether any of these contrasts is not zero, as an F-test asks; a list for several.
        Write it as 'NAME=A - B; B - C'.

    Returns
    -------
    Design
        The regressors and contrasts, for `ingest` and `fit`. `.to_frame()` and `.plot()` show it.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> series = cvdask.read_series(complex=truth.series, tr=truth.tr)
    >>> design = cvdask.build_design(series, regressor=truth.regressor)
    """

def draws(
    store: PathLike,
    voxels: Sequence[int] | Sequence[Sequence[int]],
    *,
    client: Client | None = None,
    contrast: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    test: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    model: str = 'polar',
    iterations: int = 1000,
    max_iterations: int | None = None,
    chains: int = 1,
    seed: int = 0,
    min_effect: float | None = None,
    sign: str = 'both',
    noise_regressors: str = 'phase',
    sampler: str = 'exact',
    prior_active: float = 0.02,
    choose_prior: str | None = None,
    target_share: float | None = None,
    basis_size: int = 5,
    neighbours: str = 'corner',
    kappa_shape: float = 0.5,
    kappa_scale: float = 2000.0,
    threshold: float | None = None,
    fdr: float | None = None,
    alpha: float | None = None,
    conjunction: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    permutations: int = 1000,
    workers: int | None = None,
    nprocs: int | None = None,
    work_dir: PathLike | None = None,
    scheduler: str | int | None = None,
    credentials: PathLike | None = None,
) -> xr.Dataset:
    """Sample a few voxels. With the settings of `fit`, these are draws behind its maps.

    Parameters
    ----------
    store : path
        A series store, or the folder that holds one.
    voxels : (x, y, z), or a list of them
        Indices, from 0, of voxels in the mask.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.
    contrast : str | Mapping[str, Any], or a list, optional
        A contrast of conditions to map as well; a list for several. Write it as 'NAME=A - B'.
    test : str | Mapping[str, Any], or a list, optional
        Map whether any of these contrasts is not zero, as an F-test asks; a list for several.
        Write it as 'NAME=A - B; B - C'.
    model : str, default 'polar'
        The model to fit. Give one of polar, cv-ssglmm, mo-ssglmm, cv-nonspatial.
    iterations : int, default 1000
        Iterations of each chain, burn-in included. Give a whole number from 20 to 10000000.
    max_iterations : int, optional
        An unconverged parcel samples on up to this many (default: 8 times iterations=). Give a
        whole number from 20 to 100000000.
    chains : int, default 1
        Chains from spread starts; 2 or more add R-hat. Give a whole number from 1 to 64.
    seed : int, default 0
        Seed of all random numbers. Give a whole number from 0 to 9223372036854775807.
    min_effect : float, optional
        The probability is that of a change larger than this (default: 0.65 standard errors).
        Give a number from 0 to 10000.
    sign : str, default 'both'
        Which changes count as active: rises of the magnitude, falls, or any. Give one of
        positive, negative, both.
    noise_regressors : str, default 'phase'
        Regress out the time courses that many quiet voxels share: the phase's, or the
        magnitude's too. Give one of phase, all, none.
    sampler : str, default 'exact'
        For the paper's models: sample the stated prior, or follow its appendix. Give one of
        exact, paper.
    prior_active : float, default 0.02
        Sets psi = inverse-Phi(P). Give a number above 0 and below 1.
    choose_prior : str, optional
        Choose prior_active= by a target share, cross-validation or WAIC. Give one of share, cv,
        waic.
    target_share : float, optional
        The share of active voxels for choose_prior='share'. Give a number above 0 and below 1.
    basis_size : int, default 5
        Spatial eigenvectors a parcel (q). Give a whole number from 1 to 100.
    neighbours : str, default 'corner'
        The least that two voxels must share to be neighbours. Give one of face, edge, corner.
    kappa_shape : float, default 0.5
        Shape of kappa's prior. Give a number above 0 and below 1e+06.
    kappa_scale : float, default 2000.0
        Scale of kappa's prior. Give a number above 0 and below 1e+09.
    threshold : float, optional
        The probability above which a voxel is active (default: the model's). Give a number
        above 0 and below 1.
    fdr : float, optional
        Threshold at this Bayesian false discovery rate. Give a number above 0 and below 1.
    alpha : float, optional
        A cluster is active only if its family-wise p is at most this; 1 keeps them all
        (default: 0.05, or 1 for the paper's models). Give a number above 0, up to 1.
    conjunction : str | Mapping[str, Any], or a list, optional
        Map where all of these maps respond, with one sign; a list for several. Write it as
        'NAME=A; B'.
    permutations : int, default 1000
        The resamples behind each cluster's family-wise p. Give a whole number from 0 to 100000.
    workers : int, optional
        Local worker processes (default: as many as fit). Give a whole number from 1 to 4096.
    nprocs : int, optional
        The BIDS Apps' name for workers=. Give a whole number from 1 to 4096.
    work_dir : PathLike, optional
        A folder for scratch files, which all workers must see.
    scheduler : str | int, optional
        Join this running Dask scheduler.
    credentials : PathLike, optional
        The folder with the TLS credentials of scheduler=.

    Returns
    -------
    xarray.Dataset
        The draws by chain, as ArviZ reads them.

    Examples
    --------
    With the folder from the example of `ingest`:

    >>> cvdask.draws("study", (25, 25, 0), chains=2).sizes["chain"]
    2
    """

def export(
    maps: xr.Dataset | PathLike,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write maps as NIfTI files.

    Parameters
    ----------
    maps : xarray.Dataset or path
        Maps in memory, or the folder in which they are stored.
    out : path, optional
        The folder for the files (default: that of the stored maps).
    overwrite : bool, default False
        Replace earlier files.

    Returns
    -------
    list of pathlib.Path
        The files.

    Examples
    --------
    With the folder from the example of `fit`:

    >>> {path.parent.name for path in cvdask.export("study", "images")}
    {'images'}
    """

def fit(
    store: PathLike,
    design: Design | None = None,
    *,
    client: Client | None = None,
    save: bool = False,
    contrast: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    test: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    model: str = 'polar',
    iterations: int = 1000,
    max_iterations: int | None = None,
    chains: int = 1,
    seed: int = 0,
    min_effect: float | None = None,
    sign: str = 'both',
    noise_regressors: str = 'phase',
    sampler: str = 'exact',
    prior_active: float = 0.02,
    choose_prior: str | None = None,
    target_share: float | None = None,
    basis_size: int = 5,
    neighbours: str = 'corner',
    kappa_shape: float = 0.5,
    kappa_scale: float = 2000.0,
    threshold: float | None = None,
    fdr: float | None = None,
    alpha: float | None = None,
    conjunction: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    permutations: int = 1000,
    null_checks: int | None = None,
    draws: Sequence[int] | Sequence[Sequence[int]] = (),
    workers: int | None = None,
    nprocs: int | None = None,
    work_dir: PathLike | None = None,
    scheduler: str | int | None = None,
    credentials: PathLike | None = None,
    regions: Source | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Fit a model to a stored series.

    Parameters
    ----------
    store : path
        A series store, or the folder that holds one.
    design : Design, optional
        Another design than the stored one.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.
    save : bool, default False
        Write the maps beside the store.
    contrast : str | Mapping[str, Any], or a list, optional
        A contrast of conditions to map as well; a list for several. Write it as 'NAME=A - B'.
    test : str | Mapping[str, Any], or a list, optional
        Map whether any of these contrasts is not zero, as an F-test asks; a list for several.
        Write it as 'NAME=A - B; B - C'.
    model : str, default 'polar'
        The model to fit. Give one of polar, cv-ssglmm, mo-ssglmm, cv-nonspatial.
    iterations : int, default 1000
        Iterations of each chain, burn-in included. Give a whole number from 20 to 10000000.
    max_iterations : int, optional
        An unconverged parcel samples on up to this many (default: 8 times iterations=). Give a
        whole number from 20 to 100000000.
    chains : int, default 1
        Chains from spread starts; 2 or more add R-hat. Give a whole number from 1 to 64.
    seed : int, default 0
        Seed of all random numbers. Give a whole number from 0 to 9223372036854775807.
    min_effect : float, optional
        The probability is that of a change larger than this (default: 0.65 standard errors).
        Give a number from 0 to 10000.
    sign : str, default 'both'
        Which changes count as active: rises of the magnitude, falls, or any. Give one of
        positive, negative, both.
    noise_regressors : str, default 'phase'
        Regress out the time courses that many quiet voxels share: the phase's, or the
        magnitude's too. Give one of phase, all, none.
    sampler : str, default 'exact'
        For the paper's models: sample the stated prior, or follow its appendix. Give one of
        exact, paper.
    prior_active : float, default 0.02
        Sets psi = inverse-Phi(P). Give a number above 0 and below 1.
    choose_prior : str, optional
        Choose prior_active= by a target share, cross-validation or WAIC. Give one of share, cv,
        waic.
    target_share : float, optional
        The share of active voxels for choose_prior='share'. Give a number above 0 and below 1.
    basis_size : int, default 5
        Spatial eigenvectors a parcel (q). Give a whole number from 1 to 100.
    neighbours : str, default 'corner'
        The least that two voxels must share to be neighbours. Give one of face, edge, corner.
    kappa_shape : float, default 0.5
        Shape of kappa's prior. Give a number above 0 and below 1e+06.
    kappa_scale : float, default 2000.0
        Scale of kappa's prior. Give a number above 0 and below 1e+09.
    threshold : float, optional
        The probability above which a voxel is active (default: the model's). Give a number
        above 0 and below 1.
    fdr : float, optional
        Threshold at this Bayesian false discovery rate. Give a number above 0 and below 1.
    alpha : float, optional
        A cluster is active only if its family-wise p is at most this; 1 keeps them all
        (default: 0.05, or 1 for the paper's models). Give a number above 0, up to 1.
    conjunction : str | Mapping[str, Any], or a list, optional
        Map where all of these maps respond, with one sign; a list for several. Write it as
        'NAME=A; B'.
    permutations : int, default 1000
        The resamples behind each cluster's family-wise p. Give a whole number from 0 to 100000.
    null_checks : int, optional
        Refits with surrogate designs, to count false voxels. Give a whole number from 0 to 100.
    draws : Sequence[int], or a list, optional
        Keep this voxel's draws.
    workers : int, optional
        Local worker processes (default: as many as fit). Give a whole number from 1 to 4096.
    nprocs : int, optional
        The BIDS Apps' name for workers=. Give a whole number from 1 to 4096.
    work_dir : PathLike, optional
        A folder for scratch files, which all workers must see.
    scheduler : str | int, optional
        Join this running Dask scheduler.
    credentials : PathLike, optional
        The folder with the TLS credentials of scheduler=.
    regions : path | data in memory, optional
        An atlas: write each region's mean effects to regions.tsv.
    overwrite : bool, default False
        Replace results in the output folder.

    Returns
    -------
    xarray.Dataset
        The maps, by condition, x, y and z. `.cvdask.to_nifti` and `.cvdask.plot` show them.

    Examples
    --------
    With the folder from the example of `ingest`:

    >>> cvdask.fit("study", fdr=0.05, save=True)["active"].shape
    (1, 50, 50, 1)
    """

def fit_bids(
    bids_dir: PathLike,
    out_dir: PathLike,
    *,
    level: str = 'participant',
    client: Client | None = None,
    tr: float | None = None,
    phase_units: str | None = None,
    confound_columns: str | int | Sequence[str | int] = (),
    condition_column: str | int = 'trial_type',
    condition: str | int | Sequence[str | int] = (),
    censor: str | int | Sequence[str | int] = (),
    shift: float = 0.0,
    high_pass: float = 0.01,
    hrf: str | Source = 'glover',
    modulator: str | int | Sequence[str | int] = (),
    slice_timing: bool = True,
    contrast: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    test: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    mask: Source | None = None,
    parcels: int | Source | None = None,
    by_slice: bool = False,
    dummy_volumes: int | None = None,
    phase_correction: bool = True,
    motion_correction: bool | None = None,
    model: str = 'polar',
    iterations: int = 1000,
    max_iterations: int | None = None,
    chains: int = 1,
    seed: int = 0,
    min_effect: float | None = None,
    sign: str = 'both',
    noise_regressors: str = 'phase',
    sampler: str = 'exact',
    prior_active: float = 0.02,
    choose_prior: str | None = None,
    target_share: float | None = None,
    basis_size: int = 5,
    neighbours: str = 'corner',
    kappa_shape: float = 0.5,
    kappa_scale: float = 2000.0,
    threshold: float | None = None,
    fdr: float | None = None,
    alpha: float | None = None,
    conjunction: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    permutations: int = 1000,
    null_checks: int | None = None,
    draws: Sequence[int] | Sequence[Sequence[int]] = (),
    workers: int | None = None,
    nprocs: int | None = None,
    work_dir: PathLike | None = None,
    scheduler: str | int | None = None,
    credentials: PathLike | None = None,
    regions: Source | None = None,
    report: bool = True,
    background: Source | None = None,
    overwrite: bool = False,
    participant_label: str | int | Sequence[str | int] = (),
    task: str | int | Sequence[str | int] = (),
    session: str | int | Sequence[str | int] = (),
    echo: int | str | None = None,
    space: str | int | None = None,
    desc: str | int | None = None,
    pool: str | int | Sequence[str | int] = (),
    exclude: str | int | Sequence[str | int] = (),
    bids_filter_file: Source | None = None,
    raw: PathLike | None = None,
    derivatives: PathLike | None = None,
    output_space: str | int | Sequence[str | int] = (),
    assume_aligned: bool = False,
    in_flight: int | None = None,
    keep_series: bool = False,
    formula: str | int | None = None,
    group_contrast: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    group_test: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    smooth: float = 0.0,
    analysis: str | int | None = None,
) -> list[Path]:
    """Fit every subject of a BIDS study, or their group.

    Results that are current are kept. If any subject fails, the others finish, and then a
    RuntimeError gives the causes.

    Parameters
    ----------
    bids_dir : path
        The study, raw or preprocessed.
    out_dir : path
        The derivative to write.
    level : str, default 'participant'
        Or 'group', which draws on the subjects' results.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.
    tr : float, optional
        Repetition time in seconds (default: from the sidecar, then the header). Give a number
        above 0 and below 100.
    phase_units : str, optional
        Units of the phase (default: from the sidecar, then its range). Give one of radians,
        degrees, milliradians, siemens, siemens-unsigned.
    confound_columns : str | int, or a list, optional
        A confound column, a pattern like rot_*, or a strategy; a list for several.
    condition_column : str | int, default 'trial_type'
        The events column that names the conditions; 'none' pools all events into one.
    condition : str | int, or a list, optional
        Keep only this trial type; a list for several (default: all).
    censor : str | int, or a list, optional
        Volumes to leave out, counted from 0; runs count from 1. Write it as [RUN:]N[-M].
    shift : float, default 0.0
        Seconds to add to every onset. Give a number above -100000 and below 100000.
    high_pass : float, default 0.01
        Drift cut-off in Hz; 0 only centres. Give a number from 0 to 1.
    hrf : str | path | data in memory, default 'glover'
        The response function: 'glover' or 'spm', 'learned' from the data, 'fir' for a free
        response at each lag, or a file of seconds and values.
    modulator : str | int, or a list, optional
        Map how the response varies with this column of the events; a list for several. Write it
        as 'CONDITION:COLUMN'.
    slice_timing : bool, default True
        Sample the design at each slice's time, if the sidecar gives it.
    contrast : str | Mapping[str, Any], or a list, optional
        A contrast of conditions to map as well; a list for several. Write it as 'NAME=A - B'.
    test : str | Mapping[str, Any], or a list, optional
        Map whether any of these contrasts is not zero, as an F-test asks; a list for several.
        Write it as 'NAME=A - B; B - C'.
    mask : path | data in memory, optional
        Mask image, or 'none' for all (default: computed).
    parcels : int | path | data in memory, optional
        N parcels of equal geometric size, or an atlas (default: balanced, about 500 voxels).
    by_slice : bool, default False
        Treat each slice as an image of its own.
    dummy_volumes : int, optional
        Leading volumes to leave out of each run (default: those before steady state). Give a
        whole number from 0 to 1000.
    phase_correction : bool, default True
        Remove slice offsets and broad field changes from the phase.
    motion_correction : bool, optional
        Realign all volumes to one reference.
    model : str, default 'polar'
        The model to fit. Give one of polar, cv-ssglmm, mo-ssglmm, cv-nonspatial.
    iterations : int, default 1000
        Iterations of each chain, burn-in included. Give a whole number from 20 to 10000000.
    max_iterations : int, optional
        An unconverged parcel samples on up to this many (default: 8 times iterations=). Give a
        whole number from 20 to 100000000.
    chains : int, default 1
        Chains from spread starts; 2 or more add R-hat. Give a whole number from 1 to 64.
    seed : int, default 0
        Seed of all random numbers. Give a whole number from 0 to 9223372036854775807.
    min_effect : float, optional
        The probability is that of a change larger than this (default: 0.65 standard errors).
        Give a number from 0 to 10000.
    sign : str, default 'both'
        Which changes count as active: rises of the magnitude, falls, or any. Give one of
        positive, negative, both.
    noise_regressors : str, default 'phase'
        Regress out the time courses that many quiet voxels share: the phase's, or the
        magnitude's too. Give one of phase, all, none.
    sampler : str, default 'exact'
        For the paper's models: sample the stated prior, or follow its appendix. Give one of
        exact, paper.
    prior_active : float, default 0.02
        Sets psi = inverse-Phi(P). Give a number above 0 and below 1.
    choose_prior : str, optional
        Choose prior_active= by a target share, cross-validation or WAIC. Give one of share, cv,
        waic.
    target_share : float, optional
        The share of active voxels for choose_prior='share'. Give a number above 0 and below 1.
    basis_size : int, default 5
        Spatial eigenvectors a parcel (q). Give a whole number from 1 to 100.
    neighbours : str, default 'corner'
        The least that two voxels must share to be neighbours. Give one of face, edge, corner.
    kappa_shape : float, default 0.5
        Shape of kappa's prior. Give a number above 0 and below 1e+06.
    kappa_scale : float, default 2000.0
        Scale of kappa's prior. Give a number above 0 and below 1e+09.
    threshold : float, optional
        The probability above which a voxel is active (default: the model's). Give a number
        above 0 and below 1.
    fdr : float, optional
        Threshold at this Bayesian false discovery rate. Give a number above 0 and below 1.
    alpha : float, optional
        A cluster is active only if its family-wise p is at most this; 1 keeps them all
        (default: 0.05, or 1 for the paper's models). Give a number above 0, up to 1.
    conjunction : str | Mapping[str, Any], or a list, optional
        Map where all of these maps respond, with one sign; a list for several. Write it as
        'NAME=A; B'.
    permutations : int, default 1000
        The resamples behind each cluster's family-wise p. Give a whole number from 0 to 100000.
    null_checks : int, optional
        Refits with surrogate designs, to count false voxels. Give a whole number from 0 to 100.
    draws : Sequence[int], or a list, optional
        Keep this voxel's draws.
    workers : int, optional
        Local worker processes (default: as many as fit). Give a whole number from 1 to 4096.
    nprocs : int, optional
        The BIDS Apps' name for workers=. Give a whole number from 1 to 4096.
    work_dir : PathLike, optional
        A folder for scratch files, which all workers must see.
    scheduler : str | int, optional
        Join this running Dask scheduler.
    credentials : PathLike, optional
        The folder with the TLS credentials of scheduler=.
    regions : path | data in memory, optional
        An atlas: write each region's mean effects to regions.tsv.
    report : bool, default True
        Write the HTML report.
    background : path | data in memory, optional
        The anatomy under the maps (default: the template in MNI space, or else the mean image).
    overwrite : bool, default False
        Replace results in the output folder.
    participant_label : str | int, or a list, optional
        Only these subjects.
    task : str | int, or a list, optional
        Only these tasks.
    session : str | int, or a list, optional
        Only these sessions.
    echo : int | str, optional
        The echo to fit (default: all; or the one nearest 30 ms, if the model takes one).
    space : str | int, optional
        The space of the series to fit, or of the group map.
    desc : str | int, optional
        The version of the series to fit, by its desc- label.
    pool : str | int, or a list, optional
        Pool series that differ in this entity, such as dir or acq.
    exclude : str | int, or a list, optional
        Leave out the runs with these entities: sub-01_run-2.
    bids_filter_file : path | data in memory, optional
        A JSON file whose `bold` query selects the series, as in fMRIPrep.
    raw : PathLike, optional
        The raw study that holds a derivative's events.
    derivatives : PathLike, optional
        An fMRIPrep-style folder with confounds and transforms.
    output_space : str | int, or a list, optional
        Also write each subject's maps in this space: T1w, or a template.
    assume_aligned : bool, default False
        Vouch that the subjects' images are in one space.
    in_flight : int, optional
        Subjects in work at once (default: by the workers). Give a whole number from 1 to 10000.
    keep_series : bool, default False
        Keep each subject's series store.
    formula : str | int, optional
        The group's design, in terms of the table's columns (default: the mean alone).
    group_contrast : str | Mapping[str, Any], or a list, optional
        A contrast of the design's levels or columns to map as well; a list for several. Write
        it as 'NAME=A - B'.
    group_test : str | Mapping[str, Any], or a list, optional
        Map whether any of these contrasts of the design is not zero; a list for several. Write
        it as 'NAME=a - b; b - c'.
    smooth : float, default 0.0
        The FWHM by which each subject's effects are smoothed first. Give a number from 0 to 50.
    analysis : str | int, optional
        The name of the group's results, beside others (default: from the formula).

    Returns
    -------
    list of pathlib.Path
        The maps stores.

    Examples
    --------
    With a study of two subjects in the folder `bids`:

    >>> [path.name for path in cvdask.fit_bids("bids", "derivative", report=False)]
    ['sub-01_task-tap_maps.zarr', 'sub-02_task-tap_maps.zarr']
    """

def fit_group(
    effects: Source | Sequence[Source | xr.Dataset],
    out: PathLike | None = None,
    *,
    client: Client | None = None,
    mask: Source | None = None,
    min_effect: float | None = None,
    sign: str = 'both',
    threshold: float | None = None,
    fdr: float | None = None,
    alpha: float | None = None,
    conjunction: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    permutations: int = 1000,
    workers: int | None = None,
    nprocs: int | None = None,
    work_dir: PathLike | None = None,
    scheduler: str | int | None = None,
    credentials: PathLike | None = None,
    regions: Source | None = None,
    report: bool = True,
    background: Source | None = None,
    overwrite: bool = False,
    variances: Source | Sequence[Source] = (),
    design: Source | None = None,
    formula: str | int | None = None,
    group_contrast: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    group_test: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    smooth: float = 0.0,
) -> xr.Dataset:
    """Fit a group to effect maps from any tool, in one space, or to cvdask's own maps.

    Parameters
    ----------
    effects : path, image or array, or a list of them
        A map for each subject, or one 4D image. 0 and NaN stand for no data. Or cvdask's own maps
        of each subject, as datasets or stores, which go to MNI space if they were registered.
    out : path, optional
        A folder in which to save the maps, their NIfTI files and the report.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.
    mask : path | data in memory, optional
        Mask image, or 'none' for all (default: computed).
    min_effect : float, optional
        The probability is that of a change larger than this (default: 0.65 standard errors).
        Give a number from 0 to 10000.
    sign : str, default 'both'
        Which changes count as active: rises of the magnitude, falls, or any. Give one of
        positive, negative, both.
    threshold : float, optional
        The probability above which a voxel is active (default: the model's). Give a number
        above 0 and below 1.
    fdr : float, optional
        Threshold at this Bayesian false discovery rate. Give a number above 0 and below 1.
    alpha : float, optional
        A cluster is active only if its family-wise p is at most this; 1 keeps them all
        (default: 0.05, or 1 for the paper's models). Give a number above 0, up to 1.
    conjunction : str | Mapping[str, Any], or a list, optional
        Map where all of these maps respond, with one sign; a list for several. Write it as
        'NAME=A; B'.
    permutations : int, default 1000
        The resamples behind each cluster's family-wise p. Give a whole number from 0 to 100000.
    workers : int, optional
        Local worker processes (default: as many as fit). Give a whole number from 1 to 4096.
    nprocs : int, optional
        The BIDS Apps' name for workers=. Give a whole number from 1 to 4096.
    work_dir : PathLike, optional
        A folder for scratch files, which all workers must see.
    scheduler : str | int, optional
        Join this running Dask scheduler.
    credentials : PathLike, optional
        The folder with the TLS credentials of scheduler=.
    regions : path | data in memory, optional
        An atlas: write each region's mean effects to regions.tsv.
    report : bool, default True
        Write the HTML report.
    background : path | data in memory, optional
        The anatomy under the maps (default: the template in MNI space, or else the mean image).
    overwrite : bool, default False
        Replace results in the output folder.
    variances : path | data in memory, or a list, optional
        Their variances, in the same order (default: all alike).
    design : path | data in memory, optional
        A table with a row for each map.
    formula : str | int, optional
        The group's design, in terms of the table's columns (default: the mean alone).
    group_contrast : str | Mapping[str, Any], or a list, optional
        A contrast of the design's levels or columns to map as well; a list for several. Write
        it as 'NAME=A - B'.
    group_test : str | Mapping[str, Any], or a list, optional
        Map whether any of these contrasts of the design is not zero; a list for several. Write
        it as 'NAME=a - b; b - c'.
    smooth : float, default 0.0
        The FWHM by which each subject's effects are smoothed first. Give a number from 0 to 50.

    Returns
    -------
    xarray.Dataset
        The maps, with a condition for each column of the design. The intercept is `mean`.

    Examples
    --------
    >>> import numpy as np
    >>> effects = np.random.default_rng(0).normal(size=(20, 20, 1, 12))
    >>> cvdask.fit_group(effects)["condition"].values.tolist()
    ['mean']
    """

def ingest(
    series: Series,
    design: Design,
    out: PathLike,
    *,
    client: Client | None = None,
    mask: Source | None = None,
    parcels: int | Source | None = None,
    by_slice: bool = False,
    dummy_volumes: int | None = None,
    phase_correction: bool = True,
    motion_correction: bool = True,
    motion_transforms: Source | Sequence[Source] = (),
    workers: int | None = None,
    nprocs: int | None = None,
    work_dir: PathLike | None = None,
    scheduler: str | int | None = None,
    credentials: PathLike | None = None,
    overwrite: bool = False,
) -> Path:
    """Prepare a series, and store it with its design.

    Parameters
    ----------
    series : Series
        From `read_series`.
    design : Design
        From `build_design`.
    out : path
        The folder for the results.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, or else on this process's threads.
    mask : path | data in memory, optional
        Mask image, or 'none' for all (default: computed).
    parcels : int | path | data in memory, optional
        N parcels of equal geometric size, or an atlas (default: balanced, about 500 voxels).
    by_slice : bool, default False
        Treat each slice as an image of its own.
    dummy_volumes : int, optional
        Leading volumes to leave out of each run (default: those before steady state). Give a
        whole number from 0 to 1000.
    phase_correction : bool, default True
        Remove slice offsets and broad field changes from the phase.
    motion_correction : bool, default True
        Realign all volumes to one reference.
    motion_transforms : path | data in memory, or a list, optional
        Realign with these transforms, one file for each run.
    workers : int, optional
        Local worker processes (default: as many as fit). Give a whole number from 1 to 4096.
    nprocs : int, optional
        The BIDS Apps' name for workers=. Give a whole number from 1 to 4096.
    work_dir : PathLike, optional
        A folder for scratch files, which all workers must see.
    scheduler : str | int, optional
        Join this running Dask scheduler.
    credentials : PathLike, optional
        The folder with the TLS credentials of scheduler=.
    overwrite : bool, default False
        Replace results in the output folder.

    Returns
    -------
    pathlib.Path
        The new store.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> series = cvdask.read_series(complex=truth.series, tr=truth.tr)
    >>> design = cvdask.build_design(series, regressor=truth.regressor)
    >>> cvdask.ingest(series, design, "study", parcels=9).name
    'series.zarr'
    """

def parcellate(
    mask: Source,
    parcels: int | Source | None = None,
    *,
    by_slice: bool = False,
) -> Array:
    """Divide a mask into the parcels that `ingest` would give it.

    Parameters
    ----------
    mask : path, image or array
        The voxels to divide.
    parcels : int, path, image or array, optional
        A number of equal boxes, or an atlas (default: balanced, about 500 voxels).
    by_slice : bool, default False
        Treat each slice as an image of its own.

    Returns
    -------
    numpy.ndarray
        The (x, y, z) parcel numbers, from 0, with -1 outside the mask.

    Examples
    --------
    >>> import numpy as np
    >>> np.unique(cvdask.parcellate(np.ones((20, 20, 1)), 4)).tolist()
    [0, 1, 2, 3]
    """

def read_series(
    *,
    mag: Source | Sequence[Source] = (),
    phase: Source | Sequence[Source] = (),
    real: Source | Sequence[Source] = (),
    imag: Source | Sequence[Source] = (),
    complex: Source | Sequence[Source] = (),
    echo_time: float | Sequence[float] = (),
    tr: float | None = None,
    phase_units: str | None = None,
    slice_timing: bool = True,
    motion_correction: bool = True,
) -> Series:
    """Open `mag` (with `phase`), `real` with `imag`, or `complex`, without reading the volumes.

    Each is a path, a nibabel image or an (x, y, z, time) array, or a list of them for several
    runs. The series takes `slice_timing` on to `build_design`, and `motion_correction`, which
    admits runs that lie a little apart, on to `ingest`.

    Parameters
    ----------
    mag : path | data in memory, or a list, optional
        Magnitude series; a list for more runs.
    phase : path | data in memory, or a list, optional
        Phase series, one for each mag=.
    real : path | data in memory, or a list, optional
        Real part of a series.
    imag : path | data in memory, or a list, optional
        Imaginary part, one for each real=.
    complex : path | data in memory, or a list, optional
        Complex-valued NIfTI series.
    echo_time : float, or a list, optional
        Given n times, each n series in a row are one run's echoes (default: from the sidecars).
        Give seconds, not milliseconds, such as 0.03.
    tr : float, optional
        Repetition time in seconds (default: from the sidecar, then the header). Give a number
        above 0 and below 100.
    phase_units : str, optional
        Units of the phase (default: from the sidecar, then its range). Give one of radians,
        degrees, milliradians, siemens, siemens-unsigned.
    slice_timing : bool, default True
        Sample the design at each slice's time, if the sidecar gives it.
    motion_correction : bool, default True
        Realign all volumes to one reference.

    Returns
    -------
    Series
        The checked headers, for `build_design` and `ingest`.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> series = cvdask.read_series(complex=truth.series, tr=truth.tr)
    """

def report(
    folder: PathLike,
    *,
    client: Client | None = None,
    workers: int | None = None,
    nprocs: int | None = None,
    work_dir: PathLike | None = None,
    scheduler: str | int | None = None,
    credentials: PathLike | None = None,
    background: Source | None = None,
) -> Path:
    """Write the HTML report of stored maps, in place of any earlier one.

    Parameters
    ----------
    folder : path
        The folder that holds the maps. Checks that are not stored yet run if the series is there.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.
    workers : int, optional
        Local worker processes (default: as many as fit). Give a whole number from 1 to 4096.
    nprocs : int, optional
        The BIDS Apps' name for workers=. Give a whole number from 1 to 4096.
    work_dir : PathLike, optional
        A folder for scratch files, which all workers must see.
    scheduler : str | int, optional
        Join this running Dask scheduler.
    credentials : PathLike, optional
        The folder with the TLS credentials of scheduler=.
    background : path | data in memory, optional
        The anatomy under the maps (default: the template in MNI space, or else the mean image).

    Returns
    -------
    pathlib.Path
        The report.

    Examples
    --------
    With the folder from the example of `fit`:

    >>> cvdask.report("study").name
    'report.html'
    """

def run(
    out: PathLike,
    *,
    client: Client | None = None,
    mag: Source | Sequence[Source] = (),
    phase: Source | Sequence[Source] = (),
    real: Source | Sequence[Source] = (),
    imag: Source | Sequence[Source] = (),
    complex: Source | Sequence[Source] = (),
    echo_time: float | Sequence[float] = (),
    tr: float | None = None,
    phase_units: str | None = None,
    events: Source | Sequence[Source] = (),
    regressor: Source | Sequence[Source] = (),
    confounds: Source | Sequence[Source] = (),
    confound_columns: str | int | Sequence[str | int] = (),
    condition_column: str | int = 'trial_type',
    condition: str | int | Sequence[str | int] = (),
    censor: str | int | Sequence[str | int] = (),
    shift: float = 0.0,
    high_pass: float = 0.01,
    hrf: str | Source = 'glover',
    modulator: str | int | Sequence[str | int] = (),
    slice_timing: bool = True,
    contrast: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    test: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    mask: Source | None = None,
    parcels: int | Source | None = None,
    by_slice: bool = False,
    dummy_volumes: int | None = None,
    phase_correction: bool = True,
    motion_correction: bool = True,
    motion_transforms: Source | Sequence[Source] = (),
    model: str = 'polar',
    iterations: int = 1000,
    max_iterations: int | None = None,
    chains: int = 1,
    seed: int = 0,
    min_effect: float | None = None,
    sign: str = 'both',
    noise_regressors: str = 'phase',
    sampler: str = 'exact',
    prior_active: float = 0.02,
    choose_prior: str | None = None,
    target_share: float | None = None,
    basis_size: int = 5,
    neighbours: str = 'corner',
    kappa_shape: float = 0.5,
    kappa_scale: float = 2000.0,
    threshold: float | None = None,
    fdr: float | None = None,
    alpha: float | None = None,
    conjunction: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    permutations: int = 1000,
    null_checks: int | None = None,
    draws: Sequence[int] | Sequence[Sequence[int]] = (),
    workers: int | None = None,
    nprocs: int | None = None,
    work_dir: PathLike | None = None,
    scheduler: str | int | None = None,
    credentials: PathLike | None = None,
    regions: Source | None = None,
    report: bool = True,
    background: Source | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Ingest, fit, export and report in one go.

    Images are paths, nibabel images or arrays, and tables are paths, DataFrames or arrays.

    Parameters
    ----------
    out : path
        The folder for the results.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.
    mag : path | data in memory, or a list, optional
        Magnitude series; a list for more runs.
    phase : path | data in memory, or a list, optional
        Phase series, one for each mag=.
    real : path | data in memory, or a list, optional
        Real part of a series.
    imag : path | data in memory, or a list, optional
        Imaginary part, one for each real=.
    complex : path | data in memory, or a list, optional
        Complex-valued NIfTI series.
    echo_time : float, or a list, optional
        Given n times, each n series in a row are one run's echoes (default: from the sidecars).
        Give seconds, not milliseconds, such as 0.03.
    tr : float, optional
        Repetition time in seconds (default: from the sidecar, then the header). Give a number
        above 0 and below 100.
    phase_units : str, optional
        Units of the phase (default: from the sidecar, then its range). Give one of radians,
        degrees, milliradians, siemens, siemens-unsigned.
    events : path | data in memory, or a list, optional
        BIDS or FSL events, one file for each run.
    regressor : path | data in memory, or a list, optional
        Ready regressors, one row a volume.
    confounds : path | data in memory, or a list, optional
        Confounds table, one for each run.
    confound_columns : str | int, or a list, optional
        A confound column, a pattern like rot_*, or a strategy; a list for several.
    condition_column : str | int, default 'trial_type'
        The events column that names the conditions; 'none' pools all events into one.
    condition : str | int, or a list, optional
        Keep only this trial type; a list for several (default: all).
    censor : str | int, or a list, optional
        Volumes to leave out, counted from 0; runs count from 1. Write it as [RUN:]N[-M].
    shift : float, default 0.0
        Seconds to add to every onset. Give a number above -100000 and below 100000.
    high_pass : float, default 0.01
        Drift cut-off in Hz; 0 only centres. Give a number from 0 to 1.
    hrf : str | path | data in memory, default 'glover'
        The response function: 'glover' or 'spm', 'learned' from the data, 'fir' for a free
        response at each lag, or a file of seconds and values.
    modulator : str | int, or a list, optional
        Map how the response varies with this column of the events; a list for several. Write it
        as 'CONDITION:COLUMN'.
    slice_timing : bool, default True
        Sample the design at each slice's time, if the sidecar gives it.
    contrast : str | Mapping[str, Any], or a list, optional
        A contrast of conditions to map as well; a list for several. Write it as 'NAME=A - B'.
    test : str | Mapping[str, Any], or a list, optional
        Map whether any of these contrasts is not zero, as an F-test asks; a list for several.
        Write it as 'NAME=A - B; B - C'.
    mask : path | data in memory, optional
        Mask image, or 'none' for all (default: computed).
    parcels : int | path | data in memory, optional
        N parcels of equal geometric size, or an atlas (default: balanced, about 500 voxels).
    by_slice : bool, default False
        Treat each slice as an image of its own.
    dummy_volumes : int, optional
        Leading volumes to leave out of each run (default: those before steady state). Give a
        whole number from 0 to 1000.
    phase_correction : bool, default True
        Remove slice offsets and broad field changes from the phase.
    motion_correction : bool, default True
        Realign all volumes to one reference.
    motion_transforms : path | data in memory, or a list, optional
        Realign with these transforms, one file for each run.
    model : str, default 'polar'
        The model to fit. Give one of polar, cv-ssglmm, mo-ssglmm, cv-nonspatial.
    iterations : int, default 1000
        Iterations of each chain, burn-in included. Give a whole number from 20 to 10000000.
    max_iterations : int, optional
        An unconverged parcel samples on up to this many (default: 8 times iterations=). Give a
        whole number from 20 to 100000000.
    chains : int, default 1
        Chains from spread starts; 2 or more add R-hat. Give a whole number from 1 to 64.
    seed : int, default 0
        Seed of all random numbers. Give a whole number from 0 to 9223372036854775807.
    min_effect : float, optional
        The probability is that of a change larger than this (default: 0.65 standard errors).
        Give a number from 0 to 10000.
    sign : str, default 'both'
        Which changes count as active: rises of the magnitude, falls, or any. Give one of
        positive, negative, both.
    noise_regressors : str, default 'phase'
        Regress out the time courses that many quiet voxels share: the phase's, or the
        magnitude's too. Give one of phase, all, none.
    sampler : str, default 'exact'
        For the paper's models: sample the stated prior, or follow its appendix. Give one of
        exact, paper.
    prior_active : float, default 0.02
        Sets psi = inverse-Phi(P). Give a number above 0 and below 1.
    choose_prior : str, optional
        Choose prior_active= by a target share, cross-validation or WAIC. Give one of share, cv,
        waic.
    target_share : float, optional
        The share of active voxels for choose_prior='share'. Give a number above 0 and below 1.
    basis_size : int, default 5
        Spatial eigenvectors a parcel (q). Give a whole number from 1 to 100.
    neighbours : str, default 'corner'
        The least that two voxels must share to be neighbours. Give one of face, edge, corner.
    kappa_shape : float, default 0.5
        Shape of kappa's prior. Give a number above 0 and below 1e+06.
    kappa_scale : float, default 2000.0
        Scale of kappa's prior. Give a number above 0 and below 1e+09.
    threshold : float, optional
        The probability above which a voxel is active (default: the model's). Give a number
        above 0 and below 1.
    fdr : float, optional
        Threshold at this Bayesian false discovery rate. Give a number above 0 and below 1.
    alpha : float, optional
        A cluster is active only if its family-wise p is at most this; 1 keeps them all
        (default: 0.05, or 1 for the paper's models). Give a number above 0, up to 1.
    conjunction : str | Mapping[str, Any], or a list, optional
        Map where all of these maps respond, with one sign; a list for several. Write it as
        'NAME=A; B'.
    permutations : int, default 1000
        The resamples behind each cluster's family-wise p. Give a whole number from 0 to 100000.
    null_checks : int, optional
        Refits with surrogate designs, to count false voxels. Give a whole number from 0 to 100.
    draws : Sequence[int], or a list, optional
        Keep this voxel's draws.
    workers : int, optional
        Local worker processes (default: as many as fit). Give a whole number from 1 to 4096.
    nprocs : int, optional
        The BIDS Apps' name for workers=. Give a whole number from 1 to 4096.
    work_dir : PathLike, optional
        A folder for scratch files, which all workers must see.
    scheduler : str | int, optional
        Join this running Dask scheduler.
    credentials : PathLike, optional
        The folder with the TLS credentials of scheduler=.
    regions : path | data in memory, optional
        An atlas: write each region's mean effects to regions.tsv.
    report : bool, default True
        Write the HTML report.
    background : path | data in memory, optional
        The anatomy under the maps (default: the template in MNI space, or else the mean image).
    overwrite : bool, default False
        Replace results in the output folder.

    Returns
    -------
    xarray.Dataset
        The maps, by condition, x, y and z. `.cvdask.to_nifti` and `.cvdask.plot` show them.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> data = {"complex": truth.series, "tr": truth.tr, "regressor": truth.regressor}
    >>> cvdask.run("results", **data, report=False)["probability"].shape
    (1, 50, 50, 1)
    """

def simulate(
    scenario: str,
    out: PathLike | None = None,
    *,
    seed: int = 0,
    overwrite: bool = False,
    volumes: int | None = None,
    shape: Sequence[int] | None = None,
    noise: str | None = None,
    strength: float | None = None,
    latency: float | None = None,
    t2star: float | None = None,
    motion: float | None = None,
    drift: float | None = None,
    breathing: float | None = None,
    jumps: float | None = None,
    nod: float | None = None,
    task_shift: float | None = None,
) -> Simulation:
    """Draw one replicate of a scenario. An option that is None takes the scenario's own value.

    Parameters
    ----------
    scenario : str
        Such as 'iid', 'ar1' or 'scanner'. `cvdask simulate --help` lists them.
    out : path, optional
        A folder in which to save the series, its events and its true maps.
    seed : int, default 0
        Which replicate to draw.
    overwrite : bool, default False
        Replace files in `out`.
    volumes : int, optional
        The number of volumes, from 20.
    shape : Sequence[int], optional
        The image's size in voxels, along two or three axes.
    noise : str, optional
        Another kind of noise, such as white, ar1, smooth or physiological.
    strength : float, optional
        A factor on the responses.
    latency : float, optional
        Panels: seconds, up to 10, by which regions are early or late.
    t2star : float, optional
        multi-echo: the usual T2*, in seconds.
    motion : float, optional
        scanner: motion, in voxels and degrees.
    drift : float, optional
        scanner: radians of phase drift over the run.
    breathing : float, optional
        scanner: the amplitude of breathing, in radians.
    jumps : float, optional
        scanner: the standard deviation of each slice's jumps, in radians.
    nod : float, optional
        scanner: degrees of nodding, which turns the field of the sinus.
    task_shift : float, optional
        scanner: radians by which the whole image follows the task.

    Returns
    -------
    Simulation
        The `series`, with its `tr`, `events` and `regressor`, and the truly `active` voxels.

    Examples
    --------
    >>> cvdask.simulate("ar1", volumes=100).series.shape
    (50, 50, 1, 100)
    """

def trials(
    folder: PathLike,
    *,
    client: Client | None = None,
    workers: int | None = None,
    nprocs: int | None = None,
    work_dir: PathLike | None = None,
    scheduler: str | int | None = None,
    credentials: PathLike | None = None,
    per_run: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Estimate each event's response, for decoding or a beta series.

    Parameters
    ----------
    folder : path
        A series store, the folder that holds one, or a subject's folder in a batch.
    client : distributed.Client, optional
        Where the tasks run. Without it, they run on the cluster that `workers` or `scheduler` asks
        for, on the client that you have open, or else on this process's threads.
    workers : int, optional
        Local worker processes (default: as many as fit). Give a whole number from 1 to 4096.
    nprocs : int, optional
        The BIDS Apps' name for workers=. Give a whole number from 1 to 4096.
    work_dir : PathLike, optional
        A folder for scratch files, which all workers must see.
    scheduler : str | int, optional
        Join this running Dask scheduler.
    credentials : PathLike, optional
        The folder with the TLS credentials of scheduler=.
    per_run : bool, default False
        Estimate each condition in each run, in place of each event.
    overwrite : bool, default False
        Replace results in the output folder.

    Returns
    -------
    list of pathlib.Path
        The 4D image of the magnitude, that of any phase, and the table of their volumes.

    Examples
    --------
    >>> truth = cvdask.simulate("short")
    >>> import pandas as pd
    >>> data = {"mag": abs(truth.series), "tr": truth.tr, "events": pd.DataFrame(truth.events)}
    >>> maps = cvdask.run("events", **data, report=False)
    >>> [path.name for path in cvdask.trials("events")]
    ['cvdask_trials.nii.gz', 'trials.tsv']
    """
