"""Finding the senders and the scheme that a request may use at one moment."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from codedcache.coding.store import Store
from codedcache.identity import User
from codedcache.limits import UNLIMITED
from codedcache.planning.holdings import has
from codedcache.planning.network import DEFAULT_SPEED
from codedcache.planning.planner import fitting_schemes, within_reach
from codedcache.plans.plan import Network
from codedcache.plans.senders import Neighbour
from codedcache.scheduling.events import Conditions, PlanOptions
from codedcache.scheduling.requests import ScheduledRequest
from codedcache.schemes import AUTO, scheme_named


class RoundKey(NamedTuple):
    """All that two requests must agree on to share a round."""

    site: str
    scheme: str
    network: Network
    """With only the senders that its requests may use."""
    batch: str | None
    """Coded caches need their users at the same place in their files, so they keep to a batch."""


def round_key_of(
    store: Store, conditions: Conditions, request: ScheduledRequest, now: float
) -> RoundKey:
    opened, avoided = request.opened, request.avoided(now)
    # A probe of the line would change the loads that `deliver` is there to measure.
    known = conditions.network_of(opened.site, probes=not opened.options)
    options = opened.options or PlanOptions()
    failed = (sender for sender in avoided if not isinstance(sender, User))
    down = tuple(sorted({*known.down, *options.down, *failed}))
    network = Network(down, favour=options.favour or known.favour)
    fits = options.scheme == AUTO or options.scheme in fitting_schemes(store, network)
    reached = network.reaches(store, opened.home)
    scheme = options.scheme if fits and reached else AUTO

    def enough(neighbours: tuple[Neighbour, ...]) -> bool:
        among = replace(network, neighbours=neighbours)
        return within_reach(store, opened.row, request.holding.placement, request.remaining, among)

    neighbours: tuple[Neighbour, ...] = ()
    near = conditions.neighbours.get(opened.site, ())
    listed = tuple(n for n in near if has(request.holding.users, n.user))
    if listed and (scheme == AUTO or scheme_named(scheme).shares):
        suspects = sorted(sender.number for sender in avoided if isinstance(sender, User))
        # Each attempt spares other suspects first, so one of them does without the culprit.
        turn = request.attempt % max(len(suspects), 1)
        doubted = [*sorted(conditions.resting), *suspects[turn:], *suspects[:turn]]
        neighbours = _without(listed, doubted, enough)
    speeds, site = options.speeds or known.speeds, options.site or known.site
    if site or any(neighbour.speed < UNLIMITED for neighbour in neighbours):
        speeds = speeds or (DEFAULT_SPEED,) * store.servers
    elif len(set(speeds)) == 1:
        speeds = ()
    network = replace(network, speeds=speeds, site=site, neighbours=neighbours)
    return RoundKey(
        opened.site, scheme, network, opened.batch if conditions.holdings.coded else None
    )


def _without(
    neighbours: tuple[Neighbour, ...],
    doubted: list[int],
    enough: Callable[[tuple[Neighbour, ...]], bool],
) -> tuple[Neighbour, ...]:
    """Leave out the doubted users; or if the rest are not enough, the first that can be spared."""
    shunned = set(doubted)
    trusted = tuple(neighbour for neighbour in neighbours if neighbour.user not in shunned)
    if not doubted or enough(trusted):
        return trusted
    for user in doubted:
        if enough(fewer := tuple(n for n in neighbours if n.user != user)):
            neighbours = fewer
    return neighbours
