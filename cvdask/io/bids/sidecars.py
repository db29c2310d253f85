"""BIDS JSON sidecars, merged by the inheritance principle."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from cvdask.core.errors import InputError
from cvdask.io.text import absence

MAX_SIDECAR_BYTES = 32 << 20

_EXTENSION = re.compile(r"(\.(nii|hdr|img|json))?(\.(gz|bz2|zst))?$", re.IGNORECASE)
_INDEXED = ("run", "echo")
_DEEPEST = 3  # sub-01/ses-01/func


def read_sidecar(image_path: str | os.PathLike[str]) -> dict[str, Any]:
    """All that the sidecars say of an image, the most specific value winning; {} with none."""
    # Links are not followed: in a DataLad data set they lead away from the sidecars.
    image = Path(os.path.abspath(Path(image_path).expanduser()))  # noqa: PTH100
    own = image.with_name(_stem(image.name) + ".json")
    paths = [path for folder in _levels(image) for path in _inherited(folder, image.name)]
    paths = [path for path in paths if path != own] + ([own] if os.path.lexists(own) else [])
    merged: dict[str, Any] = {}
    for path in paths:
        merged |= _read(path)
    return merged


def own_sidecar(table_path: str) -> dict[str, Any]:
    """What the JSON file of the same name beside a table says; {} with none."""
    path = Path(table_path.removesuffix(".gz")).with_suffix(".json")
    return _read(path) if os.path.lexists(path) else {}


def generators(image_path: str | os.PathLike[str]) -> dict[str, str]:
    """The version of each program, by its name in lower case, that made an image.

    The data set's description says so, or one beside the image whose prefix is of its run.
    """
    image = Path(os.path.abspath(Path(image_path).expanduser()))  # noqa: PTH100
    entities = name_entities(image.name)[0].items()
    beside = [
        path
        for path in sorted(image.parent.glob("*dataset_description.json"))
        if name_entities(path.name, strict=False)[0].items() <= entities
    ]
    programs = []
    for path in (_levels(image)[0] / "dataset_description.json", *beside):
        with suppress(InputError):
            about = _read(path)
            listed = about.get("GeneratedBy")
            # BIDS before 1.4 called it PipelineDescription.
            programs += [about.get("PipelineDescription")]
            programs += listed if isinstance(listed, list) else []
    return {
        str(program.get("Name")).lower(): str(program.get("Version"))
        for program in programs
        if isinstance(program, dict)
    }


def name_entities(name: str, strict: bool = True) -> tuple[dict[str, str], str]:
    """The entities and the suffix of a BIDS file name.

    A name with any other word in it gives ({}, its stem), or if not `strict` the entities it has.
    """
    stem = _stem(Path(name).name)
    *pairs, suffix = stem.split("_")
    if strict and not all("-" in pair for pair in pairs):
        return {}, stem
    entities = dict(pair.split("-", 1) for pair in pairs if "-" in pair)
    return {k: v.lstrip("0") or "0" if k in _INDEXED else v for k, v in entities.items()}, suffix


def _stem(name: str) -> str:
    return _EXTENSION.sub("", name, count=1)


def _levels(image: Path) -> list[Path]:
    """The folders whose sidecars may apply, from the data set's root down."""
    subject = name_entities(image.name)[0].get("sub")
    folders = list(image.parents)[: _DEEPEST + 1]
    for depth, folder in enumerate(folders if subject else []):
        if folder.name == f"sub-{subject}":
            return folders[: depth + 2][::-1]
        if os.path.lexists(folder / "dataset_description.json"):
            return folders[: depth + 1][::-1]
    return folders[:1]


def _inherited(folder: Path, image_name: str) -> list[Path]:
    """The sidecars in one folder that apply to the image, from the least specific."""
    entities, suffix = name_entities(image_name)
    found = []
    for path in folder.glob("*.json") if entities else []:
        theirs, their_suffix = name_entities(path.name)
        if their_suffix == suffix and theirs.items() <= entities.items():
            found.append((len(theirs), path))
    return [path for _, path in sorted(found)]


def _read(path: Path) -> dict[str, Any]:
    try:
        if not path.exists():
            raise InputError(f"The sidecar {path} {absence(path)}")
        if not path.is_file():
            raise InputError(f"The sidecar {path} is not a file. Remove it.")
        if path.stat().st_size > MAX_SIDECAR_BYTES:
            limit = MAX_SIDECAR_BYTES >> 20
            raise InputError(f"The sidecar {path} is past the limit of {limit} MiB. Trim it.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Can't read the sidecar {path}: {error.strerror}. Check it.") from None
    try:
        # Converters copy DICOM text in any encoding, and write raw tabs. No field we use has them.
        text = data.decode(json.detect_encoding(data), errors="replace")
        content = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The sidecar {path} is not valid JSON ({error}). Mend it.") from None
    if not isinstance(content, dict):
        raise InputError(f"The sidecar {path} is not a JSON object of names and values. Mend it.")
    return content
