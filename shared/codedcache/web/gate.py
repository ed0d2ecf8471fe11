"""The checks that a request passes before a route sees it.

They are of its token, its protocol, its size, and whether its body means what the routes take it to
mean. All that the head can tell is judged before a byte of the body is read.
"""

import base64
import hmac
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cache
from itertools import chain, islice

from fastapi import Response
from fastapi.responses import JSONResponse
from prometheus_client import Counter
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from codedcache.errors import (
    AuthError,
    CodedCacheError,
    ConflictError,
    ForbiddenError,
    TooLargeError,
    UsageError,
)
from codedcache.limits import MAX_HEAD_BYTES, MAX_JSON_ITEMS
from codedcache.tokens import is_user_token, looks_like_reader_token, user_token
from codedcache.web.callers import Callers
from codedcache.web.fronts import Door, Front
from codedcache.web.paths import normalise
from codedcache.web.rules import READS, Rule, rule_for
from codedcache.web.viewer import VIEWER_FILES
from codedcache.wire.problems import Problem
from codedcache.wire.versions import PROTOCOL_HEADER, Party, mismatch

CUT_SHORT = "The connection closed before the body was complete."
CHALLENGE = {"WWW-Authenticate": 'Basic realm="codedcache"'}
_OPEN_PATHS = {"/health/live", "/health/ready", "/openapi.json", "/docs", *VIEWER_FILES}
_OPERATORS = "the operator's token, which `codedcache token --state DIR` prints"
_USERS = "the users' token, which `codedcache token --user --state DIR` prints"
_READERS = "a reader's token, which `codedcache readers add` prints"
_PROTOCOL = PROTOCOL_HEADER.lower().encode()
_MARK = re.compile(rb"[,\[{]")
_STRING_OR_MARK = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[,\[{]', re.DOTALL)

Fields = Mapping[bytes, bytes]


def problem_response(error: CodedCacheError) -> JSONResponse:
    headers = CHALLENGE if error.status == 401 else None
    problem = Problem.of(error)
    # The message may quote input that is not valid Unicode.
    problem.detail = problem.detail.encode(errors="backslashreplace").decode()
    return JSONResponse(problem.model_dump(), error.status, headers)


def error_response(scope: Scope, error: CodedCacheError) -> Response:
    """An error in the protocol that the request is in."""
    front: Front | None = scope.get("front")
    return front.explain(scope, error) if front else problem_response(error)


def refusal(status: int, message: str) -> UsageError:
    """A usage error for which HTTP has a more exact status than 400."""
    error = UsageError(message)
    error.status = status
    return error


class Gate:
    """The ASGI application in front of every service, which refuses what no route should see.

    It notes in `scope["operator"]` whether a request has the operator's token, and in
    `scope["front"]` the front that it is for.
    """

    def __init__(
        self,
        app: ASGIApp,
        own: Party,
        token: str,
        rules: Sequence[Rule],
        counter: Counter,
        door: Door | None,
    ) -> None:
        self._own, self.callers = own, Callers(own.title)
        self._app, self._rules, self._count_of = app, rules, cache(counter.labels)
        self._user, self._door = user_token(token).encode(), door
        self._operator = None if is_user_token(token) else token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return

        fields = dict(reversed(scope["headers"]))
        held_back = b"expect" in fields
        gathered: list[Message] = []

        async def inviting() -> Message:
            nonlocal held_back
            held_back = False
            return gathered.pop() if gathered else await receive()

        async def counting(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._count_of(message["status"]).inc()
                if held_back:
                    # The body may never come, and the next request would then be taken for it.
                    message["headers"] = [*message["headers"], (b"connection", b"close")]
            await send(message)

        with ExitStack() as counted:
            try:
                rule = await self._admit(scope, fields)
                if scope["path"] not in _OPEN_PATHS:
                    from_node = _PROTOCOL in fields and not (rule and rule.for_commands)
                    counted.enter_context(
                        self.callers.node() if from_node else self.callers.client()
                    )
                if rule and not rule.streamed and _has_body(fields):
                    gathered.append(await _gather(inviting, rule, scope["operator"]))
            except CodedCacheError as error:
                await error_response(scope, error)(scope, receive, counting)
            else:
                await self._app(scope, inviting, counting)

    async def _admit(self, scope: Scope, fields: Fields) -> Rule | None:
        """Judge a request's head. Returns the rule for its body, or None if no route reads one."""
        head = chain((scope["raw_path"], scope["query_string"]), *scope["headers"])
        if sum(map(len, head)) > MAX_HEAD_BYTES:
            raise TooLargeError(f"The headers are longer than {MAX_HEAD_BYTES:,} bytes.")
        scope["sent_path"] = scope["raw_path"]
        normalise(scope, fields)
        if scope["path"] in _OPEN_PATHS:
            return None
        scheme, token = _credentials(fields)
        scope["front"] = self._door and self._door.front(scope)
        scope["operator"] = await self._is_operator(scope, token)
        rule = rule_for(self._rules, scope["method"], scope["path"])
        if _PROTOCOL in fields and not rule.joining:
            self._check_protocol(fields[_PROTOCOL])
        if rule.inert or scope["front"]:
            return None
        if rule.refusal:
            raise ForbiddenError(rule.refusal)
        if self._operator and not (rule.users or scope["operator"]):
            raise ForbiddenError(
                f"The users' token may only request and fetch. This needs {_OPERATORS}."
            )
        if scope["method"] not in READS:
            # A browser repeats Basic credentials by itself, even for another site's forms. Only a
            # script from our own origin can add a header, so changes need one.
            if scheme == b"basic" and b"x-requested-with" not in fields:
                raise ForbiddenError(
                    "A change with Basic authentication needs an X-Requested-With header; add "
                    "one, or send the token as a bearer token."
                )
            _check_meaning(Headers(scope=scope))
        _check_length(scope, fields, rule)
        return rule

    def _check_protocol(self, stated: bytes) -> None:
        if not (stated.isdigit() and len(stated) < 10):
            raise UsageError(f"The header {PROTOCOL_HEADER} must be a whole number.")
        if reason := mismatch(self._own, Party("the caller", int(stated))):
            raise ConflictError(reason)

    async def _is_operator(self, scope: Scope, given: bytes) -> bool:
        """Refuse a request that has no valid token."""
        if self._operator is not None and hmac.compare_digest(given, self._operator):
            return True
        if hmac.compare_digest(given, self._user):
            return False
        whose = f"{_OPERATORS}; or, to read, {_USERS}" if self._operator else _USERS
        if self._door:
            if await self._door.admit(scope, given):
                return False
            whose = f"{_READERS}; or {whose}"
        elif looks_like_reader_token(given):
            raise AuthError(f"A reader's token works only at user nodes. This node takes {whose}.")
        raise AuthError(f"The token is missing or wrong. This node takes {whose}.")


def _credentials(fields: Fields) -> tuple[bytes, bytes]:
    """The scheme of authentication in lower case, and the token, which is empty if none is seen."""
    scheme, _, value = fields.get(b"authorization", b"").partition(b" ")
    if (scheme := scheme.lower()) != b"basic":
        return scheme, value.strip() if scheme == b"bearer" else b""
    try:
        return scheme, base64.b64decode(value).partition(b":")[2]
    except ValueError:
        return scheme, b""


def _has_body(fields: Fields) -> bool:
    return b"transfer-encoding" in fields or int(fields.get(b"content-length", 0)) > 0


def _check_length(scope: Scope, fields: Fields, rule: Rule) -> None:
    if b"transfer-encoding" in fields:
        codings = [coding.lower() for coding in Headers(scope=scope).getlist("transfer-encoding")]
        # Of the routes that read their own bodies, only those of PUT can do without a length.
        if codings != ["chunked"] or (rule.streamed and scope["method"] != "PUT"):
            raise UsageError("The body's length is unknown; send it with a Content-Length.")
    elif int(fields.get(b"content-length", 0)) > rule.limit:
        raise _too_large(rule)


def _check_meaning(headers: Headers) -> None:
    """Refuse the fields that we do not implement and that must not be ignored (RFC 9110)."""
    if "content-range" in headers:
        raise UsageError("Part of a file cannot be stored; send all of it, without Content-Range.")
    if any(field.lower() not in ("", "identity") for field in headers.getlist("content-encoding")):
        raise refusal(415, "An encoded body is not understood; send it without Content-Encoding.")
    if any(field.lower() != "100-continue" for field in headers.getlist("expect")):
        raise refusal(417, "The only expectation that can be met is 100-continue.")


async def _gather(receive: Receive, rule: Rule, operator: bool) -> Message:
    """A whole body as one message. One that states no length is refused on passing the limit."""
    gathered, more = bytearray(), True
    while more:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise UsageError(CUT_SHORT)
        gathered += message.get("body", b"")
        more = message.get("more_body", False)
        if len(gathered) > rule.limit:
            raise _too_large(rule)
    if not (operator and rule.bulky) and rule.users and len(gathered) > MAX_JSON_ITEMS:
        _check_items(gathered)
    return {"type": "http.request", "body": bytes(gathered), "more_body": False}


def _check_items(body: bytearray) -> None:
    """Refuse JSON of too many items. Parsed, the three bytes of `{},` take about eighty."""
    # Python's parser also takes UTF-16 and UTF-32, in which a quote's byte may be no quote.
    items = (_MARK if b"\0" in body else _STRING_OR_MARK).finditer(body)
    if next(islice(items, MAX_JSON_ITEMS, None), None):
        raise TooLargeError(f"The body has too many items; the limit is {MAX_JSON_ITEMS:,}.")


def _too_large(rule: Rule) -> TooLargeError:
    return TooLargeError(f"The body is too large; the limit here is {rule.limit:,} bytes.")
