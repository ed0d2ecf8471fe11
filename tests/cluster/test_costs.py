"""Nodes measure what their processors cost, and a cluster's plans follow that."""

import time

import pytest

from codedcache import Client
from codedcache.tokens import user_token
from codedcache.web.processor import CostMeter
from tests.cluster.harness import Cluster, eventually

MIB = 1 << 20


class Process:
    """A meter on a clock that the test moves."""

    def __init__(self):
        self.now = 0.0
        self.meter = CostMeter(lambda: self.now)

    def work(self, seconds, size):
        self.now += seconds
        self.meter.moved += size
        return self.meter.report()


def test_neither_starting_up_nor_idling_counts_as_the_cost_of_a_byte():
    process = Process()
    assert process.work(5, 10 * MIB) is None
    assert process.work(1, 1000) is None
    assert process.work(0.02, 10_000_000).byte == pytest.approx(2e-9)
    for _ in range(100):
        assert process.work(0.01, 1000).byte == pytest.approx(2e-9)


def test_one_large_read_outweighs_a_run_of_tiny_files_and_a_lasting_change_shows():
    process = Process()
    for _ in range(20):
        costs = process.work(1, 2_000_000)
    assert costs.byte == pytest.approx(500e-9)
    assert process.work(0.02, 10_000_000).byte == pytest.approx(2e-9)
    for _ in range(8):
        costs = process.work(0.05, 10_000_000)
    assert costs.byte == pytest.approx(5e-9)


def test_compiling_is_timed_apart_from_the_bytes(monkeypatch):
    process, times = Process(), iter([3.0, 3.01])
    process.work(1, MIB)
    monkeypatch.setattr(time, "thread_time", lambda: next(times))
    assert process.meter.compile(lambda: "program", 2000) == "program"
    costs = process.work(0.03, 10_000_000)
    assert (costs.byte, costs.compiling) == pytest.approx((2e-9, 5e-6))


@pytest.mark.extra
@pytest.mark.parametrize("site", [False, True])
def test_on_links_that_no_processor_could_fill_only_a_counted_delivery_is_coded(tmp_path, site):
    options = {"coordinator": {"link": "1000Gbit"}}
    with Cluster(tmp_path, node_options=options, site=site, costs=True, heartbeat=0.2) as cluster:
        files = cluster.put({f"file-{k}": 4 * MIB for k in range(1, 5)})
        cluster.client.place(t=1)
        wanted = dict(enumerate(files, 1))
        with Client(
            cluster.url("site" if site else "coordinator"), user_token(cluster.token)
        ) as client:
            eventually(lambda: client.deliver(wanted, favour="time").scheme == "uncoded")
            report = client.deliver(wanted)
        assert report.scheme == "split"
        assert report.peak_load == pytest.approx(0.6, rel=0.01)
