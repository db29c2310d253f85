"""What a batch would do. Making a plan writes nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.paths import LEDGER, ResultPaths
from cvdask.core.settings import Settings
from cvdask.core.text import listing
from cvdask.io.bids.filters import read_filter
from cvdask.io.bids.study import find_units, subject_labels
from cvdask.io.bids.subject import Unit, subject_units
from cvdask.io.nifti.files import open_image
from cvdask.io.provenance import Ledger
from cvdask.io.spaces.names import Space
from cvdask.io.tables.reader import read_table
from cvdask.pipeline.make import files_of, read_ledger
from cvdask.pipeline.model_checks import check_model
from cvdask.pipeline.outdated import Job, outdated
from cvdask.pipeline.stages import STAGES
from cvdask.study import fit_inputs
from cvdask.study.derivative import check_folder, layout_of, source_of
from cvdask.study.locks import UnitLock
from cvdask.study.log_context import speaking_of
from cvdask.study.opening import open_unit, study_conditions
from cvdask.study.output_spaces import Resampling, plan_resamplings
from cvdask.study.ownership import refuse_left_results, refuse_other_study, warn_of_other_series
from cvdask.study.spaces import Derivatives, Source
from cvdask.study.status import DONE, study_status
from cvdask.study.unit import unit_job

Check = Callable[[Job, Ledger], dict[str, str]]


@dataclass(frozen=True)
class Item:
    """A unit, and where its results go."""

    unit: Unit
    layout: ResultPaths
    lock: UnitLock
    derivatives: Derivatives
    spaces: tuple[Space, ...]
    """Those of --output-space."""

    def ledger(self, settings: Settings) -> Ledger:
        """The records of its results."""
        return read_ledger(self.layout, ["ingest"] * settings.overwrite)

    def job(self, settings: Settings, ledger: Ledger) -> Job:
        """From its files to its report."""
        return unit_job(self.unit, self.layout, settings, ledger, self.derivatives)

    def resamplings(self, source: Source) -> list[Resampling]:
        """One for each output space that the maps are not in already."""
        return list(plan_resamplings(source, self.layout, self.spaces, self.derivatives))

    def spaces_job(self, settings: Settings, ledger: Ledger) -> Job:
        """From its maps, which must be current, to the output spaces."""
        wanted = self.resamplings(Source.fitted(self.unit.name, ledger, self.derivatives.bids_dir))
        return Job(self.layout, settings, {r.name: r.ask(ledger, settings) for r in wanted})

    def missing(self, settings: Settings, check: Check = outdated) -> dict[str, str]:
        """The stages that have to run, with the reasons."""
        ledger = self.ledger(settings)
        found = check(self.job(settings, ledger), ledger)
        return found or outdated(self.spaces_job(settings, ledger), ledger)


@dataclass(frozen=True)
class StudyPlan:
    """The units that the settings select. All paths are absolute."""

    bids_dir: Path
    out_dir: Path
    settings: Settings
    items: list[Item]

    @property
    def subjects(self) -> list[str]:
        """Their labels, without "sub-"."""
        return list(dict.fromkeys(item.unit.entities["sub"] for item in self.items))


def plan_study(bids_dir: Path, out_dir: Path, settings: Settings) -> StudyPlan:
    """Find the units. Whatever would fail them all is refused here, before any work."""
    bids_dir, out_dir = bids_dir.expanduser().absolute(), out_dir.expanduser().absolute()
    settings = fit_inputs.with_absolute_paths(settings)
    check_model(settings, has_phase=True, notes=Notes())
    for name, path in fit_inputs.label_files(settings).items():
        if name == "hrf":
            read_table(path, "HRF", Notes())
        else:
            open_image(path, name if name in ("mask", "background") else "atlas")
    units = find_units(bids_dir, settings, Notes())
    if settings.bids_filter_file:
        text = read_filter(settings.bids_filter_file).as_text()
        settings = replace(settings, bids_filter_file=text)
    check_folder(bids_dir, out_dir, settings)
    if settings.contrast or settings.test or settings.modulator or settings.conjunction:
        # A job of an array has one subject, which may be the one that lacks a condition.
        labels = subject_labels(bids_dir) if settings.participant_label else []
        others = (unit for label in labels for unit in subject_units(bids_dir, label, settings))
        known = study_conditions(chain(units, others), settings)
        units = [replace(unit, study_conditions=known) for unit in units]
    spaces = tuple(dict.fromkeys(Space.parse(s, "--output-space") for s in settings.output_space))
    derivatives = Derivatives(bids_dir, settings.derivatives)
    items = [
        Item(u, layout_of(out_dir, u.entities), UnitLock(out_dir, u.name), derivatives, spaces)
        for u in units
    ]
    items = _with_transforms_checked(items, Notes()) if spaces else items
    items = _without_side_faults(items, Notes())
    if not settings.overwrite:
        cure = "Choose another folder, or add --overwrite to replace them."
        refuse_other_study(bids_dir, out_dir, cure)
        for item in items:
            refuse_left_results(out_dir, item.layout)
            warn_of_other_series(item.layout, settings)
            _refuse_foreign(item)
    if source_of(out_dir):
        _refuse_mistyped(items, out_dir, settings)
    return StudyPlan(bids_dir, out_dir, settings, items)


def _refuse_mistyped(items: list[Item], out_dir: Path, settings: Settings) -> None:
    """If no finished unit could be fitted again, the settings are at fault and not the study."""
    faults = {}
    for unit in (
        item.unit for item in items if item.layout.maps.exists() and not item.unit.problem
    ):
        try:
            with speaking_of(unit.name, aloud=False):
                open_unit(unit, settings)
            return
        except InputError as error:
            faults[unit.name] = error
    for status in study_status(out_dir, faults):
        if status.state == DONE:
            raise faults[status.name]


def _with_transforms_checked(items: list[Item], notes: Notes) -> list[Item]:
    """A unit that can't reach an output space fails before it is fitted. If none can, all stops."""
    checked: list[Item] = []
    writers: dict[ResultPaths, str] = {}
    for item in items:
        unit = item.unit
        try:
            found = [] if unit.problem else item.resamplings(Source.planned(unit))
            for each in found:
                if (other := writers.setdefault(each.layout, unit.name)) != unit.name:
                    raise InputError(
                        f"It and {other} would both give {each.layout.entities}. "
                        "Choose one series with --space."
                    )
            if not unit.problem and len(found) < len(item.spaces):
                notes.say(
                    "in-output-space", "Series that are in an --output-space stay as they are."
                )
        except InputError as error:
            item = replace(item, unit=replace(unit, problem=error))
        checked.append(item)
    lost = [new.unit for new, old in zip(checked, items, strict=True) if new is not old]
    if lost and (problem := lost[0].problem):
        if all(item.unit.problem for item in checked):
            raise problem
        names = listing([unit.name for unit in lost])
        notes.warn("no-transform", f"These can't be given an --output-space: {names}. {problem}")
    return checked


def _without_side_faults(items: list[Item], notes: Notes) -> list[Item]:
    """A subject with anything to fit doesn't fail for its other files, unless they had results."""
    sound = {item.unit.entities["sub"] for item in items if not item.unit.problem}
    kept = []
    for item in items:
        unit = item.unit
        if unit.problem and unit.entities["sub"] in sound and not item.layout.maps.exists():
            name = unit.name if "task" in unit.entities else f"Part of {unit.name}"
            notes.warn("series-left-out", f"{name} is left out. {unit.problem}")
        else:
            kept.append(item)
    return kept


def _refuse_foreign(item: Item) -> None:
    # Another job makes its request, then the files, then their record, and removes the request.
    # Read in this order, its results never look foreign.
    found = files_of(item.layout, STAGES, Ledger())
    if found and not item.lock.read() and not item.layout.path(LEDGER).exists():
        raise InputError(
            f"{found[0]} was not made by `cvdask batch`, or has lost its `_{LEDGER}`. "
            "Choose another folder, or add --overwrite to replace it."
        )
