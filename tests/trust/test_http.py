"""HTTP that could cost a file if it were ignored: preconditions, partial bodies and upgrades."""

import gzip
import hashlib
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from codedcache.tokens import user_token
from tests.cluster.harness import content
from tests.trust.audit import audit
from tests.trust.faults import cluster_in, revive

OLD, NEW = content("old", 3_000_000), content("new", 70_000)
TAG = f'"{hashlib.sha256(OLD).hexdigest()}"'
needs_curl = pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("http")) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    running.empty()
    running.client.put("a", OLD)
    return running


def curl(cluster, *arguments):
    token, url = f"Authorization: Bearer {cluster.token}", cluster.url("coordinator")
    command = ["curl", "-s", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}", "-H", token]
    command += [*map(str, arguments), f"{url}/v1/files/a"]
    return int(subprocess.run(command, capture_output=True, timeout=60).stdout)


@needs_curl
def test_a_resumed_upload_is_refused_and_changes_nothing(cluster, tmp_path):
    (tmp_path / "a").write_bytes(OLD)
    assert curl(cluster, "-C", 2_000_000, "-T", tmp_path / "a") == 400
    audit(cluster, {"a": OLD})


@needs_curl
@pytest.mark.parametrize("size", [0, 5, 70_000, 2_500_000])
def test_an_upload_that_offers_http2_keeps_its_body(cluster, tmp_path, size):
    (tmp_path / "a").write_bytes(content("new", size))
    assert curl(cluster, "--http2", "-T", tmp_path / "a") == 200
    audit(cluster, {"a": content("new", size)})


def test_requests_after_a_declined_upgrade_are_served(cluster):
    head = f"Host: x\r\nAuthorization: Bearer {cluster.token}\r\n"
    offer = "Connection: Upgrade\r\nUpgrade: websocket\r\nContent-Length: 5\r\n"
    requests = f"PUT /v1/files/a HTTP/1.1\r\n{head}{offer}\r\nhello"
    requests += f"GET /v1/files/a HTTP/1.1\r\n{head}Connection: close\r\n\r\n"
    with socket.create_connection(("127.0.0.1", cluster.ports["coordinator"]), 60) as connection:
        connection.sendall(requests.encode())
        assert connection.makefile("rb").read().count(b'"size":5') == 2
    audit(cluster, {"a": b"hello"})


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"If-None-Match": "*"}, 412),
        ({"If-None-Match": f'"x", W/{TAG}'}, 412),
        ({"If-None-Match": '"x,*,y"'}, 200),
        ({"If-Match": TAG}, 200),
        ({"If-Match": f'"x",{TAG}'}, 200),
        ({"If-Match": "*"}, 200),
        ({"If-Match": '"x"'}, 412),
        ({"If-Match": f"W/{TAG}"}, 412),
        ({"If-Match": TAG.strip('"')}, 412),
        ({"If-Match": TAG, "If-None-Match": "*"}, 412),
    ],
)
@pytest.mark.parametrize("method", ["PUT", "DELETE"])
def test_a_change_honours_its_preconditions(cluster, method, headers, status):
    body = NEW if method == "PUT" else b""
    answer = cluster.http(method, "coordinator", "/v1/files/a", headers=headers, content=body)
    assert answer.status_code == (204 if (method, status) == ("DELETE", 200) else status)
    audit(cluster, {"a": OLD} if status == 412 else {"a": NEW} if body else {})


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Content-Range": "bytes 0-9/3000000"}, 400),
        ({"Content-Encoding": "gzip"}, 415),
        ({"Expect": "nothing"}, 417),
    ],
)
def test_a_body_that_means_something_else_is_refused(cluster, headers, status):
    body = gzip.compress(b"text")
    answer = cluster.http("PUT", "coordinator", "/v1/files/a", headers=headers, content=body)
    assert answer.status_code == status
    audit(cluster, {"a": OLD})


def test_of_uploads_that_race_to_create_a_file_one_wins(cluster):
    def create(number):
        options = {"headers": {"If-None-Match": "*"}, "content": content(number, 1000)}
        return cluster.http("PUT", "coordinator", "/v1/files/b", **options)

    absent = cluster.http("PUT", "coordinator", "/v1/files/b", headers={"If-Match": "*"})
    assert absent.status_code == 412
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(create, range(4)))
    statuses = [answer.status_code for answer in answers]
    assert sorted(statuses) == [200, 412, 412, 412]
    data = content(statuses.index(200), 1000)
    assert answers[statuses.index(200)].headers["ETag"] == f'"{hashlib.sha256(data).hexdigest()}"'
    audit(cluster, {"a": OLD, "b": data})


@pytest.mark.parametrize(("node", "path"), [("coordinator", "/v1/files/a"), ("1-2", "/files/a")])
def test_a_read_honours_its_preconditions(cluster, node, path):
    def status(**headers):
        fields = {name.replace("_", "-"): value for name, value in headers.items()}
        return cluster.http("GET", node, path, user_token(cluster.token), fields).status_code

    assert [status(If_Match=TAG), status(If_None_Match=TAG)] == [200, 304]
    assert status(If_Match='"stale"', Range="bytes=100-") == 412


def test_a_password_alone_changes_nothing(cluster):
    options = {"token": "", "auth": ("me", cluster.token), "content": NEW}
    refused = cluster.http("PUT", "coordinator", "/v1/files/a", **options)
    assert (refused.status_code, "X-Requested-With" in refused.text) == (403, True)
    audit(cluster, {"a": OLD})


def test_a_date_is_not_used_again_after_a_recovery(cluster):
    def store(data):
        path = "/v1/files/gone?modified=1500000000"
        return cluster.http("PUT", "coordinator", path, content=data).headers["Last-Modified"]

    seen = store(b"first")
    cluster.client.remove("gone")
    cluster.kill("coordinator")
    shutil.rmtree(cluster.folder / "coordinator")
    cluster.start("coordinator")
    cluster.client.recover()
    revive(cluster)
    assert store(b"other") != seen
