"""The plain server and the site cache, against answers worked out on paper."""

import pytest

from codedcache.replay.baselines import Links, Stored, plain_server, site_cache
from codedcache.replay.results import Served
from codedcache.replay.trace import Read

FILES = {
    "a": Stored("A", 100),
    "short": Stored("A", 20),
    "b": Stored("B", 100),
    "c": Stored("B", 100),
    "huge": Stored("B", 300),
    "empty": Stored("A", 0),
}
LINKS = Links({"A": 10, "B": 10})


def reads(*timed):
    return [Read(seconds, user, file) for user, (seconds, file) in enumerate(timed, 1)]


def test_open_reads_share_their_homes_link_and_no_other():
    # `a` has 60 left at 4 s. Both then get 5 a second until `short` ends at 8 s, when 40 are left.
    served = plain_server(reads((0, "a"), (1, "b"), (4, "short")), FILES, LINKS)
    assert served.waits == pytest.approx([12, 10, 4])
    assert served.sent == {"A": 120, "B": 100}


def test_a_plain_server_sends_a_file_to_each_reader():
    # The first has 50 left at 5 s and ends at 15 s. The second then has 50 left, and the link.
    served = plain_server(reads((0, "a"), (5, "a"), (30, "a"), (30, "empty")), FILES, LINKS)
    assert served.waits == pytest.approx([15, 15, 10, 0])
    assert served.sent == {"A": 300, "B": 0}


def test_the_site_link_goes_to_those_who_can_use_it():
    # A gives 2 of the site's 8, which leaves 6 for B's two reads.
    links = Links({"A": 2, "B": 10}, site=8)
    assert links.rates({"A": 1, "B": 2}) == {"A": 2, "B": 3}
    # At 10 s `short` ends, and B's reads have 70 left each, at 4 a second.
    served = plain_server(reads((0, "short"), (0, "b"), (0, "c")), FILES, links)
    assert served.waits == pytest.approx([10, 27.5, 27.5])


@pytest.mark.parametrize(("capacity", "last_wait", "sent"), [(100, 0, 100), (99, 10, 200)])
def test_concurrent_readers_share_a_fetch_even_if_it_cannot_be_kept(capacity, last_wait, sent):
    served = site_cache(reads((0, "a"), (4, "a"), (10, "a")), FILES, LINKS, capacity)
    assert served.waits == pytest.approx([10, 6, last_wait])
    assert served.sent == {"A": sent, "B": 0}


def test_the_least_recently_used_file_goes_first():
    # Reading `a` again saves it, so `c` displaces `b`.
    timed = reads((0, "a"), (20, "b"), (40, "a"), (60, "c"), (80, "a"), (100, "b"))
    assert site_cache(timed, FILES, LINKS, 200).waits == pytest.approx([10, 10, 0, 10, 0, 10])


def test_a_file_larger_than_the_cache_displaces_nothing():
    timed = reads((0, "a"), (20, "huge"), (60, "a"), (60, "huge"))
    assert site_cache(timed, FILES, LINKS, 200).waits == pytest.approx([10, 30, 0, 30])


def test_a_summary_leaves_out_what_failed_or_was_not_counted():
    served = Served([None, *range(40, 0, -1)], {"A": 5, "B": None, "P": 2})
    assert served.summary == (20.5, 20.5, 38, 40)
    assert served.sent_bytes == 7
    assert Served([None], {}).summary is None
