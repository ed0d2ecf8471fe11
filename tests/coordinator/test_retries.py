"""What follows a failed attempt: who is blamed, what the next avoids, and when there is none."""

import asyncio

import pytest

from codedcache.checksums import BLOCK
from codedcache.errors import (
    CacheError,
    DamageError,
    ShardError,
    ShortageError,
    UnavailableError,
)
from codedcache.identity import User
from codedcache.planning.holdings import user_set
from codedcache.scheduling.events import Acquitted, Closed, Rewound
from codedcache.wire.nodes import Culprits, Outcome
from codedcache.wire.problems import Problem

WRONG = DamageError("Wrong bytes.")


@pytest.fixture
async def read(coordinator):
    """User 1's request for a file on A. Users 1 to 4 share their caches."""
    await coordinator.put("film", 3 * BLOCK)
    await coordinator.join("user", "1-4", share=1e6, offer=1e6)
    return await coordinator.open("film")


def fail(read, error, reached=0, **fields):
    """Returns the verdict's problem, which is None if the request goes on."""
    outcome = Outcome(reached=reached, received_bytes=0, problem=Problem.of(error), **fields)
    return read.hear(outcome).problem


def silent(node):
    return UnavailableError(f"Node {node} does not answer.", node=node)


async def test_an_outcome_with_no_problem_ends_the_request_as_verified(coordinator, read):
    assert read.hear(Outcome(reached=3 * BLOCK, received_bytes=77)).problem is None
    assert (read.report(0).verified, read.report(0).received_bytes) == (True, 77)
    assert coordinator.events[-1] == Closed(read.id)


async def test_a_retry_goes_on_from_the_verified_bytes_without_the_server(coordinator, read):
    assert fail(read, silent("A"), reached=BLOCK) is None
    assert coordinator.events[-1] == Rewound(read.id, 1, BLOCK, frozenset({0}))
    assert read.report(0).retries == ["Node A does not answer."]


@pytest.mark.parametrize(
    ("error", "alive", "down"),
    [
        (silent("A"), False, {0}),
        (silent("A"), True, set()),
        (ShardError("Damaged.", node="A", row=1), True, set()),
        (ShortageError("No descriptors.", node="A"), False, set()),
    ],
)
async def test_a_users_word_on_a_server_is_only_a_reason_to_probe_it(
    coordinator, read, error, alive, down
):
    coordinator.servers["A"].alive = alive
    fail(read, error)
    async with asyncio.timeout(60):
        while coordinator.nodes.known["A"].probing:
            await asyncio.sleep(0)
    assert (coordinator.nodes.down(), coordinator.protection.unsound(0)) == (down, set())
    assert coordinator.events[-1].avoid == {0}


async def test_damage_in_another_row_is_no_reason_to_avoid_a_server(coordinator, read):
    await coordinator.put("small")
    fail(read, ShardError("Damaged.", node="B", row=2))
    assert coordinator.events[-1].avoid == set()


async def test_servers_are_avoided_only_until_the_request_gets_further(coordinator, read):
    avoided = []
    for node, reached in [("A", 0), ("P", 0), ("Q", BLOCK)]:
        fail(read, silent(node), reached)
        avoided.append(coordinator.events[-1].avoid)
    assert avoided == [{0}, {0, 4}, {5}]


async def test_a_damaged_cache_is_refilled_and_not_used_again_by_the_request(coordinator, read):
    fail(read, CacheError("Damaged."))
    assert coordinator.segment_log.doubted == user_set([1])
    fail(read, WRONG, reached=BLOCK)
    assert not coordinator.events[-1].cached


async def test_the_third_stall_gives_up_the_cache_and_the_tenth_the_request(coordinator, read):
    problems = [fail(read, WRONG) for _ in range(10)]
    cached = [event.cached for event in coordinator.events if isinstance(event, Rewound)]
    assert cached == [True] * 2 + [False] * 7
    assert problems == [None] * 9 + [Problem.of(WRONG)]


async def test_progress_starts_the_count_of_stalls_anew(read):
    problems = [fail(read, WRONG, reached) for reached in [0] * 9 + [BLOCK] * 9]
    assert problems == [None] * 18


@pytest.mark.parametrize(("error", "final"), [(silent("relay"), False), (silent("A"), True)])
async def test_there_is_no_retry_without_the_relay_or_the_users_wish(read, error, final):
    assert fail(read, error, final=final) == Problem.of(error)
    assert not read.report(0).verified


async def test_each_neighbour_may_fail_once_without_causing_a_stall(coordinator, read):
    for user in "234":
        fail(read, silent(user))
    assert coordinator.events[-1] == Rewound(read.id, 3, 0, frozenset(), cached=True)
    assert coordinator.neighbours.resting() == {2, 3, 4}
    for user in "234":
        fail(read, silent(user))
    assert not coordinator.events[-1].cached


async def test_suspects_are_avoided_but_not_blamed(coordinator, read):
    fail(read, WRONG, suspects=[2, 3])
    assert coordinator.events[-1].avoid == {User(2), User(3)}
    assert coordinator.neighbours.resting() == set()


async def test_a_culprit_rests_and_refills_and_the_other_suspects_are_cleared(coordinator, read):
    fail(read, WRONG, suspects=[2, 3])
    read.convict(Culprits(users=[3], rows=[1]))
    assert coordinator.events[-1] == Acquitted(read.id)
    assert (coordinator.neighbours.resting(), coordinator.neighbours.distrusted) == ({3}, {3: {1}})
    assert coordinator.segment_log.doubted == user_set([3])


async def test_a_neighbours_rest_doubles_when_it_fails_again(coordinator, read):
    for rest in (30, 60, 120):
        coordinator.blame.note(1, silent("2"))
        await coordinator.pass_time(rest - 1)
        assert coordinator.neighbours.resting() == {2}
        await coordinator.pass_time(1)
        assert coordinator.neighbours.resting() == set()
