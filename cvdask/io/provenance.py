"""The record of each stage that made a result: what went in, and what came out."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NotRequired, Self, TypedDict

from cvdask.core.paths import LEDGER, ResultPaths
from cvdask.io.store import upgrade
from cvdask.io.store.arrays import reader_for
from cvdask.io.text import read_json, write_json
from cvdask.version import __version__

Input = Path | str
"""A file, or the digest of an input that is no file."""


class Fingerprint(TypedDict):
    """A file is hashed again only if its size or its times have changed, as in git."""

    size: int
    times: str
    content: str
    path: NotRequired[str]
    """Where an input was last seen."""


@dataclass
class Record:
    """One stage's last run."""

    revision: list[int]
    options: dict[str, Any]
    inputs: dict[str, Fingerprint]
    """By role, so that moving or renaming a file changes nothing."""
    needs: dict[str, str]
    """The keys of the stages that it was made from."""
    key: str = ""
    """A hash of the fields above and of the outputs. Later stages are current while it stays."""
    outputs: dict[str, Fingerprint] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    """What the index and later stages need to know, such as its `warnings`."""
    version: str = __version__

    @property
    def contents(self) -> dict[str, str]:
        """The hash of each input."""
        return {role: seen["content"] for role, seen in self.inputs.items()}

    @property
    def sources(self) -> dict[str, Input]:
        """The inputs, to be looked at again."""
        return {
            role: Path(seen["path"]) if "path" in seen else seen["content"]
            for role, seen in self.inputs.items()
        }


@dataclass
class Ledger:
    """The records of one subject's or one group's results, in the file beside its maps."""

    stages: dict[str, Record] = field(default_factory=dict)
    request: dict[str, Any] = field(default_factory=dict)
    """The settings with which `status` finds a batch's inputs again."""

    @classmethod
    def read(cls, layout: ResultPaths) -> Self:
        """The ledger, which is empty if its file is missing or damaged."""
        stored = read_json(path := layout.path(LEDGER))
        read = reader_for(path, stored.get("format_version", 1), _READERS)
        try:
            stored = read(stored, layout)
            stages = {name: Record(**record) for name, record in stored["stages"].items()}
            return cls(stages, stored["request"])
        except (KeyError, TypeError, AttributeError):
            return cls()

    def write(self, layout: ResultPaths) -> None:
        """Store it, atomically."""
        write_json(layout.path(LEDGER), {"format_version": max(_READERS)} | asdict(self))

    @property
    def summary(self) -> dict[str, Any]:
        """A subject's figures and warnings for the index: from its checks, or else from its fit."""
        return dict((self.stages.get("diagnose") or self.stages["fit"]).facts["summary"])

    def warnings(self, names: Iterable[str] | None = None) -> list[list[str]]:
        """The code and the text of each warning of these stages, or of all."""
        stages = self.stages.values() if names is None else map(self.stages.__getitem__, names)
        return [pair for stage in stages for pair in stage.facts.get("warnings", ())]

    def keys_of(self, names: Iterable[str]) -> dict[str, str]:
        """The keys of those of these stages that have run."""
        return {name: self.stages[name].key for name in names if name in self.stages}


_READERS = {1: upgrade.ledger, 2: lambda stored, layout: stored}


def digest(value: object) -> str:
    """A short hash of JSON values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def fingerprint(source: Input, *, ours: bool = False) -> Fingerprint:
    """Hash a file or a folder. The times are read first, so a change meanwhile is not missed."""
    if isinstance(source, str):
        return Fingerprint(size=0, times="", content=source)
    files = _files(source)
    size, times = _glance(files, ours)
    found = Fingerprint(size=size, times=times, content=_content(files))
    return found if ours else found | {"path": str(source.absolute())}


def fingerprints(
    sources: Mapping[str, Input], old: Mapping[str, Fingerprint] = {}, *, ours: bool = False
) -> dict[str, Fingerprint]:
    """Each source's, or its `old` one if that holds. A faulty input is left to its reader."""
    found = {}
    for role, source in sources.items():
        with nullcontext() if ours else suppress(OSError):
            seen = role in old and old[role].copy()
            is_same = seen and is_unchanged(source, seen)
            found[role] = seen if seen and is_same else fingerprint(source, ours=ours)
    return found


def is_unchanged(source: Input, old: Fingerprint, *, ours: bool = False) -> bool:
    """Whether the content is as it was. If so, `old` is given today's times and path."""
    if isinstance(source, str):
        return source == old["content"]
    try:
        files = _files(source)
        size, times = _glance(files, ours)
        if size != old["size"] or (times != old["times"] and _content(files) != old["content"]):
            return False
    except OSError:
        return False
    old.update({"times": times} if ours else {"times": times, "path": str(source.absolute())})
    return True


def _files(path: Path) -> dict[str, Path]:
    if path.is_dir():
        found = ((root, name) for root, _, names in os.walk(path) for name in names)
        parts = sorted(f"{root}/{name}"[len(str(path)) + 1 :].split("/") for root, name in found)
        return {name: path / name for name in map("/".join, parts)}
    if path.suffix in (".hdr", ".img"):
        return {suffix: path.with_suffix(suffix) for suffix in (".hdr", ".img")}
    return {"": path}


def _glance(files: dict[str, Path], ours: bool) -> tuple[int, str]:
    """The size, and a hash of the times.

    No tool can set ctime back, so it counts for inputs. It can't for `ours`, the results, since
    renaming them into place changes it.
    """
    stats = {name: path.stat() for name, path in files.items()}
    times = [(n, s.st_size, s.st_mtime_ns, ours or s.st_ctime_ns) for n, s in stats.items()]
    return sum(stat.st_size for stat in stats.values()), digest(times)


def _content(files: dict[str, Path]) -> str:
    hashes = []
    for name, path in files.items():
        with path.open("rb") as file:
            hashes.append(str((name, hashlib.file_digest(file, "sha256").hexdigest())))
    return hashlib.sha256("\0".join(hashes).encode(errors="replace")).hexdigest()[:32]
