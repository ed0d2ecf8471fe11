"""Summing at the origin, on real bytes: the line carries what a single server would send."""

from dataclasses import replace
from itertools import combinations
from math import comb

import pytest

from codedcache import plan, simulate
from codedcache.coding.store import Store
from codedcache.execution.checks import check_plan
from codedcache.execution.memory_cluster import MemoryCluster
from codedcache.planning.one_layer import place_at
from codedcache.planning.planner import plan_delivery
from codedcache.plans.plan import Network
from codedcache.plans.senders import Neighbour
from tests.memory import random_files

LINE = Network(speeds=(1e8,) * 6, site=1e6)
SLOTS = [f"{home}{row}" for row in (1, 2) for home in "ABCD"]


def delivered(store, sizes, wanted, network, users=5, t=2):
    cluster = MemoryCluster(store, random_files(sizes))
    cluster.place(place_at(store, list(cluster.rows.values()), users, t), users)
    requests = [cluster.request(user, file) for user, file in enumerate(wanted, 1)]
    chosen = plan_delivery(store, cluster.rows, cluster.placement, requests, "auto", network)
    check_plan(chosen)
    outcome = cluster.deliver(chosen, requests)
    assert outcome.files == [cluster.files[file] for file in wanted]
    return chosen, outcome


@pytest.mark.parametrize("code", ["raid", "msr"])
@pytest.mark.parametrize("down", [(), (1,), *combinations(range(6), 2)], ids=str)
def test_the_line_carries_the_single_servers_rate_with_any_two_servers_down(code, down):
    size = comb(5, 2) * 16 * 192
    chosen, outcome = delivered(
        Store(code=code), [size] * 8, [0, 1, 2, 3, 5], replace(LINE, down=down)
    )
    assert sum(outcome.sent) - outcome.internal == size * comb(5, 3) / comb(5, 2)
    assert outcome.received == [size * 6 // 10] * 5
    assert not any(outcome.sent[server] for server in down)
    assert sum(chosen.loads) - chosen.internal == pytest.approx(size)


@pytest.mark.parametrize("uplink", [5e5, 1e8])
def test_whole_rows_decode_whichever_link_limits(uplink):
    network = replace(LINE, speeds=(uplink,) * 6)
    _, outcome = delivered(Store(), [28 * 192] * 8, range(8), network, users=8)
    assert sum(outcome.sent) - outcome.internal == 56 * 192


def test_repeated_requests_save_messages_as_on_a_single_server():
    """With 2 distinct files, Yu, Maddah-Ali and Avestimehr send C(5,3) − C(3,3) segments."""
    _, outcome = delivered(Store(), [19_200] * 4, [0, 1, 0, 1, 0], LINE)
    assert sum(outcome.sent) - outcome.internal == 9 * 1920


@pytest.mark.parametrize("down", [(), (0, 2)])
def test_unequal_files_empty_slots_and_neighbours_decode(down):
    network = replace(LINE, down=down, neighbours=(Neighbour(2, 3e5), Neighbour(4, 5e5)))
    sizes = [70_001, 3, 41_000, 99_999, 52_000, 8000]
    chosen, outcome = delivered(Store(), sizes, [0, 4, 2, 3, 5], network)
    assert all(leg.adders for leg in chosen.legs.values())
    assert outcome.shared.keys() == {2, 4}


def test_the_parity_servers_add_where_the_uplinks_are_short_too():
    loads = plan(SLOTS, t=2, links={"*": "50Mbit"}, site_link="100Mbit")
    # A home has terms in 36 of the 56 messages, and P and Q each send half of all.
    assert loads.loads == pytest.approx(dict.fromkeys("ABCD", 36 / 28) | {"P": 1, "Q": 1})
    assert (loads.line_load, loads.internal_load) == pytest.approx((2, 4 * 36 / 28))


def test_nothing_is_summed_where_the_uplinks_limit():
    loads = plan(SLOTS, t=2, links={"*": "50Mbit"}, site_link="1Gbit")
    assert (loads.peak_load, loads.internal_load) == pytest.approx((0.8, 0))


def test_a_named_scheme_is_not_summed():
    loads = plan(SLOTS, t=2, scheme="direct", site_link="100Mbit")
    assert (loads.line_load, loads.internal_load) == pytest.approx((4 * 36 / 28, 0))


def test_a_summed_message_is_listed_with_its_real_terms():
    result = simulate(random_files([3840] * 2), ["A1", "B1"], t=1, site_link="1Mbit", messages=True)
    assert [(m.server, m.users, m.terms) for m in result.messages] == [
        ("A", [1, 2], ["A1^2", "B1^1"])
    ]
    assert (result.line_load, result.internal_load) == (0.5, 0.5)
