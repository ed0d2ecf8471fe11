"""deploy/nginx.conf in place of the relay. Only its addresses are changed."""

import re
import shlex
import shutil
import socket
import subprocess
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import httpx
import pytest

from codedcache.coding.placement import Pattern
from codedcache.plans.pieces import Piece
from codedcache.tokens import new_token, user_token
from codedcache.wire.api import DeliveryReport
from codedcache.wire.pieces import NamedPiece
from codedcache.wire.records import StoredObject
from tests.cluster.harness import Cluster, eventually, reserved_port
from tests.deploy.engine import ROOT
from tests.trust.faults import stalling

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
pytestmark = pytest.mark.skipif(not NGINX, reason="nginx is not installed")


@dataclass
class Site:
    cluster: Cluster
    url: str
    log: Path
    files: dict[str, bytes]
    requests: dict[int, str]
    through_relay: DeliveryReport

    def deliver(self):
        return self.cluster.client.deliver(self.requests, scheme="split")

    def served(self, report):
        """The path and the cache's verdict for each request of a delivery."""
        lines = (line.split() for line in self.log.read_text().splitlines())
        return [(path, verdict) for _, path, _, verdict, _ in lines if report.id in path]


@contextmanager
def running_nginx(port, *arguments):
    def listening():
        assert process.poll() is None, "nginx ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([NGINX, *arguments]) as process:
        try:
            eventually(listening)
            yield
        finally:
            process.terminate()


@contextmanager
def nginx(cluster, change=lambda text: text):
    """Yields its URL and its folder, which is made and used as the file's first lines say."""
    text = (ROOT / "deploy" / "nginx.conf").read_text()
    make, run = re.findall(r"^#   (.*)", text, re.MULTILINE)
    for name in cluster.store.names:
        text = text.replace(f"http://server-{name.lower()}:8000", cluster.public(name))
    # Like /var/cache, and unlike pytest's folders, this one lets everyone pass.
    parent = Path(tempfile.mkdtemp(prefix="codedcache-nginx-"))
    parent.chmod(0o755)
    (parent / "deploy").mkdir()
    make, run = (
        shlex.split(line.replace("/var/cache", str(parent)).replace("$PWD", str(parent)))
        for line in (make, run)
    )
    subprocess.run(make, check=True)
    try:
        with reserved_port() as port:
            text = text.replace("listen 8000;", f"listen 127.0.0.1:{port};")
            (parent / "deploy" / "nginx.conf").write_text(change(text))
            with running_nginx(port, *run[1:], "-g", "daemon off;"):
                yield f"http://127.0.0.1:{port}", parent / "codedcache"
    finally:
        shutil.rmtree(parent)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with (
        Cluster(tmp_path_factory.mktemp("cluster"), users=["1-8"], proxied=["C"]) as cluster,
        nginx(cluster) as (url, folder),
    ):
        files = cluster.put({f"file-{number}": 1 << 20 for number in range(8)})
        requests = dict(enumerate(files, 1))
        cluster.client.place(t=2)
        through_relay = cluster.client.deliver(requests, scheme="split")
        cluster.kill("relay")
        cluster.kill("1-8")
        cluster.start("1-8", relay=url)
        yield Site(cluster, url, folder / "access.log", files, requests, through_relay)


@pytest.fixture(scope="module")
def report(site):
    for user in site.requests:
        shutil.rmtree(site.cluster.user_folder(user) / "downloads")
    return site.deliver()


def test_files_decode(site, report):
    assert [(user.verified, user.retries) for user in report.users.values()] == [(True, [])] * 8
    for user, name in site.requests.items():
        assert site.cluster.downloaded(user, name) == site.files[name]


def test_each_bundle_leaves_its_server_once(site, report):
    def payloads(delivery):
        return {name: traffic.payload_bytes for name, traffic in delivery.servers.items()}

    assert payloads(report) == payloads(site.through_relay)
    served = site.served(report)
    fetches = Counter(path for path, verdict in served if verdict != "HIT")
    assert set(fetches.values()) == {1}
    assert len(served) > 2 * len(fetches)


def test_a_cached_bundle_needs_the_token(site, report):
    def status(token):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return httpx.get(site.url + path, headers=headers, trust_env=False).status_code

    path, _ = site.served(report)[0]
    # The server has forgotten the delivery, so only the cache can answer this.
    assert status(user_token(site.cluster.token)) == 200
    assert status(None) == 401
    assert status(user_token(new_token())) == 401


@pytest.mark.parametrize(
    "path", ["/v1/objects", "/v1/servers/A/objects", "/v1/servers/E/bundles/0123456789ab/0/0"]
)
def test_nothing_but_bundles_passes(site, path):
    headers = {"Authorization": f"Bearer {site.cluster.token}"}
    response = httpx.get(site.url + path, headers=headers, trust_env=False)
    assert (response.status_code, response.headers["Content-Type"]) == (404, "text/html")


def piece_of(site, server):
    """The path of a piece that has never been fetched."""
    stored = min((site.cluster.folder / server / "objects").iterdir())
    piece = Piece(0, 0, 1 << 20, Pattern("plain", 3, 1, 192), 1, 0, False, 0, 100)
    name = NamedPiece(piece, StoredObject(id=stored.name, size=1 << 20), 7).path
    return f"/v1/servers/{server}/{name}"


def test_the_cache_is_private(site, report):
    assert not (site.log.parent / "bundles").stat().st_mode & 0o077


def test_a_stock_shared_cache_serves_no_bundle_without_the_token(site):
    def stock(text):
        assert text.count("proxy_cache_key") == 1
        return re.sub("proxy_cache_key .*", "", text)

    with nginx(site.cluster, stock) as (url, folder):
        token = {"Authorization": f"Bearer {user_token(site.cluster.token)}"}
        get = partial(httpx.get, url + piece_of(site, "A"), trust_env=False)
        assert [get(headers=headers).status_code for headers in (token, token, {})] == [
            200,
            200,
            401,
        ]
        assert " HIT " in (folder / "access.log").read_text()


@pytest.mark.extra
def test_a_hung_server_fails_all_its_waiters_with_one_attempt(site):
    token = {"Authorization": f"Bearer {user_token(site.cluster.token)}"}
    path = piece_of(site, "C")
    get = partial(httpx.get, headers=token, trust_env=False, timeout=200)
    with stalling(site.cluster, "C", "GET /v1/pieces/"), ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(get, [site.url + path] * 8))
    assert [answer.status_code for answer in answers] == [504] * 8
    failed = f" {path.partition('?')[0]} 504 "
    verdicts = [line.split()[3] for line in site.log.read_text().splitlines() if failed in line]
    assert sorted(verdicts) == ["HIT"] * 7 + ["MISS"]


def test_a_dead_server_is_planned_around(site, report):
    site.cluster.kill("B")
    try:
        users = site.deliver().users.values()
    finally:
        site.cluster.start("B")
    assert [user.verified for user in users] == [True] * 8
