"""A server's copies of the catalogue's rows.

`rows/NUMBER.REVISION` is a line with a checksum in hex, and then the record as JSON.
"""

import re
import threading
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO

from pydantic import ValidationError
from xxhash import xxh3_64

from codedcache.coding.store import MAX_DATA_SERVERS
from codedcache.disk import NewFiles, check_format, is_loss, new_files, reserve
from codedcache.errors import DamageError, NotFoundError, ShardError, UsageError
from codedcache.web.chunks import Cut
from codedcache.web.disk_pools import entries, on_disk
from codedcache.wire.records import PAGE_BYTES, RecordHead, RowVersion
from codedcache_server.objects import CHUNK, folder_stamp

_SEAL_BYTES = len(xxh3_64().hexdigest() + "\n")
_FORMAT = re.compile(rb'\{\s*"format":\s*([0-9]{1,9})')
_CHECKSUMS = re.compile(rb',\s*"checksums":\s*\[')
"""This cannot match within a name, since JSON escapes a name's quotes."""


def split_head(first: bytes, what: object) -> tuple[RecordHead, bytes]:
    """The head of a record whose first chunk this is, and the rest of the chunk."""
    version = _FORMAT.match(first)
    check_format(version and int(version[1]), what)
    head, *rest = _CHECKSUMS.split(first, maxsplit=1)
    return RecordHead.model_validate_json(head + b"}"), b"".join(rest)


class RecordWriter:
    """Some records while they are being written, one after another.

    A record's file is begun with its first chunk, and its checksum is filled in last.
    """

    def __init__(self, files: NewFiles, folder: Path, stated: Sequence[tuple[int, int]]) -> None:
        """`stated` has the number of each one's row, and the length of its JSON."""
        self.files, self._folder, self._stated = files, folder, stated
        self.finished: list[RowVersion] = []

    def write(self, cuts: Iterable[Cut]) -> None:
        for item, offset, chunk in cuts:
            number, length = self._stated[item]
            if not offset:
                self._begin(number, length, chunk)
            self._digest.update(chunk)
            self._file.write(chunk)
            if offset + len(chunk) == length:
                self._file.seek(0)
                self._file.write(f"{self._digest.hexdigest()}\n".encode())
                self.finished.append(self._row)
                if len(self.finished) < len(self._stated):
                    self.files.end(self._file)

    def _begin(self, number: int, length: int, first: bytes) -> None:
        try:
            head, _ = split_head(first, "The record")
        except ValidationError:
            head = None
        if not head or head.row.number != number or head.record_bytes() != length:
            raise UsageError(f"The body is not a record of row {number}.")
        self._row, self._digest = head.row, xxh3_64()
        self._file = self.files.begin(_path(self._folder, number, head.row.revision))
        if length > len(first):
            reserve(self._file, _SEAL_BYTES + length)
        self._file.seek(_SEAL_BYTES)


class Records:
    """The records in one server's folder. Every method must be called in a `DiskPool`."""

    def __init__(self, folder: Path, staging: Path, server: str) -> None:
        self._folder, self._staging, self._server = folder / "rows", staging, server
        self._lock = threading.Lock()
        self._revisions: dict[int, int] = {}
        """The newest revision of each row that this server has a record of."""
        self._replaced: list[Path] = []
        self._damaged: dict[int, int] = {}
        """By row, the revision of a record that has been found damaged, and so counts as absent."""
        self.newest = 0
        for number, revision in self._listed():
            self._note(number, revision)
        with suppress(OSError):
            self._remove_replaced()

    @contextmanager
    def writing(self, stated: Sequence[tuple[int, int]]) -> Iterator[RecordWriter]:
        """Write records. Each is kept when the block ends, unless a newer one is here."""
        with new_files(self._staging) as files:
            yield (writer := RecordWriter(files, self._folder, stated))
        for row in writer.finished:
            self._note(row.number, row.revision)
        self._remove_replaced()

    def revisions(self, *, verified: bool) -> dict[int, int]:
        """The revision of each row on record; if `verified`, only of the records that are sound."""
        with self._lock:
            known = self._revisions.copy()
        present = dict(known.items() & set(self._listed()))
        for number in list(present) if verified else ():
            try:
                self.page(number, MAX_DATA_SERVERS)
            except DamageError:
                self._disown(number, present.pop(number))
        return present

    def page(self, number: int, position: int) -> bytes:
        """The JSON of the page that begins at a position. Past the row's end, just the head."""
        if number not in self._revisions:
            raise NotFoundError(f"Server {self._server} has no record of row {number}.")
        path = _path(self._folder, number, revision := self._revisions[number])
        with ExitStack() as stack:
            if file := _open_if_sound(path, stack):
                return _page(file, position)
        if self._revisions[number] != revision:
            return self.page(number, position)
        raise ShardError(
            f"The record of row {number} on server {self._server} is damaged; "
            f"run `codedcache heal {self._server}`.",
            node=self._server,
        )

    def stamp(self) -> int:
        return folder_stamp(self._folder)

    def _listed(self) -> list[tuple[int, int]]:
        names = (re.fullmatch(r"([0-9]+)\.([0-9]+)", name) for name in entries(self._folder))
        return [(int(match[1]), int(match[2])) for match in names if match]

    def _note(self, number: int, revision: int) -> None:
        with self._lock:
            if (damaged := self._damaged.pop(number, revision)) != revision:
                self._replaced.append(_path(self._folder, number, damaged))
            known = self._revisions.get(number, revision)
            self._revisions[number] = max(known, revision)
            self.newest = max(self.newest, revision)
            if known != revision:
                self._replaced.append(_path(self._folder, number, min(known, revision)))

    def _disown(self, number: int, revision: int) -> None:
        """Stop claiming a revision, since no recovery could bring the catalogue up to it."""
        with self._lock:
            if self._revisions.get(number) == revision:
                self._damaged[number] = self._revisions.pop(number)
                self.newest = max(self._revisions.values(), default=0)

    def _remove_replaced(self) -> None:
        with self._lock:
            replaced, self._replaced = self._replaced, []
        for path in replaced:
            path.unlink(missing_ok=True)


def _path(folder: Path, number: int, revision: int) -> Path:
    return folder / f"{number}.{revision}"


def _open_if_sound(path: Path, stack: ExitStack) -> BinaryIO | None:
    """A record's file, unless it is lost or fails its checksum."""
    with on_disk():
        try:
            file = stack.enter_context(path.open("rb"))
            seal = file.read(_SEAL_BYTES)
        except OSError as error:
            if not is_loss(error):
                raise
            return None
    digest = xxh3_64()
    for chunk in _content(file):
        digest.update(chunk)
    return file if seal == f"{digest.hexdigest()}\n".encode() else None


def _content(file: BinaryIO) -> Iterator[bytes]:
    """A record's JSON in chunks. It ends early where the disk has lost bytes."""
    file.seek(_SEAL_BYTES)
    return iter(partial(_next_chunk, file), b"")


def _next_chunk(file: BinaryIO) -> bytes:
    with on_disk():
        try:
            return file.read(CHUNK)
        except OSError as error:
            if not is_loss(error):
                raise
            return b""


def _page(file: BinaryIO, position: int) -> bytes:
    chunks = _content(file)
    head, chunk = split_head(next(chunks, b""), file.name)
    totals = list(accumulate(head.checksum_bytes()[position:]))
    count = min(max(bisect_right(totals, PAGE_BYTES), 1), len(totals))
    # Base64 has no quotes, so the n-th string lies after 2n + 1 of them.
    wanted = range(2 * position + 1, 2 * (position + count), 2)
    parts, quotes = defaultdict(list), 0
    while wanted and chunk and quotes <= wanted[-1]:
        for passed, part in enumerate(chunk.split(b'"'), quotes):
            if passed in wanted:
                parts[passed].append(part)
        quotes, chunk = passed, next(chunks, b"")
    strings = (b'"%b"' % b"".join(parts[passed]) for passed in wanted)
    return head.opening() + b",".join(strings) + b"]}"
