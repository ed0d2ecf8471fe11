"""`up`: its addresses, and nodes that die or are added."""

import json
import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager
from urllib.parse import urljoin

import httpx
import pytest

from codedcache.client import Client
from tests.cli.running import clean_environment, run
from tests.cluster.harness import CODEDCACHE, eventually
from tests.deploy.engine import ROOT

pytestmark = pytest.mark.extra


@contextmanager
def up(folder, *options):
    """Yields a function that reads what it has said."""
    command = [CODEDCACHE, "up", "--state", folder / "state", "--data-servers", "1", "--users", "1"]
    with (
        (folder / "said").open("w") as said,
        subprocess.Popen([*command, *options], stderr=said, env=clean_environment()) as process,
    ):
        try:
            eventually(lambda: "The cluster is up" in (folder / "said").read_text())
            yield (folder / "said").read_text
        finally:
            process.terminate()


def node(folder, name):
    return json.loads((folder / "state" / "cluster.json").read_text())["nodes"][name]


def test_with_restart_a_node_comes_back_at_its_address_after_ever_longer_pauses(tmp_path):
    with up(tmp_path, "--restart") as said, Client.connect(tmp_path / "state") as client:
        client.put("a", b"kept")
        for name, pause in [("A", 1), ("A", 2), ("coordinator", 1), ("1", 1), ("relay", 1)]:
            before = node(tmp_path, name)
            os.kill(before["pid"], signal.SIGKILL)
            eventually(lambda name=name, before=before: node(tmp_path, name) != before)
            assert node(tmp_path, name)["url"] == before["url"]
            assert said().splitlines()[-2:] == [
                f"Restarting node {name} in {pause} s.",
                f"Node {name} has been restarted.",
            ]
        eventually(lambda: [n.up for n in client.status().nodes] == [True] * 5)
        client.get("a", tmp_path / "a")
        assert (tmp_path / "a").read_bytes() == b"kept"


def test_without_it_the_node_stays_down(tmp_path):
    with up(tmp_path, "--upkeep", "off") as said, Client.connect(tmp_path / "state") as client:
        os.kill(node(tmp_path, "Q")["pid"], signal.SIGKILL)
        eventually(lambda: "Node Q has stopped" in said())
        assert client.scrub().unchecked == ["Q"]
        assert not client.status().upkeep.on
        assert "estart" not in said()


def test_with_a_site_the_same_commands_work_and_the_choice_is_remembered(tmp_path):
    env = clean_environment(CODEDCACHE_STATE=str(tmp_path / "state"))
    (tmp_path / "a").write_bytes(b"kept")
    with up(tmp_path, "--site"):
        for command in ["put a", "place --cache 50%", "deliver --out out", "get a -o b"]:
            done = run(*command.split(), env=env, cwd=tmp_path)
            assert done.returncode == 0, done.stderr
    assert (tmp_path / "out/1/a").read_bytes() == (tmp_path / "b").read_bytes() == b"kept"
    with up(tmp_path), Client.connect(tmp_path / "state") as client:
        (site,) = client.status().sites
        assert (site.up, site.url) == (True, node(tmp_path, "site")["url"])


def test_a_cluster_keeps_its_ports_and_an_added_server(tmp_path):
    env = clean_environment(CODEDCACHE_STATE=str(tmp_path / "state"))
    with up(tmp_path) as said:
        assert run("servers", "add", "B", env=env).returncode == 0
        eventually(lambda: "Server B has been added" in said())
        assert run("users", "remove", 1, env=env).returncode == 0
        eventually(lambda: run("status", env=env).returncode == 0)
        before = {name: node(tmp_path, name)["url"] for name in ("coordinator", "B", "1", "relay")}
    with up(tmp_path):
        assert {name: node(tmp_path, name)["url"] for name in before} == before
        assert run("status", env=env).returncode == 0


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
def test_the_readmes_first_steps_end_with_a_playing_video(tmp_path):
    def ffmpeg(*arguments):
        return subprocess.check_output(["ffmpeg", "-v", "error", *arguments], cwd=tmp_path)

    (tmp_path / "videos").mkdir()
    ffmpeg("-f", "lavfi", "-i", "testsrc=duration=2:size=160x90:rate=10", "videos/a film.mp4")
    steps = re.search(r"```console\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    with up(tmp_path) as said:
        for step in steps.replace("store", "state").splitlines():
            done = run(*step.split()[2:], cwd=tmp_path)
            assert done.returncode == 0, done.stderr
        printed = re.search(r"http://(\S+)/files/", said())[1]
        node = f"http://anyone:{done.stdout.strip()}@{printed}"
        link = re.search('href="(.*?)"', httpx.get(f"{node}/files/", trust_env=False).text)[1]
        frames = ffmpeg("-i", urljoin(f"{node}/files/", link), "-f", "framemd5", "-")
    assert frames == ffmpeg("-i", "videos/a film.mp4", "-f", "framemd5", "-")


def test_a_cluster_binds_the_host_that_it_is_given(tmp_path):
    with up(tmp_path, "--host", "127.0.0.2"), Client.connect(tmp_path / "state") as client:
        assert {n.url.rpartition(":")[0] for n in client.status().nodes} == {"http://127.0.0.2"}
        client.put("a", b"kept")
        client.get("a", tmp_path / "a")
