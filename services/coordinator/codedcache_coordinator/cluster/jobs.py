"""A *job* is work whose bytes the senders count under one id: a delivery, a fill or a heal."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress

from codedcache.errors import CodedCacheError
from codedcache.identity import SenderId, User
from codedcache.web.tasks import all_or_none
from codedcache.wire.api import Traffic
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.servers import Servers

_NEIGHBOUR_SECONDS = 2
"""How long a report waits for a neighbour's count."""
Counts = dict[str, Traffic]
"""By the name of the sender."""


def new_id() -> str:
    return secrets.token_hex(6)


class Job:
    """One job's id, and the senders whose counts are to be collected when it has ended."""

    def __init__(self, servers: Servers, commands: Commands | None = None) -> None:
        self._servers, self._commands, self.id = servers, commands, new_id()
        self.served_by: dict[str, str | None] = {}
        """The boot of each server when it first took part. One that restarts loses its count."""
        self.shared_by: dict[str, str | None] = {}
        """The same for each neighbour."""

    def involve(self, senders: Iterable[SenderId]) -> None:
        for sender in senders:
            if isinstance(sender, User):
                assert self._commands is not None
                self.shared_by.setdefault(str(sender), self._commands.boot(str(sender)))
            else:
                name = self._servers.store.names[sender]
                self.served_by.setdefault(name, self._servers.boot(name))

    async def served(self) -> Counts:
        return (await served(self._servers, [self]))[0]


async def served(servers: Servers, jobs: Sequence[Job]) -> list[Counts]:
    """What every server has sent for each job. Each that took part is asked once."""
    involved = {job.id: job.served_by for job in jobs}
    counted = await _collect(involved, servers.boot, servers.counts)
    return [{name: own.get(name, Traffic()) for name in servers.store.names} for own in counted]


async def shared(commands: Commands, jobs: Sequence[Job]) -> list[Counts]:
    """What each job's neighbours have sent. One that hangs is not waited for."""

    async def counts(user: str, works: Sequence[str]) -> list[Traffic]:
        async with asyncio.timeout(_NEIGHBOUR_SECONDS):
            return (await commands.run("counts", int(user), works)).counts

    counted = await _collect({job.id: job.shared_by for job in jobs}, commands.boot, counts)
    return [{user: own[user] for user in sorted(own, key=int)} for own in counted]


async def _collect(
    involved: dict[str, dict[str, str | None]],
    boot: Callable[[str], str | None],
    ask: Callable[[str, Sequence[str]], Awaitable[list[Traffic]]],
) -> list[Counts]:
    counted = {
        work: {name: Traffic(complete=False) for name in boots} for work, boots in involved.items()
    }

    async def collect(name: str) -> None:
        works = [work for work in involved if name in involved[work]]
        with suppress(CodedCacheError, TimeoutError):
            for work, sent in zip(works, await ask(name, works), strict=False):
                sent.complete = involved[work][name] == boot(name)
                counted[work][name] = sent

    await all_or_none(map(collect, filter(boot, set[str]().union(*involved.values()))))
    return list(counted.values())
