"""Nodes that hang or restart while a delivery is under way."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.cluster.harness import eventually
from tests.trust.audit import audit, delivered
from tests.trust.faults import at_step, cluster_in, killing, paused, revive, stalling

pytestmark = pytest.mark.extra

SIZE = 3_500_000
"""Several stripes, so that a fault can come after the first."""
PATIENCE = 5
BUNDLE = "GET /v1/bundles/"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stalls")
    with cluster_in(folder, users=["1", "2"], proxied=["A"]) as cluster:
        cluster.files = cluster.put({"a": SIZE, "b": SIZE})
        cluster.client.place(t=1)
        yield cluster


@pytest.fixture
def cluster(running):
    revive(running)
    return running


@contextmanager
def restarted(cluster, node, **settings):
    cluster.kill(node)
    cluster.start(node, **settings)
    revive(cluster)
    try:
        yield
    finally:
        cluster.kill(node)


def test_a_server_that_takes_the_plan_and_sends_nothing_is_routed_around(cluster):
    with restarted(cluster, "relay", patience=PATIENCE), stalling(cluster, "A", BUNDLE):
        report = delivered(cluster, cluster.files, {1: "a", 2: "b"}, scheme="direct")
    assert report.users["1"].retries == ["Node A does not answer: it timed out."]


def test_frozen_nodes_fail_only_the_work_that_needs_them(cluster):
    versions = cluster.files["a"], cluster.files["a"][::-1]
    cluster.files["a"] = versions[1]
    with restarted(cluster, "coordinator", patience=PATIENCE):
        with paused(cluster, "A", "2"), ThreadPoolExecutor(1) as pool:
            upload = pool.submit(cluster.client.put, "a", cluster.files["a"])
            report = cluster.client.deliver({1: "a", 2: "b"})
            assert upload.result().size == SIZE
        assert report.users["1"].verified
        assert cluster.downloaded(1, "a") in versions
        assert not report.users["2"].verified
        assert report.servers["A"].payload_bytes == 0
    revive(cluster)
    assert cluster.client.heal("A").rebuilt == 1
    audit(cluster, cluster.files)


def test_a_slow_user_delays_nobody_else(cluster):
    saved = cluster.user_folder(1) / "downloads" / "a"
    saved.unlink(missing_ok=True)
    with ThreadPoolExecutor(1) as pool:
        with paused(cluster, "2"):
            delivery = pool.submit(delivered, cluster, cluster.files, {1: "a", 2: "b"})
            eventually(saved.exists)
            assert not cluster.client.deliveries()[0].finished
        assert not any(user.retries for user in delivery.result().users.values())


def test_a_user_that_dies_fails_only_its_own_request(cluster):
    with killing(cluster, "2", "A", BUNDLE):
        report = cluster.client.deliver({1: "a", 2: "b"}, scheme="direct")
    assert (report.users["1"].verified, report.users["1"].retries) == (True, [])
    assert report.users["2"].error == "Node 2 has stopped answering."


def test_a_relay_that_restarts_costs_only_a_retry(cluster):
    def restart():
        cluster.kill("relay")
        cluster.start("relay", wait=False)

    with at_step(cluster, "A", BUNDLE, restart, 2) as reached:
        report = delivered(cluster, cluster.files, {1: "a", 2: "b"}, scheme="direct")
    assert reached.is_set()
    assert not any(user.retries for user in report.users.values())


def test_a_server_that_restarts_and_forgets_the_plan_costs_only_a_retry(cluster):
    def restart():
        cluster.kill("A")
        cluster.start("A", wait=False)

    with at_step(cluster, "A", BUNDLE, restart, 2) as reached:
        delivered(cluster, cluster.files, {1: "a", 2: "b"}, scheme="direct")
    assert reached.is_set()


def test_a_stream_goes_on_when_its_server_dies(cluster, tmp_path):
    # Otherwise it depends on the measured speeds whether A is asked for a second piece.
    with (
        restarted(cluster, "coordinator", favour="traffic"),
        killing(cluster, "A", "A", "GET /v1/pieces/", 2),
    ):
        cluster.client.get("a", tmp_path / "a")
    assert (tmp_path / "a").read_bytes() == cluster.files["a"]


def test_a_delivery_serves_the_version_that_it_found(cluster):
    with ThreadPoolExecutor(1) as pool:
        with stalling(cluster, "A", BUNDLE) as reached:
            delivery = pool.submit(delivered, cluster, dict(cluster.files), {1: "a", 2: "b"})
            assert reached.wait(60)
            cluster.files |= cluster.put({"a": SIZE - 1})
        delivery.result()
    audit(cluster, cluster.files)
