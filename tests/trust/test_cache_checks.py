"""Faults that come while a restarted user's cache is being checked."""

import pytest

from tests.cluster.harness import eventually
from tests.trust.faults import cluster_in, flip, stalling

pytestmark = pytest.mark.extra


@pytest.fixture
def cluster(tmp_path):
    """User 2 holds the placement, and has been killed."""
    with cluster_in(tmp_path, users=["1", "2"], proxied=["coordinator"]) as cluster:
        cluster.files = cluster.put({"file": 200_000})
        cluster.client.place(t=1)
        cluster.kill("2")
        yield cluster


def holders(cluster):
    return cluster.http("GET", "coordinator", "/v1/placement").json()["cache_bytes"].keys()


def test_a_user_that_dies_during_the_check_keeps_its_holding(cluster):
    with stalling(cluster, "coordinator", "GET /v1/fills/") as checking:
        cluster.start("2")
        assert checking.wait(60)
        cluster.kill("2")
    eventually(lambda: "User 2 could not refill" in cluster.log("coordinator"))
    assert holders(cluster) == {"1", "2"}


def test_damage_that_a_read_finds_before_the_check_has_reported_is_mended(cluster):
    (unit,) = cluster.user_folder(2).glob("cache/*")
    before = unit.read_bytes()
    with stalling(cluster, "coordinator", "POST /v1/commands/") as reporting:
        cluster.start("2")
        assert reporting.wait(60)
        flip(unit, 5)
        assert cluster.http("GET", "2", "/files/file").content == cluster.files["file"]
        assert holders(cluster) == {"1"}
    eventually(lambda: "2" in holders(cluster))
    assert unit.read_bytes() == before
