"""Readers: people and programs with a named token that can only read.

The first three bodies are public. The rest pass between nodes.
"""

import time
from typing import Annotated

from pydantic import BaseModel, Field

from codedcache.wire.api import Answer, Order, Time

USERS = "users"
"""What a holder of the users' token is called in logs, and as an S3 access key."""
READER_NAME = r"^[A-Za-z0-9][A-Za-z0-9._@-]{0,63}$"
"""A name is also a Basic user name and an S3 access key, so it has no colon or slash."""


class ReaderOrder(Order):
    """A reader to add."""

    name: str
    """Up to 64 ASCII letters, digits and `._@-`."""
    folders: list[str] = Field(default_factory=list)
    """The folders that it may read. With none, it may read the whole library."""
    expires: Time | None = None


class ReaderInfo(Answer):
    """A reader, and what it may read."""

    name: str
    folders: list[str]
    """In order, each with a slash at its end, and none within another. With none, everything."""
    expires: float | None
    """When its token stops working, in seconds since 1970."""

    @property
    def expired(self) -> bool:
        return self.expires is not None and self.expires <= time.time()


class NewReader(ReaderInfo):
    """A reader that has just been added."""

    token: str
    """It is shown only this once."""


class Grant(ReaderInfo):
    """A reader as the nodes keep it."""

    salt: Annotated[str, Field(max_length=32)]
    """Random, so that a name which is used again gets another token."""


class Grants(BaseModel):
    """The coordinator's answer to a user node that asks for the readers."""

    edition: str
    """A hash of them all."""
    listed: list[Grant] | None
    """None if the node has this edition already."""
