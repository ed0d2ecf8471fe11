"""Nodes of different releases: they work together, or each side says which to upgrade."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager

import httpx
import pytest

from codedcache import client
from codedcache.coding.store import Store
from codedcache.errors import ConflictError
from codedcache.tokens import user_token
from codedcache.web.app import VERSION
from codedcache.wire.api import SiteStatus
from codedcache.wire.versions import PROTOCOL
from tests.cluster.harness import CODEDCACHE, eventually, reserved_port
from tests.deploy.engine import ROOT
from tests.trust.faults import cluster_in, named

URL = "http://127.0.0.1:9"
"""A node of another release is never called."""
LATER = {"version": "9.0.0", "protocol": PROTOCOL + 1}
RELEASES = {1: "283f489", 2: "8b11741"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("versions"), Store(1, 0)) as cluster:
        yield cluster


def refusal(user, version):
    return f"Upgrade user {user}, since user {user} speaks protocol 0 (codedcache {version}) and"


@pytest.mark.parametrize(
    ("user", "fields", "version", "advice"),
    [
        ("11", {"url": URL}, "0.1.0", refusal(11, "0.1.0")),
        ("12", {"urls": [URL]}, "0.1.0", refusal(12, "0.1.0")),
        (
            "13",
            {"urls": [URL], **LATER, "progress": "of a new kind"},
            "9.0.0",
            "Upgrade the coordinator,",
        ),
    ],
    ids=["release 1", "release 2", "a later one"],
)
def test_a_heartbeat_of_another_release_is_refused_and_listed(
    cluster, user, fields, version, advice
):
    beat = {"role": "user", "name": user, "boot": "0", "cluster": None, **fields}
    answer = cluster.http("POST", "coordinator", "/v1/nodes", json=beat)
    assert answer.status_code == 409
    assert answer.json()["detail"].startswith(advice)
    (node,) = (node for node in cluster.client.status().nodes if node.name == user)
    assert (node.up, node.version, node.problem) == (False, version, answer.json()["detail"])
    assert node.problem in cluster.log("coordinator")


def test_another_release_of_the_same_protocol_is_admitted(cluster):
    beat = {"role": "relay", "name": "other", "boot": "0", "cluster": None, "urls": [URL]}
    beat |= {"version": "9.0.0", "protocol": PROTOCOL, "a new field": 1}
    assert cluster.http("POST", "coordinator", "/v1/nodes", json=beat).json()["version"] == VERSION


def site_named(cluster, name):
    listed = (site for site in cluster.client.status().sites if site.name == name)
    return next(listed, SiteStatus(name=name, up=False, last_heard=0))


@pytest.mark.parametrize(("protocol", "older"), [(0, "site far"), (PROTOCOL + 1, "the origin")])
def test_a_site_of_another_protocol_is_refused_and_listed(cluster, protocol, older):
    body = {"version": "9.0.0", "protocol": protocol, "boot": "0", "buckets": "of a new kind"}
    headers = {"Codedcache-Protocol": str(protocol)}
    answer = cluster.http("POST", "coordinator", "/v1/sites/far/feed", json=body, headers=headers)
    assert answer.status_code == 409
    assert answer.json()["detail"].startswith(f"Upgrade {older}, since")
    site = site_named(cluster, "far")
    assert (site.up, site.version, site.problem) == (False, "9.0.0", answer.json()["detail"])


@pytest.mark.parametrize(
    ("node", "title"),
    [
        ("coordinator", "the coordinator"),
        ("A", "server A"),
        ("relay", "the relay"),
        ("1-2", "user 1-2"),
    ],
)
def test_every_node_judges_the_protocol_of_a_call(cluster, node, title):
    def ask(protocol):
        return cluster.http("GET", node, "/metrics", headers={"Codedcache-Protocol": str(protocol)})

    assert ask(PROTOCOL).status_code == 200
    assert ask(PROTOCOL + 1).json()["detail"].startswith(f"Upgrade {title}, since")
    assert ask(0).json()["detail"].startswith("Upgrade the caller, since")
    assert "must be a whole number" in ask("one").json()["detail"]


def test_a_command_states_its_protocol_where_a_route_is_not_public(cluster, monkeypatch):
    monkeypatch.setitem(client._VERSIONED, "Codedcache-Protocol", "0")
    with pytest.raises(ConflictError, match="Upgrade the caller"):
        cluster.client._have([(1, None)])


def test_status_shows_each_version(cluster):
    printed = subprocess.check_output([CODEDCACHE, "status"], env=cluster.environment(), text=True)
    lines = {line.split()[0]: line for line in printed.splitlines()}
    assert all(VERSION in lines[name] for name in ("Cluster", "A", "relay", "1"))


@contextmanager
def serving(folder, environment, preamble, *arguments):
    """A node that runs some Python first. Yields a function that reads its log."""
    script = f"{preamble}\nfrom codedcache_cli.main import main; main()"
    command = [sys.executable, "-c", script, "serve", *arguments, "--data-dir", folder / "data"]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, env=environment, stderr=log) as process,
    ):
        try:
            yield (folder / "log").read_text
        finally:
            process.kill()


def later(protocol, folder, cluster, *arguments):
    """A node of this code that takes itself for release 9.0.0, with this protocol."""
    preamble = (
        f"import codedcache.wire.versions as v; v.PROTOCOL = {protocol}\n"
        "import codedcache.web.app as a; a.VERSION = '9.0.0'"
    )
    folder.mkdir()
    return serving(folder, cluster.environment(), preamble, *arguments)


@pytest.mark.extra
def test_a_site_and_a_user_of_other_releases_serve_a_file(cluster, tmp_path):
    data = cluster.put({"film": 300_000})["film"]
    with reserved_port() as port, reserved_port() as user_port:
        site = "site", "--name=new", f"--port={port}", f"--coordinator={cluster.url('coordinator')}"
        user = "user", f"--port={user_port}", f"--coordinator=http://127.0.0.1:{port}"
        with (
            later(PROTOCOL, tmp_path / "site", cluster, *site),
            serving(tmp_path, cluster.environment(), "", *user),
        ):
            eventually(lambda: any(n.up for n in site_named(cluster, "new").nodes))
            assert site_named(cluster, "new").version == "9.0.0"
            url = f"http://127.0.0.1:{user_port}/files/film"
            assert httpx.get(url, auth=("", user_token(cluster.token)), timeout=60).content == data


@pytest.mark.extra
def test_a_site_of_a_later_protocol_logs_that_the_origin_must_be_upgraded(cluster, tmp_path):
    site = "site", "--name=early", f"--coordinator={cluster.url('coordinator')}"
    with later(PROTOCOL + 1, tmp_path / "site", cluster, *site) as log:
        eventually(lambda: "Upgrade the origin, since" in log())


def released(number, folder, cluster, *arguments):
    """A node that runs an earlier release, out of this repository's history. Yields its log."""
    wanted = ["git", "archive", RELEASES[number], "shared", "services", "cli"]
    archive = subprocess.run(wanted, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy has no history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    roots = [folder / "shared", folder / "cli", *folder.glob("services/*")]
    environment = cluster.environment() | {"PYTHONPATH": os.pathsep.join(map(str, roots))}
    return serving(folder, environment, "", *arguments)


@pytest.mark.extra
@pytest.mark.parametrize("number", RELEASES)
def test_a_node_of_an_earlier_release_logs_the_cause(cluster, tmp_path, number):
    user = str(20 + number)
    options = ["--name", user, "--coordinator", cluster.url("coordinator")]
    options += ["--relay", cluster.url("relay")]
    with released(number, tmp_path, cluster, "user", *options) as log:
        eventually(lambda: refusal(user, "0.1.0") in log())
        named(cluster, user, refusal(user, "0.1.0"))


@pytest.mark.extra
@pytest.mark.parametrize("number", RELEASES)
def test_a_node_logs_that_its_coordinator_is_of_an_earlier_release(cluster, tmp_path, number):
    since, port = len(cluster.log("relay")), str(cluster.ports["coordinator"])
    cluster.kill("coordinator")
    with released(number, tmp_path, cluster, "coordinator", "--port", port):
        cause = (
            "Upgrade the coordinator, since the coordinator speaks protocol 0 (codedcache 0.1.0)"
        )
        eventually(lambda: cause in cluster.log("relay")[since:])
    cluster.start("coordinator")
