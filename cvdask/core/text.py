"""Lists as they stand in messages and reports, and the order of names."""

import re
from collections.abc import Collection, Iterable


def listing(items: Iterable[str], most: int = 8, joint: str = "", width: int | None = 40) -> str:
    """Such as `a, b, c`, or `a, b and 7 more`. A `joint` such as "or" precedes the last item.

    Items are cut to `width` characters, and then quoted if they could be taken for a flag.
    """
    shown = [repr(item[:width]) if width and "--" in item else item[:width] for item in items]
    if len(shown) > most:
        shown, joint = [*shown[:most], f"{len(shown) - most} more"], joint or "and"
    last = f" {joint} " if joint else ", "
    return last.join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def split_modulator(text: str, conditions: Collection[str]) -> tuple[str, str] | None:
    """'CONDITION:COLUMN', by the longest of these conditions. Either name may hold a colon."""
    for at in reversed([at for at, letter in enumerate(text) if letter == ":"]):
        condition, column = text[:at].strip(), text[at + 1 :].strip()
        if column and condition in conditions:
            return condition, column
    return None


def natural_order(text: str) -> list[str | int]:
    """A sort key that puts s2 before s10."""
    parts = re.split("([0-9]{1,18})", text)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]
