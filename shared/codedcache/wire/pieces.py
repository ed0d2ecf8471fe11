"""A piece's name in a bundle's path, where a plan's id would stand.

The name and the two columns that follow it say all that a server needs to make the piece. So the
same path always has the same bytes, and any HTTP cache can share it among readers.
"""

from codedcache.coding.checks import check_piece
from codedcache.coding.pieces import Piece
from codedcache.coding.placement import PLAIN, Pattern
from codedcache.errors import ProgramError
from codedcache.limits import MAX_FILE_BYTES
from codedcache.wire.records import StoredObject


def piece_path(piece: Piece, stored: StoredObject, edition: int) -> str:
    pattern = piece.pattern
    numbers = [stored.size, piece.start, piece.length, pattern.profiles, pattern.t, pattern.width]
    numbers += [piece.planes, piece.profile, piece.held, piece.fold + 1, edition]
    return "-".join([stored.id, *(f"{n:x}" for n in numbers)]) + f"/{piece.first}/{piece.last}"


def parse_piece(name: str, first: int, last: int) -> tuple[Piece, StoredObject]:
    """The piece whose name matches PIECE_PATTERN, and its object. Its server is left as 0."""
    identifier, *fields = name.split("-")
    size, start, length, profiles, t, width, planes, profile, held, fold, _ = (
        int(field, 16) for field in fields
    )
    if size > MAX_FILE_BYTES:
        raise ProgramError("The plan is malformed: a piece's object is too large.")
    pattern = Pattern(PLAIN, profiles, t, width)
    piece = Piece(0, start, length, pattern, planes, profile, bool(held), first, last, fold - 1)
    check_piece(piece)
    return piece, StoredObject(id=identifier, size=size)
