"""The numbers of the users whose owners have given them names."""

import asyncio

from codedcache.errors import ConflictError, TooLargeError
from codedcache.limits import MAX_USERS
from codedcache.wire.nodes import Heartbeat, users_named
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.database import Database, setting_facts
from codedcache_coordinator.records.segment_log import SegmentLog

_FACT = "roster"


class Roster:
    """Gives each name the lowest number that no user has, and the same one whenever it asks again.

    A node keeps its number itself, so a roster that was lost fills again from the heartbeats.
    """

    def __init__(self, database: Database, segment_log: SegmentLog, nodes: Nodes) -> None:
        self._database, self._log, self._nodes = database, segment_log, nodes
        self._numbers: dict[str, int] = database.load_fact(_FACT) or {}
        self._enrolling = asyncio.Lock()
        nodes.on_beat.append(self._hear)

    async def enrol(self, label: str) -> int:
        nodes = self._nodes
        await nodes.expect(map(str, range(1, MAX_USERS)))
        async with self._enrolling:
            if (number := self._numbers.get(label)) and nodes.up(str(number)):
                raise ConflictError(
                    f"A user called {label!r} is already running at {nodes.url(str(number))}; stop "
                    "that one first, or give this one another --name."
                )
            number = number or self._free_number()
            await self._database.try_commit(setting_facts({_FACT: self._numbers | {label: number}}))
            self._numbers[label] = number
        return number

    def _free_number(self) -> int:
        """That of a user who is only away is not free, if it is known to hold anything."""
        nodes, taken = self._nodes, {*self._numbers.values(), *self._log.marks}
        taken.update(nodes.users(), map(int, nodes.retired), +self._log.contents.held)
        for number in range(1, MAX_USERS + 1):
            if number not in taken:
                return number
        raise TooLargeError(f"At most {MAX_USERS:,} users may join.")

    def _hear(self, beat: Heartbeat) -> None:
        if beat.role == "user" and beat.label and beat.label not in self._numbers:
            number = users_named(beat.name)[0]
            self._numbers = {label: own for label, own in self._numbers.items() if own != number}
            self._numbers[beat.label] = number
            self._database.commit_soon(setting_facts({_FACT: self._numbers}))
