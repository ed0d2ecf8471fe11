"""Which front a request is for, and which reader it is from. The gate asks both."""

from collections.abc import Awaitable, Callable

from fastapi import Request, Response
from starlette.types import Scope

from codedcache.errors import ForbiddenError
from codedcache.web.fronts import Endpoint, Front
from codedcache_user.fronts import hub, registry, s3, signatures
from codedcache_user.library.grants import KnownGrants
from codedcache_user.library.visit import Visit


class Door:
    """Lets readers in to the library and its fronts, and to nothing else that a node serves."""

    def __init__(self, grants: KnownGrants, visit_of: Callable[[Request], Visit]) -> None:
        def endpoint(answer: Callable[[Visit], Awaitable[Response]]) -> Endpoint:
            async def run(request: Request) -> Response:
                return await answer(visit_of(request))

            return run

        self._grants, self._s3 = grants, Front(endpoint(s3.answer), s3.explain)
        self._by_root = {
            "v2": Front(endpoint(registry.answer), registry.explain),
            "hf": Front(endpoint(hub.answer), hub.explain),
        }

    def front(self, scope: Scope) -> Front | None:
        """S3 has the same paths as plain HTTP, and is told from it by its signature."""
        return self._s3 if signatures.is_signed(scope) else self._by_root.get(_root(scope))

    async def admit(self, scope: Scope, token: bytes) -> bool:
        if scope["front"] is self._s3:
            grant = await signatures.signer(scope, self._grants)
        elif found := await self._grants.with_token(token):
            grant = found
        else:
            return False
        await self._grants.confirm(grant)
        if not (scope["front"] or scope["path"] == "/" or _root(scope) == "files"):
            raise ForbiddenError("A reader's token may only read the library, which is at /files/.")
        scope["reader"] = grant
        return True


def _root(scope: Scope) -> str:
    return str(scope["path"][1:].partition("/")[0])
