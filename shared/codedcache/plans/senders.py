"""Who can send a message: the storage servers, and users that share their caches.

A *neighbour* is a user that sends from its cache to the other users of its site. Servers and
neighbours together are *senders*, and `codedcache.identity` has the types that tell them apart.
"""

from collections.abc import Iterable
from typing import NamedTuple

from codedcache.coding.placement import PLAIN, Pattern
from codedcache.coding.store import Store
from codedcache.identity import SenderId, SenderName, User
from codedcache.limits import UNLIMITED


class Neighbour(NamedTuple):
    """A user that offers to send from its cache, and how fast."""

    user: int
    speed: float = UNLIMITED
    """The bytes a second that it may send."""


def sender_name(store: Store, sender: SenderId) -> SenderName:
    return sender if isinstance(sender, User) else store.names[sender]


def hold_all(pattern: Pattern, users: Iterable[int]) -> bool:
    """Whether these users' caches have every segment between them."""
    return pattern.kind == PLAIN and not pattern.array.held_by_none(_profiles(pattern, users))


def hold_profile(pattern: Pattern, profile: int, users: Iterable[int]) -> bool:
    """Whether these users' caches have, between them, every segment that `profile` caches."""
    present, unheld = _profiles(pattern, users), pattern.array.held_by_none
    # They do if adding the profile to them would add no segment.
    return pattern.kind == PLAIN and unheld(present) == unheld(present | {profile})


def code_all(pattern: Pattern, profile: int, users: Iterable[int]) -> bool:
    """Whether these users can send all the messages to one profile.

    Only another member of a message's audience is sure to hold its terms. In the paper's array
    those are all who hold the segment, but in other arrays there may be more.
    """
    present, reached = _profiles(pattern, users) - {profile}, pattern.array.messages_to
    return pattern.kind == PLAIN and reached(present) == reached(present | {profile})


def _profiles(pattern: Pattern, users: Iterable[int]) -> set[int]:
    return set(map(pattern.profile_of, users))
