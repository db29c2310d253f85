"""What a running stage is given."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from cvdask.compute.tasks import Tasks
from cvdask.core.notes import Note, Notes
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings
from cvdask.io.provenance import Ledger, Record

Facts = dict[str, Any]
"""What a stage returns, for its record. The `notes` among them are told to the user."""

Tell = Callable[..., None]
"""Hears the `state` that a subject is in, and its parcels `done` and in `total`."""


def tell_nobody(**change: Any) -> None:
    """The `Tell` of work that nobody follows."""


@dataclass(frozen=True)
class Latest(ResultPaths):
    """The paths of the newest results: those just `made`, and otherwise the published ones."""

    made: dict[str, Path] = field(default_factory=dict)

    def path(self, ending: str) -> Path:
        """Where the result with this ending is."""
        return self.made.get(self.name(ending)) or super().path(ending)


@dataclass(frozen=True)
class Work:
    """The state of one command's stages."""

    files: Latest
    settings: Settings
    ledger: Ledger
    """The records so far."""
    usable: set[str]
    """The stages whose stores are current and whole."""
    refit: list[str] | None
    """The options of the fit that have changed, if nothing else has and its old maps are whole."""
    aside: Path
    """Where results wait until they are published."""
    scratch: Path
    """Where the files go that are not kept."""
    notes: Notes
    """What the user has been told."""
    client: Any = None
    tell: Tell = tell_nobody
    key: str = ""
    """A hash of all that the running stage is made from."""
    coming: Sequence[str] = ()
    """The stages that run after it."""
    begun: dict[str, Any] = field(default_factory=dict)
    """By stage, the tasks that an earlier one has begun for it on idle workers."""

    def for_worker(self) -> Self:
        """A copy that a task can take."""
        return replace(self, notes=Notes(self.notes), client=None, tell=tell_nobody, begun={})

    def after(
        self,
        records: dict[str, Record],
        files: dict[str, Path],
        notes: Iterable[Note],
        was_remote: bool = False,
    ) -> Self:
        """The state once more stages are done. What was said on a worker is said again here."""
        for note in notes if was_remote else ():
            self.notes.add(note)
        stores = {"ingest": self.files.series.name, "reduce": self.files.reduction.name}
        return replace(
            self,
            ledger=replace(self.ledger, stages=self.ledger.stages | records),
            files=replace(self.files, made=self.files.made | files),
            usable=self.usable | {name for name, store in stores.items() if store in files},
            notes=Notes([*self.notes, *notes]),
        )

    @property
    def published(self) -> ResultPaths:
        """The results as they were before this command."""
        return ResultPaths(self.files.folder, self.files.entities)

    @property
    def tasks(self) -> Tasks:
        """Runs calls on the workers, under the subject's name."""
        return Tasks(self.client, self.files.entities)
