"""Keeping a library through the command line: put, sync, ls, get and rm."""

import json
import os
import shutil
import stat
import subprocess
import threading

import pytest

from codedcache.client import Client
from codedcache.errors import TooLargeError
from codedcache.tokens import user_token
from codedcache.web.disk_watch import Disk
from codedcache_coordinator.storing.measuring import measured
from tests.cli.folders import FILES, TIME, entries, tree, write
from tests.cluster.harness import CODEDCACHE, content
from tests.trust.audit import audit, delivered, shard_paths
from tests.trust.faults import at_step, command

LONG = "映" * 100


def test_an_unchanged_folder_costs_no_transfer_and_changes_nothing(cluster, run, folder, tmp_path):
    (tmp_path / "views.csv").write_text("file,views\na.mp4,7\nmisspelt.mp4,2\n")
    status, _, errors = run("put", folder, "--weights", "views.csv")
    assert (status, "'misspelt.mp4', which is not among" in errors) == (0, True)
    cluster.client.place(t=1)
    before = entries(cluster), shard_paths(cluster)
    assert (before[0]["a.mp4"].weight, before[0]["a.mp4"].modified) == (7, TIME)
    os.utime(folder / "a.mp4")
    status, out, _ = run("put", folder, "--json")
    assert (status, len(json.loads(out))) == (0, len(FILES))
    assert (entries(cluster), shard_paths(cluster)) == before
    (tmp_path / "views.csv").write_text("a.mp4,9\n")
    run("put", folder, "--weights", "views.csv")
    assert (entries(cluster)["a.mp4"].weight, shard_paths(cluster)) == (9, before[1])
    assert cluster.http("GET", "coordinator", "/v1/placement").json()["stale_rows"] == 0
    write(folder / "a.mp4", content("other", 70_000))
    run("put", folder)
    assert entries(cluster)["a.mp4"].weight == 9
    audit(cluster, tree(folder))


def test_sync_makes_a_prefix_match_and_leaves_the_rest(cluster, run, folder):
    others = cluster.put({"lib2/x": 5, "lib/kept.tmp": 5})
    line = "sync", folder, "--name", "lib", "--exclude", "*.tmp", "--delete", "--json"
    assert sorted(json.loads(run(*line)[1])["stored"]) == [
        "lib/a.mp4",
        "lib/clips/b.mp4",
        "lib/clips2/d",
    ]
    (folder / "a.mp4").unlink()
    write(folder / "a.mp4" / "now a folder", b"new")
    (folder / "clips2" / "d").unlink()
    os.utime(folder / "clips" / "b.mp4", (TIME + 5, TIME + 5))
    before = entries(cluster)
    planned = json.loads(run(*line, "--dry-run")[1])
    assert entries(cluster) == before
    assert json.loads(run(*line)[1]) == planned | {"dry_run": False}
    assert planned["stored"] == ["lib/a.mp4/now a folder"]
    assert planned["deleted"] == ["lib/a.mp4", "lib/clips2/d"]
    assert entries(cluster)["lib/clips/b.mp4"].modified == TIME + 5
    audit(cluster, others | {f"lib/{n}": d for n, d in tree(folder).items() if "tmp" not in n})


def test_sync_trusts_size_and_time_unless_told_not_to(cluster, run, folder):
    run("sync", folder)
    write(folder / "a.mp4", content("other", 70_000))
    assert run("sync", folder)[1] == ""
    assert run("sync", folder, "--checksum")[1].split() == ["stored", "a.mp4"]


def test_sync_deletes_nothing_when_the_source_is_in_doubt(cluster, run, folder, tmp_path):
    run("sync", folder)
    (tmp_path / "unmounted").mkdir()
    assert run("sync", "unmounted", "--delete")[0] == run("sync", "absent", "--delete")[0] == 2
    shutil.rmtree(folder / "clips")
    (folder / "clips").symlink_to(tmp_path / "gone")
    status, _, errors = run("sync", folder, "--delete")
    assert (status, "clips is a link that leads nowhere" in errors) == (1, True)
    assert entries(cluster).keys() == FILES.keys()


def test_a_bad_file_is_named_and_stops_no_other(cluster, run, folder, tmp_path):
    write(tmp_path / "elsewhere" / "e", b"linked")
    (folder / "link").symlink_to(tmp_path / "elsewhere")
    (folder / "clips" / "loop").symlink_to(folder)
    os.mkfifo(folder / "pipe")
    write(folder / os.fsdecode(b"caf\xe9"), b"not UTF-8")
    write(folder / "growing", bytes(40 << 20))

    def grow():
        with (folder / "growing").open("ab") as file:
            file.write(b"more")

    with at_step(cluster, "A", "POST /v1/uploads/", grow):
        done = subprocess.run(
            [CODEDCACHE, "put", folder], env=cluster.environment(), capture_output=True
        )
    assert done.returncode == 1
    for words in (
        b"growing was not stored",
        b"pipe is not a regular",
        b"loop leads back",
        b"UTF-8",
    ):
        assert words in done.stderr
    assert entries(cluster).keys() == {*FILES, "link/e"}


def test_ls_and_rm_take_prefixes(cluster, run, folder):
    run("put", folder)
    assert [line.split()[-1] for line in run("ls", "clips/")[1].splitlines()] == list(FILES)[1:3]
    assert len(run("ls", "clips")[1].splitlines()) == 3
    assert run("ls", "nothing")[0] == run("rm", "-r", "nothing")[0] == 1
    assert run("rm", "clips")[0] == run("rm", "-r", "")[0] == 2
    assert run("rm", "-r", "clips")[0] == 0
    assert list(entries(cluster)) == ["a.mp4", "clips2/d"]
    assert run("rm", "-r", "/")[0] == 0
    audit(cluster, {})


def test_a_folder_comes_back_with_its_times(run, folder, tmp_path):
    run("put", folder, "--name", "lib")
    assert run("get", "lib/", "-o", "out")[0] == run("get", "lib/clips/")[0] == 0
    assert (tree(tmp_path / "out"), tree(tmp_path / "clips")) == (
        tree(folder),
        tree(folder / "clips"),
    )
    assert {path.stat().st_mtime for path in tmp_path.glob("out/**/*.*")} == {TIME}
    assert "end it with a slash" in run("get", "lib")[2]


def test_a_repeated_get_fetches_only_what_differs(run, folder, tmp_path, monkeypatch):
    run("put", folder, "--name", "lib")
    first, fetched = run("get", "lib/", "--json")[1], []

    def get(client, name, *arguments, get=Client.get, **options):
        fetched.append(name)
        return get(client, name, *arguments, **options)

    monkeypatch.setattr(Client, "get", get)
    write(tmp_path / "lib" / "a.mp4", content("the same size and time", FILES["a.mp4"]))
    (tmp_path / "lib/clips/old/c.tmp").unlink()
    os.utime(tmp_path / "lib/clips/b.mp4")
    assert run("get", "lib/", "--json")[:2] == (0, first)
    assert (fetched, tree(tmp_path / "lib")) == (["lib/a.mp4", "lib/clips/old/c.tmp"], tree(folder))
    assert (tmp_path / "lib/clips/b.mp4").stat().st_mtime == TIME


def test_a_file_in_the_way_at_the_target_stays_and_stops_no_other(cluster, run, tmp_path):
    files = cluster.put({"a/b": 10, "c": 10})
    for blocking in ("got/a", "out/1/a"):
        write(tmp_path / blocking, b"mine")
    assert run("get", "/", "-o", "got")[0] == 1
    assert run("deliver", "--requests", "a/b,c", "--out", "out")[0] == 1
    assert tree(tmp_path / "got") == {"a": b"mine", "c": files["c"]}
    assert tree(tmp_path / "out") == {"1/a": b"mine", "2/c": files["c"]}


def test_pipes_work_both_ways(cluster):
    def piped(*words, data=None):
        command = [CODEDCACHE, *words, "--url", cluster.url("coordinator")]
        env = cluster.environment() | {"CODEDCACHE_URL": "http://127.0.0.1:1"}
        return subprocess.run(command, input=data, env=env, capture_output=True, check=True).stdout

    data = content("piped", 2_500_000)
    piped("put", "-", "--name", "piped", data=data)
    assert piped("get", "piped", "-o", "-") == data
    if shutil.which("curl"):
        curl = ["curl", "-fsS", "--noproxy", "*", "--oauth2-bearer", cluster.token, "-T", "-"]
        subprocess.run([*curl, cluster.url("coordinator") + "/v1/files/c"], input=data, check=True)
        audit(cluster, {"piped": data, "c": data})


async def test_a_body_of_unknown_length_has_the_same_limit(tmp_path):
    async def endless():
        for _ in range(100):
            yield bytes(1 << 20)

    with pytest.raises(TooLargeError, match="3,000,000"):
        async with measured(tmp_path, Disk(tmp_path, "coordinator", 60), endless(), 3_000_000):
            pass
    assert not list(tmp_path.iterdir())


def test_get_treats_its_target_as_cp_does(cluster, run, tmp_path):
    data = cluster.put({"a": 100_000})["a"]
    for name in ("private", "linked"):
        write(tmp_path / name, b"old")
    (tmp_path / "private").chmod(0o600)
    (tmp_path / "link").symlink_to("private")
    (tmp_path / "second name").hardlink_to(tmp_path / "linked")
    os.mkfifo(tmp_path / "pipe")
    heard = []
    reader = threading.Thread(target=lambda: heard.append((tmp_path / "pipe").read_bytes()))
    reader.start()
    for target in ("pipe", "link", "linked", "new/", os.devnull):
        assert run("get", "a", "-o", target)[0] == 0
    reader.join()
    assert (tmp_path / "link").is_symlink()
    assert stat.S_IMODE((tmp_path / "private").stat().st_mode) == 0o600
    assert [*heard, *(tree(tmp_path)[n] for n in ("private", "second name", "new/a"))] == [data] * 4


def test_a_name_that_is_legal_on_ntfs_or_apfs_works(cluster, run, tmp_path):
    names = [f"{LONG}/{LONG}.mp4", f"{LONG}/{LONG}画.mp4", "/".join(["🎬" * 255] * 15)]
    files = cluster.put(dict.fromkeys(names, 1000))
    assert cluster.http("GET", "1-2", f"/files/{names[2]}").content == files[names[2]]
    (tmp_path / "r.csv").write_text("".join(f"1,{name}\n" for name in names) + "2,\n")
    status, _, errors = run("deliver", "--requests-file", "r.csv", "--out", "out")
    assert (status, errors.count("too long for this system")) == (0, 3)
    assert sorted(tree(tmp_path / "out").values()) == sorted(files.values())
    assert len(list(tmp_path.glob("out/1/*/*.mp4"))) == 2


def test_an_error_about_a_token_says_which_and_how_to_get_it(cluster, run, folder, monkeypatch):
    monkeypatch.setenv("CODEDCACHE_TOKEN", user_token(cluster.token))
    status, _, errors = run("put", folder)
    assert (status, errors.count("the operator's token, which `codedcache token --state")) == (1, 1)
    answer = cluster.http("GET", "1-2", "/files/", token=cluster.token)
    assert "the users' token, which `codedcache token --user" in answer.json()["detail"]


@pytest.mark.extra
def test_sync_reads_every_page_of_an_s3_bucket(cluster, run, monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = "http://{}:{}".format(*server.get_host_and_port())
        variables = {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": "*",
        }
        variables |= dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "test")
        for key, value in variables.items():
            monkeypatch.setenv(key, value)
        s3 = boto3.client("s3", region_name="us-east-1", endpoint_url=endpoint)
        s3.create_bucket(Bucket="films")
        files = {f"{n % 7}/clip {n}": content(n, 10) for n in range(1010)} | {"big": bytes(3 << 20)}
        for key, data in (files | {"marker/": b""}).items():
            s3.put_object(Bucket="films", Key=f"lib/{key}", Body=data)
        s3.put_object(Bucket="films", Key="lib2/other", Body=b"x")

        def sync():
            line = [CODEDCACHE, "sync", "s3://films/lib", "--delete", "--json"]
            return json.loads(subprocess.check_output(line, env=cluster.environment()))

        assert len(sync()["stored"]) == len(files)
        s3.delete_object(Bucket="films", Key="lib/big")
        del files["big"]
        # Some tools mark a folder with an empty key that has no slash.
        for marker in ("lib", "lib/3"):
            s3.put_object(Bucket="films", Key=marker, Body=b"")
        again = sync()
        assert (again["stored"], again["deleted"], len(again["unchanged"])) == ([], ["big"], 1010)
        for key, words in {"lib/4": "a folder has its name", "lib/5//x": "cannot name"}.items():
            s3.put_object(Bucket="films", Key=key, Body=b"x")
            done = command(cluster, "sync", "s3://films/lib", "--delete")
            assert (done.returncode, words in done.stderr) == (1, True)
        s3.close()
    finally:
        server.stop()
    audit(cluster, files)
    delivered(cluster, files, {1: "1/clip 1009"})


def test_mv_renames_a_file_or_a_folder_and_replaces_nothing(cluster, run):
    files = cluster.put({"a": 5, "clips/b": 6, "clips/deep/c": 7})
    assert json.loads(run("mv", "clips/", "/old/clips", "--json")[1]) == {
        "old": "clips",
        "new": "old/clips",
        "files": 2,
    }
    assert run("mv", "a", "old/")[:2] == run("mv", "old/clips/b", "/")[:2] == (0, "")
    for words, status, cause in [
        (("b", "old/a"), 1, "'old/a' exists"),
        (("absent", "x"), 1, "There is no file 'absent'"),
        (("old", "old/"), 2, "cannot be moved into itself"),
        (("/", "x"), 2, "the top folder has no name"),
        (("b", ""), 2, "cannot name a file"),
    ]:
        ended, _, errors = run("mv", *words)
        assert (ended, cause in errors) == (status, True), errors
    moved = {"old/a": "a", "b": "clips/b", "old/clips/deep/c": "clips/deep/c"}
    audit(cluster, {new: files[old] for new, old in moved.items()})


def test_a_put_by_path_or_content_does_not_send_what_the_store_has(cluster, tmp_path):
    data, uploads = cluster.put({"first": 3 << 20})["first"], []
    write(tmp_path / "same", data)
    write(tmp_path / "other", other := content("other", len(data)))
    with at_step(cluster, "A", "POST /v1/uploads/", lambda: uploads.append("A")):
        before = shard_paths(cluster)
        assert cluster.client.put("by path", tmp_path / "same").modified == TIME
        cluster.client.put("by content", data)
        cluster.client.put("first", data)
        assert (uploads, shard_paths(cluster)) == ([], before)
    cluster.client.put("other", tmp_path / "other")
    audit(cluster, dict.fromkeys(["first", "by path", "by content"], data) | {"other": other})
