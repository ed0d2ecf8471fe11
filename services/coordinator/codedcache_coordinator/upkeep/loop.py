"""When each duty of upkeep may run, and what `status` says of them."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from codedcache.web.tasks import all_or_none
from codedcache.wire.api import UpkeepStatus
from codedcache_coordinator.caching.renewing import Renewing
from codedcache_coordinator.settings import Settings
from codedcache_coordinator.storing.repair import Repair
from codedcache_coordinator.storing.unclaimed import Unclaimed
from codedcache_coordinator.upkeep.healing import Healing
from codedcache_coordinator.upkeep.scrubbing import Scrubbing

_LOOK_SECONDS = 0.25
"""How long a duty that found no work waits before it looks again."""
_Duty = Callable[[], Awaitable[bool]]
"""Does some work, and says whether there was any."""


class Upkeep:
    """The loop that runs the three duties, and decides when each may.

    Healing runs at any hour, once the servers have listed what they hold, which `informed` waits
    for. Placing and scrubbing wait for healing, and for the quiet hours.

    Once work has begun, the nodes slow it down for as long as `busy` says so.
    """

    def __init__(
        self,
        settings: Settings,
        flowing: Callable[[], bool],
        informed: Callable[[], Awaitable[None]],
        repair: Repair,
        healing: Healing,
        scrubbing: Scrubbing,
        renewing: Renewing,
        unclaimed: Unclaimed,
    ) -> None:
        self._settings, self._flowing, self._repair = settings, flowing, repair
        self._informed, self._unclaimed = informed, unclaimed
        self._healing, self._scrubbing, self._renewing = healing, scrubbing, renewing

    def busy(self) -> bool:
        """Whether the nodes are to slow upkeep down, which the answers to heartbeats tell them.

        They are not while an operator's scrub or heal runs, since that may be waiting for upkeep.
        """
        return self._flowing() and not self._repair.commands

    def status(self) -> UpkeepStatus:
        on = self._settings.upkeep == "on"
        return UpkeepStatus(
            on=on,
            healed_bytes=self._healing.healed_bytes,
            last_scrub=self._scrubbing.last,
            placing_awaits=self._obstacle() if on and self._renewing.wanted else None,
            problems=[
                *filter(None, [self._healing.problem, self._renewing.problem]),
                *self._unclaimed.notices(),
            ],
        )

    async def run(self) -> None:
        servers = self._scrubbing.servers
        duties: list[_Duty] = [self._heal, self._place]
        duties += (partial(self._scrubbing.work, server, self._may_scrub) for server in servers)
        await all_or_none(map(_keep_doing, duties))

    async def _heal(self) -> bool:
        await self._informed()
        return not self._repair.commands and await self._healing.work()

    async def _place(self) -> bool:
        return self._renewing.wanted and not self._obstacle() and await self._renewing.work()

    def _may_scrub(self) -> bool:
        return self._settings.policy.quiet and not (self._healing.working or self._repair.commands)

    def _obstacle(self) -> str | None:
        """What placing must wait for, in the words of `status`."""
        return "the end of healing" if self._healing.working else self._renewing.obstacle()


async def _keep_doing(duty: _Duty) -> None:
    while True:
        await asyncio.sleep(0 if await duty() else _LOOK_SECONDS)
