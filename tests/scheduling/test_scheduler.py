"""What the scheduler does in situations whose answers can be worked out by hand."""

from dataclasses import replace

import pytest

from codedcache.coding.placement import Placement, Row
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError
from codedcache.planning.holdings import Holdings, user_set
from codedcache.planning.one_layer import place_at
from codedcache.plans.plan import Network, Request
from codedcache.scheduling import turns
from codedcache.scheduling.events import (
    Closed,
    Conditions,
    Evicted,
    Opened,
    PlanOptions,
    Progressed,
    Refused,
    Rewound,
    SiteLinks,
)
from codedcache.scheduling.scheduler import Scheduler
from codedcache.scheduling.states import State
from codedcache.scheduling.virtual import Arrival, run_virtual

MIB = 1 << 20
SIZE = 24 * MIB
SPEED = 6e6
RAID = Store()
LINKS = Network(speeds=(SPEED,) * 6)
ROWS = {row: Row(row, (SIZE,) * 4) for row in (1, 2)}
PLACEMENT = place_at(RAID, list(ROWS.values()), 8, 2)
HOLDINGS = Holdings.of(PLACEMENT)


def read(seconds, user, file, start=0, stop=SIZE, **options):
    return Arrival(seconds, Request(user, file // 4 + 1, file % 4, start, stop), **options)


def run(arrivals, network=LINKS, store=RAID, **options):
    placement = place_at(store, list(ROWS.values()), 8, 2)
    return run_virtual(store, ROWS, placement, arrivals, network, **options)


def files(outcome):
    return [sent / SIZE for sent in outcome.sent]


@pytest.mark.parametrize(("code", "share"), [("raid", 4 / 9), ("msr", 1 / 3)])
def test_a_lone_read_is_spread_as_split_would_spread_it(code, share):
    outcome = run([read(0, 1, 0)], store=Store(code=code))
    assert files(outcome) == pytest.approx([0.75 * share] * 6, rel=0.04)


def test_favouring_traffic_takes_a_lone_read_from_its_home():
    outcome = run([read(0, 1, 1)], replace(LINKS, favour="traffic"))
    assert files(outcome) == pytest.approx([0, 0.75, 0, 0, 0, 0], abs=1e-3)


def test_a_slow_site_link_keeps_a_lone_read_at_its_home():
    assert sum(files(run([read(0, 1, 0)], replace(LINKS, site=SPEED)))) == pytest.approx(0.75, 0.01)


def test_a_slow_home_sends_its_fair_share():
    outcome = run([read(0, 1, 0)], Network(speeds=(SPEED / 5, *[SPEED] * 5)))
    # Five helpers, of which each byte needs four, bring 1.25 links' worth, and the home 0.2.
    assert outcome.waits[0] == pytest.approx(0.75 * SIZE / (1.45 * SPEED), rel=0.08)


def test_reads_that_open_together_have_the_load_of_one_delivery():
    outcome = run([read(user / 200, user + 1, user) for user in range(8)])
    assert max(files(outcome)) == pytest.approx(0.8, rel=0.005)


def test_reads_at_different_offsets_have_the_load_of_reads_at_one():
    half = SIZE // 2
    asked = [read(0, 1, 0, 0, half), read(0, 2, 4, half, SIZE)]
    # Of the 56 sets of three, 36 hold one of the two users, and a file has 28 segments.
    outcome = run(asked, replace(LINKS, favour="traffic"))
    assert sum(files(outcome)) == pytest.approx(36 / 28 / 2, rel=0.01)


def test_users_behind_different_relays_share_nothing():
    asked = [read(0, 1, 0, site="a"), read(0, 2, 4, site="b"), read(9, 3, 0, site="b")]
    outcome = run(asked, replace(LINKS, favour="traffic"))
    assert all(len(issued.parts) == 1 for _, issued in outcome.rounds)
    assert sum(files(outcome)) == pytest.approx(3 * 0.75, rel=0.01)


def test_the_site_gets_each_byte_of_a_file_once():
    traffic, readers = replace(LINKS, favour="traffic"), [read(0.6 * k, k, 0) for k in range(1, 9)]
    assert sum(files(run(readers, traffic))) == pytest.approx(1, rel=0.001)
    # Only the first reader's bytes are spread, until the second comes. That is 0.6 s on five more
    # links and a round in hand, of which the home is spared a quarter.
    assert 1.5 < sum(files(run(readers))) < 1 + 0.75 * 5 * (0.6 + 0.3) * SPEED / SIZE


def test_what_has_left_the_spool_is_sent_again():
    asked = [read(0, 1, 0), read(9, 2, 1), read(18, 3, 2), read(27, 4, 0)]
    outcome = run(asked, replace(LINKS, favour="traffic"), spool=SIZE)
    assert sum(files(outcome)) == pytest.approx(4 * 0.75, rel=0.01)


def test_deliver_takes_nothing_that_the_site_has():
    ordered = read(9, 1, 0, batch="x", options=PlanOptions("direct"))
    outcome = run([read(0, 1, 0), ordered], replace(LINKS, favour="traffic"))
    assert files(outcome)[0] == pytest.approx(2 * 0.75, rel=0.001)


def test_a_small_read_moves_no_more_than_its_block():
    assert 0 < sum(run([read(0, 1, 0, 20 * MIB, 20 * MIB + 65536)]).sent) <= 65536


@pytest.mark.parametrize("fault", [{"hangs": 0}, {"hangs": 1}, {"rate": 0}])
def test_a_user_that_stops_drops_out_and_costs_less_than_one_that_goes_on(fault):
    stopped, healthy = run([read(0, 1, 0, **fault), read(1, 2, 1)]), run([read(1, 2, 1)])
    both = run([read(1, 1, 0), read(1, 2, 1)])
    assert stopped.waits[0] == float("inf")
    assert healthy.waits[0] <= stopped.waits[1] < both.waits[1]
    later = run([read(0, 1, 0, **fault), read(4, 2, 1)])
    assert later.waits[1] == pytest.approx(healthy.waits[0], rel=0.4 if "hangs" in fault else 0.02)


def test_a_player_is_read_ahead_within_a_bound():
    rate, size = 1e6, 96 * MIB
    rows = {1: Row(1, (size,) * 4)}
    asked = [Arrival(0, Request(1, 1, 0, 0, size), rate=rate)]
    outcome = run_virtual(RAID, rows, place_at(RAID, [rows[1]], 8, 2), asked, LINKS)
    assert max(r.parts[0].stop - rate * time for time, r in outcome.rounds) < 33 * MIB
    assert outcome.waits[0] < size / rate + 0.5


class Driven:
    """A scheduler with one request, whose node reports only when told to."""

    def __init__(self, **options):
        self.scheduler, self.conditions = Scheduler(RAID), Conditions(HOLDINGS, ROWS, LINKS)
        self.answers = self.at(0, replace(Opened("a", 1, ROWS[1], 0, 0, SIZE, SIZE), **options))

    def at(self, now, *events, **conditions):
        self.conditions = replace(self.conditions, **conditions)
        return self.scheduler.advance(events, self.conditions, now)

    def state(self, now):
        return self.scheduler.states(now).get("a")


def test_a_request_passes_through_its_states():
    driven = Driven(limit=MIB)
    assert (driven.answers, driven.state(0)) == ([], State.HELD)
    assert driven.state(driven.scheduler.wake) == State.READY
    (first,) = driven.at(0.1)
    assert (first.parts[0].start, driven.state(0.1)) == (0, State.PAUSED)
    second, *_ = driven.at(1, Progressed("a", first.number, MIB, SIZE))
    assert (second.parts[0].start, driven.state(1)) == (first.parts[0].stop, State.FLOWING)
    driven.at(2, Closed("a"))
    assert (driven.state(2), driven.scheduler.wake) == (None, None)


@pytest.mark.parametrize("speed", [2e5, 1e6, SPEED])
@pytest.mark.parametrize("ahead", [MIB // 4, MIB, 3 * MIB, 16 * MIB])
def test_a_reader_that_stops_is_paused_however_little_is_read_ahead(speed, ahead):
    driven = Driven(limit=ahead)
    events = [Progressed("a", issued.number, 0, ahead) for issued in driven.answers]
    for tenth in range(1, 200):
        rounds = driven.at(tenth / 10, *events, network=Network(speeds=(speed,) * 6))
        events = [Progressed("a", issued.number, 0, ahead) for issued in rounds]
    assert driven.state(20) == State.PAUSED
    assert driven.at(21, Progressed("a", 0, ahead // 2, SIZE))


def test_a_silent_node_gets_two_rounds_and_no_more():
    driven = Driven()
    assert sum(len(driven.at(second)) for second in range(1, 20)) == 2


def test_a_rewound_request_goes_on_without_the_server_and_its_old_pieces():
    driven = Driven()
    old = driven.at(1)[0].parts[0].step
    (part,) = driven.at(2, Rewound("a", 1, 0, frozenset([0]), cached=False))[0].parts
    assert (part.attempt, part.start, part.step.pattern.t) == (1, 0, 0)
    assert 0 in {piece.server for piece in old.pieces(RAID)}
    assert 0 not in {piece.server for piece in part.step.pieces(RAID)}
    assert part.step.edition != old.edition


def test_a_request_is_refused_once_its_file_is_out_of_reach():
    driven = Driven()
    (answer,) = driven.at(1, network=replace(LINKS, down=(0, 1, 4)))
    assert isinstance(answer, Refused)
    assert "missing: A, B, P" in str(answer.error)
    assert driven.state(1) is None


def test_an_excerpt_is_sent_again_once_the_relay_has_dropped_it():
    def load_of_a_second_read(*, dropped):
        driven = Driven(stop=400_000)
        evicted = [Evicted("", issued.stocks.place) for issued in driven.answers if dropped]
        again = Opened("b", 1, ROWS[1], 0, 0, 400_000, SIZE)
        return driven.at(9, Closed("a"), *evicted, again)[0].loads.line

    assert load_of_a_second_read(dropped=False) == 0
    assert load_of_a_second_read(dropped=True) >= 300_000


@pytest.mark.parametrize(
    ("user", "stop", "served"), [(1, 400_000, 1), (1, SIZE, 0), (2, 400_000, 0)]
)
def test_with_no_server_a_read_is_served_only_if_the_spool_has_all_that_it_lacks(
    user, stop, served
):
    driven = Driven(stop=400_000)
    again = Opened("b", user, ROWS[1], 0, 0, stop, SIZE)
    cut_off = {
        "network": Network(tuple(range(6))),
        "holdings": Holdings.of(PLACEMENT, user_set([1, 2])),
    }
    answers = driven.at(9, Closed("a"), again, **cut_off) + driven.at(10)
    assert [isinstance(answer, Refused) for answer in answers] == [not served]


def test_a_last_block_that_comes_in_two_steps_is_not_waited_for_by_its_own_reader():
    # Two stripes of this pattern end a third into a block, and the file ends within that block.
    size = 2 * 455 * 6144 + 1000
    rows = {1: Row(1, (size,) * 4)}
    conditions = Conditions(Holdings.of(place_at(RAID, [rows[1]], 15, 3)), rows, LINKS)
    scheduler = Scheduler(RAID)
    opened = Opened("a", 1, rows[1], 0, 0, size, size, batch="x", options=PlanOptions("direct"))
    _, second = scheduler.advance([opened], conditions, 0)
    verified = second.parts[0].stop // 65536 * 65536
    (last,) = scheduler.advance([Progressed("a", second.number, verified, size)], conditions, 1)
    assert last.parts[0].stop == size


@pytest.mark.parametrize("broken", ["form_groups", "plan_group"])
def test_reads_whose_coding_meets_a_bug_go_alone(monkeypatch, broken):
    def slip(*_):
        raise ZeroDivisionError

    monkeypatch.setattr(turns, broken, slip)
    opened = [Opened(str(user), user, ROWS[1], user, 0, SIZE, SIZE) for user in (1, 2)]
    conditions, seen = Conditions(HOLDINGS, ROWS, LINKS), []
    scheduler = Scheduler(RAID, lambda error: seen.append(error) or CodedCacheError("A bug."))
    rounds = scheduler.advance(opened, conditions, 0) + scheduler.advance([], conditions, 1)
    assert {tuple(part.request for part in issued.parts) for issued in rounds} == {("1",), ("2",)}
    assert [type(error) for error in seen] == [ZeroDivisionError]


LINE = Network(speeds=(2 * SPEED,) * 6, site=2 * SPEED)
EIGHT = [read(0, user + 1, user) for user in range(8)]


@pytest.mark.parametrize("down", [(), (1,), (0, 2), (4, 5)])
def test_a_line_carries_one_servers_load(down):
    """R_C = (K − t)/(t + 1) = 2 files."""
    outcome = run(EIGHT, replace(LINE, down=down))
    assert outcome.line / SIZE == pytest.approx(2, rel=0.01)
    assert max(outcome.waits) < 1.08 * 2 * SIZE / LINE.site


@pytest.mark.parametrize("down", [(), (0,), (0, 3)])
def test_a_line_carries_only_what_a_lone_reader_lacks(down):
    outcome = run([read(0, 1, 0)], replace(LINE, down=down))
    assert outcome.line / SIZE == pytest.approx(0.75, rel=0.01)


@pytest.mark.parametrize("speeds", [(SPEED / 5, *[2 * SPEED] * 5), (SPEED,) * 6])
def test_helpers_speed_up_a_home_that_is_slower_than_the_line_and_add_no_bytes(speeds):
    outcome = run([read(0, 1, 0)], replace(LINE, speeds=speeds))
    assert outcome.line / SIZE == pytest.approx(0.75, rel=0.01)
    alone = 0.75 * SIZE / SPEED
    assert max(outcome.waits) < 0.7 * alone


@pytest.mark.parametrize("round_trip", [0, 0.04, 0.6])
@pytest.mark.parametrize("speed", [SPEED / 20, SPEED, 2 * SPEED])
def test_links_of_untold_speed_and_delay_are_filled_and_not_flooded(speed, round_trip):
    size = round(max(30 * speed, SIZE)) // MIB * MIB
    rows = {1: Row(1, (size,) * 4)}
    asked = [Arrival(0, Request(1, 1, 0, 0, size))]
    network = Network(speeds=(speed,) * 6, favour="traffic")
    outcome = run_virtual(
        RAID, rows, Placement(), asked, network, round_trip=round_trip, told=False
    )
    assert outcome.waits[0] < 1.1 * size / speed + 6 * round_trip
    # Once it has learnt the link, it issues nothing long before the link can send it.
    issued = 0
    for time, each in outcome.rounds:
        if time > outcome.waits[0] / 2:
            sent = size - (outcome.waits[0] - time) * speed
            assert issued - sent < speed * (2 * round_trip + 0.5) + MIB
        issued += each.loads.line


def test_a_slow_site_does_not_hold_up_a_quick_one():
    links = {"slow": SiteLinks((SPEED / 50,) * 6), "quick": SiteLinks((SPEED,) * 6)}
    conditions, scheduler = Conditions(HOLDINGS, ROWS, links=links), Scheduler(RAID)
    slow = Opened("a", 1, ROWS[1], 0, 0, SIZE, SIZE, "slow")
    quick = Opened("b", 2, ROWS[2], 0, 0, SIZE, SIZE, "quick")
    stuck = scheduler.advance([slow], conditions, 0) + scheduler.advance([], conditions, 0.1)
    rounds = scheduler.advance([quick], conditions, 0.2) + scheduler.advance([], conditions, 0.3)
    assert [issued.parts[0].request for issued in stuck + rounds] == ["a", "a", "b", "b"]
    assert rounds[0].loads.line > 5 * stuck[0].loads.line
