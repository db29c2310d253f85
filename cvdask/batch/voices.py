"""Notes from many subjects at once, each with its subject's name, and none said twice."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cvdask.notes import log

_SUBJECT: ContextVar[str] = ContextVar("subject", default="")


@contextmanager
def speaking_of(name: str) -> Iterator[None]:
    """Whatever this thread logs is about this unit."""
    token = _SUBJECT.set(name)
    try:
        yield
    finally:
        _SUBJECT.reset(token)


@contextmanager
def named_notes() -> Iterator[None]:
    """A decision is printed for the first unit that it applies to, and a warning for each."""
    said: set[tuple[str, str]] = set()

    def once(record: logging.LogRecord) -> bool:
        if not (name := _SUBJECT.get()):
            return True
        text = record.getMessage()
        key = (name if record.levelno >= logging.WARNING else "", text)
        is_new = key not in said
        said.add(key)
        record.msg, record.args = "%s: %s", (name, text)
        return is_new

    log.addFilter(once)
    try:
        yield
    finally:
        log.removeFilter(once)
