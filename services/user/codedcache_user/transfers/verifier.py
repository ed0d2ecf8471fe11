"""Letting decoded bytes through only once they match the catalogue."""

import hashlib

from codedcache.checksums import BLOCK, CHECKSUM, block_checksums, blocks_in
from codedcache.coding.ndarrays import Bytes
from codedcache.errors import CacheError, DamageError


class Verifier:
    """The gate between a request's decoded bytes and its reader.

    It checks every block against the catalogue. Given the `sha256` of a whole file, it also
    checks that before the last bytes go out. Steps do not end on blocks: after one of
    100 KiB, 64 are let through and 36 are held for the next.
    """

    def __init__(self, start: int, stop: int, sha256: str | None = None) -> None:
        self.reached, self._stop, self._sha256 = start, stop, sha256
        self._digest = hashlib.sha256() if sha256 else None
        self._held = b""
        self.rejected = b""
        """The bytes from `reached` on, if they have just failed their checksums."""
        self.expect(0, b"")

    def expect(self, first: int, checksums: bytes) -> None:
        """Take the checksums for the next bytes, which start with the block numbered `first`."""
        self._first, self._checksums = first, checksums

    def checksums(self, start: int, stop: int) -> bytes:
        """Those of some bytes that have just been verified."""
        first, last = start // BLOCK - self._first, blocks_in(stop) - self._first
        return self._checksums[first * CHECKSUM : last * CHECKSUM]

    def rewind(self) -> None:
        """Forget what has come since `reached`."""
        self._held = self.rejected = b""

    def feed(self, offset: int, data: Bytes) -> list[memoryview]:
        """Take the file's bytes at `offset`, and return the next ones that are now verified."""
        skip = self.reached + len(self._held) - offset
        if skip < 0:
            raise DamageError("The plan skips part of the file.")
        fresh = data[skip : max(self._stop - offset, 0)].data
        # Only the block that the last stripe left open is copied.
        missing = -len(self._held) % BLOCK
        pieces = [memoryview(self._held + fresh[:missing]), fresh[missing:]]
        end = self.reached + sum(map(len, pieces))
        spare = 0 if end == self._stop else end % BLOCK
        last = pieces.pop() or pieces.pop()
        pieces.append(last[: len(last) - spare])
        pieces = [piece for piece in pieces if piece]
        self._accept(pieces)
        self._held = bytes(last[len(last) - spare :])
        return pieces

    def _accept(self, pieces: list[memoryview]) -> None:
        """Move on only if they all pass, since a retry resumes after what was let through."""
        reached, digest = self.reached, self._digest and self._digest.copy()
        for piece in pieces:
            found = block_checksums(piece, reached // BLOCK)
            if found != self.checksums(reached, reached + len(piece)):
                self.rejected = b"".join(pieces)
                raise CacheError(f"The bytes decoded near offset {reached} fail their checksum.")
            if digest:
                digest.update(piece)
            reached += len(piece)
        if digest and reached == self._stop and digest.hexdigest() != self._sha256:
            raise DamageError("The decoded file does not have the catalogue's SHA-256.")
        self.reached, self._digest = reached, digest
