"""One try at storing a group of files, around the servers that are away or refuse.

A new file goes to a data server that takes it. A replacement or a striped file has no such choice.
If one of its homes is away, another server *stands in*: it holds that shard until the parity has
been computed from it, and a heal later writes the shard to its home.

A file whose content the store has becomes a link. If its bytes were sent all the same, that shows
only once they have passed, and the objects that they were written to are dropped again.
"""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace

from codedcache.coding.lanes import dealt_sizes
from codedcache.errors import CodedCacheError, DamageError, NotFoundError, UnavailableError
from codedcache.wire.records import Content, StoredFile
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.slots import Slots
from codedcache_coordinator.records.tombstones import Dated, dated
from codedcache_coordinator.storing.changes import Change, Changes, MakeObject
from codedcache_coordinator.storing.earlier import earlier_of
from codedcache_coordinator.storing.incoming import Incoming, Targets
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.sharing import Sharing


@dataclass(eq=False)
class Upload:
    """One file of a group."""

    file: StoredFile
    """Its SHA-256 is the one that the client has stated, if any."""
    item: int | None
    """Its index in the body, if its bytes are sent."""
    last: Dated | None
    """The latest date that its name has had."""

    @property
    def purpose(self) -> str:
        return f"Storing {self.file.name!r}"


@dataclass(frozen=True)
class Parts:
    """What every attempt works with."""

    catalogue: Catalogue
    nodes: Nodes
    janitor: Janitor
    changes: Changes
    slots: Slots
    sharing: Sharing


class Attempt:
    """A try without the servers in `refusals`, to which it adds those that it finds away."""

    def __init__(
        self, parts: Parts, uploads: Sequence[Upload], refusals: dict[int, CodedCacheError]
    ) -> None:
        self._parts, self._catalogue, self._sharing = parts, parts.catalogue, parts.sharing
        store, self._down = parts.catalogue.store, parts.nodes.down()
        for server in self._down:
            if absence := parts.nodes.absence([server], uploads[0].purpose):
                refusals.setdefault(server, absence)
        for server, name in enumerate(store.names):
            if parts.nodes.up(name) and parts.nodes.known[name].heartbeat.stopping:
                stopping = UnavailableError(f"Server {name} is stopping.", node=name)
                refusals.setdefault(server, stopping)
        self._refusals, self._held = refusals, AsyncExitStack()
        self._positions = positions = range(store.row_files)
        usable = [at for at in positions if refusals.keys().isdisjoint(self._catalogue.homes(at))]
        # If every position has a home that is away, a stand-in is needed whichever is chosen.
        self._usable = usable or list(positions)
        # A parity server reads what it holds without the network, so it stands in first.
        self._stand_in = max(set(range(store.servers)) - refusals.keys(), default=0)
        self._changes = {
            upload: Change(upload.purpose, file=upload.file, refusals=refusals)
            for upload in uploads
        }

    async def run(self, body: Incoming) -> dict[Upload, Change]:
        """Returns each file's change, which has an `error` unless it has been committed."""
        async with self._held:
            make = await self._held.enter_async_context(self._parts.changes.new_objects())
            self._rely_on_unsent()
            for upload, change in self._going():
                self._choose_slots(upload, change)
            sending = [(u.item, change) for u, change in self._going() if u.item is not None]
            targets = {item: self._targets(change, make) for item, change in sending}
            arrived = await body.send(targets) if targets else {}
            for item, change in sending:
                self._take(change, *arrived[item])
            hashes = (sha256 for sha256, _ in arrived.values())
            await self._held.enter_async_context(self._sharing.arriving.on_all(hashes))
            self._share()
            for upload, change in self._going():
                assert change.file is not None
                change.file = dated(change.file, upload.last)
                await self._note_earlier(change)
            await self._parts.changes.commit([change for _, change in self._going()])
        return self._changes

    def _going(self) -> list[tuple[Upload, Change]]:
        return [(upload, change) for upload, change in self._changes.items() if not change.error]

    def _rely_on_unsent(self) -> None:
        """This comes first, so that no other file of the group overwrites what these stand for."""
        coming = set()
        for upload, change in self._going():
            content = upload.file.sha256, upload.file.size
            if upload.item is not None:
                coming.add(content)
            elif place := self._sharing.find(*content):
                self._held.enter_context(self._sharing.relying(place))
            elif content not in coming:
                change.error = NotFoundError("The store lacks that content; send its bytes.")

    def _choose_slots(self, upload: Upload, change: Change) -> None:
        """A name keeps its slot. Its new content goes there too, unless others need the old."""
        file, weakness = upload.file, self._parts.changes.weakness
        slot, sent = self._catalogue.slots.get(file.name), upload.item is not None
        change.content = Content(size=file.size, sha256=file.sha256) if sent else None

        def fit(place: Slot) -> bool:
            change.place = place if sent else None
            return not (sent and weakness(change, down=self._down))

        if slot and self._sharing.spare(slot):
            self._held.enter_context(self._sharing.claiming(slot))
            change.place = slot if sent or self._catalogue.content(slot) else None
        elif sent or not slot:
            positions = self._usable if sent else self._positions
            reserving = self._parts.slots.reserving(file.size, file.weight, positions, fit)
            free = self._held.enter_context(reserving)
            slot, change.place = slot or free, free if sent else None
        change.slot, change.error = slot, weakness(change, down=self._down)

    def _targets(self, change: Change, make: MakeObject) -> Targets:
        assert change.place is not None
        assert change.content is not None
        homes = self._catalogue.homes(change.place.position)
        sizes = dealt_sizes(change.content.size, len(homes))
        change.shards = shards = {j: make(j, size) for j, size in zip(homes, sizes, strict=True)}
        change.holders = {shards[j].id: self._stand_in for j in homes if j in self._refusals}
        for home in self._refusals.keys() & homes:
            self._held.callback(self._parts.janitor.give_back, self._stand_in, shards[home])
        targets = [(change.holders.get(shards[j].id, j), shards[j]) for j in homes]
        for server, _ in targets:
            if node := self._parts.nodes.known.get(self._catalogue.store.names[server]):
                self._held.enter_context(node.uploading())
        return targets

    def _take(self, change: Change, sha256: str, checksums: bytes) -> None:
        assert change.file is not None
        if change.file.sha256 not in ("", sha256):
            change.error = DamageError("Its bytes do not have the stated SHA-256; send it again.")
        change.file = replace(change.file, sha256=sha256)
        change.content, change.checksums = Content(size=change.file.size, sha256=sha256), checksums

    def _share(self) -> None:
        """Make links of the files whose content the store has, or gets earlier in the group."""
        coming = set()
        for _, change in self._going():
            if not ((content := change.content) and change.place):
                continue
            place = self._sharing.find(content.sha256, content.size, change.place)
            if place and place != change.place:
                self._held.enter_context(self._sharing.relying(place))
            if place or content.sha256 in coming:
                # What its own slot holds is freed, unless that is the very content.
                frees = place != change.place and self._catalogue.content(change.place)
                change.place = change.place if frees else None
                change.content, change.shards, change.holders, change.checksums = None, {}, {}, b""
            coming.add(content.sha256)

    async def _note_earlier(self, change: Change) -> None:
        assert change.file is not None
        catalogue, new = self._catalogue, change.content
        if new and (slot := catalogue.slots.get(change.file.name)):
            old = catalogue.content(place := catalogue.place_of(slot))
            assert old is not None
            found = await catalogue.checksums(place, old.sha256, 0, min(old.size, new.size))
            if found and old.sha256 != new.sha256:
                earlier = earlier_of(old, found, new.size, change.checksums)
                change.content = replace(new, earlier=earlier)
