"""The subjects' region tables as one table for the study."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from cvdask.core.paths import REGIONS
from cvdask.io.tables.writer import as_text
from cvdask.io.text import write_atomically
from cvdask.study.status import DONE, Status, extra_status

_FIRST = "participant_id"


def by_atlas(units: Sequence[Status]) -> list[list[Status]]:
    """The units with a current table, by its atlas: the commonest first, then the newest."""
    found = defaultdict(list)
    for unit in units:
        if (table := extra_status(unit, "regions").get("regions")) and table.state == DONE:
            found[
                unit.ledger.stages["regions"].contents["--regions"],
                "names" in unit.ledger.stages["regions"].inputs,
            ].append(unit)

    def rank(alike: list[Status]) -> tuple[int, float]:
        return len(alike), max(unit.layout.path(REGIONS).stat().st_mtime for unit in alike)

    return sorted(found.values(), key=rank, reverse=True)


def write_study_regions(out_dir: Path, units: Sequence[Status]) -> None:
    """Join the tables of the first atlas, each row after its entities. Another's labels differ."""
    tables = []
    for layout in (unit.layout for alike in by_atlas(units)[:1] for unit in alike):
        try:
            header, *rows = layout.path(REGIONS).read_text("utf-8").removesuffix("\n").split("\n")
        except FileNotFoundError:
            continue
        tables.append((dict(pair.split("-", 1) for pair in layout.entities.split("_")), rows))
    path = out_dir / REGIONS
    if not tables:
        if path.is_file() and path.read_bytes().startswith(f"{_FIRST}\t".encode()):
            path.unlink()
        return
    keys = list(dict.fromkeys(key for entities, _ in tables for key in entities if key != "sub"))
    lines = ["\t".join([_FIRST, *keys, header])]
    for entities, rows in tables:
        start = [f"sub-{entities['sub']}", *(entities.get(key, "n/a") for key in keys)]
        lines += ["\t".join([*map(as_text, start), row]) for row in rows]
    write_atomically(path, "\n".join([*lines, ""]).encode())
