"""A row as the catalogue knows it. Storage servers keep copies, which can rebuild the catalogue."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.dataclasses import dataclass

from codedcache.checksums import CHECKSUM, blocks_in
from codedcache.disk import FORMAT
from codedcache.limits import MAX_FILE_BYTES
from codedcache.wire.api import StoreInfo, Time

PAGE_BYTES = 3 << 20
"""How much of a record's checksums is handled at a time. Base64 pads no multiple of 3."""
ObjectId = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
Size = Annotated[int, Field(ge=0, le=MAX_FILE_BYTES)]
Serial = Annotated[int, Field(ge=1, lt=1 << 62)]


class Body(BaseModel):
    """A JSON body in which bytes are written as base64."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


# The catalogue has several of these for each file, and slots take a fifth of a model's memory.
@dataclass(frozen=True, slots=True)
class StoredObject:
    """One shard on one server. An object never changes, and its id is never used again."""

    id: ObjectId
    size: Size


class Earlier(Body, frozen=True):
    """A content that another has replaced under one name, and where the two are the same."""

    sha256: str
    runs: tuple[tuple[Size, Size], ...]
    """Ranges of bytes, in order. Each consists of whole blocks, or ends where both files do."""

    def covers(self, start: int, stop: int) -> bool:
        return any(first <= start and stop <= last for first, last in self.runs)


@dataclass(frozen=True, slots=True)
class Content:
    """The bytes that a slot's objects hold. Their block checksums are kept apart, being long."""

    size: Size
    sha256: str
    earlier: tuple[Earlier, ...] = ()
    """The latest first."""

    def shared_with(self, other: "Content") -> Earlier | None:
        """Where it is the same as an earlier version, if it remembers that one."""
        return next((own for own in self.earlier if own.sha256 == other.sha256), None)


@dataclass(frozen=True, slots=True)
class StoredFile:
    """A name, and the content that it stands for."""

    name: str
    size: Size
    sha256: str
    weight: Annotated[float, Field(allow_inf_nan=False)]
    modified: Time | None = None
    revised: Time | None = None
    """As in `FileInfo`. A record of format 1 has neither."""


class RowVersion(Body, frozen=True):
    """A row as it is between two changes: its names, its contents, and the objects that hold those.

    A slot usually has a name and that name's content. A *link* is a name whose content lies in
    another slot, and a content stays without its slot's name for as long as it has links.
    """

    number: Serial
    version: Serial
    """From one counter for all rows, so that it names both the row and its bytes."""
    revision: Serial
    """From the same counter, but any change advances it, and so it names the row's record."""
    files: tuple[StoredFile | None, ...]
    """By position, with None for a slot that has no name. A striped row has one."""
    contents: tuple[Content | None, ...]
    """By position too."""
    objects: tuple[StoredObject | None, ...]
    """By server, with None where a server has no shard in this row."""

    @model_validator(mode="before")
    @classmethod
    def _from_earlier_formats(cls, row: Any) -> Any:
        """Up to format 3, each name has its own content, and a row has only a version."""
        if isinstance(row, dict) and "revision" not in row:
            return {"revision": row.get("version"), "contents": row.get("files"), **row}
        return row


class RecordHead(Body):
    """The part of a row's record that is short, whatever the sizes of its files."""

    format: int = FORMAT
    store: StoreInfo
    row: RowVersion

    def checksum_bytes(self) -> list[int]:
        """How long the block checksums of each position are."""
        return [blocks_in(own.size) * CHECKSUM if own else 0 for own in self.row.contents]

    def opening(self) -> bytes:
        """The JSON of the whole record, up to the first of its checksums."""
        return self.model_dump_json().encode().removesuffix(b"}") + b',"checksums":['

    def record_bytes(self) -> int:
        """The length of the whole record's JSON, in which checksums are strings of base64."""
        strings = [len('""') + 4 * -(-length // 3) for length in self.checksum_bytes()]
        return len(self.opening()) + sum(strings) + len(strings) - 1 + len("]}")


class RowRecord(RecordHead):
    """All that the catalogue knows of one row, as every storage server keeps it.

    The largest row has 480 MiB of checksums. So a record is written as a stream, and read in pages.
    A *page* is the head with the checksums of some consecutive files, and at least of one.
    """

    checksums: tuple[bytes, ...]
    """The block checksums of each of the row's contents, or of each of the page's."""
