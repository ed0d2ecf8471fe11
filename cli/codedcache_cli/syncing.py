"""Making a folder of the store match a source.

A stored file that the source lacks is a *stray*. None is deleted on doubt: as with rsync, nothing
is deleted once anything has failed, since that may be why a file was not seen. Nor is one deleted
before what replaces it is in the store.
"""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from codedcache.client import Client
from codedcache.errors import UsageError
from codedcache.names import folder_prefix, folders_of
from codedcache_cli.library import Storing, Tally
from codedcache_cli.progress import say
from codedcache_cli.reports import printable
from codedcache_cli.sources.entries import Source, UnreadableError
from codedcache_cli.sources.patterns import Patterns
from codedcache_cli.sources.walk import Found


def sync(
    client: Client, found: Found, name: str | None, storing: Storing, deleting: Patterns | None
) -> Tally:
    """Store what was found under the folder `name`.

    With `deleting`, the strays that its patterns do not protect are deleted too.
    """
    prefix, tally = folder_prefix(name or ""), Tally()
    tally.note(found)
    listed = client.files(prefix)
    absent = [info.name for info in listed if info.name not in found.files]
    unprotected = [n for n in absent if deleting and not deleting.protect(n[len(prefix) :])]
    if unprotected and not (found.files or found.problems):
        raise UsageError(
            "The source holds no files, as a disk that is not mounted would. To delete them all, "
            "use `codedcache rm -r`."
        )
    strays = _surely_gone(unprotected, found, prefix, tally)
    # A file with something in its way that must stay is tried with the rest, and refused.
    waiting = {new: old for new, old in _in_the_way(found.files, absent).items() if old <= strays}
    unblocked = {new: file for new, file in found.files.items() if new not in waiting}
    storing.run(client, unblocked, tally, listed)
    if waiting and not tally.problems:
        blocking = sorted(set().union(*waiting.values()))
        _replace(client, blocking, {n: found.files[n] for n in waiting}, prefix, storing, tally)
    for new in sorted(waiting.keys() - tally.stored):
        say(printable(f"{new} was not stored."))
    strays -= set(tally.deleted)
    if tally.problems and strays:
        say("Nothing more is deleted, since something was left out.")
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


def _replace(
    client: Client,
    old: Sequence[str],
    new: Mapping[str, Source],
    prefix: str,
    storing: Storing,
    tally: Tally,
) -> None:
    """Put files in the place of those that block them.

    The store cannot hold both under their own names. So each new file is first stored under a spare
    name, which stays until the file has its own. One that is left behind is a stray to the next
    run.
    """
    folder, spares = f"{prefix}.codedcache-{secrets.token_hex(4)}", {}
    for number, (name, file) in enumerate(() if storing.dry_run else new.items()):
        with tally.going_on(name, "stored"):
            spares[name] = storing.send(client, f"{folder}/{number}", file).name
        if tally.problems:
            break
    if not tally.problems:
        delete(client, old, tally, dry_run=storing.dry_run)
        storing.run(client, new, tally)
    stored = set(tally.stored)
    for name, spare in spares.items():
        if tally.deleted and name not in stored:
            say(printable(f"The content of {name} is kept as {spare}."))
        else:
            with tally.going_on(spare, "deleted"):
                client.remove(spare)
