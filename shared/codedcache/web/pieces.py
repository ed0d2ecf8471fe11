"""What a sender checks before it makes anything that a holder of the users' token has described."""

from codedcache.coding.grid import NARROW_STRIPE_BYTES
from codedcache.errors import TooLargeError
from codedcache.web.member import Member
from codedcache.wire.pieces import NamedPiece


async def admit_piece(member: Member, identifier: str, query: str) -> NamedPiece:
    """Read a piece's path, and refuse a piece that is larger than any placement leads to."""
    named = NamedPiece.parse(identifier, query)
    await admit_stripe(member, named.piece.grid.offset(named.piece.last - named.piece.first))
    return named


async def admit_stripe(member: Member, size: int) -> None:
    """The memory for making a slice depends on its stated shape, however short the file is."""
    if size > max(member.stripe_bytes, NARROW_STRIPE_BYTES):
        # The placement may be newer than the last heartbeat.
        await member.beat()
        if size > member.stripe_bytes:
            raise TooLargeError(
                f"This takes {size:,} bytes to make, which is more than any stripe of a placement."
            )
