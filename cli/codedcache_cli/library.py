"""Making the store hold some files, with no transfer for those that it holds already."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from codedcache.client import Client, Progress
from codedcache.errors import AuthError, CodedCacheError, UnavailableError
from codedcache.uploading import storable_time
from codedcache.wire.api import FileInfo
from codedcache.wire.remedies import COORDINATOR
from codedcache_cli.progress import counting, say
from codedcache_cli.reports import printable
from codedcache_cli.sources.entries import Source
from codedcache_cli.sources.walk import Found

_SAME_TIME = 1e-3
"""Modification times within this many seconds count as equal."""


@dataclass
class Tally:
    """What a command on many files has done, or in a dry run would do."""

    files: list[FileInfo] = field(default_factory=list)
    """The entries of all its files that are in the store, whether or not they were sent now."""
    stored: list[str] = field(default_factory=list)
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

    A file is not sent if the store has one of the same name, size and SHA-256.
    """

    weights: Mapping[str, float]
    trust_times: bool = False
    """Whether the same size and time mean the same content. If only a time differs, it is set."""
    checksum: bool = False
    """Whether to compare the content even so."""
    dry_run: bool = False

    def run(self, client: Client, files: Mapping[str, Source], tally: Tally) -> None:
        """Store the files, the largest first, so that each row gets files of similar size."""
        present = {info.name: info for info in client.files()}
        label = f"{'Comparing' if self.dry_run else 'Storing'} {len(files):,} file"
        with counting(
            label + "s" * (len(files) != 1), sum(f.size or 0 for f in files.values())
        ) as advance:
            for name in sorted(files, key=lambda name: (-(files[name].size or 0), name)):
                with tally.going_on(name, "stored"):
                    self._store(client, name, files[name], present.get(name), advance, tally)
        if tally.unchanged:
            say(f"Unchanged, and not sent: {len(tally.unchanged):,}.")

    def send(
        self, client: Client, name: str, source: Source, progress: Progress | None = None
    ) -> FileInfo:
        """Store one file, whatever the store holds."""
        put = partial(client.put, name, weight=self.weights.get(name), progress=progress)
        if isinstance(source.where, Path):
            return put(source.where)
        with source.open() as file:
            return put(file, size=source.size, modified=storable_time(source.modified))

    def _store(
        self,
        client: Client,
        name: str,
        source: Source,
        old: FileInfo | None,
        advance: Progress,
        tally: Tally,
    ) -> None:
        weight, time = self.weights.get(name), storable_time(source.modified)
        same_time = bool(old and time is not None and abs(old.modified - time) < _SAME_TIME)
        quick = same_time and self.trust_times and not self.checksum and source.size is not None
        if old and source.size in (old.size, None) and (quick or old.sha256 == source.sha256()):
            time = time if self.trust_times and not same_time else None
            if not self.dry_run and (time is not None or weight not in (None, old.weight)):
                old = client.amend(name, weight=weight, modified=time)
            advance(source.size or 0)
            tally.files.append(old)
            tally.unchanged.append(name)
            return
        if not self.dry_run:
            tally.files.append(self.send(client, name, source, advance))
        tally.stored.append(name)
