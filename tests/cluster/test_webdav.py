"""A user node as a read-only WebDAV share."""

import os
import re
import subprocess
from xml.etree import ElementTree

import pytest

from codedcache.limits import MAX_PROPFIND_BYTES
from codedcache.tokens import user_token
from tests.cluster.test_clients import TIME
from tests.deploy.engine import needs
from tests.deploy.test_nginx import NGINX, nginx
from tests.trust.faults import cluster_in

FILE = "/files/lib/a.txt"
FOLDERS = {"resourcetype", "displayname", "getlastmodified"}
FILES = FOLDERS | {"getcontentlength", "getcontenttype", "getetag"}
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("webdav"), users=["1"]) as cluster:
        for text in (b"first", b"hello"):
            cluster.client.put("lib/a.txt", text, modified=TIME)
        cluster.password = user_token(cluster.token)
        yield cluster


def ask(cluster, method, path, body="", **headers):
    """With a password, as desktop clients do."""
    options = {"auth": ("me", cluster.password), "extensions": {"target": path.encode()}}
    return cluster.http(method, "1", "/", "", headers, content=body, **options)


def query(inner):
    return f'<?xml version="1.0"?><propfind xmlns="DAV:" xmlns:z="urn:a&amp;b">{inner}</propfind>'


def properties(cluster, path, body="", depth="0"):
    """By href and then by status, each property's text."""
    answer = ask(cluster, "PROPFIND", path, body, Depth=depth)
    assert answer.status_code == 207, answer.text
    return {
        response.findtext("{DAV:}href"): {
            int(group.findtext("{DAV:}status").split()[1]): {
                found.tag.removeprefix("{DAV:}"): found.text for found in group.find("{DAV:}prop")
            }
            for group in response.iter("{DAV:}propstat")
        }
        for response in ElementTree.fromstring(answer.content)
    }


@pytest.mark.parametrize(
    "method", ["PUT", "POST", "DELETE", "MKCOL", "COPY", "MOVE", "PROPPATCH", "LOCK", "UNLOCK"]
)
def test_a_change_with_the_right_password_is_refused_as_such(cluster, method):
    for path, body in [(FILE, ""), ("/files/", "x"), ("/files/new", iter([bytes(2 << 20)]))]:
        answer = ask(cluster, method, path, body)
        assert answer.status_code == (403 if method == "MKCOL" else 405)
        assert answer.headers["Allow"] == "OPTIONS, GET, HEAD, PROPFIND"
        assert "WWW-Authenticate" not in answer.headers
    assert cluster.http(method, "1", FILE, "", auth=("me", "wrong")).status_code == 401


def test_only_the_named_properties_come_and_missing_ones_get_404(cluster):
    body = query('<z:new/><prop><getcontentlength/><z:colour/><bare xmlns=""/></prop>')
    missing = {"{urn:a&b}colour": None, "bare": None}
    assert properties(cluster, "/files/lib", body, "1") == {
        "/files/lib/": {404: {"getcontentlength": None} | missing},
        FILE: {200: {"getcontentlength": "5"}, 404: missing},
    }
    assert properties(cluster, FILE, query("<prop/>")) == {FILE: {200: {}}}


def test_all_properties_come_with_or_without_their_values(cluster):
    assert properties(cluster, "/files/lib/", query("<propname/>"), "1") == {
        "/files/lib/": {200: dict.fromkeys(FOLDERS)},
        FILE: {200: dict.fromkeys(FILES)},
    }
    everything = properties(cluster, FILE)[FILE]
    for encoding in ("utf-8", "utf-16"):
        body = query("<allprop/><include><getetag/><z:x/></include>").encode(encoding)
        assert properties(cluster, FILE, body)[FILE] == everything | {404: {"{urn:a&b}x": None}}


def test_a_files_properties_are_its_headers(cluster):
    headers, found = ask(cluster, "GET", FILE).headers, properties(cluster, FILE)[FILE][200]
    for name in ("Last-Modified", "ETag", "Content-Length", "Content-Type"):
        assert found["get" + name.lower().replace("-", "")] == headers[name]
    assert "2017" not in found["getlastmodified"]


@pytest.mark.parametrize(
    ("body", "status"),
    [
        ("<propfind", 400),
        ('<propfind xmlns="DAV:"><prop><x:a xmlns:x=""/></prop></propfind>', 400),
        ("<propfind><allprop/></propfind>", 400),
        ('<?xml version="1.0" encoding="nonsense"?><a/>', 400),
        (query(""), 400),
        (query("<allprop/><propname/>"), 400),
        (query("<allprop/>&e9;").replace("?>", f'?><!DOCTYPE a [<!ENTITY e0 "a">{LAUGHS}]>'), 400),
        (query("<allprop/>").replace("?>", '?><!DOCTYPE a [<!ENTITY unused "a">]>'), 400),
        (query("<allprop/>") + " " * MAX_PROPFIND_BYTES, 413),
        (query(f'<prop xmlns:y="{"y" * 6000}"><y:a/><y:b/><y:c/></prop>'), 413),
    ],
    ids=range(10),
)
def test_a_bad_query_is_refused(cluster, body, status):
    assert ask(cluster, "PROPFIND", FILE, body, Depth="0").status_code == status


def test_depth_is_checked(cluster):
    def status(path, depth):
        return ask(cluster, "PROPFIND", path, Depth=depth).status_code

    assert [status(FILE, "Infinity"), status("/files/", "infinity")] == [207, 403]
    assert status(FILE, "2") == 400


def test_the_probes_of_desktop_clients_are_answered(cluster):
    for path in ("*", "/", "/files", "/files/", FILE):
        assert ask(cluster, "OPTIONS", path).headers["DAV"] == "1", path
    # Windows and GNOME walk up to the root, and ask for folders without their slashes.
    assert list(properties(cluster, "/", depth="1")) == ["/", "/files/"]
    assert list(properties(cluster, "/files", depth="1")) == ["/files/", "/files/lib/"]
    # macOS asks for the quota in a chunked body, and looks for files of its own.
    body = query("<prop><quota-available-bytes/><resourcetype/></prop>").encode()
    assert properties(cluster, "/files/", iter([body[:30], body[30:]])) == {
        "/files/": {200: {"resourcetype": None}, 404: {"quota-available-bytes": None}}
    }
    for name in ("._.", ".hidden", "lib/._a.txt", "desktop.ini"):
        assert ask(cluster, "PROPFIND", f"/files/{name}", Depth="0").status_code == 404


@pytest.mark.extra
@needs("cadaver")
def test_cadaver_reads_and_is_told_that_it_cannot_write(cluster, tmp_path):
    (tmp_path / ".netrc").write_text(f"machine 127.0.0.1 login me password {cluster.password}\n")
    script = "cd lib\nls\nget a.txt copy\npropget a.txt getcontentlength\nput copy\nmkcol new\n"
    printed = subprocess.run(
        ["cadaver", cluster.url("1") + "/files/"],
        input=script,
        cwd=tmp_path,
        env={"HOME": tmp_path, "PATH": os.environ["PATH"]},
        capture_output=True,
        text=True,
        timeout=60,
    ).stdout
    assert (tmp_path / "copy").read_bytes() == b"hello"
    assert re.search(r"a\.txt +5 ", printed), printed
    assert re.findall(r"^40\d", printed, re.MULTILINE) == ["405", "403"], printed


@pytest.mark.extra
@needs("litmus")
@pytest.mark.skipif(not NGINX, reason="nginx is not installed")
def test_litmus_passes_wherever_it_only_reads(cluster, tmp_path):
    # Each suite stops unless it can make its folder, so nginx pretends that it has done so.
    cluster.client.put("litmus/present", b"")
    locations = f"""location /files/ {{
        set $asked "$request_method $uri";
        if ($asked = "MKCOL /files/litmus/") {{ return 201; }}
        proxy_pass {cluster.url("1")};
    }} location / {{"""
    with nginx(cluster, lambda text: text.replace("location / {", locations)) as (url, _):
        printed = subprocess.run(
            ["litmus", "--keep-going", f"{url}/files/", "me", cluster.password],
            cwd=tmp_path,
            env={"PATH": os.environ["PATH"], "TESTS": "basic props"},
            capture_output=True,
            timeout=60,
        ).stdout.decode(errors="replace")
    cluster.client.remove("litmus/present")
    for name in ("options", "propfind_invalid", "propfind_invalid2", "propfind_d0"):
        assert re.search(rf" {name}\.+ (WARNING.*\n +\.+ )?pass", printed), printed
    assert "401" not in re.findall(r"\b\d{3}\b", printed)
