"""Bytes that change on a server's disk."""

import shutil

import pytest

from codedcache.coding.store import Store
from codedcache.errors import DamageError
from tests.cluster.harness import content, vanish
from tests.trust.audit import audit, delivered, shard_paths
from tests.trust.faults import BLOCK, DAMAGES, checksums_of, cluster_in, flip, problem_of

SIZE = 3 * BLOCK + 500


@pytest.fixture(scope="module", params=["raid", pytest.param("msr", marks=pytest.mark.slow)])
def running(request, tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("damage"), Store(2, 2, request.param)) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    """One row, whose shards are in `shards` by server."""
    running.empty()
    running.files = running.put({"a": SIZE, "b": SIZE})
    running.shards = {server: path for (_, server), path in shard_paths(running).items()}
    return running


def found(cluster):
    report = cluster.client.scrub()
    assert not report.unchecked
    return sorted((damage.server, damage.file) for damage in report.damage)


def heal(cluster, servers):
    for server in servers:
        assert not cluster.client.heal(server).lost
    assert not found(cluster)
    assert cluster.client.status().healthy
    audit(cluster, cluster.files)


@pytest.mark.parametrize("kind", DAMAGES)
def test_a_damaged_block_is_not_served_and_not_built_upon(cluster, kind):
    cluster.client.place(t=1)
    for server in "AP":
        DAMAGES[kind](cluster.shards[server], BLOCK)
    report = delivered(cluster, cluster.files, {1: "a", 2: "b"}, scheme="direct")
    assert "heal A" in report.users["1"].retries[0]
    assert "heal A" in problem_of(cluster, "A")
    assert found(cluster) == [("A", "a"), ("P", None)]
    heal(cluster, "AP")


def test_a_shard_that_has_grown_is_cut_back(cluster):
    with cluster.shards["B"].open("ab") as file:
        file.write(b"more")
    assert found(cluster) == [("B", "b")]
    heal(cluster, "B")


def test_a_shard_cannot_pass_for_another_nor_a_block_for_another(cluster):
    a, b = cluster.shards["A"], cluster.shards["B"]
    shutil.copy(b, a)
    shutil.copy(checksums_of(b), checksums_of(a))
    for path, size in ((b, BLOCK), (checksums_of(b), 8)):
        data = path.read_bytes()
        path.write_bytes(data[size : 2 * size] + data[:size] + data[2 * size :])
    assert found(cluster) == [("A", "a"), ("B", "b")]
    heal(cluster, "AB")


def test_every_server_can_be_damaged_at_once_in_different_blocks(cluster):
    for block, server in enumerate("ABPQ"):
        flip(cluster.shards[server], block * BLOCK)
    assert len(found(cluster)) == 4
    heal(cluster, "ABPQ")


def test_the_cheap_repair_does_not_use_a_damaged_helper(tmp_path):
    with cluster_in(tmp_path, Store(2, 2, "msr"), users=[]) as cluster:
        cluster.files = cluster.put({"a": SIZE, "b": SIZE})
        for (_, server), path in shard_paths(cluster).items():
            if server in "AQ":
                flip(path, BLOCK)
        heal(cluster, "AQ")


def test_a_block_that_is_damaged_past_the_parity_is_reported_and_never_made_up(cluster):
    for server in "APQ":
        flip(cluster.shards[server], BLOCK)
    before = cluster.shards["A"].read_bytes()
    report = cluster.client.deliver({1: "a", 2: "b"})
    assert [user.verified for user in report.users.values()] == [False, True]
    (lost,) = cluster.client.heal("A").lost
    assert (lost.file, "those on P, Q are damaged" in lost.detail) == ("a", True)
    assert cluster.shards["A"].read_bytes() == before
    assert not cluster.client.status().healthy


@pytest.mark.parametrize("server", ["A", "P"])
@pytest.mark.parametrize("change", ["replace", "delete"])
def test_a_change_does_not_carry_damage_into_the_new_parity(cluster, server, change):
    flip(cluster.shards[server], BLOCK)
    if change == "replace":
        cluster.files |= cluster.put({"a": SIZE + 1})
    else:
        cluster.client.remove("a")
        del cluster.files["a"]
    heal(cluster, "")


def test_a_change_that_has_no_sound_source_for_its_parity_is_refused(cluster):
    for server in "AB":
        flip(cluster.shards[server], BLOCK)
    with pytest.raises(DamageError):
        cluster.client.put("a", content("new", SIZE))
    heal(cluster, "AB")


def test_a_damaged_record_is_found_and_written_again(cluster):
    (record,) = (cluster.folder / "Q" / "rows").iterdir()
    sound = record.read_bytes()
    flip(record, 100)
    assert found(cluster) == [("Q", None)]
    heal(cluster, "Q")
    assert record.read_bytes() == sound


def test_a_folder_that_is_emptied_under_a_running_server_is_rebuilt(cluster):
    for part in ("objects", "checksums", "rows", "staging"):
        vanish(cluster.folder / "B" / part)
    delivered(cluster, cluster.files, {1: "b"})
    heal(cluster, "B")
