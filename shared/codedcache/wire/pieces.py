"""A piece's path, which says all that a sender needs to make the piece.

The same path always has the same bytes, so any HTTP cache can share it among readers. This one is
for the columns 0 to 4096 of the segments that profile 2 lacks, of a 1 MiB object that is cached
with t = 1 of 4 profiles:

    pieces/ID?size=1048576&length=1048576&profiles=4&t=1&width=65536&lacking=2&last=4096

`_Query` lists the fields. One that has its default value is left out.
"""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from codedcache.coding.pda import Listed
from codedcache.coding.pda.listed import LISTED, STAR
from codedcache.coding.placement import PLAIN, Pattern
from codedcache.coding.store import Store
from codedcache.errors import ProgramError
from codedcache.execution.checks import check_helpers, check_piece
from codedcache.plans.messages import UNFOLDED
from codedcache.plans.pieces import Piece
from codedcache.plans.quotas import Quota
from codedcache.plans.validation import require
from codedcache.wire.problems import invalid
from codedcache.wire.records import Size, StoredObject
from codedcache.wire.unit_names import lent_unit

_Number = Annotated[int, Field(ge=0, lt=1 << 48)]
_QUOTA, _HELPER = r"[0-9]{1,9}(\.[0-9]{1,9}){1,2}", r"[0-9]{1,2}(\.[0-9a-f]{32}\.[0-9]{1,11})?"


class _Query(BaseModel):
    """The query of a piece's URL. Fields with no text here are those of `Piece` and `Pattern`."""

    model_config = ConfigDict(extra="forbid")

    size: Size
    """The size of the object."""
    start: _Number = 0
    length: _Number
    profiles: _Number
    t: _Number
    width: _Number
    family: _Number = 0
    """The array's family, if it is not the paper's."""
    cells: _Number = 0
    stars: Annotated[str, Field(pattern=r"^([A-Za-z0-9_-]{4})*$")] = ""
    """For a listed array, a bit for each of its `cells`, in base64."""
    planes: _Number = 1
    lacking: _Number | None = None
    held: _Number | None = None
    """The profile whose lacking or held segments are wanted. With neither, all are."""
    first: _Number = 0
    last: _Number
    fold: _Number | None = None
    quotas: Annotated[str, Field(pattern=f"^({_QUOTA}(,{_QUOTA})*)?$")] = ""
    """Each as USER.SEGMENTS, and then .PROFILE if the pattern seats that user."""
    neighbour: _Number = 0
    unit: Annotated[str, Field(pattern=r"^([0-9a-f]{32})?$")] = ""
    helpers: Annotated[str, Field(pattern=f"^({_HELPER}(,{_HELPER})*)?$")] = ""
    """Each as SERVER.OBJECT.SIZE, or just SERVER if its shard has no bytes in the piece."""
    home: _Number = 0
    parity: _Number = 0
    code: Literal["raid", "msr"] = "raid"
    """With `home` and `parity`, what the helpers need to know of the store."""
    edition: _Number = 0
    digest: _Number = 0


class NamedPiece(NamedTuple):
    """A piece together with the objects that it is made from."""

    piece: Piece
    """Its `server` is known only if it has helpers. Otherwise it is that of whoever is asked."""
    stored: StoredObject
    edition: int = 0
    """Another edition gives the same bytes another path."""
    digest: bool = False
    """Whether only the piece's checksum is wanted."""
    store: Store | None = None
    helping: tuple[StoredObject | None, ...] = ()
    """With `store`, given for a piece with helpers: the object of each that has bytes in it."""
    unit: str = ""
    """For a neighbour's piece of a listed array, the name of the cache unit that has its bytes.

    That name depends on all of the array's cells, and a path has only the stars.
    """

    @classmethod
    def in_row(
        cls, store: Store, objects: Sequence[StoredObject | None], piece: Piece, edition: int
    ) -> Self:
        """A piece of the row that has these `objects`."""
        stored, at = objects[piece.server], piece.start + piece.grid.offset(piece.first)
        if not stored:
            raise ProgramError("The plan is malformed: a piece is of an empty slot.")
        helping = (o if (o := objects[j]) and o.size > at else None for j in piece.helpers)
        listed = piece.neighbour and isinstance(piece.pattern.array, Listed)
        rebuilt = store if piece.helpers else None, tuple(helping)
        return cls(
            piece, stored, edition, False, *rebuilt, lent_unit(piece, stored) if listed else ""
        )

    @classmethod
    def parse(cls, identifier: str, query: str) -> Self:
        """Read and check the object's id and the query of a piece's path."""
        try:
            q = _Query.model_validate(dict(field.partition("=")[::2] for field in query.split("&")))
            stored = StoredObject(id=identifier, size=q.size)
            listed = [helper.split(".") for helper in q.helpers.split(",") if helper]
            helping = [StoredObject(id=h[1], size=int(h[2])) if h[1:] else None for h in listed]
        except ValidationError as error:
            raise invalid(error.errors()) from None
        require(q.held is None or q.lacking is None, "a piece has two sides")
        held = None if q.held is None and q.lacking is None else q.lacking is None
        dealt = [tuple(map(int, quota.split("."))) for quota in q.quotas.split(",") if quota]
        seats = tuple((quota[0], quota[2]) for quota in dealt if quota[2:])
        piece = Piece(
            q.home,
            q.start,
            q.length,
            Pattern(PLAIN, q.profiles, q.t, q.width, _options(q), seats),
            q.planes,
            q.held or q.lacking or 0,
            held,
            q.first,
            q.last,
            UNFOLDED if q.fold is None else q.fold,
            tuple(Quota(*quota[:2]) for quota in dealt),
            q.neighbour,
            tuple(int(helper[0]) for helper in listed),
        )
        check_piece(piece)
        if store := Store(len(listed), q.parity, q.code) if listed else None:
            check_helpers(store, piece)
        return cls(piece, stored, q.edition, bool(q.digest), store, tuple(helping), q.unit)

    @property
    def path(self) -> str:
        piece, pattern = self.piece, self.piece.pattern
        seats = {user: f".{profile}" for user, profile in pattern.seats} if piece.quotas else {}
        fields: dict[str, object] = {
            "size": self.stored.size,
            "start": piece.start,
            "length": piece.length,
            "profiles": pattern.profiles,
            "t": pattern.t,
            "width": pattern.width,
            **_array_fields(pattern),
            "planes": piece.planes,
            "held" if piece.held else "lacking": None if piece.held is None else piece.profile,
            "first": piece.first,
            "last": piece.last,
            "fold": None if piece.fold == UNFOLDED else piece.fold,
            "quotas": ",".join(
                f"{user}.{count}{seats.get(user, '')}" for user, count in piece.quotas
            ),
            "neighbour": piece.neighbour,
            "unit": self.unit,
            "edition": self.edition,
            "digest": int(self.digest),
        }
        if self.store:
            helpers = zip(piece.helpers, self.helping, strict=True)
            fields["helpers"] = ",".join(
                f"{j}.{o.id}.{o.size}" if o else f"{j}" for j, o in helpers
            )
            fields |= {"home": piece.server, "parity": self.store.parity, "code": self.store.code}
        stated = (f"{k}={v}" for k, v in fields.items() if v != _DEFAULTS[k])
        return f"pieces/{self.stored.id}?{'&'.join(stated)}"


_DEFAULTS = {name: field.default for name, field in _Query.model_fields.items()}


def _array_fields(pattern: Pattern) -> dict[str, object]:
    array = pattern.array
    if not isinstance(array, Listed):
        return {"family": array.options[0] if array.options else 0}
    stars = np.packbits(np.array(array.cells) == STAR).tobytes()
    encoded = urlsafe_b64encode(stars + bytes(-len(stars) % 3)).decode()
    return {"family": LISTED, "cells": len(array.cells), "stars": encoded}


def _options(query: _Query) -> tuple[int, ...]:
    """A pattern's options.

    A piece depends only on the stars, so each other entry of a listed array gets its own message.
    """
    if query.family != LISTED:
        return (query.family,) * bool(query.family)
    packed = np.frombuffer(urlsafe_b64decode(query.stars), np.uint8)
    require(query.cells <= 8 * len(packed), "a piece's array is cut short")
    stars = np.unpackbits(packed, count=query.cells)
    return (LISTED, *np.where(stars, STAR, np.arange(query.cells)).tolist())
