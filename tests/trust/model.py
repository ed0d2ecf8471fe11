"""The work of a chaos run, and the model of what the cluster has acknowledged."""

import hashlib
import io
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, redirect_stderr, suppress
from itertools import starmap
from types import SimpleNamespace

import httpx

from codedcache import SmallFile
from codedcache.errors import CodedCacheError
from codedcache_cli.library import Storing
from codedcache_cli.sources.patterns import Patterns
from codedcache_cli.sources.walk import finding
from codedcache_cli.syncing import sync
from tests.cli.folders import write
from tests.cluster.harness import eventually
from tests.trust.audit import audit, check_shards, checksums_are_right
from tests.trust.faults import BLOCK, revive, whole_again
from tests.trust.readers import Reader

NAMES = [f"folder/file {number}" for number in range(9)]
SIZES = [0, 1, 5000, BLOCK, BLOCK + 1, 100_000, 120_000, 150_000, 200_000, 1_100_000, 2_500_000]
USERS = [1, 2, 3]
SPARE = "/.codedcache/"
"""In the name of a copy that `sync` keeps until a file has its own name."""


class Model:
    """Each operation may fail only if there is an excuse, and none may give a wrong result."""

    def __init__(self, cluster, chance, tally):
        self.cluster, self.client, self.chance, self.tally = cluster, cluster.client, chance, tally
        self.site = "site" if "site" in cluster.roles else None
        self.serving = cluster.at_site() if self.site else cluster.client
        self.servers = list(cluster.store.names)
        self.files = {}
        """What has been acknowledged."""
        self.hurt = set()
        """Servers that have met a fault, or lacked a shard, since the disks were last checked."""
        self.excuses = set()
        """The operations that the present fault may fail: "change", "deliver" and "get"."""
        self.ambush, self.relieve = nullcontext, lambda: None
        """A fault that strikes within the next operation, and the end of the present one."""
        self.readers = []
        """Those that have begun, and have yet to take the rest of their bytes."""
        self.story = []

    def note(self, event):
        self.story.append(f"{time.strftime('%H:%M:%S')} {event}; hurt: {sorted(self.hurt)}")

    def put(self):
        data, name = self._content(), self._name()
        self._change({name: data}, lambda: self.client.put(name, data))

    def copy(self):
        """Store a content that the store has, or a version of it that differs in one block."""
        data, name = self.files[self.chance.choice(sorted(self.files))], self._name()
        label = self.chance.choice(["copy", "edit"])
        if label == "edit":
            name = max(self.files, key=lambda name: len(self.files[name]))
            at = self.chance.randint(0, len(data := self.files[name]))
            data = data[:at] + self.chance.randbytes(9) + data[at + 9 :]
        self._change({name: data}, lambda: self.client.put(name, data), label)

    def group(self):
        """Store several files in one request, of which some are equal."""
        contents = [self._content()[:200_000] for _ in range(3)]
        files = {self._name(): self.chance.choice(contents) for _ in range(4)}

        def store():
            for outcome in self.client.put_many(starmap(SmallFile, files.items())).values():
                if isinstance(outcome, CodedCacheError):
                    raise outcome

        self._change(files, store, "group", together=False)

    def rename(self):
        """Give a file, or the folder that it is in, a name that is free."""
        taken = {name.removesuffix("/inner") for name in self.files}
        if (free := sorted(set(NAMES) - taken)) and (used := sorted(taken.intersection(NAMES))):
            old, new = self.chance.choice(used), self.chance.choice(free)
            inner = "" if old in self.files else "/inner"
            changes = {old + inner: None, new + inner: self.files[old + inner]}
            self._change(changes, lambda: self.client.move(old, new), "rename")

    def remove(self):
        if len(self.files) > 3:
            name = self.chance.choice(sorted(self.files))
            self._change({name: None}, lambda: self.client.remove(name))

    def sync(self):
        """Run `sync --delete` on a folder that differs from the store in a few files."""
        before, wanted, touched = self.files, self._edited(), set()
        folder = self.cluster.folder / "source"
        shutil.rmtree(folder, ignore_errors=True)
        times = {file.name: file.modified for file in self.client.files()}
        for name, data in wanted.items():
            write(folder / name, data, times[name] if before.get(name) is data else time.time())

        def noting(change):
            return lambda name, *more, **given: touched.add(name) or change(name, *more, **given)

        def put_many(files):
            touched.update(file.name for file in files)
            return self.client.put_many(files)

        def switch(order):
            touched.update(order.renamed, order.renamed.values(), order.deleted)
            return self.client._switch(order)

        changes = {verb: noting(getattr(self.client, verb)) for verb in ("put", "amend", "remove")}
        changes["_switch"] = switch
        client = SimpleNamespace(files=self.client.files, put_many=put_many, **changes)

        def run():
            with (
                redirect_stderr(io.StringIO()),
                finding(str(folder / "folder"), "folder", Patterns()) as found,
            ):
                done = sync(client, found, Storing({}, trust_times=True), Patterns())
            if done.problems:
                raise CodedCacheError(" ".join(done.problems))
            return True

        acknowledged = self._attempt("change", run, "sync")
        listed = self._settled(() if acknowledged else touched)
        self.files = wanted if acknowledged else _after_a_failed_sync(before, wanted, listed)
        assert listed == _hashes(self.files)

    def stream(self):
        """Read over HTTP, while a file may be changed under its readers."""
        self.begin_reads()
        if self.ambush is nullcontext:
            changes = self.put, self.remove, self.sync, self.copy, self.rename
            self.chance.choice([*changes, lambda: None])()
        self.finish_reads()

    def begin_reads(self):
        """Several readers ask at once, and often for the same file, and then pause."""
        names = self.chance.choices(sorted(self.files), k=3)
        names[0] = max(self.files, key=lambda name: len(self.files[name]))
        readers = [
            Reader(self.cluster, self.chance.choice(USERS), name, self.files[name], self.chance)
            for name in self.chance.choices(names, k=5)
        ]
        self.readers += readers
        self.note("; ".join(map(str, readers)))
        with self.ambush(), ThreadPoolExecutor(len(readers)) as threads:
            list(threads.map(Reader.begin, readers))
        if "get" in self.excuses:
            self.excuse_readers()

    def excuse_readers(self):
        for reader in self.readers:
            reader.excused = True

    def finish_reads(self):
        while self.readers:
            reader = self.readers.pop()
            if not reader.failure and self.chance.random() < 0.1:
                reader.hang_up()
                self.tally["reader hung up"] += 1
                continue
            reader.finish()
            self.note(f"{reader} ended: {reader.failure or 'well'}")
            if reader.failure and reader.outlived(self.files):
                self.tally["stream outlived its file"] += 1
                continue
            assert reader.excused or not reader.failure, f"{reader} failed: {reader.failure}"
            self.tally[f"stream of a {reader.kind} {'failed' if reader.failure else 'done'}"] += 1

    def deliver(self):
        requests = {user: self.chance.choice(sorted(self.files)) for user in USERS}
        report = self._attempt("deliver", lambda: self.serving.deliver(requests))
        for user, name in requests.items() if report else ():
            outcome = report.users[str(user)]
            if outcome.verified:
                self._compare(self.cluster.user_folder(user) / "downloads" / name, name)
            else:
                assert "deliver" in self.excuses, (outcome.error, outcome.retries)
                self.tally["request failed"] += 1

    def get(self, name=None):
        name, target = name or self.chance.choice(sorted(self.files)), self.cluster.folder / "got"
        user = self.chance.choice(USERS)
        target.unlink(missing_ok=True)
        if self._attempt("get", lambda: self.serving.get(name, target, user=user)):
            self._compare(target, name)

    def await_upkeep(self):
        """Wait until every disk holds just what the model implies, and the caches are filled."""
        revive(self.cluster)
        # An open read keeps the shards of the version that it began with.
        self.finish_reads()
        eventually(self._sound)
        whole_again(self.cluster)
        audit(self.cluster, self.files)
        self.hurt.clear()
        self.tally["audits"] += 1
        self.note("audited")

    def await_placement(self):
        def current():
            answer = self.cluster.http("GET", self.site or "coordinator", "/v1/placement").json()
            return answer.get("stale_rows") == 0 and len(answer["cache_bytes"]) == len(USERS)

        eventually(current)
        self.tally["placements checked"] += 1

    def await_copy(self):
        """Wait until the site lists what the origin does. A fault that prevents that is ended."""

        def in_step():
            if time.monotonic() > deadline:
                self.relieve()
                revive(self.cluster)
            with suppress(CodedCacheError):
                listings[:] = self.serving.files(), self.client.files()
                return listings[0] == listings[1]

        deadline, listings = time.monotonic() + 2, []
        try:
            eventually(lambda: not self.site or in_step())
        except AssertionError as error:
            error.add_note(f"The site and the origin list: {listings}")
            raise

    def read_while_cut_off(self, listed):
        """Each of these files, which the site knows, comes whole or is refused for the cut."""
        assert {file.name for file in self.serving.files()} == listed.keys()
        for name, data in listed.items():
            user = self.chance.choice(USERS)
            node = self.cluster.user_folder(user).parent.name
            try:
                answer = self.cluster.http("GET", node, f"/files/{name}?user={user}")
            except httpx.RemoteProtocolError:
                # A part that the site took itself to have was damaged, or has been dropped.
                self.tally["read cut short while cut off"] += 1
                continue
            if answer.is_success:
                same = answer.content == data
                assert same, f"wrong bytes for {name}"
            else:
                assert (answer.status_code, answer.json()["node"]) == (503, "origin"), answer.text
            self.tally[f"read {'done' if answer.is_success else 'refused'} while cut off"] += 1

    def _sound(self):
        try:
            check_shards(self.cluster, self.files)
            return checksums_are_right(self.cluster)
        except (AssertionError, FileNotFoundError):
            return False

    def _change(self, changes, operation, label=None, *, together=True):
        """An acknowledged change holds. After any other, each file is its old self or its new.

        `changes` has each name's new content, or None. Those that go `together` all hold or none.
        """
        acknowledged = self._attempt("change", lambda: operation() or True, label)
        listed, before = self._settled(() if acknowledged else changes), _hashes(self.files)
        made = {name for name in changes if acknowledged or listed.get(name) != before.get(name)}
        made = changes if made and together else {name: changes[name] for name in made}
        self.files = {name: data for name, data in (self.files | made).items() if data is not None}
        assert listed == _hashes(self.files)

    def _settled(self, doubtful):
        """The hashes in the catalogue, once the failed changes to these names have ended."""
        if doubtful or "coordinator" not in self.cluster.processes:
            self.relieve()
            if "coordinator" not in self.cluster.processes:
                self.cluster.start("coordinator")
            eventually(lambda: all(map(self._has_ended, doubtful)))
        self.hurt |= {n.name for n in self.client.status().nodes if n.problem} & set(self.servers)
        self.await_copy()
        return {file.name: file.sha256 for file in self.client.files()}

    def _name(self):
        name = self.chance.choice(NAMES)
        return f"{name}/inner" if f"{name}/inner" in self.files else name

    def _content(self):
        return self.chance.randbytes(self.chance.choice(SIZES))

    def _edited(self):
        """The files, with a few added, rewritten, deleted, or turned into folders and back."""
        files = {name: data for name, data in self.files.items() if SPARE not in name}
        for name in self.chance.sample(NAMES, self.chance.randint(1, 3)):
            forms = [name, f"{name}/inner"]
            for form in forms:
                files.pop(form, None)
            if len(files) <= 3 or self.chance.random() < 0.7:
                files[self.chance.choice(forms)] = self._content()
        return files

    def _has_ended(self, name):
        """A deletion that cannot succeed waits its turn behind a change that is still going on."""
        never = {"If-Match": '"no such version"'}
        answer = self.cluster.http("DELETE", "coordinator", f"/v1/files/{name}", headers=never)
        return answer.status_code in (404, 412)

    def _attempt(self, kind, operation, label=None):
        """The operation's result; or None if it failed."""
        self.note(label := label or kind)
        try:
            with self.ambush():
                result = operation()
        except CodedCacheError as error:
            self.note(f"{label} failed: {error}")
            if not (kind in self.excuses or (kind == "change" and len(self.hurt) > 1)):
                raise
            self.tally[f"{label} failed"] += 1
            return None
        self.tally[f"{label} done"] += 1
        return result

    def _compare(self, path, name):
        same = path.read_bytes() == self.files[name]
        assert same, f"wrong bytes for {name}"
        self.tally["files compared"] += 1


def _after_a_failed_sync(before, wanted, listed):
    """The files that `listed` stands for. Each is old or new, and none was deleted too soon."""
    old, new = _hashes(before), _hashes(wanted)
    contents = {new[name]: data for name, data in wanted.items()}
    for name, sha256 in listed.items():
        assert sha256 in (old.get(name), new.get(name)) or (SPARE in name and sha256 in contents)
    if deleted := before.keys() - listed.keys():
        assert deleted.isdisjoint(wanted), "a file of the source was deleted"
        assert contents.keys() <= set(listed.values()), "a file went before its replacement came"
    return {
        n: before[n] if old.get(n) == digest else contents[digest] for n, digest in listed.items()
    }


def _hashes(files):
    return {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
