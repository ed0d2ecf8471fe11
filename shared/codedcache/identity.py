"""Telling a user from a storage server.

In the library a server is its number in the store, from 0, and between nodes it is its name, such
as "B". A user is a `User` in both places, so the two can never be taken for each other.
"""

import re
from typing import NamedTuple, TypeAlias

_USERS = re.compile("([0-9]{1,9})(?:-([0-9]{1,9}))?")


class User(NamedTuple):
    """A user, where a server could stand too."""

    number: int

    def __str__(self) -> str:
        return str(self.number)


SenderId: TypeAlias = int | User
"""One that sends messages: a server by its number, or a user that shares its cache."""
SenderName: TypeAlias = str | User
"""The same, with a server by its name."""


def users_in(name: str | None) -> range:
    """The users that a node's name stands for, as "3" and "1-30" do. Most names have none."""
    match = _USERS.fullmatch(name or "")
    return range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)


def node_title(name: str) -> str:
    """What messages call a node: "server A", "user 3", "the relay"."""
    if users_in(name):
        return f"user {name}"
    return f"server {name}" if len(name) == 1 else f"the {name}"
