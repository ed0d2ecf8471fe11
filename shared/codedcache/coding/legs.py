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
    shift: int = 0
    """What to add to `first` and `last` to get the span's own columns."""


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

    Claims of 100 and 40 columns give two legs: columns 0-40 for both, and 40-100 for the first.
    Each leg lists `spans`, and then any other span that it needs. A span that is wanted at two
    shifts is listed twice.
    """
    edges = sorted({edge for claim in claims for edge in (claim.first, claim.last)})
    legs = []
    for first, last in pairwise(edges):
        index = {(span, 0): number for number, span in enumerate(spans)}
        wants = tuple(
            Want(c.profile, index.setdefault((c.span, c.shift), len(index)), c.home, c.requests)
            for c in claims
            if c.first <= first and last <= c.last
        )
        if wants:
            listed, shifts = zip(*index, strict=True)
            legs.append(Leg(scheme, pattern, listed, wants, first, last, shifts))
    return legs
