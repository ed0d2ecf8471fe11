"""The bound on what a user's node keeps."""

from codedcache.checksums import CHECKSUM, blocks_in
from codedcache.coding.store import Store
from tests.cluster.harness import Cluster, eventually
from tests.trust.audit import delivered

SIZE = 300_000


def saved(cluster, user=1):
    folder = cluster.user_folder(user) / "downloads"
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


def test_keep_bounds_the_downloads_and_the_oldest_go_first(tmp_path):
    settings = {"1": {"keep": 3 * SIZE + blocks_in(SIZE) * CHECKSUM}}
    with Cluster(tmp_path, Store(1, 0), users=["1"], node_options=settings) as cluster:
        for number in range(12):
            name = f"round {number:02}/film"
            delivered(cluster, cluster.put({name: SIZE}), {1: name})
            cluster.client.remove(name)
            if number == 6:
                cluster.kill("1")
                cluster.start("1")
        latest = [f"round {n:02}{part}" for n in (9, 10, 11) for part in ("", "/film")]
        eventually(lambda: saved(cluster) == latest)
        # What is read shares the bound.
        files = cluster.put({"read": SIZE})
        assert cluster.http("GET", "1", "/files/read").content == files["read"]
        eventually(lambda: saved(cluster) == latest[2:])


def test_the_latest_delivery_can_be_collected_whatever_its_size(tmp_path):
    with Cluster(
        tmp_path, Store(1, 0), users=["1-2"], node_options={"1-2": {"keep": 0}}
    ) as cluster:
        files = cluster.put(dict.fromkeys("abc", SIZE))
        report = cluster.client.deliver([(1, "a"), (1, "b"), (2, "c")])
        for outcome in report.users.values():
            cluster.client.collect(outcome, tmp_path / "collected")
            assert (tmp_path / "collected").read_bytes() == files[outcome.file]
        delivered(cluster, files, {1: "c"})
        eventually(lambda: (saved(cluster, 1), saved(cluster, 2)) == (["c"], ["c"]))


def test_a_stale_download_makes_way_for_a_file_or_a_folder_of_its_name(tmp_path):
    settings = {"1": {"keep": 3 * SIZE}}
    with Cluster(tmp_path, Store(1, 0), users=["1"], node_options=settings) as cluster:
        delivered(cluster, cluster.put({"oldest": SIZE}), {1: "oldest"})
        for name in ("a", "a/b/c", "a/b", "a"):
            files = cluster.put({name: SIZE})
            outcome = cluster.client.deliver({1: name}).users["1"]
            assert outcome.verified, outcome.error
            assert cluster.downloaded(1, name) == files[name]
            cluster.client.remove(name)
        # Had the stale ones still counted, the oldest would have been dropped.
        assert saved(cluster) == ["a", "oldest"]
