"""Requests, and the plan that serves them.

A plan is a list of legs. A leg is one run of one scheme: some columns of some spans, for a fixed
group of wants. A leg is sent in slices of at most a stripe's width, and each slice has one bundle
of messages from each sender.

A plan does not list its messages, of which there can be millions. It is small, plain data, from
which every node works out the same messages for itself.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from codedcache.coding.ndarrays import Floats
from codedcache.coding.placement import Pattern, Span
from codedcache.coding.store import Store, layout_of
from codedcache.identity import SenderId, User
from codedcache.plans.senders import Neighbour

Params: TypeAlias = dict[str, Any]
"""What a scheme worked out for one delivery, as JSON values."""
Favour: TypeAlias = Literal["time", "traffic"]
"""What a plan minimises first: the time of the slowest link, or the bytes that the site is sent."""


@dataclass(frozen=True)
class Request:
    """One user's need of a range of one file, which is named by its row's id and its home."""

    user: int
    row: int
    home: int
    """The data server of the file; 0 in a striped store."""
    start: int = 0
    stop: int | None = None
    """The wanted range of the file's bytes; by default all."""
    cached: bool = True
    """False for a user whose cache cannot be relied on."""


@dataclass(frozen=True)
class Network:
    """The senders and links that a plan may use, and what it should minimise on them."""

    down: tuple[int, ...] = ()
    """The numbers of the servers to do without."""
    speeds: tuple[float, ...] = ()
    """Each server's uplink in bytes a second; empty if all are alike."""
    site: float | None = None
    """The speed of the line to the site, which all messages share, in the unit of `speeds`."""
    favour: Favour = "time"
    neighbours: tuple[Neighbour, ...] = ()
    """The users that may send too. If any has a limit, `speeds` must be given.

    An array of loads has one for each server, and then one for each of these.
    """
    warm: int | None = field(default=None, compare=False)
    """The server that sent to the site last, whose connection is up to speed."""
    processing: "Callable[[Plan], float] | None" = field(default=None, compare=False)
    """How long the processors need for a plan, in the unit of `time`, if that is to count."""

    def live(self, store: Store) -> list[int]:
        return [server for server in range(store.servers) if server not in self.down]

    def reaches(self, store: Store, home: int) -> bool:
        """Whether the servers can supply a file of this home: from there, or from any L of them."""
        direct = layout_of(store).home(home) not in (None, *self.down)
        return direct or len(self.live(store)) >= store.data_servers

    def server_loads(self, loads: Floats) -> Floats:
        """The loads without the neighbours'."""
        return loads[: len(loads) - len(self.neighbours)]

    def time(self, loads: Floats, internal: float = 0) -> float:
        """How long the slowest link takes. Without speeds, that is the peak load.

        `internal` is how much of the loads goes from server to server, and so not over the line.
        """
        served = self.server_loads(loads)
        speeds = [*(self.speeds or [1.0] * len(served)), *(n.speed for n in self.neighbours)]
        slowest = float(np.max(loads / speeds))
        # Neighbours are within the site, so what they send does not cross its link.
        return max(slowest, (float(served.sum()) - internal) / self.site) if self.site else slowest

    def best(
        self, choices: Sequence[Floats], internal: Sequence[float] = (), busy: Sequence[float] = ()
    ) -> int:
        """The index of the best loads: the least in what is favoured, and then in the other aim.

        `busy` is how long the processors need for each, which counts like a link's time. Values
        that differ only by rounding count as equal, and the earliest of equals wins.
        """
        costs = list(zip(choices, internal or [0.0] * len(choices), strict=True))
        times = np.maximum([self.time(*cost) for cost in costs], busy or 0)
        totals = np.array([self.server_loads(loads).sum() - inner for loads, inner in costs])
        first, second = (times, totals) if self.favour == "time" else (totals, times)
        second[first > first.min() * (1 + 1e-7)] = np.inf
        return int(np.argmax(second <= second.min() * (1 + 1e-7)))


class Cores(NamedTuple):
    """The processors of one machine, or the one that a process can keep busy."""

    name: str


class Loads(NamedTuple):
    """The bytes that something puts on each link."""

    senders: Mapping[SenderId, float]
    """On the uplink of each server or neighbour that sends any."""
    line: float
    """On the line to the site."""
    processors: Mapping[Cores, float] = {}
    """The seconds for which it keeps them busy, where that is known."""

    @property
    def received(self) -> float:
        """The bytes that reach the site's relay, over the line and from neighbours."""
        return self.line + sum(n for j, n in self.senders.items() if isinstance(j, User))

    def scaled(self, factor: float) -> "Loads":
        senders = {j: load * factor for j, load in self.senders.items()}
        busy = {cores: seconds * factor for cores, seconds in self.processors.items()}
        return Loads(senders, self.line * factor, busy)


@dataclass(frozen=True)
class Want:
    """One profile's need of one file in a leg. Its users cache alike, so one decoder serves all."""

    profile: int
    span: int
    """An index into the leg's spans."""
    home: int
    requests: tuple[int, ...]
    """Indices into the plan's requests."""


@dataclass(frozen=True)
class Leg:
    """One scheme's run over some columns, for a group of wants that is the same throughout."""

    scheme: str
    pattern: Pattern
    spans: tuple[Span, ...]
    """The spans that its messages may name. Wants and terms refer to them by index."""
    wants: tuple[Want, ...]
    first: int
    last: int
    """The leg covers the columns from `first` up to `last`."""
    shifts: tuple[int, ...] = ()
    """By span, what to add to the leg's columns to get the span's own; all 0 if empty.

    A message may sum any columns of its members' files, since each member caches its segments of
    every column. So users share messages wherever in their files they are.
    """
    stride: int = 0
    """The columns in a slice, or 0 for a whole stripe's."""
    neighbours: tuple[int, ...] = ()
    """The users that may send in this leg, at most one of each profile."""
    adders: tuple[int, ...] = ()
    """If the servers sum their parts at the origin, the one that adds each slice in turn."""

    @property
    def slices(self) -> range:
        """The indices of its slices. They count from column 0, so the first need not be 0."""
        stride = self.stride or self.pattern.width
        return range(self.first // stride, -(-self.last // stride) if self.first < self.last else 0)

    def columns(self, index: int) -> tuple[int, int]:
        """A slice's range of columns. Those at the ends of the leg may be narrower."""
        stride = self.stride or self.pattern.width
        return max(self.first, index * stride), min(self.last, (index + 1) * stride)

    def shift(self, span: int) -> int:
        return self.shifts[span] if self.shifts else 0

    def adder(self, index: int) -> int | None:
        """The one server that sends a slice, if the leg is summed."""
        return self.adders[index % len(self.adders)] if self.adders else None


@dataclass(frozen=True)
class Plan:
    """The legs that serve some requests, with all that a node needs to compile them."""

    store: Store
    legs: dict[int, Leg]
    """By number."""
    down: tuple[int, ...] = ()
    """The servers that it does without."""
    params: dict[str, Params] = field(default_factory=dict)
    """By scheme."""
    loads: tuple[float, ...] = ()
    """The bytes that each server will send, by formula."""
    shared: dict[int, float] = field(default_factory=dict)
    """The same for each user that sends anything."""
    internal: float = 0
    """How much of `loads` the servers send to each other, to be summed."""

    @property
    def rows(self) -> set[int]:
        """The ids of the rows that its legs name."""
        return {span.row for leg in self.legs.values() for span in leg.spans}

    @property
    def link_loads(self) -> Loads:
        senders: dict[SenderId, float] = {j: load for j, load in enumerate(self.loads) if load}
        senders.update((User(user), load) for user, load in self.shared.items())
        return Loads(senders, sum(self.loads) - self.internal)

    @property
    def scheme(self) -> str:
        """The names of the schemes in use, joined by '+', without any that serves under 2%."""
        served = dict.fromkeys(self.params, 0)
        for leg in self.legs.values():
            served[leg.scheme] += (leg.last - leg.first) * leg.pattern.segments * len(leg.wants)
        return "+".join(name for name in served if served[name] >= 0.02 * sum(served.values()))

    @property
    def notes(self) -> dict[str, float]:
        """What the schemes want reported, which each keeps under "notes" in its params."""
        return {k: v for params in self.params.values() for k, v in params.get("notes", {}).items()}

    def only(self, number: int) -> "Plan":
        """The plan with just one of its legs, which keeps its number."""
        leg = self.legs[number]
        return replace(self, legs={number: leg}, params={leg.scheme: self.params[leg.scheme]})


@dataclass(frozen=True)
class Frame:
    """A scheme's input: all that it needs to write the messages for `width` columns of one leg.

    Terms count those columns from 0, so the same messages serve every slice of that width.
    """

    store: Store
    down: tuple[int, ...]
    leg: Leg
    params: Params
    """What the scheme's `tune` returned."""
    width: int
    reader: int | None = None
    """The profile whose decoder is being compiled, if any. A draft keeps only its terms."""
    sender: SenderId | None = None
    """Likewise, the sender whose program is being compiled."""

    @property
    def piece(self) -> int:
        """A size: the bytes that one segment has in this frame, `width` in each plane.

        It is the length of a message that sums whole segments. It has nothing to do with the
        pieces of an excerpt.
        """
        return self.store.planes * self.width

    @property
    def live(self) -> list[int]:
        return Network(self.down).live(self.store)

    @property
    def roster(self) -> tuple[SenderId, ...]:
        """Every server, and then the leg's neighbours. A table names a sender by its index here."""
        return *range(self.store.servers), *map(User, self.leg.neighbours)

    @property
    def senders(self) -> list[int]:
        """The indices in the roster of all that may send."""
        return [index for index, sender in enumerate(self.roster) if sender not in self.down]
