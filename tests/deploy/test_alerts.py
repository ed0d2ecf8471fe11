"""The alerting rules: their metrics exist, the manual names them, and each fires on its fault."""

import re

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from codedcache.coding.store import Store
from tests.deploy.engine import ROOT, needs, run
from tests.trust.faults import cluster_in

FILE = ROOT / "deploy/chart/alerts.yml"
RULES = {rule["alert"]: rule for rule in yaml.safe_load(FILE.read_text())["groups"][0]["rules"]}
METRIC = re.compile(r"codedcache_\w+")
USED = {name for rule in RULES.values() for name in METRIC.findall(rule["expr"])}
DAY = 86400
HEALTHY = {
    "codedcache_servers_down": 0,
    "codedcache_short_rows": 0,
    "codedcache_troubled_nodes": 0,
    "codedcache_files": 5,
    # The clock of these tests starts at 0.
    "codedcache_last_scrub_seconds": -7 * DAY,
    'codedcache_site_up{site="branch"}': 1,
    'up{job="codedcache-coordinator"}': 1,
    'up{job="another program"}': 0,
}


@pytest.mark.extra
def test_every_metric_of_the_rules_is_one_that_a_coordinator_gives(tmp_path):
    with cluster_in(tmp_path, Store(1, 0), site=True) as cluster:
        text = cluster.http("GET", "coordinator", "/metrics").text
    given = {s.name for family in text_string_to_metric_families(text) for s in family.samples}
    assert given >= USED


def test_the_manual_lists_every_rule_and_its_metrics_have_one():
    section = (ROOT / "docs/operating.md").read_text().partition("## Health, metrics and logs")[2]
    assert set(re.findall(r"`(Codedcache\w+)`", section)) == RULES.keys()
    assert set() < set(METRIC.findall(section)) <= USED


@pytest.mark.extra
@needs("promtool")
@pytest.mark.parametrize(
    ("changes", "alert"),
    [
        ({}, None),
        ({"codedcache_servers_down": 1, "codedcache_short_rows": 9}, "ServerDown"),
        ({"codedcache_short_rows": 9}, "RowsNotHealed"),
        ({"codedcache_troubled_nodes": 1}, "NodeInTrouble"),
        ({"codedcache_last_scrub_seconds": -15 * DAY}, "ScrubOverdue"),
        ({"codedcache_last_scrub_seconds": -15 * DAY, "codedcache_files": 0}, None),
        ({'codedcache_site_up{site="branch"}': 0}, "SiteCutOff"),
        ({'up{job="codedcache-coordinator"}': 0}, "NodeNotScraped"),
    ],
)
def test_a_fault_that_lasts_fires_its_alert_and_no_other(tmp_path, changes, alert):
    series = [{"series": s, "values": f"{v}+0x1600"} for s, v in (HEALTHY | changes).items()]
    firing = 'count by (alertname) (ALERTS{alertstate="firing"})'
    wanted = [{"labels": f'{{alertname="Codedcache{alert}"}}', "value": 1}] if alert else []
    moments = [
        {"expr": firing, "eval_time": "2m", "exp_samples": []},
        {"expr": firing, "eval_time": "25h", "exp_samples": wanted},
    ]
    case = {"interval": "1m", "input_series": series, "promql_expr_test": moments}
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"rule_files": [str(FILE)], "tests": [case]}))
    run("promtool", "test", "rules", tmp_path / "test.yml")
