"""Carrying one request through, attempt after attempt, and keeping the coordinator told."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from functools import partial

from pydantic import BaseModel

from codedcache.errors import CodedCacheError, NotFoundError, UnavailableError
from codedcache.web.logs import log
from codedcache.wire.nodes import Outcome, Progress, StreamOrder, Ticket, Verdict
from codedcache.wire.problems import Problem, parse_answer
from codedcache.wire.remedies import COORDINATOR
from codedcache_user.node import UserNode
from codedcache_user.storage.copies import Cursor
from codedcache_user.transfers.decoder import Decoder, Step, Verified
from codedcache_user.transfers.feed import assignments
from codedcache_user.transfers.inquiry import Inquiry
from codedcache_user.transfers.reporter import Reporter
from codedcache_user.transfers.verifier import Verifier


class Transfer:
    """One request at its user's node. It gives `take` the verified bytes of a range, in order.

    A request of `deliver` comes with a ticket, and goes as fast as it can. One for `readers` comes
    with an order for whole blocks. The transfer opens it, again if the coordinator restarts, and
    keeps to the readers' pace. After a failure it goes on until the coordinator says to stop.
    """

    def __init__(
        self,
        node: UserNode,
        wanted: StreamOrder | Ticket,
        take: Callable[[Verified], Awaitable[None]],
    ) -> None:
        self._node, self._wanted, self._take = node, wanted, take
        self._start = self._taken = wanted.start
        self._stop = self.limit = wanted.stop or 0
        """`limit` is how far the node will take bytes for now."""
        if isinstance(wanted, Ticket):
            self._id, self._name, sha256 = wanted.id, wanted.file.name, wanted.file.sha256
        else:
            self._id, self._name, sha256, self.limit = "", wanted.file, None, wanted.limit or 0
        self._verifier, self._fetcher = Verifier(self._start, self._stop, sha256), node.fetcher()
        progress = Progress(done=0, read=self._start, limit=self.limit)
        self._reporter = Reporter(progress, partial(self._tell, "progress"))
        self._inquiry: Inquiry | None = None
        self._judged = False
        """Whether the coordinator has ended the request itself."""
        self.readers: set[Cursor] = set()
        self._task: asyncio.Task[None] | None = None
        self._error: Exception | None = None
        self._outlives, self._changed = False, asyncio.Event()

    @property
    def received(self) -> int:
        return self._fetcher.received

    @property
    def taken(self) -> int:
        """The offset of the next byte that it will bring."""
        return self._taken

    def start(self, *, outlives: bool) -> "asyncio.Task[None]":
        """Run it for its readers. It ends when they have all gone, unless it `outlives` them."""

        async def run() -> None:
            try:
                await self.run()
            except Exception as error:
                log.warning("User %d could not fetch %r: %s", self._wanted.user, self._name, error)
                self._error = error
            finally:
                self._changed.set()

        self._outlives, self._task = outlives, self._node.member.background.start(run())
        return self._task

    def brings(self, offset: int) -> bool:
        ending = self._error or (self._task and self._task.cancelling())
        return self._taken <= offset < self._stop and not ending

    async def more(self, offset: int) -> None:
        """Wait for its next bytes. If it fails before it has brought `offset`, raise the cause.

        So only a reader that was waiting hears of a failure. Any other asks again when it must.
        """
        self._changed.clear()
        await self._changed.wait()
        if self._error and self._taken <= offset:
            raise self._error

    def keep_pace(self) -> None:
        """Note how far the readers have come. With none, all that has come counts as read."""
        self.limit = max([self.limit, *(reader.limit for reader in self.readers)])
        read = max((reader.offset for reader in self.readers), default=self._taken)
        wanted = self.readers or self._outlives or self._taken == self._stop
        # One that is being opened goes on until it can tell the coordinator that it has stopped.
        if self._task and self._id and not wanted:
            self._task.cancel()
        else:
            self._reporter.note_reader(read, self.limit, self._verifier.reached)

    async def run(self, complete: Callable[[], Awaitable[None]] | None = None) -> None:
        """Bring the range, and then call `complete`. However that ends, the coordinator is told."""
        if isinstance(self._wanted, StreamOrder):
            await self._open(self._wanted)
            self.keep_pace()
        filling = isinstance(self._wanted, StreamOrder) and self._wanted.filling
        self._node.progress[self._id] = 0
        teller = asyncio.create_task(self._reporter.run())
        try:
            while self._taken < self._stop:
                parts = self._node, self._wanted.user, self._verifier, self._fetcher
                decoder = Decoder(*parts, filling=filling)
                if error := await self._attempt(decoder):
                    self._inquiry = decoder.inquiry or self._inquiry
                    await self._recover(error, decoder.inquiry.suspects if decoder.inquiry else [])
            if complete:
                await complete()
        except BaseException as error:
            if not self._judged:
                with suppress(CodedCacheError):
                    await self._tell("outcome", self._outcome(self._reason(error), final=True))
            raise
        else:
            # The file is here and verified, whether or not the coordinator is.
            with suppress(CodedCacheError):
                await self._tell("outcome", self._outcome(None))
            log.info("User %d received %r.", self._wanted.user, self._name)
        finally:
            teller.cancel()
            del self._node.progress[self._id]

    async def _open(self, order: StreamOrder) -> None:
        self._id = parse_answer(Ticket, await self._node.insist("/requests", order), COORDINATOR).id

    async def _attempt(self, decoder: Decoder) -> CodedCacheError | None:
        """Follow one feed, fetching a few steps ahead. Returns the error that ended it, if one did.

        What `take` raises is no reason to try again, and is raised.
        """

        async def steps() -> AsyncGenerator[Step, None]:
            async with aclosing(assignments(self._node, self._id)) as feed:
                async for assignment in feed:
                    yield await decoder.prepare(assignment)

        async with aclosing(self._fetcher.ahead(steps(), lambda step: step.wanted)) as fetched:
            while self._taken < self._stop:
                try:
                    verified = await decoder.decode(*await anext(fetched))
                except StopAsyncIteration:
                    ended = "The coordinator has ended the request."
                    return UnavailableError(ended, node=COORDINATOR)
                except CodedCacheError as error:
                    return error
                await self._pass_on(verified)
                # A paused reader would otherwise keep the last step in memory.
                verified.chunks.clear()
        return None

    async def _pass_on(self, verified: Verified) -> None:
        if self._inquiry and (culprits := self._inquiry.compare(verified.start, verified.chunks)):
            self._inquiry = None
            with suppress(CodedCacheError):
                await self._tell("culprits", culprits)
        await self._take(verified)
        self._taken = self._verifier.reached
        self._node.progress[self._id] = self._taken - self._start
        self._changed.set()
        read = self._reporter.latest.read if self.readers else self._taken
        progress = Progress(done=verified.round, read=read, limit=self.limit)
        # The outcome says the same of the last step.
        self._reporter.note(progress, urgent=self._taken < self._stop)

    async def _recover(self, error: CodedCacheError, suspects: list[int]) -> None:
        """Report a failed attempt. Raises the coordinator's verdict if there is to be no other."""
        log.warning("%s", error)
        outcome = self._outcome(error).model_copy(update={"suspects": suspects})
        try:
            reply = await self._node.insist(f"/requests/{self._id}/outcome", outcome)
        except NotFoundError:
            if not isinstance(order := self._wanted, StreamOrder):
                raise
            forgotten, begun = self._id, order.begun or self._taken > self._start
            rest = {"start": self._taken, "limit": self.limit, "begun": begun}
            await self._open(order.model_copy(update=rest))
            self._node.progress[self._id] = self._node.progress.pop(forgotten)
            self._fetcher.received = 0
            self._reporter.note(self._reporter.latest.model_copy(update={"done": 0}), urgent=True)
            return
        if problem := parse_answer(Verdict, reply, COORDINATOR).problem:
            self._judged = True
            raise problem.exception() from error

    async def _tell(self, what: str, body: BaseModel) -> None:
        await self._node.ask("POST", f"/requests/{self._id}/{what}", body)

    def _outcome(self, error: CodedCacheError | None, *, final: bool = False) -> Outcome:
        return Outcome(
            done=self._reporter.latest.done,
            reached=self._verifier.reached,
            received_bytes=self._fetcher.received,
            problem=Problem.of(error) if error else None,
            final=final,
        )

    def _reason(self, error: BaseException) -> CodedCacheError:
        if isinstance(error, CodedCacheError):
            return CodedCacheError(str(error))
        if isinstance(error, asyncio.CancelledError) and self._task:
            return CodedCacheError("The reader hung up.")
        return CodedCacheError(f"User {self._wanted.user} gave up: {error!r}.")
