"""Real disks that are full, read-only or hung, under each kind of node."""

import shutil
from contextlib import contextmanager

import pytest

from codedcache.coding.store import Store
from codedcache.errors import ShortageError, UnavailableError
from tests.cluster.harness import content, eventually
from tests.trust.audit import audit, delivered, slot_of
from tests.trust.disks import FAULTS, WORDS, disks, filled, hung, needs_root, read_only
from tests.trust.faults import cluster_in, named, problem_of, revive, whole_again

pytestmark = [pytest.mark.extra, needs_root]
MIB = 1 << 20
STORE = Store(3, 2)


@contextmanager
def on_disks(folder, sizes, store=STORE, **options):
    settings = {"upkeep": {"settle": 3600}, "patience": 4, "heartbeat": 0.2} | options
    with disks(folder, sizes), cluster_in(folder, store, **settings) as cluster:
        yield cluster
        for node in cluster.roles:
            assert "Traceback" not in cluster.log(node)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    sizes = dict.fromkeys(["A", "P", "coordinator", "1-2"], 96) | {"relay": 8}
    with on_disks(tmp_path_factory.mktemp("disks"), sizes) as cluster:
        yield cluster


@pytest.fixture
def cluster(running, request):
    """One row, whose content no earlier test has read."""
    revive(running)
    whole_again(running)
    running.empty()
    running.files = {name: content(request.node.name + name, 2 * MIB) for name in "abc"}
    for name, data in running.files.items():
        running.client.put(name, data)
    return running


def read(cluster, name):
    same = cluster.http("GET", "1-2", f"/files/{name}").content == cluster.files[name]
    assert same, f"wrong bytes for {name}"


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("server", "AP")
def test_work_goes_around_a_servers_sick_disk(cluster, server, fault):
    files = cluster.files
    with FAULTS[fault](cluster.folder / server):
        files |= cluster.put({"new": 6 * MIB})
        named(cluster, server, f"The disk of server {server}")
        named(cluster, server, WORDS[fault])
        assert slot_of(cluster, "new")[1] != server
        assert [node.name for node in cluster.client.status().nodes if node.problem] == [server]
        files |= cluster.put({"a": 5 * MIB})
        cluster.client.remove("b")
        del files["b"]
        assert cluster.client.scrub().checked_bytes
        delivered(cluster, files, {1: "a", 2: "new"}, down=["C"])
    whole_again(cluster)
    audit(cluster, files)


def test_a_heal_onto_a_hung_disk_ends_and_names_it(cluster):
    for path in (cluster.folder / "A" / "objects").iterdir():
        cluster.kill("coordinator")
        path.unlink()
    with hung(cluster.folder / "A"):
        revive(cluster)
        with pytest.raises(ShortageError, match="disk of server A hangs"):
            cluster.client.heal("A")
        assert (
            "disk of server A hangs"
            in eventually(lambda: cluster.client.status().upkeep.problems)[0]
        )
    whole_again(cluster)
    audit(cluster, cluster.files)


def test_a_server_starts_and_serves_from_a_read_only_disk(cluster):
    cluster.kill("A")
    (cluster.folder / "A" / "staging" / "left over").touch()
    with read_only(cluster.folder / "A"):
        cluster.start("A")
        delivered(cluster, cluster.files, {1: "a"}, down=["P", "Q"])
        named(cluster, "A", "Read-only")
    (cluster.folder / "A" / "staging" / "left over").unlink()


def test_a_relay_with_8_mib_of_disk_serves_any_number_of_reads(cluster):
    cluster.files |= cluster.put({f"more {number}": 2 * MIB for number in range(5)})
    for name in cluster.files:
        read(cluster, name)
    assert list((cluster.folder / "relay" / "spool").iterdir())


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("node", "name"), [("relay", "relay"), ("1-2", "1")])
def test_reads_pass_through_a_sick_disk_at_the_site(cluster, node, name, fault):
    cluster.client.place(t=1)
    cluster.kill(node)
    # Dropping old downloads or kept files would relieve a full disk.
    shutil.rmtree(cluster.folder / "1-2" / "kept", ignore_errors=True)
    shutil.rmtree(cluster.user_folder(1) / "downloads", ignore_errors=True)
    shutil.rmtree(cluster.user_folder(2) / "downloads", ignore_errors=True)
    cluster.start(node)
    with FAULTS[fault](cluster.folder / node):
        for file in cluster.files:
            read(cluster, file)
        named(cluster, name, WORDS[fault])
        report = cluster.client.deliver({2: "a"}).users["2"]
        assert report.verified if node == "relay" else WORDS[fault] in report.error
        assert cluster.client.status().healthy
    eventually(lambda: not problem_of(cluster, name))
    delivered(cluster, cluster.files, {1: "b", 2: "c"})


def test_a_disk_that_runs_low_drops_the_oldest_downloads(tmp_path):
    with on_disks(tmp_path, {"1-2": 16}, Store(1, 0)) as cluster:
        files = cluster.put({f"{number:02}": 2 * MIB for number in range(12)})
        for name in files:
            delivered(cluster, files, {1: name})
        left = sorted(path.name for path in cluster.user_folder(1).glob("downloads/*"))
        assert 2 < len(left) < 8
        assert left == list(files)[-len(left) :]
        assert not cluster.client.place(cache="20%").missed


def test_a_log_on_a_hung_disk_stops_no_node(tmp_path):
    with on_disks(tmp_path, {"logs": 8}, Store(1, 0)) as cluster:
        with hung(tmp_path / "logs"):
            delivered(cluster, cluster.put({"a": MIB}), {1: "a"})
        eventually(lambda: "Delivering 1 requests" in cluster.log("coordinator"))


def test_a_request_is_opened_while_the_catalogue_cannot_be_read(cluster):
    # SQLite's first read after a commit writes to its shared memory, so here that hangs too.
    with hung(cluster.folder / "coordinator"):
        read(cluster, "b")
        part = cluster.http("GET", "1-2", "/files/c", headers={"Range": "bytes=70000-300000"})
        assert part.content == cluster.files["c"][70_000:300_001]


def test_reads_go_on_while_the_coordinators_disk_hangs(cluster):
    new = content("new", MIB)
    with hung(cluster.folder / "coordinator"):
        with pytest.raises(UnavailableError, match=r"disk of the coordinator hangs.*may still"):
            cluster.client.put("a", new)
        status = cluster.client.status()
        assert "disk of the coordinator hangs" in status.problem
        assert all(node.up for node in status.nodes)
        read(cluster, "b")
    eventually(lambda: cluster.client.files()[0].size == MIB)
    audit(cluster, cluster.files | {"a": new})


@pytest.mark.parametrize("fault", [filled, read_only])
def test_a_coordinator_that_cannot_write_says_so_and_keeps_its_catalogue(cluster, fault):
    cluster.processes["coordinator"].terminate()
    cluster.processes["coordinator"].join(60)
    cluster.kill("coordinator")
    with fault(cluster.folder / "coordinator"):
        cluster.start("coordinator", wait=False)
        cluster.processes["coordinator"].join(60)
        cluster.kill("coordinator")
    last_words = cluster.log("coordinator").splitlines()[-1]
    assert WORDS["full" if fault is filled else "read-only"] in last_words
    assert "move it away" not in last_words
    revive(cluster)
    audit(cluster, cluster.files)
