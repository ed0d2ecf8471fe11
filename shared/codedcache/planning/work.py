"""What a plan asks of its users' processors, by formula."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from codedcache.coding.placement import Pattern
from codedcache.plans.plan import Leg, Network, Plan
from codedcache.plans.scheme import segment_bytes
from codedcache.plans.senders import Neighbour
from codedcache.plans.views import view_for
from codedcache.schemes import scheme_named

_FIXED_COST = 400
"""Compiling a program with no messages takes about as long as this many messages add to it."""


class Work(NamedTuple):
    """The bytes that a user fetches and decodes, and the `program_cost` of what it compiles."""

    fetched: float = 0
    decoded: float = 0
    compiled: float = 0


def program_cost(pattern: Pattern) -> int:
    """How much there is to compile for a leg under this pattern, counted in messages."""
    return _FIXED_COST + pattern.array.messages


def work_in(plan: Plan) -> Iterator[tuple[int, Work]]:
    """The work for each request in each leg, with the request's index."""
    by_scheme = defaultdict(list)
    for leg in plan.legs.values():
        by_scheme[leg.scheme].append(leg)
    for name, legs in by_scheme.items():
        view, users = view_for(plan.store, legs[0]), {k for leg in legs for k in leg.neighbours}
        network = view.network(Network(plan.down, neighbours=tuple(map(Neighbour, sorted(users)))))
        scheme = scheme_named(name)
        factor = scheme.fetch_factor(view.store, network, view.legs(legs), plan.params[name])
        for leg in legs:
            array, compiled = leg.pattern.array, _widths(leg) * program_cost(leg.pattern)
            size = segment_bytes(plan.store, leg) * plan.store.file_shards
            work = Work(
                factor * (array.segments - array.held) * size, array.segments * size, compiled
            )
            yield from ((index, work) for want in leg.wants for index in want.requests)


def _widths(leg: Leg) -> int:
    """How many widths its slices have. Each needs a program of its own."""
    columns = map(leg.columns, (*leg.slices[:2], *leg.slices[-1:]))
    return len({last - first for first, last in columns})
