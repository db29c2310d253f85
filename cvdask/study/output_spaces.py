"""--output-space: a subject's maps in T1w or a template, beside those that were fitted.

They are made from the stored maps, so a new space or a changed transform needs no new fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from cvdask.core.errors import InputError
from cvdask.core.notes import Note, Notes, note_attributes, stored_notes
from cvdask.core.paths import ResultPaths, sidecar_of
from cvdask.core.records import Grid
from cvdask.core.settings import Settings
from cvdask.diagnostics.summary import Summary
from cvdask.io.bids.files import parse_name, without
from cvdask.io.bids.subject import unit_name
from cvdask.io.provenance import Ledger, digest
from cvdask.io.spaces.chain import TransformChain, describe_steps
from cvdask.io.spaces.names import Space
from cvdask.io.spaces.targets import enclosing_grid, find_anatomy, mni_grid, template_grid
from cvdask.io.store.maps import read_maps
from cvdask.io.text import read_json, write_json
from cvdask.pipeline.export import export_maps
from cvdask.pipeline.resample import (
    RegisteredChain,
    check_coverage,
    resample_maps,
    resampling_attributes,
    source_points,
)
from cvdask.pipeline.stages import Ask, inputs_of
from cvdask.pipeline.work import Facts, Work
from cvdask.study.spaces import Derivatives, Source, by_name

_SIDECAR = "resampling.json"
_TEMPLATE = "https://www.bic.mni.mcgill.ca/ServicesAtlases/ICBM152NLin2009"


@dataclass(frozen=True, eq=False)
class Resampling:
    """One unit's maps on their way to one space."""

    layout: ResultPaths
    chain: TransformChain
    grid: Grid
    reference: Path | None
    """The file that gives the grid, or else any last transform."""
    anatomy: Path | None
    notes: list[Note]
    request: dict[str, str | None]
    """The `space` and the `derivatives` that it was planned with."""

    @property
    def name(self) -> str:
        """That of its record."""
        return f"resample {self.layout.entities.partition('_space-')[2]}"

    def ask(self, ledger: Ledger, settings: Settings) -> Ask:
        """Its stage. A page that it has is kept current, and shows the subject's checks."""
        old = ledger.stages.get(self.name)
        summary = ledger.summary if settings.report or (old and old.options.get("page")) else None
        inputs = by_name([*self.chain.files, *filter(None, [self.reference, self.anatomy])])
        inputs |= {"A check of the subject": digest(summary)} if summary else {}
        inputs |= inputs_of(settings, ["background"]) if summary else {}
        return Ask(
            {"page": bool(summary)}, inputs, run=partial(self._write, summary, settings.background)
        )

    def _write(
        self, summary: Summary | None, background: Any, work: Work, out: ResultPaths
    ) -> Facts:
        out, notes, source = ResultPaths(out.folder, self.layout.entities), Notes(), work.published
        for note in self.notes:
            notes.add(note)
        fitted, steps = read_maps(source.maps).load(), list(map(asdict, self.chain.steps))
        maps = resample_maps(fitted, source_points(fitted, self.chain, self.grid), self.grid)
        check_coverage(fitted, maps["parcel"].values >= 0, self.grid, source.entities)
        maps = maps.assign_attrs(resampling_attributes([self.chain]))
        placed = {"SpatialReference": self.reference.as_uri() if self.reference else _TEMPLATE}
        if self.chain.space.res:
            placed["Resolution"] = " x ".join(f"{edge:g}" for edge in self.grid.voxel_size) + " mm"
        for image in export_maps(maps, out):
            write_json(sidecar_of(image), read_json(sidecar_of(image)) | placed)
        if summary:
            from cvdask.reporting.space import write_space_page

            added = note_attributes([*stored_notes(maps.attrs), *notes])
            maps = maps.assign_attrs(added)
            anatomy = self.anatomy and str(self.anatomy) if background is None else background
            write_space_page(out, maps, source, steps, summary, anatomy)
        about = {"format_version": 2, "source": source.entities, "steps": steps}
        write_json(out.path(_SIDECAR), about)
        return {"notes": notes, "entities": out.entities, **self.request}


def plan_resamplings(
    source: Source, layout: ResultPaths, spaces: Sequence[Space], derivatives: Derivatives
) -> Iterator[Resampling]:
    """One for each space that the maps are not in already."""
    for space in spaces:
        run, chain = derivatives.route(source, space)
        is_own = isinstance(chain, RegisteredChain)
        if not (is_own or chain.transforms):
            continue
        own = without(parse_name(layout.maps.name)[0], ("space", "cohort", "res", "den"))
        there = ResultPaths(layout.folder, unit_name(own | chain.space.entities))
        _refuse_others(there, layout)
        reference = anatomy = None
        if is_own:
            grid = mni_grid(chain.space, source.grid)
        else:
            found, anatomy = template_grid(run, chain, source.grid), find_anatomy(run, chain)
            grid, reference = found or (
                enclosing_grid([chain], [source.grid]),
                chain.transforms[-1],
            )
        text = f"The maps go to the space {chain.space}. {describe_steps([chain])}"
        notes = [Note("resampled", text), *chain.warnings]
        request = {"space": str(space), "derivatives": derivatives.named}
        yield Resampling(there, chain, grid, reference, anatomy, notes, request)


def _refuse_others(there: ResultPaths, source: ResultPaths) -> None:
    owner = read_json(there.path(_SIDECAR)).get("source", source.entities)
    if there.maps.exists() or owner != source.entities:
        raise InputError(
            f"{there.folder} has {there.entities} from another series already. "
            "Leave that --output-space out, or choose another folder."
        )
