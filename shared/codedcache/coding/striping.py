"""The striped layout: a single server's scheme, run on every shard at once.

Each shard of a striped row would give the same messages the same form, and so the servers'
versions of a message are again a codeword. Any L of them give the rest. Each live server sends a
rotating L/n of the columns of its version, and the user decodes once for each data shard.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from codedcache.coding.arrays import Floats, Ints
from codedcache.coding.caching import Unit
from codedcache.coding.decoding import Cached, Decoder, Received
from codedcache.coding.placement import Shard, Span
from codedcache.coding.plan import Frame, Network
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import Store, rebuild_factors
from codedcache.errors import ProgramError


@dataclass(frozen=True)
class _OneServer(Store):
    """One server without parity, with the planes and stripes of the store that it stands for."""

    real: Store = field(default_factory=Store)

    @property
    def planes(self) -> int:
        return self.real.planes

    @property
    def file_shards(self) -> int:
        return self.real.file_shards


def scheme_store(store: Store) -> Store:
    """The store as schemes and cachings see it."""
    return _OneServer(1, 0, real=store) if store.layout == "striped" else store


def scheme_spans(store: Store, spans: tuple[Span, ...]) -> tuple[Span, ...]:
    if store.layout == "whole":
        return spans
    return tuple(replace(span, sizes=span.sizes[:1]) for span in spans)


def scheme_frame(frame: Frame) -> Frame:
    """The single server's frame for a frame of a striped store."""
    return replace(frame, store=scheme_store(frame.store), down=())


def unit_at(unit: Unit, home: int) -> Unit:
    return tuple(Shard(shard.row, home) for shard in unit)


def spread_loads(store: Store, network: Network, single: Floats) -> Floats:
    """The real servers' loads, given the single server's load for one shard."""
    live = network.live(store)
    loads = np.zeros(store.servers)
    loads[live] = single[0] * store.data_servers / len(live)
    return loads


def column_shares(frame: Frame) -> list[tuple[int, int, dict[int, int]]]:
    """Each part's start and length, and the column at which each of its senders puts it."""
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


def spread_bundle(frame: Frame, single: Program, server: int) -> Program:
    """A real server's program, given the single server's."""
    builder = Builder()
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
    builder, inner = Builder(), single.program
    size = inner.output.stop - inner.output.start
    output = builder.reserve(size * frame.store.data_servers)
    columns = _columns_sent(frame)
    for home in range(frame.store.data_servers):
        base = builder.reserve(inner.size)
        if region := inner.inputs.get(Received(0)):
            _rebuild_messages(builder, frame, home, base + region.start, _lines(frame, region))
        caches: dict[Hashable, Hashable] = {
            key: Cached(unit_at(key.unit, home)) for key in inner.inputs if isinstance(key, Cached)
        }
        builder.include(inner, base, caches)
        builder.add(output + home * size, base + inner.output.start, size, overwrite=True)
    program = builder.build(output, size * frame.store.data_servers)
    ranges = {
        server: single.ranges[0] // frame.width * columns[server]
        for server in frame.live
        if Received(server) in program.inputs
    }
    return Decoder(program, ranges)


def _rebuild_messages(builder: Builder, frame: Frame, home: int, target: int, lines: Ints) -> None:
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
