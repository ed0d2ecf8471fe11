"""Carrying one request through, attempt after attempt, and keeping the coordinator told."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from functools import partial

from pydantic import BaseModel

from codedcache.errors import CodedCacheError, NotFoundError, UnavailableError
from codedcache.web.clock import awake
from codedcache.web.logs import log
from codedcache.web.member import COORDINATOR
from codedcache.wire.nodes import Outcome, Progress, StreamOrder, Ticket, Verdict
from codedcache.wire.problems import Problem, parse_answer
from codedcache_user.inquiry import Inquiry
from codedcache_user.node import UserNode
from codedcache_user.reporting import Reporter
from codedcache_user.stepping import Attempt, Verified
from codedcache_user.verifying import Verifier

__all__ = ["Reception", "Verified", "open_request"]

_RETRY_SECONDS = 0.1


async def open_request(node: UserNode, order: StreamOrder) -> Ticket:
    return parse_answer(Ticket, await _insist(node, "/requests", order), COORDINATOR)


class Reception:
    """One open request at its user's node, from its first step until it is verified or fails.

    It runs an `Attempt`, and another after each failure, until the coordinator says to stop. A
    request that the node itself opened, by `order`, is opened again if the coordinator restarts.
    """

    def __init__(self, node: UserNode, ticket: Ticket, order: StreamOrder | None = None) -> None:
        self._node, self._ticket, self._order = node, ticket, order
        self._verifier, self._fetcher = Verifier(ticket, download=not order), node.fetcher()
        limit = order.limit if order and order.limit else ticket.stop
        progress = Progress(done=0, read=ticket.start, limit=limit)
        self._reporter = Reporter(progress, partial(self._tell, "progress"))
        self._ended = False
        self._inquiry: Inquiry | None = None

    def reader_at(self, offset: int, limit: int) -> None:
        """Note the reader's `offset`, and that the node will take bytes up to `limit`."""
        told, reached = self._reporter.told, self._verifier.reached
        # The coordinator waits while half of what the node may take is unread, or all is sent.
        hungry = 2 * reached >= told.read + told.limit and 2 * reached < offset + limit
        cramped = limit - told.limit > told.limit - reached
        progress = Progress(done=self._progress.done, read=offset, limit=limit)
        self._reporter.note(progress, urgent=hungry or cramped)

    async def run(
        self,
        take: Callable[[Verified], Awaitable[None]],
        complete: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Give `take` the ticket's range in order. However that ends, the coordinator is told."""
        self._node.progress[self._ticket.id] = 0
        teller = asyncio.create_task(self._reporter.run())
        try:
            while self._verifier.reached < self._ticket.stop:
                attempt = Attempt(self._node, self._ticket, self._verifier, self._fetcher)
                if error := await self._follow(attempt, take):
                    self._inquiry = attempt.inquiry or self._inquiry
                    await self._recover(error, attempt.inquiry.suspects if attempt.inquiry else [])
            if complete:
                await complete()
        except BaseException as error:
            if not self._ended:
                with suppress(CodedCacheError):
                    await self._tell("outcome", self._outcome(self._reason(error), final=True))
            raise
        else:
            # The file is here and verified, whether or not the coordinator is.
            with suppress(CodedCacheError):
                await self._tell("outcome", self._outcome(None))
            log.info("User %d received %r.", self._ticket.user, self._ticket.file.name)
        finally:
            teller.cancel()
            del self._node.progress[self._ticket.id]

    async def _follow(
        self, attempt: Attempt, take: Callable[[Verified], Awaitable[None]]
    ) -> CodedCacheError | None:
        """Give `take` what an attempt brings. Returns the error that ended the attempt, if one did.

        What `take` raises is no reason to try again, and is raised.
        """
        async with aclosing(attempt.run()) as steps:
            while True:
                try:
                    verified = await anext(steps, None)
                except CodedCacheError as error:
                    return error
                if verified is None:
                    break
                await self._inquire(verified)
                await take(verified)
                reached = self._verifier.reached
                self._node.progress[self._ticket.id] = reached - self._ticket.start
                read = self._progress.read if self._order else reached
                progress = Progress(done=verified.round, read=read, limit=self._progress.limit)
                # The outcome says the same of the last step.
                self._reporter.note(progress, urgent=reached < self._ticket.stop)
                if reached == self._ticket.stop:
                    return None
        return UnavailableError("The coordinator has ended the request.", node=COORDINATOR)

    async def _inquire(self, verified: Verified) -> None:
        if self._inquiry and (culprits := self._inquiry.compare(verified.start, verified.chunks)):
            self._inquiry = None
            with suppress(CodedCacheError):
                await self._tell("culprits", culprits)

    async def _recover(self, error: CodedCacheError, suspects: list[int]) -> None:
        """Report a failed attempt. Raises the coordinator's verdict if there is to be no other."""
        log.warning("%s", error)
        try:
            path = f"/requests/{self._ticket.id}/outcome"
            outcome = self._outcome(error).model_copy(update={"suspects": suspects})
            reply = await _insist(self._node, path, outcome)
        except NotFoundError:
            if not self._order:
                raise
            rest = {"start": self._verifier.reached, "limit": self._progress.limit}
            rest["begun"] = self._order.begun or self._verifier.reached > self._order.start
            ticket = await open_request(self._node, self._order.model_copy(update=rest))
            self._node.progress[ticket.id] = self._node.progress.pop(self._ticket.id)
            self._ticket, self._fetcher.received = ticket, 0
            self._reporter.note(self._progress.model_copy(update={"done": 0}), urgent=True)
            return
        if problem := parse_answer(Verdict, reply, COORDINATOR).problem:
            self._ended = True
            raise problem.exception() from error

    @property
    def _progress(self) -> Progress:
        return self._reporter.latest

    async def _tell(self, what: str, body: BaseModel) -> None:
        await self._node.ask("POST", f"/requests/{self._ticket.id}/{what}", body)

    def _outcome(self, error: CodedCacheError | None, *, final: bool = False) -> Outcome:
        return Outcome(
            done=self._progress.done,
            reached=self._verifier.reached,
            received_bytes=self._fetcher.received,
            problem=Problem.of(error) if error else None,
            final=final,
        )

    def _reason(self, error: BaseException) -> CodedCacheError:
        if isinstance(error, CodedCacheError):
            return CodedCacheError(str(error))
        if isinstance(error, asyncio.CancelledError) and self._order:
            return CodedCacheError("The reader hung up.")
        return CodedCacheError(f"User {self._ticket.user} gave up: {error!r}.")


async def _insist(node: UserNode, path: str, body: BaseModel) -> bytes:
    """Post to the coordinator, and wait for one that is restarting."""
    deadline = awake() + node.patience
    while True:
        try:
            return await node.ask("POST", path, body)
        except UnavailableError as error:
            if error.node != COORDINATOR or awake() > deadline:
                raise
        await asyncio.sleep(_RETRY_SECONDS)
