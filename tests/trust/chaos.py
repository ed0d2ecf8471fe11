"""A seeded mix of work, kills and damage, checked against a model of what was acknowledged.

    python -m tests.trust.chaos --faults 200 --seed 1

No more servers than the store has parity are ever dead or damaged at once, so no file may be lost.
The seed fixes the choices; where a kill lands within concurrent work is up to the scheduler.
"""

import argparse
import hashlib
import random
import shutil
import tempfile
from collections import Counter
from contextlib import nullcontext, suppress
from pathlib import Path

from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError
from tests.cluster.harness import eventually
from tests.trust.audit import audit, delivered, shard_paths
from tests.trust.faults import BLOCK, DAMAGES, at_step, checksums_of, cluster_in, flip, revive, wipe

NAMES = [f"folder/file {number}" for number in range(9)]
SIZES = [0, 1, 5000, BLOCK, BLOCK + 1, 100_000, 120_000, 150_000, 200_000, 1_100_000]
USERS = [1, 2, 3]
STORES = [Store(3, 2, code, layout) for layout in ("whole", "striped") for code in ("raid", "msr")]
CHANGE_STEPS = ["/update ", "GET /v1/objects/", "POST /v1/rows", "POST /v1/discard"]
SENDING_STEPS = ["PUT /v1/jobs/", "GET /v1/bundles/", "DELETE /v1/jobs/"]
_FAULTS_PER_STORE = 25


class Chaos:
    def __init__(self, cluster, chance, tally):
        self.cluster, self.client, self.chance, self.tally = cluster, cluster.client, chance, tally
        self.servers = list(cluster.store.names)
        self.files = {}
        """The model: what has been acknowledged."""
        self.hurt = set()
        """Servers that are dead, or have lost something since they were last healed."""
        self.struck = False
        """Whether a node was killed during the present operation."""
        self.faults = 0
        self._ambush = nullcontext

    def run(self, faults):
        for _ in range(5):
            self.put()
        self.place()
        for _ in range(20 * faults):
            if self.faults >= faults:
                break
            if len(self.hurt) == self.cluster.store.parity and self.chance.random() < 0.6:
                self.mend()
            self.chance.choice([self.kill, self.damage, self.damage_cache, *[self.strike] * 4])()
            self.chance.choice([self.put, self.put, self.remove, self.place, self.get])()
            self.deliver()
        assert self.faults >= faults
        self.mend()
        for name in self.files:
            delivered(self.cluster, self.files, {1: name})

    def put(self):
        data = self.chance.randbytes(self.chance.choice(SIZES))
        name = self.chance.choice(NAMES)
        self._change(name, data, lambda: self.client.put(name, data))

    def remove(self):
        if len(self.files) > 3:
            name = self.chance.choice(sorted(self.files))
            self._change(name, None, lambda: self.client.remove(name))

    def place(self):
        order = self.chance.choice([{"t": 1}, {"t": 2}, {"cache": "20%"}, {"cache": "50%"}])
        self._attempt("place", lambda: self.client.place(users=len(USERS), **order), self.hurt)

    def deliver(self):
        requests = {user: self.chance.choice(sorted(self.files)) for user in USERS}
        for user in USERS:
            shutil.rmtree(self.cluster.user_folder(user) / "downloads", ignore_errors=True)
        report = self._attempt("deliver", lambda: self.client.deliver(requests))
        for user, name in requests.items():
            outcome = report and report.users[str(user)]
            saved = self.cluster.user_folder(user) / "downloads" / name
            if outcome and not outcome.verified:
                bystanders = self.cluster.roles.keys() - self.servers
                assert bystanders - self.cluster.processes.keys(), (outcome.error, outcome.retries)
            if saved.exists() or (outcome and outcome.verified):
                self._compare(saved, name)

    def get(self):
        name, target = self.chance.choice(sorted(self.files)), self.cluster.folder / "got"
        user = self.chance.choice(USERS)
        target.unlink(missing_ok=True)
        self.client.get(name, target, user=user)
        self._compare(target, name)

    def kill(self):
        if (victim := self._victim()) is None:
            return
        if self.chance.random() < 0.5 and victim != "coordinator":
            wipe(self.cluster, victim)
            self._count("lost folder", victim)
        elif victim == "coordinator" and not self.hurt:
            self._lose_the_catalogue()
        else:
            self.cluster.kill(victim)
            self._count("kill", victim)
        if victim not in self.servers or self.chance.random() < 0.5:
            revive(self.cluster)

    def strike(self):
        """Kill a node in the middle of an operation, if that comes to the chosen step."""
        operation, steps = self.chance.choice(
            [
                (self.put, ["POST /v1/uploads/", *CHANGE_STEPS]),
                (self.remove, CHANGE_STEPS),
                (self.place, SENDING_STEPS),
                (self.deliver, SENDING_STEPS),
                (self._heal_one, ["/rebuild ", "GET /v1/objects/"]),
            ]
        )
        node, marker = self.chance.choice(self.servers), self.chance.choice(steps)
        if (victim := self._victim()) is None:
            return

        def kill():
            self.struck = True
            self._count(f"kill during {operation.__name__.strip('_')}", victim)
            self.cluster.kill(victim)
            if victim == "relay":
                self.cluster.start("relay", wait=False)

        self._ambush = lambda: at_step(self.cluster, node, marker, kill)
        operation()
        self._ambush = nullcontext
        if self.struck:
            self.struck = False
            revive(self.cluster)

    def damage(self):
        server, kind = self._victim(self.servers), self.chance.choice(sorted(DAMAGES))
        shards = [path for (_, s), path in sorted(shard_paths(self.cluster).items()) if s == server]
        sound = [p for p in shards if p.exists() and p.stat().st_size and checksums_of(p).exists()]
        if sound:
            path = self.chance.choice(sound)
            DAMAGES[kind](path, self.chance.randrange(path.stat().st_size))
            self._count(kind, server)

    def damage_cache(self):
        units = sorted(self.cluster.user_folder(self.chance.choice(USERS)).glob("cache/*"))
        for path in self.chance.sample(units, min(len(units), 3)):
            # A refill may be dropping it just now.
            with suppress(FileNotFoundError):
                flip(path, self.chance.randrange(path.stat().st_size))
        if units:
            self._count("damaged cache", None)

    def mend(self):
        """Heal, and then check every disk against the model."""
        revive(self.cluster)
        assert {damage.server for damage in self.client.scrub().damage} <= self.hurt
        for server in sorted(self.hurt):
            assert not self.client.heal(server).lost
        self.hurt.clear()
        report = self.client.scrub()
        assert not report.damage
        assert not report.unchecked
        audit(self.cluster, self.files)
        self.tally["audits"] += 1

    def _heal_one(self):
        server = self.chance.choice(sorted(self.hurt) or self.servers)
        self._attempt("heal", lambda: self.client.heal(server), self.hurt)

    def _lose_the_catalogue(self):
        audit(self.cluster, self.files)
        wipe(self.cluster, "coordinator")
        self.cluster.start("coordinator")
        eventually(lambda: all(node.url for node in self.client.status().nodes))
        self.client.recover()
        self._count("lost catalogue", None)

    def _change(self, name, data, operation):
        """An acknowledged change holds. After any other, the file is its old self or its new."""
        acknowledged = self._attempt("change", lambda: operation() or True, self.hurt)
        if "coordinator" not in self.cluster.processes:
            self.cluster.start("coordinator")
        changed = {
            key: value for key, value in (self.files | {name: data}).items() if value is not None
        }
        listed = {file.name: file.sha256 for file in self.client.files()}
        if acknowledged or listed != _hashes(self.files):
            self.files = changed
        assert listed == _hashes(self.files)

    def _attempt(self, kind, operation, excuse=None):
        """The operation's result; or None if it failed, for which there must be an excuse."""
        try:
            with self._ambush():
                result = operation()
        except CodedCacheError:
            excused = "coordinator" not in self.cluster.processes if excuse is None else excuse
            if not (excused or (self.struck and excuse is not None)):
                raise
            self.tally[f"{kind} failed"] += 1
            return None
        self.tally[f"{kind} done"] += 1
        return result

    def _victim(self, candidates=None):
        """A node that can be harmed without passing what the parity covers."""
        spare = len(self.hurt) < self.cluster.store.parity
        choices = [
            name
            for name in candidates or self.cluster.roles
            if name in self.cluster.processes
            and (spare or name in self.hurt or name not in self.servers)
        ]
        return self.chance.choice(choices) if choices else None

    def _count(self, kind, victim):
        self.faults += 1
        self.tally[f"fault: {kind}"] += 1
        if victim in self.servers:
            self.hurt.add(victim)

    def _compare(self, path, name):
        same = path.read_bytes() == self.files[name]
        assert same, f"wrong bytes for {name}"
        self.tally["files compared"] += 1


def _hashes(files):
    return {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}


def run(folder, faults, seed):
    """Spread the faults over clusters of each code and layout. Returns a count of what happened."""
    chance, tally = random.Random(seed), Counter()
    for number, done in enumerate(range(0, faults, _FAULTS_PER_STORE)):
        store = STORES[(seed + number) % len(STORES)]
        place = folder / str(number)
        options = {"proxied": store.names, "node_options": {"coordinator": {"window": 0}}}
        with cluster_in(place, store, ["1-2", "3"], **options) as cluster:
            Chaos(cluster, chance, tally).run(min(_FAULTS_PER_STORE, faults - done))
            for node in cluster.roles:
                assert "Traceback" not in cluster.log(node), f"see the log of {node} in {place}"
        shutil.rmtree(place)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="codedcache-chaos-"))
    print(f"Working in {folder}, which is kept if a check fails.", flush=True)
    for what, count in sorted(run(folder, options.faults, options.seed).items()):
        print(f"{count:6} {what}")
    folder.rmdir()
    print(f"{options.faults} faults with seed {options.seed}: no lost file and no wrong byte.")


if __name__ == "__main__":
    main()
