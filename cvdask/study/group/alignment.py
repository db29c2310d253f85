"""Bringing the subjects' maps to one grid, and making sure that they are in one space."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.notes import Note, Notes
from cvdask.core.records import MNI_CODE, Grid
from cvdask.core.settings import Settings
from cvdask.core.text import listing
from cvdask.core.unused import ignore
from cvdask.io.spaces.chain import TransformChain
from cvdask.io.spaces.names import Space
from cvdask.io.spaces.targets import enclosing_grid, mni_grid, template_grid
from cvdask.pipeline.resample import (
    RegisteredChain,
    resampling_attributes,
)
from cvdask.preprocess.template import is_mni
from cvdask.study.spaces import Derivatives, Source


@dataclass(frozen=True, eq=False)
class Alignment:
    """The group's space and grid, and each subject's way there."""

    entities: dict[str, str]
    """Those of the space, for the results' names."""
    grid: Grid
    chains: list[TransformChain]
    attributes: dict[str, str] = field(default_factory=dict)
    """What the group's maps record of the resampling."""


def plan_alignment(
    sources: Sequence[Source], bids_dir: Path, settings: Settings, notes: Notes
) -> Alignment:
    """Find the declared space or the transforms. Equal grids alone show nothing."""
    declared = {source.space.name for source in sources}
    label = settings.space or (declared.pop() if len(declared) == 1 else "")
    space = Space.parse(label, "--space") if label else Space("")
    # A cohort or resolution of the series is among the entities that the subjects share.
    named = {"space": label} if label.replace("+", "").isalnum() else space.entities
    own = replace(sources[0].grid, space_code=MNI_CODE) if is_mni(space.name) else sources[0].grid
    as_they_are = Alignment(
        named,
        own,
        [TransformChain(space) for _ in sources],
        {"space": str(space)} if space.is_template else {},
    )
    if space.is_template and all(space.matches(source.space) for source in sources):
        notes.say("declared-space", f"The subjects are in the declared space {space}.")
        ignore(settings, ["assume_aligned", "derivatives"], "the subjects share a space", notes)
        return as_they_are
    if settings.assume_aligned:
        notes.say("assumed-aligned", "The subjects are taken to be in one space, on your word.")
        ignore(settings, ["derivatives"], "with --assume-aligned no transform is applied", notes)
        return as_they_are
    derivatives, grid = Derivatives(bids_dir, settings.derivatives), None
    if not (settings.space or space.is_template):
        space = Space("MNI")
    if not space.is_template:
        raise InputError(
            f"Each subject has a space {space} of their own. Give --space with a template's name, "
            "or leave it out."
        )
    if is_mni(space.name) and not (name := _shared_template(sources, derivatives, space, notes)):
        _refuse_unregistered(sources)
        chains: list[TransformChain] = [RegisteredChain.to(space) for _ in sources]
        grid, named = mni_grid(space, sources[0].grid), chains[0].space.entities
    else:
        if space.name == "MNI":
            named = (space := replace(space, name=name)).entities
        chains, grid = _find_chains(sources, derivatives, space, notes)
    attributes = resampling_attributes(chains)
    notes.say(
        "transformed",
        f"The subjects go to the space {attributes['space']} in one resampling, by nearest "
        f"neighbour. {attributes['resampling']}",
    )
    if grid is None:
        grid = enclosing_grid(chains, [source.grid for source in sources])
        notes.say(
            "enclosing-grid", "No file gives that space's grid, so it is one that holds every head."
        )
    return Alignment(named, grid, chains, attributes)


def _shared_template(
    sources: Sequence[Source], derivatives: Derivatives, space: Space, notes: Notes
) -> str:
    """The MNI template that transforms are to take all subjects to; empty if registration is to."""
    offered = [derivatives.mni_spaces(source) for source in sources]
    if space.name != "MNI":
        return space.name * any(space.name in names for names in offered)
    for name in (name for name in offered[0] if all(name in names for names in offered)):
        return name
    if any(offered):
        lacking = [source.name for source, names in zip(sources, offered, strict=True) if not names]
        notes.warn(
            "transforms-unused",
            "Not all subjects have transforms to one template "
            f"({listing(lacking) or 'they differ'}). "
            "A group takes one route, so cvdask's own registration serves for all.",
        )
    return ""


def _refuse_unregistered(sources: Sequence[Source]) -> None:
    if faulty := [source for source in sources if source.unregistered]:
        raise InputError(
            f"Nothing says that the subjects are in one space, and equal grids do not show it. "
            f"cvdask could not register {listing([source.name for source in faulty])}: "
            f"{faulty[0].unregistered}. Leave them out with --exclude, give --derivatives with "
            "fMRIPrep-style transforms, or --assume-aligned if you have aligned them yourself."
        )


def _find_chains(
    sources: Sequence[Source], derivatives: Derivatives, space: Space, notes: Notes
) -> tuple[list[TransformChain], Grid | None]:
    """Each subject's chain, and the first grid that a file gives. All faults are named at once."""
    chains, faults, grid = [], {}, None
    warnings: dict[str, dict[str, Note]] = defaultdict(dict)
    for source in sources:
        try:
            run, chain = derivatives.find(source, space)
        except InputError as error:
            faults[source.name] = error
            continue
        chains.append(chain)
        if grid is None and (found := template_grid(run, chain, source.grid)):
            grid = found[0]
        for note in chain.warnings:
            warnings[note.code][source.name] = note
    for first in faults.values():
        raise InputError(
            f"{first} That concerns {len(faults)} of the {len(sources)} subjects: "
            f"{listing(faults)}. --exclude leaves a subject out."
        )
    if len(cohorts := sorted({str(chain.space) for chain in chains})) > 1:
        raise InputError(
            f"The subjects' transforms go to {listing(cohorts)}, which are different spaces. Name "
            f"one, as in --space {space.name}:cohort-1, and leave the others out with --exclude."
        )
    for code, said in warnings.items():
        (_, note), *others = said.items()
        more = f" Likewise for {listing([name for name, _ in others])}." if others else ""
        notes.warn(code, note.text + more)
    return chains, grid
