"""The long work that is under way, for progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from codedcache.wire.api import Activity


class Activities:
    """The operations under way, each as a function that says how far it has come."""

    def __init__(self) -> None:
        self._under_way: list[Callable[[], Activity | None]] = []

    @contextmanager
    def showing(self, read: Callable[[], Activity | None]) -> Iterator[None]:
        """List an operation while the `with` lasts, whenever `read` has anything to say."""
        self._under_way.append(read)
        try:
            yield
        finally:
            self._under_way.remove(read)

    def now(self) -> list[Activity]:
        return [activity for read in self._under_way if (activity := read())]
