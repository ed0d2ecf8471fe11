"""Carrying one request through, attempt after attempt, as a stream of verified bytes."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import aclosing, suppress
from functools import partial
from itertools import islice

from codedcache.coding.arrays import Bytes
from codedcache.coding.caching import Unit
from codedcache.coding.checks import blaming_the_plan, check_plan
from codedcache.coding.plan import Leg
from codedcache.errors import CacheError, CodedCacheError
from codedcache.planning.receiving import Receiver, Stripe
from codedcache.planning.stripes import Payload
from codedcache.web.logs import log, working_on
from codedcache.web.member import COORDINATOR
from codedcache.wire.jobs import Assignment
from codedcache.wire.nodes import Outcome, Ticket, Verdict
from codedcache.wire.problems import Problem, parse_answer
from codedcache_user.cache import UnitReader
from codedcache_user.fetching import Fetcher
from codedcache_user.site import Site
from codedcache_user.verifying import Verifier

_PLANNING_WAITS = 20


class Reception:
    def __init__(self, site: Site, ticket: Ticket) -> None:
        self._site, self._ticket = site, ticket
        self._verifier = Verifier(ticket)
        self._fetchers: list[Fetcher] = []
        self._ended = False

    async def run(
        self,
        write: Callable[[memoryview], Awaitable[None]],
        complete: Callable[[], None] = lambda: None,
    ) -> None:
        """Give `write` the ticket's range in order. However that ends, the coordinator is told."""
        self._site.progress[self._ticket.id] = 0
        try:
            async with aclosing(self._attempts()) as chunks:
                async for chunk in chunks:
                    await write(chunk)
            complete()
        except BaseException as error:
            known = isinstance(error, CodedCacheError)
            reason = str(error) if known else f"User {self._ticket.user} gave up: {error!r}."
            if not self._ended:
                with suppress(CodedCacheError):
                    await self._report(CodedCacheError(reason), final=True)
            raise
        else:
            # The file is here and verified, whether or not the coordinator is.
            with suppress(CodedCacheError):
                await self._report(None)
            log.info("User %d received %r.", self._ticket.user, self._ticket.file.name)
        finally:
            del self._site.progress[self._ticket.id]

    async def _attempts(self) -> AsyncGenerator[memoryview, None]:
        """The coordinator decides when to stop trying."""
        while True:
            path = f"/requests/{self._ticket.id}/assignment"
            reply = await self._site.ask("GET", path, waits=_PLANNING_WAITS)
            try:
                with blaming_the_plan():
                    attempt = self._attempt(Assignment.model_validate_json(reply))
                    async with aclosing(attempt) as chunks:
                        async for chunk in chunks:
                            yield chunk
                return
            except CodedCacheError as error:
                log.warning("%s", error)
                if problem := (await self._report(error)).problem:
                    self._ended = True
                    raise problem.exception() from error

    async def _attempt(self, assignment: Assignment) -> AsyncGenerator[memoryview, None]:
        site, plan = self._site, assignment.plan
        working_on(assignment.job)
        check_plan(plan)
        receiver = Receiver(plan, assignment.request)
        cache = site.caches[self._ticket.user]
        readers: dict[tuple[int, Unit], UnitReader] = {}
        self._verifier.begin(assignment.checksums)
        fetcher = site.fetcher(plan.store, assignment.job)
        self._fetchers.append(fetcher)
        if 0 in plan.legs and assignment.request == plan.legs[0].wants[0].requests[0]:
            site.member.background.start(fetcher.announce(plan.openers, *plan.opening))

        def read(leg: Leg, unit: Unit, first: int, out: Bytes) -> None:
            key = id(leg), unit
            if key not in readers:
                readers[key] = cache.reader(plan.store, assignment.objects, leg, unit, len(out))
            readers[key].read(first, out)

        def decode(stripe: Stripe, payloads: list[Payload]) -> list[memoryview]:
            decoded = receiver.decode(stripe, payloads, read)
            try:
                return self._verifier.feed(stripe.offset, decoded)
            except CacheError:
                # A unit that was filled from damaged bundles passes its own checksums.
                cache.drop([reader.name for reader in readers.values()])
                raise

        def stripes() -> Iterator[Stripe]:
            every = receiver.stripes()
            yield from islice(every, 1)
            # By now the first stripe is on its way.
            receiver.prepare()
            yield from every

        fetched = fetcher.ahead(site.computed(stripes()), lambda s: s.fetches)
        async with aclosing(fetched):
            async for stripe, payloads in fetched:
                for verified in await site.compute(partial(decode, stripe, payloads)):
                    site.progress[self._ticket.id] += len(verified)
                    yield verified
        self._verifier.finish()

    async def _report(self, error: CodedCacheError | None, *, final: bool = False) -> Verdict:
        outcome = Outcome(
            reached=self._verifier.reached,
            received_bytes=sum(fetcher.received for fetcher in self._fetchers),
            problem=Problem.of(error) if error else None,
            final=final,
        )
        reply = await self._site.ask("POST", f"/requests/{self._ticket.id}/outcome", outcome)
        return parse_answer(Verdict, reply, COORDINATOR)
