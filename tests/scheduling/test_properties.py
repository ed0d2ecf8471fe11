"""Seeded properties of the scheduler, on a virtual clock."""

import random
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import pytest

from codedcache.coding.pda import DualWords, Subsets, Words
from codedcache.coding.placement import Layer, Pattern, Placement, Row
from codedcache.coding.store import Store
from codedcache.execution.checks import check_excerpt, check_piece, check_plan, check_share
from codedcache.execution.memory_cluster import MemoryCluster
from codedcache.limits import UNLIMITED
from codedcache.planning.one_layer import place_at
from codedcache.planning.planner import fitting_schemes
from codedcache.plans.pieces import Excerpt
from codedcache.plans.plan import Network, Request
from codedcache.plans.senders import Neighbour
from codedcache.scheduling.events import PlanOptions
from codedcache.scheduling.virtual import Arrival, run_virtual
from tests.memory import STORES, random_files
from tests.schemes.test_arrays import OWN

MIB = 1 << 20
SPEED = 6e6
LINKS = Network(speeds=(SPEED,) * 6)
ARRAYS = [Words(2, 3), Words(3, 2), DualWords(3, 2), OWN]


def seeds(quick, slow):
    return [s if s < quick else pytest.param(s, marks=pytest.mark.slow) for s in range(slow)]


def check_as_nodes_do(store, step):
    if isinstance(step, Excerpt):
        check_excerpt(store, step)
        for piece in step.pieces(store):
            check_piece(piece)
    else:
        check_plan(step.plan)
        check_share(step)


def decoded(cluster, arrivals, run):
    steps = defaultdict(list)
    for _, issued in run.rounds:
        for part in issued.parts:
            check_as_nodes_do(cluster.store, part.step)
            steps[int(part.request)].append(part.step)
    for number, arrival in enumerate(arrivals):
        # The cluster in memory would let a user read a cache that it has lost.
        for step in () if arrival.request.cached else steps[number]:
            is_excerpt = isinstance(step, Excerpt)
            assert step.held if is_excerpt else not step.plan.legs[step.leg].pattern.t
    return cluster.run([(arrival.request, steps[n]) for n, arrival in enumerate(arrivals)])


def narrow(array):
    return Pattern("plain", array.profiles, array.t, 192 << 6, array.options)


def layered(chance, cluster, users, arrays=()):
    """One or two layers with narrow stripes, shared profiles, and gaps that nobody caches."""
    cut, layers = chance.randrange(100, 400) * 1024 // cluster.store.file_shards // 256 * 256, []
    for start, stop in chance.choice([[(0, None)], [(0, cut), (cut + 1024, None)]]):
        profiles = chance.randint(2, 4)
        pattern = Pattern("plain", profiles, chance.randint(1, profiles - 1), 192 << 6)
        if arrays:
            pattern = narrow(chance.choice(arrays))
        spans = [row.span(start, stop) for row in cluster.rows.values() if chance.random() < 0.9]
        layers.append(Layer(pattern, tuple(span for span in spans if span.length)))
    cluster.place(Placement(tuple(layers)), users)


@pytest.mark.parametrize(("sharing", "arrays"), [(False, ()), (True, ()), (True, ARRAYS)])
@pytest.mark.parametrize("seed", seeds(12, 300))
def test_every_request_ends_with_the_right_bytes(seed, sharing, arrays):
    chance, store = random.Random(seed), STORES[seed % len(STORES)]
    sizes = [chance.choice([chance.randint(1, 5000), *[chance.randint(6, 9) * 10**5 + seed] * 4])]
    sizes += [chance.randint(600_000, 900_000) for _ in range(5)]
    cluster = MemoryCluster(store, random_files(sizes))
    layered(chance, cluster, 6, arrays)
    down = tuple(chance.sample(range(store.servers), chance.choice([0, 0, store.parity])))
    speeds = tuple(chance.choice([1e6, 1e6, 3e5]) for _ in range(store.servers))
    network = Network(down, speeds, chance.choice([None, 2e6]), chance.choice(["time", "traffic"]))
    options = PlanOptions(chance.choice(["auto", *fitting_schemes(store, network, "plain")]))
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
            replace(arrival, batch=chance.choice("xy"), options=options) if ordered else arrival
        )
        expected.append(cluster.files[file][start:stop])
    if sharing:
        users = chance.sample(range(1, 7), chance.randint(1, 6))
        rates = chance.choice([[UNLIMITED], [2e5], [1e5, 5e5, UNLIMITED]])
        network = replace(
            network, neighbours=tuple(Neighbour(k, chance.choice(rates)) for k in users)
        )
        arrivals = [
            replace(a, request=replace(a.request, cached=a.request.user != 6)) for a in arrivals
        ]
    run = run_virtual(store, cluster.rows, cluster.placement, arrivals, network, keep=0)
    assert not run.errors
    assert max(run.waits) < 60
    assert decoded(cluster, arrivals, run).files == expected


@pytest.mark.parametrize("array", [Subsets(4, 2), Words(2, 2)], ids=repr)
@pytest.mark.parametrize("seed", seeds(6, 120))
def test_neighbours_serve_any_read_with_no_server(seed, array):
    chance, store = random.Random(seed), STORES[seed % len(STORES)]
    sizes = [chance.randint(600_000, 900_000) for _ in range(6)]
    cluster = MemoryCluster(store, random_files(sizes))
    spans = tuple(row.span() for row in cluster.rows.values())
    cluster.place(Placement((Layer(narrow(array), spans),)), 6)
    # User 6 has lost its cache. Any three profiles hold everything.
    neighbours = tuple(Neighbour(k, chance.choice([2e5, UNLIMITED])) for k in (1, 2, 3, 5))
    network = Network(tuple(range(store.servers)), neighbours=neighbours)
    arrivals, expected = [], []
    for _ in range(8):
        file, user = chance.randrange(6), chance.randint(1, 6)
        start, stop = chance.choice([(0, sizes[file]), sorted(chance.sample(range(600_000), 2))])
        request = replace(cluster.request(user, file, start, stop), cached=user != 6)
        arrivals.append(Arrival(chance.uniform(0, 0.7), request))
        expected.append(cluster.files[file][start:stop])
    run = run_virtual(store, cluster.rows, cluster.placement, arrivals, network, keep=0)
    assert not run.errors
    assert not any(run.sent)
    assert decoded(cluster, arrivals, run).files == expected


@pytest.mark.parametrize(("readers", "gain"), [(8, 1.38), (1, 1.45)])
def test_slow_neighbours_shorten_the_wait(readers, gain):
    """By formula 1.43 for all. For one, seven links of 1.2 join six that carry 13.5 of the file."""
    rows = {n: Row(n, (48 * MIB,) * 4) for n in range(2)}
    setting = Store(), rows, place_at(Store(), list(rows.values()), 8, 2)
    arrivals = [Arrival(0, Request(k + 1, *divmod(k, 4), 0, 48 * MIB)) for k in range(readers)]
    neighbours = tuple(Neighbour(user, SPEED / 5) for user in range(1, 9))
    alone = run_virtual(*setting, arrivals, LINKS)
    shared = run_virtual(*setting, arrivals, replace(LINKS, neighbours=neighbours))
    assert max(alone.waits) / max(shared.waits) > gain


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
                options=PlanOptions(scheme),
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
        if server in issued.loads.senders:
            start = max(time, free)
            free = start + issued.loads.senders[server] / SPEED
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
        issued = [time for time, each in run.rounds if server in each.loads.senders]
        waits = (start - t for t, (start, _) in zip(issued, busy_times(run, server), strict=True))
        assert max(waits) < 0.7


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_many_open_requests_all_end_with_the_right_bytes(seed):
    """So many that the scheduler keeps its turns from one event to the next."""
    chance, store = random.Random(seed), Store()
    sizes = [chance.randint(550_000, 700_000) for _ in range(60)]
    cluster = MemoryCluster(store, random_files(sizes))
    spans = tuple(row.span() for row in cluster.rows.values())
    cluster.place(Placement((Layer(narrow(Subsets(4, 2)), spans),)), 12)
    arrivals = [
        Arrival(chance.random(), cluster.request(chance.randint(1, 12), file, 0, size), rate=rate)
        for file, size in enumerate(sizes)
        for rate in [chance.choice([None, None, 1e5])]
    ]
    run = run_virtual(store, cluster.rows, cluster.placement, arrivals, Network((), (3e5,) * 6))
    assert max(len(issued.parts) for _, issued in run.rounds) == 4
    assert decoded(cluster, arrivals, run).files == cluster.files


def test_many_open_requests_keep_their_courses_and_the_links_busy():
    rows = {n: Row(n, (24 * MIB,) * 4) for n in range(15)}
    # The profiles have from 4 to 11 requests each, so their queues turn at different rates.
    users = [user for user in range(1, 9) for _ in range(3 + user)]
    arrivals = [Arrival(0, Request(k, *divmod(n, 4), 0, 24 * MIB)) for n, k in enumerate(users)]
    run = run_virtual(Store(), rows, place_at(Store(), list(rows.values()), 8, 2), arrivals, LINKS)
    courses = {id(issued.plan) for _, issued in run.rounds if issued.plan}
    assert len(courses) < len(run.rounds) / 5
    assert max(run.waits) < 1.1 * max(run.sent) / SPEED
