"""An origin with a site, and a way to run commands against it."""

import pytest

from tests.cli.conftest import run  # noqa: F401
from tests.cluster.test_site import renewed
from tests.fronts.clients import in_step
from tests.trust.faults import cluster_in


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    options = {"site": True, "proxied": ["coordinator", "A", "B", "P", "Q"]}
    options["node_options"] = {"coordinator": {"favour": "traffic"}}
    with cluster_in(tmp_path_factory.mktemp("fronts"), users=["1", "2"], **options) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    """The cluster with no files and no readers, and its site connected."""
    renewed(running)
    for reader in running.client.readers():
        running.client.remove_reader(reader.name)
    in_step(running)
    return running


@pytest.fixture
def sync(cluster, run):  # noqa: F811
    """Run `sync`, which must succeed, and wait for the site. Returns the lines that it prints."""

    def sync(*words):
        status, output, errors = run("sync", *words)
        assert status == 0, errors
        in_step(cluster)
        return [tuple(line.split(maxsplit=1)) for line in output.splitlines()]

    return sync
