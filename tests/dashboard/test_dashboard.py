"""The dashboard in a real browser. The steps of one visit build on each other."""

from urllib.parse import urlsplit

import pytest

from codedcache.research.demands import make_requests
from codedcache.units import format_size
from tests.cluster.harness import Cluster, content
from tests.dashboard import crowd
from tests.dashboard.browser import CHROMIUM, address_of, open_page

MARKUP = "<img src=x onerror=alert(1)>#?.txt"
NAMES = [MARKUP, "100%25 a+b&c.bin", "größe 映画.mp4", *(f"clip-{n}.mp4" for n in range(6))]
FILES = {name: content(name, 200_000 + 1000 * index) for index, name in enumerate(NAMES)}


@pytest.mark.extra
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
async def test_a_visit_from_an_empty_cluster_to_a_lost_coordinator(tmp_path):
    with Cluster(tmp_path / "cluster", users=["1-4"]) as cluster:
        the_page_needs_the_token_and_limits_its_sources(cluster)
        async with open_page(tmp_path / "browser") as page:
            await page.emulate(1280)
            await page.visit(address_of(cluster))
            # With its clock stopped, only a change can make the page list the files again.
            await page.evaluate("performance.now = () => 0")
            await an_empty_cluster_says_what_to_do(page)
            await uploads_keep_their_names(page, cluster, tmp_path)
            await the_catalogue_can_be_filtered(page)
            await refusals_appear_in_their_forms(page, cluster)
            listings = fetches(page, "/v1/files")
            await placing_fills_the_caches(page, cluster)
            assert fetches(page, "/v1/files") == listings > 0
            await demands_match_the_command_line(page, cluster)
            report = await a_delivery_shows_its_report(page, cluster)
            await messages_are_shown_by_server_and_user(page, cluster, report)
            await nothing_overflows_a_phone(page)
            await a_killed_server_is_marked_down(page, cluster, report)
            await a_large_cluster_is_paged(page, cluster)
            assert page.errors == []
            await a_lost_coordinator_is_announced(page, cluster)
        places = {(url.scheme, url.hostname, url.port) for url in urls(page)}
        assert places == {("http", "127.0.0.1", cluster.ports["coordinator"])}


def urls(page):
    # Chromium draws some of its own controls from data: URLs, which go nowhere.
    return [urlsplit(url) for _, url in page.requests if not url.startswith("data:")]


def fetches(page, path):
    """With a query, such as that for the most read files, it is another and shorter list."""
    return sum(url.path == path and not url.query for url in urls(page))


def the_page_needs_the_token_and_limits_its_sources(cluster):
    for path in ("/", "/static/main.js", "/dashboard/schemes"):
        refused = cluster.http("GET", "coordinator", path, token="")
        assert refused.status_code == 401
        assert refused.headers["www-authenticate"].startswith("Basic")
    policy = cluster.http("GET", "coordinator", "/").headers["content-security-policy"]
    directives = dict(directive.split(" ", 1) for directive in policy.split("; "))
    assert directives["default-src"] == "'none'"
    assert set(directives.values()) == {"'none'", "'self'", "'script'"}
    for name in ("missing.js", "..%2Fpages.py"):
        assert cluster.http("GET", "coordinator", f"/static/{name}").status_code == 404


async def an_empty_cluster_says_what_to_do(page):
    await page.wait_for("#health", "Healthy")
    assert await page.each("#nodes .node", "e.dataset.node") == [*"ABCDPQ", "relay"]
    await page.wait_for("#catalogue", "Upload some files")
    await page.wait_for("#caches", "Nothing is cached")
    await page.wait_for("#deliveries", "No delivery yet")
    await page.click("#demands [value=balanced]")
    await page.wait_for("#deliver .outcome", "no files to request")
    await page.click("#deliver .primary")
    await page.wait_for("#deliver .outcome", "Every user is idle")
    assert all(await page.each("input, select", "e.labels.length || e.ariaLabel"))


async def uploads_keep_their_names(page, cluster, folder):
    # A folder's name cannot be a file's too, so the first upload is refused.
    cluster.put({"taken/inside.bin": 200_000})
    for name, data in (FILES | {"taken": b"x"}).items():
        (folder / name).write_bytes(data)
    await page.choose_files("#upload-files", [folder / name for name in ["taken", *FILES]])
    await page.click("#upload .primary")
    outcome = await page.wait_for("#upload .outcome", "Stored 9 files")
    assert "taken: 'taken' cannot be both a file and a folder" in outcome
    assert "409" in page.errors.pop()
    stored = cluster.client.files()
    assert {file.name for file in stored} == {*FILES, "taken/inside.bin"}
    cells = await page.each(
        "#rows td:has(bdi)",
        """[e.closest("table").rows[0].cells[e.cellIndex].textContent.at(-1)
            + e.parentNode.cells[0].textContent, e.querySelector("bdi").textContent]""",
    )
    assert dict(cells) == {file.slot: file.name for file in stored}
    assert await page.each("main img") == []


async def the_catalogue_can_be_filtered(page):
    await page.type("#catalogue-filter", "ONERROR")
    assert await page.each("#rows mark") == [MARKUP]
    assert len(await page.each("#rows tbody tr")) == 1


async def refusals_appear_in_their_forms(page, cluster):
    refusal = cluster.http("POST", "coordinator", "/v1/placement", json={"cache": "plenty"})
    await page.type("#place-cache", "plenty")
    await page.click("#place .primary")
    assert await page.wait_for("#place .outcome") == refusal.json()["detail"]
    assert str(refusal.status_code) in page.errors.pop()
    await page.type("#requests input", "<b>absent</b>")
    await page.click("#deliver .primary")
    await page.wait_for("#deliver .outcome", "There is no file '<b>absent</b>'")
    assert "404" in page.errors.pop()


async def placing_fills_the_caches(page, cluster):
    await page.type("#place-cache", "25 %")
    await page.select("#place-scheme", "split")
    await page.click("#place .primary")
    await page.wait_for("#place .outcome", "Filled 4 caches")
    held = cluster.http("GET", "coordinator", "/v1/placement").json()["cache_bytes"]
    assert await page.each("#cache-list data", "Number(e.value)") == list(held.values())
    assert all("100% full" in text for text in await page.each("#cache-list li"))


async def demands_match_the_command_line(page, cluster):
    names = {file.slot: file.name for file in cluster.client.files()}

    async def made_up(demand):
        await page.click(f"#demands [value={demand}]")
        return await page.each("#requests input", "e.value")

    for demand in ("balanced", "one-server", "same-file"):
        assert await made_up(demand) == [names[slot] for slot in make_requests(names, 4, demand)]
    assert len(set(await made_up("random")) & set(names.values())) == 4
    assert await made_up("idle") == [""] * 4


async def a_delivery_shows_its_report(page, cluster):
    wanted = {1: MARKUP, 2: NAMES[1], 4: NAMES[2]}
    for user, name in wanted.items():
        await page.type(f"[aria-label='File for user {user}']", name)
    await page.select("#deliver-scheme", "split")
    await page.click("#deliver .primary")
    await page.wait_for("#deliver .outcome", "Served 3 users")
    (report,) = cluster.client.deliveries()
    assert report.lower_bound < report.peak_load < report.uncoded_load
    for user, name in wanted.items():
        same = cluster.downloaded(user, name) == FILES[name]
        assert same
    await the_bars_match(page, report)
    results = await page.each("#received tbody tr", "[...e.cells].map((c) => c.textContent)")
    assert [row[:5] for row in results] == [
        [key, "verified", user.file, format_size(user.size), format_size(user.received_bytes)]
        for key, user in report.users.items()
    ]
    return report


async def the_bars_match(page, report):
    sent = {
        f"{name} {'parity' if name in 'PQ' else 'data'}": traffic.payload_bytes
        for name, traffic in report.servers.items()
    }
    sent["Uncoded formula"] = round(report.uncoded_load * report.largest_file)
    sent["Lower bound formula"] = round(report.lower_bound * report.largest_file)
    bars = await page.each(
        "#loads .bars tbody tr",
        """[e.cells[0].textContent, Number(e.querySelector("data").value),
            Number(e.cells[3].textContent),
            e.querySelector(".fill").offsetWidth / e.querySelector(".track").offsetWidth]""",
    )
    assert {name: value for name, value, _, _ in bars} == sent
    for _, value, load, length in bars:
        assert load == pytest.approx(value / report.largest_file, abs=0.00051)
        assert length == pytest.approx(value / max(sent.values()), abs=0.01)


async def messages_are_shown_by_server_and_user(page, cluster, report):
    messages = cluster.http("GET", "coordinator", f"/v1/deliveries/{report.id}/messages").json()

    def sent(server, user):
        return [m for m in messages if m["server"] == server and user in m["users"]]

    await page.click("#messages summary")
    await page.wait_for("#message-list")
    counts = await page.each(".matrix tbody td", "Number(e.textContent)")
    assert counts == [len(sent(server, user)) for server in report.servers for user in (1, 2, 4)]
    server, user = messages[-1]["server"], messages[-1]["users"][0]
    assert len(sent(server, user)) < len(messages)
    await page.click(f".matrix [aria-label$='from {server} for user {user}']")
    terms = [" + ".join(message["terms"]) for message in sent(server, user)]
    assert await page.each("#message-list .terms") == terms[:6]


async def nothing_overflows_a_phone(page):
    await page.emulate(360, "dark")
    assert await page.evaluate("document.documentElement.scrollWidth") == 360
    cut = await page.each(".scroller", "e.scrollWidth > e.clientWidth + 1 && e.ariaLabel")
    assert not any(cut), cut
    await page.emulate(1280)


async def a_killed_server_is_marked_down(page, cluster, earlier):
    cluster.kill("A")
    # The coordinator notices as soon as it needs the server.
    report = cluster.client.deliver({3: "A1"})
    tile = await page.wait_for("[data-node=A]", "down")
    assert "It does not answer." in tile
    await page.wait_for("#health", "1 node down")
    await page.wait_for("#loads", "1 of 1")
    await the_bars_match(page, report)
    await page.select("#delivery-choice", earlier.id)
    await the_bars_match(page, earlier)


async def a_large_cluster_is_paged(page, cluster):
    added = await page.call("Page.addScriptToEvaluateOnNewDocument", source=crowd.script())
    await page.visit(address_of(cluster))
    await page.call("Page.removeScriptToEvaluateOnNewDocument", **added)
    await page.wait_for("#rows .pager", "of 2,500")
    assert len(await page.each("main *", "0")) < 1200
    await page.wait_for("[data-node=B]", crowd.DAMAGE.replace("`", ""))
    assert await page.each("#activity progress", "e.value") == [0.25]
    assert (await page.each("#cache-list li", "e.dataset.node"))[0] == crowd.LOST_USER
    await page.click("#rows .pager button:last-child")
    assert (await page.each("#rows tbody th"))[0] == "13"
    await page.type("#catalogue-filter", "d2500")
    assert await page.each("#rows mark") == ["clip-09999"]
    await page.click("#demands [value=same-file]")
    await page.select("#requests .pager select", "991–1,000")
    await page.type("[aria-label='File for user 999']", "B2")
    await page.click("#requests .pager button:first-of-type")
    await page.select("#deliver-scheme", "direct")
    await page.click("#deliver .primary")
    await page.wait_for("#deliver .outcome", "Noted.")
    (order,) = await page.evaluate("orders")
    assert order["scheme"] == "direct"
    up = set(range(1, crowd.USERS + 1)) - {int(crowd.LOST_USER)}
    expected = dict.fromkeys(up, "clip-00000") | {999: "B2"}
    assert {asked["user"]: asked["file"] for asked in order["requests"]} == expected


async def a_lost_coordinator_is_announced(page, cluster):
    # With no token in the URL, the browser repeats the one that it has been given.
    await page.visit(cluster.url("coordinator"))
    await page.wait_for("#summary", "10 files")
    cluster.kill("coordinator")
    await page.wait_for("#connection", "The coordinator does not answer.")
    await page.wait_for("#health", "Not connected")
    cluster.start("coordinator")
    await page.until("!document.querySelector('#connection').innerText")
    assert [error for error in page.errors if "net::ERR_" not in error] == []
