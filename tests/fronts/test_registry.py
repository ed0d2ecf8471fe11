"""The registry front with Docker, skopeo and containerd, and `sync` of images."""

import json
import os
import subprocess
import tempfile
from itertools import count
from pathlib import Path

import pytest

from benchmarks.images.layouts import Layout
from benchmarks.images.peer import docker_registry
from benchmarks.processes import started
from codedcache.client import Client
from tests.cli.folders import entries, tree
from tests.cluster.harness import eventually, reserved_port
from tests.deploy.engine import needs, works
from tests.fronts.clients import cut_off, host, in_step, payload, program, reader

MIB = 1 << 20
SERIALS = count()
NATIVE = {"x86_64": "amd64", "aarch64": "arm64"}[os.uname().machine]


@pytest.fixture
def layout(tmp_path):
    """`v1` has one platform and `v2` two, and all share the layer `base`.

    No other test has any of its blobs, so no node has kept one that the site lacks.
    """
    layout, own = Layout(tmp_path / "layout"), next(SERIALS)
    base = {"base": 3 * MIB + own}
    layout.v1 = layout.tag("v1", layout.image(base | {"one": 1000 + own}, NATIVE))
    layout.platforms = [layout.image(base | {kind: 2000 + own}, kind) for kind in ("s390x", NATIVE)]
    layout.v2 = layout.tag("v2", layout.index(layout.platforms))
    return layout


@pytest.fixture
def upstream(tmp_path):
    with reserved_port() as port, docker_registry(tmp_path / "upstream", "127.0.0.1", port) as at:
        yield at


def get(cluster, path, method="GET", **options):
    return cluster.http(method, "1", f"/v2/{path}", **options)


def digest_of(cluster, tag, repository="team/app"):
    return get(cluster, f"{repository}/manifests/{tag}", "HEAD").headers.get(
        "Docker-Content-Digest"
    )


def skopeo(home, *words, **options):
    return program(home, "skopeo", *words, **options)


def pull(cluster, home, reference, token, user="1"):
    """The blobs of an image with all its platforms, by name."""
    source, target = (
        f"docker://{host(cluster, user)}/team/app{reference}",
        tempfile.mkdtemp(dir=home),
    )
    options = "--all", "--src-tls-verify=false", f"--src-creds=anna:{token}"
    skopeo(home, "copy", *options, source, f"oci:{target}")
    return tree(Path(target, "blobs"))


def push(home, layout, tag, target, *options):
    source = f"oci:{layout.folder}:{tag}"
    skopeo(home, "copy", "--all", "--dest-tls-verify=false", *options, source, f"docker://{target}")
    raw = skopeo(home, "inspect", "--raw", "--tls-verify=false", f"docker://{target}").stdout
    return raw.encode()


def test_the_routes_answer_as_the_specification_says(cluster, sync, layout):
    layout.tag("example.com/team/app:V1.5", layout.v1)
    sync(layout.folder, "--name", "oci/team/app")
    challenge = get(cluster, "", token="")
    assert (challenge.status_code, challenge.json()["errors"][0]["code"]) == (401, "UNAUTHORIZED")
    assert challenge.headers["WWW-Authenticate"].startswith("Basic")
    for reference, image in (("v2", layout.v2), (layout.v1["digest"], layout.v1)):
        for method in ("HEAD", "GET"):
            answer = get(cluster, f"team/app/manifests/{reference}", method)
            stated = (
                answer.headers[h]
                for h in ("Content-Type", "Docker-Content-Digest", "Content-Length")
            )
            assert list(stated) == [image["mediaType"], image["digest"], str(image["size"])]
        assert answer.content == layout.path(image).read_bytes()
    layer = layout.layers(layout.v1)[0]
    part = get(cluster, f"team/app/blobs/{layer['digest']}", headers={"Range": "bytes=100-199"})
    assert (part.status_code, part.content) == (206, layout.path(layer).read_bytes()[100:200])
    assert get(cluster, "team/app/tags/list").json() == {
        "name": "team/app",
        "tags": ["v1", "V1.5", "v2"],
    }
    first = get(cluster, "team/app/tags/list?n=2")
    rest = cluster.http("GET", "1", first.links["next"]["url"])
    assert (first.json()["tags"], rest.json()["tags"], rest.links) == (["v1", "V1.5"], ["v2"], {})
    none = get(cluster, "team/app/tags/list?n=0")
    assert (none.json()["tags"], none.links) == ([], {})
    before = payload(cluster)
    for method, path, expected in [
        ("GET", "team/app/manifests/v3", (404, "MANIFEST_UNKNOWN")),
        ("GET", "other/manifests/v1", (404, "MANIFEST_UNKNOWN")),
        ("GET", f"team/blobs/{layer['digest']}", (404, "BLOB_UNKNOWN")),
        ("GET", "team/app/blobs/sha256:0", (404, "BLOB_UNKNOWN")),
        ("GET", "team/tags/list", (404, "NAME_UNKNOWN")),
        ("GET", "team/app/tags/list?n=x", (400, "UNSUPPORTED")),
        ("POST", "team/app/blobs/uploads/", (405, "UNSUPPORTED")),
        ("DELETE", "team/app/manifests/v1", (405, "UNSUPPORTED")),
    ]:
        answer = get(cluster, path, method)
        assert (answer.status_code, answer.json()["errors"][0]["code"]) == expected, path
    assert payload(cluster) == before
    assert get(cluster, f"team/app/manifests/{layer['digest']}").status_code == 404


def test_a_layout_that_came_by_another_way_is_served_by_its_index(cluster, run, layout):
    run("put", layout.folder, "--name", "elsewhere")
    run("mv", "elsewhere", "oci/team/app")
    in_step(cluster)
    assert digest_of(cluster, "v2") == layout.v2["digest"]
    assert get(cluster, "team/app/tags/list").json()["tags"] == ["v1", "v2"]


def test_a_mirror_prefers_the_folder_of_the_registry_that_is_meant(cluster, sync, layout):
    sync(layout.folder, "--name", "oci/team/app")
    layout.tag("v1", layout.v2)
    sync(layout.folder, "--name", "oci/example.com:5000/team/app")
    assert digest_of(cluster, "v1?ns=example.com:5000") == layout.v2["digest"]
    assert digest_of(cluster, "v1?ns=example.org") == layout.v1["digest"]


def test_at_every_step_of_a_sync_each_tag_has_all_its_blobs(
    cluster, sync, layout, tmp_path, monkeypatch
):
    sync(layout.folder, "--name", "oci/team/app")
    newer, seen = Layout(tmp_path / "newer"), []
    image = newer.tag("v1", newer.image({"large": 3 * MIB, "small": 10}))

    def whole(digest):
        manifest = get(cluster, f"team/app/manifests/{digest}").json()
        blobs = [manifest["config"], *manifest["layers"]] if "config" in manifest else []
        found = all(get(cluster, f"team/app/blobs/{b['digest']}", "HEAD").is_success for b in blobs)
        return found and all(whole(inner["digest"]) for inner in manifest.get("manifests", ()))

    def opening(client, method, *more, real=Client._open, **options):
        if method != "GET":
            in_step(cluster)
            tags = get(cluster, "team/app/tags/list").json()["tags"]
            seen.append((tags, digest_of(cluster, "v1"), all(map(whole, tags))))
        return real(client, method, *more, **options)

    monkeypatch.setattr(Client, "_open", opening)
    sync(newer.folder, "--name", "oci/team/app", "--delete")
    assert len(seen) > 3
    assert all(state == (["v1", "v2"], layout.v1["digest"], True) for state in seen)
    assert (digest_of(cluster, "v1"), whole("v1"), digest_of(cluster, "v2")) == (
        image["digest"],
        True,
        None,
    )
    assert {name[13:] for name in entries(cluster)} == {*tree(newer.folder), "_tags/v1"}


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda blob, _: blob.unlink(), "which is missing"),
        (lambda blob, _: blob.write_bytes(b"short"), "has another size"),
        (lambda blob, _: blob.write_bytes(bytes(blob.stat().st_size)), "is damaged"),
        (lambda _, index: index.write_text("{"), "is not an OCI manifest or index"),
    ],
)
def test_a_tag_does_not_move_to_a_broken_image(cluster, sync, run, layout, harm, cause):
    sync(layout.folder, "--name", "oci/team/app")
    layer = layout.layers(layout.tag("v1", layout.image({"new": 5000})))[0]
    harm(layout.path(layer), layout.folder / "index.json")
    code, _, errors = run("sync", layout.folder, "--name", "oci/team/app")
    in_step(cluster)
    assert (code, cause in errors) == (1, True), errors
    assert digest_of(cluster, "v1") == layout.v1["digest"]
    assert get(cluster, f"team/app/blobs/{layer['digest']}").status_code == 404 or "index" in cause


def test_an_index_may_lack_some_platforms_but_not_all(cluster, run, layout):
    layout.path(layout.platforms[0]).unlink()
    code, _, errors = run("sync", layout.folder, "--name", "oci/some")
    assert (code, "only some of its platforms" in errors) == (0, True)
    layout.path(layout.platforms[1]).unlink()
    assert run("sync", layout.folder, "--name", "oci/none")[0] == 1
    assert not cluster.client.files("oci/none/_tags/")


@pytest.mark.extra
@needs("skopeo")
def test_skopeo_pulls_and_a_shared_layer_is_stored_and_sent_once(cluster, sync, layout, tmp_path):
    sync(layout.folder, "--name", "oci/team/app")
    sync(layout.folder, "--name", "oci/copy")
    assert 3 * MIB < cluster.client.status().library_bytes < 3.1 * MIB
    token, before = reader(cluster, folders=["oci/team"]), payload(cluster)
    pulled = pull(cluster, tmp_path, ":v1", token)
    pulled |= pull(cluster, tmp_path, f"@{layout.v2['digest']}", token, user="2")
    assert pulled == tree(layout.folder / "blobs")
    assert payload(cluster) - before < 3.2 * MIB
    options = "--tls-verify=false", f"--creds=anna:{token}"
    listed = skopeo(tmp_path, "list-tags", *options, f"docker://{host(cluster)}/team/app")
    assert json.loads(listed.stdout)["Tags"] == ["v1", "v2"]
    hidden = skopeo(tmp_path, "inspect", *options, f"docker://{host(cluster)}/copy:v1", check=False)
    assert "manifest unknown" in hidden.stderr


@pytest.mark.extra
@needs("skopeo", "docker-registry")
@pytest.mark.parametrize("form", ["oci", "v2s2"])
def test_sync_imports_from_a_registry_and_keeps_the_digest(
    cluster, sync, run, layout, upstream, tmp_path, form
):
    raw = {
        t: push(tmp_path, layout, t, f"{upstream}/team/app:{t}", f"-f{form}") for t in ("v1", "v2")
    }
    for tag in raw:
        assert ("stored", f"oci/team/app/_tags/{tag}") in sync(
            f"docker://{upstream}/team/app:{tag}"
        )
    for tag, manifest in raw.items():
        answer = get(cluster, f"team/app/manifests/{tag}")
        assert answer.content == manifest
        assert answer.headers["Content-Type"] == json.loads(manifest)["mediaType"]
    assert len(pull(cluster, tmp_path, ":v2", reader(cluster))) == 8
    asked = (tmp_path / "upstream/log").read_text().count("/blobs/")
    assert sync(f"docker://{upstream}/team/app:v2") == []
    assert (tmp_path / "upstream/log").read_text().count("/blobs/") == asked
    sync(f"docker://{upstream}/team/app@{digest_of(cluster, 'v1')}", "--name", "oci/team/app/inner")
    inner = cluster.client.files("oci/team/app/inner/")
    sync(f"docker://{upstream}/team/app:v1", "--delete")
    assert len(cluster.client.files("oci/team/app/")) - len(inner) == len(inner) + 1 == 5
    code, _, errors = run("sync", f"docker://{upstream}/team/app:v3")
    assert (code, "manifest unknown" in errors) == (1, True)
    assert run("sync", f"docker://{upstream}/Team")[0] == 2


@pytest.mark.extra
@needs("containerd", "ctr", "skopeo", "docker-registry")
@pytest.mark.skipif(os.geteuid() != 0, reason="containerd needs root")
def test_containerd_takes_us_as_a_mirror_and_goes_upstream_on_a_miss(
    cluster, sync, layout, upstream, tmp_path
):
    sync(layout.folder, "--name", "oci/team/app")
    layout.tag("new", layout.image({"only upstream": 100}, NATIVE))
    push(tmp_path, layout, "new", f"{upstream}/team/app:new")
    (hosts := tmp_path / "certs.d/_default/hosts.toml").parent.mkdir(parents=True)
    hosts.write_text(
        f'server = "http://{upstream}"\n'
        f'[host."{cluster.url("1")}"]\ncapabilities = ["pull", "resolve"]\n'
        f'[host."{cluster.url("1")}".header]\nAuthorization = "Bearer {reader(cluster)}"\n'
    )
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as folder:
        socket, config = Path(folder, "socket"), tmp_path / "config.toml"
        config.write_text(
            f'version = 2\nroot = "{tmp_path}/root"\nstate = "{folder}/state"\n'
            'disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n'
            f'[grpc]\naddress = "{socket}"\n'
        )
        with started(["containerd", "--config", str(config)], stderr=subprocess.DEVNULL):
            eventually(socket.exists)
            ctr = tmp_path, "ctr", "--address", socket, "images"
            options = "--snapshotter=native", f"--hosts-dir={hosts.parents[1]}"
            for reference in (":v2", f"@{layout.v1['digest']}", ":new"):
                program(*ctr, "pull", *options, f"{upstream}/team/app{reference}")
            assert layout.v2["digest"] in program(*ctr, "list").stdout
    unpacked = {path.name for path in (tmp_path / "root").glob("*.native/snapshots/*/*")}
    assert {NATIVE, "one", "only upstream"} <= unpacked


@pytest.mark.compose
@pytest.mark.skipif(not works("docker", "info"), reason="needs a Docker engine")
def test_docker_logs_in_and_pulls(cluster, sync, layout, tmp_path):
    sync(layout.folder, "--name", "oci/team/app")
    token, name = reader(cluster, folders=["oci/team/app"]), f"{host(cluster)}/team/app"

    def docker(*words, **options):
        return program(tmp_path, "docker", *words, **options)

    login = "login", host(cluster), "--username=anna"
    assert "no basic auth" in docker("pull", f"{name}:v2", check=False).stderr
    assert docker(*login, "--password=wrong", check=False).returncode
    docker(*login, f"--password={token}")
    references = f"{name}:v2", f"{name}@{layout.v1['digest']}"
    try:
        first, second = (docker("pull", reference).stdout for reference in references)
        assert layout.v2["digest"] in first
        assert layout.v1["digest"] in second
        assert (
            docker("inspect", "--format={{.Architecture}}", references[0]).stdout.strip() == NATIVE
        )
        assert "not found" in docker("pull", f"{name}:v3", check=False).stderr
        assert "can only be pulled from" in docker("push", references[0], check=False).stderr
    finally:
        docker("rmi", *references, check=False)


@pytest.mark.extra
@needs("skopeo")
def test_it_works_while_cut_off_although_other_tags_have_come(cluster, sync, layout, tmp_path):
    sync(layout.folder, "--name", "oci/team/app")
    token = reader(cluster)
    pulled = pull(cluster, tmp_path, ":v2", token)
    layout.tag("v3", layout.image({"never read": 100}))
    sync(layout.folder, "--name", "oci/team/app")
    cut_off(cluster)
    assert pull(cluster, tmp_path, ":v2", token, user="2") == pulled
    assert get(cluster, "team/app/tags/list").json()["tags"] == ["v1", "v2", "v3"]
    codes = [get(cluster, f"team/app/manifests/{tag}").status_code for tag in ("v3", "v4")]
    assert codes == [503, 404]
