"""Checks on plans and placements that arrive from elsewhere, before any memory is spent on them."""

from collections.abc import Iterator
from contextlib import contextmanager

from codedcache.coding.placement import Pattern, Span, within_limits
from codedcache.coding.plan import Plan
from codedcache.coding.store import LANE, Store
from codedcache.errors import CodedCacheError, ProgramError

_MAX_STRIPE_BYTES = 1 << 30


def check_layout(store: Store, pattern: Pattern, spans: tuple[Span, ...]) -> None:
    _require(0 <= pattern.t <= pattern.profiles > 0, "t is out of range")
    _require(within_limits(pattern.profiles, pattern.t), "it has too many segments")
    _require(pattern.width > 0 and pattern.width % LANE == 0, "its stripes are not whole lanes")
    _require(pattern.grid(store).stripe_bytes <= _MAX_STRIPE_BYTES, "its stripes are too large")
    for span in spans:
        _require(span.start >= 0 and span.start % store.period == 0, "a span is misaligned")
        _require(0 < len(span.sizes) <= store.data_servers, "a span does not fit the store")
        _require(min(span.sizes) >= 0, "a span has a negative size")


def check_plan(plan: Plan) -> None:
    named = plan.down + plan.openers
    _require(all(0 <= server < plan.store.servers for server in named), "no such server")
    for leg in plan.legs.values():
        check_layout(plan.store, leg.pattern, leg.spans)
        _require(bool(leg.spans) and 0 <= leg.first <= leg.last, "a leg covers nothing")
        for want in leg.wants:
            _require(0 <= want.profile < leg.pattern.profiles, "a profile is out of range")
            _require(0 <= want.span < len(leg.spans), "a span is out of range")
            _require(0 <= want.home < len(leg.spans[want.span].sizes), "a home is out of range")


@contextmanager
def blaming_the_plan() -> Iterator[None]:
    """Only a scheme can tell whether its legs and params make sense, and it does so by failing."""
    try:
        yield
    except (CodedCacheError, OSError):
        raise
    except Exception as error:
        raise ProgramError(f"The plan is malformed: {repr(error)[:200]}.") from error


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise ProgramError(f"The plan is malformed: {complaint}.")
