"""What a sender checks before it makes a piece, which anyone with the users' token may name."""

from codedcache.coding.grid import NARROW_STRIPE_BYTES
from codedcache.errors import TooLargeError
from codedcache.web.member import Member
from codedcache.wire.pieces import NamedPiece, parse_piece


async def admit_piece(member: Member, name: str, first: int, last: int) -> NamedPiece:
    """Read a piece's name, and refuse a piece that is larger than the placement leads to.

    The memory for making one depends on the shape in its name, however short the file is.
    """
    named = parse_piece(name, first, last)
    size = named.piece.grid.offset(last - first)
    if size > max(member.stripe_bytes, NARROW_STRIPE_BYTES):
        # The placement may be newer than the last heartbeat.
        await member.beat()
        if size > member.stripe_bytes:
            raise TooLargeError(
                f"This piece takes {size:,} bytes to make, which is more than any stripe that "
                "has been placed."
            )
    return named
