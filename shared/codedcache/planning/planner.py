"""Choosing the schemes for a delivery, and making its plan.

`plan_delivery` sorts the requests into claims on each layer of the placement. A scheme turns a
layer's claims into legs, tunes its parameters for them, and predicts each sender's load. Under
`auto` there are several candidate plans, and `Network.best` picks one by those loads, and by their
work for the processors if the network has any. Where the site's line has a limit, the candidates
include those that the servers sum at the origin. The nodes write the messages for themselves, from
the plan.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from codedcache.coding.ndarrays import Floats
from codedcache.coding.placement import PLAIN, Layer, Pattern, Placement, Row
from codedcache.coding.store import Store
from codedcache.errors import UnavailableError, UsageError
from codedcache.identity import SenderId, User
from codedcache.planning.demand import NO_LAYER, claims_by_layer, layer_at, stretches
from codedcache.planning.vetting import UnsoundSchemeError, check_decodable
from codedcache.plans.legs import Claim, fitted_to_memory
from codedcache.plans.plan import Leg, Loads, Network, Params, Plan, Request
from codedcache.plans.senders import Neighbour, code_all, hold_all
from codedcache.plans.summing import choose_adders, part_shares
from codedcache.plans.views import View, view_for, view_of
from codedcache.schemes import AUTO, SCHEMES, all_schemes, caching_of, is_built_in, scheme_named

BASELINE = "uncoded"
"""The scheme against which reports measure the gain."""
_ALL_UP = Network()


def fitting_schemes(store: Store, network: Network, kind: str | None = None) -> list[str]:
    """The schemes that can run on this store, and under this kind of placement if one is given."""
    return _fitting(view_of(store), network, kind)


def _fitting(view: View, network: Network, kind: str | None) -> list[str]:
    return [
        name
        for name, scheme in all_schemes().items()
        if kind in (None, scheme.caching.kind)
        and (scheme.summable or not view.summed)
        and not scheme.misfit(view.store, view.network(network))
    ]


def check_scheme(store: Store, name: str, network: Network = _ALL_UP) -> None:
    """Refuse a scheme that does not fit the store, and name those that do."""
    if name == AUTO:
        return
    reason = scheme_named(name).misfit(view_of(store).store, view_of(store).network(network))
    if reason:
        reason = view_of(store).misfit(reason)
        raise UsageError(
            f"The {name} scheme does not fit this cluster, because {reason}; "
            f"choose from {', '.join([AUTO, *fitting_schemes(store, network)])}."
        )


def within_reach(
    store: Store,
    row: Row,
    placement: Placement,
    request: Request,
    network: Network,
    *,
    coded: bool = False,
) -> bool:
    """Whether the servers can send a request's range, or the site's caches hold all of it.

    With `coded`, the neighbours must be able to send it as messages, and not only in plain pieces.
    """
    if network.reaches(store, request.home):
        return True
    holders = {neighbour.user for neighbour in network.neighbours} - {request.user}
    if not holders and (coded or not request.cached):
        return False
    if request.cached:
        holders.add(request.user)
    # The neighbours' caches count even if the user's own does not, so look at every layer.
    placed = replace(request, cached=True), range(len(placement.layers))
    return all(
        code_all(pattern, pattern.profile_of(request.user), holders)
        if coded
        else hold_all(pattern, holders)
        for _, pattern, *_ in stretches(store, row, placement, *placed)
    )


def unreachable(store: Store, network: Network) -> UnavailableError:
    """The error for a request that is not `within_reach`."""
    names = ", ".join(store.names[server] for server in sorted(network.down))
    short = ", and the neighbours do not hold all of it" if network.neighbours else ""
    return UnavailableError(
        f"The file cannot be read while these servers are missing: {names} (the store can do "
        f"without {store.parity}){short}; bring them back."
    )


def usable_layers(
    store: Store, rows: Mapping[int, Row], placement: Placement, network: Network
) -> list[int]:
    """The layers that some scheme can deliver from. The others count as uncached."""
    return [
        index
        for index, layer in enumerate(placement.layers)
        if fitting_schemes(store, network, layer.pattern.kind)
        and (
            not caching_of(layer.pattern.kind).couples_rows
            or all(span.row in rows for span in layer.spans)
        )
    ]


def plan_delivery(
    store: Store,
    rows: Mapping[int, Row],
    placement: Placement,
    requests: Sequence[Request],
    scheme: str = AUTO,
    network: Network = _ALL_UP,
) -> Plan:
    """Plan the delivery of `requests`, given the present version of each row.

    A named scheme serves the layers whose kind and array it knows, and each other layer gets the
    scheme that is best for it. The baseline ignores coded caches. `auto` makes that plan for each
    automatic scheme, and one more with the best scheme on every layer. It keeps the best of them,
    so by formula it is never worse than a named one.
    """
    check_delivery(store, placement, scheme, network)
    for request in requests:
        # Neighbours send a plan's messages only to users that can cancel the others' terms.
        seen = network if request.cached else replace(network, neighbours=())
        if not within_reach(store, rows[request.row], placement, request, seen, coded=True):
            raise unreachable(store, network)
    usable = usable_layers(store, rows, placement, network)

    def using(layers: list[int]) -> _Options:
        claims = claims_by_layer(store, rows, placement, requests, layers)
        return _Options(store, placement, claims, network)

    options = [using(usable)]
    plain = [index for index in usable if placement.layers[index].pattern.kind == PLAIN]
    if scheme in (AUTO, BASELINE) and plain != usable:
        # Sending the requested files whole can be cheaper than using coded caches.
        options = [using(plain)] if scheme == BASELINE else [*options, using(plain)]
    if scheme == AUTO and network.processing:
        # Coding spares the links, so if the processors limit even the baseline, it is not tried.
        uncoded = options[-1].plan(BASELINE)
        if network.processing(uncoded) >= network.time(_load_array(uncoded, network)):
            return uncoded
    return _choose(store, options, scheme, network)


def uncoded_peak(
    store: Store,
    rows: Mapping[int, Row],
    placement: Placement,
    requests: Sequence[Request],
    network: Network,
) -> float:
    """The baseline's peak in bytes, with no neighbours, for the files that the servers reach."""
    reached = [request for request in requests if network.reaches(store, request.home)]
    alone = replace(network, neighbours=())
    return max(plan_delivery(store, rows, placement, reached, BASELINE, alone).loads)


def plan_claims(
    store: Store,
    placement: Placement,
    claims: Mapping[int, Sequence[Claim]],
    scheme: str,
    network: Network,
) -> Plan:
    """Plan the delivery of just these claims, which are listed by their layer's index."""
    return _choose(store, [_Options(store, placement, claims, network)], scheme, network)


def leg_loads(plan: Plan, number: int) -> Loads:
    """The bytes that one leg will put on each link, by formula."""
    if len(plan.legs) == 1:
        return plan.link_loads
    store, leg = plan.store, plan.legs[number]
    network = Network(plan.down, neighbours=tuple(map(Neighbour, leg.neighbours)))
    cost = _cost(store, view_for(store, leg), network, [leg], plan.params[leg.scheme], leg.scheme)
    senders: list[SenderId] = [*range(store.servers), *map(User, leg.neighbours)]
    loads = {j: load for j, load in zip(senders, cost.loads.tolist(), strict=True) if load}
    return Loads(loads, float(cost.loads[: store.servers].sum()) - cost.internal)


def check_delivery(store: Store, placement: Placement, name: str, network: Network) -> None:
    """Refuse a scheme that fits either not the store or none of the caches."""
    check_scheme(store, name, network)
    kinds = {layer.pattern.kind for layer in placement.layers}
    if kinds and name not in (AUTO, BASELINE) and scheme_named(name).caching.kind not in kinds:
        fitting = [fit for kind in sorted(kinds) for fit in fitting_schemes(store, network, kind)]
        raise UsageError(
            f"The caches were not filled for the {name} scheme; place again with --scheme {name}, "
            f"or choose from {', '.join([AUTO, *fitting])}."
        )


def _choose(store: Store, options: Sequence["_Options"], scheme: str, network: Network) -> Plan:
    """The best plan from any of `options`: by the named scheme, or under `auto` by any."""
    if scheme != AUTO:
        return _best([option.plan(scheme) for option in options], network)
    names = _automatic(fitting_schemes(store, network))
    tries = [partial(option.plan, name) for option in options for name in names]
    tries += [partial(option.plan, None) for option in options]
    tries += [partial(summed.plan, None) for option in options if (summed := option.summed())]
    return _best(_sound(tries), network)


def _sound(tries: Iterable[Callable[[], Plan]]) -> list[Plan]:
    """The plans that these calls make, less those that another package's scheme spoils."""
    plans = []
    for make in tries:
        with suppress(UnsoundSchemeError):
            plans.append(make())
    return plans


def _automatic(names: Sequence[str]) -> list[str]:
    return [name for name in names if SCHEMES[name].automatic]


def _best(plans: Sequence[Plan], network: Network) -> Plan:
    loads = [_load_array(plan, network) for plan in plans]
    busy = list(map(network.processing, plans)) if network.processing and plans[1:] else []
    return plans[network.best(loads, [plan.internal for plan in plans], busy)]


def _load_array(plan: Plan, network: Network) -> Floats:
    return np.array([*plan.loads, *(plan.shared.get(n.user, 0) for n in network.neighbours)])


class _Cost(NamedTuple):
    """What some legs take from each real server and then each neighbour, in bytes."""

    loads: Floats
    internal: float = 0
    adders: tuple[int, ...] = ()


def _cost(
    store: Store, view: View, network: Network, legs: list[Leg], params: Params, name: str
) -> _Cost:
    """The cost of one scheme's legs. If they are summed and have no adders yet, it chooses some."""
    loads = SCHEMES[name].loads(view.store, view.network(network), view.legs(legs), params)
    if network.neighbours and not SCHEMES[name].shares:
        loads = np.r_[loads, np.zeros(len(network.neighbours))]
    if not view.summed:
        return _Cost(view.loads(network, loads))
    parts = part_shares(store, network.down, legs)
    adders = legs[0].adders or choose_adders(store, network, parts)
    turns = np.bincount(adders, minlength=store.servers) / len(adders)
    internal = loads[0] * parts * (1 - turns)
    return _Cost(np.r_[internal + loads[0] * turns, loads[1:]], float(internal.sum()), adders)


def _with_neighbours(legs: Sequence[Leg], pattern: Pattern, network: Network) -> list[Leg]:
    """Give each leg one neighbour of each profile. Those of a profile take turns, leg by leg."""
    by_profile = defaultdict(list)
    for neighbour in network.neighbours:
        by_profile[pattern.profile_of(neighbour.user)].append(neighbour.user)
    return [
        replace(leg, neighbours=tuple(sorted(own[turn % len(own)] for own in by_profile.values())))
        for turn, leg in enumerate(legs)
    ]


class _Options:
    """The candidate plans for one set of claims.

    Candidates often use the same scheme on the same layers, so its legs and its tuning, which can
    take an LP, are worked out once and remembered.
    """

    def __init__(
        self,
        store: Store,
        placement: Placement,
        claims: Mapping[int, Sequence[Claim]],
        network: Network,
        view: View | None = None,
    ) -> None:
        self._store, self._network, self._claims = store, network, claims
        self._placement, self._view = placement, view or view_of(store)
        self._layers = {index: layer_at(store, placement, index) for index in self._claims}
        self._legs = cache(self._legs_for)
        self._tuned = cache(self._tune)

    def summed(self) -> "_Options | None":
        """The same claims with the servers summing their parts, if that could spare the line."""
        store, network = self._store, self._network
        homes = {claim.home for claims in self._claims.values() for claim in claims}
        if (
            network.site
            and store.layout == "whole"
            and (len(homes) > 1 or not homes.isdisjoint(network.down))
            and all(network.reaches(store, home) for home in homes)
            and all(layer.pattern.kind == PLAIN for layer in self._layers.values())
        ):
            view = view_of(store, summed=True)
            return _Options(store, self._placement, self._claims, network, view)
        return None

    def plan(self, preferred: str | None) -> Plan:
        """Use the preferred scheme on each layer that it fits, and elsewhere the layer's best."""
        chosen = {}
        for index in sorted(self._claims, key=lambda index: index == NO_LAYER):
            pattern = self._layers[index].pattern
            names = _fitting(self._view, self._network, pattern.kind)
            # Only the paper's array has no options.
            if pattern.array.options:
                names = [name for name in names if SCHEMES[name].any_array]
            if not pattern.array.within_limits:
                names = [name for name in names if SCHEMES[name].counts_by_formula]
            homes = {claim.home for claim in self._claims[index]}
            # A file that the servers cannot reach must come from neighbours.
            if not all(self._network.reaches(self._store, home) for home in homes):
                names = [name for name in names if SCHEMES[name].shares]
            if self._lacks_rows(index):
                names = [n for n in names if not SCHEMES[n].needs_rows(self._network, homes)]
            if preferred in names:
                chosen[index] = preferred
            else:
                alone = _sound(partial(self._assemble, {index: name}) for name in _automatic(names))
                chosen[index] = _best(alone, self._network).scheme
        plan = self._assemble(chosen)
        # With nothing to send, as for empty files, the report still needs a scheme's name.
        return plan if chosen else replace(plan, params={preferred or BASELINE: {}})

    def _lacks_rows(self, index: int) -> bool:
        """Whether a layer's users would have to cancel files that it does not cache."""
        layer, claims = self._layers[index], self._claims[index]
        if layer.files is None or self._view.summed or len({c.profile for c in claims}) == 1:
            return False
        return not all(
            layer.caches(claim.span.row, home)
            for claim in claims
            for home, size in enumerate(claim.span.sizes)
            if size
        )

    def _assemble(self, chosen: Mapping[int, str]) -> Plan:
        """The plan in which each layer of `chosen`, by its index, is served by the named scheme."""
        layers = defaultdict(list)
        for index, name in chosen.items():
            layers[name].append(index)
        tuned = {name: self._tuned(name, tuple(indices)) for name, indices in layers.items()}
        servers, neighbours = self._store.servers, self._network.neighbours
        nothing = np.zeros(servers + len(neighbours))
        loads = sum((cost.loads for _, cost in tuned.values()), nothing).tolist()
        shared = {n.user: x for n, x in zip(neighbours, loads[servers:], strict=True) if x}
        legs = [
            replace(leg, adders=adders) if (adders := tuned[name][1].adders) else leg
            for index, name in chosen.items()
            for leg in self._legs(name, index)
        ]
        params = {name: params for name, (params, _) in tuned.items()}
        sent = tuple(loads[:servers]), shared, sum(cost.internal for _, cost in tuned.values())
        plan = Plan(self._store, dict(enumerate(legs)), self._network.down, params, *sent)
        check_decodable(plan)
        return plan

    def _legs_for(self, name: str, index: int) -> list[Leg]:
        layer = self._layers[index]
        # Only a coded layer's legs depend on its spans, which can be as many as the rows.
        spans = layer.spans if SCHEMES[name].caching.couples_rows else ()
        seen = Layer(layer.pattern, self._view.spans(spans))
        legs = SCHEMES[name].legs(self._view.store, seen, self._claims[index])
        if layer.pattern.kind == PLAIN:
            legs = [fitted_to_memory(self._view.store, leg) for leg in legs]
        sharing = self._network.neighbours and SCHEMES[name].shares and layer.pattern.t
        return _with_neighbours(legs, layer.pattern, self._network) if sharing else legs

    def _tune(self, name: str, indices: tuple[int, ...]) -> tuple[Params, _Cost]:
        """A scheme's parameters and loads for some layers together, since they share the links."""
        view, network = self._view, self._network
        try:
            legs = [leg for index in indices for leg in self._legs(name, index)]
            params = SCHEMES[name].tune(view.store, view.network(network), view.legs(legs))
            return params, _cost(self._store, view, network, legs, params, name)
        except Exception as error:
            if is_built_in(name):
                raise
            raise UnsoundSchemeError(f"The {name} scheme fails here: {error!r}.") from error
