"""The records of rows, on their way between the catalogue and the servers."""

import json
from base64 import urlsafe_b64encode
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import asdict

from codedcache.checksums import BLOCK, CHECKSUM
from codedcache.coding.store import MAX_DATA_SERVERS
from codedcache.errors import ConflictError
from codedcache.wire.api import StoreInfo
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import PAGE_BYTES, RecordHead, RowRecord, RowVersion
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot


class ReplacedError(ConflictError):
    """A row has changed while its record was being read from the catalogue."""


class OutgoingRecord:
    """A row's record, as the servers keep it for a recovery.

    One that fits a page is read from the catalogue once, however many servers get it. A longer one
    is read anew for each, so that it is never in memory as a whole.
    """

    def __init__(self, catalogue: Catalogue, row: RowVersion) -> None:
        self._catalogue, self._row = catalogue, row
        self._head = RecordHead(store=StoreInfo(**asdict(catalogue.store)), row=row)
        self._length, self._whole = self._head.record_bytes(), b""

    async def prepared(self) -> "OutgoingRecord":
        if self._length <= PAGE_BYTES:
            self._whole = b"".join([part async for part in self._json()])
        return self

    async def send(self, nodes: Nodes, name: str) -> None:
        path, headers = f"/rows/{self._row.number}", {"Content-Length": str(self._length)}
        body = self._whole or self._json()
        await nodes.call(name, "POST", path, body, headers=headers, long=True)

    async def _json(self) -> AsyncIterator[bytes]:
        yield self._head.opening()
        step = PAGE_BYTES // CHECKSUM * BLOCK
        for position, file in enumerate(self._row.files):
            yield b',"' if position else b'"'
            for start in range(0, file.size, step) if file else ():
                assert file is not None
                slot, stop = Slot(self._row.number, position), min(start + step, file.size)
                checksums = await self._catalogue.checksums(slot, file, start, stop)
                if checksums is None:
                    raise ReplacedError(f"Row {self._row.number} has changed meanwhile.")
                yield urlsafe_b64encode(checksums)
            yield b'"'
        yield b"]}"


async def send_newest(catalogue: Catalogue, nodes: Nodes, name: str, number: int) -> None:
    """Send a server the record of a row that may be changing."""
    while True:
        with suppress(ReplacedError):
            record = await OutgoingRecord(catalogue, catalogue.rows[number]).prepared()
            return await record.send(nodes, name)


async def recorded_versions(nodes: Nodes, name: str, *, verified: bool) -> dict[int, int]:
    """By row number, the version of a server's record. If `verified`, damaged ones are left out."""
    reply = await nodes.call(name, "GET", f"/rows?verified={json.dumps(verified)}", long=True)
    return parse_answer(dict[int, int], reply, name)


async def recorded_page(
    nodes: Nodes, name: str, number: int, position: int = MAX_DATA_SERVERS
) -> RowRecord:
    """The page of a server's record that begins at a position, or without one, just the head."""
    reply = await nodes.call(name, "GET", f"/rows/{number}?position={position}", long=True)
    return parse_answer(RowRecord, reply, name)
