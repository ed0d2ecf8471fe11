"""Which releases work together: those whose versions differ only after the second number.

The routes between nodes change from one release to the next. Only a heartbeat's `ENVELOPE` stays,
so that a node of any release can be told why it is refused, and `status` can list it.
"""

from typing import Annotated

from pydantic import Field

Version = Annotated[str, Field(pattern=r"^[0-9A-Za-z.+!-]{1,32}$")]
UNSTATED = "0.1.0"
"""Releases 1 and 2 both had this version, and neither sent it."""
ENVELOPE = "version", "role", "name", "urls", "boot", "cluster", "newest"


def compatible(one: str, other: str) -> bool:
    return one.split(".")[:2] == other.split(".")[:2]


def mismatch(title: str, version: str, coordinators: str) -> str | None:
    """Why the node called `title` cannot work with its coordinator; or None if it can."""
    if compatible(version, coordinators):
        return None
    return (
        f"The coordinator runs codedcache {coordinators}, and {title} runs {version}; "
        "upgrade all nodes to the same release."
    )
