"""Errors as JSON, so that each arrives as the exception that was raised."""

import ssl
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Self, TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError

from codedcache import errors
from codedcache.errors import CodedCacheError, UnavailableError, UsageError

Answer = TypeVar("Answer")
_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)
_PROXY_CAUSES = {
    **dict.fromkeys((301, 302, 307, 308), "it is redirected; give the URL that it leads to"),
    404: "no node answers under that path; check the URL",
    413: "a proxy limits the size of bodies; in nginx, set client_max_body_size 0",
    502: "a proxy cannot reach the node",
    504: "a proxy gave up waiting for the node; in nginx, raise proxy_read_timeout",
}
"""What a status means when its body is not one of our own errors."""
_TLS_REMEDIES = {
    9: "check the clocks",
    10: "renew it",
    **dict.fromkeys((2, 7, 18, 19, 20, 21), "name its authority in CODEDCACHE_TLS_CA or --tls-ca"),
    **dict.fromkeys((62, 64), "use a name that it lists, or issue it for this one"),
    **dict.fromkeys((79, 89, 92), "issue the authority anew, as the manual's recipe does"),
}
"""By OpenSSL's X509_V_ERR code. Python 3.13 checks an authority more strictly than 3.12 does."""


class Problem(BaseModel):
    """The body of every error: its kind, and a sentence with the cause and any remedy.

    `node` names the node at fault, and `row` the row version that it could not read, if known.
    """

    error: str
    """The name of the exception's class."""
    detail: str
    node: str | None = None
    row: int | None = None

    @classmethod
    def of(cls, error: CodedCacheError) -> Self:
        return cls(error=type(error).__name__, detail=str(error), node=error.node, row=error.row)

    def exception(self) -> CodedCacheError:
        """The error to raise. A kind that this release does not know becomes the base class."""
        kind = getattr(errors, self.error, None)
        if not (isinstance(kind, type) and issubclass(kind, CodedCacheError)):
            kind = CodedCacheError
        return kind(self.detail, node=self.node, row=self.row)


def error_from(status: int, body: bytes, node: str) -> CodedCacheError:
    """The error in a failed response, which may come from a proxy rather than from a node."""
    kind = UsageError if status < 500 else UnavailableError
    cause = f": {_PROXY_CAUSES[status]}" if status in _PROXY_CAUSES else ""
    return error_in(body) or kind(
        f"The request to {node} failed with HTTP status {status}{cause}.", node=node
    )


def error_in(body: bytes) -> CodedCacheError | None:
    """The error in a response's body, if that is one of our own."""
    try:
        return Problem.model_validate_json(body).exception()
    except ValidationError:
        return None


def unanswered(node: str, error: Exception) -> UnavailableError:
    """The error for a call that got no whole response."""
    cause = "it timed out" if isinstance(error, TimeoutError) else "the connection failed"
    return UnavailableError(f"Node {node} does not answer: {tls_fault(error) or cause}.", node=node)


def tls_fault(error: BaseException | None) -> str | None:
    """If TLS is behind an error, however deep, a clause with the cause and any remedy."""
    while error and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    if isinstance(error, ssl.SSLCertVerificationError):
        remedy = _TLS_REMEDIES.get(error.verify_code, "issue it as the manual's recipe does")
        cause = f"{error.reason}: {error.verify_message.rstrip('.')}"
        return f"its TLS certificate is not trusted ({cause}); {remedy}"
    # The other subclasses only say that the connection has ended, or had nothing to read.
    if type(error) is not ssl.SSLError:
        return None
    reason = getattr(error, "reason", None) or error
    if reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return "it does not speak TLS; use http://, or give it --tls-cert"
    return f"TLS failed ({reason})"


def parse_answer(kind: type[Answer], body: bytes, node: str) -> Answer:
    """Parse the body of a successful response from `node`.

    If it does not fit, something else has answered at that address, so the node is unavailable.
    """
    try:
        answer: Answer = _adapter(kind).validate_json(body)
    except ValidationError:
        raise UnavailableError(
            f"What answers for node {node} is not this release of codedcache.", node=node
        ) from None
    return answer


def invalid(faults: Sequence[Any]) -> UsageError:
    """The error for a request that pydantic has rejected, from the first of its complaints."""
    first = faults[0]
    if isinstance(first.get("input"), bytes) and first["loc"] == ("body",):
        return UsageError("The body was not sent as JSON; add Content-Type: application/json.")
    return UsageError(f"Invalid {'.'.join(map(str, first['loc'])) or 'body'}: {first['msg']}.")
