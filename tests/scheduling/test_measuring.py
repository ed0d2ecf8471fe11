"""Link speeds from the arrival of bytes, and the rule by which a relay keeps things."""

import random

import pytest

from codedcache.scheduling.speeds import Meter, Reading, speeds_from
from codedcache.shelf import Shelf, Worth

CHUNK = 32 << 10


def measured(gaps, now=0.0, meter=None):
    """Bodies of 1 MiB whose first 128 KiB come at once, with a pause before each."""
    meter = meter or Meter()
    for number, gap in enumerate(gaps):
        offset = number % 32 * CHUNK
        now += 0.3 if offset == 0 else gap if offset >= 128 << 10 else 0
        meter.hear(offset, CHUNK, now)
    return meter.reading(now)


def test_bursts_and_pauses_between_bodies_do_not_count():
    assert measured([CHUNK / 6e6] * 128)[:3] == pytest.approx([6e6] * 3)


def test_a_few_bytes_are_no_measurement():
    assert measured([CHUNK / 6e6] * 16) is None


def test_a_link_that_has_slowed_is_noticed_within_one_body():
    meter = Meter()
    assert measured([1e-6] * 320, meter=meter).typical == pytest.approx(125e6)
    assert measured([CHUNK / 1.2e6] * 16, 100, meter).high == pytest.approx(1.2e6)


@pytest.mark.parametrize("seed", range(5))
def test_a_busy_processor_does_not_make_equal_links_unequal(seed):
    chance = random.Random(seed)
    readings = [
        measured([0.03 if chance.random() < 0.03 else 1e-5 for _ in range(256)]) for _ in range(6)
    ]
    assert len(set(speeds_from(readings))) == 1


def test_only_a_clearly_slower_link_stands_out_and_only_for_a_minute():
    quick, slow = [Reading(5.9, 6.1, 6.2), Reading(5.5, 5.8, 6)], Reading(1.1, 1.2, 1.3)
    assert speeds_from([*quick, slow, None]) == pytest.approx([5.95, 5.95, 1.2, 5.95])
    before = [5.95, 5.95, 1.2]
    assert speeds_from([*quick, slow._replace(age=59)], before) == pytest.approx(before)
    assert speeds_from([*quick, slow._replace(age=61)], before) == pytest.approx([5.95] * 3)
    assert speeds_from([None, None]) is None


def test_a_few_late_reads_by_a_busy_relay_prove_no_limit():
    meter, size = Meter(), 256 << 10
    for number in range(5):
        meter.hear(number * size, size, number * 0.05)
    quick = Reading(120e6, 125e6, 125e6)
    assert meter.reading(0.2).typical == pytest.approx(size / 0.05)
    assert len(set(speeds_from([quick, meter.reading(0.2)]))) == 1


def test_three_packets_at_a_slow_links_pace_prove_its_limit():
    meter, size = Meter(), 64 << 10
    for number in range(5):
        meter.hear(number * size, size, number * 0.05)
    assert meter.reading(0.2).high == pytest.approx(size / 0.05)


def test_an_old_reading_does_not_make_a_link_slow_beside_new_ones():
    alone = Reading(5e6, 5e6, 5e6)
    before = speeds_from([None, alone])
    assert (
        speeds_from([Reading(120e6, 125e6, 125e6), alone._replace(age=49)], before) == [125e6] * 2
    )


def test_a_slow_link_is_never_planned_as_faster_than_the_rest():
    unsteady, steady = Reading(5, 8, 125), Reading(100, 110, 125)
    assert speeds_from([unsteady, unsteady, steady, Reading(19, 20, 21)]) == [8] * 4


def test_a_shelf_drops_what_was_used_longest_ago():
    shelf = Shelf(10)
    for key in "abca":
        shelf.use(key, 4, 0)
    assert (shelf.trim(0), shelf.size) == (["b"], 8)
    assert (shelf.trim(3601), shelf.size) == (["c", "a"], 0)


def test_what_neighbours_hold_is_dropped_first_beyond_a_tenth_of_the_room():
    shelf = Shelf(20)
    for key in "abc":
        shelf.use(key, 6, 0, Worth.POPULAR if key == "b" else Worth.USUAL)
    shelf.use("b", 6, 1, Worth.SPARE)
    shelf.use("d", 2, 2, Worth.SPARE)
    shelf.use("e", 6, 3)
    assert shelf.trim(3) == ["b"]
    shelf.use("f", 6, 4)
    assert shelf.trim(4) == ["a"]


def test_things_used_once_do_not_push_out_popular_ones_but_keep_some_room():
    shelf = Shelf(10)
    for key in "pqr":
        shelf.use(key, 3, 0, Worth.POPULAR)
    dropped = []
    for key in "abcd":
        shelf.use(key, 2, 0)
        dropped += shelf.trim(0)
    assert sorted(dropped) == ["a", "b", "p"]
