"""Summing at the origin: the servers add up their parts of a message before it crosses the line.

A single server that held every file would send each set of users one message. Real servers hold
different files, so each computes its *part* of that message: the terms that are of its own files.
One of them, the *adder*, fetches the other parts, and sends the sum. If user 1 wants a file of A
and user 2 one of B, and P adds:

    A ── A1^2 ──▶ P ── A1^2 + B1^1 ──▶ the line
    B ── B1^1 ──▶

A term of a home that is down is a linear combination of L other servers' bytes. Each of those puts
its share of it into its own part, so the sum is the same. A part leaves out the messages in which
its server has no term.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from codedcache.coding import field
from codedcache.coding.caching import Cached
from codedcache.coding.ndarrays import Bytes, Floats, Ints
from codedcache.coding.placement import Shard, Span
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import Store, rebuild_factors
from codedcache.plans.decoding import Received
from codedcache.plans.messages import Messages, Terms, add_terms
from codedcache.plans.plan import Frame, Leg, Network


def wanted_files(leg: Leg) -> list[Shard]:
    """The distinct files that a leg's users want. In each, `row` is the index of its span."""
    return list(dict.fromkeys(Shard(want.span, want.home) for want in leg.wants))


def on_one_server(leg: Leg) -> Leg:
    """The leg as if one server held its files, each in a row of its own."""
    files = wanted_files(leg)
    spans = tuple(
        Span(index, leg.spans[span].start, (leg.spans[span].sizes[home],))
        for index, (span, home) in enumerate(files)
    )
    wants = tuple(replace(w, span=files.index(Shard(w.span, w.home)), home=0) for w in leg.wants)
    shifts = tuple(leg.shift(span) for span, _ in files)
    return replace(leg, spans=spans, wants=wants, shifts=shifts, adders=())


def with_real_caches(leg: Leg, program: Program) -> Program:
    """A user's program for `on_one_server`, with its cache units under their real names."""
    real = {Cached((Shard(n, 0),)): Cached((file,)) for n, file in enumerate(wanted_files(leg))}
    inputs = program.inputs.items()
    return replace(program, inputs={real[k] if isinstance(k, Cached) else k: v for k, v in inputs})


def contributions(store: Store, down: Sequence[int], leg: Leg) -> dict[int, dict[int, Bytes]]:
    """By server, the files in which it has a share, each with that share's factor in every plane.

    A file is an index into `wanted_files`.
    """
    shares: dict[int, dict[int, Bytes]] = defaultdict(dict)
    for index, (span, home) in enumerate(wanted_files(leg)):
        if home not in down:
            shares[home][index] = np.ones(store.planes, np.uint8)
            continue
        # An empty slot is known to be zeros, so it helps without sending anything.
        empty = [server for server, size in enumerate(leg.spans[span].sizes) if not size]
        able = (j for j in range(store.servers) if j not in down and j not in empty)
        helpers = (*empty, *able)[: store.data_servers]
        for helper, factors in zip(helpers, rebuild_factors(store, home, helpers).T, strict=True):
            if helper not in empty and factors.any():
                shares[helper][index] = factors
    return dict(shares)


def part_program(frame: Frame, messages: Messages, server: int) -> Program:
    """The program from a server's shards, keyed by their spans' indices, to its part."""
    builder, files = Builder(), wanted_files(frame.leg)
    shares = contributions(frame.store, frame.down, frame.leg).get(server, {})
    terms, present = _own_terms(messages, list(shares))
    size, lengths = int(messages.length[present].sum()), messages.length[present]
    address = np.zeros(len(messages.length), np.int64)
    address[present] = builder.zeros(size) + np.cumsum(lengths) - lengths
    shards = np.zeros(len(files), np.int64)
    factors = np.zeros((len(files), frame.store.planes), np.uint8)
    for index, share in shares.items():
        shard_bytes = frame.leg.pattern.segments * frame.piece
        shards[index], factors[index] = builder.input(files[index].row, shard_bytes), share
    for some in terms.batches(frame.store.planes):
        segments = shards[some.span] + some.segment * frame.piece
        by_plane = field.PRODUCTS[some.factor[:, None], factors[some.span]]
        add_terms(builder, frame, some, address[some.message], segments, by_plane)
    return builder.build(0, size)


def sum_program(frame: Frame, messages: Messages) -> Program:
    """The program from the servers' parts, keyed by `Received`, to the bundle that is sent."""
    builder, size = Builder(), messages.bundle_size(0)
    bundle = builder.zeros(size)
    for server, shares in contributions(frame.store, frame.down, frame.leg).items():
        _, present = _own_terms(messages, list(shares))
        lengths = messages.length[present]
        part = builder.input(Received(server), int(lengths.sum()))
        builder.add(bundle + messages.offset[present], part + np.cumsum(lengths) - lengths, lengths)
    return builder.build(bundle, size)


def _own_terms(messages: Messages, files: list[int]) -> tuple[Terms, Ints]:
    """The servers' terms of some files, and the messages that have any, in the bundle's order."""
    terms = messages.terms
    served = (messages.sent & (messages.server == 0))[terms.message]
    terms = terms.where(served & np.isin(terms.span, files))
    present = np.unique(terms.message)
    return terms, present[np.argsort(messages.offset[present])]


def part_shares(store: Store, down: Sequence[int], legs: Sequence[Leg]) -> Floats:
    """How long each server's parts are, as a share of the sums, by formula.

    A server has a term in every message to a user of its files. Two of 8 users at t = 2 are in 36
    of the 56 sets. This is exact where the users want different files and no neighbour sends.
    """
    parts, whole = np.zeros(store.servers), 0
    for leg in legs:
        reach, columns = leg.pattern.array.messages_to, leg.last - leg.first
        files = wanted_files(leg)
        whole += columns * reach({want.profile for want in leg.wants})
        for server, shares in contributions(store, down, leg).items():
            own = {files[index] for index in shares}
            parts[server] += columns * reach(
                {w.profile for w in leg.wants if (w.span, w.home) in own}
            )
    return parts / max(whole, 1)


def choose_adders(store: Store, network: Network, parts: Floats) -> tuple[int, ...]:
    """The servers that take turns at adding, given their `part_shares`. One may have several turns.

    An adder sends the sum in place of its own part. Each turn goes to a server that it does not
    make the last link to finish. Among those it is the warm one, since changing connections costs
    a long line time, or else one with the longest part, which then stays where it is.
    """
    live, adders = network.live(store), list[int]()
    speeds = np.array(network.speeds or [1.0] * store.servers)
    loads, step = parts.copy(), (1 - parts) / len(live)
    for _ in live:
        last = max((loads / speeds).max(), 1 / (network.site or np.inf))
        ends = np.round(np.maximum((loads + step) / speeds / last, 1), 6)
        adder = min(live, key=lambda j: (ends[j], j != network.warm, -parts[j], adders.count(j)))
        adders.append(adder)
        loads[adder] += step[adder]
    return tuple(adders)
