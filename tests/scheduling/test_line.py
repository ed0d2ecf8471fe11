"""Finding a line, from bytes that arrive as links of known speeds would bring them."""

import random

import pytest

from codedcache.scheduling.line import SiteMeter

TICK = 0.002
MB = 1e6


class Site:
    """A relay's meter behind `uplinks` and a `line`. The servers send as the scheduler has them."""

    def __init__(self, uplinks, line=float("inf"), seed=0):
        self.uplinks, self.line = dict(zip("ABCDPQ", uplinks, strict=True)), line
        self.meter, self.now, self.chance = SiteMeter(), 0.0, random.Random(seed)
        self.probed = 0.0

    def run(self, seconds):
        """Send bodies for a while, and return what the meter then says."""
        end = self.now + seconds
        while self.now < end:
            speeds = self.meter.speeds(self.now)
            line = speeds and speeds.line
            count = max(round(line.speed / speeds.usual), 1) if line else 6
            self.probed += 0.2 * bool(line and not line.found)
            self.send(list(self.uplinks)[-count:])
        return self.meter.speeds(self.now)

    def send(self, servers):
        offsets = dict.fromkeys(servers, 0)
        for _ in range(round(0.2 / TICK)):
            self.now += TICK
            for server in servers:
                rate = min(self.uplinks[server], self.line / len(servers))
                size = round(rate * TICK * self.chance.uniform(0.7, 1.3))
                self.meter.hear(server, offsets[server], size, self.now, 0.04)
                offsets[server] += size
        for server in servers:
            self.meter.end(server)


@pytest.mark.parametrize("line", [1.2 * MB, 12 * MB])
def test_a_line_is_found_within_two_seconds(line):
    speeds = Site([125 * MB] * 6, line).run(2)
    assert speeds.line == (pytest.approx(line, rel=0.1), True)
    assert {speeds.usual, *speeds.uplinks.values()} == {speeds.line.speed}


def test_uplinks_are_not_taken_for_a_line_and_are_seldom_probed():
    site = Site([6 * MB] * 6)
    speeds = site.run(100)
    assert (speeds.line, speeds.usual) == (None, pytest.approx(6 * MB, rel=0.1))
    assert 0 < site.probed < 1.5


def test_a_line_and_the_uplinks_may_both_limit():
    speeds = Site([6 * MB] * 6, 12 * MB).run(4)
    assert speeds.line == (pytest.approx(12 * MB, rel=0.1), True)
    assert speeds.usual == pytest.approx(6 * MB, rel=0.1)


def test_a_crowd_that_busy_processors_have_slowed_makes_no_line_of_a_quick_uplink():
    site = Site([119 * MB] * 6, line=80 * MB)
    for _ in range(3):
        site.send(list("ABCDPQ"))
    site.line = float("inf")
    for _ in range(10):
        site.send(["A"])
    assert site.meter.line is None


def test_one_slow_uplink_is_no_line():
    speeds = Site([1.2 * MB, *[6 * MB] * 5]).run(6)
    assert (speeds.line, speeds.uplinks["A"]) == (None, pytest.approx(1.2 * MB, rel=0.15))


def test_a_probe_that_falls_on_a_slow_uplink_is_soon_given_up():
    site = Site([*[6 * MB] * 5, 1.2 * MB])
    speeds = site.run(6)
    assert (speeds.line, speeds.uplinks["Q"]) == (None, pytest.approx(1.2 * MB, rel=0.15))
    assert 0 < site.probed < 1


def test_a_link_whose_bodies_are_too_brief_to_time_is_taken_to_be_quicker():
    meter, now = SiteMeter(), 0.0
    for _ in range(10):
        meter.hear("B", 0, 200_000, now, 0)
        meter.end("B")
        for offset in range(0, 200_000, 2000):
            meter.hear("A", offset, 2000, now := now + TICK, 0)
        meter.end("A")
    speeds = meter.speeds(now)
    assert (speeds.usual, speeds.uplinks) == (pytest.approx(2 * MB), {"A": pytest.approx(MB)})


@pytest.mark.parametrize(("round_trip", "kept"), [(0.04, True), (0.002, False)])
def test_large_reads_are_put_down_to_lost_packets_only_on_a_long_line(round_trip, kept):
    site = Site([125 * MB] * 6, 12 * MB)
    site.run(2)
    for read in range(100):
        site.meter.hear("A", read * 240_000, 240_000, site.now + 0.02 * read, round_trip)
    assert site.meter.line == ((pytest.approx(12 * MB, rel=0.1), True) if kept else None)


def test_an_odd_sample_now_and_then_does_not_prolong_a_probe():
    meter, now = SiteMeter(), 0.0

    def round_trip(servers, rate):
        nonlocal now
        for _ in range(60):
            now += 0.01
            for server in servers:
                meter.hear(server, 1 << 20, round(rate * 0.01), now, 0.6)

    for _ in range(6):
        round_trip("ABCD", 4.6 * MB)
    assert meter.line == (pytest.approx(4.6 * MB, rel=0.1), False)
    for server in "BCD":
        meter.end(server)
    for trip in range(15):
        round_trip("A", {4: 3 * MB, 11: 6 * MB}.get(trip, 4.6 * MB))
    assert meter.line is None


def test_fast_links_are_never_probed():
    site = Site([200 * MB] * 6)
    assert (site.run(3).line, site.probed) == (None, 0)


@pytest.mark.parametrize(("before", "after"), [(float("inf"), 12), (12, 1.2), (1.2, 12)])
def test_a_line_that_changes_is_found_again(before, after):
    site = Site([125 * MB] * 6, before * MB)
    site.run(5)
    site.line = after * MB
    assert site.run(5).line == (pytest.approx(after * MB, rel=0.1), True)


def test_a_connection_that_creeps_up_does_not_rule_out_a_line():
    """Left alone, BBR needs eight round trips for each quarter that it gains."""
    site = Site([125 * MB] * 6, 12 * MB)
    site.send("ABCDPQ")
    site.send("ABCDPQ")
    site.uplinks["Q"] = 2 * MB
    while site.uplinks["Q"] < 12 * MB:
        site.send("Q")
        assert site.meter.line
        site.uplinks["Q"] *= 1.25 ** (0.2 / 0.32)
    assert site.meter.line == (pytest.approx(12 * MB, rel=0.1), True)


def test_nor_does_one_that_gains_speed_slowly():
    """The rates up to 5.1 were measured behind a line of 12 MB/s, after packets had been lost."""
    meter, now = SiteMeter(), 0.0

    def sample(servers, rate):
        nonlocal now
        for _ in range(32):
            now += 0.1001 / 32
            for server in servers:
                meter.hear(server, 1 << 20, round(rate * 0.1 / 32 / len(servers)), now, 0.04)

    for _ in range(6):
        sample("ABCD", 12 * MB)
    for server in "BCD":
        meter.end(server)
    for rate in (0.6, 0.8, 1.1, 1.6, 2.2, 3.1, 4.4, 3.8, 3.9, 4.2, 4.5, 5.1, 6, 8, 11, 12, 12):
        sample("A", rate * MB)
        assert meter.line
    assert meter.line == (pytest.approx(12 * MB, rel=0.1), True)


def test_a_line_that_is_gone_is_forgotten():
    site = Site([6 * MB] * 6, 6 * MB)
    assert site.run(5).line.found
    site.line = float("inf")
    assert site.run(130).line is None
