"""What the subjects' own checks found, which the group's maps inherit."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from cvdask.core.notes import Notes
from cvdask.core.text import listing
from cvdask.diagnostics.summary import warnings_of
from cvdask.study.status import Status


def note_subject_checks(units: Sequence[Status], notes: Notes) -> None:
    """One warning for each kind that any fit has, and a note of the checks that are missing."""
    warned: dict[str, dict[str, str]] = defaultdict(dict)
    unchecked: dict[str, str] = {}
    for unit in units:
        summary = unit.ledger.summary
        for note in warnings_of(summary):
            warned[note.code].setdefault(unit.name, note.text)
        if summary["unchecked"]:
            unchecked[unit.name] = " ".join(summary["unchecked"])

    def told(what: str, texts: dict[str, str]) -> str:
        name, text = next(iter(texts.items()))
        return f"{_some(texts, len(units))} {what}. In {name}: {text}"

    for code, texts in warned.items():
        what = f"a {code} warning" if code in ("timing", "motion") else "a warning like this"
        notes.warn("subject-checks", told(what, texts))
    if unchecked:
        notes.say("subjects-unchecked", told("checks missing", unchecked))
    elif not warned:
        notes.say("subjects-passed", f"All {len(units)} fits passed their own checks.")


def _some(names: Collection[str], total: int) -> str:
    if len(names) == total:
        return f"All {total} fits have"
    if len(names) == 1:
        return f"1 of the {total} fits has"
    return f"{len(names)} of the {total} fits ({listing(names, joint='and', width=None)}) have"
