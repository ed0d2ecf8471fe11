"""Names, limits, and what the commands leave behind when they fail."""

import json
import socket
from urllib.parse import quote

import pytest

from codedcache import limits
from codedcache.errors import ConflictError, TooLargeError, UsageError
from tests.cluster.harness import content
from tests.trust.audit import audit, delivered, shard_paths, slot_of
from tests.trust.faults import cluster_in, command, flip, full_disk, revive

NAMES = [
    "with spaces .mp4 ",
    "фильм/映画/فيلم 🎬.mkv",
    "caf\u00e9",
    "cafe\u0301",
    "CAF\u00c9",
    "what?a=1&b=2#top",
    "100%25 %2F %2e%2e + ;,@:=[]",
    "back\\slash\\..\\up",
    "line\nbreak\ttab\r\n",
    "-o",
    "...",
    ".hidden/~",
    "B1",
    "'\"`$(x)<>|*",
    "/".join(["é" * 127] * 4),
]
ESCAPES = ["../out", "a/../../out", "/out", "a//b", "a/", ".", "a/./b", "nul\0"]


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("input")) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    revive(running)
    running.empty()
    return running


def files_in(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


def first_answer(cluster, node, text):
    """Send raw bytes, and read the answer without sending any more."""
    with socket.create_connection(("127.0.0.1", cluster.ports[node]), timeout=60) as connection:
        connection.sendall(text.encode())
        return connection.recv(4096).decode()


def head(cluster, line, length=0):
    fields = f"Host: x\r\nAuthorization: Bearer {cluster.token}\r\nContent-Length: {length}"
    return f"{line} HTTP/1.1\r\n{fields}\r\n\r\n"


def test_any_name_works_unchanged(cluster, tmp_path):
    files = cluster.put(dict.fromkeys(NAMES, 300))
    audit(cluster, files)
    for name in NAMES:
        report = delivered(cluster, files, {1: name})
        cluster.client.collect(report.users["1"], tmp_path / "collected" / name)
    cluster.http("PUT", "coordinator", "/v1/window", json={"seconds": 0})
    for name in NAMES:
        cluster.client.get(name, tmp_path / "got" / name, user=2)
        cluster.client.remove(name)
    assert files_in(tmp_path / "collected") == files_in(tmp_path / "got") == files
    audit(cluster, {})


@pytest.mark.parametrize("name", ESCAPES)
def test_no_name_reaches_outside_a_folder(cluster, name):
    with pytest.raises(UsageError, match="cannot name a file"):
        cluster.client.put(name, b"x")
    path = quote(name, safe="").replace(".", "%2E")
    assert cluster.http("PUT", "coordinator", f"/v1/files/{path}", content=b"x").status_code == 400
    for route in ("/v1/users/1/downloads", "/files"):
        assert cluster.http("GET", "1-2", f"{route}/{path}").status_code == 400
    assert not cluster.client.files()


def test_a_name_cannot_be_both_a_file_and_a_folder(cluster):
    cluster.put({"x/y": 1})
    for name in ("x", "x/y/z"):
        with pytest.raises(ConflictError, match="both a file and a folder"):
            cluster.client.put(name, b"")


@pytest.mark.parametrize(
    ("node", "line", "length"),
    [
        ("coordinator", "PUT /v1/files/big", limits.MAX_FILE_BYTES + 1),
        ("coordinator", "POST /v1/deliveries", limits.MAX_JSON_BYTES + 1),
        ("coordinator", "PUT /v1/files/" + "n" * (limits.MAX_PART_CHARACTERS + 1), 1000),
        ("coordinator", "PUT /v1/files/" + "n/" * (limits.MAX_NAME_CHARACTERS // 2) + "n", 1000),
        ("A", "POST /v1/uploads/" + "0" * 32, limits.MAX_FILE_BYTES + 1),
        ("A", "PUT /v1/jobs/" + "0" * 12, limits.MAX_JSON_BYTES + 1),
    ],
    ids=["file", "json", "name part", "name", "shard", "plan"],
)
def test_too_much_is_refused_before_the_body_is_sent(cluster, node, line, length):
    assert first_answer(cluster, node, head(cluster, line, length)).startswith("HTTP/1.1 413")


def test_headers_that_do_not_end_are_cut_off(cluster):
    with (
        socket.create_connection(("127.0.0.1", cluster.ports["relay"]), timeout=60) as connection,
        pytest.raises(ConnectionError),
    ):
        connection.sendall(b"GET /health/live HTTP/1.1\r\nLong: " + b"x" * (32 << 20))
    assert cluster.http("GET", "relay", "/health/live").is_success


def test_too_many_users_or_segments_are_refused(cluster):
    cluster.put({"a": 1000})
    order = {"users": limits.MAX_USERS + 1}
    assert cluster.http("POST", "coordinator", "/v1/placement", json=order).status_code == 400
    with pytest.raises(TooLargeError, match="too many segments"):
        cluster.client.place(users=60, t=30)
    beat = {"role": "user", "name": "1-999999999", "boot": "", "cluster": None}
    answer = cluster.http(
        "POST", "coordinator", "/v1/nodes", json=beat | {"urls": [cluster.url("1-2")]}
    )
    assert str(limits.MAX_USERS) in answer.json()["detail"]


def test_too_many_open_requests_are_refused(cluster):
    cluster.put({"a": 1000})
    cluster.http("PUT", "coordinator", "/v1/window", json={"seconds": 60})
    ticket = cluster.http("POST", "coordinator", "/v1/requests", json={"user": 1, "file": "a"})
    with pytest.raises(TooLargeError, match="20,000 requests"):
        cluster.client.deliver([(2, "a")] * limits.MAX_OPEN_REQUESTS)
    assert ticket.is_success
    cluster.kill("coordinator")


def test_a_user_with_a_full_disk_is_named_and_keeps_no_part(cluster):
    cluster.put({"large": 200_000})
    with full_disk(cluster, "1-2", 100_000):
        report = cluster.client.deliver({1: "large"})
    assert "disk of user 1-2 is full" in report.users["1"].error
    assert not (cluster.user_folder(1) / "downloads" / "large").exists()
    assert not files_in(cluster.user_folder(1) / "staging")


@pytest.mark.extra
def test_commands_exit_1_on_damage_and_leave_no_partial_file(cluster, tmp_path):
    files = cluster.put({"doomed": 3_000_000, "sound": 1000})
    row, home = slot_of(cluster, "doomed")
    shards = [shard_paths(cluster)[row, server] for server in (home, "P", "Q")]
    for path in shards:
        flip(path, 2_900_000)
    (tmp_path / "kept").write_bytes(b"earlier")
    got = command(cluster, "get", "doomed", "-o", tmp_path / "kept")
    assert (got.returncode, "Traceback" in got.stderr) == (1, False)
    sent = command(cluster, "deliver", "--requests", "doomed,sound", "--out", tmp_path)
    assert (sent.returncode, "User 1 did not get doomed" in sent.stderr) == (1, True)
    assert files_in(tmp_path) == {"kept": b"earlier", "2/sound": files["sound"]}
    assert not (cluster.user_folder(1) / "downloads" / "doomed").exists()
    scrubbed = command(cluster, "scrub", "--json")
    assert (scrubbed.returncode, len(json.loads(scrubbed.stdout)["damage"])) == (1, 3)
    assert command(cluster, "heal", home).returncode == 1
    flip(shards[2], 2_900_000)
    assert command(cluster, "heal", home).returncode == 0
    cluster.client.heal("P")
    assert command(cluster, "scrub").returncode == 0
    cluster.client.get("doomed", tmp_path / "kept")
    assert (tmp_path / "kept").read_bytes() == content("doomed", 3_000_000)
