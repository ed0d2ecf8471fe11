"""Every user decodes its file, whatever the store, the sizes and the requests."""

import random

import numpy as np
import pytest

from codedcache.coding.placement import Layer, Pattern, Placement, Row, make_pattern
from codedcache.coding.store import Store
from codedcache.execution.memory_cluster import MemoryCluster
from codedcache.execution.receiving import Receiver, decoders, shares_of
from codedcache.planning.bound import lower_bound
from codedcache.planning.one_layer import place_at
from codedcache.planning.planner import fitting_schemes, leg_loads, plan_delivery
from codedcache.plans.plan import Network
from tests.memory import deliver, random_files

PLAIN_SCHEMES = ["uncoded", "direct", "split", "rotate", "rows", "auto"]


def seeds(quick, every):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(every)]


def random_store(chance):
    layout = chance.choice(["whole", "whole", "whole", "striped"])
    if chance.random() < 0.25:
        return Store(chance.randint(1, 4), 2, "msr", layout)
    return Store(chance.choice([1, 2, 2, 3, 3, 4, 4, 5]), chance.randint(0, 2), "raid", layout)


def random_network(chance, store):
    return Network(tuple(chance.sample(range(store.servers), chance.randint(0, store.parity))))


@pytest.mark.parametrize("seed", seeds(36, 300))
def test_random_deliveries_decode(seed):
    chance = random.Random(seed)
    store = random_store(chance)
    users = chance.randint(1, 6)
    sizes = [chance.choice([0, 1, 63, 1000, 5000, 20_000]) for _ in range(chance.randint(1, 12))]
    wanted = [chance.choice([None, *range(len(sizes))]) for _ in range(users)]
    network = random_network(chance, store) if seed % 2 else Network()
    t = chance.randint(0, users)
    for scheme in ["auto", *fitting_schemes(store, network, "plain")]:
        _, outcome = deliver(store, sizes, wanted, t, scheme, network)
        assert not any(outcome.sent[server] for server in network.down)


@pytest.mark.parametrize(
    "store", [Store(15, 2), Store(15, 1, layout="striped"), Store(8, 2, "msr")]
)
def test_the_widest_stores_decode(store):
    deliver(store, [3000] * 16, [0, 7, 14, 15], 1, "split")


@pytest.mark.parametrize("scheme", PLAIN_SCHEMES)
@pytest.mark.parametrize(("users", "t"), [(1, 0), (1, 1), (4, 0), (4, 4)])
def test_the_corners_decode(scheme, users, t):
    _, outcome = deliver(Store(), [3000] * 4, list(range(users)), t, scheme)
    assert (sum(outcome.sent) == 0) == (t == users)


@pytest.mark.parametrize("store", [Store(2, 2), Store(2, 2, "msr"), Store(3, 1, layout="striped")])
@pytest.mark.parametrize("nudge", [-1, 0, 1])
def test_sizes_around_every_boundary_decode(store, nudge):
    pattern = Pattern("plain", 3, 1, 384)
    column = pattern.segments * store.planes * (3 if store.layout == "striped" else 1)
    # A lane, the code's period, a column, each stripe's end and each change of the cell size.
    edges = [64, store.period, *(column * n for n in (1, 384, 512, 768, 1024, 2048, 32768))]
    cluster = MemoryCluster(store, random_files([edge + nudge for edge in edges]))
    cluster.place(Placement((Layer(pattern, tuple(r.span() for r in cluster.rows.values())),)), 3)
    requests = [cluster.request(file % 3 + 1, file) for file in range(len(edges))]
    plan = plan_delivery(store, cluster.rows, cluster.placement, requests, "split")
    assert cluster.deliver(plan, requests).files == cluster.files


@pytest.mark.parametrize("seed", seeds(6, 60))
def test_layers_profiles_and_ranges_decode(seed):
    chance = random.Random(seed)
    store = random_store(chance)
    cluster = MemoryCluster(store, random_files([chance.randint(0, 40_000) for _ in range(9)]))
    cuts = sorted(chance.randrange(30) * 1024 for _ in range(3))
    layers = []
    for start, stop in [cuts[:2], (cuts[2], None)]:
        profiles = chance.randint(1, 4)
        spans = [row.span(start, stop) for row in cluster.rows.values() if chance.random() < 0.8]
        pattern = Pattern("plain", profiles, chance.randint(1, profiles), 192)
        layers.append(Layer(pattern, tuple(span for span in spans if span.length)))
    cluster.place(Placement(tuple(layers)), 7)
    asked = []
    for _ in range(10):
        file = chance.randrange(9)
        ends = sorted(chance.randint(0, len(cluster.files[file])) for _ in range(2))
        asked.append((chance.randint(1, 7), file, *chance.choice([ends, (0, None)])))
    requests = [cluster.request(*request) for request in asked]
    network = random_network(chance, store)
    for scheme in ["auto", *fitting_schemes(store, network, "plain")]:
        plan = plan_delivery(store, cluster.rows, cluster.placement, requests, scheme, network)
        expected = [cluster.files[file][start:stop] for _, file, start, stop in asked]
        assert cluster.deliver(plan, requests).files == expected


@pytest.mark.parametrize("seed", seeds(16, 60))
def test_counted_loads_follow_the_formula_and_respect_the_bound(seed):
    chance = random.Random(seed)
    store, users = random_store(chance), chance.randint(2, 5)
    sizes = [chance.randint(200_000, 400_000) for _ in range(6)]
    cluster = MemoryCluster(store, random_files(sizes))
    pattern = make_pattern(store, users, chance.randrange(users))
    cluster.place(Placement((Layer(pattern, tuple(r.span() for r in cluster.rows.values())),)), 9)
    requests = [cluster.request(user, chance.randrange(6)) for user in range(1, users + 3)]
    network = random_network(chance, store)
    setting = store, cluster.rows, cluster.placement, requests
    bound, best = (
        lower_bound(*setting, network),
        max(plan_delivery(*setting, "auto", network).loads),
    )
    for scheme in fitting_schemes(store, network, "plain"):
        plan = plan_delivery(*setting, scheme, network)
        sent = cluster.deliver(plan, requests).sent
        assert np.allclose(sent, plan.loads, rtol=0, atol=0.01 * max(plan.loads)), scheme
        assert max(sent) >= bound * (1 - 1e-3), scheme
        assert best <= max(plan.loads) * (1 + 1e-6), scheme
        receiver = Receiver(store, decoders())
        steps = (s for index in range(len(requests)) for s in shares_of(plan, index) if s.leg == 0)
        needed = {f.sender for step in steps for f in receiver.prepare(step).fetches.values()}
        assert leg_loads(plan, 0).senders.keys() == needed, scheme


def test_more_servers_down_than_parity_still_serves_a_home_that_is_up():
    _, outcome = deliver(Store(4, 2), [5000] * 4, [3, 3], 1, "auto", Network((0, 1, 4)))
    assert [server for server, sent in enumerate(outcome.sent) if sent] == [3]


@pytest.mark.parametrize("layout", ["whole", "striped"])
@pytest.mark.parametrize("data_servers", [2, 4, 8])
def test_a_stripe_holds_as_much_of_a_file_in_either_layout(layout, data_servers):
    store = Store(data_servers, 2, layout=layout)
    (layer,) = place_at(store, [Row(1, (1 << 30,) * data_servers)], 15, 3).layers
    shards = data_servers if layout == "striped" else 1
    assert layer.pattern.grid(store).stripe_bytes * shards == 455 * 6144
