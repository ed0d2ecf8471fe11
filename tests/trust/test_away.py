"""Changes and placements while servers are away."""

import pytest

from codedcache.coding.store import Store
from codedcache.errors import UnavailableError
from tests.cluster.harness import content, eventually
from tests.trust.audit import audit, delivered, shard_paths, slot_of
from tests.trust.faults import BLOCK, cluster_in, flip, revive, whole_again, wipe

pytestmark = pytest.mark.extra

SIZE = 150_000
STORES = {
    "whole": Store(3, 2),
    "striped msr": Store(2, 2, "msr", "striped"),
    "whole msr": pytest.param(Store(3, 2, "msr"), marks=pytest.mark.slow),
    "striped": pytest.param(Store(3, 2, "raid", "striped"), marks=pytest.mark.slow),
}


@pytest.fixture(scope="module", params=STORES.values(), ids=STORES)
def running(request, tmp_path_factory):
    options = {"upkeep": {"settle": 3600}, "heartbeat": 0.1}
    with cluster_in(tmp_path_factory.mktemp("away"), request.param, ["1-3"], **options) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    revive(running)
    running.empty()
    running.files = running.put({"a": SIZE, "b": SIZE - 40_000, "c": SIZE + 77})
    whole_again(running)
    return running


def units(cluster):
    paths = (path for user in (1, 2, 3) for path in cluster.user_folder(user).glob("cache/*"))
    return {path: path.read_bytes() for path in paths}


@pytest.mark.parametrize(("away", "next_loss"), ["AP", "PB", "QA"])
def test_changes_go_on_survive_one_more_loss_and_are_caught_up(cluster, away, next_loss):
    files = cluster.files
    cluster.kill(away)
    files |= cluster.put({"a": SIZE + 1, "b": 5_300_000, "new": SIZE, "empty": 0})
    cluster.client.remove("c")
    del files["c"]
    rows = {row for row, server in shard_paths(cluster) if server == away}
    assert cluster.client.status().short_rows == len(rows) > 0
    wipe(cluster, next_loss)
    delivered(cluster, files, {1: "a", 2: "b", 3: "new"})
    revive(cluster)
    whole_again(cluster)
    audit(cluster, files)


def test_a_change_that_could_not_survive_one_more_loss_is_refused(cluster):
    for server in "AQ":
        cluster.kill(server)
    with pytest.raises(UnavailableError, match="Nothing was changed"):
        cluster.client.put("a", content("new", SIZE))
    if cluster.store.layout == "whole":
        with pytest.raises(UnavailableError, match=r"\bQ\b"):
            cluster.client.remove("b")
    revive(cluster)
    audit(cluster, cluster.files)


@pytest.mark.parametrize("scheme", ["auto", "elimination"])
@pytest.mark.parametrize("lost", ["AB", "BP"])
def test_a_placement_reads_around_lost_servers(cluster, scheme, lost):
    cluster.client.place(t=1, scheme=scheme)
    from_homes = units(cluster)
    for path in from_homes:
        path.unlink()
    for server in lost:
        cluster.kill(server)
    report = cluster.client.place(t=1, scheme=scheme)
    assert (report.missed, len(report.cache_bytes)) == ({}, 3)
    assert units(cluster) == from_homes


def test_a_refill_reads_around_a_lost_server_and_a_damaged_shard(cluster):
    cluster.client.place(t=1)
    before = units(cluster)
    cluster.kill("B")
    flip(shard_paths(cluster)[slot_of(cluster, "a")], 5)
    wipe(cluster, "1-3")
    cluster.start("1-3")
    eventually(lambda: units(cluster) == before)


def test_with_one_parity_a_new_file_avoids_the_rows_of_a_server_that_is_away(tmp_path):
    with cluster_in(tmp_path, Store(3, 1), upkeep={}) as cluster:
        files = cluster.put({"a": BLOCK, "b": BLOCK})
        cluster.kill("A")
        cluster.client.place(t=1)
        files |= cluster.put({"c": BLOCK})
        assert slot_of(cluster, "c")[0] != slot_of(cluster, "a")[0]
        with pytest.raises(UnavailableError, match="down: A"):
            cluster.client.put("b", b"in a row that already lacks A")
        wipe(cluster, home := slot_of(cluster, "c")[1])
        cluster.start(home)
        eventually(lambda: cluster.client.status().upkeep.healed_bytes)
        assert shard_paths(cluster)[slot_of(cluster, "c")].exists()
        delivered(cluster, files, {1: "c"})
        revive(cluster)
        audit(cluster, files)
