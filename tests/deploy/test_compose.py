"""The Dockerfile and the Compose file on a real engine.

Starting 16 containers is slow, so the tests share one project and follow its life in order.
"""

import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest

from codedcache.client import Client
from codedcache.coding.store import Store
from codedcache.errors import UnavailableError
from codedcache.tokens import user_token
from codedcache_cli.deployment.cluster import Deployment
from codedcache_cli.deployment.compose import compose_file
from tests.cluster.harness import content, eventually
from tests.deploy.engine import docker
from tests.deploy.project import NODES, SERVERS, USERS, Project, built_project
from tests.deploy.walkthrough import check_walkthrough, commands

pytestmark = pytest.mark.compose
PATIENCE = 300


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    with built_project(tmp_path_factory.mktemp("bases")) as project:
        yield project


@pytest.fixture(scope="module")
def cluster(built):
    assert "peak load" in built.up()
    return built


def connect(project):
    return Client(project.url("coordinator"), project.token("coordinator"))


def nodes_up(client):
    with suppress(UnavailableError):
        return {node.name for node in client.status().nodes if node.up}


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def streamed(project, names):
    """The files' hashes, fetched from the host through the users' published ports."""
    urls = [project.url(user) for user in USERS]
    with httpx.Client(auth=("", project.token("relay")), timeout=PATIENCE, trust_env=False) as http:

        def fetch(number, name):
            response = http.get(f"{urls[number % len(urls)]}/files/{name}")
            return name, sha256(response.raise_for_status().content)

        with ThreadPoolExecutor(len(urls)) as pool:
            return dict(pool.map(fetch, range(len(names)), names))


def test_the_image_has_the_kernel_and_no_tools_or_root(built):
    script = """if True:
        import importlib.util, os, shutil
        from codedcache.coding import kernel
        print(kernel.path(), os.getuid(), shutil.which("gcc"), importlib.util.find_spec("pytest"))
    """
    command = ("run", "--rm", "--network=none", "--entrypoint=python", built.name, "-c", script)
    path, *rest = docker(*command).split()
    assert path != "numpy"
    assert rest == ["10001", "None", "None"]
    print(f"The image takes {int(docker('inspect', '--format={{.Size}}', built.name)):,} bytes.")


def test_a_site_runs_the_demo_and_serves_its_users_with_the_origin_stopped(built, tmp_path):
    file = tmp_path / "site.yml"
    file.write_text(compose_file(Deployment(Store(2, 1), 2, site=True)))
    project = Project(built.program, tmp_path, file)
    project.environment["CODEDCACHE_IMAGE"] = built.name
    try:
        assert "peak load" in project.up()
        with connect(project) as client:
            (site,), (first, *_) = client.status().sites, client.files()
        assert (site.up, len(site.nodes)) == (True, 2)
        url, auth = f"{project.url('user-1')}/files/{first.name}", ("", project.token("site"))
        for _ in range(2):
            assert sha256(httpx.get(url, auth=auth, trust_env=False).content) == first.sha256
            project.compose("stop", "coordinator", "server-a", "server-b", "server-p")
    finally:
        project.remove()


def test_the_coordinator_starts_before_the_servers_exist(built):
    built.compose("up", "--detach", "coordinator")
    with connect(built) as client:
        eventually(lambda: nodes_up(client) == set(), PATIENCE)
    assert built.inside("coordinator", "check-health", "live", check=False).returncode == 0
    ready = built.inside("coordinator", "check-health", "ready", check=False)
    assert ready.returncode == 1
    assert "servers are down" in ready.stdout


def test_up_stores_a_sample_and_delivers_it(cluster):
    with connect(cluster) as client:
        assert len(client.files()) == 32
        (report,) = client.deliveries()
        assert len(nodes_up(client)) == len(NODES) - 1
    assert [user.verified for user in report.users.values()] == [True] * 8
    assert report.peak_load < report.uncoded_load


def test_interfaces_carry_the_reported_payload(cluster):
    def sent():
        counter = "/sys/class/net/eth0/statistics/tx_bytes"
        with ThreadPoolExecutor(len(containers)) as pool:
            return list(pool.map(lambda c: int(docker("exec", c, "cat", counter)), containers))

    containers = [cluster.container(service) for service in SERVERS.values()]
    with connect(cluster) as client:
        requests = {number: f"A{number}" for number in range(1, 9)}
        before = sent()
        report = client.deliver(requests)
        after = sent()
    assert all(user.verified for user in report.users.values())
    for name, start, stop in zip(SERVERS, before, after, strict=True):
        payload = report.servers[name].payload_bytes
        print(f"{name}: payload {payload:,}, interface {stop - start:,}")
        assert payload <= stop - start <= 1.06 * payload


def test_users_cannot_reach_a_storage_server(cluster):
    def reaches(service):
        probe = f": <>/dev/tcp/{cluster.address('server-a', 'storage')}/8000"
        return not cluster.inside(
            service, "timeout", "5", "bash", "-c", probe, check=False
        ).returncode

    assert reaches("relay")
    assert not reaches("user-1")


def test_the_site_holds_only_the_users_token(cluster):
    operator = cluster.token("coordinator")
    assert cluster.token("relay") == cluster.token("user-1") == user_token(operator) != operator


def test_the_walkthrough_runs(cluster, tmp_path):
    preamble = cluster.shell_function() + commands("Addresses and tokens")
    check_walkthrough(tmp_path, cluster.environment, preamble)


def test_a_server_comes_back_at_a_new_address(cluster):
    old = cluster.address("server-b", "storage")
    cluster.compose("rm", "--stop", "--force", "server-b")
    # The engine gives out the lowest free address, so this takes the server's.
    squatter = docker(
        *("run", "--detach", "--init", f"--network={cluster.name}_storage", "--no-healthcheck"),
        *("--entrypoint=sleep", cluster.name, str(PATIENCE)),
    )
    try:
        cluster.compose("up", "--detach", "--no-deps", "server-b")
    finally:
        docker("rm", "--force", squatter)
    assert cluster.address("server-b", "storage") != old
    eventually(lambda: cluster.inspect("server-b")["State"]["Health"]["Status"] == "healthy", 300)
    with connect(cluster) as client:
        eventually(lambda: "B" in nodes_up(client))
        report = client.deliver({1: "B1"}, scheme="uncoded")
    assert (report.users["1"].verified, report.users["1"].retries) == (True, [])
    assert report.servers["B"].payload_bytes > 0


@pytest.mark.parametrize("service", ["coordinator", "server-a", "relay", "user-1"])
def test_sigterm_stops_a_node_promptly(cluster, service):
    """The coordinator goes first, so the others stop while they are looking for it."""
    started = time.monotonic()
    docker("stop", "-t", "6", cluster.container(service))
    print(f"Stopping {service} took {time.monotonic() - started:.1f} s.")
    # The engine kills what outlasts those seconds, which makes the status 137.
    assert cluster.inspect(service)["State"]["ExitCode"] == 0


def test_down_and_up_keep_every_file_and_add_a_folder(cluster, tmp_path):
    cluster.compose("start", "coordinator")
    token = cluster.token("coordinator")
    with connect(cluster) as client:
        eventually(lambda: nodes_up(client) is not None, PATIENCE)
        stored = {file.name: file.sha256 for file in client.files()}
    assert len(stored) >= 32
    cluster.compose("down")

    library = tmp_path / "my library"
    (library / "clips").mkdir(parents=True)
    own = {name: content(name, 300_001) for name in ("notes.txt", "clips/a b.mp4")}
    for name, data in own.items():
        (library / name).write_bytes(data)
    cluster.up(CODEDCACHE_LIBRARY=str(library))

    assert cluster.token("coordinator") == token
    (mount,) = (m for m in cluster.inspect("demo")["Mounts"] if m["Destination"] == "/library")
    assert not mount["RW"]
    expected = stored | {name: sha256(data) for name, data in own.items()}
    assert {file["name"]: file["sha256"] for file in cluster.cli("ls")} == expected
    assert streamed(cluster, list(expected)) == expected

    out = tmp_path / "out"
    out.mkdir()
    cluster.cli("deliver", "--requests", ",".join(own), "--out", "/out", volume=f"{out}:/out")
    for user, (name, data) in enumerate(own.items(), 1):
        assert (out / str(user) / name).read_bytes() == data


def test_a_later_demo_reuses_what_is_stored(cluster):
    with connect(cluster) as client:
        before = client.files()
        assert f"Using the {len(before)} files that are stored." in cluster.up()
        assert client.files() == before
