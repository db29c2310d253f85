"""Which of a study's settings each level uses. The others are warned of."""

from cvdask.core.settings import GROUP_MODEL, Settings, names_of
from cvdask.core.unused import ignore
from cvdask.pipeline.stages import check_drawings
from cvdask.study import STUDY
from cvdask.study.plan import StudyPlan

_CHAINS = ("iterations", "max_iterations", "chains", "seed")
_GROUP_ONLY = ("assume_aligned", *names_of(("group", "analysis")))
_GROUP = (
    *names_of((*GROUP_MODEL, "analysis", "--regions", "compute", "report", "output")),
    *("participant_label", "task", "session", "pool", "exclude"),
    *("space", "derivatives", "raw", "assume_aligned"),
)


def taken_by(level: str) -> list[str]:
    """The settings that the participant or the group level can use."""
    return [
        name
        for name in names_of(STUDY)
        if (name in _GROUP if level == "group" else name not in _GROUP_ONLY)
    ]


def check_participant_level(plan: StudyPlan, *, then_group: bool = False) -> None:
    """Warn of the settings that bear on none of the plan's units, nor on a group that follows."""
    settings, units = plan.settings, [item.unit for item in plan.items if not item.unit.problem]
    check_drawings(settings)
    if not then_group:
        ignore(settings, _GROUP_ONLY, "only the group level has a use for that")
    if not units:
        return
    if not any("phase" in run.parts for unit in units for run in unit.runs):
        ignore(settings, ["phase_units"], "none of the series has a part-phase")
    others = [unit.name for unit in units if unit.entities.get("space") != settings.space]
    if others and not then_group:
        which = f"{len(others)} of the {len(units)} fits ({others[0]})"
        reason = (
            f"there is no series in {settings.space} for {which}, so the maps stay on the series' "
            "own grid. --output-space moves them, and the group level takes --space"
        )
        ignore(settings, ["space"], reason)


def check_group_level(settings: Settings) -> None:
    """Warn of the settings that are only for subjects."""
    check_drawings(settings)
    if not settings.formula:
        ignore(settings, ["raw"], "the group level reads its tables only for a --formula")
    ignore(settings, _CHAINS, "the group's probabilities are exact, and need no chain")
    ignore(
        settings,
        [name for name in names_of(STUDY) if name not in (*taken_by("group"), *_CHAINS)],
        "the group level takes the subjects' results as they were fitted",
    )
