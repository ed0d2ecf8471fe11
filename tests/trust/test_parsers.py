"""Seeded fuzzing of what arrives from other nodes: bundles, ranges and plans."""

import asyncio
import json
import os
import random
import re
from collections import Counter
from itertools import islice
from types import SimpleNamespace
from unittest.mock import AsyncMock

import numpy as np
import pytest
from prometheus_client import CollectorRegistry
from pydantic import ValidationError

from codedcache.coding.placement import Pattern, Row
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, DamageError
from codedcache.execution.checks import check_plan
from codedcache.execution.receiving import Receiver, decoders, shares_of
from codedcache.planning.one_layer import place_at
from codedcache.planning.planner import plan_delivery
from codedcache.plans.pieces import Piece
from codedcache.plans.plan import Network, Request
from codedcache.plans.senders import Neighbour
from codedcache.web.disk_watch import Disk
from codedcache.web.ranges import PACKED, UnsatisfiableError, parse_ranges, unpack_ranges
from codedcache.web.transfers import Work
from codedcache.wire.jobs import SendJob
from codedcache.wire.pieces import NamedPiece
from codedcache.wire.records import StoredObject
from codedcache_server.jobs import Jobs
from codedcache_server.objects import Objects

MULTIPART = "multipart/byteranges"
FRAMING = [b"\r\n\r\n", b"\r\n--cut\r\n", b"Content-Range: bytes 0-9/", b"bytes 9-0/", b"9" * 19]
ODD_VALUES = [-1, 0, 1, 2, 3, 63, 64, 65, 10**6, 2**31, 2**63, 10**30, 0.5, "x", None, [], {}]


def jobs_on(objects, folder):
    member = SimpleNamespace(disk=Disk(folder, "A", 60), stripe_bytes=0, beat=AsyncMock())
    return Jobs(objects, member, CollectorRegistry())


def responses(chance):
    """A bundle that is full of what looks like framing, and each legal answer for some ranges."""
    bundle = b"".join(chance.choice([chance.randbytes(9), *FRAMING]) for _ in range(20))
    edges = sorted(chance.sample(range(len(bundle) + 1), 2 * chance.randint(1, 5)))
    wanted = list(zip(edges[::2], edges[1::2], strict=True))
    expected = b"".join(bundle[start:stop] for start, stop in wanted)
    parts = [
        b"\r\n--cut\r\nContent-Range: bytes %d-%d/%d\r\n\r\n%b"
        % (start, stop - 1, len(bundle), bundle[start:stop])
        for start, stop in chance.sample(wanted, len(wanted))
    ]
    merged = f"bytes {edges[0]}-{edges[-1] - 1}/{len(bundle)}"
    for answer in [
        (200, "application/octet-stream", "", bundle),
        (206, PACKED, "", expected),
        (206, "application/octet-stream", merged, bundle[edges[0] : edges[-1]]),
        (206, MULTIPART, "", b"".join(parts) + b"\r\n--cut--\r\n"),
    ]:
        yield wanted, answer, expected


def mangled(chance, data):
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(data) + 1)
        insert = chance.choice([b"", chance.randbytes(1), b"7", *FRAMING])
        data = data[:at] + insert + data[at + chance.choice([0, 1, 5, len(data)]) :]
    return data


def unpacked(wanted, status, media, field, body):
    headers = {"content-type": media, "content-range": field}
    return b"".join(unpack_ranges(wanted, status, headers, memoryview(body)))


def test_every_legal_response_gives_the_ranges():
    chance = random.Random(1)
    for _ in range(500):
        for wanted, answer, expected in responses(chance):
            assert unpacked(wanted, *answer) == expected


def test_a_mangled_response_gives_an_error_or_the_right_length():
    chance, refused = random.Random(2), Counter()
    for _ in range(3000):
        for kind, (wanted, (status, media, field, body), expected) in enumerate(responses(chance)):
            if field and chance.random() < 0.5:
                field = mangled(chance, field.encode()).decode("latin-1")
            else:
                body = mangled(chance, body)
            try:
                assert len(unpacked(wanted, status, media, field, body)) == len(expected)
            except DamageError:
                refused[kind] += 1
    assert len(refused) == 4


def test_a_part_that_is_shorter_than_it_says_is_refused():
    body = b"--cut\r\nContent-Range: bytes 0-3/9\r\n\r\nabc\r\n--cut--\r\n"
    with pytest.raises(DamageError):
        unpacked([(0, 4)], 206, MULTIPART, "", body)


def test_a_mangled_range_header_never_reaches_outside_the_body():
    chance, outcomes = random.Random(3), Counter()
    for _ in range(10_000):
        header = mangled(chance, b"bytes=0-9, 20-, -5,700-800").decode("latin-1")
        size = chance.choice([0, 1, 30, 1000])
        try:
            ranges = parse_ranges(header, size)
        except UnsatisfiableError:
            outcomes["unsatisfiable"] += 1
        else:
            outcomes["ranges" if ranges else "ignored"] += 1
            assert all(0 <= start < stop <= size for start, stop in ranges or ())
    assert len(outcomes) == 3


def places(value):
    """Every container within a JSON value, with each of its keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def malformed_jobs(job, seed, count):
    chance = random.Random(seed)
    for _ in range(count):
        body = json.loads(job.model_dump_json())
        for _ in range(chance.randint(1, 2)):
            container, key = chance.choice(list(places(body["plan"])))
            if chance.random() < 0.1:
                del container[key]
            else:
                container[key] = chance.choice(ODD_VALUES)
        yield json.dumps(body)


def decode(plan):
    """As a user's node does, with zeros for the cache and the messages."""
    check_plan(plan)
    receiver = Receiver(plan.store, decoders())
    for share in islice(shares_of(plan, 0), 2):
        step = receiver.prepare(share)
        payloads = [[np.zeros(fetch.size, np.uint8)] for fetch in step.fetches.values()]
        receiver.decode(step, payloads, lambda pattern, unit, spans, first, out: out.fill(0))


@pytest.mark.parametrize("count", [120, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("store", "scheme"),
    [
        (Store(2, 2), "split"),
        (Store(2, 2, "msr"), "split with neighbours"),
        (Store(2, 2, "msr"), "rotate"),
        (Store(2, 2, "msr"), "auto on a line"),
        (Store(2, 1), "pairing"),
        (Store(2, 1), "elimination"),
        (Store(2, 2), "uncoded"),
        (Store(2, 2, layout="striped"), "direct"),
    ],
)
def test_a_malformed_plan_is_an_error_and_never_a_crash(tmp_path, store, scheme, count):
    objects, stored = Objects(tmp_path, "A"), StoredObject(id="a" * 32, size=5000)
    with objects.writing(stored) as writer:
        writer.write(bytes(stored.size))
    rows = {row: Row(row, (stored.size,) * 2) for row in (1, 2)}
    scheme, _, sharing = scheme.partition(" ")
    network = Network((), (1e6,) * 4, neighbours=(Neighbour(1, 1e5), Neighbour(2, 3e5)))
    network = {"with neighbours": network, "on a line": Network((1,), (1e6,) * 4, 1e5)}.get(sharing)
    network = network or Network()
    placement = place_at(store, list(rows.values()), 3, 1, scheme)
    requests = [Request(1, 1, 0), Request(2, 2, 0), Request(3, 1, int(store.layout == "whole"))]
    plan = plan_delivery(store, rows, placement, requests, scheme, network)
    sound = SendJob(
        plan=plan, objects=dict.fromkeys(rows, (stored,) * store.servers), deliveries=[]
    )
    jobs, outcomes = jobs_on(objects, tmp_path), Counter()

    def send(job):
        asyncio.run(jobs.part(job, 0, 0))

    send(sound)
    decode(plan)
    for body in malformed_jobs(sound, scheme, count):
        for side in (send, lambda job: decode(job.plan)):
            try:
                side(SendJob.model_validate_json(body))
                outcomes["ran"] += 1
            except (ValidationError, CodedCacheError) as error:
                assert getattr(error, "status", 400) < 500  # noqa: PT017
                assert error.__cause__ is None, body  # noqa: PT017
                outcomes[type(error).__name__] += 1
    assert outcomes.keys() >= {"ran", "ValidationError", "ProgramError"}


def test_a_malformed_piece_name_is_an_error_and_never_a_crash(tmp_path):
    objects, stored = Objects(tmp_path, "A"), StoredObject(id="a" * 32, size=6000)
    data = random.Random(4).randbytes(stored.size)
    with objects.writing(stored) as writer:
        writer.write(data)
    jobs, chance, outcomes = jobs_on(objects, tmp_path), random.Random(4), Counter()
    piece = Piece(0, 0, stored.size, Pattern("plain", 3, 1, 192), 1, 0, False, 10, 110)
    query = NamedPiece(piece, stored).path.partition("?")[2]

    def make(query):
        return asyncio.run(jobs.piece(stored.id, query, Work(""), internal=False)).body

    # The first columns are dealt out a byte at a time, and profile 0 lacks segments 2 and 3.
    assert make(query) == data[31:330:3] + data[32:330:3]
    names = [*re.findall("([a-z]+)=", query), "start", "planes", "held", "fold", "family", "cells"]
    names += ["stars", "quotas", "neighbour", "helpers", "home", "parity", "code", "unit", "other"]
    values = [0, 1, 2, 3, 64, 65, 2**47, -1, "", "1.1", "0,1", "AAAA", f"1.{stored.id}.5"]
    for _ in range(600):
        odd = (
            f"&{chance.choice(names)}={chance.choice(values)}" for _ in range(chance.randint(1, 2))
        )
        try:
            make(query + "".join(odd))
            outcomes["ran"] += 1
        except CodedCacheError as error:
            assert error.status < 500  # noqa: PT017
            assert error.__cause__ is None  # noqa: PT017
            outcomes[type(error).__name__] += 1
    assert outcomes.keys() >= {"ran", "ProgramError"}
    assert not objects.damaged


@pytest.mark.parametrize("stated", [100, 70_000, 200_000])
def test_a_wrong_size_in_a_request_marks_no_object_as_damaged(tmp_path, stated):
    objects, stored = Objects(tmp_path, "A"), StoredObject(id="a" * 32, size=100_000)
    with objects.writing(stored) as writer:
        writer.write(random.Random(5).randbytes(stored.size))
    with pytest.raises(DamageError):
        objects.read(StoredObject(id=stored.id, size=stated), 0, stated)
    assert not objects.damaged
    os.truncate(tmp_path / "objects" / stored.id, 1 << 16)
    with pytest.raises(DamageError, match="truncated"):
        objects.read(stored, 0, stored.size)
    assert list(objects.damaged) == [stored.id]
