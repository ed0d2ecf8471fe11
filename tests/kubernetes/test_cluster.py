"""The chart on a real Kubernetes of two machines. The tests run in order, on one release."""

import json
import secrets
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import trustme

from codedcache.tokens import new_token, user_token
from codedcache.web.app import VERSION
from tests.cluster.harness import content, eventually
from tests.deploy import bases
from tests.deploy.engine import ROOT, docker, run
from tests.kubernetes.cluster import MACHINES, REGISTRY, busybox_image, running
from tests.kubernetes.release import IMAGE, Release, sha256

pytestmark = pytest.mark.kubernetes
MIB = 1 << 20
ONE, TWO = MACHINES
PLACED = {f"placed-{number}": 8 * MIB for number in range(4)}
VALUES = {
    # The caches then hold only what was placed, and a read fetches only what they lack.
    "origin": {"coordinator": {"settings": {"learn": False, "upkeep": False, "favour": "traffic"}}},
    "site": {"users": {"cache": "16MiB"}, "mirror": {"enabled": True, "wait": 3}},
}


@pytest.fixture(scope="module")
def kubernetes(tmp_path_factory):
    """A cluster whose registry has our image, and which has a pod `reader-N` on each machine."""
    name, building = f"codedcache-test-{secrets.token_hex(4)}", tmp_path_factory.mktemp("image")
    with bases.base_images(building, name) as images, ExitStack() as stack:
        arguments = (f"--build-arg={key}={image}" for key, image in images.items())
        docker("build", "--force-rm", f"--tag={name}", *arguments, ROOT, timeout=1200)
        stack.callback(docker, "rmi", name)
        docker("save", f"--output={building}/image.tar", name)
    with running(tmp_path_factory.mktemp("kubernetes")) as cluster:
        for tag in (VERSION, "next"):
            cluster.push(building / "image.tar", f"{IMAGE}:{tag}")
        shutil.rmtree(building)
        for machine in MACHINES:
            cluster.start_pod(f"reader-{machine}", machine)
        yield cluster


@pytest.fixture(autouse=True)
def _reporting(kubernetes):
    yield
    print(kubernetes.report())


@pytest.fixture(scope="module")
def release(kubernetes, tmp_path_factory):
    """An origin and a site, with files that are stored and placed."""
    release = Release(kubernetes, "default", VALUES)
    release.registries = {machine: registries(kubernetes, machine) for machine in MACHINES}
    release.helm("install")
    release.files = release.store(tmp_path_factory.mktemp("files") / "placed", PLACED)
    release.run("place", "--cache", "50%")
    release.reader = release.run("readers", "add", "pods")["token"]
    return release


def read(release, machine, name):
    """The SHA-256 of what a pod on this machine is given."""
    script = f"{release.fetch(f'files/{name}', release.reader)} | sha256sum"
    return release.kubernetes.shell(f"reader-{machine}", script).split()[0]


def log(kubernetes, machine, role):
    return kubernetes.kubectl("logs", kubernetes.pod_on(machine, role)["metadata"]["name"])


def registries(kubernetes, machine):
    """What is in containerd's folder of registries: the bytes and the mode of each entry."""
    paths = (folder := kubernetes.folder / machine / "etc/certs.d").rglob("[!.]*")
    return {
        str(path.relative_to(folder)): (path.is_file() and path.read_bytes(), path.stat().st_mode)
        for path in paths
    }


def is_mirrored(kubernetes, machine):
    hosts = kubernetes.folder / machine / f"etc/certs.d/{REGISTRY}/hosts.toml"
    return "codedcache mirror" in hosts.read_text()


def restarts(pod):
    return pod["status"]["containerStatuses"][0]["restartCount"]


def settle(release):
    """Wait until every pod is ready, and each user is its machine's mirror."""
    kubernetes = release.kubernetes
    eventually(lambda: len(kubernetes.pods("server")) == 6 and len(kubernetes.pods("user")) == 2)
    ours = "--selector=app.kubernetes.io/name=codedcache"
    kubernetes.kubectl("wait", "pods", ours, "--for=condition=Ready", "--timeout=3m")
    release.await_site()
    eventually(lambda: all(is_mirrored(kubernetes, machine) for machine in MACHINES))


def import_image(release, folder, repository, text):
    """Store an image that has `text` in it. Returns the folder of its layout."""
    archive, layout = busybox_image(folder / "image.tar", text), folder / "layout"
    run("skopeo", "--insecure-policy", "copy", f"docker-archive:{archive}", f"oci:{layout}:1")
    release.run("sync", layout, "--name", f"oci/{repository}")
    settle(release)
    return layout


def test_the_servers_are_spread_and_each_machine_has_a_user_of_its_name(kubernetes, release):
    machines = sorted(pod["spec"]["nodeName"] for pod in kubernetes.pods("server"))
    assert machines == [ONE] * 3 + [TWO] * 3
    eventually(lambda: all(user["stored_bytes"] for user in release.users().values()))
    cached = {machine: user["stored_bytes"] for machine, user in release.users().items()}
    assert cached == pytest.approx(dict.fromkeys(MACHINES, 16 * MIB), rel=0.01)
    assert "healthy" in kubernetes.kubectl(
        "exec", "codedcache-coordinator-0", "--", "codedcache", "status"
    )


def test_a_pod_reads_a_file_through_the_user_on_its_machine(kubernetes, release):
    for machine, name in zip(MACHINES, PLACED, strict=False):
        for _ in range(4):
            assert read(release, machine, name) == release.files[name]
    for machine, name in zip(MACHINES, PLACED, strict=False):
        address = kubernetes.get("pod", f"reader-{machine}")["status"]["podIP"]
        reads = [line for line in log(kubernetes, machine, "user").splitlines() if "Reader" in line]
        assert [f"pods at {address} read '{name}'" in line for line in reads] == [True] * 4


def test_a_pod_starts_from_an_image_that_only_we_have(kubernetes, release, tmp_path):
    import_image(release, tmp_path, "team/app", "from the store")
    for machine in MACHINES:
        kubernetes.start_pod(f"app-{machine}", machine, "nowhere.test/team/app:1")
        assert kubernetes.shell(f"app-{machine}", "cat /text") == "from the store"
        assert "read 'oci/team/app/blobs/" in log(kubernetes, machine, "user")


def test_a_pull_that_stalls_in_a_layer_goes_on_at_the_registry(kubernetes, release, tmp_path):
    text = content("large", 12 * MIB).hex()
    layout = import_image(release, tmp_path, "large", text)
    copy = "skopeo", "--insecure-policy", "copy", "--dest-tls-verify=false"
    kubernetes.inside(*copy, f"oci:{layout}:1", f"docker://{REGISTRY}/large:1")
    # The user then has the manifest, the configuration and the start of the layer.
    address = kubernetes.pod_on(ONE, "user")["status"]["podIP"]
    curl = "curl", "--fail", "--output", "/dev/null", "--range", "0-9999"
    for blob in (layout / "blobs/sha256").iterdir():
        url = f"http://:{release.reader}@{address}:8000/v2/large/blobs/sha256:{blob.name}"
        kubernetes.inside(*curl, url)
    with ExitStack() as stack:
        for server in kubernetes.pods("server"):
            stack.enter_context(kubernetes.frozen(server))
        kubernetes.start_pod("large", ONE, f"{REGISTRY}/large:1")
    assert kubernetes.shell("large", "sha256sum /text").split()[0] == sha256(text.encode())
    assert "was cut short: Nothing has come within the 3 s" in log(kubernetes, ONE, "user")


def test_a_user_that_hangs_is_taken_out_of_the_mirrors(kubernetes, release):
    settle(release)
    with kubernetes.frozen(user := kubernetes.pod_on(ONE, "user")):
        eventually(lambda: not is_mirrored(kubernetes, ONE))
        kubernetes.start_pod("past-a-hung-user", ONE)
        assert restarts(kubernetes.pod_on(ONE, "user")) == restarts(user)


def test_a_user_that_is_still_listed_blocks_no_pull_whether_gone_or_hung(kubernetes, release):
    settle(release)
    with kubernetes.frozen(kubernetes.pod_on(TWO, "mirror")):
        # The user's successor has to pull our own image.
        kubernetes.kubectl("delete", "pod", kubernetes.pod_on(TWO, "user")["metadata"]["name"])
        settle(release)
        with kubernetes.frozen(kubernetes.pod_on(TWO, "user")):
            kubernetes.start_pod("after-a-hung-user", TWO)
        assert is_mirrored(kubernetes, TWO)
    eventually(lambda: restarts(kubernetes.pod_on(TWO, "user")) == 1)


def test_reads_go_on_while_two_storage_pods_are_deleted(kubernetes, release, tmp_path):
    settle(release)
    files = release.store(tmp_path / "cold", {f"cold-{number}": 48 * MIB for number in range(4)})
    homes = {file["slot"][0]: file["name"] for file in release.run("ls") if file["name"] in files}
    # It stops after its first bytes, until it is told to go on.
    pause = "dd bs=1 count=1; touch /begun; until [ -e /go ]; do sleep 0.1; done; cat"
    script = f"{release.fetch('files/' + homes['A'], release.reader)} | ({pause}) | sha256sum"
    with ThreadPoolExecutor() as pool, ExitStack() as stack:
        under_way = pool.submit(kubernetes.shell, f"reader-{ONE}", script)
        stack.callback(kubernetes.shell, f"reader-{ONE}", "touch /go")
        eventually(lambda: "begun" in kubernetes.shell(f"reader-{ONE}", "ls /"))
        # Otherwise the pods would be back within seconds.
        kubernetes.kubectl("cordon", *MACHINES)
        stack.callback(kubernetes.kubectl, "uncordon", *MACHINES)
        kubernetes.kubectl("delete", "pods", "codedcache-server-2", "codedcache-server-3")
        assert release.servers_down() == ["A", "B"]

        kubernetes.shell(f"reader-{ONE}", "touch /go")
        assert under_way.result().split()[0] == files[homes["A"]]
        for name in files:
            assert read(release, TWO, name) == files[name]
        assert release.servers_down() == ["A", "B"]

        eviction = {"apiVersion": "policy/v1", "kind": "Eviction"}
        eviction["metadata"] = {"name": "codedcache-server-4"}
        path = "/api/v1/namespaces/default/pods/codedcache-server-4/eviction"
        words = "kubectl", "create", f"--raw={path}", "--filename=-"
        refused = kubernetes.inside(*words, input=json.dumps(eviction), check=False)
        assert "would violate the pod's disruption budget" in refused.stderr
    release.files |= files


def caches(kubernetes):
    """Each file of each user's cache, with its inode and its SHA-256."""
    pattern = "machine-*/lib/codedcache/default/codedcache/[0-9]/cache/**/*"
    files = filter(lambda path: path.is_file(), kubernetes.folder.glob(pattern))
    return {path: (path.stat().st_ino, sha256(path.read_bytes())) for path in files}


def test_an_upgrade_replaces_every_pod_and_loses_no_file_no_cache_and_no_token(kubernetes, release):
    def state():
        users = {m: (user["name"], user["stored_bytes"]) for m, user in release.users().items()}
        return release.listing(), users, caches(kubernetes), release.token("operator")

    def pods():
        roles = "coordinator", "server", "site", "user", "mirror"
        return {pod["metadata"]["uid"] for role in roles for pod in kubernetes.pods(role)}

    settle(release)
    before, old = state(), pods()
    assert sum(path.stat().st_size for path in before[2]) == pytest.approx(32 * MIB, rel=0.01)
    release.helm("upgrade", "--set=image.tag=next")
    eventually(lambda: not pods() & old, 240)
    settle(release)
    eventually(lambda: state()[1] == before[1])
    assert state() == before

    # The site has fetched nothing for the caches, and a file that nobody has read is half in them.
    assert release.line_bytes() == 0
    assert read(release, ONE, "placed-3") == release.files["placed-3"]
    assert release.line_bytes() == pytest.approx(PLACED["placed-3"] / 2, rel=0.02)
    for name, digest in release.files.items():
        assert read(release, ONE, name) == digest


def test_uninstalling_restores_containerds_files_and_keeps_the_data(kubernetes, release):
    settle(release)
    before = caches(kubernetes), release.token("operator")
    release.uninstall()
    assert {machine: registries(kubernetes, machine) for machine in MACHINES} == release.registries
    release.helm("install", "--set=site.users.share=unlimited")
    settle(release)
    eventually(lambda: all(user["stored_bytes"] for user in release.users().values()))
    assert (caches(kubernetes), release.token("operator")) == before
    assert read(release, TWO, "placed-2") == release.files["placed-2"]
    # The two users have a half each, so without sharing the line would carry the other half.
    assert release.line_bytes() < PLACED["placed-2"] / 2 * 0.9
    release.uninstall()


def secret(namespace, name, **data):
    metadata = {"namespace": namespace, "name": name}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data}


def test_secrets_that_do_not_belong_together_stop_an_install(kubernetes):
    kubernetes.kubectl("create", "namespace", "wrong")
    kubernetes.apply(
        secret("wrong", "codedcache-operator-token", token=new_token()),
        secret("wrong", "codedcache-users-token", token=user_token(new_token())),
    )
    assert Release(kubernetes, "wrong", {}).helm("install", check=False).returncode
    said = kubernetes.kubectl("logs", "--namespace=wrong", "job/codedcache-tokens")
    assert "does not belong to that in codedcache-operator-token" in said
    assert not kubernetes.pods("coordinator", "wrong")


def test_a_site_of_its_own_reaches_an_origin_by_ingress_and_tls_and_the_store_grows(
    kubernetes, tmp_path
):
    authority, token, host = trustme.CA(), new_token(), "store.ingress.test"
    issued = authority.issue_cert(host, f"*.{host}", "*.hub.svc", "*.branch.svc")
    pems = {"ca.crt": authority.cert_pem, "tls.crt": issued.cert_chain_pems[0]}
    pems["tls.key"] = issued.private_key_pem
    for namespace in ("hub", "branch"):
        kubernetes.kubectl("create", "namespace", namespace)
        kubernetes.apply(
            secret(namespace, "tls", **{k: pem.bytes().decode() for k, pem in pems.items()})
        )
    # The origin's pods must meet the strictest of Kubernetes's own standards.
    kubernetes.kubectl("label", "namespace", "hub", "pod-security.kubernetes.io/enforce=restricted")
    kubernetes.apply(
        secret("hub", "brought", token=f"{token}\n"),
        secret("branch", "brought", token=user_token(token)),
    )
    tls = {"tls": {"secret": "tls", "authority": "tls"}}
    origin = {"store": {"dataServers": 2, "parity": 1}}
    origin["ingress"] = {"enabled": True, "host": host, "tlsSecret": "tls"}
    values = {"origin": origin, "site": {"enabled": False}, "tokens": {"operator": "brought"}}
    (hub := Release(kubernetes, "hub", values | tls)).helm("install")
    site = {"name": "branch", "origin": f"https://{host}"}
    values = {"origin": {"enabled": False}, "site": site, "tokens": {"users": "brought"}}
    (branch := Release(kubernetes, "branch", values | tls)).helm("install")

    command = "exec", "-i", "--namespace=hub", "codedcache-coordinator-0", "--", "codedcache"

    def reached():
        status = json.loads(kubernetes.kubectl(*command, "status", "--json", check=False) or "{}")
        return [own["url"] for own in status.get("nodes", ()) if own["up"]]

    eventually(lambda: reached() == [f"https://{letter}.{host}" for letter in "abp"])
    text, branch.reader = content("far", 3 * MIB).hex(), user_token(token)
    kubernetes.kubectl(*command, "put", "-", "--name=far", input=text)
    listing = branch.fetch("files/", branch.reader)
    eventually(lambda: "far" in kubernetes.shell(f"reader-{ONE}", listing))
    assert read(branch, ONE, "far") == sha256(text.encode())

    kubernetes.kubectl(*command, "servers", "add", "C")
    hub.helm("upgrade", "--set=origin.store.dataServers=3")
    eventually(lambda: reached() == [f"https://{letter}.{host}" for letter in "abcp"])
