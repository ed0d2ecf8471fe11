"""The one walk over a source, whatever its kind.

`sync --delete` takes a file that the walk has not found for one that is gone. So the walk accounts
for everything that it does not take: it is excluded, or skipped with a notice, or a problem.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path

from codedcache import models, oci
from codedcache.errors import UsageError
from codedcache.names import check_name, folder_prefix
from codedcache_cli.sources import hub, local, private, registry, remote, web
from codedcache_cli.sources.entries import Entry, Folder, Skipped, Source, Thing, UnreadableError
from codedcache_cli.sources.patterns import Patterns


@dataclass
class Found:
    """The result of searching a source: files by the names that they are to have in the store.

    Each thing that is left out gets a sentence. One in `problems` makes the command fail in the
    end.
    """

    prefix: str = ""
    """What the names of a folder's files begin with."""
    files: dict[str, Source] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    """Sentences about what is left out with no file lost, such as a link that loops."""
    skipped: set[str] = field(default_factory=set)
    """The names that those things would have had in the store."""
    hides: Callable[[str], bool] = lambda _: True
    """Whether the source may have a file at this path within it, which the walk has not seen."""
    commit: str | None = None
    """If the source is a model on the Hub, the commit that these files are of."""

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        try:
            yield
        except UnreadableError as error:
            self.problems.append(str(error))


def find_files(paths: Sequence[Path], name: str | None = None) -> Found:
    """The files at these paths, each a file or a folder.

    A folder's files are named by their paths within it, under `name` if that is given.
    """
    if name is not None and len(paths) > 1:
        raise UsageError("--name fits one path only; store the others separately.")
    walk = _Walk(folder_prefix(name or ""), Patterns())
    for path in paths:
        if len(paths) == 1 and not (path.is_dir() or path.is_file()):
            what = "is not a regular file" if path.exists() else "does not exist"
            raise UsageError(f"{path} {what}; name a file or a folder of files.")
        own = (name or "") + path.name if name is None or name.endswith("/") else name
        with walk.found.noting_failure():
            thing = local.examine(path)
            walk.start(thing, check_name(own) if name and not isinstance(thing, Folder) else own)
    return walk.found


@contextmanager
def finding(source: str, name: str | None, patterns: Patterns) -> Iterator[Found]:
    """The files in a folder or under a URL, named under `name`, to be read within the block.

    Without a `name`, an image or a model goes where its front looks, and all else to the top.
    """
    with ExitStack() as stack:
        home, commit = "", None
        if "://" not in source or Path(source).exists():
            if not Path(source).is_dir():
                raise UsageError(
                    f"{source} is not a folder; name one, or a URL such as s3://bucket/films."
                )
            top = Entry("", partial(local.examine, Path(source)))
        elif source.lower().startswith(("http://", "https://")):
            top = stack.enter_context(web.top(source))
        elif source.lower().startswith("docker://"):
            image = stack.enter_context(registry.image(source))
            top, home = Entry("", lambda: image.files), oci.ROOT + image.repository
        elif hub.names_model(source):
            model = stack.enter_context(hub.model(source))
            top, home, commit = (
                Entry("", lambda: model.files),
                models.ROOT + model.name,
                model.commit,
            )
        else:
            top = remote.top(source)
        walk = _Walk(prefix := folder_prefix(home if name is None else name), patterns)
        if isinstance(thing := top.examine(), Folder) or not patterns.protect(top.name):
            walk.start(thing, prefix + top.name)
        walk.found.commit = commit
        yield walk.found


class _Walk:
    """Collects into `found` the files of sources, whose names in the store begin with `prefix`."""

    def __init__(self, prefix: str, patterns: Patterns) -> None:
        self.found, self._prefix, self._patterns = Found(prefix), prefix, patterns
        self._waiting: list[tuple[Folder, str, frozenset[Hashable]]] = []
        """Folders, each with its path in the source and the identities of those above it."""

    def start(self, top: Thing, name: str) -> None:
        """Take all that is in a folder; or else the one thing, under `name`."""
        if not isinstance(top, Folder):
            self._take(top, name)
            return
        self.found.hides = top.hides
        self._waiting.append((top, "", frozenset()))
        while self._waiting:
            with self.found.noting_failure():
                self._enter(*self._waiting.pop())

    def _enter(self, folder: Folder, within: str, above: frozenset[Hashable]) -> None:
        name = (self._prefix + within).removesuffix("/")
        if folder.identity in above:
            self._take(Skipped(folder.where, "leads back to a folder above it"), name)
            return
        # This also ends a loop that the source gives no way to recognise.
        if within and not self._is_valid(name, folder.where):
            return
        entries = sorted(folder.entries(), key=attrgetter("name"))
        if owner := private.owner(entries):
            self._take(Skipped(folder.where, f"is the folder of {owner}"), name)
            return
        for last, namesakes in groupby(entries, attrgetter("name")):
            path = within + last
            wanted = {k for k in (True, False) if not self._patterns.exclude(path, folder=k)}
            with self.found.noting_failure():
                things = [entry.examine() for entry in namesakes] if wanted else []
                for thing in self._reconciled(things, wanted):
                    if isinstance(thing, Folder):
                        self._waiting.append((thing, f"{path}/", above | {folder.identity}))
                    else:
                        self._take(thing, self._prefix + path)

    def _reconciled(self, namesakes: list[Thing], wanted: set[bool]) -> list[Thing]:
        """The one thing that a name stands for, if `wanted` has whether it is a folder.

        An object store may have both `a` and `a/b`. An empty `a` is then just the folder's marker.
        """
        folders: list[Thing] = [thing for thing in namesakes if isinstance(thing, Folder)]
        others = [thing for thing in namesakes if not isinstance(thing, Folder)]
        if folders:
            others = [o for o in others if not (isinstance(o, Source) and o.size == 0)]
        taken = folders[:1] * (True in wanted) + others[-1:] * (False in wanted)
        for other in taken[1:]:
            self.found.problems.append(f"{other.where} is left out, since a folder has its name.")
        return taken[:1]

    def _take(self, thing: Source | Skipped, name: str) -> None:
        if isinstance(thing, Source) and private.is_secret(thing):
            thing = Skipped(thing.where, "is a secret of the cluster")
        if isinstance(thing, Skipped):
            self.found.notices.append(f"{thing.where} {thing.reason}, and is skipped.")
            self.found.skipped.add(name)
        elif self._is_valid(name, thing.where):
            first = self.found.files.setdefault(name, thing)
            if first.where != thing.where:
                raise UsageError(
                    f"{first.where} and {thing.where} would both be {name!r}; use --name."
                )

    def _is_valid(self, name: str, where: Path | str) -> bool:
        try:
            check_name(name)
        except UsageError as error:
            self.found.problems.append(f"{where} is left out. {error}")
            return False
        return True
