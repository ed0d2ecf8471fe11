"""The shape of a store, and the erasure code across its servers.

Servers are numbered from 0: the data servers, then P, then Q. What one server holds of a row is
a *shard*. A shard's bytes fall into *planes* by their offset, and within one plane the code is an
ordinary linear code with one generator matrix:

    raid   one plane                      P = Σ D_j    Q = Σ 2^j·D_j
    msr    plane a = offset//64 mod 2^L   P = Σ D_j    Q = Σ 2^(2j + a_j)·D_j
"""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from codedcache.coding import field
from codedcache.coding.arrays import Bytes, Ints
from codedcache.errors import UsageError

MAX_DATA_SERVERS = 15
MAX_MSR_DATA_SERVERS = 8
"""The planes, and with them the smallest useful stripe, double with each data server."""
LANE = 64
"""A shard passes to its next plane after this many bytes."""


@dataclass(frozen=True)
class Store:
    data_servers: int = 4
    parity: int = 2
    code: Literal["raid", "msr"] = "raid"
    layout: Literal["whole", "striped"] = "whole"

    def __post_init__(self) -> None:
        if not 1 <= self.data_servers <= MAX_DATA_SERVERS:
            raise UsageError(
                f"A store cannot have {self.data_servers} data servers; "
                f"choose 1 to {MAX_DATA_SERVERS}."
            )
        if self.parity not in (0, 1, 2):
            raise UsageError(f"A store cannot have {self.parity} parity servers; choose 0, 1 or 2.")
        if self.code not in ("raid", "msr"):
            raise UsageError(f"There is no code {self.code!r}; choose raid or msr.")
        if self.layout not in ("whole", "striped"):
            raise UsageError(f"There is no layout {self.layout!r}; choose whole or striped.")
        if self.code == "msr" and (self.parity != 2 or self.data_servers > MAX_MSR_DATA_SERVERS):
            raise UsageError(
                f"The msr code needs 2 parity servers and at most {MAX_MSR_DATA_SERVERS} data "
                "servers; change those or choose the raid code."
            )

    @property
    def servers(self) -> int:
        return self.data_servers + self.parity

    @property
    def names(self) -> tuple[str, ...]:
        return tuple("ABCDEFGHIJKLMNO"[: self.data_servers] + "PQ"[: self.parity])

    @property
    def planes(self) -> int:
        return 1 << self.data_servers if self.code == "msr" else 1

    @property
    def file_shards(self) -> int:
        """How many data shards hold one file."""
        return self.data_servers if self.layout == "striped" else 1

    @property
    def row_files(self) -> int:
        """How many files a row holds."""
        return 1 if self.layout == "striped" else self.data_servers

    @property
    def period(self) -> int:
        """The code repeats after this many bytes of a shard."""
        return LANE * self.planes

    def index(self, name: str) -> int:
        """The number of the server called `name`."""
        wanted = name.strip().upper()
        if wanted not in self.names:
            raise UsageError(f"There is no server {name!r}; choose from {', '.join(self.names)}.")
        return self.names.index(wanted)


@cache
def generator(store: Store) -> Bytes:
    """The factor of each data shard in each server's shard, as [plane, server, data server]."""
    data = np.arange(store.data_servers)
    planes = np.arange(store.planes)[:, None]
    exponents = 2 * data + (planes >> data & 1) if store.code == "msr" else data
    matrix = np.ones((store.planes, store.data_servers + 2, store.data_servers), np.uint8)
    matrix[:, : store.data_servers] = np.eye(store.data_servers, dtype=np.uint8)
    matrix[:, -1] = field.POWERS[exponents]
    return matrix[:, : store.servers]


@cache
def rebuild_factors(store: Store, target: int, helpers: tuple[int, ...]) -> Bytes:
    """How L helpers' shards sum to the shard of `target`, as [plane, helper]."""
    return np.concatenate(
        [
            field.multiply(matrix[[target]], field.invert(matrix[list(helpers)]))
            for matrix in generator(store)
        ]
    )


def folded_plane(plane: Ints, home: Ints | int) -> Ints:
    """Where a plane lands when each two planes that differ only in bit `home` are added."""
    return (plane >> (home + 1) << home) | (plane & ((1 << home) - 1))


@cache
def repair_factors(store: Store, home: int) -> Bytes:
    """How the other servers' folded shards sum to the data shard `home`, as [plane, server].

    With a and b two planes folded together, and the other data servers' terms taken out, P gives
    D[a] + D[b] and Q gives q(a)·D[a] + q(b)·D[b]. So D[a] = (Q + q(b)·P) / (q(a) + q(b)).
    """
    q = generator(store)[:, -1]
    factors = np.zeros((store.planes, store.servers), np.uint8)
    for plane in range(store.planes):
        other = q[plane ^ (1 << home), home]
        scale = field.inverse(int(q[plane, home] ^ other))
        factors[plane] = field.PRODUCTS[scale, [*(q[plane] ^ other), other, 1]]
    factors[:, home] = 0
    return factors
