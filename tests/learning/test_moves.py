"""Which files a site's users take in and give up, worked by hand on equal files."""

import math
from collections import Counter

import pytest

from codedcache.checksums import BLOCK
from codedcache.coding.pda import Subsets
from codedcache.coding.placement import Row, pattern_of
from codedcache.coding.store import Store
from codedcache.learning.company import Company, seated
from codedcache.learning.contents import Contents
from codedcache.learning.convoy import Convoy
from codedcache.learning.counts import HORIZON, ReadCounts
from codedcache.learning.entries import File, Origin
from codedcache.learning.site import SiteCaches
from codedcache.planning.holdings import each_user, user_set

STORE, SIZE = Store(1, 0), 1 << 20
STORED = SIZE + 8
"""With its checksum."""


class Site:
    """Users with room for so many files, whose moves are carried out at once."""

    def __init__(self, rooms, sharing=False, pinned=()):
        self.contents, self.line = Contents(STORE), 0
        self.files = {n: File(str(n), SIZE, Row(n + 1, (SIZE,)), 0, (f"{n}",)) for n in range(300)}
        self.contents.update((), self.files.values())
        self.caches = SiteCaches(self.contents, ReadCounts())
        budgets = {user: int(room * STORED) for user, room in enumerate(rooms, 1)}
        self.caches.observe(budgets, user_set(budgets) * sharing, set(map(str, pinned)))

    def read(self, *numbers, at_site=SIZE, company=()):
        for number in numbers:
            self.caches.note_read(self.files[number], SIZE, user_set(company))
            self.offer(number, at_site)

    def offer(self, number, at_site, on_word=False):
        contents, file = self.contents, self.files[number]
        offer = self.caches.offer(file, on_word=on_word)
        moves = {user: self.caches.move(user, offer, at_site) for user in self.caches.budgets}
        self.line += max((move.cost for move in moves.values() if move), default=0)
        for user, move in moves.items():
            if move:
                entry = contents.find(file, move.portions)
                contents.hold(user, entry or contents.add(file, move.portions, Origin.LEARNT))
                for old in (*move.dropped, *move.replaced):
                    contents.release(user, old)
            assert contents.used[user] <= self.caches.budgets[user]

    def held(self, user=1):
        return sorted(int(entry.file.name) for entry in self.contents.taken[user])


def test_free_room_takes_what_the_spool_has_and_nothing_that_would_cross_the_line():
    site = Site([3])
    site.read(0)
    site.read(1, at_site=0)
    assert (site.held(), site.line) == ([0], 0)


def test_a_file_crosses_the_line_again_only_if_that_is_repaid():
    site = Site([1])
    site.read(0)
    site.read(1, 1, at_site=0)
    assert site.held() == [0]
    site.read(1, 1, at_site=0)
    assert (site.held(), site.line) == ([1], SIZE)


def test_a_backup_of_everything_flushes_nothing_and_makes_nothing_fade():
    site = Site([2])
    site.read(0, 1, 0, 1)
    before = site.caches.counts.count("0")
    site.read(*range(2, 300))
    assert (site.held(), site.caches.counts.count("0")) == ([0, 1], before)


def test_the_caches_follow_a_change_of_taste():
    site = Site([2])
    site.read(*[0, 1] * 500)
    site.read(*[2, 3] * HORIZON)
    assert site.held() == [2, 3]


def test_a_count_falls_to_one_over_e_while_sixteen_cachefuls_are_read_again():
    counts = ReadCounts()
    counts.set("old", 5)
    counts.set("new", 100)
    for _ in range(16 * 4):
        counts.note("new", SIZE, SIZE, 4 * SIZE)
    assert counts.count("old") == pytest.approx(5 / math.e)


def test_each_user_holds_as_many_of_the_most_read_as_fit_and_the_start_of_the_next():
    site = Site([1, 3, 1.5])
    site.read(*[0, 0, 0, 0, 1, 1, 1, 2, 2, 3] * 5)
    assert [site.held(user) for user in (1, 2, 3)] == [[0], [0, 1, 2], [0, 1]]
    assert 0 <= 1.5 * STORED - site.contents.used[3] < BLOCK + 64


def test_users_that_share_hold_more_files_once_before_they_hold_any_twice():
    site = Site([2] * 3, sharing=True)
    site.read(0)
    assert [site.held(user) for user in (1, 2, 3)] == [[0]] * 3
    site.read(*range(1, 6))
    assert Counter(n for user in (1, 2, 3) for n in site.held(user)) == Counter(range(6))


def test_a_pinned_file_displaces_the_least_read_and_is_displaced_by_none():
    site = Site([2], pinned=[9])
    site.read(0, 0, 0, 1, 1)
    site.offer(9, 0, on_word=True)
    assert site.caches.has_arrived(site.files[9])
    site.read(*[1, 2] * 40)
    assert 9 in site.held()


def test_users_that_read_together_cache_different_parts():
    site = Site([2, 2])
    site.read(*list(range(4)) * 40, company=[1, 2])
    patterns = {e.portions[0].pattern.array for e in site.contents.taken[1]}
    assert Subsets(2, 1) in patterns


def test_users_that_have_read_together_get_different_profiles():
    company = Company()
    for users in [(1, 3), (2, 4)] * 3:
        company.note(user_set(users))
    profile = company.seated(pattern_of(STORE, Subsets(2, 1)), [1, 2, 3, 4]).profile_of
    assert (profile(1) != profile(3), profile(2) != profile(4)) == (True, True)


def test_gaps_in_the_users_numbers_leave_no_profile_empty():
    pattern = seated(pattern_of(STORE, Subsets(3, 1)), [1, 2, 9001])
    assert list(map(pattern.profile_of, [1, 2, 9001])) == [0, 1, 2]


def test_a_convoy_waits_only_for_those_who_would_lose_a_piece_and_are_not_behind():
    convoy = Convoy()
    convoy.window = 10
    convoy.add("first", 4, user_set([2, 3]), 0)
    convoy.add("second", 4, user_set([2, 3, 4]), 0)
    convoy.took(2, "first")
    assert (convoy.awaited(2), list(each_user(convoy.awaited(3)))) == (0, [3])
    convoy.behind = user_set([3])
    assert not convoy.awaited(3)
    convoy.note_bytes(3)
    assert (convoy.has("first", 0), convoy.has("second", 0)) == (False, True)
