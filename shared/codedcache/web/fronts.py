"""How a service lets in readers, and speaks other protocols than its own. A user node does both."""

from collections.abc import Callable, Coroutine
from typing import Any, NamedTuple, Protocol

from fastapi import Request, Response
from starlette.types import Scope

from codedcache.errors import CodedCacheError

Endpoint = Callable[[Request], Coroutine[Any, Any, Response]]


class Front(NamedTuple):
    """Another protocol, such as S3. It takes all of its requests, and never reads a body."""

    answer: Endpoint
    explain: Callable[[Scope, CodedCacheError], Response]
    """Puts an error as that protocol's clients expect it."""


class Door(Protocol):
    """What the gate asks about a request before it applies its own rules."""

    def front(self, scope: Scope) -> Front | None:
        """The front that a request is for, unless it is for the service's own routes."""

    async def admit(self, scope: Scope, token: bytes) -> bool:
        """Whether a request without the service's own token may go on. It may raise a refusal."""
