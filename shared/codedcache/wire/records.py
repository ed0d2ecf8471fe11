"""A row as the catalogue knows it. Storage servers keep copies, which can rebuild the catalogue."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from codedcache.disk import FORMAT
from codedcache.limits import MAX_FILE_BYTES
from codedcache.wire.api import Shape

ObjectId = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
Size = Annotated[int, Field(ge=0, le=MAX_FILE_BYTES)]
Serial = Annotated[int, Field(ge=1, lt=1 << 62)]


class Body(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


class StoredObject(Body, frozen=True):
    """One shard on one server. An object never changes, and its id is never used again."""

    id: ObjectId
    size: Size


class StoredFile(Body, frozen=True):
    name: str
    size: Size
    sha256: str
    weight: Annotated[float, Field(allow_inf_nan=False)]


class RowVersion(Body, frozen=True):
    number: Serial
    version: Serial
    """Counts every change to the catalogue, so it is also this version's id."""
    files: tuple[StoredFile | None, ...]
    """By home; a striped row has one."""
    objects: tuple[StoredObject | None, ...]
    """By server."""


class RowRecord(Body):
    format: int = FORMAT
    store: Shape
    row: RowVersion
    checksums: tuple[bytes, ...]
    """The block checksums of each of the row's files."""
