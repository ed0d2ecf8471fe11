"""Storing many small files at once, storing a file without its bytes, and switching many names.

The body of a group is a `Group` as one line of JSON, and then the bytes of the members that are
sent, end to end. The command line and `Client` use this, and it is not public.
"""

from typing import Annotated, Self

from pydantic import Field, model_validator

from codedcache.errors import CodedCacheError
from codedcache.limits import MAX_GROUP_BYTES, MAX_GROUP_FILES
from codedcache.wire.api import Answer, FileChange, FileInfo, Order
from codedcache.wire.problems import Problem
from codedcache.wire.records import Size

Sha256 = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
MOST_HEAD_BYTES = 8 << 20
"""The line of JSON fits in this, however long the names are."""


class Member(FileChange):
    """One file to store."""

    name: str
    size: Size
    sha256: Sha256 | None = None
    """If given, a file with other bytes is refused."""
    sent: bool = True
    """If not, the store or an earlier member must have its content."""


class Group(Order):
    """The files of one request."""

    members: Annotated[list[Member], Field(min_length=1, max_length=MAX_GROUP_FILES)]

    @model_validator(mode="after")
    def _small(self) -> Self:
        if sum(member.size for member in self.members if member.sent) > MAX_GROUP_BYTES:
            raise ValueError(f"a group sends at most {MAX_GROUP_BYTES:,} bytes")
        return self


class Stored(Answer):
    """What has become of one member: its entry once it is durable, or else why it is not stored."""

    file: FileInfo | None = None
    problem: Problem | None = None

    def outcome(self) -> FileInfo | CodedCacheError:
        return self.file or (self.problem or Problem(error="", detail="No answer.")).exception()


class Inquiry(Order):
    """Contents to look for, each by its size and its SHA-256. With no hash, any of that size."""

    contents: Annotated[list[tuple[Size, Sha256 | None]], Field(max_length=MAX_GROUP_FILES)]


class Switch(Order):
    """Changes to names that readers are to see all at once."""

    renamed: dict[str, str]
    """By its present name, the name that a file takes. A file that has that name is replaced."""
    deleted: list[str]
    expected: dict[str, str]
    """By present name, the SHA-256 that a file must have, or else nothing is changed."""
