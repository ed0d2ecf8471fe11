"""Tokens that can only read: what they open, what they learn, and how they end."""

import json
import time
import unicodedata
from datetime import datetime

import httpx
import pytest

from codedcache.errors import UsageError
from codedcache.tokens import user_token
from codedcache.units import parse_expiry
from tests.cluster.harness import content, eventually
from tests.fronts.clients import cut_off, in_step, reader, s3_client, stored
from tests.trust.test_access import OPEN, routes

MIB = 1 << 20
JSON = {"Accept": "application/json"}


def status(cluster, token, path="/files/a", user="1"):
    return cluster.http("GET", user, path, token=token).status_code


def test_the_commands_add_list_and_remove(cluster, run):
    stored(cluster, {"films/a": 10})
    folders = [word for name in ("films/old", "/films/", "docs") for word in ("--folder", name)]
    code, token, _ = run("readers", "add", "anna", *folders, "--expires", "30d")
    assert code == 0
    assert eventually(lambda: status(cluster, token.strip(), "/files/films/a") == 200)
    run("readers", "add", "ben")
    anna, ben = json.loads(run("readers", "ls", "--json")[1])
    assert anna.pop("expires") == pytest.approx(time.time() + 30 * 86400, abs=600)
    assert anna == {"name": "anna", "folders": ["docs/", "films/"]}
    assert ben == {"name": "ben", "folders": [], "expires": None}
    assert " ".join(run("readers", "ls")[1].split()).endswith("ben never expires everything")
    assert run("readers", "rm", "anna")[0] == 0
    assert [own.name for own in cluster.client.readers()] == ["ben"]


@pytest.mark.parametrize(
    ("words", "code", "cause"),
    [
        (["add", "anna"], 1, "already"),
        (["add", "users"], 2, "users' token"),
        (["add", "a/b"], 2, "cannot name a reader"),
        (["add", "ben\n"], 2, "cannot name a reader"),
        (["add", "ben", "--folder", ""], 2, "is empty"),
        (["add", "ben", "--folder", "/"], 2, "is empty"),
        (["add", "ben", "--folder", "a"], 2, "is a file"),
        (["add", "ben", "--folder", "x/../y"], 2, "'..'"),
        (["add", "ben", "--expires", "3m"], 2, "90min"),
        (["add", "ben", "--expires", ""], 2, "30d"),
        (["add", "ben", "--expires", "2001-01-01"], 2, "expired already"),
        (["rm", "ben"], 1, "no reader 'ben'"),
    ],
)
def test_a_bad_order_is_refused_with_its_cause(cluster, run, words, code, cause):
    cluster.put({"a": 1})
    cluster.client.add_reader("anna")
    ended, _, errors = run("readers", *words)
    assert (ended, cause in errors) == (code, True), errors
    assert [own.name for own in cluster.client.readers()] == ["anna"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("30d", 1000 + 2_592_000),
        (" 1,5 Hours ", 1000 + 5400),
        ("90min", 1000 + 5400),
        ("2w", 1000 + 1_209_600),
        ("2030-06-30T12:00:00Z", 1_909_051_200),
        ("2030-06-30 14:00+02:00", 1_909_051_200),
        ("2030-06-30", datetime(2030, 7, 1).timestamp()),
    ],
)
def test_an_expiry_is_a_span_or_a_date(text, expected):
    assert parse_expiry(text, 1000) == expected


@pytest.mark.parametrize("text", ["30", "d", "-1d", "6m", "2030-02-30", "06/07/2030", "9999-12-31"])
def test_an_unclear_expiry_is_refused(text):
    with pytest.raises(UsageError):
        parse_expiry(text, 0)


def test_a_token_reads_as_a_bearer_a_password_and_a_secret_and_is_logged(cluster):
    files, token = stored(cluster, {"a": 70_000}), reader(cluster)
    assert cluster.http("GET", "1", "/files/a", token=token).content == files["a"]
    ranged = {"token": "", "auth": ("", token), "headers": {"Range": "bytes=10-19"}}
    assert cluster.http("GET", "2", "/files/a", **ranged).content == files["a"][10:20]
    with s3_client(cluster.url("1"), "anna", token) as s3:
        assert s3.get_object(Bucket="files", Key="a", Range="bytes=-5")["Body"].read()
    for user, part in (("1", "0 to 70000"), ("2", "10 to 20"), ("1", "69995 to 70000")):
        line = f"Reader anna at 127.0.0.1 read 'a', bytes {part} of 70000."
        eventually(lambda user=user, line=line: line in cluster.log(user))


@pytest.mark.parametrize("node", ["coordinator", "site", "A", "1"])
def test_it_opens_nothing_but_the_library(cluster, node):
    stored(cluster, {"a": 10})
    token = reader(cluster)
    for method, route, path in routes(cluster, node):
        expected = 401 if node != "1" else 200 if route.startswith("/files/") else 403
        answer = cluster.http(method, node, path, token=token)
        assert answer.status_code == (200 if route in OPEN else expected), (method, route)
    for path in ("/files/../metrics", "/v2/../metrics", "/hf/../v1/users/1/downloads/a"):
        target = {"target": path.encode()}
        assert cluster.http("GET", node, "", token=token, extensions=target).status_code in (
            401,
            403,
        )
    assert cluster.http("PUT", "1", "/files/a", token=token, content=b"x").status_code == 405


def probes(cluster, token):
    """All that a reader of a/b/ is told, by every front, when it asks about other places."""
    told = {}
    paths = ["", "a", "a/", "a/b/", "a/b/mine", "a/secret", "a/secret/", "a/bb/x", "a/bb/", "a/b/x"]
    paths += ["top", "top/", "oci/", "a/b/../secret", "a/b/%2e%2e/secret", "a%2Fb%2F..%2Fsecret"]
    requests = [(method, f"/files/{p}") for p in paths for method in ("GET", "HEAD", "PROPFIND")]
    blob = f"sha256:{cluster.client.files('a/b/mine')[0].sha256}"
    for path in ("tags/list", "manifests/v1", f"manifests/{blob}", f"blobs/{blob}"):
        requests.append(("GET", f"/v2/app/{path}"))
    for path in ("api/models/o/m", "api/models/o/m/tree/main", "o/m/resolve/main/config.json"):
        requests.append(("GET", f"/hf/{path}"))
    for method, path in requests:
        for headers in ({"Depth": "1"}, {"Depth": "0", "If-None-Match": "*", **JSON}):
            target = {"target": path.encode()}
            answer = cluster.http(method, "1", "", token, headers, extensions=target)
            fields = {key: value for key, value in answer.headers.items() if key != "date"}
            told[method, path, len(headers)] = answer.status_code, fields, answer.content
    with s3_client(cluster.url("1"), "anna", token) as s3:
        for prefix in ("", "a", "a/", "a/b", "a/s", "top"):
            for delimiter in ("", "/", "e"):
                page = s3.list_objects_v2(Bucket="files", Prefix=prefix, Delimiter=delimiter)
                told[prefix, delimiter] = page | {"ResponseMetadata": None}
        for key in ("top", "a/secret", "a/b/../secret"):
            with pytest.raises(s3.exceptions.NoSuchKey):
                s3.get_object(Bucket="files", Key=key)
    return told


def test_nothing_that_it_is_told_depends_on_other_folders(cluster):
    mine = content("mine", 1000)
    sha256 = cluster.client.put("a/b/mine", mine, modified=1_500_000_000).sha256
    in_step(cluster)
    token = reader(cluster, folders=["a/b"])
    alone = probes(cluster, token)
    others = "top", "a/secret", "a/bb/x", f"oci/app/blobs/sha256/{sha256}", "hf/o/m/config.json"
    for name in (*others, "oci/app/_tags/v1"):
        cluster.client.put(name, mine)
    in_step(cluster)
    assert probes(cluster, token) == alone
    assert alone["GET", "/files/a/b/mine", 1][::2] == (200, mine)
    assert [entry["name"] for entry in json.loads(alone["GET", "/files/a/", 3][2])] == ["b"]
    assert alone["", "/"]["CommonPrefixes"] == [{"Prefix": "a/"}]
    assert status(cluster, reader(cluster, "ben"), f"/v2/app/blobs/sha256:{sha256}") == 200


def test_a_folder_is_the_stored_one_in_any_unicode_form_and_no_other(cluster):
    composed, apart = (unicodedata.normalize(form, "café") for form in ("NFC", "NFD"))
    stored(cluster, {f"{apart}/mine": 5})
    token = reader(cluster, folders=[composed])
    assert status(cluster, token, f"/files/{composed}/mine") == 200
    stored(cluster, {f"{composed}/secret": 5})
    for path in (f"{composed}/secret", f"{apart}/secret", f"{composed}/"):
        assert status(cluster, token, f"/files/{path}") == 404


def test_a_removal_ends_the_token_and_a_read_that_is_under_way(cluster):
    stored(cluster, {"a": 40 * MIB})
    token = reader(cluster)
    with cluster.reading("1", "/files/a", {"Authorization": f"Bearer {token}"}) as response:
        chunks = response.iter_bytes()
        next(chunks)
        cluster.client.remove_reader("anna")
        for user in ("1", "2"):
            eventually(
                lambda user=user: cluster.http("HEAD", user, "/files/a", token).status_code == 401
            )
        with pytest.raises(httpx.TransportError):
            list(chunks)
    assert reader(cluster) != token
    assert status(cluster, token) == 401


def test_a_token_expires(cluster):
    stored(cluster, {"a": 1})
    token = cluster.client.add_reader("anna", expires=time.time() + 1.5).token
    eventually(lambda: "expired on" in cluster.http("GET", "1", "/files/a", token).text)
    assert status(cluster, token) == 401
    assert cluster.client.readers()[0].expired


@pytest.mark.extra
def test_it_is_checked_while_cut_off_and_no_file_holds_it(cluster):
    files = stored(cluster, {"a/kept": 1000, "a/unread": 1000, "b": 5})
    token, limited = reader(cluster), reader(cluster, "ben", folders=["a"])
    assert status(cluster, token, "/files/a/kept") == 200
    cut_off(cluster)
    assert cluster.http("GET", "1", "/files/a/kept", limited).content == files["a/kept"]
    assert status(cluster, limited, "/files/b") == 404
    assert status(cluster, token[:-1] + "x", "/files/a/kept") == 401
    answer = cluster.http("GET", "1", "/files/a/unread", limited)
    assert (answer.status_code, answer.json()["node"]) == (503, None)
    assert "cut off" in answer.json()["detail"]
    written = b"".join(path.read_bytes() for path in cluster.folder.rglob("*") if path.is_file())
    assert b'"ben"' in written
    for secret in (token, limited, user_token(cluster.token)):
        assert secret[-48:].encode() not in written
    cluster.start("coordinator")
    assert [own.name for own in cluster.client.readers()] == ["anna", "ben"]
