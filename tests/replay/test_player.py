"""The benchmark's model of a video player."""

from benchmarks.arrivals.players import Player


def test_a_player_that_is_kept_fed_rests_and_never_stalls():
    player = Player(400, rate=100)
    assert [player.take(*chunk) for chunk in [(50, 1), (100, 2), (100, 3), (150, 4)]] == [
        0,
        0.5,
        0.5,
        1,
    ]
    assert (player.started, player.stalls, player.stalled_seconds) == (2, 0, 0)


def test_a_stall_lasts_until_the_buffer_is_full_or_the_file_ends():
    player = Player(210, rate=100)
    # It runs dry at 2 s and resumes at 4 s, then runs dry at 5 s and gets the rest at 8 s.
    for chunk in [(100, 1), (50, 3), (50, 4), (10, 8)]:
        player.take(*chunk)
    assert (player.stalls, player.stalled_seconds) == (2, 5)
