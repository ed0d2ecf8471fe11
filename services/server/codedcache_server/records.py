"""A server's copies of the catalogue's rows.

`rows/NUMBER.VERSION` is a line with a checksum in hex, and then the record as JSON.
"""

import json
import re
from pathlib import Path

from codedcache.checksums import checksum
from codedcache.disk import check_format, naming_full_disk, replacing
from codedcache.errors import NotFoundError, ShardError
from codedcache.wire.records import RowRecord


class Records:
    def __init__(self, folder: Path, staging: Path, server: str) -> None:
        self._folder, self._staging, self._server = folder / "rows", staging, server
        self._folder.mkdir(exist_ok=True)
        self.versions: dict[int, int] = {}
        """The newest version of each row that this server has a record of."""
        self.newest = 0
        for path in self._folder.iterdir():
            if match := re.fullmatch(r"([0-9]+)\.([0-9]+)", path.name):
                self._note(int(match[1]), int(match[2]))

    def write(self, record: RowRecord) -> None:
        """Keep the record, unless a newer one of its row is here."""
        check_format(record.format, "The record")
        content = record.model_dump_json().encode()
        path = self._path(record.row.number, record.row.version)
        with (
            naming_full_disk(f"server {self._server}"),
            replacing(path, staging=self._staging) as file,
        ):
            file.write(_seal(content) + b"\n" + content)
        self._note(record.row.number, record.row.version)

    def read(self, number: int) -> bytes:
        if number not in self.versions:
            raise NotFoundError(f"Server {self._server} has no record of row {number}.")
        path = self._path(number, self.versions[number])
        try:
            seal, _, content = path.read_bytes().partition(b"\n")
        except OSError:
            seal = content = b""
        if seal != _seal(content):
            raise ShardError(
                f"The record of row {number} on server {self._server} is damaged; "
                f"run `codedcache heal {self._server}`.",
                node=self._server,
            )
        check_format(json.loads(content).get("format"), path)
        return content

    def _note(self, number: int, version: int) -> None:
        known = self.versions.get(number, version)
        self.versions[number] = max(known, version)
        self.newest = max(self.newest, version)
        if known != version:
            self._path(number, min(known, version)).unlink(missing_ok=True)

    def _path(self, number: int, version: int) -> Path:
        return self._folder / f"{number}.{version}"


def _seal(content: bytes) -> bytes:
    return checksum(content, 0).hex().encode()
