"""Carrying out one job on a user's cache. It fetches only the stripes that the cache lacks."""

from collections import defaultdict
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from functools import partial
from typing import NamedTuple

from codedcache.coding.ndarrays import Bytes
from codedcache.coding.placement import Shard
from codedcache.execution.filling import Filler
from codedcache.execution.inputs import Payload
from codedcache.web.logs import log
from codedcache.web.tasks import all_or_none
from codedcache.wire.jobs import Errand, FillJob
from codedcache.wire.nodes import FILL, Result
from codedcache_user.fetching.fetcher import Source, Wanted
from codedcache_user.fills import stock
from codedcache_user.fills.borrower import STRIPES_AHEAD, Borrower
from codedcache_user.fills.reader import read_into
from codedcache_user.fills.stock import Run
from codedcache_user.node import UserNode, return_freed_memory
from codedcache_user.storage.budget import Reservation

_Errands = Sequence[tuple[Errand, list[Run]]]


class _Part(NamedTuple):
    """One stripe of a cache unit, with what must be fetched for it."""

    run: Run
    stripe: int
    wanted: list[Wanted]
    shards: list[Shard]
    """The shard of each that is wanted, unless it is borrowed."""
    borrower: Borrower | None = None
    inherited: Bytes | None = None
    """Its symbols, if the cache has them from an earlier version."""


async def fill(node: UserNode, user: int, identifier: str) -> Result:
    """Carry out the job that the coordinator has for a user under `identifier`."""
    job = FillJob.model_validate_json(await node.ask("GET", f"/fills/{identifier}?user={user}"))
    cache, disk, present = node.caches[user], node.member.disk, ""
    if job.page:
        present, unwanted = await disk.reading.compute(partial(stock.check, cache, job, job.page))
    else:
        unwanted = await disk.reading.compute(partial(stock.unwanted, cache, job))
    # Dropping comes first, so that the cache never exceeds its size.
    if unwanted:
        await disk.writing.compute(partial(cache.drop, unwanted))
    errands = await disk.reading.compute(partial(stock.lacking, cache, job))
    size = sum(run.unit.bytes_in(run.stripes) for _, runs in errands for run in runs)
    async with node.budget.reserving(size, counted=False) as reservation:
        received = await _Fetching(node, user, job, reservation).run(errands)
    # From now on the node must not join another cluster, such as a coordinator's that was wiped.
    await node.look()
    return_freed_memory()
    log.info("User %d fetched %d bytes for its cache.", user, received)
    return Result(present=present)


class _Fetching:
    """The fetches of one job."""

    def __init__(self, node: UserNode, user: int, job: FillJob, reservation: Reservation) -> None:
        self._node, self._user, self._job, self._reservation = node, user, job, reservation
        self._source = Source(job.store, job.objects, {FILL: job.id}, edition=job.edition)
        self._filler, self._fetcher = Filler(job.store, user, job.lost), node.fetcher()

    async def run(self, errands: _Errands) -> int:
        """Returns the bytes that it has received."""
        read = 0
        # Each data server's files go by themselves, so that all the uplinks are busy at once.
        by_home: dict[int, list[tuple[Errand, Run]]] = defaultdict(list)
        for errand, runs in errands:
            if errand.file:
                read += await read_into(self._node, self._user, errand.file, runs, self._write)
                continue
            for run in runs:
                by_home[run.unit.unit[0].home].append((errand, run))
        borrows = any(errand.way == "borrow" for errand, _ in errands)
        streams = max(len(by_home), STRIPES_AHEAD * borrows)
        await all_or_none(self._fetch(own, streams) for own in by_home.values())
        return read + self._fetcher.received

    async def _fetch(self, runs: Sequence[tuple[Errand, Run]], streams: int) -> None:
        fetched = self._fetcher.ahead(self._parts(runs), lambda part: part.wanted, streams)
        async with aclosing(fetched):
            async for part, payloads in fetched:
                if part.inherited is not None:
                    symbols = part.inherited
                elif part.borrower:
                    which = part.run.unit, part.stripe, payloads
                    symbols = await part.borrower.symbols(*which, self._fetcher)
                else:
                    symbols = await self._node.compute(partial(self._compute, part, payloads))
                await self._write(part.run, part.stripe, symbols)

    async def _parts(self, runs: Sequence[tuple[Errand, Run]]) -> AsyncGenerator[_Part, None]:
        for errand, run in runs:
            near = errand.neighbours, self._user, self._node.patience
            borrower = Borrower(self._source, self._job, *near)
            borrows = errand.way == "borrow" and borrower.can_fill(run.unit)
            for stripe in run.stripes:
                if borrows:
                    yield _Part(run, stripe, borrower.wanted(run.unit, stripe), [], borrower)
                    continue
                if (symbols := await self._inherited(errand, run, stripe)) is not None:
                    yield _Part(run, stripe, [], [], inherited=symbols)
                    continue
                fetches = self._filler.fetches(run.unit, stripe, alone=errand.way != "together")
                yield _Part(
                    run, stripe, list(map(self._source.wanted, fetches.values())), [*fetches]
                )

    async def _inherited(self, errand: Errand, run: Run, stripe: int) -> Bytes | None:
        if not errand.earlier:
            return None
        which = self._node.caches[self._user], self._job, errand.earlier, run, stripe
        return await self._node.member.disk.reading.compute(partial(stock.inherited, *which))

    def _compute(self, part: _Part, payloads: list[Payload]) -> Bytes:
        by_shard = dict(zip(part.shards, payloads, strict=True))
        return self._filler.symbols(part.run.unit, part.stripe, by_shard).copy()

    async def _write(self, run: Run, stripe: int, symbols: Bytes) -> None:
        write = partial(self._node.caches[self._user].write, run.name, run.unit, stripe, symbols)
        await self._node.member.disk.writing.run(write)
        self._reservation.left -= run.unit.bytes_in(range(stripe, stripe + 1))
