"""What one user has still to do to its cache."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from codedcache.coding.placement import Layer
from codedcache.errors import CodedCacheError
from codedcache.learning.entries import Entry
from codedcache.wire.records import RowVersion
from codedcache_coordinator.caching.heritage import Heritage
from codedcache_coordinator.records.segment_log import Mark, Placed

FROM_SITE = -1
"""Stands in for a home, for the files that the site's spool has."""
_FIRST_JOB_BYTES, _LEAST_JOB_BYTES, _MOST_JOB_BYTES = 4 << 20, 64 << 10, 64 << 20
_MOST_WAITING = 64
"""Each file from the spool is a request, and a run of small ones must not crowd out the reads."""
JOB_SECONDS = 2
"""Jobs are sized to take from half of this up to this. A read never queues behind more."""


@dataclass(eq=False)
class Due:
    """An entry that a user is to fetch."""

    entry: Entry
    home: int
    replaced: list[Entry] = field(default_factory=list)
    """What the user gives up once it holds this."""
    pays_from: float = 0
    """The bytes of its file that the spool must still have, for it to be worth beginning."""
    reached: tuple[int, int] = (0, 0)
    """The layer and the stripe that come next."""


@dataclass
class Course:
    """A user's way through the ordered entries of one placement."""

    placed: Placed | None
    mark: Mark
    """What to note at its end."""
    spare: dict[Entry, None]
    """What it gives up as it needs the room, the least worth last. The rest goes at the end."""
    size: int
    began: float


class Backlog:
    """One user's entries to fetch, in a queue for each home, and how its jobs have been going."""

    def __init__(self, user: int) -> None:
        self.user = user
        self.dues: dict[Entry, Due] = {}
        self.queues: dict[int, OrderedDict[Entry, Due]] = {}
        self.fetched: Counter[int] = Counter()
        """By home, the bytes fetched since it last had nothing to do."""
        self.total = 0
        """Those and the bytes still to fetch."""
        self.course: Course | None = None
        self.urgent = False
        """Whether the operator's `place` asked for its course, so that any hour will do."""
        self.rate = 0.0
        """The bytes a second of its last course."""
        self.litter: list[tuple[Entry, list[RowVersion], Sequence[Layer]]] = []
        """What it has given up but not yet deleted, with the rows and layers as they were."""
        self.heritage: dict[str, Heritage] = {}
        """By the key of the file's present version, the oldest first."""
        self.unchecked = True
        """Whether its disk may have less than the segment log says, or more."""
        self.strays = False
        """Whether it has units of files that have been replaced or deleted."""
        self.avoided: dict[int | None, set[int]] = defaultdict(set)
        """Servers that have failed it, by the row in which they did, or under None for all rows."""
        self.error: CodedCacheError | None = None
        self.working, self.job_bytes = False, _FIRST_JOB_BYTES
        self.resting_until = 0.0
        """Until then it leaves the line to the site's readers, if they want it."""
        self.worked = self.waited = 0.0
        """The seconds that it has spent on jobs, and in waiting for slower users."""
        self.waiting_since: float | None = None

    def add(self, due: Due, *, first: bool = False) -> None:
        if not self.dues:
            self.fetched, self.total, self.worked, self.waited = Counter(), 0, 0, 0
        queue = self.queues.setdefault(due.home, OrderedDict())
        self.dues[due.entry] = queue[due.entry] = due
        queue.move_to_end(due.entry, last=not first)
        self.total += due.entry.size

    def remove(self, entry: Entry) -> None:
        if due := self.dues.pop(entry, None):
            del self.queues[due.home][entry]
            if not self.queues[due.home]:
                del self.queues[due.home]

    def strike(self, entry: Entry) -> None:
        """Remove an entry that will not be fetched after all."""
        self.total -= entry.size * (entry in self.dues)
        self.remove(entry)

    def heritage_for(self, entry: Entry) -> Heritage | None:
        return self.heritage.get(entry.file.key) if entry.file else None

    def disinherit(self, key: str) -> None:
        if heritage := self.heritage.pop(key, None):
            self.litter.append((heritage.entry, [heritage.row], heritage.entry.layers))

    def lags(self, spool: int) -> bool:
        """Whether it has so much to take from a spool that a further file would be gone by then."""
        waiting = self.queues.get(FROM_SITE, ())
        return len(waiting) > _MOST_WAITING or sum(entry.size for entry in waiting) > spool

    def put_last(self, entry: Entry) -> None:
        if due := self.dues.get(entry):
            self.queues[due.home].move_to_end(entry)

    def note_job(self, size: int, seconds: float) -> None:
        """Size the next job by how long one of `size` bytes has taken."""
        self.worked += seconds
        if seconds > JOB_SECONDS:
            self.job_bytes = max(int(size * JOB_SECONDS / seconds / 2), _LEAST_JOB_BYTES)
        elif seconds < JOB_SECONDS / 2:
            self.job_bytes = min(max(self.job_bytes, 2 * size), _MOST_JOB_BYTES)
