"""Clusters that earlier releases stored."""

import re
import tarfile
from itertools import product

import pytest

from codedcache.disk import FORMAT
from tests.cluster.harness import eventually
from tests.trust.audit import audit, delivered
from tests.trust.faults import cluster_in, wipe
from tests.trust.stored.make import FILES, HERE, files_of, store_of

ARCHIVES = sorted(HERE.glob("*.tar.xz"))


def test_every_format_has_an_archive():
    formats = {int(archive.name.split("-")[0]) for archive in ARCHIVES}
    assert formats == set(range(1, FORMAT + 1))


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda archive: archive.name)
def test_a_stored_cluster_opens_with_its_caches_and_its_records(archive, tmp_path):
    with tarfile.open(archive) as tar:
        tar.extractall(tmp_path, filter="data")
    names = list(files := files_of(archive))
    with cluster_in(tmp_path, store_of(archive)) as cluster:
        assert not cluster.client.scrub().damage
        audit(cluster, files)
        for user in (1, 2):
            eventually(lambda user=user: f"User {user} fetched 0 bytes" in cluster.log("1-2"))
        for user, name in product((1, 2), names):
            outcome = delivered(cluster, files, {user: name}, scheme="uncoded").users[str(user)]
            # Half of each file comes from the stored cache.
            assert outcome.received_bytes == pytest.approx(len(files[name]) / 2, rel=0.02)
        report = delivered(cluster, files, {1: names[0], 2: names[1]}, down=["A", "B"])
        assert not any(user.retries for user in report.users.values())
        assert not re.search("fetched [1-9]", cluster.log("1-2"))
        wipe(cluster, "coordinator")
        cluster.start("coordinator")
        eventually(lambda: all(node.url for node in cluster.client.status().nodes))
        cluster.client.recover()
        audit(cluster, files)


def test_upkeep_keeps_the_caches_of_release_1_within_their_size(tmp_path):
    archive = HERE / "1-raid-whole.tar.xz"
    with tarfile.open(archive) as tar:
        tar.extractall(tmp_path, filter="data")
    with cluster_in(tmp_path, store_of(archive), upkeep={"settle": 0}) as cluster:

        def placement():
            return cluster.http("GET", "coordinator", "/v1/placement").json()

        before = placement()
        files = FILES | cluster.put({"added": 50_000})
        eventually(
            lambda: (now := placement())["id"] != before["id"] and len(now["cache_bytes"]) == 2
        )
        assert 0.8 < placement()["cache_bytes"]["1"] / before["cache_bytes"]["1"] <= 1
        delivered(cluster, files, {1: "added"})
