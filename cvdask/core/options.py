"""The options of each step. A model's own are in its module."""

from dataclasses import dataclass, replace
from typing import Any

from cvdask.core.fields import (
    FILE,
    FOLDER,
    HRF,
    HRFS,
    PARCELS,
    PROBABILITY,
    SWITCH,
    Kind,
    Options,
    choice,
    count,
    many,
    named,
    number,
    one,
    text,
)

PHASE_UNITS = ("radians", "degrees", "milliradians", "siemens", "siemens-unsigned")
MAX_ITERATIONS = 10_000_000
ECHO = Kind(
    "N|all",
    "a whole number from 0 to 99, or all",
    lambda value: "all" if value == "all" else count(0, 99).convert(value),
    "int | str",
)
ECHO_TIME = replace(number("SECONDS", 0, 1), expected="seconds, not milliseconds, such as 0.03")


# fmt: off
@dataclass(frozen=True, eq=False)
class SeriesOptions(Options):
    """Which images to read, and how."""

    mag: tuple[Any, ...] = many("series", FILE, "Magnitude series; repeat for more runs.")
    phase: tuple[Any, ...] = many("series", FILE, "Phase series, one for each --mag.")
    real: tuple[Any, ...] = many("series", FILE, "Real part of a series.")
    imag: tuple[Any, ...] = many("series", FILE, "Imaginary part, one for each --real.")
    complex: tuple[Any, ...] = many("series", FILE, "Complex-valued NIfTI series.")
    echo_time: tuple[float, ...] = many(
        "series", ECHO_TIME,
        "Given n times, each n series in a row are one run's echoes (default: from the sidecars).")
    tr: float | None = one(
        "reading", number("S", 0, 100), None,
        "Repetition time in seconds (default: from the sidecar, then the header).")
    phase_units: str | None = one(
        "reading", choice(*PHASE_UNITS), None,
        "Units of the phase (default: from the sidecar, then its range).")


@dataclass(frozen=True, eq=False)
class DesignOptions(Options):
    """How the design and its contrasts are built."""

    events: tuple[Any, ...] = many("tables", FILE, "BIDS or FSL events, one file for each run.")
    regressor: tuple[Any, ...] = many("tables", FILE, "Ready regressors, one row a volume.")
    confounds: tuple[Any, ...] = many("tables", FILE, "Confounds table, one for each run.")
    confound_columns: tuple[str, ...] = many(
        "design", text("NAME"),
        "A confound column, a pattern like rot_*, or a strategy; repeatable.")
    condition_column: str = one(
        "design", text("NAME"), "trial_type",
        "The events column that names the conditions; 'none' pools all events into one.")
    condition: tuple[str, ...] = many(
        "design", text("NAME"), "Keep only this trial type; repeatable (default: all).")
    censor: tuple[str, ...] = many(
        "design", text("[RUN:]N[-M]"), "Volumes to leave out, counted from 0; runs count from 1.")
    shift: float = one("design", number("S", -1e5, 1e5), 0.0, "Seconds to add to every onset.")
    high_pass: float = one(
        "design", number("HZ", 0, 1, closed=True), 0.01, "Drift cut-off in Hz; 0 only centres.")
    hrf: Any = one(
        "design", HRF, "glover",
        "The response function: 'glover' or 'spm', 'learned' from the data, 'fir' for a free "
        "response at each lag, or a file of seconds and values.")
    modulator: tuple[str, ...] = many(
        "design", text("'CONDITION:COLUMN'"),
        "Map how the response varies with this column of the events; repeatable.")
    slice_timing: bool = one(
        "design", SWITCH, True, "Sample the design at each slice's time, if the sidecar gives it.")
    contrast: tuple[str, ...] = many(
        "contrast", named("'NAME=A - B'"), "A contrast of conditions to map as well; repeatable.")
    test: tuple[str, ...] = many(
        "contrast", named("'NAME=A - B; B - C'"),
        "Map whether any of these contrasts is not zero, as an F-test asks; repeatable.")

    @property
    def hrf_name(self) -> str:
        """'sampled' for a file or a table."""
        return self.hrf if isinstance(self.hrf, str) and self.hrf in HRFS else "sampled"


@dataclass(frozen=True, eq=False)
class IngestOptions(Options):
    """Which voxels are stored, and how they are preprocessed."""

    mask: Any = one("voxels", FILE, None, "Mask image, or 'none' for all (default: computed).")
    parcels: Any = one(
        "voxels", PARCELS, None,
        "N parcels of equal geometric size, or an atlas (default: balanced, about 500 voxels).")
    by_slice: bool = one("voxels", SWITCH, False, "Treat each slice as an image of its own.")
    dummy_volumes: int | None = one(
        "prepare", count(0, 1000), None,
        "Leading volumes to leave out of each run (default: those before steady state).")
    phase_correction: bool = one(
        "prepare", SWITCH, True, "Remove slice offsets and broad field changes from the phase.")
    motion_correction: bool = one(
        "prepare", SWITCH, True, "Realign all volumes to one reference.")
    motion_transforms: tuple[Any, ...] = many(
        "transforms", FILE, "Realign with these transforms, one file for each run.")


@dataclass(frozen=True, eq=False)
class SamplerOptions(Options):
    """What every model's sampler takes. A model's own options extend these."""

    iterations: int = one(
        "model", count(20, MAX_ITERATIONS), 1000, "Iterations of each chain, burn-in included.")
    max_iterations: int | None = one(
        "model", count(20, 10 * MAX_ITERATIONS), None,
        "An unconverged parcel samples on up to this many (default: 8 times --iterations).")
    chains: int = one("model", count(1, 64), 1, "Chains from spread starts; 2 or more add R-hat.")
    seed: int = one("model", count(0, 2**63 - 1), 0, "Seed of all random numbers.")

    @property
    def iteration_cap(self) -> int:
        """The most iterations that a chain may run."""
        return max(self.max_iterations or 8 * self.iterations, self.iterations)


@dataclass(frozen=True, eq=False)
class ThresholdOptions(Options):
    """Which probabilities are declared active."""

    threshold: float | None = one(
        "model", PROBABILITY, None,
        "The probability above which a voxel is active (default: the model's).")
    fdr: float | None = one(
        "model", number("Q", 0, 1), None, "Threshold at this Bayesian false discovery rate.")
    alpha: float | None = one(
        "model", replace(number("P", 1e-6, 1, closed=True), expected="a number above 0, up to 1"),
        None, "A cluster is active only if its family-wise p is at most this; 1 keeps them all "
        "(default: 0.05, or 1 for the paper's models).")
    conjunction: tuple[str, ...] = many(
        "model", named("'NAME=A; B'"),
        "Map where all of these maps respond, with one sign; repeatable.")
    permutations: int = one(
        "model", count(0, 100_000), 1000, "The resamples behind each cluster's family-wise p.")


@dataclass(frozen=True, eq=False)
class ClusterOptions(Options):
    """Where the tasks run."""

    workers: int | None = one(
        "compute", count(1, 4096), None, "Local worker processes (default: as many as fit).")
    nprocs: int | None = one("compute", count(1, 4096), None, "The BIDS Apps' name for --workers.")
    work_dir: str | None = one(
        "compute", FOLDER, None, "A folder for scratch files, which all workers must see.")
    scheduler: str | None = one(
        "compute", text("ADDRESS"), None, "Join this running Dask scheduler.")
    credentials: str | None = one(
        "compute", FOLDER, None, "The folder with the TLS credentials of --scheduler.")


@dataclass(frozen=True, eq=False)
class OutputOptions(Options):
    """What is written."""

    regions: Any = one(
        "draws", FILE, None, "An atlas: write each region's mean effects to regions.tsv.")
    report: bool = one("report", SWITCH, True, "Write the HTML report.")
    background: Any = one(
        "report", FILE, None,
        "The anatomy under the maps (default: the template in MNI space, or else the mean image).")
    per_run: bool = one(
        "trials", SWITCH, False, "Estimate each condition in each run, in place of each event.")
    overwrite: bool = one("output", SWITCH, False, "Replace results in the output folder.")


@dataclass(frozen=True, eq=False)
class SelectionOptions(DesignOptions):
    """Which series of a BIDS study are fitted, and where the tables are that their design needs."""

    participant_label: tuple[str, ...] = many("batch", text("LABEL"), "Only these subjects.")
    task: tuple[str, ...] = many("batch", text("LABEL"), "Only these tasks.")
    session: tuple[str, ...] = many("batch", text("LABEL"), "Only these sessions.")
    echo: int | str | None = one(
        "batch", ECHO, None,
        "The echo to fit (default: all; or the one nearest 30 ms, if the model takes one).")
    space: str | None = one(
        "batch", text("LABEL"), None, "The space of the series to fit, or of the group map.")
    desc: str | None = one(
        "batch", text("LABEL"), None, "The version of the series to fit, by its desc- label.")
    pool: tuple[str, ...] = many(
        "batch", text("ENTITY"), "Pool series that differ in this entity, such as dir or acq.")
    exclude: tuple[str, ...] = many(
        "batch", text("ENTITIES"), "Leave out the runs with these entities: sub-01_run-2.")
    bids_filter_file: Any = one(
        "batch", FILE, None, "A JSON file whose `bold` query selects the series, as in fMRIPrep.")
    raw: str | None = one(
        "batch", FOLDER, None, "The raw study that holds a derivative's events.")
    derivatives: str | None = one(
        "batch", FOLDER, None, "An fMRIPrep-style folder with confounds and transforms.")

    @property
    def fits_echoes(self) -> bool:
        """Whether all echoes are chosen by default."""
        return True


@dataclass(frozen=True, eq=False)
class StudyOptions(Options):
    """How a study is worked through."""

    output_space: tuple[str, ...] = many(
        "batch", text("NAME"), "Also write each subject's maps in this space: T1w, or a template.")
    assume_aligned: bool = one(
        "batch", SWITCH, False, "Vouch that the subjects' images are in one space.")
    in_flight: int | None = one(
        "batch", count(1, 10_000), None, "Subjects in work at once (default: by the workers).")
    keep_series: bool = one("batch", SWITCH, False, "Keep each subject's series store.")


@dataclass(frozen=True, eq=False)
class GroupOptions(Options):
    """What a group is fitted to, and with which design."""

    effects: tuple[Any, ...] = many(
        "effects", FILE, "The subjects' effect maps: a file for each, or one 4D file.")
    variances: tuple[Any, ...] = many(
        "effects", FILE, "Their variances, in the same order (default: all alike).")
    design: Any = one("effects", FILE, None, "A table with a row for each map.")
    formula: str | None = one(
        "group", text("'group + age'"), None,
        "The group's design, in terms of the table's columns (default: the mean alone).")
    group_contrast: tuple[str, ...] = many(
        "group", named("'NAME=A - B'"),
        "A contrast of the design's levels or columns to map as well; repeatable.")
    group_test: tuple[str, ...] = many(
        "group", named("'NAME=a - b; b - c'"),
        "Map whether any of these contrasts of the design is not zero; repeatable.")
    smooth: float = one(
        "group", number("MM", 0, 50, closed=True), 0.0,
        "The FWHM by which each subject's effects are smoothed first.")
    analysis: str | None = one(
        "analysis", text("NAME"), None,
        "The name of the group's results, beside others (default: from the formula).")
# fmt: on
