"""The relay's spool."""

from concurrent.futures import ThreadPoolExecutor

from codedcache.coding.store import Store
from codedcache.tokens import user_token
from tests.cluster.harness import Cluster, eventually

SIZE = 48 << 20
SPOOL = 4 << 20


def test_a_slow_user_neither_grows_the_spool_nor_delays_the_other(tmp_path):
    options = {"relay": {"spool": SPOOL}, "coordinator": {"window": 60}}
    with Cluster(tmp_path, Store(1, 0), users=["1-2"], node_options=options) as cluster:
        data = cluster.put({"large": SIZE})["large"]
        headers = {"Authorization": f"Bearer {user_token(cluster.token)}"}
        url = cluster.url("1-2") + "/files/large?user=1"
        with ThreadPoolExecutor(1) as pool:
            quick = pool.submit(cluster.http, "GET", "1-2", "/files/large?user=2")
            with cluster.client._http.stream("GET", url, headers=headers, timeout=120) as slow:
                assert quick.result().content == data
                spool = tmp_path / "relay" / "spool"
                assert sum(path.stat().st_size for path in spool.iterdir()) <= SPOOL
                assert slow.read() == data
        (report,) = eventually(lambda: [r for r in cluster.client.deliveries() if r.finished])
        # What the slow user needed had left the spool, and sending it again was counted.
        assert 1 < report.peak_load <= 2
