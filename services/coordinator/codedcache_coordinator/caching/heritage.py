"""What a user's cache has of a replaced file, and which stripes of the new version that gives."""

from typing import NamedTuple

from codedcache.coding.placement import Layer
from codedcache.coding.store import Store
from codedcache.learning.entries import Entry, File
from codedcache.wire.records import Content, Earlier, RowVersion


class Heritage(NamedTuple):
    """A void entry whose units stay on a user's disk until the new version is cached.

    Plans do not count on it, and it goes as soon as its room is needed.
    """

    entry: Entry
    row: RowVersion
    """The row as it was."""
    earlier: Earlier
    """Where the present version is the same."""

    @classmethod
    def of(cls, entry: Entry, row: RowVersion, successor: Content) -> "Heritage | None":
        old = entry.file and row.contents[entry.file.home]
        earlier = successor.shared_with(old) if old else None
        return cls(entry, row, earlier) if earlier else None

    @property
    def unchanged(self) -> int:
        """About how many of the new version's bytes it has."""
        assert self.entry.file is not None
        same = sum(stop - start for start, stop in self.earlier.runs)
        return same * self.entry.size // self.entry.file.size

    def source(self, store: Store, file: File, layer: Layer, stripe: int) -> Layer | None:
        """Its layer that has the same bytes in a stripe as a layer of the new `file`, if any."""
        (span,), each = layer.spans, layer.pattern.grid(store).stripe_bytes
        start, stop = stripe * each, min((stripe + 1) * each, span.sizes[file.home])
        offsets = (min((span.start + at) * store.file_shards, file.size) for at in (start, stop))
        if not self.earlier.covers(*offsets):
            return None
        for old in self.entry.layers:
            (was,) = old.spans
            same_cut = was.start == span.start and min(was.sizes[file.home], start + each) == stop
            if same_cut and old.pattern == layer.pattern:
                return old
        return None
