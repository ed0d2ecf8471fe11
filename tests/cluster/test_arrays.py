"""Placement delivery arrays on real processes, with the servers' bytes counted by proxies."""

import shutil

import pytest

from codedcache.coding.store import Store
from tests.cli.running import run, run_json
from tests.cluster.harness import Cluster, eventually
from tests.cluster.test_loads import counted
from tests.memory import UNEVEN
from tests.trust.audit import delivered
from tests.trust.faults import cluster_in, problem_of, wipe
from tests.trust.test_changes import units


@pytest.mark.parametrize(
    ("users", "cached", "size", "peak"),
    [
        pytest.param(24, 8, 2187 * 640, 8 / 9, marks=pytest.mark.extra),
        pytest.param(32, 8, 16_384 * 768, 4 / 3, marks=pytest.mark.extra),
    ],
)
def test_a_cache_size_reaches_the_known_peak(tmp_path, users, cached, size, peak):
    store, nodes = (
        Store(),
        [f"{first}-{first + users // 4 - 1}" for first in range(1, users, users // 4)],
    )
    with Cluster(tmp_path, store, nodes, proxied=store.names, patience=120) as cluster:
        files = cluster.put({f"file-{number:02}": size for number in range(users)})
        assert cluster.client.place(cache=f"{cached}.01 files").layers[0].array == "words"
        before = counted(cluster)
        report = delivered(cluster, files, dict(enumerate(files, 1)))
        sent = (counted(cluster) - before).max() / size
        print(f"{users} users: {sent:.4f} counted, where at most {peak:.4f} is known")
        assert report.lower_bound <= sent <= peak * 1.03
    shutil.rmtree(tmp_path)


@pytest.mark.extra
def test_an_array_of_ones_own_is_placed_streamed_shared_and_outlasts_a_restart(tmp_path):
    path = tmp_path / "array.csv"
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in UNEVEN))
    nodes = {name: {"share": "unlimited"} for name in ("1-2", "3-4")}
    with cluster_in(tmp_path, Store(1, 0), list(nodes), node_options=nodes) as cluster:
        files = cluster.put({f"file-{number}": 5 << 18 for number in range(4)})
        placed = run_json("place", "--array", path, env=cluster.environment())
        (layer,) = placed["layers"]
        assert (layer["array"], layer["segments"], placed["missed"]) == ("listed", 5, {})
        cluster.kill("coordinator")
        cluster.start("coordinator")
        for name in ("A", "relay", "1-2", "3-4"):
            cluster.wait_for(name)
        requests = dict(enumerate(files, 1))
        report = delivered(cluster, files, requests, scheme="direct")
        assert report.peak_load == pytest.approx(9 / 5, rel=0.01)
        # The three messages to two users each can come from those users.
        assert delivered(cluster, files, requests).peak_load == pytest.approx(6 / 5, rel=0.01)
        cluster.client.get("file-0", tmp_path / "streamed", user=4)
        assert (tmp_path / "streamed").read_bytes() == files["file-0"]


@pytest.mark.extra
def test_the_demo_takes_an_array_and_refuses_a_clash(tmp_path):
    (path := tmp_path / "array.csv").write_text("*,1\n1,*\n")
    report = run_json("demo", "--array", path, "--data-servers", 1, "--parity", 0)
    assert (len(report["users"]), round(report["peak_load"], 2)) == (2, 0.5)
    path.write_text("*,1\n2,1\n")
    refused = run("demo", "--array", path)
    assert refused.returncode == 2
    assert "(segment 1, user 2) and (segment 2, user 2)" in refused.stderr


@pytest.mark.extra
def test_neighbours_lend_pieces_of_an_array_of_ones_own(tmp_path):
    (path := tmp_path / "array.csv").write_text("*,*,1\n*,1,*\n1,*,*\n")
    nodes = {name: {"share": "unlimited"} for name in "123"}
    with cluster_in(tmp_path, Store(1, 0), list(nodes), node_options=nodes) as cluster:
        files = cluster.put({"a": 3 << 18, "b": 3 << 18})
        assert not run_json("place", "--array", path, env=cluster.environment())["missed"]
        before = units(cluster, 1)
        wipe(cluster, "1", "A")
        cluster.start("1")
        eventually(lambda: units(cluster, 1) == before)
        assert cluster.http("GET", "2", "/files/a").content == files["a"]
        assert not any(problem_of(cluster, name) for name in nodes)
