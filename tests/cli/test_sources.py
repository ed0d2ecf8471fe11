"""Every kind of source has the same guards, and `sync --delete` deletes nothing on doubt."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from codedcache.client import Client
from codedcache.errors import DiskFullError
from codedcache.tokens import user_token
from tests.cli.folders import FILES, TIME, entries, tree, write
from tests.cluster.harness import CODEDCACHE, content
from tests.trust.audit import audit

ODD_NAMES = ["a b%20c.mp4", "it's #1 & é?.txt", "50% off/x:y"]


class Site(SimpleHTTPRequestHandler):
    """Python's own file server. `server.quirks` has a function for each path that is to differ."""

    def send_head(self):
        return self.server.quirks.get(self.path, SimpleHTTPRequestHandler.send_head)(self)

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def site(folder, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    handler = partial(Site, directory=folder.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.quirks, server.url = {}, f"http://127.0.0.1:{server.server_port}/videos/"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def memory(folder):
    system = fsspec.filesystem("memory")
    system.pipe({f"/videos/{name}": data for name, data in tree(folder).items()})
    yield system
    system.rm("/videos", recursive=True)


@pytest.fixture(params=["path", "file", "http", "zip"])
def source(request, folder):
    """A function that gives the folder, as it then is, as one kind of source."""

    def zipped():
        path = folder.with_name(f"{len(list(folder.parent.iterdir()))}.zip")
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in tree(folder).items():
                archive.writestr(name, data)
        return f"zip://::{path}"

    if request.param == "http":
        return lambda: request.getfixturevalue("site").url.removesuffix("/")
    return {"path": lambda: folder, "file": folder.as_uri, "zip": zipped}[request.param]


def test_every_kind_of_source_gives_the_same_library(cluster, run, folder, source):
    for name in ODD_NAMES:
        write(folder / name, content(name, 10))
    files = cluster.put({"a.mp4": 100_000, "stray": 1, "clips2": 1, "take1.mov": 1})
    line = "sync", source(), "--delete", "--exclude", "take[[:digit:]].mov", "--json"
    assert run(*line)[0] == 0
    audit(cluster, tree(folder) | {"take1.mov": files["take1.mov"]})
    assert json.loads(run(*line)[1])["stored"] == []


def test_the_folders_of_nodes_and_clusters_are_skipped(cluster, run, folder, source):
    write(folder / "state" / "token", cluster.token.encode())
    for place in ("state/coordinator", "clips/node"):
        write(folder / place / "node.json", (cluster.folder / "coordinator/node.json").read_bytes())
    write(folder / "clips/node/objects/1", b"a shard")
    write(folder / "site" / "node.json", b'{"name": "of another program"}')
    write(folder / "site" / "token", b"a picture of one")
    status, _, errors = run("sync", source(), "--exclude", "/state/*/")
    assert (status, errors.count("is the folder of a"), "of a cluster" in errors) == (0, 2, True)
    assert entries(cluster).keys() == {*FILES, "site/node.json", "site/token"}


def test_put_stores_no_secret_of_a_cluster(cluster, run, folder, monkeypatch):
    write(folder / "state" / "shape.json", b'{"format": 2, "store": {}}')
    for name in ("state/token", "state/cluster.json", "operator"):
        write(folder / name, cluster.token.encode())
    (folder / "link").symlink_to("state/token")
    monkeypatch.setenv("CODEDCACHE_TOKEN_FILE", str(folder / "operator"))
    status, _, errors = run("put", folder)
    assert (status, errors.count("is skipped")) == (0, 3)
    assert run("put", folder / "state")[0] == 2
    assert run("put", folder / "state/token", folder / "state/cluster.json")[0] == 2
    assert entries(cluster).keys() == FILES.keys()


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_an_unreadable_folder_is_not_taken_for_an_empty_one(cluster, run, folder, scheme):
    run("sync", folder)
    # Root reads any folder, unless it gives up the right to.
    humble = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)
    (folder / "clips" / "old").chmod(0)
    line = [*humble, CODEDCACHE, "sync", f"{scheme}{folder}", "--delete"]
    done = subprocess.run(line, env=cluster.environment(), capture_output=True, text=True)
    (folder / "clips" / "old").chmod(0o700)
    assert (done.returncode, "old cannot be read: Permission denied" in done.stderr) == (1, True)
    assert entries(cluster).keys() == FILES.keys()


def test_a_folder_that_fsspec_cannot_list_is_not_either(cluster, run, memory, monkeypatch):
    def ls(self, path, listing=MemoryFileSystem.ls, **options):
        if path.endswith("clips/old"):
            raise PermissionError("Access Denied")
        return listing(self, path, **options)

    run("sync", "memory://videos")
    with monkeypatch.context() as patch:
        patch.setattr(MemoryFileSystem, "ls", ls)
        status, _, errors = run("sync", "memory://videos", "--delete")
    assert (status, "old cannot be read: Access Denied" in errors) == (1, True)
    assert entries(cluster).keys() == FILES.keys()


def test_a_url_that_names_one_file_deletes_no_other(cluster, run, memory):
    cluster.put({"other": 1})
    assert run("sync", "memory://videos/a.mp4", "--delete")[0] == 0
    assert entries(cluster).keys() == {"other", "a.mp4"}


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_special_files_are_skipped_and_their_names_kept(cluster, run, folder, scheme):
    run("sync", folder)
    for name in ("a.mp4", "clips2/d"):
        (folder / name).unlink()
    shutil.rmtree(folder / "clips" / "old")
    os.mkfifo(folder / "a.mp4")
    (folder / "clips" / "old").symlink_to(os.devnull)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("videos/socket")
    status, _, errors = run("sync", f"{scheme}{folder}", "--delete")
    assert (status, errors.count("is not a regular file, and is skipped")) == (0, 3)
    assert entries(cluster).keys() == FILES.keys() - {"clips2/d"}
    assert run("put", folder / "socket", folder / "clips" / "b.mp4")[0] == 0


@pytest.mark.parametrize(
    ("path", "answer", "status"),
    [
        ("clips/old/", {"status": 403}, 1),
        ("clips/old/", {"status": 404}, 1),
        ("clips/old/", {"status": 302, "Location": "/"}, 1),
        ("clips/old/", {"status": 200, "body": b"[]", "Content_Type": "application/json"}, 1),
        ("clips/old/", {"status": 200, "body": b"<h1>Welcome", "Content_Type": "text/html"}, 0),
        ("a.mp4", {"status": 500}, 1),
        ("a.mp4", {"status": 200, "body": b"cut short", "Content_Length": "100"}, 1),
    ],
)
def test_a_web_server_in_doubt_costs_no_file(cluster, run, folder, site, path, answer, status):
    run("sync", folder)
    site.quirks[f"/videos/{path}"] = partial(Site.answer, **answer)
    assert run("sync", site.url, "--delete")[0] == status
    audit(cluster, tree(folder))


def test_a_web_server_need_not_give_sizes_or_only_links_to_files(cluster, run, site):
    links = ["?C=N;O=D", "../", "/", "#top", "mailto:a@b", "./a.mp4", "/videos/a.mp4#t=1", "/x"]
    page = "".join(f'<A HREF="{link}">link</A>' for link in links).encode()
    site.quirks["/videos/"] = partial(Site.answer, status=200, body=page)
    site.quirks["/videos/a.mp4"] = partial(Site.answer, status=200, body=b"of unknown size")
    cluster.put({"a.mp4": 100_000})
    assert run("sync", site.url)[1].split() == ["stored", "a.mp4"]
    assert run("sync", site.url)[:2] == (0, "")
    audit(cluster, {"a.mp4": b"of unknown size"})


def test_a_users_node_is_a_source(cluster, run, folder, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    write(folder / ODD_NAMES[1], b"odd")
    run("sync", folder, "--name", "first")
    url = cluster.url("1-2").replace("//", f"//me:{user_token(cluster.token)}@")
    assert run("sync", f"{url}/files/first/", "--name", "second")[0] == 0
    audit(
        cluster, {f"{top}/{n}": d for n, d in tree(folder).items() for top in ("first", "second")}
    )
    status, _, errors = run("sync", f"{url}/files/absent/")
    assert (status, user_token(cluster.token) in errors) == (1, False)


@pytest.mark.parametrize("failing", range(3))
def test_nothing_is_deleted_before_its_replacement_is_stored(
    cluster, run, folder, monkeypatch, failing
):
    run("sync", folder)
    old = entries(cluster)
    (folder / "a.mp4").unlink()
    shutil.rmtree(folder / "clips")
    write(folder / "a.mp4" / "now a folder", b"new")
    write(folder / "clips", b"now a file")
    allowed = iter(range(failing))

    def put(*arguments, put=Client.put, **options):
        if next(allowed, None) is None:
            raise DiskFullError("The disk is full.")
        return put(*arguments, **options)

    def put_many(client, files, put_many=Client.put_many):
        taken = [file for file in files if next(allowed, None) is not None]
        refused = {file.name: DiskFullError("The disk is full.") for file in files}
        return refused | put_many(client, taken)

    def switch(*_):
        raise DiskFullError("The disk is full.")

    with monkeypatch.context() as patch:
        patch.setattr(Client, "_switch", switch)
        patch.setattr(Client, "put", put)
        patch.setattr(Client, "put_many", put_many)
        assert run("sync", folder, "--delete")[0] == 1
    left = entries(cluster)
    assert {n: file for n, file in left.items() if not n.startswith(".codedcache/")} == old
    assert len(left) == len(old) + failing
    assert run("sync", folder, "--delete")[0] == 0
    audit(cluster, tree(folder))


def test_a_folder_that_must_stay_loses_nothing_to_a_file_of_its_name(cluster, run, folder):
    run("sync", folder)
    shutil.rmtree(folder / "clips")
    write(folder / "clips", b"now a file")
    status, _, errors = run("sync", folder, "--delete", "--exclude", "*.tmp")
    assert (status, "both a file and a folder" in errors) == (1, True)
    assert entries(cluster).keys() == FILES.keys()


def test_a_time_that_the_store_cannot_hold_blocks_no_file(cluster, run, memory, monkeypatch):
    times = {"a.mp4": 1e15, "b.mp4": -1e15, "c.tmp": float("nan"), "d": -TIME}

    def ls(self, path, listing=MemoryFileSystem.ls, **options):
        listed = listing(self, path, **options)
        return [facts | {"mtime": times.get(facts["name"].rpartition("/")[2])} for facts in listed]

    with monkeypatch.context() as patch:
        patch.setattr(MemoryFileSystem, "ls", ls)
        assert run("sync", "memory://videos")[0] == 0
        assert run("sync", "memory://videos")[:2] == (0, "")
        memory.pipe("/videos/a.mp4", bytes(FILES["a.mp4"]))
        assert run("sync", "memory://videos")[1].split() == ["stored", "a.mp4"]
    assert entries(cluster)["clips2/d"].modified == -TIME
    assert run("get", "/", "-o", "out")[0] == 0


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="needs a tmpfs, for 64-bit times")
@pytest.mark.parametrize("time", [-(10**12), 10**12])
def test_nor_does_such_a_time_on_this_machine(cluster, run, time):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as place:
        for data in (b"first", b"odd"):
            write(Path(place, "a"), data, time)
            assert run("put", place)[0] == run("sync", place)[0] == run("get", "a")[0] == 0
    audit(cluster, {"a": b"odd"})
