"""Serving every set by the same recipes, which lets repeated requests share messages.

A server takes the first requester of each file that it speaks about as that file's *leader*, and
sends only to sets with a leader. The message for any other set is the sum of those for the sets
made from it by swapping members for their leaders, at most one member for each file (Yu,
Maddah-Ali and Avestimehr).
"""

from collections import defaultdict

import numpy as np

from codedcache.coding.arrays import Floats, Ints
from codedcache.coding.messages import Draft
from codedcache.coding.placement import Pattern
from codedcache.coding.plan import Frame, Leg
from codedcache.coding.subsets import bit, choose, contains, rank, set_of, subsets
from codedcache.schemes.recipes import Recipes, write_recipes
from codedcache.schemes.sets import needs_of


def write_with_leaders(frame: Frame, draft: Draft, recipes: Recipes) -> None:
    """`recipes` has one recipe for each home."""
    needs = needs_of(frame.leg)
    messages = write_recipes(
        frame, draft, needs, recipes.take(needs.home), np.zeros(len(needs.home))
    )
    lengths = recipes.lengths()
    for server in frame.live:
        requesters = _requesters(frame.leg, lengths[:, server].tolist())
        if any(len(same) > 1 for same in requesters.values()):
            unsent, source = _derivations(frame.leg.pattern, list(requesters.values()))
            draft.derive(messages[server, unsent], messages[server, source])


def segments_with_leaders(leg: Leg, lengths: Floats) -> Floats:
    """Each server's load, given what a recipe takes from it as [home, server]."""
    profiles, size = leg.pattern.profiles, leg.pattern.t + 1
    loads = np.zeros(lengths.shape[1])
    for server, taken in enumerate(lengths.T.tolist()):
        requesters = _requesters(leg, taken)
        below = 0.0
        # A message is as long as the most that one member takes; count it level by level.
        for level in sorted({taken[home] for _, home in requesters}):
            reaching = [len(same) for (_, home), same in requesters.items() if taken[home] >= level]
            members, leaders = sum(reaching), len(requesters)
            sets = (
                choose(profiles, size)
                - choose(profiles - members, size)
                - choose(profiles - leaders, size)
                + choose(profiles - members - leaders + len(reaching), size)
            )
            loads[server] += sets * (level - below)
            below = level
    return loads


def _requesters(leg: Leg, taken: list[float]) -> dict[tuple[int, int], list[int]]:
    """The profiles that want each file, among files of which something is `taken`, by home."""
    requesters = defaultdict(list)
    for want in leg.wants:
        if taken[want.home] > 0:
            requesters[want.span, want.home].append(want.profile)
    return requesters


def _derivations(pattern: Pattern, requesters: list[list[int]]) -> tuple[Ints, Ints]:
    """Pairs of a set without a leader and one of the sets whose messages sum to its own."""
    sets = subsets(pattern.profiles, pattern.t + 1)
    leaders = set_of(same[0] for same in requesters)
    followers = set_of(profile for same in requesters for profile in same[1:])
    unsent = np.flatnonzero((sets & leaders == 0) & (sets & followers != 0))
    count, source = len(unsent), sets[unsent]
    for leader, *others in requesters:
        swaps = [(contains(source, other), bit(other) | bit(leader)) for other in others]
        unsent = np.concatenate([unsent, *(unsent[has] for has, _ in swaps)])
        source = np.concatenate([source, *(source[has] ^ swap for has, swap in swaps)])
    return unsent[count:], rank(source[count:], pattern.profiles, pattern.t + 1)
