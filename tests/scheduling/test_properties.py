"""Seeded properties of the scheduler, on a virtual clock."""

import random
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import pytest

from codedcache.coding.placement import Layer, Pattern, Placement, Row
from codedcache.coding.plan import Network, Request
from codedcache.coding.store import Store
from codedcache.planning.caches import place_at
from codedcache.planning.planner import fitting_schemes
from codedcache.planning.simulation import MemoryCluster
from codedcache.scheduling.events import Terms
from codedcache.scheduling.virtual import Arrival, run_virtual
from tests.memory import random_files

MIB = 1 << 20
SPEED = 6e6
LINKS = Network(speeds=(SPEED,) * 6)
STORES = [
    Store(2, 2),
    Store(2, 2, "msr"),
    Store(3, 1),
    Store(3, 1, layout="striped"),
    Store(2, 2, "msr", "striped"),
    Store(2, 0),
]


def seeds(quick, slow):
    return [s if s < quick else pytest.param(s, marks=pytest.mark.slow) for s in range(slow)]


def decoded(cluster, arrivals, run):
    steps = defaultdict(list)
    for _, issued in run.rounds:
        for part in issued.parts:
            steps[int(part.request)].append(part.step)
    return cluster.run([(arrival.request, steps[n]) for n, arrival in enumerate(arrivals)])


def layered(chance, cluster, users):
    """One or two layers with narrow stripes, shared profiles, and gaps that nobody caches."""
    cut, layers = chance.randrange(100, 400) * 1024 // cluster.store.file_shards // 256 * 256, []
    for start, stop in chance.choice([[(0, None)], [(0, cut), (cut + 1024, None)]]):
        profiles = chance.randint(2, 4)
        pattern = Pattern("plain", profiles, chance.randint(1, profiles - 1), 192 << 6)
        spans = [row.span(start, stop) for row in cluster.rows.values() if chance.random() < 0.9]
        layers.append(Layer(pattern, tuple(span for span in spans if span.length)))
    cluster.place(Placement(tuple(layers)), users)


@pytest.mark.parametrize("seed", seeds(12, 300))
def test_every_request_ends_with_the_right_bytes(seed):
    chance, store = random.Random(seed), STORES[seed % len(STORES)]
    sizes = [chance.choice([chance.randint(1, 5000), *[chance.randint(6, 9) * 10**5 + seed] * 4])]
    sizes += [chance.randint(600_000, 900_000) for _ in range(5)]
    cluster = MemoryCluster(store, random_files(sizes))
    layered(chance, cluster, 6)
    down = tuple(chance.sample(range(store.servers), chance.choice([0, 0, store.parity])))
    speeds = tuple(chance.choice([1e6, 1e6, 3e5]) for _ in range(store.servers))
    network = Network(down, speeds, chance.choice([None, 2e6]), chance.choice(["time", "traffic"]))
    terms = Terms(chance.choice(["auto", *fitting_schemes(store, network, "plain")]))
    arrivals, expected = [], []
    for number in range(8):
        file = number if number < 6 else chance.randrange(6)
        ends = sorted(chance.sample(range(sizes[file] + 1), 2))
        start, stop = chance.choice([ends, (0, sizes[file]), (ends[0] // 8, sizes[file])])
        arrival = Arrival(
            chance.uniform(0, 0.7),
            cluster.request(chance.randint(1, 6), file, start, stop),
            chance.choice("aaab"),
            chance.choice([None, None, 4e5]),
        )
        ordered = chance.random() < 0.4
        arrivals.append(
            replace(arrival, batch=chance.choice("xy"), terms=terms) if ordered else arrival
        )
        expected.append(cluster.files[file][start:stop])
    run = run_virtual(store, cluster.rows, cluster.placement, arrivals, network, keep=0)
    assert not run.errors
    assert max(run.waits) < 60
    assert decoded(cluster, arrivals, run).files == expected


@pytest.mark.parametrize("store", STORES[:4])
def test_every_plain_scheme_shares_messages_between_different_offsets(store):
    sizes = [700_000 + 30_001 * n for n in range(2 * store.row_files + 1)]
    cluster = MemoryCluster(store, random_files(sizes))
    spans = tuple(row.span() for row in cluster.rows.values())
    cluster.place(Placement((Layer(Pattern("plain", 3, 1, 192 << 5), spans),)), 4)
    network = Network(speeds=(5e5,) * store.servers)
    for scheme in set(fitting_schemes(store, network, "plain")) - {"uncoded", "rows"}:
        # The first two are in one row where a row has several files, and 1 and 4 share a profile.
        arrivals = [
            Arrival(
                0.02 * user,
                cluster.request(user, user % len(sizes), 77_777 * (user - 1), 690_000),
                batch=str(user),
                terms=Terms(scheme),
            )
            for user in (1, 2, 3, 4)
        ]
        run = run_virtual(store, cluster.rows, cluster.placement, arrivals, network)
        shared = [issued for _, issued in run.rounds if len(issued.parts) == 3]
        assert any(len({part.start for part in issued.parts}) == 3 for issued in shared), scheme
        outcome = decoded(cluster, arrivals, run)
        for user, data in enumerate(outcome.files, 1):
            assert data == cluster.files[user % len(sizes)][77_777 * (user - 1) : 690_000], scheme
        assert outcome.sent == pytest.approx(run.sent, abs=0.02 * max(run.sent)), scheme


def library(chance, files):
    sizes = [int(chance.lognormvariate(15.6, 0.8)) for _ in range(files)]
    rows = {n: Row(n, tuple(sizes[4 * n : 4 * n + 4])) for n in range(files // 4)}
    return sizes, rows


@pytest.mark.parametrize("seed", seeds(1, 30))
def test_none_starves_while_small_reads_overload_the_links(seed):
    chance = random.Random(seed)
    rows = {n: Row(n, (20 * MIB if n == 0 else 400_000,) * 4) for n in range(101)}
    placement = place_at(Store(), list(rows.values()), 8, 2)
    large = [Arrival(chance.random(), Request(1 + home, 0, home, 0, 20 * MIB)) for home in range(3)]
    # Together they need a quarter more than the one link that they use can send.
    small = [
        Arrival(n * 0.04, Request(chance.randint(1, 8), 1 + n % 100, 0, n // 100, 400_000))
        for n in range(200)
    ]
    network = replace(LINKS, favour="traffic")
    run = run_virtual(Store(), rows, placement, large + small, network, spool=0, keep=0)
    turns = defaultdict(list)
    for time, issued in run.rounds:
        for part in issued.parts:
            turns[int(part.request)].append(time)
    for number, arrival in enumerate(large):
        assert sum(time < small[-1].seconds for time in turns[number]) >= 3
        assert max(b - a for a, b in pairwise([arrival.seconds, *turns[number]])) < 4
    assert max(run.waits) < 30


def busy_times(run, server):
    """When a link sends, if it does so as soon as it has been given a round."""
    times, free = [], 0
    for time, issued in run.rounds:
        if issued.loads[server]:
            start = max(time, free)
            free = start + issued.loads[server] / SPEED
            times.append((start, free))
    return times


def idle_while_waiting(run, arrivals, number, servers):
    """The longest time for which all these links stood still before a request's last round."""
    last = max(t for t, r in run.rounds if any(p.request == str(number) for p in r.parts))
    reached, longest = arrivals[number].seconds, 0
    for start, end in sorted(time for server in servers for time in busy_times(run, server)):
        if reached < last:
            longest = max(longest, start - reached)
        reached = max(reached, end)
    return longest


@pytest.mark.parametrize("seed", seeds(4, 60))
def test_no_link_idles_while_work_waits(seed):
    chance = random.Random(seed)
    sizes, rows = library(chance, 16)
    arrivals = [
        Arrival(chance.uniform(0, 4), Request(chance.randint(1, 8), *divmod(file, 4), 0, size))
        for file, size in enumerate(sizes)
    ]
    # A read on idle links first waits up to 40 ms for others, and it takes 10 ms to arrive.
    allowed = 0.06
    # With nothing cached and no spreading, each request has one link that can serve it.
    run = run_virtual(Store(), rows, Placement(), arrivals, replace(LINKS, favour="traffic"))
    for number, arrival in enumerate(arrivals):
        assert idle_while_waiting(run, arrivals, number, [arrival.request.home]) < allowed
    run = run_virtual(Store(), rows, place_at(Store(), list(rows.values()), 8, 2), arrivals, LINKS)
    for number in range(len(arrivals)):
        assert idle_while_waiting(run, arrivals, number, range(6)) < allowed
    # Nor do the queues grow: a round is on its way within one other round's time.
    for server in range(6):
        issued = [time for time, each in run.rounds if each.loads[server]]
        waits = (start - t for t, (start, _) in zip(issued, busy_times(run, server), strict=True))
        assert max(waits) < 0.7
