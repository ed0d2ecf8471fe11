"""Having users fetch their parts of the placement, around the servers that are lost."""

from collections import defaultdict
from collections.abc import Collection

from codedcache.coding.placement import Placement
from codedcache.errors import CodedCacheError, NotFoundError, UnavailableError
from codedcache.planning.placing import still_valid
from codedcache.plans.senders import Neighbour
from codedcache.web.logs import working_on
from codedcache.web.tasks import each
from codedcache.wire.api import Activity, Traffic
from codedcache.wire.jobs import FillJob
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.blame import Blame
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.jobs import Job
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import SegmentLog

_SLOWEST_LENDER = 1e6 / 8 * 0.9
"""A neighbour that shares less than about 1 Mbit/s would hold up a fill, and all behind it."""


def homes_of(placement: Placement) -> set[int]:
    """The data servers of whose shards a placement caches anything."""
    spans = (span for layer in placement.layers if layer.pattern.t for span in layer.spans)
    return {home for span in spans for home, size in enumerate(span.sizes) if size}


class Fills:
    """Carries out the placement: it has each user fill its cache.

    A user that meets a server's fault tries again without that shard or that server. Each retry
    does without one more, so the tries come to an end.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        neighbours: Neighbours,
        commands: Commands,
        servers: Servers,
        activities: Activities,
    ) -> None:
        self._catalogue, self._store, self._log = catalogue, catalogue.store, segment_log
        self._nodes, self._neighbours, self._commands = nodes, neighbours, commands
        self._servers, self._activities = servers, activities
        self._blame = Blame(segment_log, neighbours, servers)
        self._jobs: dict[str, dict[int, FillJob]] = {}
        """By id, and then by user."""

    def job(self, identifier: str, user: int) -> FillJob:
        """What a user is to fetch, which its node asks for when it is told to fill."""
        if user not in self._jobs.get(identifier, ()):
            raise NotFoundError(f"No placement {identifier} is under way for user {user}.")
        return self._jobs[identifier][user]

    def lenders(self, users: list[int]) -> dict[int, tuple[Neighbour, ...]]:
        """For each of the users that are to be filled, the neighbours that it may fill from."""
        barred, known = self._neighbours.resting().union(users), self._nodes.known
        sites = {
            site: tuple(n for n in near if n.user not in barred and n.speed >= _SLOWEST_LENDER)
            for site, near in self._neighbours.by_site().items()
        }
        present = (user for user in users if str(user) in known)
        return {user: sites.get(known[str(user)].heartbeat.relay, ()) for user in present}

    async def fill(
        self, users: list[int], each_user: int, *, upkeep: bool
    ) -> tuple[dict[str, Traffic], dict[int, CodedCacheError]]:
        """Fill these users' caches. Returns what the servers sent, and why any users failed.

        `each_user` is the size of a cache in bytes, for the progress bar.
        """
        placement = still_valid(self._log.placement, self._catalogue.versions)
        spans = (span for layer in placement.layers for span in layer.spans)
        rows = {span.row: self._catalogue.versions[span.row] for span in spans}
        objects = {version: row.objects for version, row in rows.items()}
        common = FillJob(
            store=self._store, placement=placement, objects=objects, prune=False, upkeep=upkeep
        )
        job, errors = Job(self._servers), dict[int, CodedCacheError]()
        working_on(job.id)
        finished: set[int] = set()
        avoided: dict[int | None, set[int]] = defaultdict(set)
        """Servers that have failed, by the row in which they did, or under None for all rows."""

        def progress() -> Activity:
            beats = {k: node.heartbeat for k in users if (node := self._nodes.known.get(str(k)))}
            done = sum(
                each_user if user in finished else beat.progress.get(f"{job.id}/{user}", 0)
                for user, beat in beats.items()
            )
            return Activity(kind="placement", done=done, total=each_user * len(users))

        async def attempt(waiting: list[int]) -> list[int]:
            """Fill these users once, and return those for which another attempt could do better."""
            live = set(range(self._store.servers)) - self._servers.down() - avoided[None]
            job.involve(live)
            away = set(range(self._store.servers)) - live
            lost = {v: self._servers.lacking(r, away) | avoided[v] for v, r in rows.items()}
            shared = {
                "lost": {v: tuple(own) for v, own in lost.items() if own},
                "users": len(waiting),
            }
            lenders = self.lenders(waiting)

            async def fill_one(user: int) -> None:
                own = common.model_copy(update=shared | {"neighbours": lenders.get(user, ())})
                await self._fill_user(job.id, user, own)
                finished.add(user)

            again = []
            for user, error in zip(waiting, await each(map(fill_one, waiting)), strict=True):
                errors.pop(user, None)
                if error:
                    errors[user] = error
                if error and error.node != str(user):
                    server = self._blame.note(user, error).sender
                    if isinstance(server, int) and server not in lost.get(error.row or 0, away):
                        avoided[error.row if error.row in rows else None].add(server)
                        again.append(user)
            return again

        held = (stored for shards in objects.values() for stored in shards)
        with self._servers.holding(held), self._activities.showing(progress):
            self._jobs[job.id], waiting = {}, users
            try:
                while waiting:
                    waiting = await attempt(waiting)
            finally:
                del self._jobs[job.id]
                servers = await job.served()
        return servers, errors

    async def _fill_user(self, identifier: str, user: int, job: FillJob) -> None:
        """Have one user fill its cache, and note in the segment log how that ended."""
        if problem := self._nodes.problem(str(user)):
            raise UnavailableError(f"User {user} is down. {problem}")
        renew: Collection[int] = self._neighbours.distrusted.pop(user, ())
        # Units of changed rows may serve the next placement, so only a new one drops them.
        job.renew, job.prune = tuple(renew), user not in self._log.holdings
        self._jobs[identifier][user] = job
        boot, held = self._commands.boot(str(user)), self._log.holds(user)
        try:
            state = await self._commands.run("fill", user, [identifier])
        except CodedCacheError as error:
            if renew and error.node == str(user):
                self._neighbours.distrusted.setdefault(user, set()).update(renew)
            # A node that went away has said nothing of its cache. It is checked when it is back.
            if self._log.holds(user) and self._commands.boot(str(user)) == boot:
                self._log.note(user, None)
            raise
        # Damage that was reported meanwhile may be in units that the fill had passed.
        if held == self._log.holds(user) and user not in self._neighbours.distrusted:
            self._log.note(user, state.cache_bytes)
