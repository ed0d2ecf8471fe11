"""`replay --simulate`, on traces whose baselines can be worked out on paper."""

import pytest

from tests.cli.running import run, run_json

pytestmark = pytest.mark.extra

# Each link carries 1 MB a second, and a file has 8 MB.
OPTIONS = ["--simulate", "--link", "8Mbit", "--file-size", "8MB"]


@pytest.fixture
def trace(tmp_path):
    (tmp_path / "trace.csv").write_text("0,al,film\n100,bo,film\n200,cy,other\n300,di,empty,0\n")
    return tmp_path / "trace.csv"


@pytest.mark.parametrize("layout", ["whole", "striped"])
def test_the_cluster_is_modelled_beside_both_baselines(trace, layout):
    report = run_json("replay", trace, *OPTIONS, "--t", 1, "--layout", layout)
    assert (report["simulated"], report["read_bytes"]) == (True, 24_000_000)
    assert report["plain_server"]["waits"] == pytest.approx([8, 8, 8, 0])
    assert report["site_cache"]["waits"] == pytest.approx([8, 0, 8, 0])
    assert report["site_cache"]["sent_bytes"] == 16_000_000
    # A user lacks 6 MB, which takes 1 s over all six links and 6 s over one.
    first, *_, empty = report["codedcache"]["waits"]
    assert 1 <= first < 6
    assert empty == 0


def test_favouring_traffic_sends_only_what_the_user_lacks(tmp_path):
    (tmp_path / "lone.csv").write_text("0,4,film\n")
    report = run_json("replay", tmp_path / "lone.csv", *OPTIONS, "--t", 1, "--favour", "traffic")
    assert report["codedcache"]["fill_bytes"] == 8_000_000
    assert report["codedcache"]["sent_bytes"] - 8_000_000 == pytest.approx(6_000_000, rel=0.05)
    assert report["saved_bytes"] == 8_000_000 - report["codedcache"]["sent_bytes"]
    assert report["repaid_seconds"] is None


def test_neighbours_that_share_without_limit_send_it_all(tmp_path):
    (tmp_path / "lone.csv").write_text("0,4,film\n")
    report = run_json("replay", tmp_path / "lone.csv", *OPTIONS, "--t", 1, "--share", "unlimited")
    assert report["codedcache"]["sent_bytes"] == report["codedcache"]["fill_bytes"] == 8_000_000
    sent = dict.fromkeys("123", 2e6) | {"4": 0}
    assert report["codedcache"]["neighbours"] == pytest.approx(sent, rel=0.05)


def test_the_report_gives_the_net_saving_and_the_day_of_repayment(tmp_path):
    (tmp_path / "days.csv").write_text("0,1,a\n9000,2,b\n90000,2,a\n180000,1,b\n")
    options = "--cache", "20MB", "--spool", "10MB", "--favour", "traffic"
    last = run("replay", tmp_path / "days.csv", *OPTIONS, *options).stdout.splitlines()[-1]
    assert last == (
        "Net saving beside the site cache alone: 15.3 MiB. The caches are repaid on day 2, "
        "after 90,000 s."
    )


def test_the_report_says_that_it_is_a_model(trace):
    lines = run("replay", trace, *OPTIONS, "--spool", "1MB").stdout.splitlines()
    assert "Waits in seconds, by a model, not measured:" in lines
    assert "Payload sent, by a model, not counted:" in lines
    assert ["site", "cache", "6.00", "8.00", "8.00", "8.00"] in map(str.split, lines)
