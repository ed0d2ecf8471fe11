"""Having each server read all that it holds, once in each period.

One such reading of one server is a *pass*.
"""

import asyncio
import time
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter

from codedcache.errors import CodedCacheError
from codedcache.web.logs import log
from codedcache.wire.api import Activity
from codedcache_coordinator.backoff import Backoff
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database, setting_facts
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.repair import Repair

_LONGEST_PAUSE = 600
"""The most seconds between two tries of a server that keeps failing."""


class Scrubbing:
    """The duty to scrub. The row that each pass has reached is stored, so a restart resumes it.

    A server rests for as long as each batch took, which leaves its disk free half of the time.
    """

    def __init__(
        self,
        days: float,
        database: Database,
        catalogue: Catalogue,
        nodes: Nodes,
        janitor: Janitor,
        repair: Repair,
        activities: Activities,
        metrics: CollectorRegistry,
    ) -> None:
        self._period, self._database, self._catalogue = 86400 * days, database, catalogue
        self._nodes, self._janitor, self._repair = nodes, janitor, repair
        self._activities, self._backoff = activities, Backoff(_LONGEST_PAUSE)
        self.servers = range(catalogue.store.servers)
        stored = database.load_fact("scrubs") or {}
        self._next: dict[str, int] = stored.get("next", {})
        """By server, the row at which its unfinished pass goes on."""
        self._ended: dict[str, float] = stored.get("ended", {})
        """By server, when its last pass ended, in seconds since 1970."""
        self._counter = Counter("codedcache_scrubbed_bytes", "Read by upkeep.", registry=metrics)
        self.problems: dict[str, str] = {}
        """By server, why its pass has stopped, until it is tried again."""
        nodes.on_join.append(self._backoff.forget)

    @property
    def last(self) -> float | None:
        """The time since which every server has ended a pass, or None if one never has."""
        ended = [self._ended.get(name) for name in self._nodes.names]
        return None if None in ended else min(filter(None, ended))

    async def work(self, server: int, allowed: Callable[[], bool]) -> bool:
        """Go on with a server's pass for as long as that is `allowed`, if one is due."""
        name = self._nodes.names[server]
        # A clock that was wrong when the last pass ended must not put the next one off.
        due = name in self._next or not 0 <= time.time() - self._ended.get(name, 0) < self._period
        if not (due and allowed() and self._nodes.up(name) and self._backoff.ready(name)):
            return False
        self.problems.pop(name, None)
        try:
            await self._continue_pass(server, allowed)
            self._backoff.forget(name)
        except CodedCacheError as error:
            self.problems[name] = f"Could not scrub server {name}: {error}"
            log.warning("%s", self.problems[name])
            self._backoff.fail(name)
        return True

    async def _continue_pass(self, server: int, allowed: Callable[[], bool]) -> None:
        name, rows = self._nodes.names[server], self._catalogue.rows.values()
        first = self._next.get(name, 0)
        done = sum(o.size for row in rows if row.number < first and (o := row.objects[server]))
        progress = Activity(kind="scrub", done=done, total=self._catalogue.stored_bytes[server])
        with self._activities.showing(lambda: progress):
            for batch in self._repair.batches(server, first):
                began, size = time.monotonic(), sum(stored.size for stored in batch.values())
                await self._repair.check(server, batch, upkeep=True)
                progress.done += size
                self._counter.inc(size)
                self._next[name] = max(row.number for row in batch) + 1
                self._save()
                await asyncio.sleep(time.monotonic() - began)
                if not allowed():
                    return
            await self._janitor.sweep(server, verify=True)
        self._next.pop(name, None)
        self._ended[name] = time.time()
        self._save()

    def _save(self) -> None:
        facts = {"scrubs": {"next": self._next, "ended": self._ended}}
        self._database.commit_soon(setting_facts(facts))
