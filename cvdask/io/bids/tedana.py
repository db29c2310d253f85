"""tedana's series: how to know one, and the preprocessed echoes that it was made from.

tedana writes no sidecar for a series, and its description lies beside each run's outputs.
"""

from pathlib import Path
from typing import Any

from cvdask.core.errors import InputError
from cvdask.io.bids.files import File, derivative_folders, files_in, folders_in, parse_name
from cvdask.io.bids.sidecars import generators, read_sidecar

_TIMING = (
    *("RepetitionTime", "SliceTimingCorrected", "StartTime"),
    *("SliceTiming", "SliceEncodingDirection"),
)


def is_from_tedana(path: Path) -> bool:
    """By its name or a description.

    Other tools write `desc-denoised` too. That is tedana's beside its other outputs, or where
    there is neither a sidecar nor a description.
    """
    own = File(path, *parse_name(path.name))
    version = own.entities.get("desc", "")
    if version.startswith("optcom"):
        return True
    if version in ("", "preproc"):
        return False
    programs = generators(path)
    if "tedana" in programs or version.lower() != "denoised":
        return "tedana" in programs
    beside = {file.entities.get("desc") for file in files_in(path.parent) if file.run == own.run}
    is_bare = not programs and not path.with_name(path.name.split(".")[0] + ".json").exists()
    return is_bare or bool(beside & {"optcom", "tedana"})


def is_preprocessed(path: Path) -> bool:
    """Whether a pipeline has realigned and unwarped the series. tedana starts from such series."""
    return parse_name(path.name)[0].get("desc", "").startswith("preproc") or is_from_tedana(path)


def source_timing(path: Path, derivatives: str | None) -> dict[str, Any]:
    """What the sidecars of a tedana series' preprocessed echoes say of its timing; else {}."""
    own = File(path.absolute(), *parse_name(path.name))
    subject = f"sub-{own.entities.get('sub')}"
    root = next((top.parent for top in own.path.parents if top.name == subject), None)
    if root is None or not is_from_tedana(own.path):
        return {}
    folders = derivative_folders(root, derivatives, [])
    if not derivatives and root.parent.name == "derivatives":
        folders += folders_in(root.parent, [])
    files = [
        file
        for folder in folders
        for file in files_in(folder / own.path.parent.relative_to(root))
        if (file.run, file.suffix, file.entities.get("desc")) == (own.run, "bold", "preproc")
    ]
    found: dict[Path, dict[str, Any]] = {}
    for file in [file for file in files if "echo" in file.entities] or files:
        sidecar = read_sidecar(file.path)
        found[file.path] = {key: sidecar[key] for key in _TIMING if key in sidecar}
    first = next(iter(found), own.path)
    for other, timing in found.items():
        if timing.get("StartTime") != found[first].get("StartTime"):
            raise InputError(
                f"{first} and {other} differ in StartTime, and either may be the source of "
                f"{path.name}. Name the folder of tedana's input with --derivatives."
            )
    return found.get(first, {})
