"""The users' caches in the model: the coordinator's own rules, with fills that take no time."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from codedcache.coding.placement import Placement, Shard
from codedcache.coding.store import Store, layout_of
from codedcache.learning.contents import Contents
from codedcache.learning.counts import ReadCounts
from codedcache.learning.entries import Entry, File, Origin
from codedcache.learning.site import SiteCaches
from codedcache.planning.holdings import Holdings, UserSet
from codedcache.replay.rows import Rows


class Learning:
    """Caches that start empty, and follow the files that `reads` names as those reads end."""

    def __init__(
        self,
        store: Store,
        library: Rows,
        sizes: Mapping[str, int],
        reads: Sequence[str],
        budgets: Mapping[int, int],
        sharers: UserSet,
    ) -> None:
        self._contents, self._reads, self._slots = Contents(store), reads, library.slots
        names = {shard: name for name, shard in library.slots.items() if sizes[name]}
        self._files = {
            shard: File(name, sizes[name], library.rows[shard.row], shard.home, keys)
            for shard, name in names.items()
            for keys in [tuple(names.get(Shard(shard.row, j), "") for j in range(store.row_files))]
        }
        self._contents.update((), self._files.values())
        self._site = SiteCaches(self._contents, ReadCounts())
        self._site.observe(budgets, sharers, frozenset())
        self.sent: Counter[int] = Counter()
        self.by_read: Counter[int] = Counter()
        """What the fills have put on the line: by server, and by the read that led to them."""

    def holdings(self, files: Iterable[Shard]) -> Holdings:
        return self._contents.holdings(self._files[shard] for shard in files)

    def note_read(self, index: int, company: UserSet, at_site: int) -> bool:
        file, site, contents = (
            self._files[self._slots[self._reads[index]]],
            self._site,
            self._contents,
        )
        site.note_read(file, file.size, company)
        offer, taken = site.offer(file), list[tuple[int, Entry, list[Entry]]]()
        costs: dict[object, float] = {}
        for user in site.budgets:
            if move := site.move(user, offer, at_site):
                entry = contents.find(file, move.portions) or contents.add(
                    file, move.portions, Origin.LEARNT
                )
                for dropped in move.dropped:
                    contents.release(user, dropped)
                contents.take(user, entry)
                taken.append((user, entry, move.replaced))
                # Users of one profile fetch the same pieces.
                pattern = move.portions[0].pattern
                side = pattern, pattern.profile_of(user)
                costs[side] = max(costs.get(side, 0), move.cost)
        for user, entry, replaced in taken:
            contents.hold(user, entry)
            for old in replaced:
                contents.release(user, old)
        self.by_read[index] = cost = int(min(sum(costs.values()), max(file.size - at_site, 0)))
        homes = layout_of(contents.store).holders(file.home)
        self.sent.update(dict.fromkeys(homes, cost // len(homes)))
        return site.is_shared(file)


def placing_bytes(placement: Placement, users: int) -> Counter[int]:
    """What each server sends to fill so many users with a placement, if they keep together."""
    sent: Counter[int] = Counter()
    for layer in placement.layers:
        pattern = layer.pattern
        share = min(min(users, pattern.profiles) * pattern.array.share, 1)
        for span in layer.spans:
            sent.update({home: int(size * share) for home, size in enumerate(span.sizes)})
    return sent
