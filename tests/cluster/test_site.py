"""`serve site` among real processes: its copy of the catalogue, its line, and being cut off."""

import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from math import comb

import pytest

from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, ForbiddenError, UsageError
from tests.cluster.harness import Cluster, content, eventually
from tests.trust.faults import cluster_in, stalling

MIB = 1 << 20


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    options = {"site": True, "proxied": ["coordinator", "A", "B", "P", "Q"]}
    with cluster_in(tmp_path_factory.mktemp("site"), users=["1-2", "3"], **options) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    return renewed(shared)


def renewed(cluster):
    """The cluster with every node running, an empty library, and its site connected."""
    for name in cluster.roles.keys() - cluster.processes.keys():
        cluster.start(name, wait=False)
    eventually(lambda: connected(cluster))
    for name in cluster.roles:
        cluster.wait_for(name)
    cluster.empty()
    return cluster


def connected(cluster):
    try:
        with cluster.at_site() as site:
            return site.status().healthy
    except CodedCacheError:
        return False


def listed(cluster):
    answer = cluster.http("GET", "site", "/v1/files")
    return {f["name"]: f for f in answer.json()} if answer.is_success else None


def in_step(cluster):
    expected = {file.name: file.model_dump() for file in cluster.client.files()}
    eventually(lambda: listed(cluster) == expected)


def stored(cluster, sizes):
    files = cluster.put(sizes)
    in_step(cluster)
    return files


def read(cluster, user, name, **options):
    return cluster.http("GET", "3" if user == 3 else "1-2", f"/files/{name}?user={user}", **options)


def restart(cluster, *names):
    for name in names:
        cluster.kill(name)
    for name in names:
        cluster.start(name, wait=False)


@contextmanager
def feed_lost(cluster):
    """Nothing that the origin's coordinator says gets through, and nobody is told."""
    back, proxy = threading.Event(), cluster.proxies["coordinator"]
    proxy.tamper = lambda chunk: back.wait(120) and chunk
    try:
        eventually(lambda: not connected(cluster))
        yield
    finally:
        proxy.tamper = None
        back.set()


def test_the_copy_follows_every_kind_of_change(cluster):
    files = stored(cluster, {"a": 70_000, "dir/b": 10, "c": 0})
    cluster.client.put("a", content("other", 200_000))
    cluster.client.remove("c")
    cluster.http("PATCH", "coordinator", "/v1/files/dir/b", json={"weight": 7})
    in_step(cluster)
    assert read(cluster, 1, "a").content == content("other", 200_000)
    assert read(cluster, 3, "dir/b").content == files["dir/b"]
    assert read(cluster, 1, "c").status_code == 404


@pytest.mark.extra
def test_place_and_status_at_the_origin_take_in_the_site(cluster):
    """It waits for the site's next regular report, which takes a third of its patience."""
    files = stored(cluster, {"a": 3 * MIB, "b": 3 * MIB})
    report = cluster.client.place(t=1)
    assert (report.missed, sorted(report.sites["site"].cache_bytes)) == ({}, ["1", "2", "3"])
    assert sum(sent.payload_bytes for sent in report.servers.values()) == pytest.approx(
        6 * MIB, 0.01
    )
    assert read(cluster, 2, "a").content == files["a"]
    (site,) = eventually(
        lambda: [s for s in cluster.client.status().sites if s.read_bytes >= 3 * MIB]
    )
    assert (site.name, site.up, [node.up for node in site.nodes]) == ("site", True, [True] * 3)
    assert site.round_trip > 0
    assert (
        'codedcache_site_up{site="site"} 1.0' in cluster.http("GET", "coordinator", "/metrics").text
    )
    with pytest.raises(UsageError, match="t = 9 is out of range"):
        cluster.client.place(t=9)


def test_a_site_changes_nothing_of_the_store(cluster):
    with cluster.at_site() as site:
        for change in (lambda: site.put("a", b"x"), site.place, site.scrub, site.recover):
            with pytest.raises(ForbiddenError, match="at the origin"):
                change()


@pytest.mark.parametrize("harm", ["lost", "damaged", "old", "wrong", "foreign"])
def test_a_copy_that_cannot_be_trusted_is_replaced(cluster, tmp_path, harm):
    folder = cluster.folder / "site"
    stored(cluster, {"a": 100, "b": 100, "c": 100})
    cluster.kill("site")
    files = cluster.put({"a": 200, "d": 300})
    cluster.client.remove("b")
    if harm in ("lost", "damaged"):
        for path in folder.glob("catalogue.sqlite*"):
            path.unlink()
    if harm == "damaged":
        (folder / "catalogue.sqlite").write_bytes(content("junk", 9000))
    if harm in ("wrong", "foreign"):
        with closing(sqlite3.connect(folder / "catalogue.sqlite")) as sql, sql:
            sql.execute("UPDATE names SET name = 'renamed' WHERE name = 'c'")
            sql.execute("INSERT INTO rows VALUES (900, 9000, 9000)")
            sql.execute("INSERT INTO names VALUES (900, 0, 'stray', 0, '', 1, 0, 0)")
            sql.execute("INSERT INTO contents VALUES (900, 0, 0, '', '[]', '')")
    if harm == "foreign":
        state = folder / "origin.json"
        state.write_text(state.read_text().replace(cluster.client.status().cluster, "0" * 12))
    cluster.start("site")
    in_step(cluster)
    cluster.wait_for("3")
    assert read(cluster, 3, "a").content == files["a"]


def test_cut_off_it_serves_what_it_has_through_restarts_and_refuses_the_rest(cluster):
    files = stored(cluster, {"kept": 2 * MIB, "spooled": 2 * MIB, "half": 2 * MIB, "unread": MIB})
    cluster.client.place(t=1)
    for user, name in [(3, "kept"), (1, "spooled"), (2, "spooled")]:
        assert read(cluster, user, name).content == files[name]
    assert read(cluster, 3, "half", headers={"Range": "bytes=0-99999"}).status_code == 206
    cluster.kill("coordinator")
    for restarted in (False, True):
        eventually(lambda: cluster.http("GET", "3", "/health/ready").is_success)
        assert (
            len(cluster.http("GET", "3", "/files/", headers={"Accept": "application/json"}).json())
            == 4
        )
        assert read(cluster, 3, "kept").content == files["kept"]
        for user, name in [(3, "unread"), (3, "half"), (1, "unread")]:
            refusal = read(cluster, user, name)
            assert (refusal.status_code, refusal.json()["node"]) == (503, "origin")
            assert "cut off from the origin since" in refusal.text
        if not restarted:
            for name in ("site", "3"):
                cluster.processes[name].terminate()
                cluster.processes[name].join()
            restart(cluster, "site", "3")
    assert read(cluster, 3, "spooled").content == files["spooled"]


def test_a_file_that_is_cached_whole_needs_no_line(cluster):
    files = stored(cluster, {"a": MIB})
    cluster.client.place(t=3)
    with feed_lost(cluster):
        assert read(cluster, 2, "a").content == files["a"]


def test_a_read_under_way_goes_on_when_the_line_returns(cluster):
    film = stored(cluster, {"film": 40 * MIB})["film"]
    with cluster.reading("3", "/files/film") as response, ThreadPoolExecutor() as pool:
        with feed_lost(cluster):
            body = pool.submit(response.read)
            with cluster.at_site() as site:
                eventually(lambda: [r.state for r in site.traffic().requests] == ["held"])
        assert body.result() == film


def test_the_origin_keeps_a_replaced_file_while_the_site_reads_it(cluster):
    film, objects = stored(cluster, {"film": 40 * MIB})["film"], cluster.folder / "A" / "objects"
    with cluster.reading("3", "/files/film") as response:
        cluster.client.remove("film")
        in_step(cluster)
        stored(cluster, {"later": 100})
        assert response.read() == film
    cluster.client.remove("later")
    eventually(lambda: not any(objects.iterdir()))


@pytest.mark.extra
def test_a_site_that_was_away_carries_out_the_place_that_it_missed(cluster):
    stored(cluster, {"a": MIB})
    cluster.kill("site")
    eventually(lambda: not cluster.client.status().sites[0].up)
    report = cluster.client.place(t=2)
    assert report.missed == {"site": "The site is cut off."}
    cluster.start("site")
    placed = eventually(lambda: cluster.http("GET", "coordinator", "/v1/placement").json()["sites"])
    assert (placed["site"]["layers"][0]["t"], len(placed["site"]["cache_bytes"])) == (2, 3)


def test_a_second_site_of_the_same_name_is_refused(cluster):
    cluster.roles["twin"] = "site"
    try:
        cluster.start("twin", wait=False, name="site")
        eventually(lambda: "already connected; give --name" in cluster.log("twin"))
    finally:
        cluster.kill("twin")
        del cluster.roles["twin"]
        shutil.rmtree(cluster.folder / "twin")


@pytest.mark.parametrize("down", ["", "BC"])
def test_the_line_carries_the_single_servers_rate_for_whole_files(tmp_path, down):
    """K = 8 and t = 2 give R_C = 56/28. The site's own count is of what it has received."""
    size, options = comb(8, 2) * 8192, {"coordinator": {"site_link": "100Mbit"}}
    with Cluster(tmp_path, Store(), ["1-8"], site=True, node_options=options) as cluster:
        files = stored(cluster, {f"file-{n}": size for n in range(1, 9)})
        cluster.client.place(t=2)
        with cluster.at_site() as site:
            for name in down:
                cluster.kill(name)
            before = site.status().sites[0].line_bytes
            report = site.deliver(dict(enumerate(files, 1)), down=list(down))
            assert site.status().sites[0].line_bytes - before == 2 * size
        sent = report.servers.values()
        assert sum(each.payload_bytes - each.internal_bytes for each in sent) == 2 * size
        assert sum(each.internal_bytes for each in sent) >= 3 * 36 * 8192
        for user, (name, data) in enumerate(files.items(), 1):
            assert cluster.downloaded(user, name) == data


@pytest.mark.parametrize("code", ["raid", "msr"])
def test_a_lone_read_that_helpers_share_with_its_home_crosses_the_line_once(tmp_path, code):
    options = {"coordinator": {"site_link": "100Mbit", "link": "20Mbit"}}
    with Cluster(tmp_path, Store(code=code), ["1"], site=True, node_options=options) as cluster:
        files = stored(cluster, {"a": 3 * MIB, "b": 2 * MIB, "c": 3 * MIB})
        assert cluster.http("GET", "1", "/files/a").content == files["a"]
        with cluster.at_site() as site:
            assert site.status().sites[0].line_bytes == 3 * MIB
        assert cluster.metric("internal_bytes_total", "P") > 0


def test_a_lone_read_whose_home_is_down_crosses_the_line_once(tmp_path):
    options = {"coordinator": {"site_link": "100Mbit", "patience": 2}}
    with Cluster(tmp_path, Store(code="msr"), ["1"], site=True, node_options=options) as cluster:
        files = stored(cluster, {"a": 3 * MIB, "b": 2 * MIB, "c": 3 * MIB})
        cluster.kill("A")
        with cluster.at_site() as site:
            eventually(lambda: not site.status().nodes[0].up)
            assert cluster.http("GET", "1", "/files/a").content == files["a"]
            assert site.status().sites[0].line_bytes == 3 * MIB


@pytest.mark.extra
def test_a_firewall_that_forgets_idle_flows_holds_nothing_up(tmp_path):
    """The patience is longer than the test may take, so no dead connection is waited out."""
    behind = ["coordinator", "A", "B", "P", "Q"]
    with cluster_in(tmp_path, site=True, proxied=behind, patience=3600) as cluster:
        files = stored(cluster, {"a": MIB, "b": MIB})
        assert read(cluster, 1, "a").content == files["a"]
        for proxy in cluster.proxies.values():
            proxy.forgets = 20
        time.sleep(22)
        assert not cluster.client.place(t=1).missed
        assert read(cluster, 2, "b").content == files["b"]


def test_a_user_that_nobody_can_reach_is_filled_and_served(tmp_path):
    options = {"1": {"advertise": "http://127.0.0.1:1"}}
    with cluster_in(tmp_path, users=["1", "2"], node_options=options) as cluster:
        files = cluster.put({"a": 100_000})
        assert not cluster.client.place(t=1).missed
        assert cluster.client.deliver({1: "a"}).users["1"].verified
        assert cluster.downloaded(1, "a") == files["a"]


def test_what_a_user_says_of_the_servers_does_not_stop_an_upload(tmp_path):
    with cluster_in(tmp_path, proxied=["P", "Q"]) as cluster:
        cluster.put({"a": 100})
        with stalling(cluster, "P", "/health/live"), stalling(cluster, "Q", "/health/live"):
            for server, kind in [
                ("P", "UnavailableError"),
                ("Q", "UnavailableError"),
                ("A", "ShardError"),
            ]:
                order = {"user": 1, "file": "a"}
                request = cluster.http("POST", "coordinator", "/v1/requests", json=order).json()[
                    "id"
                ]
                problem = {"error": kind, "detail": "Made up.", "node": server, "row": 1}
                outcome = {"reached": 0, "received_bytes": 0, "problem": problem}
                path = f"/v1/requests/{request}/outcome"
                assert cluster.http("POST", "coordinator", path, json=outcome).is_success
            assert cluster.client.status().healthy
            cluster.put({"b": 100})


def test_a_user_of_the_origin_needs_a_relay(tmp_path):
    with cluster_in(tmp_path, users=["1"]) as cluster:
        cluster.kill("1")
        cluster.start("1", wait=False, relay=None)
        eventually(lambda: "--relay (CODEDCACHE_RELAY) is needed" in cluster.log("1"))
