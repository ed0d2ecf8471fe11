"""Recipes: from which servers a user takes each part of a segment that it lacks.

The segment's columns are cut in three. The home sends the first part. All the other servers send
the second folded, which only the msr code allows. The rest is read from any L helpers: their
shares are laid end to end around it, L times over, so that L different servers cover each column.
Each server sends a set one message, the sum of what each member takes from it.
"""

from typing import NamedTuple

import numpy as np

from codedcache.coding.arrays import Flags, Floats, Ints
from codedcache.coding.messages import Draft
from codedcache.coding.plan import Frame, Network
from codedcache.coding.store import Store
from codedcache.schemes.sets import Needs


class Recipes(NamedTuple):
    """One recipe a line, in shares of a segment."""

    home: Ints
    direct: Floats
    repair: Floats
    helpers: Floats
    """By server. A line sums to L times the remaining share, and none of it exceeds that share."""

    def take(self, lines: Ints) -> "Recipes":
        return Recipes(
            self.home[lines], self.direct[lines], self.repair[lines], self.helpers[lines]
        )

    def lengths(self) -> Floats:
        """What each recipe takes from each server."""
        lengths: Floats = self.helpers + self.repair[:, None] / 2
        lengths[np.arange(len(lengths)), self.home] = self.direct
        return lengths


def helpers_of(store: Store, network: Network, homes: Ints) -> Flags:
    """For each of `homes`, the other servers that are up."""
    servers = np.arange(store.servers)
    helping: Flags = np.isin(servers, network.live(store)) & (servers != homes[:, None])
    return helping


def even_recipes(store: Store, network: Network, direct: float, repair: float = 0) -> Recipes:
    """For each home: these shares, as far as servers are up, and the rest evenly from helpers."""
    homes = np.arange(store.data_servers)
    helping = helpers_of(store, network, homes)
    counts = helping.sum(axis=1)
    directs = np.where(np.isin(homes, network.down), 0.0, direct)
    directs[counts < store.data_servers] = 1.0
    rest = (1 - directs - repair).round(12) * store.data_servers / np.maximum(counts, 1)
    return Recipes(homes, directs, np.full(len(homes), repair), helping * rest[:, None])


def write_recipes(
    frame: Frame, draft: Draft, needs: Needs, recipes: Recipes, shift: Floats
) -> Ints:
    """Serve each need by its line of `recipes`, and return the messages as [server, set].

    Cuts are rounded down after adding the need's `shift`, which is less than one column.
    """
    store, planes = frame.store, frame.store.planes
    _, direct, repair, shares = recipes
    direct_end = np.minimum(direct * frame.width + shift, frame.width).astype(np.int64)
    repair_end = np.minimum((direct + repair) * frame.width + shift, frame.width).astype(np.int64)
    # Rounding must not leave a column to helpers that the recipe does not have.
    alone = ~shares.any(axis=1)
    repair_end[alone] = frame.width
    direct_end[alone & (repair == 0)] = frame.width
    folded, rest = repair_end - direct_end, frame.width - repair_end
    marks = _marks(shares, rest, store.data_servers, shift)

    servers = np.arange(store.servers)[:, None]
    messages = draft.messages(servers, needs.sets)
    draft.add(messages[needs.home, needs.set], needs.span, needs.segment, length=direct_end)
    term = messages[:, needs.set], needs.span, needs.segment
    if folded.any():
        draft.add(*term, start=direct_end, length=folded * (servers != needs.home), fold=needs.home)
    if rest.any():
        begin, length = marks[:-1] % np.maximum(rest, 1), np.diff(marks, axis=0)
        head, at = np.minimum(length, rest - begin), folded * (planes // 2)
        draft.add(*term, start=repair_end + begin, length=head, at=at)
        draft.add(*term, start=repair_end, length=length - head, at=at + head * planes)
    return messages


def _marks(shares: Floats, rest: Ints, turns: int, shift: Floats) -> Ints:
    """Where each server's share begins on a tape that goes `turns` times around `rest` columns."""
    totals = np.cumsum(shares, axis=1).T
    marks = np.zeros((len(totals) + 1, len(rest)), np.int64)
    marks[1:] = totals / np.maximum(totals[-1], 1e-12) * (turns * rest) + shift
    marks[-1] = turns * rest
    # No share may lap itself, whatever floating point did to it.
    room = np.where(shares.T > 0, rest, 0)
    for server in range(len(totals) - 1, 0, -1):
        marks[server] = np.maximum(marks[server], marks[server + 1] - room[server])
        marks[server] = np.minimum(marks[server], marks[server + 1])
    for server in range(len(totals)):
        marks[server + 1] = np.minimum(marks[server + 1], marks[server] + room[server])
    return marks
