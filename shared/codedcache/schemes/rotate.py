"""The paper's load balancing: any L servers can compose a message, so they take turns.

Each of the L sends the single server's message, computed on its own shards. The peak is L/n·R_C.
"""

import numpy as np

from codedcache.coding.arrays import Column, Floats, Ints
from codedcache.coding.messages import Draft
from codedcache.coding.plan import Frame, Network
from codedcache.coding.scheme import Scheme
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose
from codedcache.schemes.sets import needs_of


class Rotate(Scheme):
    name = "rotate"

    def misfit(self, store: Store, network: Network) -> str | None:
        return too_few_to_rotate(store, network)

    def write(self, frame: Frame, draft: Draft) -> None:
        needs = needs_of(frame.leg)
        messages = draft.messages(np.array(frame.live)[:, None], needs.sets)[:, needs.set]
        add_in_rotation(frame, draft, messages, frame.store.data_servers, needs.span, needs.segment)

    def segments_sent(self, frame: Frame) -> Floats:
        pattern = frame.leg.pattern
        idle = pattern.profiles - len(frame.leg.wants)
        sets = choose(pattern.profiles, pattern.t + 1) - choose(idle, pattern.t + 1)
        return sets * rotation_shares(frame, frame.live, frame.store.data_servers)


def too_few_to_rotate(store: Store, network: Network) -> str | None:
    if len(network.live(store)) < store.data_servers:
        return f"it needs {store.data_servers} servers that are up"
    return None


def rotation_shares(frame: Frame, servers: list[int], takers: int) -> Floats:
    """The share of each segment that each server sends when `takers` of `servers` take turns."""
    homes = {want.home for want in frame.leg.wants}
    # Nobody fetches a server's bundle if every turn that it shares has all the wanted homes.
    turns = [set((servers * 2)[first : first + takers]) for first in range(len(servers))]
    fetched = homes.intersection(servers).union(*(turn for turn in turns if not homes <= turn))
    shares = np.zeros(frame.store.servers)
    shares[list(fetched)] = takers / len(servers)
    return shares


def add_in_rotation(
    frame: Frame, draft: Draft, messages: Ints, takers: int, span: Column, segment: Column
) -> None:
    """Add segments to `messages[server, term]` so that `takers` servers send each column."""
    turns = np.arange(len(messages))[:, None]
    start = frame.width * turns // len(messages)
    length = frame.width * (turns + takers) // len(messages) - start
    head = np.minimum(length, frame.width - start)
    draft.add(messages, span, segment, start=start, length=head)
    draft.add(messages, span, segment, length=length - head, at=head * frame.store.planes)
