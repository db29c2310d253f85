"""One client shared by the threads that each see a subject through."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from distributed import Client, Future


def cancel_tasks(client: Client, labels: Collection[str]) -> None:
    """Cancel the tasks of these subjects, and leave the client's other work alone."""
    keys = [key for key in list(client.futures) if any(f"-{n}-" in str(key) for n in labels)]
    with suppress(Exception):  # The client may be closing, which cancels them too.
        client.cancel([Future(key, client) for key in keys], force=True)


@contextmanager
def large_arguments() -> Iterator[None]:
    """Maps travel in the graph on purpose: scattered data would be lost with its worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield
