"""The model of a cluster's whole life, on traces that can be worked by hand."""

from codedcache.replay.model import Setting, simulate_trace
from codedcache.replay.trace import Read, Trace

SIZE, DAY = 1 << 20, 86_400


def model(files, **setting):
    """One read a day, by two users in turn, at a site whose spool has room for one file."""
    reads = tuple(Read(day * DAY, day % 2 + 1, file) for day, file in enumerate(files))
    trace = Trace(reads, dict.fromkeys(files, SIZE))
    return simulate_trace(trace, Setting(favour="traffic", spool=SIZE, keep=0, **setting))


def test_learning_costs_nothing_and_is_repaid_by_the_first_hit():
    both = model("ababab", cache="3MiB")
    assert (both.codedcache.sent_bytes, both.codedcache.filled) == (2 * SIZE, 0)
    assert (both.saved_bytes, both.repaid) == (4 * SIZE, 2)


def test_a_placement_starts_in_debt_by_what_it_sends():
    """It sends two files. The first two reads save half a file each, and leave the rest spooled."""
    both = model("abababab", t=1)
    assert (both.codedcache.filled, both.saved_bytes, both.repaid) == (2 * SIZE, 5 * SIZE, 3)
    assert model("aba", t=1).repaid is None


def test_the_spool_keeps_a_file_overnight_as_a_sites_does():
    assert model("aa", cache="0%").codedcache.sent_bytes == SIZE


def test_files_that_are_read_once_cost_nothing_extra():
    assert model("abcdef", cache="50%").saved_bytes == 0
