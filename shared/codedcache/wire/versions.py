"""The *protocol*: the version of the routes between nodes, and of the plans that pass over them.

Nodes of the same protocol work together, whatever their releases. Every call from one node to
another states its protocol in a header, and the node that is called decides whether it understands.
So a later release may go on accepting this protocol, and this one needs no change for that.

A node that joins is judged by the body of its call. The fields in `ENVELOPE` are the same in every
protocol, so that a node of any release can be told why it is refused, and `status` can list it.
"""

from typing import Annotated, NamedTuple

from pydantic import Field

PROTOCOL = 1
"""CONTRIBUTING.md says when to raise it. Releases 1 and 2 stated none, which counts as 0."""
PROTOCOL_HEADER = "Codedcache-Protocol"
Protocol = Annotated[int, Field(ge=0, le=1 << 30)]
Version = Annotated[str, Field(pattern=r"^[0-9A-Za-z.+!-]{1,32}$")]
UNSTATED = "0.1.0"
"""Releases 1 and 2 both had this version, and neither sent it."""
ENVELOPE = "version", "protocol", "role", "name", "urls", "boot", "cluster", "newest"


class Party(NamedTuple):
    """One of two nodes that are to work together."""

    title: str
    protocol: int
    version: str | None = None

    def __str__(self) -> str:
        release = f" (codedcache {self.version})" if self.version else ""
        return f"{self.title} speaks protocol {self.protocol}{release}"


def mismatch(one: Party, other: Party) -> str | None:
    """Why two nodes cannot work together, and which to upgrade; or None if they can."""
    if one.protocol == other.protocol:
        return None
    older, newer = sorted((one, other), key=lambda party: party.protocol)
    return f"Upgrade {older.title}, since {older} and {newer}."


def understood(body: object) -> object:
    """Of a joining call in another protocol, only the fields that mean the same in all."""
    if not isinstance(body, dict) or body.get("protocol") == PROTOCOL:
        return body
    # Release 1 had a single URL.
    fields = {"urls": [body["url"]]} if "url" in body else {}
    return fields | {name: body[name] for name in ENVELOPE if name in body}
