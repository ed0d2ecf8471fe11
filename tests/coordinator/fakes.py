"""The other nodes and the clock, as the coordinator sees them in a test. No socket is opened."""

import json
from inspect import isawaitable
from types import SimpleNamespace

from xxhash import xxh3_64_digest

from codedcache.errors import UnavailableError
from codedcache.web.app import VERSION
from codedcache.wire.jobs import Receipt, SendJob
from codedcache.wire.nodes import BOOT, Heartbeat
from codedcache.wire.paths import parse_listed
from codedcache.wire.records import RowRecord
from codedcache.wire.versions import PROTOCOL


class Clock:
    """It moves only when a test moves it."""

    def __init__(self):
        self.now = 1000.0

    def __call__(self):
        return self.now

    monotonic = __call__


class Process:
    """A node. A call that is listed in `CALLS` is answered by the method of that name.

    `before` has, by the name of a call, an error to raise or a function to run first.
    """

    def __init__(self, role, name, boot, **fields):
        self.role, self.name, self.boot, self.url = role, name, boot, f"http://{boot}.invalid"
        self.fields, self.before, self.alive = {"cluster": None, **fields}, {}, True

    def heartbeat(self):
        who = {"role": self.role, "name": self.name, "boot": self.boot, "urls": [self.url]}
        return Heartbeat(**who, **{"version": VERSION, "protocol": PROTOCOL} | self.fields)


class Server(Process):
    """A storage server that keeps its objects' ids and sizes, but not their bytes."""

    def __init__(self, name, boot, **fields):
        super().__init__("storage", name, boot, **fields)
        self.objects, self.records, self.orders, self.plans = {}, {}, [], {}
        self.unclaimed = {}

    def heartbeat(self):
        newest = max((record.row.revision for record in self.records.values()), default=0)
        return super().heartbeat().model_copy(update={"newest": newest})

    async def upload(self, listed, body):
        content = body if isinstance(body, bytes) else b"".join([bytes(b) async for b in body])
        sizes = dict(parse_listed(listed, str, int))
        assert sum(sizes.values()) == len(content)
        self.objects |= sizes
        return Receipt(checksum=xxh3_64_digest(content)).model_dump(mode="json")

    async def update(self, _, body):
        for order in body.orders:
            await self.rebuild(order.id, order)

    async def rebuild(self, identifier, order):
        self.objects[identifier] = order.size
        self.orders.append(order)

    async def record(self, listed, body):
        rest = body if isinstance(body, bytes) else b"".join([part async for part in body])
        for number, length in parse_listed(listed, int, int):
            self.records[number], rest = RowRecord.model_validate_json(rest[:length]), rest[length:]

    async def discard(self, _, body):
        for identifier in json.loads(body):
            self.objects.pop(identifier, None)

    async def set_aside(self, _, body):
        for identifier in json.loads(body):
            self.unclaimed[identifier] = self.objects.pop(identifier)

    async def inventory(self, *_):
        return {"objects": self.objects, "unclaimed": len(self.unclaimed)}

    async def versions(self, *_):
        return {number: record.row.revision for number, record in self.records.items()}

    async def read_record(self, number, _):
        return self.records[int(number)].model_dump(mode="json")

    async def scrub(self, _, order):
        return {"damaged": {o.id: "Missing." for o in order.objects if o.id not in self.objects}}

    async def plan(self, job, body):
        self.plans[job] = SendJob.model_validate_json(body).plan

    async def counts(self, *_):
        return [{}]


CALLS = {
    "POST uploads/*": "upload",
    "POST objects/*": "update",
    "POST objects/*/rebuild": "rebuild",
    "POST rows/*": "record",
    "POST unclaimed": "set_aside",
    "POST discard": "discard",
    "POST scrub": "scrub",
    "GET objects": "inventory",
    "GET rows": "versions",
    "GET rows/*": "read_record",
    "PUT jobs/*": "plan",
    "GET counts": "counts",
}


class Network:
    """Stands in for `Peers`, and lists each call that reaches a process, such as "update P"."""

    def __init__(self):
        self.processes, self.calls = {}, []

    async def call(self, method, url, node, *, body=None, **_):
        origin, _, path = url.partition("?")[0].partition("/v1/")
        process, parts = self._reach(origin, node), path.split("/")
        key = parts[1] if len(parts) > 1 else None
        call = CALLS[f"{method} {path.replace(f'/{key}', '/*')}"]
        self.calls.append(f"{call} {node}")
        if isinstance(first := process.before.get(call), Exception):
            raise first
        if first and isawaitable(result := first()):
            await result
        return json.dumps(await getattr(process, call)(key, body)).encode()

    async def request(self, _method, url, node, **_):
        process = self._reach(url.removesuffix("/health/live"), node)
        return SimpleNamespace(headers={BOOT.lower(): process.boot})

    def _reach(self, origin, node):
        if not self.processes[origin].alive:
            raise UnavailableError(f"Node {node} does not answer.", node=node)
        return self.processes[origin]
