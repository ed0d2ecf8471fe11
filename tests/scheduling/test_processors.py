"""The processors as one more link, with costs for which the best plan can be worked out by hand.

Eight users at t = 2 read different files, two at each home. For each byte of a file, the busiest
server sends 1.5 uncoded, 1.29 under `direct` and 0.8 under `split`. A user fetches 0.75, 0.75 and
about 1.6. At 2 ns a byte on two cores that they all share, that takes 14, 14 and about 21 ns.
"""

import pytest

from codedcache.coding.placement import Row
from codedcache.coding.store import Store
from codedcache.execution.receiving import Receiver, decoders, shares_of
from codedcache.identity import User
from codedcache.limits import UNLIMITED
from codedcache.planning.holdings import Holdings
from codedcache.planning.one_layer import place_at
from codedcache.planning.planner import plan_delivery
from codedcache.planning.work import Work, work_in
from codedcache.plans.plan import Loads, Network, Request
from codedcache.plans.senders import Neighbour
from codedcache.scheduling.events import Conditions, Opened, PlanOptions, Progressed
from codedcache.scheduling.processors import Processor, Processors
from codedcache.scheduling.scheduler import Scheduler
from codedcache.scheduling.states import State

RAID, USERS = Store(), range(1, 9)
STRIPE = 28 * 98_304
SIZE = 9 * STRIPE


def machines(name, byte=2e-9, compiling=4e-6):
    return {User(k): Processor(f"node {k}", name(k), 2, byte, compiling) for k in USERS}


SHARED, APART = machines(lambda k: "one"), machines(str)


def start(speed, processors, users=USERS, sizes=(SIZE,) * 8, near=(), favour="time", **how):
    rows = {1: Row(1, sizes[:4]), 2: Row(2, sizes[4:])}
    holdings = Holdings.of(place_at(RAID, list(rows.values()), 8, 2))
    network = Network(speeds=(speed,) * 6 if speed else (), favour=favour)
    conditions = Conditions(holdings, rows, network, neighbours={"": near}, processors=processors)
    files = {k: (rows[(k + 3) // 4], (k - 1) % 4, 0, sizes[k - 1], sizes[k - 1]) for k in users}
    scheduler = Scheduler(RAID)
    opened = [Opened(str(k), k, *file, **how) for k, file in files.items()]
    rounds = scheduler.advance(opened, conditions, 0) + scheduler.advance([], conditions, 0.2)
    return scheduler, conditions, rounds


def all_rounds(*arguments, **options):
    """Every round, where each is decoded and read within a millisecond."""
    scheduler, conditions, latest = start(*arguments, **options)
    rounds = []
    for tick in range(1, 1000):
        rounds += latest
        told = [Progressed(p.request, r.number, p.stop, 1 << 40) for r in latest for p in r.parts]
        if not (latest := scheduler.advance(told, conditions, 0.2 + tick / 1000)):
            return rounds
    raise AssertionError("the rounds do not end")


def schemes(*arguments, **options):
    return {r.plan.scheme if r.plan else "plain" for r in start(*arguments, **options)[2]}


def test_the_busiest_machine_or_process_sets_the_pace():
    work = [(k, Work(240e6, 100e6)) for k in range(1, 5)]
    assert Processors(SHARED, "").seconds(work, Loads({}, 0)) == pytest.approx(1.36)
    assert Processors(APART, "").seconds(work, Loads({}, 0)) == pytest.approx(0.68)
    others = {"": Processor("relay", "r", 8, 1e-9), 0: Processor("A", "a", 8, 5e-9)}
    assert Processors(others, "").seconds(work, Loads({0: 1e8}, 1e8)) == pytest.approx(1.06)
    assert Processors(others, "").seconds(work, Loads({0: 1e9}, 1e8)) == pytest.approx(5)
    assert Processors({}, "").seconds(work, Loads({0: 1e9}, 1e9)) == 0


@pytest.mark.parametrize(
    ("speed", "scheme"), [(6e6, "split"), (50e6, "split"), (75e6, "direct"), (125e6, "plain")]
)
def test_coding_is_used_only_as_far_as_it_helps(speed, scheme):
    assert schemes(speed, SHARED) == {scheme}


def test_users_with_machines_of_their_own_go_on_coding_unless_their_relay_limits():
    assert schemes(125e6, APART) == {"split"}
    assert schemes(125e6, APART | {"": Processor("relay", "r", 8, 1.2e-9)}) == {"plain"}


def test_the_links_alone_decide_until_both_have_been_measured():
    assert schemes(125e6, {}) == schemes(None, SHARED) == {"split"}


def test_processors_do_not_make_the_servers_send_more_where_those_are_to_be_spared():
    assert schemes(125e6, SHARED, favour="traffic") == {"split"}
    rounds = start(125e6, SHARED, near=tuple(Neighbour(k, UNLIMITED) for k in USERS))[2]
    assert {issued.loads.line for issued in rounds} == {0}


@pytest.mark.parametrize(
    ("options", "scheme"),
    [
        (PlanOptions(), "split"),
        (PlanOptions("split", favour="time"), "split"),
        (PlanOptions("rotate", favour="time"), "rotate"),
        (PlanOptions(favour="time"), "uncoded"),
        (None, "uncoded"),
    ],
)
def test_a_delivery_keeps_its_load_unless_it_is_left_to_favour_time(options, scheme):
    assert schemes(125e6, SHARED, batch="b", options=options) == {scheme}


def test_small_files_are_not_coded_where_they_would_not_repay_compiling():
    sizes = tuple(100_000 + 20_000 * k for k in USERS)
    how = {"sizes": sizes, "batch": "b", "options": PlanOptions(favour="time")}
    assert schemes(25e6, machines(lambda k: "one", compiling=1e-9), **how) == {"split"}
    assert schemes(25e6, SHARED, **how) == {"uncoded"}


@pytest.mark.parametrize(("byte", "senders"), [(1e-9, 6), (2e-9, 1)])
def test_a_lone_read_goes_around_its_home_only_if_its_node_has_time_to_spare(byte, senders):
    """A byte takes 6 ns from the home. Around it, the node would have to move up to four."""
    rounds = all_rounds(125e6, machines(str, byte), users=[1])
    assert len({j for issued in rounds for j in issued.loads.senders}) == senders


def test_a_short_last_slice_goes_alone_so_that_nobody_compiles_for_it():
    rounds = all_rounds(50e6, SHARED, sizes=(SIZE + 5000,) * 8)
    assert len({issued.parts[0].step.width for issued in rounds if issued.plan}) == 1
    for user in USERS:
        parts = [part for issued in rounds for part in issued.parts if part.request == str(user)]
        assert [part.start for part in parts] == [0, *(part.stop for part in parts[:-1])]
        assert parts[-1].stop == SIZE + 5000
    assert sum(issued.loads.line for issued in rounds if not issued.plan) < 8 * 0.02 * SIZE


def test_rounds_wait_for_slow_processors_which_do_not_count_as_lagging():
    """Each step of 1.2 MB or more takes over 0.1 s of the shared machine, at 100 ns a byte."""
    scheduler, _, rounds = start(125e6, machines(lambda k: "one", 100e-9))
    assert len(rounds) == 2
    assert State.LAGGING not in scheduler.states(0.55).values()
    assert len(start(125e6, machines(str, 100e-9))[2]) > 4


@pytest.mark.parametrize("scheme", ["uncoded", "direct", "split"])
@pytest.mark.parametrize("store", [RAID, Store(code="msr"), Store(parity=1)])
@pytest.mark.parametrize("down", [(), (5,), (0,)])
def test_the_formula_for_what_users_fetch_is_near_what_their_programs_ask_for(scheme, store, down):
    rows = {row: Row(row, (STRIPE,) * 4) for row in (1, 2)}
    requests = [Request(k, (k + 3) // 4, (k - 1) % 4) for k in USERS]
    network = Network(tuple(min(server, store.servers - 1) for server in down))
    plan = plan_delivery(
        store, rows, place_at(store, list(rows.values()), 8, 2), requests, scheme, network
    )
    receiver = Receiver(store, decoders())
    steps = [receiver.prepare(share) for index in range(8) for share in shares_of(plan, index)]
    fetched = sum(fetch.size for step in steps for fetch in step.fetches.values())
    assert sum(work.fetched for _, work in work_in(plan)) == pytest.approx(fetched, rel=0.1)
    assert sum(work.decoded for _, work in work_in(plan)) == pytest.approx(8 * STRIPE, rel=0.01)
