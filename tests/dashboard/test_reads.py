"""The dashboard's panel on the most read files and the pins, in a real browser."""

import pytest

from tests.cluster.harness import Cluster
from tests.dashboard.browser import CHROMIUM, address_of, open_page

pytestmark = [
    pytest.mark.extra,
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed"),
]


async def test_the_most_read_files_and_the_pins_are_shown(tmp_path):
    settings = {"1": {"cache": "1MiB", "keep": 0}}
    with Cluster(tmp_path, users=["1"], node_options=settings) as cluster:
        cluster.put({"once": 1000, "<b>twice": 1000, "release": 1000})
        for name in ("once", "<b>twice", "<b>twice"):
            cluster.http("GET", "1", f"/files/{name}")
        cluster.client.pin("release")
        async with open_page(tmp_path / "browser") as page:
            await page.visit(address_of(cluster))
            await page.wait_for("#read-list", "Pinned: release · arrived")
            await page.wait_for("#placement", "The caches hold what is read or pinned.")
            assert await page.each("#read-list td:first-child") == ["<b>twice", "once"]
            assert await page.each("#read-list td:last-child") == ["2.0", "1.0"]
            assert page.errors == []
