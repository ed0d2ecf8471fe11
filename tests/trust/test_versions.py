"""Nodes of different releases: each side says so, and `status` lists the node."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager

import pytest

from codedcache.coding.store import Store
from codedcache.web.app import VERSION
from tests.cluster.harness import CODEDCACHE, eventually
from tests.deploy.engine import ROOT
from tests.trust.faults import cluster_in, named

URL = "http://127.0.0.1:9"
"""A node of another release is never called."""
RELEASES = {1: "283f489", 2: "8b11741"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("versions"), Store(1, 0)) as cluster:
        yield cluster


def refusal(user, version):
    return f"The coordinator runs codedcache {VERSION}, and user {user} runs {version}; upgrade"


@pytest.mark.parametrize(
    ("user", "fields", "version"),
    [
        ("11", {"url": URL}, "0.1.0"),
        ("12", {"urls": [URL]}, "0.1.0"),
        ("13", {"urls": [URL], "version": "9.0.0", "progress": "of a new kind"}, "9.0.0"),
    ],
    ids=["release 1", "release 2", "a later one"],
)
def test_a_heartbeat_of_another_release_is_refused_and_listed(cluster, user, fields, version):
    beat = {"role": "user", "name": user, "boot": "0", "cluster": None, **fields}
    answer = cluster.http("POST", "coordinator", "/v1/nodes", json=beat)
    assert answer.status_code == 409
    assert refusal(user, version) in answer.json()["detail"]
    (node,) = (node for node in cluster.client.status().nodes if node.name == user)
    assert (node.up, node.version, node.problem) == (False, version, answer.json()["detail"])
    assert refusal(user, version) in cluster.log("coordinator")


def test_a_node_that_differs_only_by_fixes_is_admitted(cluster):
    version = ".".join([*VERSION.split(".")[:2], "99"])
    beat = {"role": "relay", "name": "other", "boot": "0", "cluster": None, "urls": [URL]}
    answer = cluster.http("POST", "coordinator", "/v1/nodes", json=beat | {"version": version})
    assert answer.json()["version"] == VERSION


def test_status_shows_each_version(cluster):
    printed = subprocess.check_output([CODEDCACHE, "status"], env=cluster.environment(), text=True)
    lines = {line.split()[0]: line for line in printed.splitlines()}
    assert all(VERSION in lines[name] for name in ("Cluster", "A", "relay", "1"))


@contextmanager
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
    command = [sys.executable, "-c", "from codedcache_cli.main import main; main()", "serve"]
    command += [*arguments, "--data-dir", folder / "data"]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, env=environment, stderr=log) as process,
    ):
        try:
            yield (folder / "log").read_text
        finally:
            process.kill()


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
        cause = f"The coordinator runs codedcache 0.1.0, and the relay runs {VERSION}; upgrade"
        eventually(lambda: cause in cluster.log("relay")[since:])
    cluster.start("coordinator")
