"""A plan's messages in the paper's notation, for learning and for checking by hand.

    A1^11           segment 11 of what server A holds of row 1
    2*A1^11         the same, times 2 in GF(2^8)
    A1^11[1/3:1]    its last two thirds
    A1^11~B         folded over home B's planes, which halves it
    A1^11@1/2       added half a segment into the message, and not at its start

A message is the sum of its terms.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NotRequired, TypedDict

import numpy as np

from codedcache.coding.messages import UNFOLDED, Messages, Terms
from codedcache.coding.plan import Frame, Leg, Plan, Request
from codedcache.coding.striping import column_shares, scheme_frame
from codedcache.coding.subsets import members_of
from codedcache.schemes import scheme_named

_WIDTH = 720_720
"""Messages are written at this width, which is divisible by 1 to 16 and hides rounding."""
_TOLERANCE = 1e-4
_MAX_DENOMINATOR = 36


class Listed(TypedDict):
    server: str
    users: list[int]
    terms: list[str]
    leg: NotRequired[int]
    """Counts from 1, and is given where a plan has several legs."""


def list_messages(plan: Plan, requests: Sequence[Request] = ()) -> list[Listed]:
    """The messages that are sent, by leg, then by users, then by server.

    Without the plan's `requests`, each cache profile is named by its first user.
    """
    listed = []
    for number, leg in plan.legs.items():
        frame = Frame(plan.store, plan.down, leg, plan.params[leg.scheme], _WIDTH)
        seen = scheme_frame(frame) if plan.store.layout == "striped" else frame
        for message in describe(frame, scheme_named(leg.scheme).messages(seen), requests):
            if len(plan.legs) > 1:
                message["leg"] = number + 1
            listed.append(message)
    return listed


def describe(frame: Frame, messages: Messages, requests: Sequence[Request] = ()) -> list[Listed]:
    """One leg's messages. For a striped store they are the single server's, and get spread."""
    terms = messages.terms.where(messages.sent[messages.terms.message])
    # Within a set, the first user's segment is the one with the highest number.
    terms = terms.where(np.lexsort((terms.span, -terms.segment, terms.at)))
    written = defaultdict(list)
    for servers, parts in _sent_parts(frame, messages, terms):
        for server, *term in zip(servers, *(column.tolist() for column in parts), strict=True):
            if text := _term(frame, server, *term[1:]):
                written[term[0], server].append(text)
    users = _users_by_profile(frame.leg, requests)
    lines = []
    for (message, server), texts in written.items():
        profiles = members_of(int(messages.audience[message]))
        lines.append((sorted(user for p in profiles for user in users.get(p, ())), server, texts))
    return [
        Listed(server=frame.store.names[server], users=audience, terms=texts)
        for audience, server, texts in sorted(lines, key=lambda line: line[:2])
    ]


def _sent_parts(
    frame: Frame, messages: Messages, terms: Terms
) -> Iterator[tuple[list[int], Terms]]:
    """Terms, with the real server that sends each."""
    if frame.store.layout == "whole":
        yield messages.server[terms.message].tolist(), terms
        return
    runs: dict[int, list[list[int]]] = defaultdict(list)
    for start, length, senders in column_shares(frame):
        for server, at in senders.items():
            if runs[server] and sum(runs[server][-1][:2]) == start:
                runs[server][-1][1] += length
            else:
                runs[server].append([start, length, at * frame.store.planes])
    ones = np.ones_like(terms.start)
    for server, parts in runs.items():
        for start, length, at in parts:
            cut = terms._replace(start=start * ones, length=length * ones, at=at * ones)
            yield [server] * len(ones), cut


def _users_by_profile(leg: Leg, requests: Sequence[Request]) -> dict[int, set[int]]:
    users = defaultdict(set)
    for want in leg.wants:
        asking = [requests[index].user for index in want.requests] if requests else []
        users[want.profile].update(asking or [want.profile + 1])
    return users


def _term(frame: Frame, server: int, *term: int) -> str:
    """A term's text, given its columns from `at` on; empty for a sliver that rounding left."""
    at, span, segment, start, length, factor, fold = term
    if length < _TOLERANCE * frame.width:
        return ""
    names = frame.store.names
    text = f"{names[server]}{frame.leg.spans[span].row}^{segment + 1}"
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
