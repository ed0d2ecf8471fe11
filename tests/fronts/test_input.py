"""Malformed requests to the fronts. Each gets an error of its protocol, and none a 5xx."""

import random
from datetime import UTC, datetime

import pytest

from codedcache.tokens import user_token
from tests.fronts.clients import reader, s3_client, stored

JUNK = ["", "%00", "%0A", "%FF", "%C3%A9", "..", "%2F", "a" * 300, "-1", "9" * 30, "%E2%91%A0", "="]
PATHS = [
    "/v2/{}/manifests/{}",
    "/v2/app/manifests/{}?ns={}",
    "/v2/app/blobs/sha256:{}",
    "/v2/app/tags/list?n={}&last={}",
    "/hf/api/models/{}/{}",
    "/hf/api/models/o/m/tree/{}/{}",
    "/hf/o/m/resolve/main/{}",
    "/files/a?AWSAccessKeyId={}&Expires={}&Signature={}",
    "/files/a?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=anna/{day}/{}/s3/aws4_request"
    "&X-Amz-Date={day}T000000Z&X-Amz-Expires={}&X-Amz-SignedHeaders=host;{}&X-Amz-Signature={}",
    "/files/a?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Date={}&X-Amz-Credential={}",
]


@pytest.mark.parametrize("folders", [[], ["oci/app", "hf/o"]])
def test_no_path_or_query_is_a_fault_of_the_node(cluster, folders):
    stored(cluster, {"oci/app/index.json": 9, "oci/app/blobs/sha256/0": 1, "hf/o/m/f": 1, "a": 1})
    token, chance = reader(cluster, folders=folders), random.Random(1)
    for path in PATHS * 25:
        target = path.format(*chance.choices(JUNK, k=4), day=f"{datetime.now(UTC):%Y%m%d}")
        answer = cluster.http("GET", "1", "", token, extensions={"target": target.encode()})
        assert answer.status_code < 500, target
        assert not (target.startswith("/files") and answer.is_success), target


@pytest.mark.parametrize(
    "header",
    [
        "AWS4-",
        "AWS a:b",
        "AWS4-HMAC-SHA256",
        "AWS4-HMAC-SHA256 Credential=,SignedHeaders,Signature=",
    ],
)
def test_a_malformed_signature_gets_s3s_own_error(cluster, header):
    for date in ("", "20300101T000000Z", "00000101T000000Z"):
        headers = {"Authorization": header, "X-Amz-Date": date}
        answer = cluster.http("GET", "1", "/files", "", headers)
        assert (answer.status_code, "<Error><Code>" in answer.text) == (400, True)


def test_any_prefix_can_be_listed(cluster):
    with s3_client(cluster.url("1"), "users", user_token(cluster.token)) as s3:
        for text in ("\0", "\n", "&amp;+ ", "//", "\U0010ffff", "a" * 5000):
            page = s3.list_objects_v2(Bucket="files", Prefix=text, Delimiter=text, StartAfter=text)
            assert (page["Prefix"], page["KeyCount"]) == (text, 0)
