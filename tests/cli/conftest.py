"""A cluster, a folder of files, and a way to run commands, for the tests of a library."""

import sys

import pytest

from codedcache_cli import main
from tests.cli.folders import FILES, write
from tests.cluster.harness import content
from tests.trust.faults import cluster_in


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("library"), proxied=["A"]) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    running.empty()
    return running


@pytest.fixture
def folder(tmp_path):
    for name, size in FILES.items():
        write(tmp_path / "videos" / name, content(name, size))
    return tmp_path / "videos"


@pytest.fixture
def run(cluster, monkeypatch, capsys, tmp_path):
    """Run a command in this process, and return its status, output and errors."""

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["codedcache", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main.main()
        return ended.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(main.signal, "signal", lambda *_: None)
    for key in ("CODEDCACHE_URL", "CODEDCACHE_TOKEN"):
        monkeypatch.setenv(key, cluster.environment()[key])
    return run
