"""Tokens, TLS, and where the relay and the servers will connect."""

import re

import httpx
import pytest
import trustme

from codedcache.client import Client
from codedcache.errors import UnavailableError
from codedcache.tokens import new_token, user_token
from tests.cluster.harness import eventually
from tests.cluster.proxy import Proxy
from tests.trust.audit import audit, delivered
from tests.trust.faults import cluster_in, revive, wipe

NODES = ["coordinator", "A", "relay", "1-2"]
OPEN = {"/health/live", "/health/ready"}
REQUESTING = {
    "coordinator": {
        "/v1/deliveries",
        "/v1/enrolments",
        "/v1/requests",
        "/v1/requests/{request}/culprits",
        "/v1/requests/{request}/outcome",
        "/v1/requests/{request}/progress",
        "/v1/nodes",
        "/v1/commands/{boot}/{command}",
        "/v1/sites/{site}/feed",
        "/v1/sites/{site}/report",
    },
    "A": {"/v1/jobs/{job}"},
}
"""All that the users' token may POST or PUT to."""
FOR_OPERATORS = "/v1/(?!bundles|pieces|counts)"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("access")) as cluster:
        cluster.files = cluster.put({"a": 5000, "b": 5000})
        yield cluster


def routes(cluster, node):
    """Each route in the node's own description, which needs no token, with a path that fits it."""
    paths = cluster.http("GET", node, "/openapi.json", token="").json()["paths"]
    assert len(paths) > len(OPEN) + 1
    return [
        (method.upper(), route, re.sub("{.*?}", "a", route))
        for route, methods in paths.items()
        for method in methods
    ]


@pytest.mark.parametrize("node", NODES)
def test_every_route_but_health_needs_a_token(cluster, node):
    secret = cluster.token if node in NODES[:2] else user_token(cluster.token)
    for method, route, path in routes(cluster, node):
        for token in ("", new_token(), user_token(new_token()), secret[:-1], secret + "0"):
            status = cluster.http(method, node, path, token=token).status_code
            assert status == (200 if route in OPEN else 401), (method, route)
    audit(cluster, cluster.files)


@pytest.mark.parametrize("node", NODES)
def test_the_users_token_may_only_request_and_fetch(cluster, node):
    for method, route, path in routes(cluster, node):
        reading = method in ("GET", "HEAD") and not (node == "A" and re.match(FOR_OPERATORS, route))
        allowed = reading or (method in ("POST", "PUT") and route in REQUESTING.get(node, ()))
        status = cluster.http(method, node, path, token=user_token(cluster.token)).status_code
        assert (status == 403) != allowed, (method, route)
        assert status != 401
    audit(cluster, cluster.files)


@pytest.mark.parametrize("node", NODES[:2])
def test_the_operators_token_opens_every_route(cluster, node):
    for method, route, path in routes(cluster, node):
        status = cluster.http(method, node, path.replace("files/a", "files/other")).status_code
        assert status not in (401, 403), (method, route)


def test_the_users_token_gets_a_file(cluster, tmp_path):
    with Client(cluster.url("coordinator"), user_token(cluster.token)) as client:
        assert client.deliver({1: "a"}).users["1"].verified
        client.get("b", tmp_path / "b")
    assert (tmp_path / "b").read_bytes() == cluster.files["b"]


def test_a_token_can_come_from_a_file(cluster, tmp_path):
    (tmp_path / "token").write_text(cluster.token + "\r\n", encoding="utf-8-sig")
    cluster.kill("B")
    cluster.start("B", token=None, token_file=tmp_path / "token")
    delivered(cluster, cluster.files, {1: "b"}, down=["P", "Q"])


def test_no_token_reaches_a_log_or_a_data_folder(cluster):
    wrong = new_token()
    cluster.kill("Q")
    cluster.start("Q", wait=False, token=wrong)
    eventually(lambda: "token is missing or wrong" in cluster.log("Q"))
    cluster.kill("Q")
    revive(cluster)
    for node in NODES:
        cluster.http("GET", node, f"/v1/nothing?token={cluster.token}", token=wrong)
    cluster.client.place(t=1)
    delivered(cluster, cluster.files, {1: "a", 2: "b"})
    written = b"".join(path.read_bytes() for path in cluster.folder.rglob("*") if path.is_file())
    assert b"Delivering 2 requests" in written
    for token in (cluster.token, user_token(cluster.token), wrong):
        assert token.encode() not in written


def test_nodes_connect_only_to_the_clusters_own_servers(cluster):
    stranger, heard = Proxy(cluster.ports["B"]), []
    stranger.on_request = heard.append
    try:
        beat = {"role": "storage", "name": "A", "urls": [stranger.url], "boot": "", "cluster": None}
        users = user_token(cluster.token)
        assert cluster.http("POST", "coordinator", "/v1/nodes", users, json=beat).status_code == 403
        for server, status in (("C", 404), (stranger.url.removeprefix("http://"), 400)):
            path = f"/v1/servers/{server}/bundles/{'0' * 12}/0/0"
            assert cluster.http("GET", "relay", path).status_code == status
        source = {"server": 1, "url": stranger.url, "object": {"id": "0" * 32, "size": 1}}
        order = {"id": "1" * 32, "store": {"data_servers": 2}, "size": 1, "sources": [source]}
        answer = cluster.http("POST", "P", "/v1/objects/update", json={"orders": [order]})
        assert answer.status_code == 403
        assert not heard
    finally:
        stranger.close()


def test_a_cluster_works_over_tls_and_checks_certificates(tmp_path):
    authority, stranger = trustme.CA(), trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    blobs = {
        "tls_ca": authority.cert_pem,
        "tls_cert": issued.cert_chain_pems[0],
        "tls_key": issued.private_key_pem,
    }
    for name, blob in {**blobs, "stranger": stranger.cert_pem}.items():
        blob.write_to_path(tmp_path / name)
    with cluster_in(tmp_path / "cluster", **{name: tmp_path / name for name in blobs}) as cluster:
        assert all(node.url.startswith("https://") for node in cluster.client.status().nodes)
        files = cluster.put({"a": 300_000, "b": 300_000})
        cluster.client.place(t=1)
        delivered(cluster, files, {1: "a", 2: "b"})
        cluster.client.get("a", tmp_path / "a")
        assert (tmp_path / "a").read_bytes() == files["a"]
        wipe(cluster, "A")
        revive(cluster)
        cluster.client.heal("A")
        audit(cluster, files)
        with pytest.raises(httpx.TransportError):
            httpx.get(f"http://127.0.0.1:{cluster.ports['A']}/health/live", trust_env=False)
        with (
            Client(cluster.url("coordinator"), cluster.token, ca=tmp_path / "stranger") as client,
            pytest.raises(UnavailableError, match="CERTIFICATE_VERIFY_FAILED"),
        ):
            client.files()
        cluster.kill("B")
        cluster.start("B", wait=False, tls_ca=tmp_path / "stranger")
        eventually(lambda: "certificate is not trusted" in cluster.log("B"))
