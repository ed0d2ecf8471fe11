"""Checking the signature of an S3 request. Its access key is a reader's name, and the secret is
that reader's token.

Signature Version 4 may be in the headers or in a presigned URL. Version 2 is taken only in a URL,
because that is how boto3 presigns by default.
"""

import base64
import hashlib
import hmac
import re
import time
from collections.abc import Callable
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from fastapi import Request
from starlette.types import Scope

from codedcache.errors import CodedCacheError
from codedcache.wire.readers import Grant
from codedcache_user.library.grants import KnownGrants

BUCKET = "files"
_ALGORITHM = "AWS4-HMAC-SHA256"
_PRESIGNED = re.compile(rb"(?:^|&)(?:X-Amz-Algorithm|AWSAccessKeyId)=")
_CREDENTIAL = re.compile("([^/]+)/(([0-9]{8})/[^/]*/s3/aws4_request)")
_STAMP = "%Y%m%dT%H%M%SZ"
_MOST_SKEW, _LONGEST_LIFE = 15 * 60, 7 * 86400
"""In seconds, as in S3 itself."""
_OF_VERSION_2 = {"AWSAccessKeyId", "Expires", "Signature"}
_SIGNED_IN_VERSION_2 = re.compile("response-.*|versionId|partNumber")


class S3Error(CodedCacheError):
    """An error with the code that S3 has for it."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code


class _Claim(NamedTuple):
    """What a request says of its signature."""

    key: str
    signature: str
    sign: Callable[[bytes], str]
    """Gives the signature that a secret would make."""
    expires: float | None
    """When a presigned URL ends."""


def is_signed(scope: Scope) -> bool:
    given = (value for name, value in scope["headers"] if name == b"authorization")
    return next(given, b"").startswith((b"AWS4-", b"AWS ")) or bool(
        _PRESIGNED.search(scope["query_string"])
    )


def own_path(scope: Scope) -> bytes:
    """The path after any proxy's prefix, exactly as it was sent. S3 resolves no dots in a key."""
    prefix: bytes = scope["prefix"].encode()
    # Else the holder of a URL for /files/a/files/b could call /files/a a prefix, and so read b.
    if BUCKET.encode() in prefix.split(b"/"):
        raise S3Error(400, "InvalidRequest", f"S3 cannot be served under a prefix with /{BUCKET}.")
    path: bytes = scope["sent_path"]
    return path[len(prefix) :] if (path + b"/").startswith(prefix + b"/") else path


async def signer(scope: Scope, grants: KnownGrants) -> Grant:
    """The reader that has signed a request."""
    request, path = Request(scope), scope["prefix"].encode() + own_path(scope)
    old = "AWSAccessKeyId" in request.query_params
    claim = (_version_2 if old else _version_4)(request, path)
    # The name may have been given a new token since the node last heard of it.
    for anew in (False, True):
        if not (grant := await grants.named(claim.key, anew=anew)):
            raise S3Error(403, "InvalidAccessKeyId", "The access key must be a reader's name.")
        expected = claim.sign(grants.token_of(grant).encode())
        if hmac.compare_digest(expected.encode(), claim.signature.encode()):
            if claim.expires is not None and claim.expires < time.time():
                raise S3Error(403, "AccessDenied", "Request has expired")
            return grant
    raise S3Error(
        403,
        "SignatureDoesNotMatch",
        "The signature is wrong. The secret must be the reader's token, and a proxy must pass on "
        "the Host header as it came.",
    )


def _version_4(request: Request, path: bytes) -> _Claim:
    headers, query = request.headers, request.query_params
    if presigned := "X-Amz-Algorithm" in query:
        stated = {name.removeprefix("X-Amz-"): value for name, value in query.items()}
        payload = stated.get("Content-Sha256", "UNSIGNED-PAYLOAD")
    else:
        algorithm, _, rest = headers.get("authorization", "").partition(" ")
        stated = dict(part.strip().partition("=")[::2] for part in rest.split(","))
        stated |= {"Algorithm": algorithm, "Date": headers.get("x-amz-date", "")}
        payload = headers.get("x-amz-content-sha256", hashlib.sha256().hexdigest())
    if stated["Algorithm"] != _ALGORITHM:
        raise S3Error(400, "InvalidRequest", f"Please use {_ALGORITHM}, which is Version 4.")
    code = "AuthorizationQueryParametersError" if presigned else "AuthorizationHeaderMalformed"
    try:
        names, signature = stated["SignedHeaders"].split(";"), stated["Signature"]
        date = _date(stated["Date"], headers.get("date", ""))
        life = int(stated["Expires"]) if presigned else None
    except (KeyError, ValueError, OverflowError):
        raise S3Error(400, code, "A part of the signature is missing or malformed.") from None
    credential = _CREDENTIAL.fullmatch(stated.get("Credential", ""))
    if not credential or credential[3] != f"{date:%Y%m%d}" or "host" not in names:
        raise S3Error(400, code, "The signature must be for s3, for its own date and for the host.")
    if life is not None and not 0 <= life <= _LONGEST_LIFE:
        raise S3Error(400, code, f"X-Amz-Expires must be at most {_LONGEST_LIFE} seconds.")
    ahead = date.timestamp() - time.time()
    if (ahead if presigned else abs(ahead)) > _MOST_SKEW:
        raise S3Error(403, "RequestTimeTooSkewed", "The client's clock and the node's differ.")
    fields = [(n, b",".join(_values(request.scope, n))) for n in map(str.encode, names)]
    canonical = [
        request.method.encode(),
        path,
        _canonical_query(request.scope["query_string"]),
        b"".join(b"%s:%s\n" % field for field in fields),
        ";".join(names).encode(),
        payload.encode(),
    ]
    digest = hashlib.sha256(b"\n".join(canonical)).hexdigest()
    key, validity = credential[1], credential[2]
    text = "\n".join([_ALGORITHM, date.strftime(_STAMP), validity, digest])

    def sign(secret: bytes) -> str:
        mac = b"AWS4" + secret
        for part in (*validity.split("/"), text):
            mac = hmac.digest(mac, part.encode(), "sha256")
        return mac.hex()

    return _Claim(key, signature, sign, None if life is None else date.timestamp() + life)


def _version_2(request: Request, path: bytes) -> _Claim:
    query = request.query_params
    if not (query.keys() >= _OF_VERSION_2 and re.fullmatch("[0-9]{1,18}", query["Expires"])):
        raise S3Error(403, "AccessDenied", "The URL needs AWSAccessKeyId, Expires and Signature.")
    signed = sorted(name for name in query if _SIGNED_IN_VERSION_2.fullmatch(name))
    # Version 2 does not sign a listing's prefix, so a URL for one folder would list any other.
    if not own_path(request.scope).strip(b"/").partition(b"/")[2]:
        raise S3Error(400, "InvalidRequest", f"To presign a listing, please use {_ALGORITHM}.")
    resource = "?" * bool(signed) + "&".join(f"{name}={query[name]}" for name in signed)
    text = f"{request.method}\n\n\n{query['Expires']}\n".encode() + path + resource.encode()

    def sign(secret: bytes) -> str:
        return base64.b64encode(hmac.digest(secret, text, "sha1")).decode()

    return _Claim(query["AWSAccessKeyId"], query["Signature"], sign, int(query["Expires"]))


def _date(stamp: str, header: str) -> datetime:
    """The time of signing, from X-Amz-Date or else from Date."""
    date = datetime.strptime(stamp, _STAMP) if stamp else parsedate_to_datetime(header)
    return date.replace(tzinfo=UTC)


def _values(scope: Scope, name: bytes) -> list[bytes]:
    return [b" ".join(value.split()) for own, value in scope["headers"] if own == name]


def _canonical_query(query: bytes) -> bytes:
    pairs = (
        [quote(unquote_to_bytes(side.replace(b"+", b" ")), safe="") for side in pair]
        for pair in (part.partition(b"=")[::2] for part in query.split(b"&") if part)
    )
    kept = (f"{name}={value}" for name, value in sorted(pairs) if name != "X-Amz-Signature")
    return "&".join(kept).encode()
