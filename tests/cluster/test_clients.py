"""A user's node under the programs that people read with."""

import hashlib
import json
import os
import re
import subprocess
import sys
import zipfile
from email.utils import formatdate
from urllib.parse import quote
from xml.etree import ElementTree

import fsspec
import pytest

from codedcache.tokens import user_token
from tests.cli.folders import tree
from tests.cluster.harness import content
from tests.dashboard.browser import CHROMIUM, open_page
from tests.deploy.engine import ROOT, needs
from tests.trust.faults import cluster_in

TIME = 1_500_000_000
MARKUP = "<img src=x onerror=alert(1)>&amp;\"'"
SIZES = {
    "film.mp4": 3_000_000,
    "短編/a b#1?.ts": 1000,
    "短編/deep/100%": 0,
    "短編/deep/httpd: a.conf": 5,
    f"{MARKUP}/{MARKUP}": 9,
}
FILES = {name: content(name, size) for name, size in SIZES.items()}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("clients"), users=["1"]) as cluster:
        for name, data in FILES.items():
            cluster.client.put(f"lib/{name}", data, modified=TIME)
        cluster.password, cluster.top = user_token(cluster.token), cluster.url("1") + "/files"
        cluster.with_token = cluster.top.replace("://", f"://me:{cluster.password}@")
        yield cluster


def run(*command, **variables):
    env = {"PATH": os.environ["PATH"], "LANG": "C.UTF-8", **variables}
    done = subprocess.run(list(map(str, command)), env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr + done.stdout
    return done.stdout


def date(seconds):
    return formatdate(seconds, usegmt=True)


def test_a_folder_is_listed_as_json(cluster):
    listed = cluster.http("GET", "1", "/files/lib/短編/", headers={"Accept": "application/json"})
    found = [(entry["name"], entry["type"], entry.get("size")) for entry in listed.json()]
    assert found == [("deep", "folder", None), ("a b#1?.ts", "file", 1000)]
    assert cluster.http("GET", "1", "/files/lib").next_request.url.path == "/files/lib/"
    assert cluster.http("GET", "1", "/files/absent/").status_code == 404


def test_webdav_is_well_formed_for_any_name_and_changes_nothing(cluster):
    cluster.client.put("odd/bell\a\n<&", b"x")
    answer = cluster.http("PROPFIND", "1", "/files/odd", headers={"Depth": "1"})
    links = [e.text for e in ElementTree.fromstring(answer.content).iter("{DAV:}href")]
    assert (answer.status_code, links) == (207, ["/files/odd/", "/files/odd/bell%07%0A%3C%26"])
    assert cluster.http("PROPFIND", "1", "/files/").status_code == 403
    assert cluster.http("OPTIONS", "1", "/files/").headers["DAV"] == "1"
    for method in ("PUT", "DELETE", "MOVE", "LOCK"):
        assert cluster.http(method, "1", "/files/lib/film.mp4").status_code == 405
    assert cluster.http("PROPFIND", "1", "/files/", token="").status_code == 401


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"If-Modified-Since": date(TIME)}, 304),
        ({"If-Modified-Since": date(TIME - 1)}, 206),
        ({"If-Modified-Since": "yesterday"}, 206),
        ({"If-Modified-Since": date(TIME), "If-None-Match": '"other"'}, 206),
        ({"If-Unmodified-Since": date(TIME)}, 206),
        ({"If-Unmodified-Since": date(TIME - 1)}, 412),
        ({"If-Unmodified-Since": date(TIME - 1), "If-Match": "*"}, 206),
        ({"If-Range": date(TIME)}, 206),
        ({"If-Range": date(TIME + 1)}, 200),
    ],
)
def test_dates_are_honoured(cluster, headers, status):
    answer = cluster.http(
        "GET", "1", "/files/lib/film.mp4", headers={"Range": "bytes=5-9"} | headers
    )
    assert answer.status_code == status
    assert status > 300 or answer.headers["Last-Modified"] == date(TIME)


@pytest.mark.parametrize("removed", [False, True])
@pytest.mark.parametrize("modified", [TIME, TIME - 100, None])
def test_a_date_never_splices_two_versions(cluster, modified, removed):
    name = f"changing-{modified}-{removed}"
    cluster.client.put(name, b"first version", modified=modified and TIME)
    seen = cluster.http("HEAD", "1", f"/files/{name}").headers["Last-Modified"]
    if removed:
        cluster.client.remove(name)
    cluster.client.put(name, b"other version", modified=modified)
    for field, status in [
        ("If-Range", 200),
        ("If-Unmodified-Since", 412),
        ("If-Modified-Since", 206),
    ]:
        headers = {"Range": "bytes=5-", field: seen}
        assert cluster.http("GET", "1", f"/files/{name}", headers=headers).status_code == status
    stale = {"If-Unmodified-Since": seen}
    assert cluster.http("PUT", "coordinator", f"/v1/files/{name}", headers=stale).status_code == 412
    cluster.client.remove(name)


def test_a_download_is_resumed_only_by_its_entity_tag(cluster):
    def delivered(data, **headers):
        cluster.client.put("saved", data)
        cluster.client.deliver({1: "saved"})
        return cluster.http("GET", "1", "/v1/users/1/downloads/saved", headers=headers)

    first = delivered(b"first version").headers
    assert "Last-Modified" not in first
    second = delivered(b"other version", **{"Range": "bytes=6-", "If-Range": first["ETag"]})
    assert second.content == b"other version"
    for validator, body in [(second.headers["ETag"], b"version"), (first["Date"], second.content)]:
        headers = {"Range": "bytes=6-", "If-Range": validator}
        rest = cluster.http("GET", "1", "/v1/users/1/downloads/saved", headers=headers)
        assert rest.content == body


@pytest.mark.parametrize("path", ["lib/./film.mp4", "./lib//film.mp4", "lib/x/../././film.mp4"])
def test_a_read_may_have_dots_in_its_path(cluster, path):
    def status(method, node, start):
        target = {"target": f"{start}/{path}".encode()}
        return cluster.http(method, node, "/", extensions=target).status_code

    assert status("HEAD", "1", "/files") == status("GET", "coordinator", "/v1/files") == 200
    assert status("PUT", "coordinator", "/v1/files") == 400
    assert status("DELETE", "coordinator", "/v1/files") == 404


@pytest.mark.parametrize(("stored", "asked"), [("\u00e9", "e\u0301"), ("e\u0301", "\u00e9")])
def test_a_name_is_found_in_its_other_unicode_form(cluster, stored, asked):
    stored, asked = (f"{len(stored)}{e}t{e}/Am{e}lie.mp4" for e in (stored, asked))
    cluster.client.put(stored, b"film")
    assert cluster.http("GET", "1", f"/files/{asked}").content == b"film"
    folder = asked.partition("/")[0]
    listed = cluster.http("PROPFIND", "1", f"/files/{folder}", headers={"Depth": "1"})
    links = [e.text for e in ElementTree.fromstring(listed.content).iter("{DAV:}href")]
    assert links[1] == quote(f"/files/{folder}/{stored.partition('/')[2]}")
    assert cluster.http("GET", "1", links[1]).content == b"film"
    assert cluster.client.deliver({1: asked}).users["1"].file == stored
    assert cluster.http("GET", "1", f"/v1/users/1/downloads/{asked}").content == b"film"
    assert cluster.client.amend(asked, weight=2).name == stored
    cluster.client.remove(asked)
    assert not cluster.client.files(stored)


def test_media_types_are_our_own(cluster):
    types = {
        "a.TS": "video/mp2t",
        "a.m3u8": "application/vnd.apple.mpegurl",
        "a.mkv": "video/x-matroska",
        "a.css?v=1.2": "text/css",
    }
    for name, kind in (types | {"ts": "application/octet-stream"}).items():
        cluster.client.put(f"types/{name}", b"")
        assert (
            cluster.http("HEAD", "1", f"/files/types/{quote(name)}").headers["Content-Type"] == kind
        )


@pytest.mark.extra
@needs("rclone")
@pytest.mark.parametrize("kind", ["webdav", "http"])
def test_rclone_lists_and_copies(cluster, tmp_path, kind):
    rclone = ["rclone", "--config", tmp_path / "none", "--retries", 1]
    rclone += [f"--{kind}-url", f"{cluster.with_token if kind == 'http' else cluster.top}/"]
    rclone += [
        "--webdav-user",
        "me",
        "--webdav-pass",
        run(*rclone, "obscure", cluster.password).strip(),
    ]
    listed = json.loads(run(*rclone, "lsjson", "-R", "--files-only", f":{kind}:lib"))
    assert {entry["Path"]: entry["Size"] for entry in listed} == SIZES
    assert "3000000 film.mp4" in run(*rclone, "ls", f":{kind}:lib")
    run(*rclone, "copy", f":{kind}:lib", tmp_path / "out")
    assert tree(tmp_path / "out") == FILES
    assert (tmp_path / "out" / "film.mp4").stat().st_mtime == TIME


@pytest.mark.extra
@needs("wget")
def test_wget_mirrors_a_folder(cluster, tmp_path):
    options = ["-q", "-r", "-np", "-nH", "-R", "index.html*", "-e", "robots=off", "-P", tmp_path]
    run("wget", *options, "--restrict-file-names=nocontrol", f"{cluster.with_token}/lib/")
    assert tree(tmp_path / "files" / "lib") == FILES


@pytest.mark.extra
@pytest.mark.parametrize("program", [pytest.param(p, marks=needs(p)) for p in ("rclone", "wget")])
def test_the_manuals_commands_copy_an_edit_of_the_same_size(cluster, tmp_path, program):
    page = (ROOT / "docs" / "streaming.md").read_text()
    (command,) = re.findall(rf"^    {program} (?:.*\\\n)*.*", page, re.MULTILINE)
    command = f"cd {tmp_path} && {command.replace('FOLDER', program)}"
    variables = {"USER_URL": cluster.url("1"), "USER_TOKEN": cluster.password, "HOME": tmp_path}
    names = ["notes.txt", "site/index.html", "短編/a b#1?.ts"]
    for text, modified in [(b"first", TIME), (b"later", TIME + 60), (b"again", TIME + 60)]:
        for name in names:
            if text == b"again":
                cluster.client.remove(f"{program}/{name}")
            cluster.client.put(f"{program}/{name}", text, modified=modified)
        run("bash", "-c", command, **variables)
        assert tree(tmp_path / "copy") == dict.fromkeys(names, text)


@pytest.mark.extra
@needs("apt-get")
def test_apt_reads_a_flat_repository(cluster, tmp_path):
    package = b"not really a package"
    index = "Package: hello\nVersion: 1\nArchitecture: all\nFilename: ./hello.deb\n"
    index += f"Size: {len(package)}\nSHA256: {hashlib.sha256(package).hexdigest()}\n"
    cluster.client.put("apt/Packages", index.encode())
    cluster.client.put("apt/hello.deb", package)
    # With a root of its own, apt knows none of this machine's sources.
    for folder in ("etc/apt", "var/lib/apt/lists/partial", "var/cache/apt/archives/partial"):
        (tmp_path / folder).mkdir(parents=True)
    source = f"deb [trusted=yes] {cluster.top}/apt ./\n"
    token = cluster.client.add_reader("apt", folders=["apt"]).token
    login = f"machine {cluster.url('1')} login apt password {token}\n"
    (tmp_path / "etc/apt/auth.conf").write_text(login)
    (tmp_path / "etc/apt/sources.list").write_text(source)
    (tmp_path / "apt.conf").write_text(f'Dir "{tmp_path}/";\nAPT::Sandbox::User "root";\n')
    command = f"cd {tmp_path} && apt-get update && apt-get download hello"
    run("bash", "-c", command, APT_CONFIG=tmp_path / "apt.conf")
    assert (tmp_path / "hello_1_all.deb").read_bytes() == package


@pytest.mark.extra
def test_pip_reads_a_folder_of_wheels(cluster, tmp_path):
    with zipfile.ZipFile(wheel := tmp_path / "hello-1.0-py3-none-any.whl", "w") as archive:
        archive.writestr("hello.py", "")
        archive.writestr(
            "hello-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: hello\nVersion: 1.0"
        )
        archive.writestr("hello-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr("hello-1.0.dist-info/RECORD", "")
    cluster.client.put(f"wheels/{wheel.name}", wheel)
    token = cluster.client.add_reader("pip", folders=["wheels"]).token
    links = cluster.top.replace("://", f"://pip:{token}@") + "/wheels/"
    options = "--no-index", "--no-cache-dir", "--find-links", links, "--target", tmp_path / "site"
    run(sys.executable, "-m", "pip", "--isolated", "install", *options, "hello")
    assert (tmp_path / "site/hello.py").exists()


@pytest.mark.extra
@needs("aria2c")
def test_aria2_reads_with_several_connections(cluster, tmp_path):
    options = ["--no-conf", "-x4", "-s4", "-k1M", "--remote-time", "-d", tmp_path]
    run("aria2c", *options, f"{cluster.with_token}/lib/film.mp4")
    assert tree(tmp_path) == {"film.mp4": FILES["film.mp4"]}
    assert (tmp_path / "film.mp4").stat().st_mtime == TIME


@pytest.mark.extra
def test_fsspec_finds_and_seeks(cluster):
    token = {"Authorization": f"Bearer {cluster.password}"}
    system = fsspec.filesystem("http", headers=token, encoded=True)
    assert sorted(map(system.cat, system.find(f"{cluster.top}/lib/"))) == sorted(FILES.values())
    with system.open(f"{cluster.top}/lib/film.mp4", block_size=100_000) as file:
        file.seek(2_000_000)
        assert file.read(10) == FILES["film.mp4"][2_000_000:][:10]


@pytest.mark.extra
@needs("ffmpeg")
def test_an_hls_stream_plays(cluster, tmp_path):
    source = ["-f", "lavfi", "-i", "testsrc=duration=4:size=160x90:rate=10", "-g", 10]
    run("ffmpeg", "-v", "error", *source, "-hls_time", 1, "-hls_list_size", 0, tmp_path / "a.m3u8")
    for path in tmp_path.iterdir():
        cluster.client.put(f"hls/{path.name}", path)
    local, remote = (
        run("ffmpeg", "-v", "error", "-i", where, "-f", "framemd5", "-")
        for where in (tmp_path / "a.m3u8", f"{cluster.with_token}/hls/a.m3u8")
    )
    assert remote == local
    assert remote.count("\n0,") == 40


@pytest.mark.extra
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
async def test_a_browser_shows_names_as_text_and_the_api_without_the_internet(cluster, tmp_path):
    async with open_page(tmp_path / "browser") as page:
        await page.visit(f"{cluster.with_token}/lib/")
        assert await page.each("a") == ["../", f"{MARKUP}/", "短編/", "film.mp4"]
        await page.visit((await page.each("a", "e.href"))[1])
        assert await page.each("h1, a, img") == [f"/lib/{MARKUP}/", "../", MARKUP]
        await page.visit(cluster.url("coordinator") + "/docs")
        await page.wait_for(".swagger-ui", "/v1/placement")
        assert all("127.0.0.1" in url or url.startswith("data:") for _, url in page.requests)


@pytest.mark.extra
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
async def test_a_mirrored_site_has_its_images_and_styles_but_runs_no_script(cluster, tmp_path):
    steal = "fetch(location.origin + '/files/stolen')"
    picture = '<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7">'
    site = {
        "index.html": f"""<link rel=stylesheet href="css/site.css%3Fv=2"><h1>Site</h1>
            <img src="logo.svg" onload="{steal}"><script>{steal}</script>
            <script src="steal.js"></script><iframe src="inner.html"></iframe>
            <iframe srcdoc="<script>{steal}</script>"></iframe><iframe src="/docs"></iframe>
            <object data="logo.svg"></object><a href="javascript:{steal}">link</a>
            <form action="/files/stolen"><button>go</button></form>""",
        "inner.html": f"<script>{steal}</script>",
        "steal.js": steal,
        "logo.svg": f"{picture}<script>{steal}</script></svg>",
        "css/site.css?v=2": "h1 { color: rgb(1, 2, 3) }",
    }
    for name, text in site.items():
        cluster.client.put(f"site/{name}", text.encode())
    async with open_page(tmp_path / "browser") as page:
        await page.visit(f"{cluster.with_token}/")
        for top in (cluster.top, cluster.with_token):
            await page.visit(f"{top}/site/index.html")
            assert await page.each("img", "e.naturalWidth") == [7]
            assert await page.each("h1", "getComputedStyle(e).color") == ["rgb(1, 2, 3)"]
            await page.click("a")
            await page.click("button")
        await page.visit(f"{cluster.top}/site/logo.svg")
        assert not [url for _, url in page.requests if "stolen" in url or "openapi" in url]
