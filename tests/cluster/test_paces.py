"""Which of a relay's connections count as held back by TCP."""

import pytest

from codedcache_relay.paces import Paces

SPEED, TRIP, BODY = 12e6, 0.1, 1_200_000


def stale(*shares, size=BODY):
    """The verdict on bodies that came at these shares of the line's speed, the oldest first."""
    paces = Paces()
    for share in shares:
        paces.note("A", size, size / (share * SPEED))
    return paces.stale(SPEED, TRIP)


def test_a_connection_that_stays_at_a_sixth_is_stale():
    assert stale(1, 1 / 6, 1 / 6) == ["A"]


@pytest.mark.parametrize("shares", [[1 / 6], [1 / 2] * 20, [1 / 6, 1 / 6, 1], [1 / 6, 1, 1 / 6]])
def test_a_slow_start_an_overlap_and_a_recovery_are_not(shares):
    assert stale(*shares) == []


def test_small_bodies_say_nothing():
    assert stale(*[0.01] * 20, size=10_000) == []
