"""The library over plain HTTP, at a user's node."""

import asyncio
import hashlib
import json
import shutil
import subprocess

import pytest

from codedcache.tokens import user_token
from tests.cluster.harness import Cluster, eventually

SIZE = 1 << 20
LARGE = 24 << 20


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("streaming")
    with Cluster(folder, users=[str(user) for user in range(1, 9)]) as cluster:
        cluster.files = cluster.put({f"file-{number}.pdf": SIZE for number in range(1, 9)})
        cluster.files |= cluster.put({"large": LARGE, "empty": 0, "page.html": 10})
        cluster.client.place(t=2)
        yield cluster
    shutil.rmtree(folder)


@pytest.fixture
def window(cluster):
    def set_window(seconds):
        cluster.http(
            "PUT", "coordinator", "/v1/window", json={"seconds": seconds}
        ).raise_for_status()

    set_window(0)
    return set_window


def deliveries_during(cluster, before):
    """The deliveries after those in `before`, once they have all been reported."""

    def new():
        reports = [report for report in cluster.client.deliveries() if report.id not in before]
        return all(report.finished for report in reports) and reports

    return eventually(new)


def known(cluster):
    return {report.id for report in cluster.client.deliveries()}


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
async def test_eight_curls_share_one_delivery_at_the_coded_load(cluster, window):
    # The window outlasts the test, so only every user's asking can start the delivery.
    window(60)
    before, token = known(cluster), user_token(cluster.token)

    async def curl(user):
        url = f"{cluster.url(str(user))}/files/file-{user}.pdf"
        command = ["curl", "-fsS", "--noproxy", "*", "-m", "50", "-u", f":{token}", url]
        process = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
        return (await process.communicate())[0] == cluster.files[f"file-{user}.pdf"]

    assert all(await asyncio.gather(*map(curl, range(1, 9))))
    (report,) = deliveries_during(cluster, before)
    assert len(report.users) == 8
    assert report.peak_load == pytest.approx(0.8, rel=0.01)


def test_a_lone_request_is_served_when_the_window_closes(cluster, window):
    window(0.2)
    assert cluster.http("GET", "3", "/files/file-1.pdf").content == cluster.files["file-1.pdf"]


async def test_several_requests_from_one_user_and_overlapping_deliveries(cluster, window):
    names = ["file-1.pdf", "file-2.pdf", "file-1.pdf", "file-7.pdf"]
    for seconds in (0.5, 0):
        window(seconds)
        streams = [asyncio.to_thread(cluster.http, "GET", "2", f"/files/{name}") for name in names]
        ordered = asyncio.to_thread(cluster.client.deliver, [(2, "file-3.pdf"), (2, "file-4.pdf")])
        report, *responses = await asyncio.gather(ordered, *streams)
        assert [r.content == cluster.files[n] for r, n in zip(responses, names, strict=True)] == [
            True
        ] * 4
        assert {key: user.verified for key, user in report.users.items()} == {
            "2": True,
            "2#2": True,
        }


def test_a_range_moves_only_its_own_stripes(cluster, window):
    before = known(cluster)
    start = LARGE // 2 + 12_345
    response = cluster.http(
        "GET", "1", "/files/large", headers={"Range": f"bytes={start}-{start + 99_999}"}
    )
    assert response.status_code == 206
    assert response.headers["content-range"] == f"bytes {start}-{start + 99_999}/{LARGE}"
    assert response.content == cluster.files["large"][start : start + 100_000]
    (report,) = deliveries_during(cluster, before)
    assert 0 < max(sent.payload_bytes for sent in report.servers.values()) < 2 << 20


@pytest.mark.parametrize(
    ("header", "part"),
    [
        ("bytes=0-0", slice(0, 1)),
        ("bytes=-5", slice(-5, None)),
        ("bytes=65535-65536", slice(65535, 65537)),
        ("bytes=1000000-", slice(1_000_000, None)),
        ("bytes=1000000-9999999", slice(1_000_000, None)),
        ("bytes=0-1,5-6", slice(None)),
        ("lines=1-2", slice(None)),
    ],
)
def test_ranges(cluster, window, header, part):
    response = cluster.http("GET", "4", "/files/file-5.pdf", headers={"Range": header})
    assert response.status_code == (200 if part == slice(None) else 206)
    assert response.content == cluster.files["file-5.pdf"][part]


def test_headers_and_conditions_need_no_delivery(cluster, window):
    before = known(cluster)
    etag = f'"{hashlib.sha256(cluster.files["file-2.pdf"]).hexdigest()}"'
    head = cluster.http("HEAD", "1", "/files/file-2.pdf").headers
    assert (head["etag"], head["content-length"]) == (etag, str(SIZE))
    assert (head["content-type"], head["accept-ranges"]) == ("application/pdf", "bytes")
    assert (
        cluster.http("GET", "1", "/files/file-2.pdf", headers={"If-None-Match": etag}).status_code
        == 304
    )
    beyond = cluster.http("GET", "1", "/files/file-2.pdf", headers={"Range": f"bytes={SIZE}-"})
    assert (beyond.status_code, beyond.headers["content-range"]) == (416, f"bytes */{SIZE}")
    empty = cluster.http("GET", "1", "/files/empty")
    assert (empty.status_code, empty.content) == (200, b"")
    assert cluster.http("GET", "1", "/files/nothing").status_code == 404
    assert (
        cluster.http("HEAD", "1", "/files/page.html").headers["content-security-policy"]
        == "sandbox allow-same-origin"
    )
    assert known(cluster) == before


def test_a_range_of_a_replaced_file_gives_the_whole_file(cluster, window):
    headers = {"Range": "bytes=0-1", "If-Range": '"an-older-version"'}
    response = cluster.http("GET", "1", "/files/page.html", headers=headers)
    assert (response.status_code, response.content) == (200, cluster.files["page.html"])


def test_bytes_flow_before_the_file_is_complete_and_a_hang_up_ends_the_request(cluster, window):
    before = known(cluster)
    with cluster.reading("1", "/files/large") as response:
        first = next(response.iter_raw())
        assert cluster.files["large"].startswith(first)
    (report,) = deliveries_during(cluster, before)
    assert not report.users["1"].verified
    whole = cluster.client.deliver({1: "large"})
    assert report.users["1"].received_bytes < whole.users["1"].received_bytes


@pytest.mark.skipif(not shutil.which("ffprobe"), reason="ffmpeg is not installed")
def test_ffprobe_reads_a_real_mp4(cluster, window, tmp_path):
    source = ["-f", "lavfi", "-i", "testsrc=duration=4:size=320x240:rate=25", "-q:v", "1"]
    subprocess.run(
        ["ffmpeg", "-v", "error", *source, "-c:v", "mpeg4", tmp_path / "a.mp4"], check=True
    )
    cluster.client.put("films/a.mp4", tmp_path / "a.mp4")
    cluster.client.place(t=2)
    url = (
        cluster.url("5").replace("//", f"//user:{user_token(cluster.token)}@")
        + "/files/films/a.mp4"
    )
    probe = ["ffprobe", "-v", "error", "-count_frames", "-show_streams", "-of", "json", url]
    (stream,) = json.loads(subprocess.check_output(probe, timeout=100))["streams"]
    assert (stream["width"], stream["nb_read_frames"]) == (320, "100")
    assert cluster.http("HEAD", "5", "/files/films/a.mp4").headers["content-type"] == "video/mp4"


def test_every_service_has_health_metrics_a_description_and_logs_the_delivery(cluster, window):
    report = cluster.client.deliver({1: "file-1.pdf"})
    for name in ("coordinator", "A", "relay", "1"):
        for path in ("/health/live", "/health/ready", "/docs", "/openapi.json"):
            assert cluster.http("GET", name, path, token="").status_code == 200
        assert (
            'codedcache_responses_total{status="200"}' in cluster.http("GET", name, "/metrics").text
        )
        eventually(lambda name=name: f"delivery={report.id} " in cluster.log(name))


def test_a_request_whose_feed_breaks_within_the_window_is_still_served(cluster, window):
    window(0.5)
    order = {"user": 6, "file": "page.html"}
    ticket = cluster.http("POST", "coordinator", "/v1/requests", json=order).json()
    path = f"/v1/requests/{ticket['id']}"
    problem = {"error": "UnavailableError", "detail": "It broke.", "node": "coordinator"}
    outcome = {"reached": 0, "received_bytes": 0}
    cluster.http("POST", "coordinator", f"{path}/outcome", json=outcome | {"problem": problem})
    (step,) = cluster.http("GET", "coordinator", f"{path}/steps").text.split()
    assert json.loads(step)["first_block"] == 0
    cluster.http("POST", "coordinator", f"{path}/outcome", json=outcome | {"reached": 10})


@pytest.mark.extra
def test_caches_are_plain_unless_the_coded_scheme_or_a_window_is_asked_for(tmp_path):
    def kinds(**order):
        return {layer.kind for layer in cluster.client.place(cache="25%", **order).layers}

    options = {"coordinator": {"favour": "traffic"}}
    with Cluster(tmp_path, users=["1-8"], node_options=options) as cluster:
        files = cluster.put({f"film-{number}": SIZE for number in range(5)})
        assert kinds(scheme="elimination") - {"plain"}
        assert kinds() == {"plain"}
        assert cluster.http("GET", "1-8", "/files/film-0").content == files["film-0"]
        (report,) = deliveries_during(cluster, set())
        assert report.users["1"].received_bytes == pytest.approx(0.75 * SIZE, rel=0.05)
        cluster.http("PUT", "coordinator", "/v1/window", json={"seconds": 1}).raise_for_status()
        cluster.client.place(t=0)
        assert kinds() - {"plain"}
