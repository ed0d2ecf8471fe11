"""Having the parity servers write the new parities of some rows.

Each first adds the changes to its old parities, which reads none of the rows' other contents. If an
old parity or an old content cannot be read, it solves for each parity from the new row instead.
"""

from dataclasses import dataclass, field

from codedcache.errors import CodedCacheError, DamageError, UnavailableError
from codedcache.web.tasks import each
from codedcache.wire.jobs import UpdateOrder, UpdateOrders
from codedcache.wire.records import RowVersion
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.storing.building import rebuild_order, sources


@dataclass(eq=False)
class RowChange:
    """A row as it is and as it is to be. The other fields are those of its `Change`s."""

    purpose: str
    old: RowVersion
    new: RowVersion
    holders: dict[str, int] = field(default_factory=dict)
    refusals: dict[int, CodedCacheError] = field(default_factory=dict)

    def changed(self, servers: range) -> list[int]:
        return [j for j in servers if self.old.objects[j] != self.new.objects[j]]


async def build_parities(nodes: Nodes, rows: list[RowChange]) -> None:
    """A server that cannot write a row's parity joins that row's `refusals`."""
    store, down = nodes.store, nodes.down()
    data, parity = range(store.data_servers), range(store.data_servers, store.servers)
    rows = [row for row in rows if any(row.new.objects[j] for j in row.changed(parity))]
    for row in rows:
        for server in down.intersection(parity):
            if absence := nodes.absence([server], row.purpose):
                row.refusals.setdefault(server, absence)
    wanted = {j: own for j in parity if (own := [row for row in rows if j not in row.refusals])}
    errors = await each(_update(nodes, server, own, down) for server, own in wanted.items())
    failed = {server: error for server, error in zip(wanted, errors, strict=True) if error}
    holders = {
        store.names[row.holders.get(stored.id, home)]
        for row in rows
        for home in row.changed(data)
        if (stored := row.new.objects[home])
    }
    for error in failed.values():
        # No parity can be built without the new content, so `uploads` must send it elsewhere.
        if isinstance(error, UnavailableError) and error.node in holders:
            raise error
    unbuilt = set(failed)
    for server, error in failed.items():
        unbuilt.remove(server)
        for row in wanted[server]:
            # If the parity server itself has failed, other sources would not help.
            if error.node == store.names[server] and not isinstance(error, DamageError):
                row.refusals[server] = error
                continue
            built = (j for j in parity if j not in unbuilt and j not in row.refusals)
            try:
                await _rebuild(nodes, server, row, [*data, *built])
            except CodedCacheError as again:
                row.refusals[server] = error = again


async def _update(nodes: Nodes, server: int, rows: list[RowChange], down: set[int]) -> None:
    """Have a parity server sum each row's old parity, its old shards and its new ones."""
    data, orders = range(nodes.store.data_servers), []
    for row in rows:
        old, new, changed = row.old.objects, row.new.objects, row.changed(data)
        terms = [(j, new[j]) for j in changed]
        # Contents that are alone in their row need nothing old: their own shards give the parity.
        if any(new[j] for j in data if j not in changed):
            terms += [(j, old[j]) for j in [*changed, server]]
        if away := down & {row.holders.get(term.id, j) for j, term in terms if term}:
            nodes.require(away, row.purpose)
        stored, summed = new[server], sources(nodes, server, terms, row.holders)
        assert stored is not None
        orders.append(
            UpdateOrder(id=stored.id, store=nodes.store, size=stored.size, sources=summed)
        )
    body = UpdateOrders(orders=orders)
    await nodes.call(nodes.names[server], "POST", "/objects/update", body, long=True)


async def _rebuild(nodes: Nodes, server: int, row: RowChange, helpers: list[int]) -> None:
    stored, order = (
        row.new.objects[server],
        rebuild_order(nodes, row.new, server, helpers, row.holders),
    )
    assert stored is not None
    await nodes.call(nodes.names[server], "POST", f"/objects/{stored.id}/rebuild", order, long=True)
