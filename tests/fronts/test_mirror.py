"""`codedcache mirror`, and a registry front that gives up when its client will not wait."""

import stat
import subprocess
import time
import tomllib
from contextlib import contextmanager

import httpx
import pytest

from benchmarks.images.layouts import Layout
from codedcache.errors import UsageError
from codedcache.tokens import user_token
from codedcache_cli.mirror import hosts_files
from codedcache_cli.mirror.watch import keep_mirroring
from tests.cluster.harness import CODEDCACHE, eventually
from tests.trust.faults import paused

URL = "http://10.0.0.1:8020"
ENTRY = hosts_files.entry(URL, {"Authorization": 'Bearer a"b\\c'}, None)
OURS = {"capabilities": ["pull", "resolve"], "header": {"Authorization": 'Bearer a"b\\c'}}
THEIRS = {
    "empty": "",
    "no final line break": 'server = "https://one"',
    "a comment at the end": 'server = "https://one"\n# the end',
    "another mirror": 'server = "https://one"\n\n  [host."https://two"]\n  skip_verify = true\n',
    "CRLF": 'server = "https://one"\r\n[host."https://two"]\r\nskip_verify = true\r\n',
    "brackets in an array": 'client = [\n["a.cert", "a.key"],\n]\n[host."https://two"]\n',
    "the registry's own header": '[header]\nx-tenant = "é"\n',
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "_default").mkdir()
    return tmp_path / "_default/hosts.toml"


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("theirs", THEIRS.values(), ids=THEIRS)
def test_our_entry_comes_first_and_leaves_the_file_as_it_was(path, theirs):
    path.write_bytes(theirs.encode())
    path.chmod(0o664)
    hosts_files.add(path, hosts_files.entry("http://from.an.earlier.run", {}, None))
    hosts_files.add(path, ENTRY)
    found, before = tomllib.loads(path.read_text()), tomllib.loads(theirs)
    assert found == before | {"host": {URL: OURS} | before.get("host", {})}
    assert (next(iter(found["host"])), mode(path)) == (URL, 0o600)
    hosts_files.remove(path)
    assert (path.read_bytes(), mode(path)) == (theirs.encode(), 0o664)


def test_a_file_that_we_made_goes_with_its_folder(tmp_path):
    (path,) = hosts_files.hosts_files(tmp_path)
    hosts_files.add(path, ENTRY)
    assert tomllib.loads((tmp_path / "_default/hosts.toml").read_text()) == {"host": {URL: OURS}}
    hosts_files.remove(path)
    assert not list(tmp_path.iterdir())


def test_what_others_add_in_the_meantime_stays(path):
    hosts_files.add(path, ENTRY)
    path.write_text(f'server = "https://one"\n{path.read_text()}[host."https://two"]\n')
    hosts_files.remove(path)
    assert tomllib.loads(path.read_text()) == {"server": "https://one", "host": {"https://two": {}}}


@pytest.mark.parametrize("theirs", ["server = ", f'[host."{URL}"]\n', "host = {}\n"])
def test_a_file_that_our_entry_does_not_fit_is_left_alone(path, theirs):
    path.write_text(theirs)
    with pytest.raises(UsageError, match="not valid TOML"):
        hosts_files.add(path, ENTRY)
    assert path.read_text() == theirs


def test_certificates_and_links_are_left_alone(path):
    (authority := path.with_name("ca.crt")).touch()
    with pytest.raises(UsageError, match="certificates"):
        hosts_files.add(path, ENTRY)
    path.symlink_to(authority)
    with pytest.raises(UsageError, match="link"):
        hosts_files.add(path, ENTRY)
    assert (path.is_symlink(), authority.read_text()) == (True, "")


@contextmanager
def mirroring(cluster, folder, **variables):
    """Yields a function that reads what the command has said."""
    command = [CODEDCACHE, "mirror", cluster.url("1"), "--folder", folder, "--wait", "7"]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, env=cluster.environment() | variables, stderr=log) as process,
    ):
        try:
            yield (folder / "log").read_text
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.mark.extra
def test_the_node_is_listed_only_while_it_answers_and_the_command_runs(cluster, tmp_path):
    default, broken = tmp_path / "_default/hosts.toml", tmp_path / "docker.io/hosts.toml"
    broken.parent.mkdir()
    broken.write_text("server = ")
    with mirroring(cluster, tmp_path) as said:
        eventually(lambda: f"{broken} is left as it is" in said())
        assert tomllib.loads(default.read_text())["host"][cluster.url("1")]["header"] == {
            "Authorization": f"Bearer {user_token(cluster.token)}",
            "Prefer": "wait=7",
        }
        with paused(cluster, "1"):
            eventually(lambda: not default.exists())
        eventually(default.exists)
    assert not default.parent.exists()


@pytest.mark.extra
def test_a_wrong_token_is_never_given_to_containerd(cluster, tmp_path):
    with mirroring(cluster, tmp_path, CODEDCACHE_TOKEN="of-another-cluster") as said:
        eventually(lambda: "does not accept the token" in said())
        assert not (tmp_path / "_default").exists()


@pytest.fixture
def blob(cluster, sync, tmp_path, request):
    """The path of a layer that no node has yet, and its bytes."""
    layout = Layout(tmp_path / "layout")
    (layer,) = layout.layers(layout.tag("v1", layout.image({request.node.name[:90]: 24 << 20})))
    sync(layout.folder, "--name", "oci/app")
    return f"/v2/app/blobs/{layer['digest']}", layout.path(layer).read_bytes()


@pytest.mark.extra
@pytest.mark.parametrize("silent", [["site"], ["A", "B", "P", "Q"]], ids=["site", "servers"])
def test_a_client_that_will_not_wait_gets_an_error_and_may_ask_again(cluster, blob, silent):
    path, data = blob
    with paused(cluster, *silent):
        answer = cluster.http("GET", "1", path, headers={"Prefer": "respond-async, wait=1"})
    assert answer.status_code == 503
    assert "within the 1 s" in answer.json()["errors"][0]["message"]
    assert cluster.http("GET", "1", path).content == data


@pytest.mark.extra
def test_a_layer_that_stalls_is_cut_short(cluster, blob):
    path, _ = blob
    assert cluster.http("GET", "1", path, headers={"Range": "bytes=0-999"}).status_code == 206
    with paused(cluster, "A", "B", "P", "Q"), pytest.raises(httpx.RemoteProtocolError):
        cluster.http("GET", "1", path, headers={"Prefer": "wait=3"})
    eventually(lambda: "was cut short: Nothing has come within the 3 s" in cluster.log("1"))


@pytest.mark.extra
def test_the_time_that_a_client_takes_to_read_is_no_wait(cluster, blob):
    path, data = blob
    assert cluster.http("GET", "1", path).content == data
    with cluster.reading("1", path, {"Prefer": "wait=3"}) as response:
        time.sleep(4)
        assert response.read() == data


def test_an_address_that_is_no_url_is_refused_without_naming_a_flag(tmp_path):
    with pytest.raises(UsageError, match=r"^The node's address is 'node:8000'; give a URL"):
        keep_mirroring("node:8000", tmp_path, 10)
