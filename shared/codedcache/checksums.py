"""Checksums of the blocks of a file.

Each is XXH3, in 8 big-endian bytes, seeded with the block's number so that a block in the wrong
place fails too.
"""

from typing import TypeAlias

from xxhash import xxh3_64_digest

BLOCK = 64 << 10
CHECKSUM = 8
"""The bytes of one checksum."""
Data: TypeAlias = bytes | bytearray | memoryview


def blocks_in(size: int) -> int:
    return -(-size // BLOCK)


def checksum(data: Data, seed: int) -> bytes:
    return xxh3_64_digest(data, seed % (1 << 64))


def block_checksums(data: Data, first: int) -> bytes:
    """The checksums, end to end, of data that starts with the block numbered `first`."""
    view = memoryview(data)
    starts = enumerate(range(0, len(view), BLOCK), first)
    return b"".join([checksum(view[at : at + BLOCK], block) for block, at in starts])
