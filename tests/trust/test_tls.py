"""Certificates that are renewed under a running node, and those that are refused."""

import os
import re
import shutil
import signal
import ssl
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import pytest
import trustme

from codedcache.client import Client
from codedcache.coding.store import Store
from codedcache.errors import UnavailableError
from codedcache.web.peers import Peers
from codedcache.web.settings import NodeSettings
from tests.cluster.harness import CODEDCACHE, eventually
from tests.cluster.test_peers import served
from tests.deploy.engine import ROOT
from tests.trust.faults import cluster_in, named, revive

AUTHORITY = trustme.CA()
PAST = {
    "not_before": datetime(2001, 1, 1, tzinfo=UTC),
    "not_after": datetime(2002, 1, 1, tzinfo=UTC),
}
FAULTS = {
    "certificate has expired); renew it": AUTHORITY.issue_cert("127.0.0.1", **PAST),
    "not valid for '127.0.0.1'); use a name": AUTHORITY.issue_cert("elsewhere.test"),
    "name its authority": trustme.CA().issue_cert("127.0.0.1"),
}


def install(folder, issued):
    folder.mkdir(exist_ok=True)
    issued.cert_chain_pems[0].write_to_path(folder / "cert")
    issued.private_key_pem.write_to_path(folder / "key")
    return {"tls_cert": folder / "cert", "tls_key": folder / "key"}


def serves(cluster, name, issued):
    pem = ssl.get_server_certificate(("127.0.0.1", cluster.ports[name]))
    return pem.encode() == issued.cert_chain_pems[0].bytes()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    AUTHORITY.cert_pem.write_to_path(folder / "ca")
    options = install(folder / "shared", AUTHORITY.issue_cert("127.0.0.1"))
    own = {"A": install(folder / "own", AUTHORITY.issue_cert("127.0.0.1"))}
    options |= {"tls_ca": folder / "ca", "node_options": own, "heartbeat": 0.1}
    with cluster_in(folder, Store(1, 0), **options) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    revive(running)
    return running


def test_a_renewed_certificate_is_served_and_a_bad_pair_is_not(cluster):
    own, first, second = cluster.folder / "own", *map(AUTHORITY.issue_cert, ["127.0.0.1"] * 2)
    install(own, first)
    eventually(lambda: serves(cluster, "A", first))
    chain = second.cert_chain_pems[0].bytes()
    for written, cause in ((chain[:300], "a file is incomplete"), (chain, "the key is not that")):
        since = len(cluster.log("A"))
        (own / "cert").write_bytes(written)
        os.kill(cluster.processes["A"].pid, signal.SIGHUP)
        eventually(lambda: f"the old one stays: {cause}" in cluster.log("A")[since:])  # noqa: B023
        assert serves(cluster, "A", first)
    second.private_key_pem.write_to_path(own / "key")
    eventually(lambda: serves(cluster, "A", second))


def test_sighup_reloads_and_stops_no_node(cluster):
    for name, process in cluster.processes.items():
        since = len(cluster.log(name))
        os.kill(process.pid, signal.SIGHUP)
        eventually(lambda: "Loaded the TLS certificate" in cluster.log(name)[since:])  # noqa: B023
        assert cluster.http("GET", name, "/health/ready").is_success


@pytest.mark.extra
def test_sighup_does_not_stop_the_serve_command(cluster, tmp_path):
    command = [CODEDCACHE, "serve", "relay", "--data-dir", tmp_path]
    command += ["--coordinator", cluster.url("coordinator")]
    options = {"env": cluster.environment(), "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **options) as process:
        try:
            # It was not given the authority, and that is an error which waiting does not mend.
            assert re.search("ERROR .* name its authority", process.stderr.readline())
            process.send_signal(signal.SIGHUP)
            assert "this node has none" in process.stderr.readline()
            assert process.poll() is None
        finally:
            process.kill()


@pytest.mark.extra
def test_a_renewed_authority_is_trusted(cluster, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca")
    cluster.kill("relay")
    cluster.start("relay", wait=False, tls_ca=tmp_path / "ca")
    eventually(lambda: "name its authority" in cluster.log("relay"))
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca")
    cluster.wait_for("relay")


@pytest.mark.parametrize("cause", FAULTS)
def test_status_the_log_and_commands_say_why_a_certificate_is_refused(cluster, tmp_path, cause):
    since = len(cluster.log("A"))
    cluster.kill("A")
    cluster.start("A", wait=False, **install(tmp_path, FAULTS[cause]))
    named(cluster, "A", cause)
    eventually(lambda: cause in cluster.log("A")[since:])
    with pytest.raises(UnavailableError, match=re.escape(cause)):
        cluster.client.put("a", b"a")
    with (
        Client(cluster.url("A"), cluster.token, ca=cluster.folder / "ca") as client,
        pytest.raises(UnavailableError, match=re.escape(cause)),
    ):
        client.status()
    cluster.kill("A")


async def test_a_node_without_tls_is_named_as_such():
    async def serve(reader, writer):
        await reader.read(1)
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with served(serve) as (peers, url):
        with pytest.raises(UnavailableError, match="it does not speak TLS"):
            await peers.call("GET", url.replace("http", "https") + "/", "A")


@pytest.mark.extra
@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
@pytest.mark.parametrize("omitted", ["", "-addext keyUsage=critical,keyCertSign,cRLSign"])
async def test_the_manuals_recipe_passes_the_checks_of_python_3_13(
    cluster, tmp_path, monkeypatch, omitted
):
    def strict(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    usual, manual = ssl.create_default_context, (ROOT / "docs" / "operating.md").read_text()
    monkeypatch.setattr(ssl, "create_default_context", strict)
    recipe = re.search(r"    openssl .*?\n\n", manual, re.DOTALL)[0].replace(omitted, "")
    subprocess.run(["sh", "-ec", recipe], cwd=tmp_path, check=True, capture_output=True)
    cluster.kill("A")
    cluster.start("A", wait=False, tls_cert=tmp_path / "hub.pem", tls_key=tmp_path / "hub.key")
    peers = Peers(NodeSettings(data_dir=Path(), tls_ca=tmp_path / "ca.pem"), "secret", "relay")
    call = peers.call("GET", cluster.url("A") + "/health/live", "A")
    if omitted:
        with pytest.raises(UnavailableError, match=r"key usage extension\); issue the authority"):
            await call
    else:
        assert await call
    peers.close()
    cluster.kill("A")
