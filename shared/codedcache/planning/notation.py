"""A plan's messages in the paper's notation, for learning and for checking by hand.

    A1^11           segment 11 of what server A holds of row 1
    2*A1^11         the same, times 2 in GF(2^8)
    A1^11[1/3:1]    its last two thirds
    A1^11~B         folded over home B's planes, which halves it
    A1^11@1/2       added half a segment into the message, and not at its start

A message is the sum of its terms. Its `server` is a number if a user sends it.
"""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NotRequired, TypedDict

import numpy as np

from codedcache.coding.subsets import members_of
from codedcache.identity import SenderId, User
from codedcache.plans.messages import OWN_SHARD, UNFOLDED, Messages
from codedcache.plans.plan import Frame, Leg, Plan, Request
from codedcache.plans.senders import sender_name
from codedcache.plans.views import view_for
from codedcache.schemes import scheme_named

_WIDTH = 720_720
"""Messages are written at this width, which is divisible by 1 to 16 and hides rounding."""
_TOLERANCE = 1e-4
"""The share of a segment below which a difference is put down to rounding."""
_MAX_DENOMINATOR = 36
"""A share that needs a larger denominator is written as a decimal."""


class ListedMessage(TypedDict):
    """One message as text: its sender, the users that it serves, and the terms that it sums."""

    server: str
    users: list[int]
    terms: list[str]
    leg: NotRequired[int]
    """Counts from 1, and is given where a plan has several legs."""


def list_messages(plan: Plan, requests: Sequence[Request] = ()) -> list[ListedMessage]:
    """The messages that are sent, by leg, then by users, then by server.

    Without the plan's `requests`, each cache profile is named by its first user.
    """
    listed = []
    for number, leg in plan.legs.items():
        frame = Frame(plan.store, plan.down, leg, plan.params[leg.scheme], _WIDTH)
        seen = view_for(plan.store, leg).frame(frame)
        for message in describe(frame, scheme_named(leg.scheme).messages(seen), requests):
            if len(plan.legs) > 1:
                message["leg"] = number + 1
            listed.append(message)
    return listed


def describe(
    frame: Frame, messages: Messages, requests: Sequence[Request] = ()
) -> list[ListedMessage]:
    """List one leg's messages, as its scheme wrote them.

    In a striped store the scheme writes for a single server, so each of its messages is listed once
    for every real server that sends a part of it. A summed message is listed under its first adder.
    """
    terms = messages.terms.where(messages.sent[messages.terms.message])
    # The paper lists terms by user, and the first user's segment has the highest number.
    terms = terms.where(np.lexsort((terms.span, -terms.segment, terms.at)))
    written = defaultdict(list)
    for servers, parts in view_for(frame.store, frame.leg).sent_terms(frame, messages, terms):
        for server, *term in zip(servers, *(column.tolist() for column in parts), strict=True):
            if text := _term(frame, server, *term[1:]):
                written[term[0], server].append(text)
    users = _users_by_profile(frame.leg, requests)
    lines = []
    for (message, server), texts in written.items():
        profiles = members_of(int(messages.audience[message]))
        audience = sorted(user for p in profiles for user in users.get(p, ()))
        lines.append((audience, isinstance(server, User), server, texts))
    return [
        ListedMessage(server=str(sender_name(frame.store, server)), users=audience, terms=texts)
        for audience, _, server, texts in sorted(lines, key=lambda line: line[:3])
    ]


def _users_by_profile(leg: Leg, requests: Sequence[Request]) -> dict[int, set[int]]:
    users = defaultdict(set)
    for want in leg.wants:
        asking = [requests[index].user for index in want.requests] if requests else []
        users[want.profile].update(asking or [want.profile + 1])
    return users


def _term(frame: Frame, server: SenderId, *term: int) -> str:
    """The text of one term, given its fields from `at` on; empty for a sliver left by rounding."""
    at, span, segment, start, length, factor, fold, home = term
    if length < _TOLERANCE * frame.width:
        return ""
    names = frame.store.names
    shard = sender_name(frame.store, server if home == OWN_SHARD else home)
    text = f"{shard}{frame.leg.spans[span].row}^{segment + 1}"
    part = f"[{_share(start, frame.width)}:{_share(start + length, frame.width)}]"
    offset = _share(at, frame.piece)
    return "".join(
        [
            f"{factor}*" if factor != 1 else "",
            text,
            part if part != "[0:1]" else "",
            f"~{names[fold]}" if fold != UNFOLDED else "",
            f"@{offset}" if offset != "0" else "",
        ]
    )


@lru_cache(maxsize=1024)
def _share(part: int, whole: int) -> str:
    fraction = Fraction(part, whole).limit_denominator(_MAX_DENOMINATOR)
    return str(fraction) if abs(fraction - part / whole) < _TOLERANCE else f"{part / whole:.4f}"
