"""What the dashboard says of a site, in a real browser."""

import pytest

from tests.cluster.harness import eventually
from tests.dashboard.browser import CHROMIUM, address_of, open_page
from tests.trust.faults import cluster_in

pytestmark = [
    pytest.mark.extra,
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed"),
]


async def test_a_site_shows_its_bytes_and_when_it_is_cut_off(tmp_path):
    with cluster_in(tmp_path / "cluster", site=True, patience=6) as cluster:
        cluster.put({"a": 2048})
        eventually(lambda: cluster.http("GET", "1-2", "/files/a").is_success)
        async with open_page(tmp_path / "browser") as page:
            await page.visit(address_of(cluster))
            shown = await page.wait_for("#site-list", "2.00 KiB fetched for 2.00 KiB read")
            assert all(words in shown for words in ("connected", "2 of 2 users up", "round trip"))
            cluster.kill("site")
            assert "Last heard" in await page.wait_for("#site-list", "cut off")
            assert not page.errors
