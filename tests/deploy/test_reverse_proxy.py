"""A cluster whose every node is reached only through nginx, under a path, as the manual says."""

import io
import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from codedcache.client import Client
from codedcache.coding.store import Store
from codedcache.errors import UsageError
from tests.cluster.harness import CODEDCACHE, Cluster, content, reserved_port
from tests.deploy.engine import ROOT
from tests.deploy.test_nginx import NGINX, running_nginx
from tests.trust.audit import audit, delivered
from tests.trust.faults import revive, wipe

pytestmark = [pytest.mark.extra, pytest.mark.skipif(not NGINX, reason="nginx is not installed")]

MANUAL = (ROOT / "docs" / "operating.md").read_text()
LOCATION = re.search(r"location /cluster/ \{.*?\}", MANUAL, re.DOTALL)[0]
HABITS = {
    "stock": "",
    "compressing": "gzip on; gzip_types *; gzip_min_length 1;",
    # A filter that may change a body drops its length, and with no chunks it ends by closing.
    "closing": "sub_filter_types *; sub_filter @absent@ ''; chunked_transfer_encoding off;",
    "streaming": "proxy_http_version 1.1; proxy_request_buffering off; proxy_buffering off;",
}


class Proxied(Cluster):
    def public(self, name):
        return f"http://127.0.0.1:{self.front}/our%20nodes/{name}"


@contextmanager
def nginx(port, server):
    kinds = "client_body", "proxy", "fastcgi", "scgi", "uwsgi"
    paths = "".join(f"{kind}_temp_path temporary;" for kind in kinds)
    http = f"access_log off; {paths} server {{ listen 127.0.0.1:{port}; {server} }}"
    # Unlike pytest's folders, this one lets nginx's workers pass.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        config = Path(folder, "nginx.conf")
        config.write_text(f"daemon off; pid pid; error_log stderr; events {{}} http {{ {http} }}")
        with running_nginx(port, "-p", folder, "-c", config):
            yield


@contextmanager
def proxied(folder, habits="", location=LOCATION):
    users = {name: {"share": "unlimited"} for name in ("1", "2")}
    cluster = Proxied(folder, Store(2, 1), list(users), node_options=users, heartbeat=0.3)
    ports = {name: cluster.port(name) for name in cluster.roles}
    locations = (
        location.replace("/cluster/", f'"/our nodes/{name}/"').replace("8000", str(port))
        for name, port in ports.items()
    )
    with (
        reserved_port() as cluster.front,
        nginx(cluster.front, habits + "\n".join(locations)),
        cluster,
        Client(cluster.public("coordinator"), cluster.token) as client,
    ):
        yield cluster, client


@pytest.mark.parametrize("habits", HABITS)
def test_nodes_and_commands_work_through_nginx(tmp_path, habits):
    files = {"a": content("a", 40 << 20), "b": content("b", 3_000_000), "empty": b""}
    files["odd/50% of a+b?#é;.html"] = b"<p>Text that compresses.</p>" * 999
    with proxied(tmp_path, HABITS[habits]) as (cluster, client):
        for name, data in files.items():
            client.put(name, io.BytesIO(data))
        assert {node.url for node in client.status().nodes} == {
            cluster.public(name) for name in cluster.roles if name != "coordinator"
        }
        client.place(t=1)
        for name, data in files.items():
            client.get(name, copy := io.BytesIO())
            assert copy.getvalue() == data
        report = delivered(cluster, files, {1: "b", 2: "a"})
        assert not any(user.retries for user in report.users.values())
        wipe(cluster, "A")
        revive(cluster)
        assert client.heal("A").rebuilt
        command = [CODEDCACHE, "get", "b", "--url", cluster.public("coordinator")]
        subprocess.run(command, env=cluster.environment(), cwd=tmp_path, check=True)
        assert (tmp_path / "b").read_bytes() == files["b"]
        audit(cluster, files)


def test_a_limit_of_nginx_is_named(tmp_path):
    with (
        proxied(tmp_path, location=LOCATION.replace("client_max_body_size 0;", "")) as (_, client),
        pytest.raises(UsageError, match="client_max_body_size"),
    ):
        client.put("a", bytes(2 << 20))
