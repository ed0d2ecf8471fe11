"""Cutting a stream of bytes into chunks."""

from collections.abc import AsyncIterable, AsyncIterator, Sequence
from typing import NamedTuple

from codedcache.errors import UsageError


class Cut(NamedTuple):
    """Some bytes of one of the items that a stream consists of."""

    item: int
    offset: int
    data: bytes


async def in_chunks(chunks: AsyncIterable[bytes], size: int) -> AsyncIterator[bytes]:
    """The same bytes in chunks of `size`, but for a shorter last one."""
    held: list[bytes | memoryview] = []
    room = size
    async for chunk in chunks:
        rest = memoryview(chunk)
        while len(rest) >= room:
            yield b"".join([*held, rest[:room]])
            held, rest, room = [], rest[room:], size
        held.append(rest)
        room -= len(rest)
    if room < size:
        yield b"".join(held)


async def in_cuts(
    chunks: AsyncIterable[bytes], lengths: Sequence[int], size: int
) -> AsyncIterator[list[Cut]]:
    """A stream that has items of these lengths end to end, about `size` bytes at a time.

    Each item is cut at the multiples of `size`, and an empty one has one empty cut. The last cuts
    come only once the stream is known to end there.
    """
    stream, rest = aiter(chunks), memoryview(b"")
    cuts: list[Cut] = []
    gathered = 0
    for item, length in enumerate(lengths):
        for offset in range(0, length or 1, size):
            if gathered >= size:
                yield cuts
                cuts, gathered = [], 0
            parts, room = [], min(size, length - offset)
            while len(rest) < room:
                parts.append(rest)
                room -= len(rest)
                if (chunk := await anext(stream, None)) is None:
                    raise UsageError("The body is shorter than its stated sizes add up to.")
                rest = memoryview(chunk)
            cuts.append(Cut(item, offset, b"".join([*parts, rest[:room]])))
            rest, gathered = rest[room:], gathered + len(cuts[-1].data)
    while not rest and (chunk := await anext(stream, None)) is not None:
        rest = memoryview(chunk)
    if rest:
        raise UsageError("The body is longer than its stated sizes add up to.")
    yield cuts
