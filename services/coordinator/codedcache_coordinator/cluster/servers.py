"""The storage servers, as the half of a coordinator that serves users sees them."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractContextManager

from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, UnavailableError
from codedcache.wire.api import Traffic
from codedcache.wire.records import RowVersion, StoredObject


class Servers(ABC):
    """What serving needs of the store besides its catalogue.

    At the origin the coordinator's other half answers from what it knows itself. At a site the
    answers come from the origin's feed. Nothing that is said here can change the store.
    """

    def __init__(self, store: Store) -> None:
        self.store = store

    @abstractmethod
    def boot(self, name: str) -> str | None:
        """The boot of a server that is up."""

    @abstractmethod
    def lacking(self, row: RowVersion, down: Collection[int]) -> set[int]:
        """The servers whose shards of a row cannot be counted on, given those that are down."""

    @abstractmethod
    def missing(self, row: RowVersion) -> frozenset[int]:
        """Those of which it is known that no part of their shards can be read."""

    @abstractmethod
    def holding(self, objects: Iterable[StoredObject | None]) -> AbstractContextManager[None]:
        """Keep these objects from being deleted while the `with` lasts."""

    @abstractmethod
    def require(self, servers: Iterable[int], purpose: str) -> None:
        """Raise the error for work that needs these servers, if any of them is down."""

    @abstractmethod
    async def expect(self) -> None:
        """Just after a start, wait a moment to learn which servers are up."""

    @abstractmethod
    async def offer(self, name: str, job: str, body: bytes) -> None:
        """Give a server a plan. Once this returns, the relay may ask for the plan's bundles."""

    @abstractmethod
    async def counts(self, name: str, works: Sequence[str]) -> list[Traffic]:
        """What a server has sent for each of these deliveries, fills or heals."""

    def down(self) -> set[int]:
        return {server for server, name in enumerate(self.store.names) if not self.boot(name)}

    @abstractmethod
    def blame(self, server: int, error: CodedCacheError) -> None:
        """Take a user's word that a server has failed it."""

    async def recall(self, row: RowVersion, position: int) -> bytes | None:
        """A file's block checksums from a server's record, for when the catalogue's disk fails."""
        return None

    def outage(self) -> UnavailableError | None:
        """While a site is cut off from its origin, the error for a read that needs the line."""
        return None

    async def restored(self, *, patiently: bool) -> bool:
        """Wait for the end of an outage, for a moment or `patiently`. Returns whether it came."""
        return True


def counts_path(works: Sequence[str]) -> str:
    return "/counts?" + "&".join(f"work={work}" for work in works)
