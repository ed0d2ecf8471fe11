"""What neighbours send in `split` (Ji, Caire and Molisch).

In a set of profiles, each member caches the segment that every other lacks. So a member that
shares can send the set one message: the sum of a part of each other member's segment.

A neighbour's *role* is its class of speed, and whether it wants something itself. A set's *mix* is
how many neighbours of each role it has, whether it has a member that wants without sharing, and the
homes that its members ask. Sets of one mix get the same *portions*, each a share of a segment:

    common    the servers send this much to every member that wants something
    extra     and this much more to those that share, since none can be its own sender
    by role   the length of each neighbour's message

Three members that all want and share, with no server, send messages of 1/2: each takes half of its
segment from each of the other two.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from codedcache.coding.ndarrays import Flags, Floats, Ints
from codedcache.coding.pda import PlacementArray
from codedcache.coding.store import Store
from codedcache.coding.subsets import MAX_MEMBERS, contains, set_of
from codedcache.limits import MAX_USERS, UNLIMITED
from codedcache.plans.messages import Draft
from codedcache.plans.plan import Frame, Leg, Params
from codedcache.plans.senders import Neighbour
from codedcache.plans.validation import entry, numbers, require
from codedcache.schemes.groups import signatures_of
from codedcache.schemes.lp import NOISE
from codedcache.schemes.sets import Needs

SPEED_CLASSES = 3
"""Neighbours are sorted into at most so many classes. Each one more multiplies the mixes."""
ROLES = 2 * SPEED_CLASSES
"""Role 2c + 1 is a neighbour of class c that wants something, and role 2c an idle one."""
COMMON, EXTRA, BY_ROLE = 0, 1, 2
"""Where each kind of portion starts in a mix's line of them."""
_DIGITS = (MAX_MEMBERS + 1) ** np.arange(ROLES + 1)
"""A mix's roles are a number: a digit for each role, and a last one for members that only want."""
Mix: TypeAlias = tuple[int, int, int]
"""A mix: its roles, the group of homes that all its members ask, and that of its neighbours."""


def speed_classes(neighbours: Sequence[Neighbour]) -> dict[int, int]:
    """Each neighbour's class of speed, by user, with 0 for the slowest.

    The classes are parted at the largest ratios: the speeds 1, 2, 10 and 100 get 0, 0, 1 and 2.
    """
    speeds = np.unique([min(neighbour.speed, UNLIMITED) for neighbour in neighbours])
    widest = np.argsort(-np.diff(np.log(speeds)), kind="stable")[: SPEED_CLASSES - 1]
    return {user: int((speeds[widest] < speed).sum()) for user, speed in neighbours}


def role_counts(roles: int) -> tuple[list[int], bool]:
    """A mix's neighbours of each role, and whether it has a member that wants without sharing."""
    *counts, plain = (roles // _DIGITS % (MAX_MEMBERS + 1)).tolist()
    return counts, bool(plain)


class Members(NamedTuple):
    """Who is in each set of one leg, and so which mix the set has.

    The first three fields are [set, place], where a *place* is a member's index in its set.
    """

    profile: Ints
    """A set that is smaller than others is filled up with one past the last profile."""
    user: Ints
    """The neighbour that sends for this profile, or 0."""
    role: Ints
    mixes: Ints
    """The distinct mixes, one a line. A mix's groups are 0 if nobody in it wants anything."""
    mix: Ints
    """Each set's line in `mixes`."""

    @classmethod
    def of(cls, leg: Leg, speeds: Mapping[int, int]) -> "Members":
        """The members of a leg's sets, given each neighbour's class of speed by user."""
        pattern, profiles = leg.pattern, _profiles_in_sets(leg.pattern.array)
        user, role, home = np.zeros((3, pattern.profiles + 1), np.int64)
        for want in leg.wants:
            home[want.profile] = 1 << want.home
        for neighbour in leg.neighbours:
            profile = pattern.profile_of(neighbour)
            user[profile], role[profile] = neighbour, 2 * speeds[neighbour] + (home[profile] > 0)
        plain = ((home > 0) & (user == 0))[profiles].any(axis=1)
        roles = (_DIGITS[role] * (user > 0))[profiles].sum(axis=1) + _DIGITS[-1] * plain
        everyone, sharers = (
            np.bitwise_or.reduce(h[profiles], 1) for h in (home, home * (user > 0))
        )
        keys = np.unique(roles, return_inverse=True)[1] << 32 | everyone << 16 | sharers
        _, first, mix = np.unique(keys, return_index=True, return_inverse=True)
        mixes = np.stack([roles, everyone, sharers], axis=1)[first]
        return cls(profiles, user[profiles], role[profiles], mixes, mix)


def merged(mixes: Ints, classes: Sequence[int] | None) -> Ints:
    """The mixes, made equal wherever the LP does not tell them apart.

    Each group gives way to its signature under the servers' `classes`, or without those to 0.
    """
    signatures = signatures_of(classes, mixes[:, 1:]) if classes else np.zeros_like(mixes[:, 1:])
    return np.hstack([mixes[:, :1], signatures])


def check_portions(store: Store, leg: Leg, solution: object) -> None:
    """Refuse the neighbours' part of params that came over the network, if it is malformed."""
    speeds = numbers(entry(solution, "speeds"), "speeds", MAX_USERS, columns=2, whole=True)
    require((speeds[:, 1] < SPEED_CLASSES).all(), "a speed's class is out of range")
    require(set(leg.neighbours) <= set(speeds[:, 0].tolist()), "a neighbour has no speed")
    if (listed := entry(solution, "classes")) is not None:
        classes = numbers(listed, "classes", store.servers - 1, whole=True)
        require(len(classes) <= store.servers, "a class has no server")
    mixes = numbers(entry(solution, "mixes"), "mixes", 1 << 62, columns=3, whole=True)
    portions = numbers(entry(solution, "portions"), "portions", 2, columns=BY_ROLE + ROLES)
    require(0 < len(mixes) == len(portions), "a mix has no portions")


class Portions(NamedTuple):
    """A table of how the servers and neighbours divide each need of one leg, in shares of it."""

    members: Members
    ends: Floats
    """As [need, portion]: where its `common` and its `extra` end."""
    parts: Floats
    """As [need, place]: how it divides the rest among the other members of its set."""

    @classmethod
    def of(cls, leg: Leg, needs: Needs, solution: Params, draws: Floats | None) -> "Portions":
        """The portions that the LP's solution gives a leg's needs.

        A striped store's servers cannot send part of a segment. For them, `draws` has a number from
        0 to 1 for each set. A portion of 0.3 then becomes the whole segment in the sets that drew
        less than 0.3, and nothing in the others, which comes to about the same load.
        """
        members = Members.of(leg, dict(solution["speeds"]))
        known = {tuple(mix): line for line, mix in enumerate(solution["mixes"])}
        mixes = map(tuple, merged(members.mixes, solution["classes"]).tolist())
        lines = [
            known.get(mix, -1) if wanted else 0
            for mix, wanted in zip(mixes, members.mixes[:, 1], strict=True)
        ]
        require(-1 not in lines, "a mix is missing")
        line = np.array(lines, np.int64)[members.mix[needs.set]]
        portions = np.array(solution["portions"])
        own, sharing = (
            members.profile[needs.set] == needs.profile[:, None],
            members.user[needs.set] > 0,
        )
        extra = portions[line, EXTRA] * sharing[own]
        ends = np.cumsum(np.stack([portions[line, COMMON], extra], axis=1), axis=1)
        # What the solver's tolerance leaves over may have no neighbour to send it.
        ends[ends > 1 - 4 * NOISE] = 1
        if draws is not None:
            ends = (draws[needs.set, None] < ends).astype(np.float64)
        offered = portions[line[:, None], BY_ROLE + members.role[needs.set]] * (sharing & ~own)
        return cls(members, ends, offered / np.maximum(offered.sum(axis=1, keepdims=True), 1e-30))

    def served(self) -> list[tuple[Flags, Floats, Floats]]:
        """For `common` and for `extra`: the needs that have any, and where it starts and ends."""
        common, extra = self.ends.T
        return [(common > 0, 0 * common, common), (extra > common, common, extra)]

    def neighbour_loads(self, needs: Needs) -> dict[int, float]:
        """The segments that each user sends. A message is as long as its longest term."""
        lengths = needs.longest(self.parts * (1 - self.ends[:, -1:]))
        loads = np.bincount(self.members.user.ravel(), lengths.ravel())
        return {user: loads[user] for user in np.flatnonzero(loads).tolist()}


def write_neighbours(
    frame: Frame, draft: Draft, needs: Needs, portions: Portions, shift: Floats
) -> None:
    """Add the neighbours' messages, for the columns past those that the servers send."""
    first, users = cut_at(portions.ends[:, -1], frame.width, shift)[:, None], portions.members.user
    ends = first + cut_at(np.cumsum(portions.parts, axis=1), frame.width - first, shift[:, None])
    starts = np.hstack([first, ends[:, :-1]])
    # A set's empty places have the user 0, and their messages stay empty.
    index = np.zeros(max(frame.leg.neighbours, default=0) + 1, np.int64)
    index[list(frame.leg.neighbours)] = np.arange(frame.store.servers, len(frame.roster))
    messages = draft.messages(index[users], needs.sets[:, None])
    term = messages[needs.set], needs.span[:, None], needs.segment[:, None]
    draft.add(*term, start=starts, length=ends - starts, home=needs.home[:, None])


@lru_cache(maxsize=4)
def balanced_draws(array: PlacementArray) -> Floats:
    """Each set's draw for `Portions.of`, chosen so that the neighbours get equal work.

    Sets that turn into each other when the profiles are rotated have the same draw. In the paper's
    array, every profile is then in equally many of the sets that go to neighbours.
    """
    count, first = array.profiles, array.audiences
    turns = ((first << n | first >> (count - n)) & set_of(range(count)) for n in range(1, count))
    sets = chain([first], turns)
    _, orbit, sizes = np.unique(reduce(np.minimum, sets), return_inverse=True, return_counts=True)
    draws: Floats = ((np.cumsum(sizes) - sizes) / len(orbit))[orbit]
    return draws


def cut_at(share: Floats, width: Ints | int, shift: Floats) -> Ints:
    """A share of `width` columns, rounded down after adding `shift`. A whole share is exact."""
    return np.minimum(share.round(9) * width + shift, width).astype(np.int64)


@lru_cache(maxsize=4)
def _profiles_in_sets(array: PlacementArray) -> Ints:
    """The table `Members.profile`."""
    inside = contains(array.audiences[:, None], np.arange(array.profiles))
    sizes = inside.sum(axis=1)
    profiles = np.full((len(sizes), sizes.max(initial=1)), array.profiles)
    profiles[np.arange(profiles.shape[1]) < sizes[:, None]] = np.nonzero(inside)[1]
    return profiles
