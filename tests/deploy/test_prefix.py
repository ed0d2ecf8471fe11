"""Pages and WebDAV under a path of another site, behind nginx as the manual sets it up."""

import re
from urllib.parse import quote
from xml.etree import ElementTree

import httpx
import pytest

from codedcache.tokens import user_token
from tests.cluster.test_clients import FILES, run, tree
from tests.dashboard.browser import CHROMIUM, open_page
from tests.deploy.engine import ROOT, needs
from tests.deploy.test_nginx import NGINX, nginx
from tests.trust.faults import cluster_in

pytestmark = [pytest.mark.extra, pytest.mark.skipif(not NGINX, reason="nginx is not installed")]
STATED = ["/media", "/kept", "/doubled"]
"""These send X-Forwarded-Prefix. The second leaves it on the path, and the last adds a slash."""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    page = (ROOT / "docs" / "operating.md").read_text()
    (manual,) = re.findall(r"^    location .*?}", page, re.DOTALL | re.MULTILINE)

    def location(path, node):
        return manual.replace("/cluster", path).replace("http://127.0.0.1:8000", cluster.url(node))

    with cluster_in(tmp_path_factory.mktemp("proxy"), users=["1"]) as cluster:
        for name, data in FILES.items():
            cluster.client.put(f"lib/{name}", data)
        locations = [
            location("/media", "1"),
            location("/kept", "1").replace("/;", ";"),
            location("/doubled", "1").replace("/doubled/", "/doubled"),
            f"location /bare/ {{ proxy_pass {cluster.url('1')}/; }}",
            f"location /store/ {{ proxy_pass {cluster.url('coordinator')}/; }}",
            location("/streamed", "coordinator").replace(
                "}", "proxy_http_version 1.1; proxy_request_buffering off; }"
            ),
        ]
        added = "\n".join([*locations, "location / {"])
        with nginx(cluster, lambda text: text.replace("location / {", added)) as (url, _):
            cluster.site, cluster.password = url, user_token(cluster.token)
            yield cluster


def ask(cluster, method, path, headers=None, **options):
    token = cluster.token if path.startswith(("/store", "/streamed")) else cluster.password
    headers = {"Authorization": f"Bearer {token}"} | (headers or {})
    options |= {"headers": headers, "follow_redirects": True, "trust_env": False, "timeout": 60}
    return httpx.request(method, cluster.site + path, **options)


def hrefs(answer):
    return [e.text for e in ElementTree.fromstring(answer.content).iter("{DAV:}href")]


@pytest.mark.parametrize("prefix", [*STATED, "/bare"])
def test_redirects_and_links_keep_the_prefix(cluster, prefix):
    assert ask(cluster, "GET", f"{prefix}/").url.path == f"{prefix}/files/"
    assert ask(cluster, "GET", f"{prefix}/health/live/").url.path == f"{prefix}/health/live"
    page = ask(cluster, "GET", f"{prefix}/files/lib?user=1")
    assert page.url.raw_path.decode() == f"{prefix}/files/lib/?user=1"
    links = [page.url.join(link).path for link in re.findall('href="(.*?)"', page.text)]
    assert (links[0], links[-1]) == (f"{prefix}/files/", f"{prefix}/files/lib/film.mp4")


@pytest.mark.parametrize("prefix", STATED)
def test_webdav_keeps_the_prefix(cluster, prefix):
    folder = quote(f"{prefix}/files/lib/短編/")
    listed = hrefs(ask(cluster, "PROPFIND", folder, {"Depth": "1"}))
    assert listed == [folder, f"{folder}deep/", folder + quote("a b#1?.ts")]
    assert hrefs(ask(cluster, "PROPFIND", f"{prefix}/", {"Depth": "1"}))[1] == f"{prefix}/files/"


@pytest.mark.parametrize(
    ("stated", "start"),
    [("/a/, b", "/a/b"), ("//else.example/<&", "/else.example/%3C%26"), ("/files", "/files")],
)
def test_a_prefix_is_only_ever_a_path(cluster, stated, start):
    headers = {"Depth": "0", "X-Forwarded-Prefix": stated}
    assert hrefs(cluster.http("PROPFIND", "1", "/files/", headers=headers)) == [f"{start}/files/"]


@needs("rclone")
@pytest.mark.parametrize(("kind", "prefix"), [("webdav", "/media"), ("http", "/bare")])
def test_rclone_copies_everything(cluster, tmp_path, kind, prefix):
    options = ["--config", tmp_path / "none", f"--{kind}-url", f"{cluster.site}{prefix}/files/"]
    options += ["--header", f"Authorization: Bearer {cluster.password}", "--retries", 1]
    run("rclone", *options, "copy", f":{kind}:lib", tmp_path / "out")
    assert tree(tmp_path / "out") == FILES


@pytest.mark.parametrize("prefix", ["/store", "/streamed"])
def test_bodies_and_odd_names_pass(cluster, prefix):
    name = "odd/100%25 + ?#;\\\né"
    stored = ask(cluster, "PUT", f"{prefix}/v1/files/{quote(name)}", content=iter([b"a", b"b"]))
    assert (stored.json()["name"], stored.json()["size"]) == (name, 2)
    assert ask(cluster, "GET", f"/media/files/{quote(name)}").content == b"ab"
    body, headers = iter([b'{"seconds"', b": 0}"]), {"Content-Type": "application/json"}
    assert ask(cluster, "PUT", f"{prefix}/v1/window", headers, content=body).is_success


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
async def test_the_dashboard_and_the_api_viewer_keep_the_prefix(cluster, tmp_path):
    top = cluster.site.replace("://", f"://me:{cluster.token}@") + "/store/"
    async with open_page(tmp_path / "browser") as page:
        await page.visit(top)
        await page.wait_for("body", "film.mp4")
        await page.visit(f"{cluster.site}/store/docs")
        await page.wait_for(".swagger-ui", "/health/live")
        for button in (".opblock-summary-control", ".try-out__btn", ".execute"):
            await page.wait_for(button)
            await page.click(button)
        await page.wait_for(".request-url", f"{cluster.site}/store/health/live")
        fetched = [url for _, url in page.requests if not url.startswith("data:")]
        assert all("/store/" in url for url in fetched), fetched
