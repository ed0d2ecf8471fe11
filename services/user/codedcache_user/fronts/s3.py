"""The library as the S3 bucket `files`, which can only be read. Its URLs are in the path style."""

import base64
import re
from collections.abc import Mapping
from contextlib import aclosing, suppress
from email.utils import parsedate_to_datetime
from urllib.parse import quote, unquote
from xml.sax.saxutils import escape

from fastapi import Response
from starlette.datastructures import MutableHeaders
from starlette.types import Scope

from codedcache.errors import CodedCacheError, UsageError
from codedcache.limits import PAGE_ENTRIES
from codedcache.web.conditions import validators
from codedcache.wire.api import FileInfo
from codedcache_user.fronts.signatures import BUCKET, S3Error, own_path
from codedcache_user.library.listings import HEADERS, printable
from codedcache_user.library.view import name_of
from codedcache_user.library.visit import Visit

_NAMESPACE = ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"'
_CODES = {
    **dict.fromkeys((400, 413), (400, "InvalidRequest")),
    **dict.fromkeys((401, 403), (403, "AccessDenied")),
    412: (412, "PreconditionFailed"),
    416: (416, "InvalidRange"),
    503: (503, "ServiceUnavailable"),
}
"""By the status of one of our own errors, S3's status and code."""
_OVERRIDES = {
    f"response-{header.lower()}": header
    for header in (
        *("Cache-Control", "Content-Disposition", "Content-Encoding"),
        *("Content-Language", "Content-Type", "Expires"),
    )
}
_NEUTRAL = re.compile("(?i:x-amz-.*)|x-id|user|AWSAccessKeyId|Expires|Signature")
"""The parameters that any request may have. Any other unknown one names another operation."""
_OF_OBJECTS = {"versionId", "partNumber", *_OVERRIDES}
_OF_LISTINGS = {
    *("list-type", "prefix", "delimiter", "max-keys", "encoding-type"),
    *("marker", "start-after", "continuation-token", "fetch-owner"),
}
_CONSTANT = {"location": "LocationConstraint", "versioning": "VersioningConfiguration"}
"""Questions about the bucket whose empty answers mean us-east-1, and no versions."""


async def answer(visit: Visit) -> Response:
    request = visit.request
    if request.method not in ("GET", "HEAD"):
        raise S3Error(
            403, "AccessDenied", "This bucket can only be read; store files with `codedcache put`."
        )
    bucket, _, key = unquote(own_path(request.scope)).removeprefix("/").partition("/")
    query = {k: v for k, v in request.query_params.items() if not _NEUTRAL.fullmatch(k)}
    if not bucket:
        listed = _tags(Name=BUCKET, CreationDate="1970-01-01T00:00:00.000Z")
        return _document("ListAllMyBucketsResult", f"<Buckets><Bucket>{listed}</Bucket></Buckets>")
    if bucket != BUCKET:
        raise S3Error(404, "NoSuchBucket", f"The only bucket is {BUCKET!r}.")
    for constant in () if key else query.keys() & _CONSTANT:
        return _document(_CONSTANT[constant], "")
    if unknown := query.keys() - (_OF_OBJECTS if key else _OF_LISTINGS):
        raise S3Error(501, "NotImplemented", f"The parameter {min(unknown)[:80]!r} is not known.")
    if key:
        return await _object(visit, key, query)
    return Response() if request.method == "HEAD" else await _listing(visit, query)


def explain(scope: Scope, error: CodedCacheError) -> Response:
    if isinstance(error, S3Error):
        status, code = error.status, error.code
    else:
        status, code = _CODES.get(error.status, (500, "InternalError"))
    message, resource = printable(str(error)), printable(scope["path"])
    return _document("Error", _tags(Code=code, Message=message, Resource=resource), status)


async def _object(visit: Visit, key: str, query: Mapping[str, str]) -> Response:
    if query.get("versionId", "null") != "null":
        raise S3Error(404, "NoSuchVersion", "The bucket has no versions.")
    if query.get("partNumber", "1") != "1":
        raise S3Error(416, "InvalidPartNumber", "Each object has one part.")
    entry = None
    # A key such as "folder/" is valid in S3, and is how clients look for a folder's marker.
    with suppress(UsageError):
        entry = await visit.view.file(key)
    if not entry:
        raise S3Error(404, "NoSuchKey", "The specified key does not exist.")
    own = {header: query[name] for name, header in _OVERRIDES.items() if name in query}
    if not all(value.isprintable() for value in own.values()):
        raise S3Error(
            400, "InvalidArgument", "A response's header cannot hold a control character."
        )
    asked = MutableHeaders(raw=list(visit.request.headers.raw))
    for condition in ("if-match", "if-none-match"):
        # S3 takes an entity tag without its quotes too.
        if asked.get(condition, "").isalnum():
            asked[condition] = f'"{asked[condition]}"'
    own = {header: value.strip().encode().decode("latin-1") for header, value in own.items()}
    return visit.send(entry, own, asked, players="authorization" not in asked)


async def _listing(visit: Visit, query: Mapping[str, str]) -> Response:
    """ListObjects and ListObjectsV2, which differ only in how they say where a page begins."""
    prefix, delimiter = query.get("prefix", ""), query.get("delimiter", "")
    second, token = query.get("list-type") == "2", query.get("continuation-token")
    start = after = query.get("start-after" if second else "marker", "")
    encoding = query.get("encoding-type")
    try:
        if second and token:
            after = base64.b64decode(token, b"-_", validate=True).decode()
        if (most := min(int(query.get("max-keys", PAGE_ENTRIES)), PAGE_ENTRIES)) < 0:
            raise ValueError
    except ValueError:
        raise S3Error(400, "InvalidArgument", "Invalid max-keys or continuation-token.") from None
    if encoding not in (None, "url"):
        raise S3Error(400, "InvalidArgument", "The only encoding-type is url.")

    def encoded(name: str | None) -> str | None:
        return quote(name) if name and encoding else name

    keys, last = await _page(visit, prefix, delimiter, after, most)
    body = _tags(
        Name=BUCKET,
        Prefix=encoded(prefix),
        Delimiter=encoded(delimiter or None),
        MaxKeys=most,
        EncodingType=encoding,
        IsTruncated="true" if last else "false",
    )
    if second:
        following = base64.urlsafe_b64encode(last.encode()).decode() if last else None
        body += _tags(KeyCount=len(keys), StartAfter=encoded(start or None))
        body += _tags(ContinuationToken=token, NextContinuationToken=following)
    else:
        body += _tags(Marker=encoded(start), NextMarker=encoded(last))
    for file in (key for key in keys if isinstance(key, FileInfo)):
        body += f"<Contents>{_tags(Key=encoded(file.name))}{_described(file)}</Contents>"
    for common in (key for key in keys if isinstance(key, str)):
        body += f"<CommonPrefixes>{_tags(Prefix=encoded(common))}</CommonPrefixes>"
    return _document("ListBucketResult", body)


async def _page(
    visit: Visit, prefix: str, delimiter: str, after: str, most: int
) -> tuple[list[FileInfo | str], str | None]:
    """Up to `most` keys; and if more follow, the name of the last."""
    keys: list[FileInfo | str] = []
    page = min(most + 1, PAGE_ENTRIES)
    async with aclosing(visit.view.keys(prefix, delimiter, after, page)) as found:
        async for key in found:
            if len(keys) == most:
                return keys, name_of(keys[-1]) if keys else None
            keys.append(key)
    return keys, None


def _described(file: FileInfo) -> str:
    """A file's date and tag are those that a HEAD of it gives."""
    headers = validators(file)
    date = f"{parsedate_to_datetime(headers['Last-Modified']):%Y-%m-%dT%H:%M:%S}.000Z"
    return _tags(LastModified=date, ETag=headers["ETag"], Size=file.size, StorageClass="STANDARD")


def _tags(**values: str | int | None) -> str:
    """XML elements, but none for None. As in S3, a control character becomes a reference."""
    text = "".join(f"<{k}>{escape(str(v))}</{k}>" for k, v in values.items() if v is not None)
    return re.sub("[\x00-\x1f]", lambda match: f"&#x{ord(match[0]):x};", text)


def _document(root: str, body: str, status: int = 200) -> Response:
    opening = root + _NAMESPACE * (status == 200)
    text = f'<?xml version="1.0" encoding="UTF-8"?>\n<{opening}>{body}</{root}>'
    return Response(text.encode(errors="replace"), status, HEADERS, "application/xml")
