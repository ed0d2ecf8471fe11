"""A body is judged before it is read, and all that the limits admit still fits."""

import json
import socket
from types import SimpleNamespace

import pytest

from codedcache import limits
from codedcache.coding.placement import Pattern
from codedcache.coding.store import Store
from codedcache.plans.pieces import Piece
from codedcache.plans.quotas import Quota
from codedcache.tokens import user_token
from codedcache.web.pieces import admit_piece
from codedcache.wire.nodes import MOST_REPORTED, Culprits, Heartbeat
from codedcache.wire.pieces import NamedPiece
from codedcache.wire.records import StoredObject
from codedcache.wire.versions import PROTOCOL
from tests.trust.faults import cluster_in
from tests.trust.test_access import NODES, routes

JSON = {"Content-Type": "application/json"}
CHUNKED = "Transfer-Encoding: chunked"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("bodies")) as cluster:
        cluster.put({"a": 1000})
        cluster.users = user_token(cluster.token)
        yield cluster


def first_status(cluster, node, line, token, *fields, body=b""):
    """The status that comes while the request is still unfinished. 100 asks for its body."""
    head = [f"{line} HTTP/1.1", "Host: x", f"Authorization: Bearer {token}", *fields, "", ""]
    with socket.create_connection(("127.0.0.1", cluster.ports[node]), timeout=60) as connection:
        connection.sendall("\r\n".join(head).encode() + body)
        return int(connection.recv(4096).split()[1])


@pytest.mark.parametrize("length", ["Content-Length: 1000", CHUNKED])
@pytest.mark.parametrize("node", ["coordinator", "A"])
def test_the_wrong_token_is_refused_before_the_body_is_asked_for(cluster, node, length):
    forbidden = [
        f"{method} {path}"
        for method, _, path in routes(cluster, node)
        if cluster.http(method, node, path, cluster.users).status_code == 403
    ]
    assert len(forbidden) > 8
    for line in forbidden:
        fields = length, "Expect: 100-continue"
        assert first_status(cluster, node, line, cluster.users, *fields) == 403, line


@pytest.mark.parametrize("node", [name for name in NODES if name != "A"])
def test_only_the_routes_that_need_a_large_body_take_one(cluster, node):
    large = {"PUT /v1/files/a", "POST /v1/placement", "POST /v1/deliveries", "POST /v1/nodes"}
    large |= {"POST /v1/sites/a/feed", "POST /v1/sites/a/report", "POST /v1/groups"}
    large |= {"POST /v1/switches"}
    token = cluster.token if node == "coordinator" else cluster.users
    fields = f"Content-Length: {limits.MAX_SMALL_BODY_BYTES + 1}", "Expect: 100-continue"
    for method, _, path in routes(cluster, node):
        if not path.startswith("/health/"):
            line = f"{method} {path}"
            status = first_status(cluster, node, line, token, *fields)
            assert status == (100 if line in large else 413), line


def test_a_chunked_body_is_taken_up_to_the_limit(cluster):
    window = iter([b'{"seconds"', b": 0}"])
    answer = cluster.http("PUT", "coordinator", "/v1/window", headers=JSON, content=window)
    assert answer.json() == {"seconds": 0}
    size = limits.MAX_SMALL_BODY_BYTES + 1
    endless = b"%x\r\n%s\r\n" % (size, b" " * size)
    line = "POST /v1/requests"
    assert first_status(cluster, "coordinator", line, cluster.users, CHUNKED, body=endless) == 413


@pytest.mark.parametrize(
    ("path", "encoding", "status"),
    [("placement", "utf-8", 403), ("deliveries", "utf-8", 413), ("deliveries", "utf-16", 413)],
)
def test_json_from_a_user_is_not_blown_up_in_memory(cluster, path, encoding, status):
    # In UTF-16, one byte of this scheme's name is that of a quote.
    text = '{"scheme": "\u2200", "requests": [' + "{}," * (4 << 20) + "{}]}"
    body, before = text.encode(encoding), cluster.peak_memory("coordinator")
    answer = cluster.http("POST", "coordinator", f"/v1/{path}", cluster.users, JSON, content=body)
    assert answer.status_code == status
    assert cluster.peak_memory("coordinator") - before < 4 * len(body)


def test_the_largest_bodies_that_the_limits_admit_reach_their_routes(cluster):
    def detail(path, body, token=cluster.users):
        text = json.dumps(body, indent=1 if "requests" in body else None)
        answer = cluster.http("POST", "coordinator", path, token, JSON, content=text)
        return answer.json()["detail"]

    name = '[{a, "é"}], ' * 20
    order = {"requests": [{"user": 1, "file": name}] * limits.MAX_OPEN_REQUESTS}
    assert "There is no file" in detail("/v1/deliveries", order)
    order = {"weights": {f"{name}{number}": 1 / 3 for number in range(20_000)}}
    assert "There is no file" in detail("/v1/placement", order, cluster.token)
    users = list(range(1, limits.MAX_USERS + 1))
    culprits = Culprits(users=users, rows=[1 << 61] * 1024).model_dump()
    assert "request" in detail(f"/v1/requests/{'0' * 32}/culprits", culprits).lower()
    beat = Heartbeat(
        protocol=PROTOCOL,
        role="user",
        name="nobody",
        relay=cluster.url("relay"),
        urls=[cluster.url("1-2")],
        boot="",
        cluster=None,
        damaged=["0" * 32] * MOST_REPORTED,
        progress={f"{n:032x}": 1 << 38 for n in range(limits.MAX_OPEN_REQUESTS + len(users))},
        links=dict.fromkeys(map(str, users), (1e14 / 3,) * 4),
    )
    assert "cannot name a user" in detail("/v1/nodes", beat.model_dump())


@pytest.mark.parametrize("sender", ["A", "2"])
def test_a_pieces_name_cannot_make_its_sender_build_more_than_a_stripe(tmp_path, sender):
    with cluster_in(tmp_path, users=["1", "2"], node_options={"2": {"share": "1Gbit"}}) as cluster:
        cluster.put({"a": 100})
        cluster.client.place(t=1)
        (path,) = (tmp_path / "A" / "objects").iterdir()
        width, dealt = (
            384 << 20,
            {"quotas": (Quota(2, 1),), "neighbour": 2} if sender == "2" else {},
        )
        piece = Piece(0, 0, 100, Pattern("plain", 2, 1, width), 1, 0, False, 0, width, **dealt)
        name = NamedPiece(piece, StoredObject(id=path.name, size=100)).path
        prefix = "/v1/users/2" if sender == "2" else "/v1"
        before = cluster.peak_memory(sender)
        answer = cluster.http("GET", sender, f"{prefix}/{name}", user_token(cluster.token))
        assert (answer.status_code, "805,306,368 bytes" in answer.text) == (413, True)
        assert cluster.peak_memory(sender) < before + (64 << 20)


@pytest.mark.extra
def test_a_placement_with_large_stripes_can_be_read_at_once(tmp_path):
    """Its 1,820 segments of 16 planes make the narrowest stripe 5.6 MB."""
    whole_stripes = {"coordinator": {"favour": "traffic"}}
    with cluster_in(tmp_path, Store(code="msr"), ["1"], node_options=whole_stripes) as cluster:
        files = cluster.put({"a": 10 << 20})
        cluster.client.place(t=4, users=16)
        assert cluster.http("GET", "1", "/files/a").content == files["a"]
        assert not any(report.users["1"].retries for report in cluster.client.deliveries())


async def test_a_sender_asks_for_the_latest_placement_before_it_refuses_a_piece():
    async def beat():
        member.stripe_bytes = 64 << 20

    member, width = SimpleNamespace(stripe_bytes=0, beat=beat), 24 << 20
    piece = Piece(0, 0, 100, Pattern("plain", 2, 1, width), 1, 0, False, 0, width)
    query = NamedPiece(piece, StoredObject(id="0" * 32, size=100)).path.partition("?")[2]
    assert (await admit_piece(member, "0" * 32, query)).piece.grid.offset(width) == 48 << 20
