"""The S3 front with boto3, s3fs and rclone. Its listings are compared with those of moto."""

import json
import random
import sys
import time
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import httpx
import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError
from moto.server import ThreadedMotoServer

from codedcache import SmallFile
from codedcache.tokens import user_token
from tests.cli.folders import tree
from tests.cluster.harness import content, eventually
from tests.deploy.engine import needs
from tests.fronts.clients import (
    cut_off,
    in_step,
    payload,
    program,
    reader,
    s3_client,
    stored,
)

MIB = 1 << 20
ODD = "dir/a b+c%20&<é>=~*?#.txt"
NAMES = [ODD, "dir/sub/x", "dir/sub/y", "dir/sub-2", "dir.txt", "dir0/z", "e-1-a", "e-1-b", "e-2"]


@pytest.fixture
def s3(cluster):
    cluster.reader = reader(cluster)
    with s3_client(cluster.url("1"), "anna", cluster.reader) as client:
        yield client


def refusal(call, **arguments):
    with pytest.raises(ClientError) as raised:
        call(**{"Bucket": "files"} | arguments)
    answer = raised.value.response
    return answer["ResponseMetadata"]["HTTPStatusCode"], answer["Error"]["Code"]


def test_boto3_gets_heads_ranges_and_conditions(cluster, s3):
    data = stored(cluster, {ODD: 200_000, "empty": 0})[ODD]

    def get(**options):
        return s3.get_object(Bucket="files", Key=ODD, **options)["Body"].read()

    head = s3.head_object(Bucket="files", Key=ODD)
    tag, date = head["ETag"], head["LastModified"]
    (listed,) = s3.list_objects_v2(Bucket="files", Prefix="dir")["Contents"]
    assert (listed["ETag"], listed["LastModified"], listed["Size"]) == (tag, date, 200_000)
    assert (head["ContentLength"], get(), get(VersionId="null")) == (200_000, data, data)
    assert get(Range="bytes=70000-70009", IfMatch=tag.strip('"')) == data[70_000:70_010]
    assert get(Range="bytes=-7", IfNoneMatch='"other"', IfUnmodifiedSince=date) == data[-7:]
    assert s3.get_object(Bucket="files", Key="empty")["Body"].read() == b""
    for options, expected in [
        ({"IfNoneMatch": tag}, (304, "304")),
        ({"IfModifiedSince": date}, (304, "304")),
        ({"IfMatch": '"other"'}, (412, "PreconditionFailed")),
        ({"IfUnmodifiedSince": date - timedelta(seconds=1)}, (412, "PreconditionFailed")),
        ({"Range": "bytes=200000-"}, (416, "InvalidRange")),
        ({"VersionId": "1"}, (404, "NoSuchVersion")),
        ({"ResponseContentType": "a\r\nSet-Cookie: b"}, (400, "InvalidArgument")),
        ({"Bucket": "other"}, (404, "NoSuchBucket")),
        *(({"Key": key}, (404, "NoSuchKey")) for key in ("x", "dir", "dir/", "dir//x", "./empty")),
    ]:
        assert refusal(s3.get_object, **{"Key": ODD} | options) == expected, options


def test_the_bucket_is_described_and_every_change_is_refused(cluster, s3):
    stored(cluster, {"a": 10})
    assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == ["files"]
    assert s3.head_bucket(Bucket="files")["ResponseMetadata"]["HTTPStatusCode"] == 200
    assert s3.get_bucket_location(Bucket="files")["LocationConstraint"] is None
    assert refusal(s3.get_object_acl, Key="a") == (501, "NotImplemented")
    assert refusal(s3.list_object_versions) == (501, "NotImplemented")
    assert refusal(s3.list_objects_v2, ContinuationToken="*") == (400, "InvalidArgument")
    assert refusal(s3.list_objects, MaxKeys=-1) == (400, "InvalidArgument")
    for call, arguments in [
        (s3.put_object, {"Key": "a", "Body": bytes(3 * MIB)}),
        (s3.copy_object, {"Key": "b", "CopySource": "files/a"}),
        (s3.create_multipart_upload, {"Key": "b"}),
        (s3.delete_object, {"Key": "a"}),
        (s3.delete_objects, {"Delete": {"Objects": [{"Key": "a"}]}}),
        (s3.create_bucket, {"Bucket": "new"}),
    ]:
        assert refusal(call, **arguments) == (403, "AccessDenied")
    with pytest.raises(ClientError, match="can only be read"):
        s3.put_object(Bucket="files", Key="a", Body=b"")
    assert s3.get_object(Bucket="files", Key="a")["Body"].read() == content("a", 10)


def test_only_the_right_key_secret_and_time_are_taken(cluster, s3, monkeypatch):
    url, token = cluster.url("1"), cluster.reader
    with s3_client(url, "users", user_token(cluster.token)) as client:
        assert client.list_objects_v2(Bucket="files")["KeyCount"] == 0
    for key, secret, config, expected in [
        ("ben", token, {}, (403, "InvalidAccessKeyId")),
        ("users", token, {}, (403, "SignatureDoesNotMatch")),
        ("anna", token[:-1], {}, (403, "SignatureDoesNotMatch")),
        ("anna", token, {"signature_version": "s3"}, (400, "InvalidRequest")),
    ]:
        with s3_client(url, key, secret, **config) as client:
            assert refusal(client.list_objects) == expected
    earlier = datetime.now(UTC) - timedelta(minutes=20)
    monkeypatch.setattr("botocore.auth.get_current_datetime", lambda: earlier)
    assert refusal(s3.list_objects) == (403, "RequestTimeTooSkewed")


def pages(client, operation, **arguments):
    found = client.get_paginator(operation).paginate(Bucket="files", **arguments)
    return [
        sorted(
            [own["Key"] for own in page.get("Contents", ())]
            + [own["Prefix"] for own in page.get("CommonPrefixes", ())]
        )
        for page in found
    ]


@pytest.mark.extra
@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2"])
def test_listings_are_those_of_another_s3(cluster, s3, operation):
    stored(cluster, dict.fromkeys(NAMES, 1))
    server, chance = ThreadedMotoServer("127.0.0.1", 0, verbose=False), random.Random(1)
    server.start()
    try:
        with s3_client("http://{}:{}".format(*server.get_host_and_port()), "a", "b") as other:
            other.create_bucket(Bucket="files")
            for name in NAMES:
                other.put_object(Bucket="files", Key=name, Body=b"x")
            for prefix in ("", "d", "dir", "dir/", "dir/sub", "e-", "none"):
                for delimiter in ("", "/", "-", "sub"):
                    asked, size = {"Prefix": prefix, "Delimiter": delimiter}, chance.randint(1, 4)
                    (whole,) = pages(other, operation, **asked)
                    expected = [whole[at : at + size] for at in range(0, len(whole), size)]
                    assert pages(s3, operation, MaxKeys=size, **asked) == (expected or [[]]), asked
    finally:
        server.stop()


@pytest.mark.extra
def test_pages_hold_a_thousand_keys_and_keep_to_a_readers_folders(cluster, s3):
    names = [f"many/{n:04}" for n in range(1002)]
    cluster.client.put_many(SmallFile(name, b"", None, None) for name in [*names, *NAMES])
    in_step(cluster)
    assert pages(s3, "list_objects_v2", Prefix="many/", MaxKeys=5000) == [
        names[:1000],
        names[1000:],
    ]
    assert pages(s3, "list_objects_v2", Prefix="m", StartAfter=names[999]) == [names[1000:]]
    assert pages(s3, "list_objects", MaxKeys=0) == [[]]
    token = reader(cluster, "ben", folders=["dir/sub", "dir/other", "dir0"])
    with s3_client(cluster.url("1"), "ben", token) as limited:
        assert pages(limited, "list_objects", MaxKeys=2) == [["dir/sub/x", "dir/sub/y"], ["dir0/z"]]
        assert pages(limited, "list_objects_v2", MaxKeys=1, Delimiter="/") == [["dir/"], ["dir0/"]]
        assert pages(limited, "list_objects_v2", Delimiter="i") == [["di"]]


@pytest.mark.parametrize("version", [None, "s3v4"], ids=["by default", "version 4"])
def test_a_presigned_url_opens_one_object_until_it_ends(cluster, version):
    data, token = stored(cluster, {ODD: 1000, "other": 5})[ODD], reader(cluster)
    with (
        s3_client(cluster.url("1"), "anna", token, signature_version=version) as s3,
        httpx.Client(trust_env=False) as browser,
    ):

        def presigned(seconds=600, **more):
            asked = {"Bucket": "files", "Key": ODD} | more
            return s3.generate_presigned_url("get_object", asked, ExpiresIn=seconds)

        url = presigned(ResponseContentDisposition='attachment; filename="é.txt"')
        answer = browser.get(url, headers={"Range": "bytes=5-"})
        assert (answer.status_code, answer.content) == (206, data[5:])
        assert answer.headers["Content-Disposition"] == 'attachment; filename="é.txt"'
        page = browser.get(presigned(ResponseContentType="text/HTML"))
        assert page.headers["Content-Security-Policy"].startswith("sandbox")
        for changed in (
            url.replace(urlsplit(url).path, "/files/other"),
            url.replace("attach", "x"),
        ):
            assert "<Code>SignatureDoesNotMatch</Code>" in browser.get(changed).text
        assert browser.delete(url).status_code == 403
        assert "Request has expired" in browser.get(presigned(0 if version else -5)).text
        inner = presigned(Key="x/files/other")
        for tried in (inner, inner.replace("/files/x", "")):
            assert browser.get(tried, headers={"X-Forwarded-Prefix": "/files/x"}).status_code == 400
        listing = s3.generate_presigned_url("list_objects", {"Bucket": "files", "Prefix": "dir/"})
        assert "other" not in browser.get(listing.replace("dir%2F", "o")).text
        assert browser.get(listing).status_code == (200 if version else 400)


@pytest.mark.parametrize("stripped", [True, False])
def test_a_signature_holds_under_a_proxys_prefix(cluster, stripped):
    data = stored(cluster, {"a": 10})["a"]

    def as_a_proxy(request, **_):
        request.url = request.url.replace("/media", "" if stripped else "/media")
        request.headers["X-Forwarded-Prefix"] = "/media"

    with s3_client(f"{cluster.url('1')}/media", "anna", reader(cluster)) as s3:
        s3.meta.events.register("before-send.s3", as_a_proxy)
        assert s3.get_object(Bucket="files", Key="a")["Body"].read() == data


@pytest.mark.extra
@pytest.mark.parametrize("part", [8 * MIB, 1_300_000])
def test_ranges_at_once_cost_no_more_than_one_plain_read(cluster, s3, tmp_path, part):
    files = stored(cluster, {f"plain {part}": 44 * MIB, f"ranges {part}": 44 * MIB})
    cluster.client.place(t=1)
    before = payload(cluster)
    assert cluster.http("GET", "1", f"/files/plain {part}").content == files[f"plain {part}"]
    plain = payload(cluster) - before
    config = TransferConfig(multipart_chunksize=part)
    s3.download_file("files", f"ranges {part}", tmp_path / "got", Config=config)
    assert (tmp_path / "got").read_bytes() == files[f"ranges {part}"]
    assert plain == 22 * MIB
    assert payload(cluster) - before - plain <= plain


def aws(cluster, token):
    return {
        "AWS_ENDPOINT_URL": cluster.url("1"),
        "AWS_ACCESS_KEY_ID": "anna",
        "AWS_SECRET_ACCESS_KEY": token,
    }


S3FS = """
import json, s3fs
fs = s3fs.S3FileSystem()
fs.get("files/dir", "copy", recursive=True)
with fs.open("files/dir/big", block_size=1 << 20) as file:
    file.seek(2_000_000)
    part = file.read(10).hex()
try:
    fs.pipe("files/new", b"x")
except PermissionError as error:
    refused = str(error)
found = [fs.ls("files"), fs.isdir("files/dir/sub"), fs.exists("files/none"), part, refused]
print(json.dumps(found))
"""


def within(files, prefix):
    return {name.removeprefix(prefix): files[name] for name in files if name.startswith(prefix)}


@pytest.mark.extra
def test_s3fs_lists_copies_and_seeks(cluster, tmp_path):
    files = stored(cluster, {"dir/big": 3 * MIB, "dir/sub/a b+é": 7, "dir/empty": 0, "top": 1})
    done = program(tmp_path, sys.executable, "-c", S3FS, **aws(cluster, reader(cluster)))
    *found, refused = json.loads(done.stdout)
    assert found == [
        ["files/dir", "files/top"],
        True,
        False,
        files["dir/big"][2_000_000:][:10].hex(),
    ]
    assert "can only be read" in refused
    assert tree(tmp_path / "copy") == within(files, "dir/")


def rclone(cluster, token, home, *words, **options):
    remote = f":s3,provider=Other,env_auth,endpoint='{cluster.url('1')}':"
    words = [word.replace("remote:", remote) for word in words]
    return program(home, "rclone", "--retries=1", *words, **aws(cluster, token), **options)


@pytest.mark.extra
@needs("rclone")
@pytest.mark.parametrize("version", [1, 2])
def test_rclone_copies_and_then_only_what_has_changed(cluster, tmp_path, version):
    files, token = stored(cluster, dict.fromkeys(NAMES, 9) | {"dir/big": 3 * MIB}), reader(cluster)
    copy = "copy", "-v", "remote:files/dir", "copy", f"--s3-list-version={version}"
    copy += "--s3-list-chunk=2", "--multi-thread-cutoff=1M"
    rclone(cluster, token, tmp_path, *copy)
    assert tree(tmp_path / "copy") == within(files, "dir/")
    revised = cluster.client.put("dir/sub/x", b"same size").revised
    in_step(cluster)
    eventually(lambda: time.time() > revised)
    assert rclone(cluster, token, tmp_path, *copy).stderr.count("Copied") == 1
    assert (tmp_path / "copy/sub/x").read_bytes() == b"same size"
    link = rclone(cluster, token, tmp_path, "link", "--expire=1h", f"remote:files/{ODD}").stdout
    assert httpx.get(link.strip(), trust_env=False).content == files[ODD]
    refused = rclone(cluster, token, tmp_path, "copy", "copy/big", "remote:files/up", check=False)
    assert (refused.returncode > 0, "can only be read" in refused.stderr) == (True, True)


@pytest.mark.extra
def test_it_works_while_cut_off(cluster, s3):
    files = stored(cluster, {"read": 100_000, "unread": 100_000})
    s3.get_object(Bucket="files", Key="read")["Body"].read()
    cut_off(cluster)
    with s3_client(cluster.url("2"), "anna", cluster.reader) as other:
        assert pages(other, "list_objects_v2") == [["read", "unread"]]
        assert other.get_object(Bucket="files", Key="read")["Body"].read() == files["read"]
        assert refusal(other.get_object, Key="unread") == (503, "ServiceUnavailable")
