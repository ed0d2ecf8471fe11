"""Checks on plans and placements that arrive from elsewhere, before any memory is spent on them."""

from collections.abc import Mapping, Sequence, Set

from codedcache.coding.lanes import LANE
from codedcache.coding.pda.base import MAX_PROFILES
from codedcache.coding.placement import PLAIN, Pattern, Span
from codedcache.coding.store import MAX_MSR_DATA_SERVERS, Store
from codedcache.execution.receiving import Share
from codedcache.limits import MAX_FILE_BYTES, MAX_USERS
from codedcache.plans.messages import UNFOLDED
from codedcache.plans.pieces import Excerpt, Piece, Side
from codedcache.plans.plan import Frame, Leg, Network, Plan
from codedcache.plans.quotas import Quota
from codedcache.plans.senders import Neighbour
from codedcache.plans.validation import require
from codedcache.plans.views import view_for, view_of
from codedcache.schemes import is_built_in, scheme_named

_MAX_STRIPE_BYTES = 1 << 30
_MOST_COLUMNS = 2 * MAX_FILE_BYTES
_PLANES = {1 << bits for bits in range(MAX_MSR_DATA_SERVERS + 1)}


def check_layer(store: Store, pattern: Pattern, spans: tuple[Span, ...]) -> None:
    _check_pattern(pattern, store.planes)
    for span in spans:
        require(span.start >= 0 and span.start % store.period == 0, "a span is misaligned")
        require(0 < len(span.sizes) <= store.data_servers, "a span does not fit the store")
        require(min(span.sizes) >= 0, "a span has a negative size")
        require(span.start + span.length <= MAX_FILE_BYTES + LANE, "a span is too long")


def check_plan(plan: Plan) -> None:
    """Raise a CodedCacheError unless the plan can be compiled. Any other error is then a bug."""
    require(all(0 <= server < plan.store.servers for server in plan.down), "no such server")
    for leg in plan.legs.values():
        check_layer(plan.store, leg.pattern, leg.spans)
        require(bool(leg.spans) and 0 <= leg.first <= leg.last, "a leg covers nothing")
        require(leg.last + max(leg.shifts, default=0) <= _MOST_COLUMNS, "a leg is too long")
        require(0 <= leg.stride <= leg.pattern.width, "a slice is wider than a stripe")
        require(len(leg.shifts) in (0, len(leg.spans)), "a span has no shift")
        require(min(leg.shifts, default=0) >= 0, "a shift is negative")
        _check_neighbours(leg.pattern, leg.neighbours)
        for want in leg.wants:
            require(0 <= want.profile < leg.pattern.profiles, "a profile is out of range")
            require(0 <= want.span < len(leg.spans), "a span is out of range")
            require(0 <= want.home < len(leg.spans[want.span].sizes), "a home is out of range")
            require(leg.spans[want.span].sizes[want.home], "an empty slot is wanted")
        if leg.adders:
            _check_summed(plan, leg)
        _check_for_scheme(plan, leg)


def check_objects(rows: Set[int], objects: Mapping[int, object]) -> None:
    require(rows <= objects.keys(), "a row has no objects")


def check_share(share: Share) -> None:
    """Refuse a share that its plan does not have."""
    leg = share.plan.legs.get(share.leg)
    require(leg and share.slice in leg.slices, "a step is of no slice")
    require(leg and 0 <= share.want < len(leg.wants), "a step is for no want")


def _check_summed(plan: Plan, leg: Leg) -> None:
    network = Network(plan.down)
    require(plan.store.layout == "whole" and leg.pattern.kind == PLAIN, "it cannot be summed")
    require(scheme_named(leg.scheme).summable, "its scheme cannot be summed")
    require(set(leg.adders) <= set(network.live(plan.store)), "an adder is not up")
    require(all(network.reaches(plan.store, w.home) for w in leg.wants), "a file is out of reach")


def _check_for_scheme(plan: Plan, leg: Leg) -> None:
    """What every scheme may take for granted, and then what this one needs."""
    scheme, view, pattern = scheme_named(leg.scheme), view_for(plan.store, leg), leg.pattern
    require(leg.scheme in plan.params, "a scheme has no params")
    require(pattern.kind == scheme.caching.kind, "a scheme does not know its caches")
    require(scheme.any_array or not pattern.array.options, "a scheme does not know its array")
    require(leg.wants, "nothing is wanted")
    shards = view_of(plan.store).store.data_servers
    require(all(len(span.sizes) == shards for span in leg.spans), "a span is cut short")
    network = Network(plan.down, neighbours=tuple(map(Neighbour, leg.neighbours)))
    # Another's scheme may judge by the links' speeds, which a plan does not carry.
    if is_built_in(leg.scheme):
        require(not scheme.misfit(view.store, view.network(network)), "a scheme does not fit")
    reached = all(network.reaches(plan.store, want.home) for want in leg.wants)
    require(reached or leg.neighbours, "a wanted file is out of reach")
    frame = Frame(plan.store, plan.down, leg, plan.params[leg.scheme], pattern.width)
    scheme.check_frame(view.frame(frame))


def check_excerpt(store: Store, excerpt: Excerpt) -> None:
    check_layer(store, excerpt.pattern, (excerpt.span,))
    require(0 <= excerpt.home < len(excerpt.span.sizes), "a home is out of range")
    require(0 <= excerpt.profile < excerpt.pattern.profiles, "a profile is out of range")
    _check_slice(excerpt.pattern, excerpt.first, excerpt.last)
    for cuts, quotas in (excerpt.lacking, excerpt.held or Side()):
        _check_quotas(excerpt.pattern, quotas)
        for cut in cuts:
            require(excerpt.first <= cut.first < cut.last <= excerpt.last, "a cut is out of range")
            require(all(0 <= server < store.servers for server in cut.senders), "no such server")


def check_piece(piece: Piece) -> None:
    pattern = piece.pattern
    require(piece.planes in _PLANES, "no code has that many planes")
    _check_pattern(pattern, piece.planes)
    require(piece.start >= 0 and piece.start % (LANE * piece.planes) == 0, "a span is misaligned")
    _check_slice(pattern, piece.first, piece.last)
    require(0 <= piece.profile < pattern.profiles, "a profile is out of range")
    _check_quotas(pattern, piece.quotas)
    require(piece.neighbour in (0, *dict(piece.quotas)), "a neighbour has no quota")
    require(piece.held is not None or not piece.quotas, "it deals out no side")
    require(len(piece.segments) > 0, "a piece has no segments")
    require(UNFOLDED <= piece.fold < piece.planes.bit_length() - 1, "a fold is out of range")


def check_helpers(store: Store, piece: Piece) -> None:
    """Refuse a piece that its helpers cannot rebuild."""
    others = set(range(store.servers)) - {piece.server}
    require(0 <= piece.server < store.data_servers, "a home is out of range")
    require(len(others.intersection(piece.helpers)) == len(piece.helpers), "no such helper")
    require(len(piece.helpers) == store.data_servers, "it has too few helpers")
    require(piece.planes == store.planes and piece.fold == UNFOLDED, "it does not fit the code")


def _check_pattern(pattern: Pattern, planes: int) -> None:
    require(0 <= pattern.t <= pattern.profiles > 0, "t is out of range")
    require(pattern.profiles <= MAX_PROFILES, "it has too many profiles")
    require(pattern.array.within_limits, "it has too many segments")
    require(all(0 <= own < pattern.profiles for _, own in pattern.seats), "no such profile")
    require(pattern.width > 0 and pattern.width % LANE == 0, "its stripes are not whole lanes")
    size = pattern.segments * planes * pattern.width
    require(size <= _MAX_STRIPE_BYTES, "its stripes are too large")


def _check_neighbours(pattern: Pattern, users: Sequence[int]) -> None:
    require(all(1 <= user <= MAX_USERS for user in users), "no such neighbour")
    require(len(set(map(pattern.profile_of, users))) == len(users), "a profile has two senders")


def _check_quotas(pattern: Pattern, quotas: Sequence[Quota]) -> None:
    _check_neighbours(pattern, [quota.user for quota in quotas])
    require(all(quota.segments >= 0 for quota in quotas), "a quota is negative")


def _check_slice(pattern: Pattern, first: int, last: int) -> None:
    require(0 <= first < last <= first + pattern.width, "a slice is empty, or wider than a stripe")
