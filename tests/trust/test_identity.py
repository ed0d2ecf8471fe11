"""Two nodes with one name, and nodes that would advertise an address that does not reach them."""

import multiprocessing.forkserver
import socket
import subprocess
from contextlib import contextmanager

import httpx
import pytest

from benchmarks.namespaces import Namespaces
from codedcache.coding.store import Store
from codedcache.errors import UsageError
from codedcache.web.addresses import checked_url
from tests.cluster.harness import CODEDCACHE, eventually
from tests.trust.audit import audit, delivered
from tests.trust.disks import needs_root
from tests.trust.faults import cluster_in, named, problem_of, refusal_of, revive, whole_again


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("identity"), upkeep={}, heartbeat=0.1) as cluster:
        cluster.files = cluster.put({"a": 5000, "b": 5000})
        yield cluster


@pytest.fixture
def cluster(running):
    revive(running)
    return running


@contextmanager
def twin(cluster, role, name, folder):
    """A second process, which the cluster calls `twin`."""
    cluster.roles["twin"] = role
    cluster.start("twin", wait=False, name=name, data_dir=folder)
    try:
        yield
    finally:
        cluster.kill("twin")
        del cluster.roles["twin"]


def url_of(cluster, name):
    return next(node.url for node in cluster.client.status().nodes if node.name == name)


@pytest.mark.extra
def test_a_second_server_of_one_name_is_refused_while_the_first_lives(cluster, tmp_path):
    with twin(cluster, "storage", "A", tmp_path):
        assert f"Node A is already running at {cluster.url('A')}" in refusal_of(cluster, "twin")
        for _ in range(5):
            assert (url_of(cluster, "A"), problem_of(cluster, "A")) == (cluster.url("A"), None)
            delivered(cluster, cluster.files, {1: "a"}, down=["P", "Q"])
        cluster.kill("coordinator")
        cluster.start("coordinator")
        assert eventually(lambda: url_of(cluster, "A")) == cluster.url("A")
        assert not list(tmp_path.glob("objects/*"))
        cluster.kill("A")
        eventually(lambda: url_of(cluster, "A") == cluster.url("twin"))
        eventually(lambda: list(tmp_path.glob("objects/*")))
    revive(cluster)
    whole_again(cluster)
    audit(cluster, cluster.files)


def test_a_user_whose_number_is_taken_is_refused(cluster, tmp_path):
    with twin(cluster, "user", "2-3", tmp_path):
        assert "Node 1-2 is already running" in refusal_of(cluster, "twin")
        assert url_of(cluster, "2") == cluster.url("1-2")
        assert cluster.client.deliver({2: "a"}).users["2"].verified


def test_two_relays_of_one_name_are_both_listed(cluster, tmp_path):
    def relays():
        return [node.url for node in cluster.client.status().nodes if node.role == "relay"]

    with twin(cluster, "relay", "relay", tmp_path):
        eventually(lambda: relays() == [cluster.url("relay"), cluster.url("twin")])
        delivered(cluster, cluster.files, {1: "b"})


def test_an_address_at_which_another_node_answers_is_not_used(cluster):
    cluster.kill("B")
    cluster.start("B", wait=False, advertise=cluster.url("Q"))
    named(cluster, "B", f"cannot reach node B at {cluster.url('Q')}")
    assert "--advertise" in refusal_of(cluster, "B")
    delivered(cluster, cluster.files, {1: "b"})
    cluster.kill("B")


@pytest.mark.parametrize("host", ["0.0.0.0", "0", "0.0", "[::]", "[::0]", "[0:0:0:0:0:0:0:0]"])
def test_no_spelling_of_a_wildcard_is_advertised(host):
    with pytest.raises(UsageError, match="wildcard"):
        checked_url(f"http://{host}:8000", "--advertise")


def test_a_url_may_have_a_path_and_nothing_more():
    assert checked_url("https://hub/é/a%20b/", "--relay") == "https://hub/%C3%A9/a%20b"
    for url in ("hub/a", "http:///a", "http://me@hub/a", "http://hub/a?b", "http://hub/a//b"):
        with pytest.raises(UsageError, match="give a URL"):
            checked_url(url, "--relay")


@pytest.mark.extra
@needs_root
@pytest.mark.parametrize("host", ["0.0.0.0", "0", "::", "127.0.0.1"])
def test_a_node_on_another_machine_advertises_where_it_can_be_reached(tmp_path, host):
    """The machines all have this one's name, which leads none of them to another."""
    if host == "::" and not socket.has_dualstack_ipv6():
        pytest.skip("there is no IPv6 here")
    # Started later, the fork server would stay in a namespace, with every later test's nodes.
    multiprocessing.forkserver.ensure_running()
    network = Namespaces(["coordinator", "relay", "A", "1-2"])
    with network.made(), cluster_in(tmp_path, Store(1, 0), network=network, patience=6) as cluster:
        cluster.kill("A")
        options = ["--name", "A", "--data-dir", tmp_path / "A", "--host", host, "--port", "8001"]
        command = [*network.prefix("A"), CODEDCACHE, "serve", "storage", *options]
        command += ["--coordinator", cluster.url("coordinator")]
        with subprocess.Popen(command, env=cluster.environment()) as process:
            try:
                if host == "127.0.0.1":
                    named(cluster, "A", "cannot reach node A at http://127.0.0.1:8001")
                    return
                url = f"http://{network.addresses['A']}:8001"
                eventually(lambda: url_of(cluster, "A") == url)
                assert httpx.get(f"{url}/health/live", trust_env=False).is_success
                delivered(cluster, cluster.put({"a": 5000}), {1: "a"})
            finally:
                process.kill()
