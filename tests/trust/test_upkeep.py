"""What a cluster mends with no command."""

import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime
from itertools import pairwise

import pytest

from codedcache.coding.store import Store
from tests.cluster.harness import eventually, vanish
from tests.trust.audit import audit, delivered, shard_paths, slot_of
from tests.trust.faults import (
    BLOCK,
    BRISK,
    DAMAGES,
    SMALL,
    cluster_in,
    command,
    flip,
    killing,
    revive,
    stalling,
    whole_again,
    wipe,
)

pytestmark = pytest.mark.extra

SIZE = 3 * BLOCK
REBUILD = "/rebuild "


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("upkeep")
    with cluster_in(folder, upkeep={"settle": 0.5}, proxied=["A", "B"], heartbeat=0.1) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    """Three rows, under the usual weekly scrub."""
    revive(running)
    running.empty()
    running.files = running.put(dict.fromkeys("abcdef", SIZE))
    return running


def restart(cluster, **settings):
    cluster.kill("coordinator")
    cluster.start("coordinator", **settings)
    revive(cluster)


def placement(cluster):
    return cluster.http("GET", "coordinator", "/v1/placement").json()


def healed_rows(cluster, since=0):
    return re.findall(r"Healed row (\d+) on server (\w)", cluster.log("coordinator")[since:])


def test_wiped_servers_are_healed_and_that_shows(cluster):
    before = cluster.client.status().upkeep.healed_bytes
    wipe(cluster, "A", "Q")
    with stalling(cluster, "A", REBUILD) as reached:
        revive(cluster)
        assert reached.wait(60)
        status = cluster.client.status()
        assert (status.short_rows, cluster.metric("short_rows")) == (3, 3)
        assert [work.kind for work in status.activity] == ["heal"]
        assert "Rows short of protection: 3." in command(cluster, "status").stdout
    whole_again(cluster)
    audit(cluster, cluster.files)
    assert cluster.client.status().upkeep.healed_bytes - before == 6 * SIZE
    assert cluster.metric("healed_bytes_total") - before == 6 * SIZE


def test_a_folder_that_is_emptied_under_a_running_server_is_healed(cluster):
    paths = [path for (_, server), path in shard_paths(cluster).items() if server == "P"]
    vanish(cluster.folder / "P")
    eventually(lambda: all(path.exists() for path in paths))
    audit(cluster, cluster.files)


def test_damage_that_a_read_meets_is_healed(cluster):
    path = shard_paths(cluster)[slot_of(cluster, "a")]
    flip(path, BLOCK)
    delivered(cluster, cluster.files, {1: "a"}, down=["P"])
    eventually(lambda: path.read_bytes() == cluster.files["a"])
    whole_again(cluster)


def test_the_row_with_the_least_protection_goes_first(cluster):
    paths, last = shard_paths(cluster), max(slot_of(cluster, name)[0] for name in "abcdef")
    cluster.kill("coordinator")
    for (row, server), path in paths.items():
        if server == "P" or (row, server) == (last, "Q"):
            path.unlink()
    since = len(cluster.log("coordinator"))
    revive(cluster)
    whole_again(cluster)
    assert healed_rows(cluster, since)[0][0] == str(last)
    audit(cluster, cluster.files)


def test_healing_resumes_after_a_restart(cluster):
    wipe(cluster, "A")
    since = len(cluster.log("coordinator"))
    with killing(cluster, "coordinator", "A", REBUILD, 2):
        cluster.start("A", wait=False)
        eventually(lambda: "coordinator" not in cluster.processes)
    revive(cluster)
    whole_again(cluster)
    audit(cluster, cluster.files)
    rows = healed_rows(cluster, since)
    assert len(rows) == len(set(rows)) >= 2


def test_scrubbing_goes_round_and_what_it_finds_is_healed(cluster):
    paths = shard_paths(cluster)
    sound = {path: path.read_bytes() for path in paths.values()}
    shards = sorted(key for key in paths if key[1] in "BQ")
    for key, damage in zip(shards, DAMAGES.values(), strict=True):
        damage(paths[key], BLOCK)
    began = time.time()
    restart(cluster, **BRISK)
    eventually(lambda: (cluster.client.status().upkeep.last_scrub or 0) > began + 1)
    whole_again(cluster)
    assert {path: path.read_bytes() for path in paths.values()} == sound
    assert not cluster.client.scrub().damage
    restart(cluster)
    assert cluster.client.status().upkeep.last_scrub > began


def test_a_round_of_scrubbing_resumes_where_it_was(tmp_path):
    with cluster_in(tmp_path, Store(1, 0), users=[], proxied=["A"]) as cluster:
        cluster.put({f"file {number}": 1000 for number in range(300)})
        cluster.kill("coordinator")
        with killing(cluster, "coordinator", "A", "POST /v1/scrub", 2):
            cluster.start("coordinator", wait=False, upkeep="on")
            eventually(lambda: "coordinator" not in cluster.processes)
        cluster.start("coordinator", upkeep="on")
        eventually(lambda: cluster.client.status().upkeep.last_scrub)
        # The first batch had 256 objects.
        assert cluster.metric("scrubbed_bytes_total") == 44 * 1000


def test_changed_rows_are_placed_under_the_last_settings_also_after_a_restart(cluster):
    first = cluster.client.place(t=1, weights={"a": 5})
    restart(cluster, settle=3600)
    cluster.client.remove("a")
    del cluster.files["a"]
    cluster.files |= cluster.put({"b": SIZE + 1, "g": SIZE, "h": SIZE})
    assert cluster.client.status().upkeep.placing_awaits == "a still catalogue"
    assert (placement(cluster)["id"], cluster.metric("placement_outdated")) == (first.id, 1)
    restart(cluster)
    eventually(lambda: (p := placement(cluster))["id"] != first.id and len(p["cache_bytes"]) == 2)
    assert [(layer["t"], layer["profiles"]) for layer in placement(cluster)["layers"]] == [(1, 2)]
    report = delivered(cluster, cluster.files, {1: "g"}, scheme="uncoded")
    assert report.users["1"].received_bytes == pytest.approx(SIZE / 2, rel=0.01)


def test_outside_the_quiet_hours_it_heals_but_neither_places_nor_scrubs(cluster):
    first, hour = cluster.client.place(t=1), datetime.now().hour
    restart(cluster, **BRISK, quiet_hours=f"{(hour + 2) % 24}-{(hour + 4) % 24}")
    cluster.files |= cluster.put({"g": SIZE})
    wipe(cluster, "B")
    revive(cluster)
    whole_again(cluster)
    assert cluster.client.status().upkeep.placing_awaits == "the quiet hours"
    assert (placement(cluster)["id"], cluster.metric("scrubbed_bytes_total")) == (first.id, 0)
    restart(cluster, **BRISK, quiet_hours=f"{(hour - 1) % 24}-{(hour + 2) % 24}")
    eventually(lambda: placement(cluster)["id"] != first.id)
    eventually(lambda: cluster.metric("scrubbed_bytes_total"))
    restart(cluster)


def test_while_requests_flow_upkeep_gives_way(tmp_path):
    options = {"upkeep": {"settle": 0}, "proxied": ["B", "P"], "heartbeat": 0.1}
    with cluster_in(tmp_path, SMALL, **options) as cluster:
        files = cluster.put({"a": 6 << 20, "b": 6 << 20})
        first, asked = cluster.client.place(t=1), []

        def pauses_of_a_heal():
            """Between the rebuild's reads of B, each of which takes a tenth of a second."""
            wipe(cluster, "A")
            del asked[:]
            revive(cluster)
            whole_again(cluster)
            return sorted(later - earlier for earlier, later in pairwise(asked))

        def note(chunk):
            if b"GET /v1/objects/" in chunk[:200]:
                asked.append(time.monotonic())
                time.sleep(0.1)

        cluster.proxies["B"].on_request = note
        assert len(pauses_of_a_heal()) == 5
        with reading_on(cluster, "b"):
            # A sleep cannot be shorter than it was meant to be, however busy the machine is.
            assert pauses_of_a_heal()[0] >= 1
            files |= cluster.put({"c": SIZE})
            eventually(lambda: (now := placement(cluster))["id"] != first.id and now["cache_bytes"])
        audit(cluster, files)


@contextmanager
def reading_on(cluster, name):
    """One delivery after another."""
    stop = threading.Event()

    def read():
        for _ in range(1000):
            cluster.client.deliver({1: name})
            if stop.wait(0.1):
                return

    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit(read)
        try:
            yield
        finally:
            stop.set()
            reader.result()


def test_with_upkeep_off_nothing_is_mended(cluster):
    restart(cluster, upkeep="off", **BRISK)
    wipe(cluster, "A")
    revive(cluster)
    assert "Upkeep is off" in command(cluster, "status").stdout
    assert cluster.client.heal("A").rebuilt == 3
    restart(cluster)
