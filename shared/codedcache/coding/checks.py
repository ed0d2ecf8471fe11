"""Checks on plans and placements that arrive from elsewhere, before any memory is spent on them."""

from collections.abc import Iterator
from contextlib import contextmanager

from codedcache.coding.messages import UNFOLDED
from codedcache.coding.pieces import Excerpt, Piece, side_segments
from codedcache.coding.placement import Pattern, Span, within_limits
from codedcache.coding.plan import Plan
from codedcache.coding.store import LANE, MAX_MSR_DATA_SERVERS, Store
from codedcache.errors import CodedCacheError, ProgramError

_MAX_STRIPE_BYTES = 1 << 30
_PLANES = {1 << bits for bits in range(MAX_MSR_DATA_SERVERS + 1)}


def check_layout(store: Store, pattern: Pattern, spans: tuple[Span, ...]) -> None:
    _check_pattern(pattern, store.planes)
    for span in spans:
        _require(span.start >= 0 and span.start % store.period == 0, "a span is misaligned")
        _require(0 < len(span.sizes) <= store.data_servers, "a span does not fit the store")
        _require(min(span.sizes) >= 0, "a span has a negative size")


def check_plan(plan: Plan) -> None:
    _require(all(0 <= server < plan.store.servers for server in plan.down), "no such server")
    for leg in plan.legs.values():
        check_layout(plan.store, leg.pattern, leg.spans)
        _require(bool(leg.spans) and 0 <= leg.first <= leg.last, "a leg covers nothing")
        _require(0 <= leg.stride <= leg.pattern.width, "a slice is wider than a stripe")
        _require(len(leg.shifts) in (0, len(leg.spans)), "a span has no shift")
        _require(min(leg.shifts, default=0) >= 0, "a shift is negative")
        for want in leg.wants:
            _require(0 <= want.profile < leg.pattern.profiles, "a profile is out of range")
            _require(0 <= want.span < len(leg.spans), "a span is out of range")
            _require(0 <= want.home < len(leg.spans[want.span].sizes), "a home is out of range")


def check_excerpt(store: Store, excerpt: Excerpt) -> None:
    check_layout(store, excerpt.pattern, (excerpt.span,))
    _require(0 <= excerpt.home < len(excerpt.span.sizes), "a home is out of range")
    _require(0 <= excerpt.profile < excerpt.pattern.profiles, "a profile is out of range")
    _check_slice(excerpt.pattern, excerpt.first, excerpt.last)
    for cut in (*excerpt.lacking, *(excerpt.held or ())):
        _require(excerpt.first <= cut.first < cut.last <= excerpt.last, "a cut is out of range")
        _require(all(0 <= server < store.servers for server in cut.senders), "no such server")


def check_piece(piece: Piece) -> None:
    pattern = piece.pattern
    _require(piece.planes in _PLANES, "no code has that many planes")
    _check_pattern(pattern, piece.planes)
    _require(piece.start >= 0 and piece.start % (LANE * piece.planes) == 0, "a span is misaligned")
    _check_slice(pattern, piece.first, piece.last)
    _require(0 <= piece.profile < pattern.profiles, "a profile is out of range")
    _require(side_segments(pattern, piece.held) > 0, "a piece has no segments")
    _require(UNFOLDED <= piece.fold < piece.planes.bit_length() - 1, "a fold is out of range")


@contextmanager
def blaming_the_plan() -> Iterator[None]:
    """Only a scheme can tell whether its legs and params make sense, and it does so by failing."""
    try:
        yield
    except (CodedCacheError, OSError):
        raise
    except Exception as error:
        raise ProgramError(f"The plan is malformed: {repr(error)[:200]}.") from error


def _check_pattern(pattern: Pattern, planes: int) -> None:
    _require(0 <= pattern.t <= pattern.profiles > 0, "t is out of range")
    _require(within_limits(pattern.profiles, pattern.t), "it has too many segments")
    _require(pattern.width > 0 and pattern.width % LANE == 0, "its stripes are not whole lanes")
    size = pattern.segments * planes * pattern.width
    _require(size <= _MAX_STRIPE_BYTES, "its stripes are too large")


def _check_slice(pattern: Pattern, first: int, last: int) -> None:
    _require(0 <= first < last <= first + pattern.width, "a slice is empty, or wider than a stripe")


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise ProgramError(f"The plan is malformed: {complaint}.")
