"""Sorting small files into the groups in which a client stores them."""

import hashlib
from collections.abc import Iterable, Iterator, MutableMapping, Set
from typing import NamedTuple

from pydantic import ValidationError

from codedcache.errors import CodedCacheError, TooLargeError
from codedcache.limits import MAX_GROUP_BYTES, MAX_GROUP_FILES
from codedcache.names import check_name
from codedcache.wire.api import FileInfo
from codedcache.wire.groups import Member
from codedcache.wire.problems import invalid

_Group = list[tuple[Member, bytes]]


class SmallFile(NamedTuple):
    """A file of at most 4 MiB, for `Client.put_many`. The fields mean what they do for `put`."""

    name: str
    content: bytes
    weight: float | None = None
    modified: float | None = None


def fits(file: SmallFile, count: int, size: int) -> bool:
    """Whether a group that has `count` files of `size` bytes in all can take this one too."""
    return count < MAX_GROUP_FILES and size + len(file.content) <= MAX_GROUP_BYTES


def groups_of(
    files: Iterable[SmallFile], refused: MutableMapping[str, FileInfo | CodedCacheError]
) -> Iterator[_Group]:
    """The files in order. One that no store would take is noted in `refused` instead."""
    group: dict[str, tuple[Member, bytes]] = {}
    size = 0
    for file in files:
        if group and (file.name in group or not fits(file, len(group), size)):
            yield list(group.values())
            group, size = {}, 0
        try:
            group[file.name] = _member(file), file.content
            size += len(file.content)
        except CodedCacheError as error:
            refused[file.name] = error
    if group:
        yield list(group.values())


def unsent_marked(
    group: _Group, had: Set[tuple[int, str | None]]
) -> tuple[list[Member], list[bytes]]:
    """A group's members, and the contents to send: each once, unless the store has `had` it."""
    known, contents = set(had), []
    for member, content in group:
        member.sent = (member.size, member.sha256) not in known
        known.add((member.size, member.sha256))
        contents += [content] * member.sent
    return [member for member, _ in group], contents


def _member(file: SmallFile) -> Member:
    name, content, weight, modified = file
    if len(content) > MAX_GROUP_BYTES:
        raise TooLargeError(f"A group takes files of up to {MAX_GROUP_BYTES:,} bytes; use `put`.")
    try:
        return Member(
            name=check_name(name),
            size=len(content),
            sha256=hashlib.sha256(content).hexdigest(),
            weight=weight,
            modified=modified,
        )
    except ValidationError as error:
        raise invalid(error.errors()) from None
