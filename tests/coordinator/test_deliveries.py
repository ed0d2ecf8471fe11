"""A read from its order to its report, with the real scheduler."""

import asyncio
import errno
import os
from functools import partial
from types import SimpleNamespace

import pytest
from prometheus_client import CollectorRegistry

from codedcache.checksums import checksum
from codedcache.errors import ConflictError, NotFoundError
from codedcache.plans.pieces import Excerpt
from codedcache.scheduling.excerpts import Excerpting
from codedcache.scheduling.scheduler import Scheduler
from codedcache.scheduling.states import State
from codedcache.scheduling.turns import Turns
from codedcache.wire.jobs import Assignment
from codedcache.wire.nodes import Outcome, StreamOrder
from codedcache_coordinator.delivering import conditions
from codedcache_coordinator.delivering.conditions import ConditionsWatch
from codedcache_coordinator.delivering.deliveries import Deliveries
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.delivering.reports import Reports
from codedcache_coordinator.delivering.request import OpenRequest
from codedcache_coordinator.delivering.rounds import Rounds


@pytest.fixture
async def serving(coordinator):
    """The parts of `delivering`, for users 1 and 2 and a file of 100 bytes."""
    await coordinator.put("note")
    await coordinator.join("user", "1-2")
    catalogue, log, nodes = coordinator.catalogue, coordinator.segment_log, coordinator.nodes
    background, requests, ended = coordinator.background, OpenRequests(15, nodes), asyncio.Event()
    own, commands, policy = coordinator.own, coordinator.commands, coordinator.settings.policy
    watch = ConditionsWatch(policy, catalogue, log, nodes, own, coordinator.neighbours, requests)
    rounds = Rounds(catalogue, own, requests, watch.now, background)
    reports = Reports(coordinator.database, own, commands, ended.set, CollectorRegistry())
    deliveries = Deliveries(
        *(0, catalogue, log, nodes, commands, own, requests, reports, background),
        new_request=partial(
            OpenRequest,
            catalogue,
            log,
            own,
            coordinator.blame,
            rounds.tell,
            coordinator.reads.append,
        ),
        new_delivery=partial(Delivery, log, nodes, commands, own, coordinator.activities),
    )

    async def stream(user, **fields):
        ticket = await deliveries.stream(StreamOrder(user=user, file="note", **fields))
        return requests.find(ticket.id)

    background.start(rounds.run())
    return SimpleNamespace(
        stream=stream, deliveries=deliveries, requests=requests, reports=reports, ended=ended
    )


async def test_a_small_read_is_one_excerpt_and_costs_a_report_only_if_asked(coordinator, serving):
    coordinator.network.calls.clear()
    read = await serving.stream(1)
    (line,) = [Assignment.model_validate_json(line) async for line in read.feed()]
    assert isinstance(line.step, Excerpt)
    read.hear(Outcome(done=line.round, reached=100, received_bytes=100))
    await serving.ended.wait()
    await serving.reports.save()
    assert not coordinator.network.calls
    assert not await coordinator.database.query("SELECT 1 FROM deliveries")
    report = await serving.reports.find(line.job)
    assert coordinator.network.calls == ["counts A"]
    assert (report.finished, report.scheme, report.users["1"].verified) == (True, "plain", True)


@pytest.mark.parametrize(
    ("short", "cause"),
    [(False, "User 1 stopped answering"), (True, "The coordinator has run out of file descr")],
)
async def test_silence_is_the_users_fault_only_if_it_could_be_heard(
    coordinator, serving, monkeypatch, short, cause
):
    def refuse(*_):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    read = await serving.stream(1)
    read.alive -= 60
    coordinator.background.start(serving.requests.run())
    with monkeypatch.context() as patch:
        if short:
            patch.setattr(os, "open", refuse)
        await read.done.wait()
    assert str(read.error).startswith(cause)


async def test_a_read_that_no_servers_can_serve_fails(coordinator, serving):
    coordinator.stop("APQ")
    read = await serving.stream(1)
    assert [line async for line in read.feed()] == []
    assert "A, P, Q" in str(read.error)


async def test_the_window_closes_when_every_user_has_asked(serving):
    serving.deliveries.window = 60
    first = await serving.stream(1)
    assert (first.state, serving.requests.deliveries) == (State.HELD, {})
    second = await serving.stream(2)
    assert serving.requests.deliveries[first.id] is serving.requests.deliveries[second.id]


async def test_a_user_that_has_not_joined_is_refused(serving):
    with pytest.raises(NotFoundError, match="User 3 has not joined"):
        await serving.stream(3)


async def test_a_read_of_content_that_has_been_replaced_is_refused(coordinator, serving):
    old = coordinator.catalogue.file(coordinator.catalogue.find("note")).sha256
    await coordinator.put("note", 200)
    with pytest.raises(ConflictError, match="has just been replaced"):
        await serving.stream(1, sha256=old)


async def test_a_file_that_is_replaced_while_it_is_opened_is_read_in_its_new_version(
    coordinator, serving
):
    async def replace_meanwhile(*range_of_file):
        del coordinator.catalogue.checksums
        found = await coordinator.catalogue.checksums(*range_of_file)
        await coordinator.put("note", data=bytes(200))
        return found

    coordinator.catalogue.checksums = replace_meanwhile
    read = await serving.stream(1)
    (line,) = [Assignment.model_validate_json(line) async for line in read.feed()]
    assert (read.ticket.stop, line.checksums) == (200, checksum(bytes(200), 0))


def faulty(monkeypatch, owner, name, applies):
    """Have a function of ours raise whenever `applies` holds for its arguments."""
    sound = getattr(owner, name)

    def call(*arguments):
        if applies(*arguments):
            raise ZeroDivisionError("a slip")
        return sound(*arguments)

    monkeypatch.setattr(owner, name, call)


@pytest.mark.parametrize(
    ("owner", "name", "user_of"),
    [
        (Scheduler, "_open", lambda _, request: request.opened.user),
        (Turns, "round_key", lambda _, request: request.opened.user),
        (Turns, "_prefers_plain", lambda _, key, request: request.opened.user),
        (Excerpting, "choose", lambda plan, _: plan.request.opened.user),
        (OpenRequest, "queue", lambda request, *_: request.ticket.user),
    ],
)
async def test_a_fault_in_planning_fails_only_the_read_that_meets_it(
    serving, monkeypatch, caplog, owner, name, user_of
):
    faulty(monkeypatch, owner, name, lambda *arguments: user_of(*arguments) == 2)
    before, unlucky, beside = [await serving.stream(user) for user in (1, 2, 1)]
    await unlucky.done.wait()
    assert str(unlucky.error) == "Planning failed: ZeroDivisionError('a slip')."
    assert "Traceback" in caplog.text
    for read in (before, beside, await serving.stream(1)):
        assert (len([line async for line in read.feed()]), read.error) == (1, None)


async def test_reads_outlast_a_fault_in_finding_the_conditions(serving, monkeypatch, caplog):
    first = await serving.stream(1)
    await asyncio.sleep(0)
    faulty(monkeypatch, conditions, "Conditions", lambda *_: True)
    for read in (first, await serving.stream(2)):
        assert (len([line async for line in read.feed()]), read.error) == (1, None)
    assert "a slip" in caplog.text
