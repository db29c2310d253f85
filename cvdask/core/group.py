"""A group's design, as it passes from the formula to the model."""

from dataclasses import dataclass

from cvdask.core.records import Array

MEAN = "mean"
"""The name of the intercept."""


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
    """What each contrast is, in words."""
    strata: list[Stratum]
    variance_groups: Array
    """(subject,) numbers. Subjects that share one are taken to vary alike."""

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
