"""Growing a store by one data server.

Under `raid`, P = Σ D_j and Q = Σ 2^j·D_j. A new last data server holds nothing, so it adds a zero
to each sum, and no parity changes. Only the numbers of P and Q move up by one.
"""

import json
import sqlite3
from dataclasses import asdict, replace

from codedcache.coding.store import Store, layout_of
from codedcache.errors import ConflictError, UsageError
from codedcache.wire.api import StoreInfo
from codedcache.wire.records import RecordHead


def grown(store: Store, name: str) -> Store:
    """The store with a further data server, which must be called by the next free letter."""
    if obstacle := layout_of(store).growth_obstacle():
        raise ConflictError(f"{obstacle}; make a larger store and copy the files there.")
    if store.code != "raid":
        raise ConflictError(
            f"A store on the {store.code} code cannot grow, since its layout in planes depends on "
            "the number of data servers; make a larger store and copy the files there."
        )
    larger = replace(store, data_servers=store.data_servers + 1)
    if name.strip().upper() != (letter := larger.names[store.data_servers]):
        raise UsageError(f"The next data server is called {letter}, not {name!r}.")
    return larger


def could_grow(store: Store, into: Store) -> bool:
    """Whether `into` is `store` with further data servers."""
    same = replace(store, data_servers=into.data_servers) if store.code == "raid" else None
    grows = not layout_of(store).growth_obstacle()
    return same == into and grows and store.data_servers < into.data_servers


def write_growth(larger: Store, sql: sqlite3.Connection) -> None:
    """Renumber the parity servers.

    Coded caches depend on the number of data servers, so their entries are dropped. The placement
    is then marked as outdated, and upkeep places those rows anew.
    """
    first_parity = larger.data_servers - 1
    # In two steps, since no two of a row's objects may have one number even for a moment.
    sql.execute("UPDATE objects SET server = -server - 1 WHERE server >= ?", (first_parity,))
    sql.execute("UPDATE objects SET server = -server WHERE server < 0")
    if sql.execute("DELETE FROM entries WHERE object IS NULL").rowcount:
        sql.execute(
            "UPDATE facts SET value = json_set(value, '$.version', 0) WHERE key = 'placement'"
        )
    sql.execute("INSERT OR IGNORE INTO facts VALUES ('grown_from', ?)", (first_parity,))
    sql.execute("REPLACE INTO facts VALUES ('store', ?)", (json.dumps(asdict(larger)),))


def widened(head: RecordHead, store: Store) -> RecordHead:
    """A record's head from before the store grew, with empty slots for the servers added since."""
    if not could_grow(old := Store(**head.store.model_dump()), store):
        return head
    row, at, added = head.row, old.data_servers, store.data_servers - old.data_servers
    objects = (*row.objects[:at], *[None] * added, *row.objects[at:])
    files, contents = (*row.files, *[None] * added), (*row.contents, *[None] * added)
    row = row.model_copy(update={"files": files, "contents": contents, "objects": objects})
    return RecordHead(store=StoreInfo(**asdict(store)), row=row)
