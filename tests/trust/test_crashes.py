"""kill -9 and full disks, at each step of every change."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from codedcache import SmallFile
from codedcache.errors import CodedCacheError, ConflictError, DiskFullError
from codedcache.wire.api import FileInfo
from codedcache.wire.records import StoredObject
from codedcache_server.objects import Objects
from tests.cluster.harness import content, eventually
from tests.trust.audit import audit, delivered, leftovers, payload, query, shard_paths, slot_of
from tests.trust.faults import (
    at_step,
    cluster_in,
    full_disk,
    killing,
    named,
    revive,
    stalling,
    wipe,
)

pytestmark = pytest.mark.extra

SIZE = 150_000
STEPS = {
    "upload": ("A", "POST /v1/uploads/"),
    "parity order": ("Q", "/update "),
    "parity read": ("A", "GET /v1/objects/"),
    "record": ("P", "POST /v1/rows"),
    "discard": ("Q", "POST /v1/discard"),
}
VICTIMS = ["coordinator", "A", "P", "Q"]
COMMITTED = {"record", "discard"}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    proxied = ["A", "B", "P", "Q", "1-2"]
    with cluster_in(tmp_path_factory.mktemp("crashes"), proxied=proxied) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    """One row, with `a` on A and `b` on B."""
    revive(running)
    running.empty()
    running.files = running.put({"a": SIZE, "b": SIZE - 1000})
    assert [slot_of(running, name)[1] for name in "ab"] == ["A", "B"]
    return running


def cases(steps, victims, quick):
    """At the `quick` steps, the coordinator and the step's own server. The rest are slow."""
    return [
        pytest.param(
            step,
            victim,
            marks=[]
            if step in quick and victim in ("coordinator", STEPS[step][0])
            else [pytest.mark.slow],
        )
        for step in steps
        for victim in victims
    ]


def crash(cluster, step, victim, change):
    """Returns whether the change was acknowledged. One server's death must not prevent it."""
    acknowledged = False
    with killing(cluster, victim, *STEPS[step]), suppress(CodedCacheError):
        change()
        acknowledged = True
    revive(cluster)
    if victim != "coordinator":
        assert acknowledged
        assert not cluster.client.heal(victim).lost
    return acknowledged


@pytest.mark.parametrize(("step", "victim"), cases(STEPS, VICTIMS, STEPS))
def test_a_kill_during_a_replacement_leaves_the_old_file_or_the_new(cluster, step, victim):
    new = content("new", SIZE + 30_000)
    acknowledged = crash(cluster, step, victim, lambda: cluster.client.put("a", new))
    replaced = cluster.client.files()[0].size == len(new)
    if acknowledged or step in COMMITTED:
        assert replaced
    else:
        assert not replaced
    audit(cluster, cluster.files | ({"a": new} if replaced else {}))


@pytest.mark.parametrize(
    ("step", "victim"), cases(["parity order", "record"], ["coordinator", "Q"], ["parity order"])
)
def test_a_kill_during_a_first_upload_leaves_the_file_or_no_trace(cluster, step, victim):
    new = content("c", SIZE)
    acknowledged = crash(cluster, step, victim, lambda: cluster.client.put("c", new))
    audit(cluster, cluster.files | ({"c": new} if acknowledged or step in COMMITTED else {}))


@pytest.mark.parametrize(
    ("step", "victim"), cases(list(STEPS)[1:], VICTIMS, ["parity read", "record"])
)
def test_a_kill_during_a_delete_leaves_the_file_or_no_trace(cluster, step, victim):
    acknowledged = crash(cluster, step, victim, lambda: cluster.client.remove("a"))
    gone = len(cluster.client.files()) == 1
    assert gone or not (acknowledged or step in COMMITTED)
    audit(cluster, {"b": cluster.files["b"]} if gone else cluster.files)


@pytest.mark.parametrize(("step", "victim"), cases(STEPS, VICTIMS, STEPS))
def test_a_kill_during_a_group_leaves_all_of_it_or_none(cluster, step, victim):
    new = {name: content(name, 20_000) for name in ["a", *map(str, range(20))]}
    new |= {"copy of b": cluster.files["b"], "copy of 0": new["0"]}

    def store():
        outcomes = cluster.client.put_many(SmallFile(*file) for file in new.items())
        assert all(isinstance(outcome, FileInfo) for outcome in outcomes.values())

    acknowledged = crash(cluster, step, victim, store)
    audit(cluster, cluster.files | (new if acknowledged or step in COMMITTED else {}))


@pytest.mark.parametrize("victim", VICTIMS)
def test_a_kill_while_a_rename_is_recorded_leaves_it_whole(cluster, victim):
    """Until its one transaction, a rename has touched nothing."""
    files = cluster.put({f"old/{n}": 1000 for n in range(5)})
    crash(cluster, "record", victim, lambda: cluster.client.move("old", "new"))
    audit(cluster, cluster.files | {n.replace("old", "new"): data for n, data in files.items()})


def test_a_rename_that_only_some_servers_have_recorded_is_recovered(cluster):
    files = cluster.put({f"old/{n}": 1000 for n in range(5)})
    cluster.kill("A")
    cluster.client.move("old", "new")
    wipe(cluster, "coordinator")
    for node in ("A", "coordinator"):
        cluster.start(node, wait=False)
    cluster.wait_for("coordinator")
    for server in cluster.store.names:
        named(cluster, server, "codedcache recover")
    cluster.client.recover()
    revive(cluster)
    audit(cluster, cluster.files | {n.replace("old", "new"): data for n, data in files.items()})


def test_a_rename_that_the_catalogue_cannot_commit_changes_nothing(cluster):
    files = cluster.files | cluster.put({f"old/{n}": 1000 for n in range(5)})
    with full_disk(cluster, "coordinator", 4096), pytest.raises(DiskFullError):
        cluster.client.move("old", "new")
    cluster.kill("coordinator")
    revive(cluster)
    audit(cluster, files)


@pytest.mark.parametrize("step", ["parity order", "discard"])
def test_a_content_whose_last_link_went_just_before_a_kill_is_freed(cluster, step):
    cluster.client.put("copy", cluster.files["a"])
    cluster.client.remove("a")
    assert not crash(cluster, step, "coordinator", lambda: cluster.client.remove("copy"))
    eventually(lambda: len(query(cluster, "SELECT * FROM contents")) == 1)
    audit(cluster, {"b": cluster.files["b"]})


@pytest.mark.parametrize(
    ("victim", "node", "marker"),
    [
        ("coordinator", "A", "GET /v1/pieces/"),
        ("coordinator", "B", "GET /v1/pieces/"),
        ("B", "B", "GET /v1/pieces/"),
        ("relay", "B", "GET /v1/pieces/"),
        ("1-2", "B", "GET /v1/pieces/"),
    ],
)
def test_a_kill_during_a_placement_is_made_good(cluster, victim, node, marker):
    def kill_and_return():
        cluster.kill(victim)
        if victim == "relay":
            cluster.start("relay", wait=False)

    with at_step(cluster, node, marker, kill_and_return) as reached, suppress(CodedCacheError):
        cluster.client.place(t=1)
    assert reached.is_set()
    revive(cluster)
    eventually(
        lambda: len(cluster.http("GET", "coordinator", "/v1/placement").json()["cache_bytes"]) == 2
    )
    report = delivered(cluster, cluster.files, {1: "a", 2: "b"})
    assert not any(user.retries for user in report.users.values())
    assert payload(report) < 1.05 * SIZE
    assert not list(cluster.user_folder(1).glob("staging/*"))
    assert not list(cluster.user_folder(1).glob("partial/*"))
    audit(cluster, cluster.files)


@pytest.mark.parametrize("victim", ["coordinator", "A", "B"])
def test_a_heal_that_is_killed_resumes(cluster, victim):
    files = cluster.files | cluster.put({"c": SIZE, "d": SIZE})
    wipe(cluster, "A")
    revive(cluster)
    finished = False
    with killing(cluster, victim, "B", "GET /v1/objects/", 2), suppress(CodedCacheError):
        finished = not cluster.client.heal("A").lost
    # Without B, there are still P and Q.
    assert finished == (victim == "B")
    revive(cluster)
    assert cluster.client.heal("A").rebuilt == (0 if finished else 1)
    audit(cluster, files)
    assert cluster.client.status().healthy


def test_nothing_is_acknowledged_or_listed_before_the_last_parity_is_written(cluster):
    new = content("c", SIZE)
    with ThreadPoolExecutor(1) as pool:
        with stalling(cluster, "Q", "/update ") as reached:
            upload = pool.submit(cluster.client.put, "c", new)
            assert reached.wait(60)
            eventually(
                lambda: any(path.parts[-3:-1] == ("P", "objects") for path in leftovers(cluster))
            )
            # A heal ends with a sweep, which must leave the upload's objects alone.
            for server in "ABP":
                cluster.client.heal(server)
            assert not upload.done()
            assert [file.name for file in cluster.client.files()] == ["a", "b"]
        upload.result()
    audit(cluster, cluster.files | {"c": new})


def test_concurrent_changes_to_one_row_keep_its_parity(cluster):
    versions = {name: [content(f"{name}{n}", SIZE + n) for n in range(4)] for name in "ab"}
    with ThreadPoolExecutor(8) as pool:
        uploads = [pool.submit(cluster.client.put, n, v) for n in "ab" for v in versions[n]]
    assert [upload.result().size for upload in uploads] == 2 * [SIZE + n for n in range(4)]
    audit(cluster, {f.name: versions[f.name][f.size - SIZE] for f in cluster.client.files()})


def test_a_client_that_hangs_up_leaves_no_trace(cluster):
    head = f"PUT /v1/files/a HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {cluster.token}\r\n"
    with socket.create_connection(("127.0.0.1", cluster.ports["coordinator"])) as connection:
        connection.sendall(f"{head}Content-Length: {3 << 20}\r\n\r\n".encode() + bytes(2 << 20))
        eventually(lambda: leftovers(cluster))
    audit(cluster, cluster.files)


@pytest.mark.parametrize("nodes", [["A", "P"], ["P", "Q"], ["coordinator"]], ids="+".join)
def test_full_disks_that_cannot_be_done_without_fail_the_upload_and_are_named(cluster, nodes):
    new = content("new", 3 << 20)
    whose = (
        "the coordinator" if nodes == ["coordinator"] else ".*".join(f"server {n}" for n in nodes)
    )
    with ExitStack() as stack:
        for node in nodes:
            stack.enter_context(full_disk(cluster, node, 4096))
        with pytest.raises(DiskFullError, match=f"disk of {whose} is full"):
            cluster.client.put("a", new)
        audit(cluster, cluster.files)
        delivered(cluster, cluster.files, {1: "a"})
    cluster.client.put("a", new)
    audit(cluster, cluster.files | {"a": new})


def test_a_server_too_full_for_a_record_still_gives_space_back(cluster):
    cluster.client.remove("b")
    shard = shard_paths(cluster)[slot_of(cluster, "a")]
    with full_disk(cluster, "A", 0):
        cluster.client.remove("a")
        eventually(lambda: not shard.exists())
    audit(cluster, {})


def test_an_object_is_synced_with_its_checksums_and_their_folders(tmp_path, monkeypatch):
    objects, stored, synced = Objects(tmp_path, "A"), StoredObject(id="a" * 32, size=3), []
    paths = [tmp_path / part / stored.id for part in ("objects", "checksums")]
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, *map(Path.exists, paths)))
    )
    with objects.writing(stored) as writer:
        writer.write(b"abc")
    for index, path in enumerate(paths, 1):
        assert any(s[0] == path.stat().st_ino and not s[index] for s in synced)
        assert any(s[0] == path.parent.stat().st_ino and s[index] for s in synced)


def test_every_object_of_a_group_is_synced_before_any_takes_its_place(tmp_path, monkeypatch):
    objects, synced = Objects(tmp_path, "A"), []
    wanted = [StoredObject(id=f"{n:032}", size=n % 3) for n in range(40)]
    paths = [tmp_path / part / own.id for part in ("objects", "checksums") for own in wanted]
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, sum(map(Path.exists, paths))))
    )
    with objects.writing(*wanted) as writer:
        writer.write(*(b"x" * stored.size for stored in wanted))
    files = [(path.stat().st_ino, 0) for path in paths]
    folders = [(folder.stat().st_ino, len(paths)) for folder in {path.parent for path in paths}]
    assert sorted(synced) == sorted(files + folders)


def test_an_object_that_is_discarded_while_unfinished_does_not_appear(tmp_path):
    objects, stored = Objects(tmp_path, "A"), StoredObject(id="a" * 32, size=3)

    def write():
        with objects.writing(stored) as writer:
            assert objects.inventory() == {stored.id: -1}
            objects.discard(stored.id)
            writer.write(b"abc")

    with pytest.raises(ConflictError):
        write()
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
