"""The names of everything that a fit leaves in its folder."""

import glob
import hashlib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from cvdask.core.variables import Z

PARCELS = "desc-parcel_dseg.nii.gz"
MASK = "desc-brain_mask.nii.gz"
MEAN_IMAGE = "desc-mean_boldref.nii.gz"
REGIONS = "regions.tsv"
TRIALS, PHASE_TRIALS, TRIALS_TABLE = "trials.nii.gz", "part-phase_trials.nii.gz", "trials.tsv"
RUNS, PHASE_RUNS, RUNS_TABLE = "runs.nii.gz", "part-phase_runs.nii.gz", "runs.tsv"
REGION_VALUES, REGION_PLOT = "regionvalues.tsv", "regions.png"
LEDGER = "maps.json"

_STORES = ("series.zarr", "maps.zarr")


@dataclass(frozen=True)
class ResultPaths:
    """A folder of results. In a BIDS derivative, every name starts with the entities."""

    folder: Path
    entities: str = ""

    @classmethod
    def of(cls, path: Path) -> "ResultPaths":
        """The layout of a folder of results, given that folder or one of its stores."""
        for ending in _STORES:
            if path.name == ending or path.name.endswith(f"_{ending}"):
                return cls(path.parent, path.name.removesuffix(ending).removesuffix("_"))
        return cls(path)

    @classmethod
    def all_in(cls, path: Path) -> list["ResultPaths"]:
        """The layouts that a path stands for: one, or in a batch's folders one for each task."""
        if cls.of(path) != cls(path) or any((path / ending).exists() for ending in _STORES):
            return [cls.of(path)]
        patterns = [f"{place}*-*_{ending}" for place in ("", "ses-*/") for ending in _STORES]
        stores = sorted(store for pattern in patterns for store in path.glob(pattern))
        return list(dict.fromkeys(map(cls.of, stores))) or [cls(path)]

    def name(self, ending: str) -> str:
        """A file's whole name. NIfTI names always have a stem, as BIDS tools expect."""
        stem = self.entities or ("cvdask" if ending.endswith(".nii.gz") else "")
        return f"{stem}_{ending}" if stem else ending

    def path(self, ending: str) -> Path:
        """The path of the result with this ending."""
        return self.folder / self.name(ending)

    def statmap(self, label: str | None, variable: str) -> Path:
        """The NIfTI file of one map of one condition or, with no label, of all."""
        contrast = "" if label is None else f"contrast-{label}_"
        stat = "z" if variable == Z else file_labels([variable])[0]
        return self.path(f"{contrast}stat-{stat}_statmap.nii.gz")

    def matching(self, endings: Iterable[str]) -> list[Path]:
        """The results here with these endings, which may hold `*`, and their images' sidecars."""
        patterns = list(map(ResultPaths(self.folder, glob.escape(self.entities)).name, endings))
        patterns += [sidecar_of(Path(each)).name for each in patterns if each.endswith(".nii.gz")]
        return [path for pattern in patterns for path in sorted(self.folder.glob(pattern))]

    @property
    def series(self) -> Path:
        """The series store."""
        return self.path("series.zarr")

    @property
    def reduction(self) -> Path:
        """What a batch keeps of the series, for later contrasts."""
        return self.path("reduction.zarr")

    @property
    def maps(self) -> Path:
        """The maps store."""
        return self.path("maps.zarr")

    @property
    def diagnostics(self) -> Path:
        """The store of the checks."""
        return self.path("diagnostics.zarr")

    @property
    def report(self) -> Path:
        """The report's page."""
        return self.path("report.html")


def sidecar_of(image: Path) -> Path:
    """The JSON file that describes an exported image."""
    return image.with_name(image.name.removesuffix(".nii.gz") + ".json")


def file_labels(names: Sequence[str]) -> list[str]:
    """A BIDS label for each name: letters and digits, distinct even where case is ignored."""
    plain = [re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", n))[:60] for n in names]
    folded = [label.lower() for label in plain]
    labels = []
    for name, label in zip(names, plain, strict=True):
        clashes = folded.count(label.lower()) > 1
        alone_unchanged = name == label and sum(n.lower() == name.lower() for n in names) == 1
        if not label or (clashes and not alone_unchanged):
            label += hashlib.sha256(name.encode()).hexdigest()[:8]
        labels.append(label)
    return labels
