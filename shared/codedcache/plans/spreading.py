"""Spreading a single server's messages over the real servers of a striped store.

Every server can compute the same message from its own shard. The code is linear, so these versions
are related as the shards are: any L of them give the rest. Each of the n live servers therefore
sends L/n of the columns of its version. With A, B and P, and a frame of 6 columns:

    columns    0-2     2-4     4-6
    sent by    A, B    B, P    A, P

The user rebuilds each data server's version, and runs the single server's decoder on each. A
neighbour caches every data shard, and sends its bundle for each of them in turn.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from itertools import pairwise

import numpy as np

from codedcache.coding.caching import Cached, Unit
from codedcache.coding.ndarrays import Ints
from codedcache.coding.placement import Shard
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import rebuild_factors
from codedcache.errors import ProgramError
from codedcache.identity import SenderId, User
from codedcache.plans.decoding import Decoder, Received
from codedcache.plans.plan import Frame


def unit_at(unit: Unit, home: int) -> Unit:
    """The same unit, for another data server's shards."""
    return tuple(Shard(shard.row, home) for shard in unit)


def column_shares(frame: Frame) -> list[tuple[int, int, dict[int, int]]]:
    """The frame's columns in one part for each live server, each part sent by L of them.

    A part is its start, its length, and by sender the column at which that one puts it. The last
    part of the example above is (4, 2, {0: 2, 2: 2}), since A and P have each sent two columns.
    """
    live = frame.live
    filled = dict.fromkeys(live, 0)
    edges = [frame.width * part // len(live) for part in range(len(live) + 1)]
    shares = []
    for part, (start, stop) in enumerate(pairwise(edges)):
        senders = sorted((live * 2)[part : part + frame.store.data_servers])
        shares.append((start, stop - start, {sender: filled[sender] for sender in senders}))
        for sender in senders:
            filled[sender] += stop - start
    return shares


def _columns_sent(frame: Frame) -> Counter[int]:
    columns: Counter[int] = Counter()
    for _, length, senders in column_shares(frame):
        columns.update(dict.fromkeys(senders, length))
    return columns


def _lines(frame: Frame, region: slice) -> Ints:
    """The indices of the lines of `width` bytes that make up a region of messages."""
    if (region.stop - region.start) % frame.piece:
        raise ProgramError(f"The {frame.leg.scheme} scheme cuts segments, so it cannot be striped.")
    return np.arange((region.stop - region.start) // frame.width)


def spread_bundle(frame: Frame, single: Program, server: SenderId) -> Program:
    """A real sender's program, given the one that it has in the view."""
    builder = Builder()
    if isinstance(server, User):
        return _for_each_shard(builder, frame, single, lambda home, base: None)
    base = builder.reserve(single.size)
    builder.include(single, base, {key: key for key in single.inputs})
    lines, columns = _lines(frame, single.output), _columns_sent(frame)[server]
    bundle = builder.reserve(len(lines) * columns)
    for start, length, senders in column_shares(frame):
        if server in senders:
            sources = base + single.output.start + lines * frame.width + start
            builder.add(bundle + lines * columns + senders[server], sources, length, overwrite=True)
    return builder.build(bundle, len(lines) * columns)


def spread_decoder(frame: Frame, single: Decoder) -> Decoder:
    """A decoder of all the data shards, one after another, given the single server's."""
    builder, inner, shards = Builder(), single.program, frame.store.data_servers

    def receive(home: int, base: int) -> None:
        if region := inner.inputs.get(Received(0)):
            _rebuild_messages(builder, frame, home, base + region.start, _lines(frame, region))
        for sender in single.shared:
            region = inner.inputs[Received(sender)]
            size = region.stop - region.start
            source = builder.input(Received(sender), shards * size) + home * size
            builder.add(base + region.start, source, size, overwrite=True)

    program = _for_each_shard(builder, frame, inner, receive)
    ranges: dict[SenderId, Ints] = {
        server: single.ranges[0] // frame.width * _columns_sent(frame)[server]
        for server in frame.live
        if Received(server) in program.inputs
    }
    for sender, size in single.shared.items():
        ranges[sender] = np.vstack([single.ranges[sender] + home * size for home in range(shards)])
    return Decoder(program, ranges)


def _for_each_shard(
    builder: Builder, frame: Frame, inner: Program, receive: Callable[[int, int], None]
) -> Program:
    """Run a program on each data shard's cache units, with the outputs end to end.

    `receive` fills its other inputs, given the shard and the address of the program's memory.
    """
    size = inner.output.stop - inner.output.start
    output = builder.reserve(size * frame.store.data_servers)
    for home in range(frame.store.data_servers):
        base = builder.reserve(inner.size)
        receive(home, base)
        caches: dict[Hashable, Hashable] = {
            key: Cached(unit_at(key.unit, home)) for key in inner.inputs if isinstance(key, Cached)
        }
        builder.include(inner, base, caches)
        builder.add(output + home * size, base + inner.output.start, size, overwrite=True)
    return builder.build(output, size * frame.store.data_servers)


def _rebuild_messages(builder: Builder, frame: Frame, home: int, target: int, lines: Ints) -> None:
    """Add the steps that sum what the servers sent to one data server's version, at `target`."""
    columns = _columns_sent(frame)
    for start, length, senders in column_shares(frame):
        factors = rebuild_factors(frame.store, home, tuple(senders))[lines % frame.store.planes].T
        if not length:
            continue
        sources = np.array(
            [
                builder.input(Received(j), len(lines) * columns[j]) + lines * columns[j] + at
                for j, at in senders.items()
            ]
        )
        targets = target + lines * frame.width + start
        builder.add(targets, sources[0], length, factors[0], overwrite=True)
        builder.add(targets, sources[1:], length, factors[1:])
