"""Who may send what to a service. The gate looks it up before any route or parser sees a request.

Each service has a short table of rules, of which the first that fits a request holds. What fits
none is given the least: a small body, and for anything but a read, the operator's token.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from codedcache.limits import MAX_SMALL_BODY_BYTES

READS = "OPTIONS", "GET", "HEAD", "PROPFIND"
"""The methods that change nothing."""


class Rule(NamedTuple):
    """What is allowed in the requests whose paths begin with `prefix`."""

    prefix: str
    methods: Collection[str] = ()
    """With none, it is for all."""
    users: bool = False
    """Whether the users' token is enough."""
    limit: int = MAX_SMALL_BODY_BYTES
    """The most bytes in a body."""
    streamed: bool = False
    """Whether the route reads the body bit by bit. Otherwise the gate gathers it."""
    inert: bool = False
    """Whether the route neither reads a body nor changes anything, so that any token will do."""
    bulky: bool = False
    """Whether the operator's JSON may have more items than the users' may."""
    joining: bool = False
    """Whether nodes join here. The route then judges their protocol, and lists those it refuses."""
    for_commands: bool = False
    """Whether the command line states a protocol here, although it is no node."""
    refusal: str = ""
    """If given, nobody may send these, for this reason."""


_READ, _CHANGE = Rule("", users=True), Rule("")


def rule_for(rules: Sequence[Rule], method: str, path: str) -> Rule:
    for rule in rules:
        if path.startswith(rule.prefix) and (not rule.methods or method in rule.methods):
            return rule
    return _READ if method in READS else _CHANGE
