"""Data folders that are swapped, foreign, lost, old or from a later release."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from xxhash import xxh3_64_hexdigest

from codedcache.client import Client
from codedcache.coding.store import Store
from codedcache.disk import FORMAT
from codedcache.errors import ConflictError, FormatError, UnavailableError
from tests.cluster.harness import content, eventually
from tests.trust.audit import audit, delivered, leftovers, payload
from tests.trust.faults import cluster_in, problem_of, refusal_of, revive, stalling, wipe

SIZE = 70_000


def stocked(folder, store=None, **options):
    with cluster_in(folder / "cluster", store or Store(2, 2), **options) as cluster:
        cluster.files = cluster.put({"a": SIZE, "b": SIZE, "dir/c": SIZE})
        yield cluster


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    yield from stocked(tmp_path_factory.mktemp("folders"), proxied=["coordinator"])


@pytest.fixture
def cluster(running):
    revive(running)
    yield running
    revive(running)
    audit(running, running.files)


@pytest.fixture
def unprotected(tmp_path):
    yield from stocked(tmp_path, Store(2, 0))


def failure_to_start(cluster, name, **overrides):
    """The last words of a node that refuses to start."""
    if name in cluster.processes:
        cluster.kill(name)
    cluster.start(name, wait=False, **overrides)
    cluster.processes[name].join(60)
    assert cluster.processes[name].exitcode == 1
    cluster.kill(name)
    return cluster.log(name).splitlines()[-1]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def copy_of(cluster, name, target):
    cluster.kill(name)
    return shutil.copytree(cluster.folder / name, target)


def restart_coordinator(cluster, folder=None):
    """With a copy of `folder`, or else with nothing. Returns once each server has reported."""
    wipe(cluster, "coordinator")
    if folder:
        shutil.copytree(folder, cluster.folder / "coordinator")
    cluster.start("coordinator")
    running = cluster.processes.keys() & set(cluster.store.names)
    eventually(lambda: running <= {node.name for node in cluster.client.status().nodes if node.url})


@pytest.mark.parametrize(
    ("node", "owner", "words"),
    [
        ("A", "B", "belongs to server B, not to server A"),
        ("P", "coordinator", "belongs to the coordinator, not to server P"),
        ("relay", "1-2", "belongs to user 1-2, not to the relay"),
    ],
)
def test_a_swapped_folder_is_refused_with_both_names(cluster, node, owner, words):
    assert words in failure_to_start(cluster, node, data_dir=cluster.folder / owner)


def test_a_folder_of_other_things_is_left_alone(cluster, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    assert "holds files but no node.json" in failure_to_start(cluster, "A", data_dir=tmp_path)
    assert list(contents(tmp_path).values()) == [b"mine"]


def test_a_folder_of_another_cluster_is_refused_and_untouched(cluster, tmp_path):
    foreign = copy_of(cluster, "A", tmp_path / "A")
    identity = json.loads((foreign / "node.json").read_text())
    (foreign / "node.json").write_text(json.dumps(identity | {"cluster": "elsewhere"}))
    before = contents(foreign)
    with stalling(cluster, "coordinator", "POST /v1/nodes"):
        cluster.start("A", wait=False, data_dir=foreign)
        assert cluster.http("GET", "A", "/health/live").is_success
        # The coordinator has not heard from it, and takes the address for that of its own A.
        cluster.files |= cluster.put({"a": SIZE + 5})
    reason = refusal_of(cluster, "A")
    assert "cluster elsewhere" in reason
    assert f"cluster {identity['cluster']}" in reason
    assert problem_of(cluster, "A") == reason
    delivered(cluster, cluster.files, {1: "a"})
    assert contents(foreign) == before
    cluster.kill("A")
    revive(cluster)
    assert cluster.client.heal("A").rebuilt == 1


def test_a_catalogue_refuses_another_shape(cluster):
    assert "--code raid" in failure_to_start(cluster, "coordinator", code="msr")


@pytest.mark.parametrize("absent", ["", "AQ"])
def test_a_lost_catalogue_is_recovered(cluster, absent):
    cluster.client.place(t=1)
    for server in absent:
        cluster.kill(server)
    before = cluster.client.files()
    restart_coordinator(cluster)
    assert "codedcache recover" in problem_of(cluster, "B")
    with pytest.raises(UnavailableError):
        cluster.client.put("a", b"too early")
    assert cluster.client.recover().files == len(before)
    assert cluster.client.files() == before
    revive(cluster)
    assert payload(cluster.client.place(t=1)) == 0
    delivered(cluster, cluster.files, {1: "a", 2: "dir/c"}, down=["A", "B"])


@pytest.mark.extra
def test_recovery_prefers_the_newest_record_and_waits_for_enough_servers(cluster):
    cluster.files |= cluster.put({"doomed": SIZE})
    cluster.kill("A")
    cluster.client.remove("doomed")
    del cluster.files["doomed"]
    cluster.kill("B")
    cluster.kill("P")
    wipe(cluster, "Q")
    restart_coordinator(cluster)
    for server in "AQ":
        cluster.start(server, wait=False)
    eventually(
        lambda: sum(n.role == "storage" and bool(n.url) for n in cluster.client.status().nodes) == 2
    )
    with pytest.raises(UnavailableError, match="bring back B, P"):
        cluster.client.recover()
    cluster.start("P", wait=False)
    refusal_of(cluster, "P")
    assert cluster.client.recover().files == len(cluster.files)
    revive(cluster)
    assert not cluster.client.heal("Q").lost


def test_an_older_catalogue_discards_nothing_and_is_brought_up_to_date(cluster, tmp_path):
    backup = copy_of(cluster, "coordinator", tmp_path / "backup")
    revive(cluster)
    cluster.files |= cluster.put({"a": SIZE + 1, "later": SIZE})
    # With its records gone, B cannot show that it is ahead.
    cluster.kill("coordinator")
    cluster.kill("B")
    shutil.rmtree(cluster.folder / "B" / "rows")
    restart_coordinator(cluster, backup)
    cluster.start("B")
    assert "older than what server A holds" in problem_of(cluster, "A")
    eventually(lambda: "Could not sweep server B: The catalogue is" in cluster.log("coordinator"))
    with pytest.raises(ConflictError, match="codedcache recover"):
        cluster.client.put("b", b"on top of the old catalogue")
    assert cluster.client.recover().files == len(cluster.files)


@pytest.mark.extra
def test_an_older_catalogue_cannot_overtake_a_server_that_is_away(unprotected, tmp_path):
    cluster = unprotected
    backup = copy_of(cluster, "coordinator", tmp_path / "backup")
    cluster.kill("B")
    cluster.start("coordinator")
    cluster.wait_for("A")
    cluster.put({"a": SIZE + 1})
    cluster.kill("A")
    before = contents(cluster.folder / "A")
    restart_coordinator(cluster, backup)
    cluster.start("B")
    for number in range(2):
        cluster.client.put("b", content(number, SIZE))
    cluster.kill("coordinator")
    cluster.start("coordinator")
    cluster.start("A", wait=False)
    assert "older than what server A holds" in refusal_of(cluster, "A")
    with pytest.raises(ConflictError, match="while server A was away"):
        cluster.client.recover()
    assert contents(cluster.folder / "A") == before


def test_a_server_restored_from_an_older_copy_is_healed(cluster, tmp_path):
    backup = copy_of(cluster, "P", tmp_path / "backup")
    revive(cluster)
    cluster.files |= cluster.put({"b": SIZE + 2})
    wipe(cluster, "P")
    shutil.copytree(backup, cluster.folder / "P")
    revive(cluster)
    assert "heal P" in problem_of(cluster, "P")
    delivered(cluster, cluster.files, {1: "b"}, down=["B"])
    assert cluster.client.heal("P").rebuilt == 1
    assert not leftovers(cluster)


@pytest.mark.parametrize("node", ["A", "coordinator", "1-2", "relay"])
def test_a_folder_of_a_later_release_is_refused(cluster, node, tmp_path):
    folder = copy_of(cluster, node, tmp_path / "copy")
    identity = json.loads((folder / "node.json").read_text())
    (folder / "node.json").write_text(json.dumps(identity | {"format": FORMAT + 1}))
    before = contents(folder)
    assert f"format {FORMAT + 1}" in failure_to_start(cluster, node, data_dir=folder)
    assert contents(folder) == before


def test_a_catalogue_of_a_later_release_or_a_broken_one_is_refused(cluster, tmp_path):
    folder = copy_of(cluster, "coordinator", tmp_path / "copy")
    with closing(sqlite3.connect(folder / "catalogue.sqlite")) as database:
        database.execute(f"PRAGMA user_version = {FORMAT + 1}")
    assert "upgrade codedcache" in failure_to_start(cluster, "coordinator", data_dir=folder)
    (folder / "catalogue.sqlite").write_bytes(content("noise", 8192))
    assert "codedcache recover" in failure_to_start(cluster, "coordinator", data_dir=folder)


def test_a_record_of_a_later_release_is_refused(cluster):
    path = next((cluster.folder / "Q" / "rows").iterdir())
    before = path.read_bytes()
    record = json.dumps(json.loads(before.partition(b"\n")[2]) | {"format": FORMAT + 1})
    path.write_text(f"{xxh3_64_hexdigest(record.encode())}\n{record}")
    for operation in (cluster.client.recover, cluster.client.scrub):
        with pytest.raises(FormatError, match=f"format {FORMAT + 1}"):
            operation()
    path.write_bytes(before)


def test_a_cluster_listing_of_a_later_release_is_refused(tmp_path):
    (tmp_path / "cluster.json").write_text(json.dumps({"format": FORMAT + 1}))
    with pytest.raises(FormatError, match="upgrade codedcache"):
        Client.connect(tmp_path)
