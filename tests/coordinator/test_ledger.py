"""The ledger of traffic, on a clock that the test moves."""

import gc
import math
import sys
from types import FunctionType, ModuleType

import pytest
from prometheus_client import CollectorRegistry

from codedcache.errors import UsageError
from codedcache.wire.traffic import OpenRequestInfo
from codedcache_coordinator.delivering.ledger import Ledger

DAY = 86_400


class Books:
    """A ledger for servers A and B, with its metrics and its clock."""

    def __init__(self):
        self.now, self.metrics = 0, CollectorRegistry()
        self.ledger = Ledger(["A", "B"], self.metrics, lambda: 12_345 + self.now)

    def at(self, now):
        self.now = now
        return self.ledger

    def report(self, seconds=600):
        return self.ledger.report(seconds, [], 0, {})

    def metric(self, name, **labels):
        return self.metrics.get_sample_value(f"codedcache_{name}", labels)


@pytest.fixture
def books():
    return Books()


def test_a_new_ledger_covers_only_its_own_life(books):
    books.at(7)
    report = books.report()
    assert (report.seconds, report.asked_bytes, report.sent_bytes) == (7, 0, 0)
    assert [(link.server, link.rate) for link in report.links] == [("A", 0), ("B", 0)]


def test_each_servers_first_count_is_its_baseline(books):
    books.at(1).sent("A", "one", 9_000_000)
    books.at(2).sent("A", "one", 9_000_300)
    books.at(2).sent("B", "two", 5000)
    assert [(link.sent_bytes, link.rate) for link in books.report().links] == [(300, 300), (0, 0)]


def test_a_restarted_server_counts_from_zero(books):
    for boot, total in [("one", 100), ("one", 150), ("two", 400), ("two", 410), ("three", 5)]:
        books.ledger.sent("A", boot, total)
    assert books.report().sent_bytes == 50 + 410 + 5


def test_late_heartbeats_count_nothing_twice(books):
    beats = [("one", 100), ("one", 150), ("one", 120), ("two", 30), ("one", 155), ("two", 40)]
    for boot, total in beats:
        books.ledger.sent("A", boot, total)
    assert books.report().sent_bytes == 55 + 40


def test_a_server_that_the_store_lacks_is_ignored(books):
    books.ledger.sent("Z", "one", 0)
    books.ledger.sent("Z", "one", 100)
    assert books.report().sent_bytes == 0
    assert books.metric("sent_bytes_total", server="Z") is None


def test_the_rate_follows_the_last_three_seconds(books):
    rates = []
    for second, total in enumerate([0, 600, 1200, 1800, 2400, 2400, 2400, 2400]):
        books.at(second).sent("A", "one", total)
        books.at(second + 0.5)
        rates.append(books.report().links[0].rate)
    assert rates == [0, 600, 600, 600, 600, 400, 200, 0]


def test_a_silent_server_has_no_rate_and_its_backlog_is_spread_over_the_silence(books):
    books.at(0).sent("A", "one", 0)
    books.at(1).sent("A", "one", 500)
    books.at(5)
    assert books.report().links[0].rate == 0
    books.at(11).sent("A", "one", 2500)
    assert books.report().links[0].rate == 200


@pytest.mark.parametrize(("sent", "saved"), [(300, 400), (1000, -1000)])
def test_the_bytes_saved_are_those_asked_for_less_those_sent(books, sent, saved):
    for server in "AB":
        books.ledger.sent(server, "one", 0)
        books.ledger.sent(server, "one", sent)
    books.ledger.served(1000, 1, None)
    assert books.report().saved_bytes == saved


def test_only_reads_with_a_known_speed_count_towards_the_time_saved(books):
    books.ledger.served(100, 1.5, 4)
    books.ledger.served(100, 2, 1)
    books.ledger.served(100, 8, None)
    report = books.report()
    assert (report.asked_bytes, report.waited_seconds, report.saved_seconds) == (300, 11.5, 1.5)


@pytest.mark.parametrize("read", [(-1, 1, 1), (1, math.nan, 1), (1, 1, math.inf), (1, 1, -1)])
def test_an_impossible_read_is_refused_whole(books, read):
    with pytest.raises(UsageError):
        books.ledger.served(*read)
    assert books.report().asked_bytes == books.metric("asked_bytes_total") == 0


@pytest.mark.parametrize(
    ("seconds", "covered", "reads"),
    [
        (1, 1.5, 0),
        (60, 60.5, 1),
        (600, 600.5, 2),
        (3600, 3605.5, 3),
        (DAY, DAY + 45.5, 4),
        (2 * DAY, DAY + 45.5, 4),
    ],
)
def test_a_period_holds_what_happened_in_the_seconds_that_it_covers(books, seconds, covered, reads):
    books.ledger.sent("A", "one", 0)
    # The periods begin at 99,945, 99,405, 96,400 and 13,560 s. Each read is the first in one.
    for count, moment in enumerate([13_559, 13_560, 96_400, 99_405, 99_945], 1):
        books.at(moment).sent("A", "one", 7 * count)
        books.ledger.served(10, 1, 3)
        books.ledger.ended()
    books.at(100_005.5)
    report = books.report(seconds)
    assert (report.seconds, report.requests_ended) == (covered, reads)
    assert (report.asked_bytes, report.sent_bytes) == (10 * reads, 7 * reads)
    assert (report.waited_seconds, report.saved_seconds) == (reads, 2 * reads)
    assert (report.links[0].period_bytes, report.links[0].sent_bytes) == (7 * reads, 35)


@pytest.mark.parametrize(("seconds", "tick"), [(600, 1), (3600, 10), (DAY, 60)])
def test_a_ledger_that_is_never_idle_still_reaches_back_a_whole_period(books, seconds, tick):
    for moment in range(0, 2 * seconds + 1, tick):
        books.at(moment).ended()
    assert books.report(seconds).requests_ended == seconds // tick + 1


def bytes_held_by(root):
    """The size of all the data that can be reached from an object.

    tracemalloc would miss what comes from the interpreter's free lists, so its count depends on
    earlier tests and on when the garbage collector runs.
    """
    found, waiting = {}, [root]
    while waiting:
        thing = waiting.pop()
        if id(thing) not in found and not isinstance(thing, type | FunctionType | ModuleType):
            found[id(thing)] = thing
            waiting += gc.get_referents(thing)
    return sum(map(sys.getsizeof, found.values()))


def test_memory_stops_growing_after_a_day(books):
    def memory_after(day):
        for moment in range(day * DAY, (day + 1) * DAY, 30):
            books.at(moment).sent("A", f"boot-{moment}", 1000)
        return bytes_held_by(books.ledger)

    first, second = memory_after(0), memory_after(1)
    assert second < 1.01 * first


def test_the_report_lists_the_oldest_hundred_requests_and_the_speeds(books):
    requests = [
        OpenRequestInfo(user=1, file="film", state="ready", done_bytes=0, total_bytes=9, seconds=n)
        for n in range(150)
    ]
    report = books.ledger.report(60, requests, 170, {"B": (6e6, "measured")})
    assert [request.seconds for request in report.requests] == list(range(149, 49, -1))
    assert report.requests_open == 170
    speeds = [(link.speed, link.source) for link in report.links]
    assert speeds == [(None, "assumed"), (6e6, "measured")]


def test_the_metrics_follow_the_ledger(books):
    books.at(0).sent("A", "one", 50)
    books.at(2).sent("A", "one", 850)
    books.ledger.served(1000, 1.5, 4)
    books.ledger.served(24, 2, None)
    assert books.metric("asked_bytes_total") == 1024
    assert books.metric("waited_seconds_total") == 3.5
    assert books.metric("plain_seconds_total") == 4
    assert [books.metric("sent_bytes_total", server=name) for name in "AB"] == [800, 0]
    assert books.metric("link_rate_bytes", server="A") == 400
    books.at(60)
    assert books.metric("link_rate_bytes", server="A") == 0
