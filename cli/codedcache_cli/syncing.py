"""Making a folder of the store match a source.

A stored file that the source lacks is a *stray*. None is deleted on doubt: as with rsync, nothing
is deleted once anything has failed, since that may be why a file was not seen. Nor is one deleted
before what replaces it is in the store.

Some files cannot simply be stored under their own names: one that takes the place of a folder, or
the reverse, and those that `publishing` holds back. Each is *staged* under a spare name. Once all
is stored, a *switch* gives them their own names and deletes the strays, in one step.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from codedcache.client import Client
from codedcache.errors import UsageError
from codedcache.names import OWN_FOLDER, folders_of
from codedcache.wire.groups import Switch
from codedcache_cli.library import Storing, Tally
from codedcache_cli.progress import say
from codedcache_cli.publishing import is_published, superseded
from codedcache_cli.reports import printable
from codedcache_cli.sources.entries import Source, UnreadableError
from codedcache_cli.sources.patterns import Patterns
from codedcache_cli.sources.walk import Found

_STAGE = f"{OWN_FOLDER}incoming/"
"""A spare name is the file's own path under this, so a run that is repeated need not send it."""


def sync(client: Client, found: Found, storing: Storing, deleting: Patterns | None) -> Tally:
    """Store what was found.

    With `deleting`, the strays that its patterns do not protect are deleted too.
    """
    prefix, stage, tally = found.prefix, found.prefix + _STAGE, Tally()
    tally.note(found)
    listed = client.files(prefix)
    files = {name: file for name, file in found.files.items() if not name.startswith(stage)}
    left = {info.name for info in listed if info.name.startswith(stage)}
    absent = [info.name for info in listed if info.name not in files and info.name not in left]
    unprotected = [n for n in absent if deleting and not deleting.protect(n[len(prefix) :])]
    if unprotected and not (files or found.problems):
        raise UsageError(
            "The source holds no files, as a disk that is not mounted would. To delete them all, "
            "use `codedcache rm -r`."
        )
    strays = _surely_gone(unprotected, found, prefix, tally)
    strays |= superseded(found, listed, strays)
    # A file with something in its way that must stay is tried with the rest, and refused.
    waiting = {new for new, old in _in_the_way(files, absent).items() if old <= strays}
    spares = {n: stage + n[len(prefix) :] for n in files if n in waiting or is_published(n)}
    unwanted = sorted(left.difference(spares.values()))
    delete(client, unwanted, Tally(problems=tally.problems), dry_run=storing.dry_run)
    storing.run(client, files, tally, listed, spares)
    staged = {spares[name]: name for name in tally.staged}
    left = left.difference(unwanted, staged)
    if tally.problems:
        for name in tally.staged:
            say(printable(f"{name} was not stored."))
        if strays:
            say("Nothing more is deleted, since something was left out.")
    elif not storing.dry_run and (staged or left or any(map(is_published, strays))):
        # Another run may have changed what this one has found to be in order.
        own = {*spares, *staged}
        expected = {info.name: info.sha256 for info in tally.files if info.name in own}
        client._switch(Switch(renamed=staged, deleted=[*strays, *left], expected=expected))
        tally.stored += tally.staged
        tally.deleted += sorted(strays)
    else:
        delete(client, sorted(strays), tally, dry_run=storing.dry_run)
    return tally


def delete(client: Client, names: Iterable[str], tally: Tally, *, dry_run: bool = False) -> None:
    for name in names:
        with tally.going_on(name, "deleted"):
            if not dry_run:
                client.remove(name)
            tally.deleted.append(name)


def _surely_gone(names: Sequence[str], found: Found, prefix: str, tally: Tally) -> set[str]:
    """Those of these stored files that the source is known to lack. The others get a notice."""
    gone, kept = set(), []
    try:
        for name in names:
            skipped = not found.skipped.isdisjoint({name, *folders_of(name)})
            if skipped or found.hides(name[len(prefix) :]):
                kept.append(name)
            else:
                gone.add(name)
    except UnreadableError as error:
        tally.complain(str(error))
    if kept:
        which = f"{kept[0]} and {len(kept) - 1:,} more are" if kept[1:] else f"{kept[0]} is"
        say(printable(f"{which} not deleted: the source was skipped there, or not fully listed."))
    return gone


def _in_the_way(files: Mapping[str, Source], absent: Sequence[str]) -> dict[str, set[str]]:
    """For each new file, the stored ones that block it, as `a` blocks `a/b` and the reverse."""
    blocking, stored = defaultdict(set), set(absent)
    for old in absent:
        for new in files.keys() & folders_of(old):
            blocking[new].add(old)
    for new in files:
        for old in stored.intersection(folders_of(new)):
            blocking[new].add(old)
    return blocking
