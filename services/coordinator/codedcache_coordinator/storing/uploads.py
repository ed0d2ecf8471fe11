"""Adding, replacing and deleting files.

Nothing is changed in place. The file and the row's new parity are written and synced as new
objects, and one commit in the catalogue then switches the row to them. A crash before the commit
leaves the old row, and after it the new one; the janitor clears away the other's objects.
"""

import asyncio
import hashlib
import secrets
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from contextlib import ExitStack, asynccontextmanager

import numpy as np
from xxhash import xxh3_64

from codedcache.checksums import BLOCK, CHECKSUM, block_checksums
from codedcache.coding.grid import deal_lanes, striped_sizes
from codedcache.errors import CodedCacheError, DamageError, UsageError
from codedcache.names import check_name
from codedcache.web.pieces import pieces
from codedcache.web.tasks import Locks, all_or_none, each
from codedcache.wire.api import FileInfo
from codedcache.wire.jobs import Receipt, UpdateOrder
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import RowVersion, StoredFile, StoredObject
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.slots import Slots
from codedcache_coordinator.storing.building import rebuild_order, sources
from codedcache_coordinator.storing.janitor import Janitor

_PIECE = 16 * BLOCK
_STALL_SECONDS = 120


class Uploads:
    """The writer of the store: it puts and removes files, and keeps their parity in step.

    Changes to the same name take turns.
    """

    def __init__(self, catalogue: Catalogue, nodes: Nodes, janitor: Janitor) -> None:
        self._catalogue, self._nodes, self._janitor = catalogue, nodes, janitor
        self._store = catalogue.store
        self._parity = range(self._store.data_servers, self._store.servers)
        self._slots, self._names, self._rows = Slots(catalogue), Locks(), Locks()

    async def put(
        self, name: str, size: int, weight: float, chunks: AsyncIterable[bytes]
    ) -> FileInfo:
        """Store a file. One that replaces another takes its slot."""
        self._catalogue.check_free(check_name(name))
        await self._nodes.expect(self._store.names)
        self._nodes.check_current()
        async with self._names.on(name):
            with ExitStack() as stack:
                slot = self._catalogue.slots.get(name) or stack.enter_context(
                    self._slots.reserving(size, weight, self._usable_positions())
                )
                homes = self._catalogue.homes(slot.position)
                self._nodes.require([*homes, *self._parity], f"Storing {name!r}")
                sizes = dict(zip(homes, striped_sizes(size, len(homes)), strict=True))
                async with self._new_objects(sizes) as shards:
                    sha256, checksums = await self._send(shards, chunks)
                    file = StoredFile(name=name, size=size, sha256=sha256, weight=weight)
                    await self._change(slot, file, shards, checksums)
            return self._catalogue.info(slot)

    async def remove(self, name: str) -> None:
        await self._nodes.expect(self._store.names)
        async with self._names.on(name):
            slot = self._catalogue.find(name)
            # Without parity, only the home's record can tell a later recovery of the deletion.
            needed = self._parity or self._catalogue.homes(slot.position)
            self._nodes.require(needed, f"Deleting {name!r}")
            await self._change(slot, None, {}, b"")

    def _usable_positions(self) -> list[int]:
        positions, down = range(self._store.row_files), self._nodes.down()
        return [at for at in positions if down.isdisjoint(self._catalogue.homes(at))] or [0]

    @asynccontextmanager
    async def _new_objects(
        self, sizes: Mapping[int, int]
    ) -> AsyncIterator[dict[int, StoredObject]]:
        """Objects by server that are safe from sweeps now, and garbage unless committed."""
        made = {j: StoredObject(id=secrets.token_hex(16), size=size) for j, size in sizes.items()}
        try:
            with self._janitor.holding(made.values()):
                yield made
        except BaseException:
            rows = self._catalogue.rows.values()
            if not any(row.objects[j] == stored for row in rows for j, stored in made.items()):
                self._janitor.retire(map(made.get, range(self._store.servers)))
            raise
        finally:
            await self._janitor.collect()

    async def _send(
        self, shards: Mapping[int, StoredObject], chunks: AsyncIterable[bytes]
    ) -> tuple[str, bytes]:
        """Stream the file to its data servers. Returns its SHA-256 and its block checksums."""
        digest, checksums = hashlib.sha256(), bytearray()
        queues: dict[int, asyncio.Queue[bytes]] = {server: asyncio.Queue(2) for server in shards}

        async def deal() -> None:
            async for piece in pieces(_impatient(chunks), _PIECE * len(shards)):
                await asyncio.to_thread(digest.update, piece)
                checksums.extend(block_checksums(piece, len(checksums) // CHECKSUM))
                parts = [piece]
                if len(shards) > 1:
                    lanes = deal_lanes(np.frombuffer(piece, np.uint8), len(shards))
                    parts = [part.tobytes() for part in lanes]
                for queue, part in zip(queues.values(), parts, strict=True):
                    await queue.put(part)

        uploads = (self._upload(server, shards[server], queues[server]) for server in shards)
        await all_or_none([deal(), *uploads])
        return digest.hexdigest(), bytes(checksums)

    async def _upload(self, server: int, stored: StoredObject, queue: asyncio.Queue[bytes]) -> None:
        name, sent = self._store.names[server], xxh3_64()

        async def body() -> AsyncIterator[bytes]:
            left = stored.size
            while left:
                part = await queue.get()
                sent.update(part)
                left -= len(part)
                yield part

        length = {"Content-Length": str(stored.size)}
        path = f"/uploads/{stored.id}"
        reply = await self._nodes.call(name, "POST", path, body(), headers=length, long=True)
        if parse_answer(Receipt, reply, name).checksum != sent.digest():
            raise DamageError(f"The file was damaged on its way to server {name}; send it again.")

    async def _change(
        self,
        slot: Slot,
        file: StoredFile | None,
        shards: Mapping[int, StoredObject],
        checksums: bytes,
    ) -> None:
        catalogue = self._catalogue
        async with self._rows.on(slot.number):
            old = catalogue.rows.get(slot.number) or catalogue.blank(slot.number)
            files, objects = list(old.files), list(old.objects[: self._store.data_servers])
            files[slot.position] = file
            for home in catalogue.homes(slot.position):
                objects[home] = shards.get(home)
            lengths = [stored.size for stored in objects if stored]
            sizes = dict.fromkeys(self._parity, max(lengths)) if lengths else {}
            async with self._new_objects(sizes) as parity:
                objects += map(parity.get, self._parity)
                new = old.model_copy(update={"files": tuple(files), "objects": tuple(objects)})
                for error in await each(self._build_parity(j, old, new) for j in parity):
                    if error:
                        raise error
                if file:
                    catalogue.check_free(file.name)
                self._nodes.before_change()
                new = new.model_copy(update={"version": catalogue.version + 1})
                with self._janitor.holding(old.objects):
                    catalogue.commit({new: {slot.position: checksums}})
                    await self._janitor.publish(old, new)

    async def _build_parity(self, server: int, old: RowVersion, new: RowVersion) -> None:
        """Add the change to the old parity; or, if that cannot be read, encode the row anew."""
        stored, name = new.objects[server], self._store.names[server]
        assert stored is not None
        data = range(self._store.data_servers)
        changed = [j for j in data if old.objects[j] != new.objects[j]]
        terms = [(j, new.objects[j]) for j in changed]
        if any(new.objects[j] for j in data if j not in changed):
            terms += [(j, old.objects[j]) for j in [*changed, server]]
        path = f"/objects/{stored.id}"
        try:
            self._nodes.require(changed, "Updating the parity")
            order = UpdateOrder(
                store=self._store, size=stored.size, sources=sources(self._nodes, server, terms)
            )
            await self._nodes.call(name, "POST", f"{path}/update", order, long=True)
        except CodedCacheError as error:
            needed = [None, name, *(self._store.names[j] for j in changed if new.objects[j])]
            if error.node in needed and not isinstance(error, DamageError):
                raise
            anew = rebuild_order(self._nodes, self._store, new, server, data)
            await self._nodes.call(name, "POST", f"{path}/rebuild", anew, long=True)


async def _impatient(chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    """Give up on a client that stalls, since its upload blocks others of the same name."""
    stream = aiter(chunks)
    while True:
        try:
            async with asyncio.timeout(_STALL_SECONDS):
                chunk = await anext(stream, None)
        except TimeoutError:
            raise UsageError(f"The upload stalled for {_STALL_SECONDS} s; send it again.") from None
        if chunk is None:
            return
        yield chunk
