"""Which subjects' results make up each group."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.settings import Settings
from cvdask.io.bids.files import exclusions, pooled, without
from cvdask.io.bids.subject import Unit, unit_name
from cvdask.study.locks import FAILED
from cvdask.study.status import DONE, OUTDATED, Status


def shared_entities(unit: Status | Unit, settings: Settings) -> dict[str, str]:
    """What the names of all results in its group have in common, the space aside."""
    return without(unit.entities, ["sub", "space", *pooled(settings.pool)])


def find_cohorts(
    out_dir: Path, statuses: Sequence[Status], settings: Settings
) -> tuple[list[list[Status]], dict[str, Notes]]:
    """The current results among these, by all that their names share; and each name's warnings."""
    notes: dict[str, Notes] = defaultdict(Notes)
    statuses = _without_superseded(statuses, settings)
    cohorts: dict[str, dict[str, list[Status]]] = defaultdict(lambda: defaultdict(list))
    for status in statuses:
        if status.state == OUTDATED:
            raise InputError(
                f"The results of {status.name} can't go into the group. {status.cause} Run the "
                "participant level again, or leave them out with --exclude."
            )
        name = unit_name(shared_entities(status, settings))
        if status.state == DONE:
            cohorts[name][status.entities["sub"]].append(status)
        else:
            why = "failed" if status.state == FAILED else "is not finished"
            text = f"{status.name} is left out of the group, as its fit {why}."
            notes[name].warn("subject-left-out", text)
    groups = {k: [_one_of(own, settings) for own in v.values()] for k, v in cohorts.items()}
    _warn_of_splits(list(groups.values()), settings, notes)
    if all(len(group) < 2 for group in groups.values()):
        raise InputError(
            f"{out_dir} has no task with current results of two subjects or more. "
            "`cvdask status` shows what is there; run the participant level first."
        )
    for name in [name for name, group in groups.items() if len(group) < 2]:
        notes[name].warn("single-subject", f"{name} has one subject, so it gets no group map.")
    return [group for group in groups.values() if len(group) >= 2], notes


def selected(
    out_dir: Path, everyone: Sequence[Status], settings: Settings, notes: Notes
) -> Sequence[Status]:
    """The results that the filters select."""
    statuses = everyone
    filters = {"sub": settings.participant_label, "task": settings.task, "ses": settings.session}
    for key, labels in filters.items():
        wanted = {label.removeprefix(f"{key}-") for label in labels}
        if missing := wanted - {status.entities.get(key) for status in statuses}:
            raise InputError(f"{out_dir} has no results of {key}-{min(missing)}. Fit them first.")
        statuses = [s for s in statuses if not wanted or s.entities.get(key) in wanted]
    for text, pattern in exclusions(settings.exclude).items():
        kept = [s for s in statuses if not pattern.items() <= s.entities.items()]
        concerned = [s for s in statuses if pattern.get("sub") in (None, s.entities["sub"])]
        applied = any(text in _fitted_with(s, "exclude") for s in concerned or everyone)
        if len(kept) == len(statuses) and not applied:
            notes.warn(
                "unmatched-exclude",
                f"--exclude {text} matches no subject's results, so it changes nothing. "
                "A run is left out at the participant level.",
            )
        statuses = kept
    for key in pooled(settings.pool):
        if not any(key in s.entities or key in pooled(_fitted_with(s, "pool")) for s in statuses):
            notes.warn(
                "unmatched-pool",
                f"--pool {key} changes nothing, as no result has `{key}-` in its name.",
            )
    return statuses


def _fitted_with(status: Status, setting: str) -> list[str]:
    return list(status.ledger.request.get(setting, []))


def _without_superseded(statuses: Sequence[Status], settings: Settings) -> Sequence[Status]:
    """A fit that pooled a subject's series stands for the earlier fits of each of them."""
    keys = set(pooled(settings.pool))
    if not keys:
        return statuses
    covered = {s.name: keys & set(pooled(_fitted_with(s, "pool"))) for s in statuses}
    wholes = [(s, covered[s.name]) for s in statuses if covered[s.name]]
    parts = {
        part.name
        for whole, own in wholes
        for part in statuses
        if part.entities["sub"] == whole.entities["sub"]
        and part is not whole
        and without(part.entities, own) == whole.entities
    }
    return [status for status in statuses if status.name not in parts]


def _one_of(own: Sequence[Status], settings: Settings) -> Status:
    """A subject counts once in a group."""
    own = [s for s in own if settings.space and s.entities.get("space") == settings.space] or own
    if keys := _differing([without(s.entities, ["space"]) for s in own]):
        raise InputError(
            f"{own[0].name} and {own[-1].name} are one subject's. Run the participant level with "
            f"{_pooling(keys)} first, or leave one out with --exclude."
        )
    if len(own) > 1 and not settings.space:
        raise InputError(f"{own[-1].name} was fitted in several ways. Pick one with --space.")
    return own[0]


def _warn_of_splits(
    groups: Sequence[Sequence[Status]], settings: Settings, notes: dict[str, Notes]
) -> None:
    """No group holds all subjects of a task and session, or each subject's session differs."""
    for scope in (["task", "ses"], ["task"]):
        families: dict[str, list[Sequence[Status]]] = defaultdict(list)
        for group in groups:
            shared = shared_entities(group[0], settings)
            families[unit_name({key: shared[key] for key in scope if key in shared})].append(group)
        for name, family in families.items():
            subjects = {status.entities["sub"] for group in family for status in group}
            recur = "ses" not in scope and sum(map(len, family)) > len(subjects)
            if max(map(len, family)) < len(subjects) and not recur:
                names = [shared_entities(group[0], settings) for group in family]
                sizes = (f"{len(g)} in {unit_name(n)}" for g, n in zip(family, names, strict=True))
                told = Notes()
                told.warn(
                    "split-group",
                    f"The {len(subjects)} subjects of {name} are split into groups: "
                    f"{', '.join(sizes):.400}. For one group, give {_pooling(_differing(names))}.",
                )
                notes |= {key: Notes([*notes[key], *told]) for key in map(unit_name, names)}


def _differing(names: Sequence[dict[str, str]]) -> list[str]:
    keys = {key for entities in names for key in entities}
    return sorted(key for key in keys if len({entities.get(key) for entities in names}) > 1)


def _pooling(keys: Sequence[str]) -> str:
    return " ".join(f"--pool {key}" for key in keys)
