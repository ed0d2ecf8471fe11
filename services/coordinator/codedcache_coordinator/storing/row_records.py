"""The records of rows, on their way between the catalogue and the servers."""

from dataclasses import asdict

from codedcache.wire.api import StoreInfo
from codedcache.wire.records import RowRecord
from codedcache_coordinator.records.catalogue import Catalogue, Slot


async def record_of(catalogue: Catalogue, number: int) -> RowRecord:
    """A row with its files' checksums, as the servers keep it for a recovery."""
    while True:
        row = catalogue.rows[number]
        found = [
            await catalogue.checksums(Slot(number, position), file, 0, file.size) if file else b""
            for position, file in enumerate(row.files)
        ]
        # Otherwise a file was replaced meanwhile, and the new row is read.
        if None not in found:
            checksums = tuple(own or b"" for own in found)
            return RowRecord(
                store=StoreInfo(**asdict(catalogue.store)), row=row, checksums=checksums
            )
