"""The Hugging Face front with huggingface_hub and `hf`, and `sync` of models."""

import hashlib
import json
import shutil
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from codedcache.client import Client
from codedcache.errors import ConflictError, DiskFullError
from tests.cli.folders import entries, tree, write
from tests.cluster.harness import CODEDCACHE, content
from tests.fronts.clients import cut_off, in_step, program, reader

MIB = 1 << 20
FIRST = {"config.json": b"{}", "model.safetensors": content("1", 3 * MIB), "sub/a b+é": b"odd"}
FIRST |= {"empty": b""}
SECOND = {"config.json": b"[]", "model.safetensors": content("2", 3 * MIB), "sub": b"now a file"}
SECOND |= {"empty": b""}


def folder_with(path, files, time=1_500_000_000):
    shutil.rmtree(path, ignore_errors=True)
    for name, data in files.items():
        write(path / name, data, time)
    return path


def get(cluster, path, method="GET", **options):
    return cluster.http(method, "1", f"/hf/{path}", **options)


def commit(cluster):
    return get(cluster, "api/models/org/model").json()["sha"]


def served(cluster):
    """The model's files, as a client gets them."""
    sha = commit(cluster)
    listed = get(cluster, f"api/models/org/model/tree/{sha}?recursive=true").json()
    paths = [entry["path"] for entry in listed if entry["type"] == "file"]
    return {path: get(cluster, f"org/model/resolve/{sha}/{path}").content for path in paths}


def client(cluster, home, token, *command, user="1", **options):
    settings = {"HF_ENDPOINT": f"{cluster.url(user)}/hf", "HF_TOKEN": token}
    return program(home, *command, **settings, **options)


def python(cluster, home, token, expression, **options):
    script = f"from huggingface_hub import *; print({expression})"
    return client(cluster, home, token, sys.executable, "-c", script, **options)


def snapshot(cluster, home, token, **options):
    done = python(cluster, home, token, "snapshot_download('org/model')", **options)
    return Path(done.stdout.strip())


@pytest.mark.extra
def test_the_three_ways_to_download_work_and_a_second_time_moves_nothing(cluster, sync, tmp_path):
    beside = {".git/HEAD": b"x", ".cache/huggingface/.gitignore": b"*"}
    sync(folder_with(tmp_path / "source", FIRST | beside), "--name", "hf/org/model")
    token, home = reader(cluster, folders=["hf/org/model"]), tmp_path / "home"
    path = python(cluster, home, token, "hf_hub_download('org/model', 'sub/a b+é')").stdout
    assert Path(path.strip()).read_bytes() == b"odd"
    assert tree(first := snapshot(cluster, home, token)) == FIRST
    client(cluster, tmp_path / "other", token, "hf", "download", "org/model", "--local-dir", "m")
    assert tree(tmp_path / "other/m").items() >= FIRST.items()
    client(cluster, home, token, "hf", "cache", "verify", "org/model", "--fail-on-missing-files")
    sync(folder_with(tmp_path / "source", FIRST, 1_600_000_000), "--name", "hf/org/model")
    reads = cluster.log("1").count("Reader anna")
    assert snapshot(cluster, home, token) == first
    assert cluster.log("1").count("Reader anna") == reads
    sync(folder_with(tmp_path / "source", FIRST | {"config.json": b"[]"}), "--name", "hf/org/model")
    assert tree(snapshot(cluster, home, token)) == FIRST | {"config.json": b"[]"}
    assert cluster.log("1").count("Reader anna") == reads + 1


ERRORS = """
from huggingface_hub import *
for call in (
    lambda: snapshot_download("org/other"),
    lambda: snapshot_download("org/model", revision="refs/pr/1"),
    lambda: hf_hub_download("org/model", "absent"),
    lambda: hf_hub_download("org/model", "config.json", revision="0" * 40),
    lambda: hf_hub_download("org/model", "config.json", token="wrong"),
    lambda: create_repo("org/new"),
):
    try:
        call()
    except Exception as error:
        print(type(error).__name__, repr(str(error)))
"""


@pytest.mark.extra
def test_the_client_tells_each_kind_of_failure(cluster, sync, tmp_path):
    sync(folder_with(tmp_path / "source", {"config.json": b"{}"}), "--name", "hf/org/model")
    done = client(cluster, tmp_path, reader(cluster), sys.executable, "-c", ERRORS)
    lines = done.stdout.splitlines()
    kinds = ["RepositoryNotFound", "RevisionNotFound", "RemoteEntryNotFound", "RevisionNotFound"]
    assert [line.partition("Error")[0] for line in lines[:4]] == kinds
    assert "token is missing or wrong" in lines[4]
    assert "only gives downloads" in lines[5]


def test_a_tree_has_its_folders(cluster, sync, tmp_path):
    sync(folder_with(tmp_path / "source", {"a": b"1", "d/e/f": b"22"}), "--name", "hf/org/model")

    def listed(path):
        answer = get(cluster, f"api/models/org/model/tree/main{path}")
        return [(entry["path"], entry["type"]) for entry in answer.json()]

    assert listed("") == [("a", "file"), ("d", "directory")]
    assert listed("/d%2Fe") == [("d/e/f", "file")]
    assert listed("/d?recursive=True") == [("d/e", "directory"), ("d/e/f", "file")]
    assert get(cluster, "api/models/org/model/tree/main/x").status_code == 404


def test_a_sync_changes_the_whole_model_in_one_step(cluster, sync, tmp_path, monkeypatch):
    sync(folder_with(tmp_path / "source", FIRST), "--name", "hf/org/model")
    old, seen = commit(cluster), []
    pinned = get(cluster, "org/model/resolve/main/config.json", "HEAD").headers["Location"]

    def opening(client, method, *more, real=Client._open, **options):
        if method != "GET":
            in_step(cluster)
            seen.append((commit(cluster), served(cluster)))
        return real(client, method, *more, **options)

    monkeypatch.setattr(Client, "_open", opening)
    sync(folder_with(tmp_path / "source", SECOND, 2e9), "--name", "hf/org/model", "--delete")
    assert len(seen) > 3
    assert all(state == (old, FIRST) for state in seen)
    assert served(cluster) == SECOND
    assert entries(cluster).keys() == {f"hf/org/model/{name}" for name in SECOND}
    assert cluster.client.status().library_bytes == sum(map(len, SECOND.values()))
    assert cluster.http("GET", "1", pinned).headers["X-Error-Code"] == "RevisionNotFound"


def failing(monkeypatch, run, source):
    """A sync that gets as far as its last step."""

    def switch(*_):
        raise DiskFullError("The disk is full.")

    with monkeypatch.context() as patch:
        patch.setattr(Client, "_switch", switch)
        assert run("sync", source, "--name", "hf/org/model", "--delete")[0] == 1


def test_a_sync_that_fails_changes_nothing_and_is_resumed(
    cluster, sync, run, tmp_path, monkeypatch
):
    sync(folder_with(tmp_path / "source", FIRST), "--name", "hf/org/model")
    cluster.client.amend("hf/org/model/config.json", weight=7)
    failing(monkeypatch, run, folder_with(tmp_path / "source", SECOND | {"dropped": b"x"}, 2e9))
    in_step(cluster)
    assert served(cluster) == FIRST
    monkeypatch.setattr(Client, "put", None)
    done = sync(folder_with(tmp_path / "source", SECOND, 2e9), "--name", "hf/org/model", "--delete")
    assert (len(done), served(cluster), len(entries(cluster))) == (4, SECOND, 4)
    assert entries(cluster)["hf/org/model/config.json"].weight == 7


def test_two_syncs_at_once_do_not_make_a_mix(cluster, sync, run, tmp_path, monkeypatch):
    sync(folder_with(tmp_path / "source", {"a": b"1", "b": b"1"}), "--name", "hf/org/model")

    def switch(client, order, real=Client._switch):
        client.put("hf/org/model/b", b"33")
        with pytest.raises(ConflictError, match="changed meanwhile") as raised:
            real(client, order)
        raise raised.value

    monkeypatch.setattr(Client, "_switch", switch)
    source = folder_with(tmp_path / "source", {"a": b"22", "b": b"1"})
    assert run("sync", source, "--name", "hf/org/model")[0] == 1
    assert entries(cluster)["hf/org/model/a"].size == 1


class Hub(BaseHTTPRequestHandler):
    """The Hub as huggingface_hub sees it. Only large files have a SHA-256 there."""

    def do_GET(self):
        hub, parts = self.server, unquote(urlsplit(self.path).path).split("/")
        if parts[3:4] == ["resolve"]:
            body = hub.files[name := "/".join(parts[5:])]
            hub.sent += [name] * (self.command == "GET")
        elif "tree" in parts:
            body = json.dumps(list(map(described, hub.files, hub.files.values()))).encode()
        else:
            body = json.dumps({"id": "org/model", "sha": hub.commit}).encode()
        self.send_response(200)
        headers = {"X-Repo-Commit": hub.commit, "ETag": hashlib.sha1(body).hexdigest()}
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    do_HEAD = do_GET  # noqa: N815

    def log_message(self, *_):
        pass


def described(path, data):
    large = {"oid": hashlib.sha256(data).hexdigest(), "size": len(data), "pointerSize": 132}
    entry = {"type": "file", "path": path, "size": len(data), "oid": hashlib.sha1(data).hexdigest()}
    return entry | ({"lfs": large} if len(data) > MIB else {})


@pytest.fixture
def hub(cluster, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.files, server.commit, server.sent = FIRST, "1" * 40, []
        settings = {
            key: cluster.environment()[key] for key in ("CODEDCACHE_URL", "CODEDCACHE_TOKEN")
        }
        settings["HF_ENDPOINT"] = f"http://127.0.0.1:{server.server_port}"

        def sync(*words, **options):
            done = program(
                tmp_path, CODEDCACHE, "sync", "hf://org/model", *words, **settings, **options
            )
            in_step(cluster)
            return done

        server.sync = sync
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.extra
def test_an_import_keeps_the_commits_id_for_as_long_as_its_files(cluster, hub, tmp_path):
    hub.sync()
    assert sorted(hub.sent) == sorted(name for name in FIRST if FIRST[name])
    assert (found := snapshot(cluster, tmp_path / "home", reader(cluster))).name == "1" * 40
    assert tree(found) == FIRST
    assert hub.sync().stdout == ""
    assert hub.sent.count("model.safetensors") == 1
    hub.files, hub.commit = SECOND, "2" * 40
    hub.sync()
    assert (commit(cluster), served(cluster), len(entries(cluster))) == ("2" * 40, SECOND, 5)
    hub.commit = "3" * 40
    hub.sync("--exclude", "*.safetensors")
    assert (commit(cluster), len(served(cluster))) == ("3" * 40, 3)
    cluster.client.put("hf/org/model/notes", b"the only copy")
    in_step(cluster)
    assert commit(cluster) != "3" * 40
    refused = hub.sync(check=False)
    assert (refused.returncode, "notes' is stored but is not of" in refused.stderr) == (2, True)
    hub.sync("--delete")
    assert (commit(cluster), served(cluster)) == ("3" * 40, SECOND)


@pytest.mark.extra
def test_it_works_while_cut_off(cluster, sync, tmp_path):
    files = {name: data + b"never read before" for name, data in FIRST.items()}
    sync(folder_with(tmp_path / "source", files), "--name", "hf/org/model")
    snapshot(cluster, tmp_path / "first", token := reader(cluster))
    cut_off(cluster)
    assert tree(snapshot(cluster, tmp_path / "second", token, user="2")) == files
