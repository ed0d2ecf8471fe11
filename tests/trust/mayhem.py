"""The faults of a chaos run, and which operations each of them may fail."""

import threading
import time
from contextlib import ExitStack, nullcontext, suppress

from codedcache.errors import CodedCacheError
from tests.cluster.harness import eventually
from tests.trust import disks
from tests.trust.audit import shard_paths
from tests.trust.faults import DAMAGES, at_step, checksums_of, flip, paused, revive, wipe
from tests.trust.model import USERS

PATIENCE = 4
CHANGE_STEPS = ["/update ", "GET /v1/objects/", "POST /v1/rows", "POST /v1/discard"]
SENDING_STEPS = ["PUT /v1/jobs/", "GET /v1/bundles/", "GET /v1/pieces/", "GET /v1/counts"]
HINDRANCES = ["full disk", "read-only disk", "hung disk", "pause", "partition"]
EVERYTHING = {"change", "deliver", "get"}


class Mayhem:
    def __init__(self, model):
        self.model, self.cluster, self.chance = model, model.cluster, model.chance
        self.faults, self._placed, self._hindrances = 0, True, []

    def run(self, faults):
        model, chance = self.model, self.chance
        for _ in range(5):
            model.put()
        order = chance.choice([{"t": 1}, {"t": 2}, {"cache": "20%"}, {"cache": "50%"}])
        model.client.place(users=len(USERS), **order)
        for _ in range(20 * faults):
            if self.faults >= faults:
                break
            if len(model.hurt) >= self.cluster.store.parity and chance.random() < 0.6:
                model.await_upkeep()
            if self._placed and chance.random() < 0.1:
                model.await_upkeep()
                model.await_placement()
            others = [self.kill, self.kill, self.damage, self.damage_cache]
            others += [self.cut_line] * 3 if model.site else []
            if chance.random() < 0.4:
                model.begin_reads()
            chance.choice([*others, *[self.strike] * 5, *[self.hinder] * 3])()
            model.finish_reads()
        assert self.faults >= faults
        model.await_upkeep()
        if self._placed:
            model.await_placement()
        for name in model.files:
            model.get(name)

    def kill(self):
        if (victim := self._victim()) is None:
            return
        if self.chance.random() < 0.5 and victim != "coordinator":
            self._count("lost folder", victim)
            wipe(self.cluster, victim)
        elif victim == "coordinator" and self.chance.random() < 0.3:
            self._lose_the_catalogue()
        else:
            self._count("kill", victim)
            self.cluster.kill(victim)
        if victim not in self.model.servers or self.chance.random() < 0.5:
            revive(self.cluster)
        self._work()

    def strike(self):
        """Kill a node in the middle of some work, if that comes to the chosen step."""
        model = self.model
        operation, steps = self.chance.choice(
            [
                (model.put, ["POST /v1/uploads/", *CHANGE_STEPS]),
                (model.remove, CHANGE_STEPS),
                (model.sync, ["POST /v1/uploads/", *CHANGE_STEPS]),
                (model.group, ["POST /v1/uploads/", *CHANGE_STEPS]),
                (model.copy, CHANGE_STEPS),
                (model.rename, ["POST /v1/rows"]),
                (model.deliver, SENDING_STEPS),
                (model.stream, SENDING_STEPS),
                (self.healing, ["/rebuild ", "GET /v1/objects/", "POST /v1/scrub"]),
            ]
        )
        node, marker = self.chance.choice(model.servers), self.chance.choice(steps)
        if (victim := self._victim()) is None:
            return
        before = self.faults

        def kill():
            model.excuses = {"change"} if victim in model.servers else EVERYTHING
            self._count(f"kill during {operation.__name__}", victim)
            self.cluster.kill(victim)
            if victim in ("relay", "site"):
                self.cluster.start(victim, wait=False)

        model.ambush = lambda: at_step(self.cluster, node, marker, kill)
        operation()
        model.ambush = nullcontext
        if self.faults > before:
            revive(self.cluster)
            model.excuses = set()
            self._work()

    def healing(self):
        """Give upkeep something to do, and watch it for a moment."""
        servers = sorted(self.model.hurt & self.cluster.processes.keys())
        with self.model.ambush() as reached:
            for (_, server), path in shard_paths(self.cluster).items():
                if server in servers[:1]:
                    path.unlink(missing_ok=True)
            reached.wait(1.5 if servers else 0)

    def hinder(self):
        """Work while a node is hindered. A server stays so for longer than any work may wait."""
        model = self.model
        self._hindrances = self._hindrances or self.chance.sample(HINDRANCES, len(HINDRANCES))
        kind, victim = self._hindrances[-1], self._victim()
        # SQLite keeps its file open for writing, so the kernel would refuse.
        if victim is None or (kind == "read-only disk" and victim in ("coordinator", "site")):
            return
        self._hindrances.pop()
        self._count(kind, victim)
        model.excuses = self._excuses(kind, victim)
        lasting = victim in model.servers and (kind != "pause" or self.chance.random() < 0.5)
        seconds, turn = (
            120 if lasting else self.chance.uniform(0.2, 1.5 * PATIENCE),
            threading.Lock(),
        )
        with ExitStack() as fault:

            def relieve():
                with turn:
                    fault.close()

            fault.enter_context(self._hindrance(kind, victim))
            model.relieve, timer = relieve, threading.Timer(seconds, relieve)
            timer.start()
            try:
                self._work()
                assert timer.is_alive() or not lasting, "the work waited for the server"
            finally:
                timer.cancel()
                relieve()
        revive(self.cluster)
        if victim not in model.servers:
            eventually(self._untroubled)
        model.excuses = set()

    def cut_line(self):
        """Lose every packet between the site and the origin, for a moment or until it is noticed.

        Reads under way must outlast the first kind. During the second the origin takes a change,
        and the site may restart.
        """
        model, cluster, brief = self.model, self.cluster, self.chance.random() < 0.5
        revive(cluster)
        model.await_copy()
        self._count("cut line", None)
        with cluster.network.cut("site", ["coordinator", *model.servers]):
            if brief:
                time.sleep(self.chance.uniform(0.2, PATIENCE / 2))
            else:
                model.excuse_readers()
                eventually(lambda: not model.serving.status().sites[0].up)
                listed, site, model.site = model.files, model.site, None
                model.put()
                model.site = site
                if self.chance.random() < 0.3:
                    self._restart_site()
                model.read_while_cut_off(listed)
        restored = time.time()
        model.finish_reads()

        def heard_again():
            """A site that is up may merely not have noticed the cut yet."""
            (site,) = model.serving.status().sites
            return site.up and site.last_heard > restored

        eventually(heard_again)
        model.await_copy()
        self._work()

    def _restart_site(self):
        def serving():
            with suppress(CodedCacheError):
                return sum(node.up for node in self.model.serving.status().sites[0].nodes) == len(
                    USERS
                )

        self.cluster.kill("site")
        self.cluster.start("site", wait=False)
        eventually(serving)

    def damage(self):
        server, kind = self._victim(self.model.servers), self.chance.choice(sorted(DAMAGES))
        shards = [path for (_, s), path in sorted(shard_paths(self.cluster).items()) if s == server]
        sound = [p for p in shards if p.exists() and checksums_of(p).exists() and p.stat().st_size]
        if sound:
            path = self.chance.choice(sound)
            self._count(kind, server)
            DAMAGES[kind](path, self.chance.randrange(path.stat().st_size))
            self._work()

    def damage_cache(self):
        units = sorted(self.cluster.user_folder(self.chance.choice(USERS)).glob("cache/*"))
        for path in self.chance.sample(units, min(len(units), 3)):
            # A refill may be dropping it just now.
            with suppress(FileNotFoundError):
                flip(path, self.chance.randrange(path.stat().st_size))
        if units:
            self._count("damaged cache", None)
            self._work()

    def _work(self):
        model = self.model
        changes = model.put, model.sync, model.remove, model.copy, model.group, model.rename
        self.chance.choice([*changes, model.get, model.stream])()
        model.deliver()

    def _hindrance(self, kind, victim):
        if kind == "pause":
            return paused(self.cluster, victim)
        if kind == "partition":
            others = sorted(self.cluster.roles.keys() - {victim})
            count = self.chance.choice([1, 2, len(others)])
            return self.cluster.network.cut(victim, self.chance.sample(others, count))
        return disks.FAULTS[kind.removesuffix(" disk")](self.cluster.folder / victim)

    def _excuses(self, kind, victim):
        if victim in self.model.servers:
            # A server that both parities cannot reach, but the coordinator can, is not away.
            return {"change"} if kind == "partition" else set()
        if not kind.endswith("disk"):
            return EVERYTHING
        return {"coordinator": {"change"}, "relay": set(), "site": set()}.get(victim, {"deliver"})

    def _untroubled(self):
        status = self.model.client.status()
        nodes = [*status.nodes, *(node for site in status.sites for node in site.nodes)]
        notes = [status.problem, *(n.problem for n in nodes if n.role != "storage")]
        notes += [site.problem for site in status.sites]
        return not any("disk" in (note or "") for note in notes)

    def _lose_the_catalogue(self):
        """The placement and its settings are lost too, so the cluster goes on without caches."""
        self.model.await_upkeep()
        self._count("lost catalogue", None)
        wipe(self.cluster, "coordinator")
        self.cluster.start("coordinator")
        eventually(lambda: all(node.url for node in self.model.client.status().nodes))
        self.model.client.recover()
        self._placed = False

    def _victim(self, candidates=None):
        """A node that can be harmed without passing what the parity covers."""
        hurt, servers = self.model.hurt, self.model.servers
        if len(hurt) > self.cluster.store.parity:
            self.model.await_upkeep()
        spare = len(hurt) < self.cluster.store.parity
        choices = [
            name
            for name in candidates or self.cluster.roles
            if name in self.cluster.processes and (spare or name in hurt or name not in servers)
        ]
        return self.chance.choice(choices) if choices else None

    def _count(self, kind, victim):
        self.faults += 1
        self.model.tally[f"fault: {kind}"] += 1
        if victim in self.model.servers:
            self.model.hurt.add(victim)
        elif victim and not kind.endswith("disk"):
            self.model.excuse_readers()
        self.model.note(f"{kind} at {victim}")
