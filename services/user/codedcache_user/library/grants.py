"""The readers, as a user node knows them.

The node holds the list in memory. Each heartbeat's answer names the coordinator's edition of it,
and the node asks for the list again when it is needed and that has changed. It also asks when it
meets a token that it does not know, so a new one works at once.
"""

import asyncio
import hashlib
from datetime import UTC, datetime

from codedcache.errors import AuthError
from codedcache.tokens import looks_like_reader_token, reader_token
from codedcache.wire.problems import parse_answer
from codedcache.wire.readers import USERS, Grant, Grants
from codedcache.wire.remedies import COORDINATOR
from codedcache_user.node import UserNode

EVERYTHING = Grant(name=USERS, folders=[], expires=None, salt="")
"""What the users' token may read."""


class KnownGrants:
    """Finds the reader that a token or a name stands for, and says whether it may still read."""

    def __init__(self, node: UserNode) -> None:
        self._node, self._edition = node, ""
        self._by_name: dict[str, Grant] = {}
        self._by_hash: dict[bytes, Grant] = {}
        """By the SHA-256 of its token, so that the time of a look-up tells nothing of any token."""
        self._asking = asyncio.Lock()
        self._next: asyncio.Task[None] | None = None
        """The call to the coordinator that has not begun yet."""

    async def with_token(self, token: bytes) -> Grant | None:
        if not looks_like_reader_token(token):
            return None
        if (key := hashlib.sha256(token).digest()) not in self._by_hash:
            await self._refresh()
        return self._by_hash.get(key)

    async def named(self, name: str, *, anew: bool = False) -> Grant | None:
        if name == USERS:
            return EVERYTHING
        if anew or name not in self._by_name:
            await self._refresh()
        return self._by_name.get(name)

    def token_of(self, grant: Grant) -> str:
        token = self._node.token
        return token if grant is EVERYTHING else reader_token(token, grant.name, grant.salt)

    async def confirm(self, grant: Grant) -> None:
        """Refuse a reader that has been removed or has expired."""
        if grant is EVERYTHING:
            return
        if self._edition != self._node.member.readers:
            await self._refresh()
        if self._by_name.get(grant.name) != grant:
            raise AuthError(f"The reader {grant.name!r} has been removed; ask for a new token.")
        if grant.expired:
            date = datetime.fromtimestamp(grant.expires or 0, UTC)
            raise AuthError(f"The token expired on {date:%Y-%m-%d %H:%M} UTC; ask for a new one.")

    async def _refresh(self) -> None:
        """Wait for a call that begins after this moment.

        Those who wait together share one, so wrong tokens cannot flood the coordinator.
        """
        self._next = self._next or self._node.member.background.start(self._ask(), quiet=True)
        await asyncio.shield(self._next)

    async def _ask(self) -> None:
        async with self._asking:
            self._next = None
            reply = await self._node.ask("GET", f"/grants?known={self._edition}")
            grants = parse_answer(Grants, reply, COORDINATOR)
            self._edition = self._node.member.readers = grants.edition
            if grants.listed is not None:
                self._by_name = {grant.name: grant for grant in grants.listed}
                self._by_hash = {
                    hashlib.sha256(self.token_of(grant).encode()).digest(): grant
                    for grant in grants.listed
                }
