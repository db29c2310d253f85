"""Conjunctions: where all of several maps respond, with one sign (Nichols et al., 2005).

A conjunction is no surer than its weakest map, whatever their noise has in common. So it takes the
least probability and the largest family-wise p, and is active only where all of them are.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.records import Array, Columns
from cvdask.core.text import listing


def split_conjunction(text: str) -> tuple[str, list[str]]:
    """The name and the maps' names of `NAME=A; B`. With no name, it is called by its text."""
    named = re.fullmatch(r"""\s*(?:"([^"]+)"|([^=;]+?))\s*=(.*)""", text, re.DOTALL)
    name, body = (named[1] or named[2], named[3]) if named else (text.strip(), text)
    parts = [" ".join(part.split()) for part in body.strip().removesuffix(";").split(";")]
    return name, [re.sub(r"""^(["'`])(.+)\1$""", r"\2", part) for part in parts]


def parse_conjunctions(texts: Sequence[str], maps: Collection[str]) -> dict[str, list[str]]:
    """Each conjunction's maps, which must be among `maps`."""
    found: dict[str, list[str]] = {}
    for name, members in map(split_conjunction, texts):
        about = f"The conjunction {name!r:.80}"
        for absent in (each for each in members if each not in maps):
            raise InputError(
                f"{about} names {absent!r:.80}, which is no map of this fit. "
                f"The maps are {listing(map(repr, maps), 30, width=None)}."
            )
        if len(set(members)) < 2:
            raise InputError(f"{about} needs two maps or more. Write it like 'NAME=A; B'.")
        if name in maps or name in found or not name.isprintable():
            raise InputError(f"{about} has a name that is taken, or not printable. Choose another.")
        found[name] = members
    return found


def with_conjunctions(columns: Columns, names: list[str], wanted: dict[str, list[str]]) -> Columns:
    """(voxel, map) columns with one more map for each conjunction."""
    if not wanted:
        return columns
    added = [_conjoined(columns, list(map(names.index, members))) for members in wanted.values()]
    return {k: np.column_stack([v, *(each[k] for each in added)]) for k, v in columns.items()}


def _conjoined(columns: Columns, members: list[int]) -> Columns:
    own = {name: values[:, members] for name, values in columns.items()}
    weakest = np.abs(np.nan_to_num(own["z_score"])).argmin(axis=1, keepdims=True)
    maps = {k: np.take_along_axis(v, weakest, axis=1)[:, 0] for k, v in own.items()}
    signs = np.sign(own["percent_change"]) * ~np.isnan(own["effect"])  # A joint test has none.
    agree = (signs >= 0).all(axis=1) | (signs <= 0).all(axis=1)
    least: dict[str, Array] = {
        k: v.min(axis=1) for k, v in own.items() if k.startswith("probability")
    }
    maps |= least
    maps["active"] = own["active"].min(axis=1) * agree
    for name in ("probability", "z_score"):
        maps[name] = maps[name] * agree
    if "p_fwe" in own:
        maps["p_fwe"] = np.where(agree, own["p_fwe"].max(axis=1), np.float32(1))
    none = np.full_like(maps["effect"], np.nan)  # So that no group or tool takes it for an effect.
    return maps | {
        "response": maps["response"] * maps["active"],
        "effect": none,
        "effect_variance": none,
    }
