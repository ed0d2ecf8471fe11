"""Caches that fill with what is read or pinned, on real processes and with nothing typed."""

import json
import socket
from datetime import datetime, timedelta

import pytest

from codedcache.coding.store import Store
from codedcache.errors import NotFoundError, UsageError
from tests.cluster.harness import eventually
from tests.trust.faults import cluster_in, command, wipe

SIZE = 256 << 10
ROOM = {"cache": 2 * SIZE + 16, "keep": 0}
"""For two files and their checksums."""


def learning(folder, users=("1", "2"), *, user=ROOM, coordinator=None, **options):
    settings = dict.fromkeys(users, user) | {"site": {"spool": 3 * SIZE // 2}}
    settings["coordinator"] = {"favour": "traffic", **(coordinator or {})}
    return cluster_in(folder, Store(2, 1), users, site=True, node_options=settings, **options)


def stored(cluster, names):
    files = cluster.put(dict.fromkeys(names, SIZE))
    eventually(lambda: all(cluster.http("GET", "site", f"/v1/files/{n}").is_success for n in files))
    cluster.files = getattr(cluster, "files", {}) | files


def read(cluster, user, names):
    """Returns what the servers sent meanwhile, in files."""
    before = sent(cluster)
    for name in names:
        assert cluster.http("GET", user, f"/files/{name}").content == cluster.files[name]
        eventually(lambda: not cluster.http("GET", "site", "/v1/status").json()["activity"])
    return (sent(cluster) - before) / SIZE


def sent(cluster):
    return sum(cluster.metric("payload_bytes_total", name) for name in cluster.store.names)


def held(cluster, user):
    layers = cluster.http("GET", "site", f"/v1/placement/users/{user}").json()
    return "".join(sorted(name for layer in layers for name in layer["files"]))


def test_the_most_read_files_are_cached_for_nothing_and_outlast_a_backup_and_a_restart(tmp_path):
    with learning(tmp_path) as cluster:
        stored(cluster, "abcdefgh")
        assert read(cluster, "1", "ghabab") == 6
        assert (held(cluster, 1), held(cluster, 2)) == ("ab", "ab")
        assert read(cluster, "2", "abab") == 0
        assert read(cluster, "1", "cdef") == 4
        listing = "/v1/files?most_read=2"
        counts = {f["name"]: f["reads"] for f in cluster.http("GET", "site", listing).json()}
        assert counts == pytest.approx({"a": 4, "b": 4}, rel=0.15)
        cluster.processes["site"].terminate()
        cluster.processes["site"].join()
        cluster.kill("site")
        cluster.start("site")
        for node in ("site", "coordinator"):
            eventually(
                lambda n=node: (
                    {f["name"]: f["reads"] for f in cluster.http("GET", n, listing).json()}
                    == counts
                )
            )
        cluster.wait_for("2")
        assert read(cluster, "2", "ab") == 0


@pytest.mark.extra
@pytest.mark.parametrize("store", [Store(2, 2), Store(3, 2, "msr", "striped")], ids=str)
def test_a_file_of_several_stripes_is_cached_from_the_spool_in_whole_or_in_part(tmp_path, store):
    size, settings = 20_000_003, {"1": {"cache": "32MiB"}, "2": {"cache": "11MiB"}}
    with cluster_in(tmp_path, store, list("12"), node_options=settings) as cluster:
        data = cluster.put({"film": size})["film"]
        assert cluster.http("GET", "1", "/files/film").content == data
        eventually(lambda: all(node.stored_bytes for node in cluster.client.status().nodes[-2:]))
        assert not any(cluster.metric("filled_bytes_total", name) for name in store.names)
        report = cluster.client.deliver({1: "film", 2: "film"}, scheme="uncoded")
        assert [(user.verified, user.retries) for user in report.users.values()] == [(True, [])] * 2
        assert report.users["1"].received_bytes == 0
        assert report.users["2"].received_bytes == pytest.approx(size - (11 << 20), rel=0.05)


@pytest.mark.extra
def test_a_download_that_a_crash_left_half_written_is_deleted_at_the_next_start(tmp_path):
    with cluster_in(tmp_path, users=["1"]) as cluster:
        cluster.kill("1")
        (left := cluster.user_folder(1) / "staging" / "half").parent.mkdir(
            parents=True, exist_ok=True
        )
        left.touch()
        cluster.start("1")
        assert not left.exists()


@pytest.mark.extra
def test_users_that_share_are_one_large_cache(tmp_path):
    with learning(tmp_path, list("123"), user=ROOM | {"share": "unlimited"}) as cluster:
        stored(cluster, "abcdef")
        assert read(cluster, "1", "abcdef") == 6
        assert sorted("".join(held(cluster, user) for user in (1, 2, 3))) == list("abcdef")
        assert read(cluster, "2", "abcdef") == 0


@pytest.mark.extra
@pytest.mark.parametrize("order", [{"t": 1}, {"cache": "50%"}])
def test_nothing_is_learnt_under_a_given_t_or_with_learning_off(tmp_path, order):
    off = {} if "t" in order else {"learn": "off"}
    with learning(tmp_path, user={"keep": 0}, coordinator=off, patience=6) as cluster:
        stored(cluster, "abcd")
        cluster.client.place(**order)
        before = cluster.http("GET", "site", "/v1/placement/users/1").json()
        read(cluster, "1", "aaaa")
        assert cluster.http("GET", "site", "/v1/placement/users/1").json() == before
        eventually(lambda: cluster.client.files("a")[0].reads > 3)


@pytest.mark.extra
def test_a_placement_gives_way_to_what_is_read_but_deliver_does_not_count(tmp_path):
    with learning(tmp_path, user={"keep": 0}) as cluster:
        stored(cluster, "abcd")
        cluster.client.place(cache="50%")
        with cluster.at_site() as site:
            for _ in range(3):
                site.deliver({1: "b"})
            assert site.files("b")[0].reads == 0
        read(cluster, "1", "aacd")
        assert read(cluster, "2", "a") == 0


@pytest.mark.extra
def test_a_weight_has_a_file_fetched_before_anyone_reads_it(tmp_path):
    with learning(tmp_path, coordinator={"settle": 0}) as cluster:
        stored(cluster, "abc")
        cluster.client.amend("b", weight=10)
        eventually(lambda: (held(cluster, 1), held(cluster, 2)) == ("b", "b"))


@pytest.mark.extra
def test_a_pinned_folder_arrives_once_and_stays_and_status_says_so(tmp_path):
    with learning(tmp_path, patience=6) as cluster:
        stored(cluster, "abc")
        read(cluster, "1", "aabb")
        assert "Pin next/: no file has such a name yet." in command(cluster, "pin", "next/").stdout
        stored(cluster, ["next/x"])
        eventually(lambda: cluster.client.status().pins[0].arrived_bytes == SIZE)
        assert sum(cluster.metric("filled_bytes_total", j) for j in cluster.store.names) == SIZE
        assert "Pin next/: 1 file of 256 KiB, arrived." in command(cluster, "status").stdout
        read(cluster, "1", "abc" * 4)
        assert read(cluster, "2", ["next/x"]) == 0
        assert "pinned  next/x" in command(cluster, "ls", "--reads").stdout

        stored(cluster, ["next/y", "next/z"])
        eventually(lambda: not cluster.client.status().pins[0].fits)
        assert json.loads(command(cluster, "pin", "next", "--remove", "--json").stdout) == []
        eventually(lambda: not cluster.http("GET", "site", "/v1/pins").json())
        read(cluster, "1", "aabb")
        assert held(cluster, 1) == "ab"
        for call, name in [(cluster.client.unpin, "next/"), (cluster.client.pin, "nothing")]:
            with pytest.raises(NotFoundError):
                call(name)
        with pytest.raises(UsageError):
            cluster.client.pin("a//")


@pytest.mark.extra
def test_outside_the_quiet_hours_only_free_fills_go_on(tmp_path):
    later = "{:%H:%M}-{:%H:%M}".format(*(datetime.now() + timedelta(hours=h) for h in (2, 3)))
    with learning(tmp_path, coordinator={"quiet_hours": later}, patience=6) as cluster:
        stored(cluster, "ab")
        cluster.client.pin("b")
        eventually(lambda: cluster.http("GET", "site", "/v1/pins").json())
        assert (read(cluster, "1", "a"), held(cluster, 2)) == (1, "a")
        cluster.kill("coordinator")
        cluster.start("coordinator", quiet_hours=None)
        eventually(lambda: cluster.client.status().pins[0].arrived_bytes == SIZE)


@pytest.mark.extra
def test_a_user_may_have_any_name_or_none_and_keeps_its_number(tmp_path):
    def labels():
        return {n.name: n.label for n in cluster.client.status().nodes if n.role == "user" and n.up}

    with cluster_in(tmp_path, users=["2"]) as cluster:
        cluster.roles |= dict.fromkeys(["Zoë's laptop", "nameless", "twin"], "user")
        cluster.start("Zoë's laptop", wait=False, cache="1MiB")
        eventually(lambda: labels() == {"1": "Zoë's laptop", "2": None})
        cluster.start("nameless", wait=False, name="")
        eventually(lambda: labels().get("3") == socket.gethostname().partition(".")[0])
        cluster.start("twin", wait=False, name="Zoë's laptop")
        eventually(lambda: "is already running" in cluster.log("twin"))
        cluster.kill("twin")

        files = cluster.put({"a": SIZE})
        assert cluster.http("GET", "Zoë's laptop", "/files/a").content == files["a"]
        eventually(lambda: any((tmp_path / "Zoë's laptop" / "1").glob("cache/*")))
        cluster.kill("Zoë's laptop")
        cluster.start("Zoë's laptop", wait=False, name="renamed", cache="1MiB")
        eventually(lambda: labels().get("1") == "renamed")
        wipe(cluster, "nameless")
        eventually(lambda: "3" not in labels())
        cluster.start("nameless", wait=False, name="")
        eventually(lambda: labels().keys() == {"1", "2", "3"})


@pytest.mark.extra
def test_a_file_that_the_spool_has_just_dropped_is_cached_when_it_is_read_again(tmp_path):
    with learning(tmp_path, proxied=["A", "B"], heartbeat=1) as cluster:
        stored(cluster, "abgh")
        read(cluster, "1", "ghaba")
        # A heartbeat passes while the file is fetched again, and must not say that it is gone.
        for proxy in cluster.proxies.values():
            proxy.rate = SIZE / 2
        read(cluster, "1", "b")
        assert (held(cluster, 1), held(cluster, 2)) == ("ab", "ab")
