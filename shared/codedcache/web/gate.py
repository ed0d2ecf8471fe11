"""The checks that a request passes before its body is read: its token and its size."""

import base64
import hmac
from collections.abc import Collection

from fastapi import Request
from fastapi.responses import JSONResponse
from prometheus_client import Counter
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from codedcache.errors import AuthError, CodedCacheError, ForbiddenError, TooLargeError, UsageError
from codedcache.limits import MAX_FILE_BYTES, MAX_HEAD_BYTES, MAX_JSON_BYTES
from codedcache.tokens import is_user_token, user_token
from codedcache.wire.problems import Problem

_OPEN_PATHS = {"/health/live", "/health/ready", "/openapi.json", "/docs"}


def problem_response(error: CodedCacheError) -> JSONResponse:
    headers = {"WWW-Authenticate": 'Basic realm="codedcache"'} if error.status == 401 else None
    problem = Problem.of(error)
    # The message may quote input that is not valid Unicode.
    problem.detail = problem.detail.encode(errors="backslashreplace").decode()
    return JSONResponse(problem.model_dump(), error.status, headers)


async def operator_only(request: Request) -> None:
    if not request.scope["operator"]:
        raise ForbiddenError("The users' token may only request and fetch; use the operator's.")


class Gate:
    def __init__(
        self, app: ASGIApp, token: str, uploads: Collection[str], counter: Counter
    ) -> None:
        """`uploads` are the prefixes of the paths to which whole files may be sent."""
        self._app, self._uploads, self._counter = app, tuple(uploads), counter
        self._user = user_token(token).encode()
        self._operator = None if is_user_token(token) else token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return

        async def counting(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._counter.labels(message["status"]).inc()
            await send(message)

        try:
            headers = Headers(scope=scope)
            if scope["path"] not in _OPEN_PATHS:
                scope["operator"] = self._is_operator(scope, headers)
            self._check_size(scope, headers)
        except CodedCacheError as error:
            await problem_response(error)(scope, receive, counting)
        else:
            await self._app(scope, receive, counting)

    def _is_operator(self, scope: Scope, headers: Headers) -> bool:
        kind, _, value = headers.get("authorization", "").partition(" ")
        given = b""
        if kind.lower() == "bearer":
            given = value.strip().encode("latin-1")
        # A browser repeats Basic credentials by itself, even for another site's forms. Only a
        # script from our own origin can add a header, so changes need one.
        elif kind.lower() == "basic" and (
            scope["method"] in ("GET", "HEAD") or "x-requested-with" in headers
        ):
            try:
                given = base64.b64decode(value).partition(b":")[2]
            except ValueError:
                given = b""
        operator = self._operator is not None and hmac.compare_digest(given, self._operator)
        if not (hmac.compare_digest(given, self._user) or operator):
            whose = "the cluster's" if self._operator else "the users'"
            raise AuthError(f"The token is missing or wrong; send {whose} as a Bearer token.")
        return operator

    def _check_size(self, scope: Scope, headers: Headers) -> None:
        fields = [(scope["raw_path"], scope["query_string"]), *headers.raw]
        if sum(len(key) + len(value) for key, value in fields) > MAX_HEAD_BYTES:
            raise TooLargeError(f"The headers are longer than {MAX_HEAD_BYTES:,} bytes.")
        if "transfer-encoding" in headers:
            raise UsageError("The body's length is unknown; send it with a Content-Length.")
        upload = scope["path"].startswith(self._uploads)
        limit = MAX_FILE_BYTES if upload else MAX_JSON_BYTES
        if int(headers.get("content-length", 0)) > limit:
            raise TooLargeError(f"The body is too large; the limit here is {limit:,} bytes.")
