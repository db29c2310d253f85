"""Whose results an output folder holds. Names prove little, so the series' content decides."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings, flag
from cvdask.io.bids.sidecars import name_entities
from cvdask.io.provenance import Ledger, fingerprint, is_unchanged
from cvdask.io.text import read_json, write_json
from cvdask.study.derivative import (
    BOOKKEEPING,
    GROUP,
    describe,
    has_name_of,
    source_of,
    stored_layouts,
)

_LEFT = "other-studies.json"
"""The results that other studies left in the folder: the hash of their maps, and the study."""


@dataclass(frozen=True)
class _Comparison:
    """The folder's results, by what a study has in place of the series behind them."""

    same: list[ResultPaths]
    different: list[ResultPaths]
    absent: list[ResultPaths]


def refuse_other_study(bids_dir: Path, out_dir: Path, cure: str) -> None:
    """Raise unless the folder is this study's, which may have been moved, copied or changed."""
    if evidence := _other_study(bids_dir, out_dir):
        raise InputError(
            f"{out_dir} holds the results of another study, {source_of(out_dir)}: "
            f"{evidence}. {cure}"
        )


def refuse_left_results(out_dir: Path, layout: ResultPaths) -> None:
    """Raise if these results stayed behind when another study took the folder over."""
    if study := read_json(out_dir / BOOKKEEPING / _LEFT).get(_maps_hash(layout)):
        raise InputError(
            f"{layout.maps} is a result of another study, {study}. "
            "Choose another folder, or add --overwrite to replace it."
        )


def warn_of_other_series(layout: ResultPaths, settings: Settings) -> None:
    """Results' names don't say which echo or version was fitted, so one replaces another."""
    if (ledger := Ledger.read(layout)).stages and layout.maps.exists():
        for name in ("echo", "desc"):
            old, new = ledger.request.get(name), getattr(settings, name)
            if old != new:
                Notes().warn(
                    "selection-changed",
                    f"{layout.entities} was fitted with {flag(name)} {old or 'left out'}. If "
                    "another series is chosen now, its maps replace those. To keep both, give "
                    "each its own output folder.",
                )


def adopt_folder(bids_dir: Path, out_dir: Path) -> None:
    """Declare the folder this study's. Another study's results in it stay that study's."""
    if _other_study(bids_dir, out_dir):
        path, source = out_dir / BOOKKEEPING / _LEFT, str(source_of(out_dir))
        others = {_maps_hash(layout) for layout in ResultPaths.all_in(out_dir / GROUP)}
        left = dict.fromkeys(others, source) | read_json(path)
        for layout in stored_layouts(out_dir):
            if _holds_series(bids_dir, layout):
                left.pop(_maps_hash(layout), None)
            else:
                left.setdefault(_maps_hash(layout), source)
        path.parent.mkdir(exist_ok=True)
        write_json(path, {key: study for key, study in left.items() if key})
    describe(bids_dir, out_dir)


def _maps_hash(layout: ResultPaths) -> str:
    outputs = [each.outputs.get(layout.maps.name) for each in Ledger.read(layout).stages.values()]
    return next((seen["content"] for seen in outputs if seen), "")


def _entities(layout: ResultPaths) -> dict[str, str]:
    return name_entities(layout.maps.name)[0]


def _other_study(bids_dir: Path, out_dir: Path) -> str:
    """What shows that the folder is another study's; empty if nothing does."""
    source = source_of(out_dir)
    if source is None:
        return ""
    in_place, named_alike = source.resolve() == bids_dir.resolve(), has_name_of(bids_dir, out_dir)
    if in_place and named_alike:
        return ""
    found = _compare(bids_dir, out_dir)
    if in_place:  # As when containers mount every study at one path.
        return "its Name and its series differ" if found.different and not found.same else ""
    if not (named_alike or (found.same and not found.different and not found.absent)):
        return "its Name differs"
    for layout in found.different:
        # A moved study may have changed since. Where both versions exist, they are two studies.
        if not found.same or _holds_series(source, layout):
            return f"sub-{_entities(layout)['sub']} has other series there"
    if found.absent and not found.same:
        is_part = all(_is_listed(bids_dir, layout) for layout in found.absent)
        return "" if is_part else f"{bids_dir} has none of the series that were fitted"
    if not found.same and _first_shared_series_differs(source, bids_dir):
        return "its series differ"  # Nothing is done yet, but its jobs may be at work.
    return ""


def _compare(bids_dir: Path, out_dir: Path) -> _Comparison:
    found, left = _Comparison([], [], []), read_json(out_dir / BOOKKEEPING / _LEFT)
    for layout in stored_layouts(out_dir):
        if _maps_hash(layout) in ("", *left):
            continue
        if _holds_series(bids_dir, layout):
            found.same.append(layout)
        elif any(path.exists() for path in _candidates(bids_dir, layout)):
            found.different.append(layout)
        else:
            found.absent.append(layout)
    return found


def _candidates(bids_dir: Path, layout: ResultPaths) -> Iterator[Path]:
    """The study's images of the same subject, session and task."""
    named = {key: _entities(layout).get(key) for key in ("sub", "ses", "task")}
    words = {f"{key}-{label}" for key, label in named.items() if label}
    for path in sorted(bids_dir.glob(f"sub-{named['sub']}/**/*.nii*")):
        if words <= set(path.name.split("_")):
            yield path


def _holds_series(bids_dir: Path, layout: ResultPaths) -> bool:
    """Whether the study has any of the series that were fitted, under whatever name."""
    inputs = getattr(Ledger.read(layout).stages.get("ingest"), "inputs", {})
    fitted = [old for role, old in inputs.items() if role.startswith(("mag", "real"))]
    return any(is_unchanged(path, old) for path in _candidates(bids_dir, layout) for old in fitted)


def _is_listed(bids_dir: Path, layout: ResultPaths) -> bool:
    """Whether a partial copy knows of the subject, as on a node's disk or in a DataLad clone."""
    subject = f"sub-{_entities(layout)['sub']}"
    if (bids_dir / subject).exists():
        return any(path.is_symlink() for path in _candidates(bids_dir, layout))
    with suppress(OSError):
        return subject.encode() in (bids_dir / "participants.tsv").read_bytes().split()
    return False


def _first_shared_series_differs(source: Path, bids_dir: Path) -> bool:
    for path in source.glob("sub-*/**/func/*_bold.nii*"):
        if path.is_file() and (twin := bids_dir / path.relative_to(source)).is_file():
            return fingerprint(path)["content"] != fingerprint(twin)["content"]
    return False
