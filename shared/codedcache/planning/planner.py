"""Choosing the schemes for a delivery."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.legs import Claim
from codedcache.coding.placement import PLAIN, Layer, Placement, Row
from codedcache.coding.plan import Leg, Network, Params, Plan, Request
from codedcache.coding.store import Store
from codedcache.coding.striping import scheme_spans, scheme_store, spread_loads
from codedcache.errors import UnavailableError, UsageError
from codedcache.planning.demand import UNCACHED, claims_by_layer, layer_at
from codedcache.schemes import AUTO, SCHEMES, caching_of, scheme_named

BASELINE = "uncoded"
_ALL_UP = Network()


def fitting_schemes(store: Store, network: Network, kind: str | None = None) -> list[str]:
    """The schemes that can run on this store, and under this kind of placement if one is given."""
    return [
        name
        for name, scheme in SCHEMES.items()
        if kind in (None, scheme.caching.kind)
        and not scheme.misfit(scheme_store(store), _scheme_network(store, network))
    ]


def check_scheme(store: Store, name: str, network: Network = _ALL_UP) -> None:
    """Refuse a scheme that does not fit the store, and name those that do."""
    if name == AUTO:
        return
    reason = scheme_named(name).misfit(scheme_store(store), _scheme_network(store, network))
    if reason:
        if store.layout == "striped":
            reason = "a striped store acts as a single server"
        raise UsageError(
            f"The {name} scheme does not fit this cluster, because {reason}; "
            f"choose from {', '.join([AUTO, *fitting_schemes(store, network)])}."
        )


def unreachable(store: Store, network: Network) -> UnavailableError:
    names = ", ".join(store.names[server] for server in sorted(network.down))
    return UnavailableError(
        f"The file cannot be read while these servers are missing: {names} (the store can do "
        f"without {store.parity}); bring them back."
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

    A named scheme serves the layers of its own kind and `auto` the rest, except that the baseline
    ignores coded caches. `auto` tries each scheme on every layer that it fits, and the best scheme
    for each layer, so it is never slower than a named one.
    """
    check_delivery(store, placement, scheme, network)
    if not all(network.reaches(store, request.home) for request in requests):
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
    return _choose(store, options, scheme, network)


def plan_claims(
    store: Store,
    placement: Placement,
    claims: Mapping[int, Sequence[Claim]],
    scheme: str,
    network: Network,
) -> Plan:
    """Plan the delivery of just these claims, which are listed by their layer's index."""
    return _choose(store, [_Options(store, placement, claims, network)], scheme, network)


def leg_loads(plan: Plan, number: int) -> Floats:
    """The bytes that each server will send for one leg, by formula."""
    if len(plan.legs) == 1:
        return np.array(plan.loads)
    leg = plan.legs[number]
    return _loads(plan.store, Network(plan.down), leg.scheme, [leg], plan.params[leg.scheme])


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
    names = _automatic(fitting_schemes(store, network)) if scheme == AUTO else [scheme]
    plans = [option.plan(name) for option in options for name in names]
    if scheme == AUTO:
        plans += [option.plan(None) for option in options]
    return _best(plans, network)


def _automatic(names: Sequence[str]) -> list[str]:
    return [name for name in names if SCHEMES[name].automatic]


def _scheme_network(store: Store, network: Network) -> Network:
    return _ALL_UP if store.layout == "striped" else network


def _best(plans: Sequence[Plan], network: Network) -> Plan:
    return plans[network.best([np.array(plan.loads) for plan in plans])]


def _loads(store: Store, network: Network, name: str, legs: list[Leg], params: Params) -> Floats:
    loads = SCHEMES[name].loads(scheme_store(store), _scheme_network(store, network), legs, params)
    return spread_loads(store, network, loads) if store.layout == "striped" else loads


class _Options:
    """The ways to serve one set of claims, each worked out once."""

    def __init__(
        self,
        store: Store,
        placement: Placement,
        claims: Mapping[int, Sequence[Claim]],
        network: Network,
    ) -> None:
        self._store, self._network, self._claims = store, network, claims
        self._layers = {index: layer_at(store, placement, index) for index in self._claims}
        self._legs = cache(self._legs_for)
        self._tuned = cache(self._tune)

    def plan(self, preferred: str | None) -> Plan:
        """Use the preferred scheme on each layer that it fits, and elsewhere the layer's best."""
        chosen = {}
        for index in sorted(self._claims, key=lambda index: index == UNCACHED):
            names = fitting_schemes(self._store, self._network, self._layers[index].pattern.kind)
            if preferred in names:
                chosen[index] = preferred
            else:
                alone = [self._assemble({index: name}) for name in _automatic(names)]
                chosen[index] = _best(alone, self._network).scheme
        plan = self._assemble(chosen)
        return plan if chosen else replace(plan, params={preferred or BASELINE: {}})

    def _assemble(self, chosen: Mapping[int, str]) -> Plan:
        layers = defaultdict(list)
        for index, name in chosen.items():
            layers[name].append(index)
        tuned = {name: self._tuned(name, tuple(indices)) for name, indices in layers.items()}
        loads = sum((loads for _, loads in tuned.values()), np.zeros(self._store.servers))
        legs = [leg for index, name in chosen.items() for leg in self._legs(name, index)]
        params = {name: params for name, (params, _) in tuned.items()}
        down = self._network.down
        return Plan(self._store, dict(enumerate(legs)), down, params, tuple(loads.tolist()))

    def _legs_for(self, name: str, index: int) -> list[Leg]:
        layer = self._layers[index]
        # Only a coded layer's legs depend on its spans, which can be as many as the rows.
        spans = layer.spans if SCHEMES[name].caching.couples_rows else ()
        seen = Layer(layer.pattern, scheme_spans(self._store, spans))
        return SCHEMES[name].legs(scheme_store(self._store), seen, self._claims[index])

    def _tune(self, name: str, indices: tuple[int, ...]) -> tuple[Params, Floats]:
        store, network = scheme_store(self._store), _scheme_network(self._store, self._network)
        legs = [leg for index in indices for leg in self._legs(name, index)]
        params = SCHEMES[name].tune(store, network, legs)
        return params, _loads(self._store, self._network, name, legs, params)
