"""Labels in tables and in paths, compared whatever their case, punctuation and leading zeros."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import reduce
from operator import and_

from cvdask.io.text import tidy

Words = tuple[str, ...]

_PREFIXES = {"sub", "subj", "subject", "participant", "ses", "session"}


def words(text: str) -> Words:
    """Its runs of letters and of digits: `S01/preTest` gives s, 1, pre and test."""
    runs = re.findall(r"\d+|[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", tidy(text)))
    return tuple(run.casefold().lstrip("0") or "0" for run in runs)


def label_key(label: str) -> Words:
    """What `sub-01`, `Subject1`, `1` and `1.0` have in common."""
    found = words(re.sub(r"^(\d+)\.0$", r"\1", label))
    return found[1:] if found[1:] and found[0] in _PREFIXES else found


def entity_labels(paths: Sequence[str], entity: str) -> list[str] | None:
    """Each path's BIDS label of "sub" or "ses", if all have one."""
    found = [re.findall(rf"(?<![^\W_]){entity}-([^\W_]+)", path) for path in paths]
    return [labels[-1] for labels in found] if found and all(found) else None


def own_labels(paths: Sequence[Words], labels: Collection[Words]) -> list[set[Words]]:
    """The labels in each path, less those that all have, such as the 1 of `con_0001`."""
    lengths = sorted({len(label) for label in labels if label}, reverse=True)
    counts: list[Counter[Words]] = []
    for path in paths:
        counts.append(Counter())
        at = 0
        while at < len(path):
            label = next((run for n in lengths if (run := path[at : at + n]) in labels), ())
            counts[-1][label] += bool(label)
            at += len(label) or 1
    shared = reduce(and_, counts)
    return [set(count - shared) for count in counts]
