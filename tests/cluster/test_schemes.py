"""Each scheme's load, counted at the servers' sockets."""

import csv
import shutil
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import pytest

from codedcache.coding.store import Store
from tests.cluster.harness import Cluster, eventually

KIB = 1 << 10


@contextmanager
def stocked(folder, store, users, files, size):
    with Cluster(folder, store, users=[f"1-{users}"], patience=120) as cluster:
        cluster.files = cluster.put({f"file-{number:02}": size for number in range(files)})
        yield cluster
    shutil.rmtree(folder)


def deliver(cluster, slots, scheme, **options):
    report = cluster.client.deliver(dict(enumerate(slots, 1)), scheme=scheme, **options)
    for user in report.users.values():
        assert (user.error, user.retries) == (None, [])
        same = cluster.downloaded(user.user, user.file) == cluster.files[user.file]
        assert same
    return report


def slots_for(counts):
    return [
        f"{home}{row + 1}"
        for home, count in zip("ABCD", counts, strict=False)
        for row in range(count)
    ]


def on_disk(cluster, user):
    return sum(path.stat().st_size for path in (cluster.user_folder(user) / "cache").iterdir())


def test_the_papers_example(tmp_path):
    with stocked(tmp_path, Store(2, 1), 6, 8, 120 * KIB) as cluster:
        slots = ["A1", "A2", "A3", "B4", "B1", "B2"]
        cluster.client.place(t=3)
        paired = deliver(cluster, slots, "pairing")
        assert paired.peak_load == pytest.approx(2 / 5, rel=0.01)
        assert paired.notes["delta"] == pytest.approx(3 / 15)
        assert deliver(cluster, slots, "split").peak_load == pytest.approx(3 / 8, rel=0.01)
        assert deliver(cluster, slots, "rotate").peak_load == pytest.approx(2 / 3 * 3 / 4, rel=0.01)
        cluster.client.place(t=2)
        assert deliver(cluster, slots, "pairing").peak_load == pytest.approx(4 / 3 / 2, rel=0.01)


@pytest.mark.parametrize("parity", [0, 1, 2])
def test_striping_divides_the_single_servers_load_among_all(tmp_path, parity):
    with stocked(tmp_path, Store(3, parity, layout="striped"), 4, 4, 360 * KIB) as cluster:
        slots = ["R1", "R2", "R3", "R4"]
        cluster.client.place(t=1)
        assert deliver(cluster, slots, "direct").peak_load == pytest.approx(
            1.5 / (3 + parity), rel=0.01
        )
        cluster.client.place(t=2, scheme="elimination")
        load = deliver(cluster, slots, "elimination").peak_load
        assert load == pytest.approx(4 * (4 - 2) / 4 / (3 + parity), rel=0.01)


@pytest.mark.extra
@pytest.mark.parametrize(("parity", "cache", "pairing"), [(0, 18 / 35, None), (2, 6 / 35, 0.4995)])
def test_fifteen_users_on_the_papers_schemes(tmp_path, parity, cache, pairing):
    size = 455 * KIB
    with stocked(tmp_path, Store(4, parity), 15, 12, size) as cluster:
        cluster.client.place(t=3, scheme="elimination")
        assert on_disk(cluster, 15) / size == pytest.approx(cache, rel=0.01)
        report = deliver(cluster, slots_for([3, 3, 3, 3]) + slots_for([1, 1, 1]), "elimination")
        loads = [sent.payload_bytes / size for sent in report.servers.values()]
        assert loads[:4] == pytest.approx([2.4] * 4, rel=0.01)
        assert max(loads) <= 2.4 * 1.01
        if pairing:
            cluster.files |= cluster.put({f"more-{number}": size for number in range(4)})
            cluster.client.place(t=3)
            slots = slots_for([4, 4, 4, 3])
            assert deliver(cluster, slots, "pairing").peak_load <= 3 * pairing * 1.01
            assert deliver(cluster, slots, "auto").peak_load == pytest.approx(1.21949, rel=0.015)


def test_msr_meets_the_lower_bound_when_all_ask_one_server(tmp_path):
    with stocked(tmp_path, Store(4, 2, "msr"), 8, 32, 168 * KIB) as cluster:
        cluster.client.place(t=2)
        report = deliver(cluster, slots_for([8]), "auto")
        assert report.peak_load == pytest.approx(2 / 3, rel=0.01)
        assert report.lower_bound == pytest.approx(2 / 3)


@pytest.mark.extra
def test_sixty_users_within_a_budget_and_one_who_joins_later(tmp_path):
    size = 128 * KIB
    with stocked(tmp_path, Store(), 60, 20, size) as cluster:
        cluster.client.place(cache="30%")
        assert max(on_disk(cluster, user) for user in range(1, 61)) <= 0.3 * 20 * size
        slots = slots_for([5] * 4) * 3
        report = deliver(cluster, slots, "auto")
        assert report.lower_bound <= report.peak_load < report.uncoded_load

        def caches():
            return {p: p.stat().st_mtime_ns for p in (tmp_path / "1-60").glob("*/cache/*")}

        before = caches()
        cluster.roles["61"] = "user"
        cluster.start("61")
        eventually(lambda: cluster.client.status().nodes[-1].stored_bytes)
        assert on_disk(cluster, 61) == on_disk(cluster, 1)
        assert caches() == before
        assert cluster.client.deliver({61: "A1", 1: "B2"}).users["61"].verified


def known_loads():
    """The known optima, gathered by the cluster that they need."""
    with (Path(__file__).parents[1] / "schemes" / "expected-loads.csv").open() as table:
        rows = list(csv.DictReader(table))

    def cluster_of(row):
        counts = [int(count) for count in row["requests_per_server"].split()]
        return len(counts), int(row["parity"]), row["code"], sum(counts)

    groups = groupby(sorted(rows, key=cluster_of), key=cluster_of)
    return [pytest.param(*key, list(group), id="-".join(map(str, key))) for key, group in groups]


@pytest.mark.slow
@pytest.mark.parametrize(("data_servers", "parity", "code", "users", "rows"), known_loads())
def test_split_reaches_every_known_optimum(tmp_path, data_servers, parity, code, users, rows):
    counts = [[int(count) for count in row["requests_per_server"].split()] for row in rows]
    files, size = data_servers * max(map(max, counts)), (32 if users == 15 else 4) << 20
    with stocked(tmp_path, Store(data_servers, parity, code), users, files, size) as cluster:
        for row, wanted in sorted(zip(rows, counts, strict=True), key=lambda pair: pair[0]["t"]):
            cluster.client.place(t=int(row["t"]))
            report = deliver(cluster, slots_for(wanted), "split", down=list(row["down"]))
            print(*row.values(), f"counted {report.peak_load:.5f}")
            assert report.peak_load == pytest.approx(float(row["split"]), rel=0.015), row
