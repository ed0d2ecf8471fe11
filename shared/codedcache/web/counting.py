"""The count of what a sender has written to its sockets, in all and for each piece of work."""

from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping
from functools import partial
from operator import add

from fastapi import Response
from prometheus_client import CollectorRegistry, Counter
from starlette.types import Receive, Scope, Send

from codedcache.limits import MAX_OPEN_REQUESTS
from codedcache.web.app import BINARY
from codedcache.web.serving import bytes_written
from codedcache.wire.api import Traffic
from codedcache.wire.nodes import LENGTH

BUNDLE_HEADERS = {
    "Cache-Control": "public, max-age=3600, immutable",
    # Without this, a shared cache would serve its copy to anyone, with or without the token.
    "Vary": "Authorization",
    "Accept-Ranges": "bytes",
}
_NOTHING = 0, 0, 0
_MAX_COUNTS = 2 * MAX_OPEN_REQUESTS
Pace = Callable[[memoryview], AsyncIterator[memoryview]]
"""Yields a body in chunks, each when it may be sent."""


class Counts:
    """The totals of what a sender has sent, and the maker of the responses that add to them."""

    def __init__(self, metrics: CollectorRegistry) -> None:
        self._by_work: OrderedDict[str, tuple[int, ...]] = OrderedDict()
        """The payload, wire and internal bytes of the latest deliveries, placements and heals."""
        self.delivered = 0
        """The payload of all deliveries that has gone to the sites."""
        self.filled = 0
        """The same for fills."""
        self.internal = 0
        """That which has gone to other servers, to be summed."""
        self._payload = Counter("codedcache_payload_bytes", "Payload sent.", registry=metrics)
        self._wire = Counter("codedcache_wire_bytes", "Payload and HTTP sent.", registry=metrics)
        self._filled = Counter(
            "codedcache_filled_bytes", "Of the payload, what went to fill caches.", registry=metrics
        )
        self._internal = Counter(
            "codedcache_internal_bytes", "Of the payload, what went to be summed.", registry=metrics
        )

    def response(
        self,
        body: bytes | memoryview,
        works: Collection[str],
        *,
        delivered: bool,
        filling: bool = False,
        internal: bool = False,
        headers: Mapping[str, str] = BUNDLE_HEADERS,
        pace: Pace | None = None,
    ) -> Response:
        """A response that counts in full for each of `works`, deliveries if `delivered`."""
        count = partial(self._count, works, delivered, filling, internal)
        return _CountedResponse(body, headers, count, pace)

    def of(self, works: Iterable[str]) -> list[Traffic]:
        counts = (self._by_work.get(identifier, _NOTHING) for identifier in works)
        return [Traffic(payload_bytes=p, wire_bytes=w, internal_bytes=i) for p, w, i in counts]

    def _count(
        self,
        works: Collection[str],
        delivered: bool,
        filling: bool,
        internal: bool,
        payload: int,
        wire: int,
    ) -> None:
        self._payload.inc(payload)
        self._wire.inc(wire)
        self._internal.inc(payload * internal)
        self.delivered += payload * (delivered and not internal)
        self._filled.inc(filled := payload * (filling and not internal))
        self.filled += filled
        self.internal += payload * (delivered and internal)
        for identifier in works:
            before = self._by_work.get(identifier, _NOTHING)
            self._by_work[identifier] = tuple(map(add, before, (payload, wire, payload * internal)))
            self._by_work.move_to_end(identifier)
        while len(self._by_work) > _MAX_COUNTS:
            self._by_work.popitem(last=False)


class _CountedResponse(Response):
    """A response that tells `count` its payload and its bytes on the wire, as it writes them."""

    def __init__(
        self,
        body: bytes | memoryview,
        headers: Mapping[str, str],
        count: Callable[[int, int], None],
        pace: Pace | None,
    ) -> None:
        super().__init__(body, headers={**headers, LENGTH: str(len(body))}, media_type=BINARY)
        self._count, self._pace, self._left = count, pace, len(body)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        before = bytes_written(scope)
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        self._count(0, bytes_written(scope) - before)
        if not (self._pace and self.body):
            await self._write(scope, send, self.body)
            return
        async for chunk in self._pace(memoryview(self.body)):
            if not await self._write(scope, send, chunk):
                break

    async def _write(self, scope: Scope, send: Send, chunk: bytes | memoryview) -> int:
        """Returns the bytes written, which are none once the client has gone."""
        before, self._left = bytes_written(scope), self._left - len(chunk)
        await send({"type": "http.response.body", "body": chunk, "more_body": self._left > 0})
        self._count(written := bytes_written(scope) - before, written)
        return written
