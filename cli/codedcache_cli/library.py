"""Making the store hold some files, with no transfer for those that it holds already."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from pathlib import Path

from codedcache.client import Client, Progress
from codedcache.errors import AuthError, CodedCacheError, DamageError, UnavailableError
from codedcache.grouping import SmallFile, fits
from codedcache.limits import MAX_GROUP_BYTES, MAX_PART_CHARACTERS
from codedcache.uploading import storable_time, upload_body
from codedcache.wire.api import FileInfo
from codedcache.wire.remedies import COORDINATOR
from codedcache_cli.progress import counting, say
from codedcache_cli.reports import printable
from codedcache_cli.sources.entries import Source
from codedcache_cli.sources.walk import Found

_SAME_TIME = 1e-3
"""Modification times within this many seconds count as equal."""
_SMALL = MAX_GROUP_BYTES // 2
"""Larger files gain nothing from a group, which would hold only one of them."""


@dataclass
class Tally:
    """What a command on many files has done, or in a dry run would do."""

    files: list[FileInfo] = field(default_factory=list)
    """The entries of all its files that are in the store, whether or not they were sent now."""
    stored: list[str] = field(default_factory=list)
    staged: list[str] = field(default_factory=list)
    """Those that were stored under spare names. Their entries in `files` keep those names."""
    unchanged: list[str] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def complain(self, problem: str) -> None:
        self.problems.append(problem)
        say(printable(problem))

    def note(self, found: Found) -> None:
        """Report what a search for files has left out, and count its problems as the command's."""
        for notice in found.notices:
            say(printable(notice))
        for problem in found.problems:
            self.complain(problem)

    @contextmanager
    def going_on(self, name: str, verb: str) -> Iterator[None]:
        """Note a failure of the block as one file's problem, and let the command go on.

        A lost connection or a refused token would fail every other file too, so those are raised.
        """
        try:
            yield
        except (CodedCacheError, OSError) as error:
            unreachable = type(error) is UnavailableError and error.node == COORDINATOR
            if unreachable or isinstance(error, AuthError):
                raise
            cause = f"{error.strerror}." if isinstance(error, OSError) else error
            self.complain(f"{name} was not {verb}: {cause}")

    def raise_problems(self) -> None:
        if count := len(self.problems):
            raise CodedCacheError(
                f"{count:,} {'was' if count == 1 else 'were'} left out, as named above."
            )


@dataclass(frozen=True)
class Storing:
    """The rules for storing many files: their weights, and how to tell that one is unchanged.

    A file is unchanged if the store has one of the same name, size and SHA-256. One whose content
    the store has under another name is stored without being sent.
    """

    weights: Mapping[str, float]
    trust_times: bool = False
    """Whether the same size and time mean the same content. If only a time differs, it is set."""
    checksum: bool = False
    """Whether to compare the content even so."""
    dry_run: bool = False

    def run(
        self,
        client: Client,
        files: Mapping[str, Source],
        tally: Tally,
        listed: Iterable[FileInfo] | None = None,
        spares: Mapping[str, str] = {},
    ) -> None:
        """Store the files, the largest first, so that each row gets files of similar size.

        `listed` is what the store has of them, if the caller has just asked for that. One that has
        changed is stored under its name in `spares`, if it has one there.
        """
        if listed is None:
            listed = client.files(_common_start(files)) if files else ()
        present = {info.name: info for info in listed}
        label = f"{'Comparing' if self.dry_run else 'Storing'} {len(files):,} file"
        with counting(
            label + "s" * (len(files) != 1), sum(f.size or 0 for f in files.values())
        ) as advance:
            group = _Group(client, tally, advance)
            for name in sorted(files, key=lambda name: (-(files[name].size or 0), name)):
                with tally.going_on(name, "stored"):
                    self._store(client, name, files[name], present, spares.get(name), group)
            group.send()
        if tally.unchanged:
            say(f"Unchanged, and not sent: {len(tally.unchanged):,}.")

    def _store(
        self,
        client: Client,
        name: str,
        source: Source,
        present: Mapping[str, FileInfo],
        spare: str | None,
        group: "_Group",
    ) -> None:
        weight, time, tally = self.weights.get(name), storable_time(source.modified), group.tally
        own, sha256 = present.get(name), source.digest
        if own and spare and weight is None:
            weight = own.weight
        # An earlier run may have left it under its spare name.
        for old in (own, present.get(spare) if spare and not self.dry_run else None):
            if not old or source.size not in (old.size, None):
                continue
            if sha256 or not self._trusts(old, source):
                sha256 = sha256 or source.sha256()
                if sha256 != old.sha256:
                    continue
            tally.files.append(self._amended(client, old, weight, time))
            (tally.unchanged if old is own else tally.staged).append(name)
            group.advance(source.size or 0)
            return
        if self.dry_run:
            tally.stored.append(name)
        elif source.size is not None and source.size <= _SMALL:
            group.add(name, source, SmallFile(spare or name, _content(source), weight, time))
        else:
            group.send()
            put = partial(client.put, spare or name, weight=weight, progress=group.advance)
            _count(tally, name, source, _send(put, source, sha256))

    def _trusts(self, old: FileInfo, source: Source) -> bool:
        """Whether a source of a stored file's size counts as unchanged without being read."""
        quick = self.trust_times and not self.checksum and source.size is not None
        return quick and _has_time(old, storable_time(source.modified))

    def _amended(
        self, client: Client, old: FileInfo, weight: float | None, time: float | None
    ) -> FileInfo:
        """An unchanged file's entry, once it has the weight and the time that it is to have."""
        time = time if self.trust_times and not _has_time(old, time) else None
        if self.dry_run or (time is None and weight in (None, old.weight)):
            return old
        return client.amend(old.name, weight=weight, modified=time)


class _Group:
    """The small files that have been read, and wait to be sent together."""

    def __init__(self, client: Client, tally: Tally, advance: Progress) -> None:
        self._client, self.tally, self.advance = client, tally, advance
        self._waiting: list[tuple[str, Source, SmallFile]] = []
        self._size = 0

    def add(self, name: str, source: Source, file: SmallFile) -> None:
        """`file` has the name that it is stored under, which may be a spare one."""
        if not fits(file, len(self._waiting), self._size):
            self.send()
        self._waiting.append((name, source, file))
        self._size += len(file.content)

    def send(self) -> None:
        waiting, size, self._waiting, self._size = self._waiting, self._size, [], 0
        try:
            outcomes = self._client.put_many([file for *_, file in waiting])
        except CodedCacheError as error:
            outcomes = {file.name: error for *_, file in waiting}
        for name, source, file in waiting:
            with self.tally.going_on(name, "stored"):
                if isinstance(outcome := outcomes[file.name], CodedCacheError):
                    raise outcome
                _count(self.tally, name, source, outcome)
        self.advance(size)


def _send(put: Callable[..., FileInfo], source: Source, sha256: str | None) -> FileInfo:
    """Store one large file with `Client.put`. `sha256` is its hash, if that is known."""
    if isinstance(source.where, Path) and not sha256:
        return put(source.where)
    put = partial(put, sha256=lambda: sha256 or source.sha256())
    put = partial(put, modified=storable_time(source.modified))
    if isinstance(source.where, Path):
        return put(source.where)
    with source.open() as file:
        return put(file, size=source.size)


def _has_time(file: FileInfo, time: float | None) -> bool:
    return time is not None and abs(file.modified - time) < _SAME_TIME


def _count(tally: Tally, name: str, source: Source, stored: FileInfo) -> None:
    if source.digest not in (None, stored.sha256):
        raise DamageError(f"{source.where} is damaged, since its SHA-256 is not the one stated.")
    tally.files.append(stored)
    (tally.stored if stored.name == name else tally.staged).append(name)


def _common_start(names: Collection[str]) -> str:
    """What all these names begin with, as far as that is valid in a URL."""
    pairs = takewhile(lambda pair: pair[0] == pair[1], zip(min(names), max(names), strict=False))
    return "".join(takewhile(str.isprintable, (first for first, _ in pairs)))[:MAX_PART_CHARACTERS]


def _content(source: Source) -> bytes:
    """A small file's bytes, with the checks of any upload."""
    opened = nullcontext(source.where) if isinstance(source.where, Path) else source.open()
    with opened as file, upload_body(file, source.size, None) as body:
        return b"".join(body.chunks)
