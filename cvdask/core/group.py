"""A group's design, as it passes from the formula to the model."""

from dataclasses import dataclass, field

from cvdask.core.records import Array

MEAN, MEAN_MEANING = "mean", "the mean of the subjects"
"""The name of the intercept, and what it is in words."""


@dataclass(frozen=True, eq=False)
class Stratum:
    """Combinations of each subject's maps: their mean, or else their differences."""

    is_within: bool
    subjects: Array
    """(combination,) whose each is."""
    sources: Array
    """(combination, part) the maps that each combines."""
    weights: Array
    """(combination, part) their weights."""
    basis: Array
    """(combination, rank) an orthonormal basis of the design here."""
    contrasts: Array
    """(contrast, rank) the part of each contrast that is estimated here; zero if there is none."""


@dataclass(frozen=True, eq=False)
class GroupDesign:
    """It has a row for each map that goes in: a subject's, or one of a subject's sessions."""

    formula: str
    """Empty for the mean alone."""
    kept: list[int]
    """Which of the maps that were offered are its rows."""
    rows: list[str]
    subjects: Array
    """(row,) each row's subject, numbered from 0."""
    columns: list[str]
    matrix: Array
    contrasts: dict[str, Array]
    """Weights over the columns: one contrast for each column, and then those asked for."""
    meanings: dict[str, str]
    """What each contrast and test is, in words."""
    strata: list[Stratum]
    variance_groups: Array
    """(subject,) numbers. Subjects that share one are taken to vary alike."""
    tests: dict[str, range] = field(default_factory=dict)
    """Each joint test's rows among `contrasts`. As many uncorrelated rows follow them there."""
    cells: list[str] = field(default_factory=list)
    """Each row's levels of the categories."""

    @property
    def maps(self) -> list[str]:
        """What is fitted for each condition. Only those with `meanings` are kept."""
        return [*self.contrasts, *self.tests]

    @property
    def is_repeated(self) -> bool:
        """Whether a contrast changes within subjects."""
        return any(stratum.is_within for stratum in self.strata)

    @property
    def subject_count(self) -> int:
        """How many subjects the rows are of."""
        return int(self.subjects.max()) + 1

    def __str__(self) -> str:
        more = f" in {len(self.rows)} sessions" * (len(self.rows) > self.subject_count)
        return f"{self.subject_count} subjects{more}"
