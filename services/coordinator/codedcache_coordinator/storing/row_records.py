"""The records of rows, on their way between the catalogue and the servers."""

import json
from base64 import urlsafe_b64encode
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from dataclasses import asdict
from itertools import islice
from typing import Self

from codedcache.checksums import BLOCK, CHECKSUM
from codedcache.coding.store import MAX_DATA_SERVERS
from codedcache.errors import ConflictError
from codedcache.limits import MAX_GROUP_FILES
from codedcache.wire.api import StoreInfo
from codedcache.wire.paths import listed
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import PAGE_BYTES, RecordHead, RowRecord, RowVersion
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot


class ReplacedError(ConflictError):
    """A row has changed while its record was being read from the catalogue."""


class OutgoingRecords:
    """Some rows' records, which go to a server in one call. It keeps them for a recovery.

    Records that together fit a page are read from the catalogue once, however many servers get
    them. A longer one goes alone and is read anew for each, so that it is never whole in memory.
    """

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue, self._whole = catalogue, b""
        self._heads: list[RecordHead] = []
        self._lengths: list[int] = []

    @classmethod
    async def of(cls, catalogue: Catalogue, rows: Iterable[RowVersion]) -> AsyncIterator[Self]:
        """The records of these rows, in order, in as few calls as hold them."""
        store, records, size = StoreInfo(**asdict(catalogue.store)), cls(catalogue), 0
        for row in rows:
            length = (head := RecordHead(store=store, row=row)).record_bytes()
            if size and (size + length > PAGE_BYTES or len(records._heads) == MAX_GROUP_FILES):
                yield await records._prepared()
                records, size = cls(catalogue), 0
            records._heads.append(head)
            records._lengths.append(length)
            size += length
        if size:
            yield await records._prepared()

    async def send(self, nodes: Nodes, name: str) -> None:
        numbers = (head.row.number for head in self._heads)
        path = f"/rows/{listed(zip(numbers, self._lengths, strict=True))}"
        headers = {"Content-Length": str(sum(self._lengths))}
        await nodes.call(
            name, "POST", path, self._whole or self._long(), headers=headers, long=True
        )

    async def _prepared(self) -> Self:
        if sum(self._lengths) <= PAGE_BYTES:
            positions = range(self._catalogue.store.row_files)
            wanted = ((head.row, at) for head in self._heads for at in positions)
            if (found := await self._catalogue.all_checksums(wanted)) is None:
                raise ReplacedError("A row has changed meanwhile.")
            strings = (b'"%b"' % urlsafe_b64encode(checksums) for checksums in found)
            self._whole = b"".join(
                head.opening() + b",".join(islice(strings, len(positions))) + b"]}"
                for head in self._heads
            )
        return self

    async def _long(self) -> AsyncIterator[bytes]:
        (head,), step = self._heads, PAGE_BYTES // CHECKSUM * BLOCK
        yield head.opening()
        for position, content in enumerate(head.row.contents):
            yield b',"' if position else b'"'
            for start in range(0, content.size, step) if content else ():
                assert content is not None
                place, stop = Slot(head.row.number, position), min(start + step, content.size)
                checksums = await self._catalogue.checksums(place, content.sha256, start, stop)
                if checksums is None:
                    raise ReplacedError(f"Row {head.row.number} has changed meanwhile.")
                yield urlsafe_b64encode(checksums)
            yield b'"'
        yield b"]}"


async def send_newest(catalogue: Catalogue, nodes: Nodes, name: str, numbers: list[int]) -> None:
    """Send a server the records of rows that may be changing."""
    for first in range(0, len(numbers), MAX_GROUP_FILES):
        while True:
            rows = [catalogue.rows[number] for number in numbers[first : first + MAX_GROUP_FILES]]
            with suppress(ReplacedError):
                async for records in OutgoingRecords.of(catalogue, rows):
                    await records.send(nodes, name)
                break


async def recorded_revisions(nodes: Nodes, name: str, *, verified: bool) -> dict[int, int]:
    """By row number, the revision of a server's record. If `verified`, only of the sound ones."""
    reply = await nodes.call(name, "GET", f"/rows?verified={json.dumps(verified)}", long=True)
    return parse_answer(dict[int, int], reply, name)


async def recorded_page(
    nodes: Nodes, name: str, number: int, position: int = MAX_DATA_SERVERS
) -> RowRecord:
    """The page of a server's record that begins at a position, or without one, just the head."""
    reply = await nodes.call(name, "GET", f"/rows/{number}?position={position}", long=True)
    return parse_answer(RowRecord, reply, name)
