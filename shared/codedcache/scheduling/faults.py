"""Keeping a failure in planning from the requests that have no part in it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from codedcache.errors import CodedCacheError
from codedcache.scheduling.requests import ScheduledRequest

Explain = Callable[[Exception], CodedCacheError]
"""Records an exception that nobody foresaw, and returns the error that readers get for it."""


class Faults:
    """The requests for which planning has raised an exception.

    One of our own errors says why they cannot be served, and they are refused. Any other is a bug,
    and with no `explain` it is raised. If it strikes several requests, each goes on alone, so that
    it fails only those that it follows. A request of `deliver` is there to measure its scheme, and
    so is refused at once.
    """

    def __init__(self, explain: Explain | None) -> None:
        self._explain = explain
        self._met: dict[str, CodedCacheError | None] = {}

    def __bool__(self) -> bool:
        return bool(self._met)

    @contextmanager
    def of(self, requests: Sequence[ScheduledRequest]) -> Iterator[None]:
        """Put down to these requests whatever the block raises."""
        try:
            yield
        except CodedCacheError as error:
            self._met |= {request.id: error for request in requests}
        except Exception as error:
            if not self._explain:
                raise
            explained = self._explain(error)
            for request in requests:
                request.alone = len(requests) > 1 and not (request.alone or request.opened.options)
                self._met[request.id] = None if request.alone else explained

    def take(self) -> dict[str, CodedCacheError]:
        """Forget them all, and return those that must be refused, by their ids."""
        met, self._met = self._met, {}
        return {key: error for key, error in met.items() if error}
