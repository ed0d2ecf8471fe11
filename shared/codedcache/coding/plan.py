"""Requests, and the plan that serves them.

A plan is small and is plain data. It is a list of *legs*. A leg is one run of one scheme: some
columns of some spans, for a fixed group of wants. A leg is sent in *slices* of at most a stripe's
width, and each slice has one *bundle* of messages from each server.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.placement import Pattern, Span
from codedcache.coding.store import Store

Params: TypeAlias = dict[str, Any]
"""What a scheme worked out for one delivery, as JSON values."""
Favour: TypeAlias = Literal["time", "traffic"]
"""What a plan minimises first: the time of the slowest link, or all servers' bytes together."""


@dataclass(frozen=True)
class Request:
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
    down: tuple[int, ...] = ()
    speeds: tuple[float, ...] = ()
    """Each server's uplink in bytes a second; empty if all are alike."""
    site: float | None = None
    """The speed of the link that all messages share, in the same unit as `speeds`."""
    favour: Favour = "time"

    def live(self, store: Store) -> list[int]:
        return [server for server in range(store.servers) if server not in self.down]

    def reaches(self, store: Store, home: int) -> bool:
        """Whether a file whose home is `home` can be read."""
        whole_and_up = store.layout == "whole" and home not in self.down
        return whole_and_up or len(self.live(store)) >= store.data_servers

    def time(self, loads: Floats) -> float:
        """How long the slowest link takes. Without speeds, that is the peak load."""
        servers = float(np.max(loads / np.array(self.speeds or 1.0)))
        return max(servers, float(loads.sum()) / self.site) if self.site else servers

    def best(self, choices: Sequence[Floats]) -> int:
        """The index of the first loads that are least in what is favoured, then in the other."""
        times = np.array([self.time(loads) for loads in choices])
        totals = np.array([loads.sum() for loads in choices])
        first, second = (times, totals) if self.favour == "time" else (totals, times)
        second[first > first.min() * (1 + 1e-7)] = np.inf
        return int(np.argmax(second <= second.min() * (1 + 1e-7)))


@dataclass(frozen=True)
class Want:
    """One file's span, wanted by users who share a profile and so decode alike."""

    profile: int
    span: int
    """An index into the leg's spans."""
    home: int
    requests: tuple[int, ...]
    """Indices into the plan's requests."""


@dataclass(frozen=True)
class Leg:
    scheme: str
    pattern: Pattern
    spans: tuple[Span, ...]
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
    """The columns in a slice, if fewer than a stripe's."""

    @property
    def slices(self) -> range:
        stride = self.stride or self.pattern.width
        return range(self.first // stride, -(-self.last // stride) if self.first < self.last else 0)

    def columns(self, index: int) -> tuple[int, int]:
        """The first and the last column of a slice."""
        stride = self.stride or self.pattern.width
        return max(self.first, index * stride), min(self.last, (index + 1) * stride)

    def shift(self, span: int) -> int:
        return self.shifts[span] if self.shifts else 0


@dataclass(frozen=True)
class Plan:
    store: Store
    legs: dict[int, Leg]
    down: tuple[int, ...] = ()
    params: dict[str, Params] = field(default_factory=dict)
    """By scheme."""
    loads: tuple[float, ...] = ()
    """The bytes that each server will send, by formula."""

    @property
    def scheme(self) -> str:
        """The schemes in use, joined by '+', but for one that serves only a sliver."""
        served = dict.fromkeys(self.params, 0)
        for leg in self.legs.values():
            served[leg.scheme] += (leg.last - leg.first) * leg.pattern.segments * len(leg.wants)
        return "+".join(name for name in served if served[name] >= 0.02 * sum(served.values()))

    @property
    def notes(self) -> dict[str, float]:
        """What the schemes want reported, which each keeps under "notes" in its params."""
        return {k: v for params in self.params.values() for k, v in params.get("notes", {}).items()}

    def only(self, number: int) -> "Plan":
        """The plan with just one of its legs, under its old number."""
        leg = self.legs[number]
        return replace(self, legs={number: leg}, params={leg.scheme: self.params[leg.scheme]})


@dataclass(frozen=True)
class Frame:
    """All that a scheme needs to write the messages for `width` columns of one leg."""

    store: Store
    down: tuple[int, ...]
    leg: Leg
    params: Params
    width: int

    @property
    def piece(self) -> int:
        """The bytes of one segment in these columns."""
        return self.store.planes * self.width

    @property
    def live(self) -> list[int]:
        return Network(self.down).live(self.store)
