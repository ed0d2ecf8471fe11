"""Sorting the requests for one layer into legs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from codedcache.coding.placement import Pattern, Span
from codedcache.coding.plan import Leg, Want


@dataclass(frozen=True)
class Claim:
    """The columns of one span that some requests, all from one profile, need."""

    profile: int
    span: Span
    home: int
    first: int
    last: int
    requests: tuple[int, ...]


def groups(claims: Iterable[Claim]) -> list[list[Claim]]:
    """Groups with at most one claim from each profile, the longest claims together."""
    queues = defaultdict(list)
    for claim in sorted(claims, key=lambda c: (c.first - c.last, c.span.row, c.home)):
        queues[claim.profile].append(claim)
    turns = zip_longest(*(queues[profile] for profile in sorted(queues)))
    return [[claim for claim in turn if claim] for turn in turns]


def phases(
    scheme: str, pattern: Pattern, claims: Sequence[Claim], spans: Sequence[Span] = ()
) -> list[Leg]:
    """One leg for each run of columns that the same claims need, so that ended files drop out.

    Each leg lists `spans`, and then any other span that it needs.
    """
    edges = sorted({edge for claim in claims for edge in (claim.first, claim.last)})
    legs = []
    for first, last in pairwise(edges):
        index = {span: number for number, span in enumerate(spans)}
        wants = tuple(
            Want(
                claim.profile, index.setdefault(claim.span, len(index)), claim.home, claim.requests
            )
            for claim in claims
            if claim.first <= first and last <= claim.last
        )
        if wants:
            legs.append(Leg(scheme, pattern, tuple(index), wants, first, last))
    return legs
