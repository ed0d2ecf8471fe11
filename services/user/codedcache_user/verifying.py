"""Letting decoded bytes through only once they match the catalogue."""

import hashlib

from codedcache.checksums import BLOCK, CHECKSUM, block_checksums, blocks_in
from codedcache.coding.arrays import Bytes
from codedcache.errors import CacheError, DamageError
from codedcache.wire.nodes import Ticket


class Verifier:
    """Checks every block, and for a whole file the SHA-256 before the last bytes go out."""

    def __init__(self, ticket: Ticket) -> None:
        self._ticket = ticket
        self._digest = hashlib.sha256() if ticket.stop - ticket.start == ticket.file.size else None
        self.reached = ticket.start
        self.begin(b"")

    def begin(self, checksums: bytes) -> None:
        """Start an attempt, given the checksums of the blocks from `reached` on."""
        self._checksums, self._first, self._held = checksums, self.reached // BLOCK, b""

    def feed(self, offset: int, data: Bytes) -> memoryview:
        """Take the file's bytes at `offset`, and return the next ones that are now verified."""
        stop = self._ticket.stop
        skip = self.reached + len(self._held) - offset
        if skip < 0:
            raise DamageError("The plan skips part of the file.")
        joined = memoryview(self._held + data[skip : max(stop - offset, 0)].data)
        whole = len(joined) if self.reached + len(joined) == stop else len(joined) // BLOCK * BLOCK
        verified, self._held = joined[:whole], bytes(joined[whole:])
        first = self.reached // BLOCK
        expected = self._checksums[(first - self._first) * CHECKSUM :][
            : blocks_in(whole) * CHECKSUM
        ]
        if block_checksums(verified, first) != expected:
            raise CacheError(f"The bytes decoded near offset {self.reached} fail their checksum.")
        if self._digest and whole:
            digest = self._digest.copy()
            digest.update(verified)
            if self.reached + whole == stop and digest.hexdigest() != self._ticket.file.sha256:
                raise DamageError("The decoded file does not have the catalogue's SHA-256.")
            self._digest = digest
        self.reached += whole
        return verified

    def finish(self) -> None:
        if self.reached != self._ticket.stop:
            raise DamageError("The plan ends before the file does.")
