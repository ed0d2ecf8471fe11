"""What renames, copies and new versions put on a site's line."""

import hashlib
import io
import shutil

import pytest

from codedcache import SmallFile, Store
from codedcache.errors import ConflictError, TooLargeError, UsageError
from tests.cli.folders import write
from tests.cluster.harness import content, eventually
from tests.trust.audit import audit, delivered, shard_paths
from tests.trust.faults import DAMAGES, cluster_in, command

pytestmark = pytest.mark.extra

MB = 10**6
USERS = 1, 2, 3, 4


@pytest.fixture
def start(tmp_path):
    """Starts a cluster with a site, whose coordinator counts what clients upload."""
    clusters = []

    def start(store=None, learn="off", favour="traffic", **options):
        # Loopback has no line for the site to find, so it is told to plan for bytes.
        nodes = {
            "coordinator": {"learn": learn, "favour": favour},
            **options.pop("node_options", {}),
        }
        given = {"site": True, "proxied": ["coordinator"], "node_options": nodes, **options}
        clusters.append(
            cluster := cluster_in(tmp_path / "cluster", store or Store(), ["1-4"], **given)
        )
        return cluster.__enter__()

    yield start
    for cluster in clusters:
        cluster.__exit__()


def sent(cluster):
    """The bytes that have crossed the site's line, for reads and for fills."""
    with cluster.at_site() as site:
        return site.status().sites[0].line_bytes


def uploaded(cluster, *words):
    """Run a command, and return the bytes that reach the coordinator meanwhile."""
    seen, proxy = [], cluster.proxies["coordinator"]
    proxy.on_request = lambda chunk: seen.append(len(chunk))
    done = command(cluster, *words, "--url", proxy.url)
    proxy.on_request = None
    assert done.returncode == 0, done.stderr
    in_step(cluster)
    return sum(seen)


def in_step(cluster):
    def hashes(client):
        return {file.name: file.sha256 for file in client.files()}

    with cluster.at_site() as site:
        eventually(lambda: hashes(site) == hashes(cluster.client))


def read(cluster, user, name, data):
    same = cluster.http("GET", "1-4", f"/files/{name}?user={user}").content == data
    assert same


def units(cluster):
    return {p for user in USERS for p in (cluster.user_folder(user) / "cache").glob("*")}


def edited(data, start, size):
    return data[:start] + content(f"edit at {start}", size) + data[start + size :]


@pytest.mark.parametrize("way", ["sync", "mv", "copy"])
def test_a_rename_or_a_copy_of_placed_files_moves_no_bytes(start, tmp_path, way):
    cluster, source = start(), tmp_path / "library"
    files = {f"{n}.mp4": content(n, 8 * MB if n else MB) for n in range(4)}
    for name, data in files.items():
        write(source / "old" / name, data)
    assert uploaded(cluster, "sync", source) > 25 * MB
    cluster.client.place(t=2)
    before = sent(cluster), units(cluster), shard_paths(cluster)
    if way == "mv":
        size = uploaded(cluster, "mv", "old", "new")
    else:
        (shutil.copytree if way == "copy" else shutil.move)(source / "old", source / "new")
        size = uploaded(cluster, "sync", source, "--delete")
    cluster.client.place(t=2)
    assert size < MB / 4
    assert (sent(cluster), units(cluster), shard_paths(cluster)) == before
    folders = ["new", "old"] if way == "copy" else ["new"]
    stored = {f"{folder}/{name}": data for folder in folders for name, data in files.items()}
    audit(cluster, stored)
    with cluster.at_site() as site:
        (outcome,) = site.deliver({1: "new/1.mp4"}).users.values()
    assert (outcome.verified, outcome.retries) == (True, [])
    assert outcome.received_bytes == pytest.approx(4 * MB, 0.02)
    assert cluster.downloaded(1, "new/1.mp4") == files["1.mp4"]


@pytest.mark.parametrize(
    "store", [Store(), Store(2, 2, "msr", "striped")], ids=["whole", "striped"]
)
def test_a_new_version_costs_the_line_at_most_three_times_its_changes(start, tmp_path, store):
    cluster, model = start(store), content("model", 91 * MB)
    write(tmp_path / "library" / "model", model)
    uploaded(cluster, "sync", tmp_path / "library")
    cluster.client.place(t=1)
    for user in USERS[:3]:
        read(cluster, user, "model", model)
    before, old = sent(cluster), units(cluster)
    write(tmp_path / "library" / "model", model := edited(model, 40 * MB, 9 * MB), 1e9)
    uploaded(cluster, "sync", tmp_path / "library")
    assert not cluster.client.place(t=1).missed
    for user in USERS[:3]:
        read(cluster, user, "model", model)
    assert 9 * MB <= sent(cluster) - before <= 27 * MB
    assert len(units(cluster) - old) == len(units(cluster)) == len(old) > 0
    with cluster.at_site() as site:
        (outcome,) = site.deliver({4: "model"}).users.values()
    assert (outcome.verified, outcome.retries) == (True, [])


@pytest.mark.parametrize("holder", ["kept copy", "spool", "spool after a restart"])
@pytest.mark.parametrize("change", ["edited twice", "appended", "beside another file"])
def test_a_reader_takes_the_unchanged_blocks_from_where_the_site_has_them(start, holder, change):
    cluster = start(node_options={"site": {"spool": "1MB"}} if holder == "kept copy" else {})
    data = cluster.put({"file": 40 * MB})["file"]
    in_step(cluster)
    read(cluster, 1, "file", data)
    before = sent(cluster)
    if change == "edited twice":
        for offset in (0, 20 * MB):
            cluster.client.put("file", data := edited(data, offset, 1000))
            in_step(cluster)
    elif change == "appended":
        cluster.client.put("file", data := data + content("more", MB))
    else:
        assert cluster.client.put("other", content("other", 41 * MB)).slot == "B1"
    in_step(cluster)
    if holder == "spool after a restart":
        spool, stored = cluster.folder / "site" / "spool", shard_paths(cluster)[1, "A"].name

        def rewritten():
            try:
                heads = [path.read_bytes()[:400] for path in spool.glob("*")]
            except FileNotFoundError:
                return False
            current = change != "beside another file" or all(b"length=41" in h for h in heads)
            return current and all(stored.encode() in head for head in heads)

        eventually(rewritten)
        cluster.kill("site")
        cluster.start("site")
        cluster.wait_for("1-4")
    read(cluster, 1 if holder == "kept copy" else 2, "file", data)
    # The spool has excerpts of up to 3 MiB, and loses each one that a change touches.
    assert sent(cluster) - before < (1.2 if holder == "kept copy" else 8) * MB


def test_pieces_of_other_servers_are_carried_over_only_while_they_hold(start):
    cluster = start(favour="time")
    files = cluster.put({"file": 20 * MB, "other": 20 * MB})
    cluster.kill("A")
    in_step(cluster)
    read(cluster, 1, "file", files["file"])
    cluster.start("A")
    for user, name in enumerate(files, 2):
        before, files[name] = sent(cluster), edited(files[name], 10 * MB, 10)
        cluster.client.put(name, files[name])
        in_step(cluster)
        read(cluster, user, "file", files["file"])
        assert name == "other" or sent(cluster) - before < 15 * MB
    assert "checksum" not in cluster.log("1-4")


def test_a_damaged_unit_of_the_old_version_is_not_inherited(start):
    cluster = start()
    data = cluster.put({"file": 12 * MB})["file"]
    cluster.client.place(t=1)
    for unit in (cluster.user_folder(1) / "cache").glob("*"):
        DAMAGES["flipped"](unit, 5)
    cluster.client.put("file", data := edited(data, 11 * MB, 10))
    in_step(cluster)
    assert not cluster.client.place(t=1).missed
    with cluster.at_site() as site:
        (outcome,) = site.deliver({1: "file"}).users.values()
    assert (outcome.verified, outcome.retries) == (True, [])


def test_the_old_version_leaves_the_caches_with_its_file(start):
    cluster = start()
    data = cluster.put({"file": 4 * MB})["file"]
    cluster.client.place(t=1)
    cluster.client.put("file", edited(data, 0, 10))
    in_step(cluster)
    cluster.client.remove("file")
    eventually(lambda: not units(cluster))


def test_a_pinned_file_is_renewed_by_its_changes_and_a_rename_keeps_its_reads(start):
    cluster = start(learn="on", node_options={"1-4": {"cache": "200MB"}})
    data = cluster.put({"pinned/file": 30 * MB})["pinned/file"]
    cluster.client.pin("pinned/")

    def arrived():
        with cluster.at_site() as site:
            return [pin.arrived_bytes for pin in site.status().pins] == [len(data)]

    eventually(arrived)
    before = sent(cluster)
    cluster.client.put("pinned/file", data := data + content("more", MB))
    eventually(arrived)
    read(cluster, 1, "pinned/file", data)
    assert sent(cluster) - before < 5 * MB
    cluster.client.put("copy", data)
    cluster.client.move("pinned/file", "moved")
    in_step(cluster)
    with cluster.at_site() as site:
        eventually(lambda: [file.reads > 0.9 for file in site.files()] == [True, True])


def test_a_read_goes_on_when_its_file_is_renamed(start):
    cluster = start()
    data = cluster.put({"file": 60 * MB})["file"]
    in_step(cluster)
    # A range in the middle leaves gaps, each of which the node asks for anew.
    cluster.http("GET", "1-4", "/files/file?user=1", headers={"Range": "bytes=55000000-55000001"})
    with cluster.reading("1-4", "/files/file?user=1") as answer:
        chunks = answer.iter_bytes()
        digest = hashlib.sha256(next(chunks))
        cluster.client.move("file", "renamed")
        in_step(cluster)
        for chunk in chunks:
            digest.update(chunk)
    assert digest.digest() == hashlib.sha256(data).digest()


def test_equal_files_are_delivered_by_their_slots(tmp_path):
    with cluster_in(tmp_path, Store(), ["1-4"]) as cluster:
        files = dict.fromkeys("abcd", content("same", 200_000))
        for name, data in files.items():
            cluster.client.put(name, io.BytesIO(data))
        cluster.client.place(t=1)
        cluster.client.remove("a")
        del files["a"]
        report = cluster.client.deliver({2: "B1", 3: "C1", 4: "D1"})
        assert [(user.file, user.verified) for user in report.users.values()] == [
            (name, True) for name in "bcd"
        ]
        delivered(cluster, files, {1: "d"}, down=["A"])
        audit(cluster, files)


@pytest.mark.parametrize(
    "store", [Store(), Store(3, 2, "msr", "striped")], ids=["whole", "striped"]
)
def test_many_small_files_are_stored_and_listed_in_pages(start, store):
    cluster = start(store)
    files = {
        f"many/{n:04}": content(n, n % 7 * 11_111 // (1 + 99 * (n > 200))) for n in range(1100)
    }
    bad = {"many": ConflictError, "a//b": UsageError, "large": TooLargeError}
    small = [SmallFile(name, data) for name, data in files.items()]
    small += [SmallFile(name, bytes(5 * MB if name == "large" else 1)) for name in bad]
    outcomes = cluster.client.put_many(small)
    assert {n: type(own) for n, own in outcomes.items() if isinstance(own, Exception)} == bad
    audit(cluster, files)
    in_step(cluster)
    whole = cluster.http("GET", "coordinator", "/v1/files").json()
    page = cluster.http("GET", "site", "/v1/files?after=many/0004&limit=2").json()
    folder = cluster.http("GET", "1-4", "/files/many/", headers={"Accept": "application/json"})
    assert [file["name"] for file in whole] == list(files)
    assert [file["name"] for file in page] == ["many/0005", "many/0006"]
    assert [f"many/{file['name']}" for file in folder.json()] == list(files)
    read(cluster, 1, "many/0006", files["many/0006"])


def test_a_cache_of_many_files_is_checked_in_pages(start):
    cluster = start(Store(2, 1))
    cluster.client.put_many(SmallFile(f"{n}", content(n, 64)) for n in range(2100))
    in_step(cluster)
    assert not cluster.client.place(cache="1MB").missed
    before, line = units(cluster), sent(cluster)
    assert len(before) == 2100 * len(USERS)
    cache = cluster.user_folder(1) / "cache"
    for unit in sorted(cache.iterdir())[:20]:
        unit.unlink()
    (cache / ("0" * 32)).write_bytes(b"a stray")
    assert not cluster.client.place(cache="1MB").missed
    assert units(cluster) == before
    assert sent(cluster) - line < 20 * 1000
