"""What the limits admit works together, on real processes."""

import json
import sqlite3
from contextlib import closing

import pytest

from codedcache.coding.store import Store
from codedcache.limits import MAX_FILE_BYTES
from tests.cluster.harness import content, eventually
from tests.trust.audit import query, records_are_current, shard_paths
from tests.trust.faults import cluster_in, named, problem_of, wipe

PAGE_FILE = 24 << 30
"""A file whose block checksums fill one page of a record."""


def lose_catalogue(cluster):
    wipe(cluster, "coordinator")
    cluster.start("coordinator")
    for server in cluster.store.names:
        named(cluster, server, "codedcache recover")


def enlarge(cluster, sizes):
    """Make the catalogue believe that files have these sizes, and return their new checksums.

    The shards stay small, since only the records are of interest.
    """
    cluster.kill("coordinator")
    sums = {name: content(name, -(-size // 65536) * 8) for name, size in sizes.items()}
    with closing(sqlite3.connect(cluster.folder / "coordinator" / "catalogue.sqlite")) as sql, sql:
        for name, size in sizes.items():
            values = size, sums[name], name
            slot = "(row, position) = (SELECT row, position FROM names WHERE name = ?)"
            sql.execute(f"UPDATE contents SET size = ?, checksums = ? WHERE {slot}", values)
            sql.execute("UPDATE names SET size = ? WHERE name = ?", values[::2])
        sql.execute("UPDATE rows SET version = version + 100, revision = revision + 100")
    cluster.start("coordinator")
    return sums


@pytest.mark.parametrize(
    "sizes",
    [
        pytest.param([PAGE_FILE + 1, 1, 2 << 16, PAGE_FILE - (1 << 16)], id="pages"),
        pytest.param([100 << 30] * 4, id="384GiB", marks=pytest.mark.extra),
        pytest.param([MAX_FILE_BYTES] * 4, id="largest", marks=pytest.mark.extra),
    ],
)
def test_a_row_of_huge_files_is_recorded_collected_and_recovered(tmp_path, sizes):
    names = ["a", ',"checksums":["b', "c", "d"]
    with cluster_in(tmp_path, Store(4, 1), users=()) as cluster:
        cluster.put(dict.fromkeys(names, 100))
        (stray := tmp_path / "A" / "objects" / ("ab" * 16)).write_bytes(b"garbage")
        sums = enlarge(cluster, dict(zip(names, sizes, strict=True)))
        eventually(lambda: records_are_current(cluster) and not stray.exists(), 300)
        eventually(lambda: cluster.client.status().healthy)
        shards = shard_paths(cluster)
        lose_catalogue(cluster)
        assert cluster.client.recover().files == 4
        same = (
            dict(query(cluster, "SELECT name, checksums FROM names NATURAL JOIN contents")) == sums
        )
        assert same
        assert shard_paths(cluster) == shards
        assert all(path.exists() for path in shards.values())


@pytest.mark.extra
def test_a_file_whose_records_are_all_lost_outlives_a_recovery(tmp_path):
    with cluster_in(tmp_path, users=()) as cluster:
        files = cluster.put({"a": 100, "b": 100, "c": 70_000})
        cluster.kill("coordinator")
        for record in tmp_path.glob("*/rows/2.*"):
            record.write_bytes(record.read_bytes()[:-1])
        lose_catalogue(cluster)
        assert cluster.client.recover().files == 2
        eventually(lambda: len(cluster.client.status().upkeep.problems) == 3)
        assert "not account for (1)" in cluster.client.status().upkeep.problems[0]
        assert [path.read_bytes() for path in tmp_path.glob("A/unclaimed/*")] == [files["c"]]


def test_a_server_that_cannot_take_a_record_makes_the_store_unhealthy(tmp_path):
    with cluster_in(tmp_path, users=()) as cluster:
        (blocked := tmp_path / "Q" / "rows" / "1.1").mkdir(parents=True)
        cluster.put({"a": 100})
        assert not cluster.client.status().healthy
        assert "Could not" in problem_of(cluster, "Q")
        blocked.rmdir()
        eventually(lambda: cluster.client.status().healthy and records_are_current(cluster))


def test_an_empty_server_learns_the_recovered_cluster_before_it_is_healed(tmp_path):
    # Its heartbeats are rare, so the heal comes before the next one.
    with cluster_in(tmp_path, users=(), node_options={"Q": {"heartbeat": 1}}) as cluster:
        cluster.put({"a": 100})
        wipe(cluster, "Q", "coordinator")
        cluster.start("coordinator")
        cluster.start("Q")
        recovered = cluster.client.recover().cluster
        assert not cluster.client.heal("Q").lost
        assert json.loads((tmp_path / "Q" / "node.json").read_text())["cluster"] == recovered
