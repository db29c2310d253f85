"""The output folder as a BIDS derivative: where things go, and how it is described."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from urllib.parse import unquote, urlparse

from cvdask.core.errors import InputError
from cvdask.core.paths import LEDGER, MASK, PARCELS, ResultPaths
from cvdask.core.settings import Settings
from cvdask.io.bids.subject import unit_name
from cvdask.io.scratch import remove_abandoned_scratch
from cvdask.io.text import read_json, write_atomically, write_json
from cvdask.pipeline.make import refuse_results
from cvdask.version import __version__

INDEX = "index.html"
GROUP, LOGS = "group", "logs"
BOOKKEEPING = ".cvdask"
_DESCRIPTION = "dataset_description.json"
_IGNORED = (
    *(
        "*.zarr",
        "*_maps.json",
        "*_resampling.json",
        "*.html",
        "*.png",
        "*_clusters.tsv",
        "*_peaks.tsv",
        "*_statmap.*",
    ),
    *(
        "*_boldref.nii.gz",
        "*_boldref.json",
        "*_trials.*",
        "*_runs.*",
        "*regions.tsv",
        "*_cohort-*",
        f"/{GROUP}*",
        f"/{LOGS}",
    ),
)
"""What BIDS has no name for. The validator does not match a folder's name with a slash after it."""

_SIDECARS = {PARCELS: "The parcels of the fit.", MASK: "The voxels that were fitted."}


def layout_of(out_dir: Path, entities: Mapping[str, str]) -> ResultPaths:
    """Where a unit's results go."""
    places = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    return ResultPaths(out_dir.joinpath(*places), unit_name(entities))


def stored_layouts(out_dir: Path) -> list[ResultPaths]:
    """The subjects' results that are on record."""
    paths = [*out_dir.glob(f"sub-*/*_{LEDGER}"), *out_dir.glob(f"sub-*/ses-*/*_{LEDGER}")]
    return [ResultPaths(p.parent, p.name.removesuffix(f"_{LEDGER}")) for p in sorted(paths)]


@contextmanager
def removing_leftovers(out_dir: Path) -> Iterator[None]:
    """Remove what killed jobs left: before the work, and after it, when no worker writes."""

    def remove() -> None:
        for pattern in ("sub-*/", "sub-*/ses-*/", GROUP, LOGS):
            for folder in out_dir.glob(pattern):
                remove_abandoned_scratch(folder)

    remove()
    try:
        yield
    finally:
        remove()


def source_of(out_dir: Path) -> Path | None:
    """The BIDS folder that was last fitted into this one; None if `batch` did not make it."""
    described = read_json(out_dir / _DESCRIPTION)
    try:
        if described["GeneratedBy"][0]["Name"] == "cvdask":
            link = urlparse(described["DatasetLinks"]["raw"])
            return Path(unquote(link.path, errors="surrogateescape"))
    except (KeyError, IndexError, TypeError):
        pass
    return None


def check_folder(bids_dir: Path, out_dir: Path, settings: Settings) -> None:
    """Refuse an output folder in which writing would harm what no batch made."""
    raw, out = bids_dir.resolve(), out_dir.resolve()
    if out.is_relative_to(raw) and not out.is_relative_to(raw / "derivatives"):
        raise InputError(
            f"{out_dir} is inside the raw data. Choose a folder outside it, or "
            f"{bids_dir / 'derivatives' / 'cvdask'}."
        )
    nearest = next(path for path in (out, *out.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{out_dir} is, or lies under, a file. Give a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"You may not write in {nearest}. Choose another folder.")
    has_index, described = (out / INDEX).exists(), os.path.lexists(out / _DESCRIPTION)
    source = source_of(out)
    if source is None and (described or any(out.glob("sub-*/**/func/*_bold.nii*"))):
        raise InputError(
            f"{out_dir} is a data set that cvdask did not make. Choose another folder."
        )
    if source is None and not settings.overwrite:
        refuse_results(ResultPaths(out_dir))
        if has_index:
            raise InputError(
                f"{out_dir / INDEX} exists. Choose another folder, or add --overwrite."
            )


def has_name_of(bids_dir: Path, out_dir: Path) -> bool:
    """Whether the folder was last fitted from a study of this one's `Name`."""
    return read_json(out_dir / _DESCRIPTION).get("Name") == _name(bids_dir)


def describe(bids_dir: Path, out_dir: Path) -> None:
    """Make the folder, and declare it a derivative of `bids_dir`. What users added is kept."""
    (out_dir / BOOKKEEPING).mkdir(parents=True, exist_ok=True)
    old = read_json(out_dir / _DESCRIPTION)
    new = old | {
        "Name": _name(bids_dir),
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "cvdask", "Version": __version__}],
        "SourceDatasets": [{"URL": bids_dir.as_uri()}],
        "DatasetLinks": {"raw": bids_dir.as_uri()},
    }
    if new != old:
        write_json(out_dir / _DESCRIPTION, new)
    ignore = out_dir / ".bidsignore"
    lines = ignore.read_text("utf-8", "surrogateescape").splitlines() if ignore.exists() else []
    if missing := [pattern for pattern in _IGNORED if pattern not in lines]:
        write_atomically(ignore, "\n".join([*lines, *missing, ""]).encode(errors="surrogateescape"))


def describe_images(out_dir: Path) -> None:
    """Write the sidecars that all subjects' images inherit. BIDS allows none without an image."""
    for ending, description in _SIDECARS.items():
        path = out_dir / ending.replace(".nii.gz", ".json")
        images = (out_dir.glob(f"sub-*/{place}sub-*_{ending}") for place in ("", "ses-*/"))
        checked = (image for image in chain(*images) if not any(map(image.match, _IGNORED)))
        if not path.exists() and any(checked):
            write_json(path, {"Description": description, "SpatialReference": "orig"})


def _name(bids_dir: Path) -> str:
    return f"cvdask maps of {read_json(bids_dir / _DESCRIPTION).get('Name') or 'a study'}"
