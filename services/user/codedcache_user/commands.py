"""The work that a node's coordinator has for it, which the node reads from a feed.

Nobody calls the node to give it work, so it needs no open port. And since a command only names a
piece of work, the users' token cannot make the node change anything.
"""

import asyncio
import time
from collections import defaultdict
from contextlib import AsyncExitStack, aclosing, suppress

from prometheus_client import CollectorRegistry, Counter

from codedcache.errors import CodedCacheError, ConflictError, UnavailableError
from codedcache.web.logs import log, working_on
from codedcache.web.processor import METER
from codedcache.wire.nodes import Command, Result, Ticket
from codedcache.wire.problems import Problem, parse_answer
from codedcache.wire.remedies import COORDINATOR
from codedcache_user.fills.fill import fill
from codedcache_user.node import RETRY_SECONDS, UserNode
from codedcache_user.transfers.decoder import Verified
from codedcache_user.transfers.transfer import Transfer


class Commands:
    """Reads the node's feed, and carries out each command once."""

    def __init__(self, node: UserNode, metrics: CollectorRegistry) -> None:
        self._node, self._path = node, f"/commands/{node.member.boot}"
        self._in_hand: dict[str, Command] = {}
        self._filling: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._saved = Counter(
            "codedcache_saved_bytes", "Files saved to downloads.", registry=metrics
        )

    async def run(self) -> None:
        node = self._node
        while True:
            # The heartbeats say why the coordinator cannot be used.
            with suppress(CodedCacheError):
                if not node.member.unready():
                    async with aclosing(node.feed(f"{self._path}?user={node.user(None)}")) as feed:
                        async for line in feed:
                            self._start(parse_answer(Command, line, COORDINATOR))
            await asyncio.sleep(RETRY_SECONDS)

    async def finish(self) -> None:
        """Sign off, and wait for the commands in hand. A fill resumes after a restart anyway."""
        self._node.member.stopping = True
        self._node.member.beat_soon()
        while any(command.kind != "fill" for command in self._in_hand.values()):
            await asyncio.sleep(RETRY_SECONDS)

    def _start(self, command: Command) -> None:
        if command.id not in self._in_hand:
            self._in_hand[command.id] = command
            self._node.member.background.start(self._obey(command))

    async def _obey(self, command: Command) -> None:
        result = Result(
            problem=Problem.of(CodedCacheError(f"User {command.user} gave up; see its log."))
        )
        try:
            result = await self._carry_out(command)
        except CodedCacheError as error:
            log.warning("%s", error)
            result = Result(problem=Problem.of(error))
        except Exception:
            await self._report(command, result)
            raise
        await self._report(command, result)

    async def _report(self, command: Command, result: Result) -> None:
        """If this fails for good, the coordinator repeats the command on the next feed."""
        try:
            with suppress(UnavailableError):
                await self._node.insist(f"{self._path}/{command.id}", result)
        finally:
            del self._in_hand[command.id]

    async def _carry_out(self, command: Command) -> Result:
        node, subject = self._node, command.subjects[0]
        user = node.user(command.user)
        match command.kind:
            case "counts":
                return Result(counts=node.counts.of(f"{job}/{user}" for job in command.subjects))
            case "fill":
                working_on(subject)
                async with self._filling[user]:
                    return await fill(node, user, subject)
            case "download":
                await self._download(user, subject)
                return Result()

    async def _download(self, user: int, request: str) -> None:
        """Save the file of one of the coordinator's requests."""
        node = self._node
        ticket = parse_answer(Ticket, await node.ask("GET", f"/requests/{request}"), COORDINATOR)
        if ticket.user != user or request in node.progress:
            raise ConflictError(f"Request {request} is not waiting for user {user}.")
        async with AsyncExitStack() as stack:
            append = await stack.enter_async_context(node.downloads.saving(ticket))
            last = time.monotonic()

            async def save(verified: Verified) -> None:
                nonlocal last
                await append(verified.chunks)
                self._saved.inc(size := sum(map(len, verified.chunks)))
                METER.moved += size
                now = time.monotonic()
                node.served, node.waited, last = node.served + size, node.waited + now - last, now

            await Transfer(node, ticket, save).run(stack.aclose)
