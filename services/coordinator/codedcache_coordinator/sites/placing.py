"""Having every site carry out the operator's `place`.

The order is part of the origin's state, and is not a call. So a site that is cut off, or that joins
later, carries it out when it hears of it.
"""

import asyncio
import time
from contextlib import suppress

from codedcache.errors import NotFoundError, UsageError
from codedcache.wire.api import PlacementOrder, PlacementReport, Traffic
from codedcache.wire.sites import PlaceOrder
from codedcache_coordinator.caching.placing import Placing
from codedcache_coordinator.cluster.jobs import new_id
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.database import Database, setting_facts
from codedcache_coordinator.sites.register import Sites

_FACT = "place_order"
_LOOK_SECONDS = 0.05


class PlacingEverywhere:
    """Places for the coordinator's own users, if it has any, and then at every site."""

    def __init__(self, database: Database, nodes: Nodes, own: Placing, sites: Sites) -> None:
        self._database, self._nodes = database, nodes
        self._own, self._sites, self._lock = own, sites, asyncio.Lock()
        saved = database.load_fact(_FACT)
        self.latest = PlaceOrder.model_validate(saved) if saved else None

    async def place(self, order: PlacementOrder) -> PlacementReport:
        began, own = time.monotonic(), None
        await self._nodes.expect(self._nodes.names)
        if not self._sites.known or self._nodes.users():
            own = await self._own.place(order)
        else:
            self._own.check(order)
        async with self._lock:
            before, identifier = self.latest, own.id if own else new_id()
            await self._announce(PlaceOrder(id=identifier, order=order))
            sites = self._sites.known.values()
            while any(
                self._sites.up(s) and not (s.placed and s.placed.id == identifier) for s in sites
            ):
                await asyncio.sleep(_LOOK_SECONDS)
            answers = [s.placed for s in sites if s.placed and s.placed.id == identifier]
            errors = [placed.problem.exception() for placed in answers if placed.problem]
            if errors and not own and len(errors) == len(answers):
                # An order that is itself at fault must not be given to the sites that are away.
                if isinstance(errors[0], UsageError):
                    await self._announce(before)
                raise errors[0]
            report = self._gathered(own, outcome=True)
        return report.model_copy(update={"seconds": time.monotonic() - began})

    async def report(self) -> PlacementReport:
        if self.latest and self._sites.known:
            with suppress(NotFoundError):
                return self._gathered(await self._own.report(), outcome=False)
            return self._gathered(None, outcome=False)
        return await self._own.report()

    async def _announce(self, placing: PlaceOrder | None) -> None:
        await self._database.try_commit(setting_facts({_FACT: placing and placing.model_dump()}))
        self.latest = placing

    def _gathered(self, own: PlacementReport | None, *, outcome: bool) -> PlacementReport:
        """With `outcome`, the report takes in what the sites' fills sent and whom they missed."""
        assert self.latest is not None
        report = own or PlacementReport(id=self.latest.id, users=0, layers=[], cache_bytes={})
        report = report.model_copy(deep=True)
        for name, site in sorted(self._sites.known.items()):
            placed = site.placed if site.placed and site.placed.id == self.latest.id else None
            if placed and placed.report:
                report.sites[name] = placed.report
            if not outcome:
                continue
            if not (placed and placed.report):
                away = "The site is cut off."
                report.missed[name] = placed.problem.detail if placed and placed.problem else away
                continue
            report.missed |= {f"{name}/{user}": why for user, why in placed.report.missed.items()}
            for server, sent in placed.report.servers.items():
                report.servers.setdefault(server, Traffic()).add(sent)
        return report
