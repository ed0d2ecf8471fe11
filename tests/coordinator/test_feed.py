"""An open request: its range, its hold on the row, and the feed of its steps."""

import asyncio

import pytest

from codedcache.checksums import BLOCK, checksum
from codedcache.coding.placement import PLAIN, Pattern
from codedcache.execution.receiving import Share
from codedcache.plans.plan import Leg, Loads, Plan, Want
from codedcache.scheduling.events import Closed, Part, Progressed, Rewound, Round
from codedcache.wire.jobs import Assignment
from codedcache.wire.nodes import Progress
from codedcache_coordinator.delivering.request import StepSource
from tests.coordinator.conftest import numbered

JOB = "0123456789ab-1"


@pytest.fixture
async def read(coordinator):
    """A request for a file of three blocks."""
    await coordinator.put("film", 3 * BLOCK)
    return await coordinator.open("film")


def plan_for(coordinator, read, *ends):
    """A plan with a slice for each block, whose legs end at these blocks."""
    where = Pattern(PLAIN, 1, 0, BLOCK), (read.row_sizes.span(),), (Want(0, 0, 0, (0,)),)
    legs = [
        Leg("uncoded", *where, a * BLOCK, b * BLOCK) for a, b in zip((0, *ends), ends, strict=False)
    ]
    return Plan(coordinator.catalogue.store, dict(enumerate(legs)), params={"uncoded": {}})


def issue(read, plan, blocks, *, attempt=0, offer=None):
    """A round for each of these blocks, numbered like the block."""
    for block in blocks:
        leg = next(number for number, leg in plan.legs.items() if block in leg.slices)
        step = Share(plan, leg, block, 0)
        part = Part(read.id, attempt, step, block * BLOCK, (block + 1) * BLOCK)
        source = StepSource(JOB, {read.row.version: read.row.objects}, offer)
        read.queue(Round(block, [part], Loads({}, 0), None, plan), part, source)


async def lines(read):
    return [Assignment.model_validate_json(line) async for line in read.feed()]


async def waiting(work):
    """The work as a task, which has had its chance to end and has not."""
    task = asyncio.ensure_future(work)
    for _ in range(5):
        await asyncio.sleep(0)
    assert not task.done()
    return task


@pytest.mark.parametrize(
    ("offset", "stop", "widened", "asked"),
    [
        (70_000, 140_000, (65_536, 196_608), 70_000),
        (197_000, None, (196_608, 200_000), 3000),
        (0, 900_000, (0, 200_000), 200_000),
    ],
)
async def test_a_range_is_widened_to_whole_blocks(coordinator, offset, stop, widened, asked):
    await coordinator.put("film", 200_000)
    read = await coordinator.open("film", start=offset, stop=stop)
    assert ((read.ticket.start, read.ticket.stop), read.asked) == (widened, asked)


async def test_a_replaced_file_stays_on_its_server_until_the_request_ends(coordinator, read):
    await coordinator.put("film")
    assert read.row.objects[0].id in coordinator.held()["A"]
    read.finish(None)
    await coordinator.janitor.collect()
    assert coordinator.held() == coordinator.catalogued()


async def test_a_server_that_lacks_the_row_is_avoided_from_the_start(coordinator):
    await coordinator.put("film")
    await coordinator.lose("P", row=1)
    await coordinator.open("film")
    assert coordinator.events[0].avoid == {4}


async def test_a_legs_plan_is_sent_once_and_later_slices_as_numbers(coordinator, read):
    issue(read, plan := plan_for(coordinator, read, 3), range(3))
    fed = await lines(read)
    assert [line.step for line in fed] == [Share(plan, 0, 0, 0), 1, 2]
    assert [line.objects for line in fed] == [{1: read.row.objects}, {}, {}]


async def test_each_leg_is_sent_without_the_plans_other_legs(coordinator, read):
    issue(read, plan_for(coordinator, read, 2, 3), range(3))
    first, second, third = await lines(read)
    assert (list(first.step.plan.legs), second.step, list(third.step.plan.legs)) == ([0], 1, [1])


async def test_a_new_plan_is_sent_even_if_its_leg_has_the_same_number(coordinator, read):
    issue(read, plan_for(coordinator, read, 3), [0])
    issue(read, plan := plan_for(coordinator, read, 3), [1, 2])
    assert [line.step for line in await lines(read)][1:] == [Share(plan, 0, 1, 0), 2]


async def test_a_line_has_the_checksums_of_its_own_blocks(coordinator):
    await coordinator.put("film", data=numbered(3 * BLOCK))
    read = await coordinator.open("film", start=BLOCK)
    issue(read, plan_for(coordinator, read, 3), [1, 2])
    assert [(line.first_block, line.checksums) for line in await lines(read)] == [
        (1, checksum(b"\1" * BLOCK, 1)),
        (2, checksum(b"\2" * BLOCK, 2)),
    ]


async def test_a_step_waits_until_the_servers_have_its_plan(coordinator, read):
    offer = asyncio.Future()
    issue(read, plan_for(coordinator, read, 3), range(3), offer=offer)
    fed = await waiting(lines(read))
    offer.set_result(None)
    assert [line.round for line in await fed] == [0, 1, 2]


async def test_a_refused_plan_is_planned_again_within_the_same_feed(coordinator, read):
    (offer := asyncio.Future()).set_result(frozenset({4}))
    issue(read, plan_for(coordinator, read, 3), [0])
    issue(read, plan_for(coordinator, read, 3), [1, 2], offer=offer)
    fed = await waiting(lines(read))
    assert coordinator.events[-1] == Rewound(read.id, 1, BLOCK, frozenset({4}))
    issue(read, plan := plan_for(coordinator, read, 3), [1], attempt=0)
    issue(read, plan, [1, 2], attempt=1)
    assert [line.round for line in await fed] == [0, 1, 2]


async def test_a_new_feed_takes_the_steps_from_the_old_one(coordinator, read):
    old, new = await waiting(lines(read)), await waiting(lines(read))
    issue(read, plan_for(coordinator, read, 3), range(3))
    assert (len(await old), len(await new)) == (0, 3)


async def test_an_idle_feed_sends_empty_lines(read, monkeypatch):
    monkeypatch.setattr("codedcache_coordinator.delivering.request.KEEP_ALIVE_SECONDS", 0)
    feed = read.feed()
    assert await anext(feed) == b"\n"
    await feed.aclose()


async def test_a_request_ends_once_and_its_feed_with_it(coordinator, read):
    fed = await waiting(lines(read))
    read.finish(None)
    read.finish(None)
    assert await fed == []
    assert coordinator.events[1:] == [Closed(read.id)]


async def test_progress_goes_to_the_scheduler(coordinator, read):
    read.progress(Progress(done=4, read=100, limit=BLOCK))
    assert coordinator.events[-1] == Progressed(read.id, 4, 100, BLOCK)
