"""Commands on the catalogue's files."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from codedcache.errors import NotFoundError, UsageError
from codedcache_cli import options as o

Name = Annotated[str, Argument(metavar="NAME")]
_PIPE = Path("-")


def put(
    paths: Annotated[
        list[Path], Argument(metavar="PATH...", help="Files, or folders; - for standard input.")
    ],
    name: Annotated[
        str | None, Option(help="The file's name, or a prefix for a folder's files.")
    ] = None,
    weights: o.Weights = None,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Store files. One with a name that exists replaces it, unless it is the same."""
    from codedcache_cli import reports
    from codedcache_cli.library import Storing, Tally
    from codedcache_cli.sources.walk import find_files
    from codedcache_cli.tables import weights_for

    tally = Tally()
    if paths == [_PIPE] and (name or not _PIPE.exists()):
        if not name:
            raise UsageError("Standard input has no name; give it one with --name.")
        with o.connect(state, url) as client:
            weight = weights_for(weights, [name]).get(name)
            tally.files.append(client.put(name, sys.stdin.buffer, weight=weight))
    else:
        tally.note(found := find_files(paths, name))
        if not (found.files or found.problems):
            if found.skipped:
                raise UsageError("Everything was skipped, so there is nothing to store.")
            raise UsageError(f"The folder {paths[0]} holds no files; name one that does.")
        storing = Storing(weights_for(weights, found.files))
        with o.connect(state, url) as client:
            storing.run(client, found.files, tally)
    (reports.print_json if as_json else reports.print_files)(tally.files)
    tally.raise_problems()


def sync(
    source: Annotated[
        str,
        Argument(metavar="SOURCE", help="A folder, or a URL such as s3://…, docker://… or hf://…."),
    ],
    name: Annotated[
        str | None,
        Option(
            metavar="PREFIX", help="The folder of the store.  [default: its top, or oci/… or hf/…]"
        ),
    ] = None,
    delete: Annotated[bool, Option("--delete", help="Delete what the source lacks.")] = False,
    exclude: Annotated[
        list[str] | None,
        Option(metavar="GLOB", help="Neither store nor delete these; a pattern as in rsync."),
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", "-n", help="Only say what would change.")] = False,
    checksum: Annotated[
        bool, Option("--checksum", help="Compare the content even where size and time agree.")
    ] = False,
    weights: o.Weights = None,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Make the store match a folder or a URL, sending only what has changed."""
    from codedcache_cli import publishing, reports, syncing
    from codedcache_cli.library import Storing
    from codedcache_cli.sources.patterns import Patterns
    from codedcache_cli.sources.walk import finding
    from codedcache_cli.tables import weights_for

    patterns = Patterns(exclude or ())
    with finding(source, name, patterns) as found:
        publishing.complete(found)
        storing = Storing(weights_for(weights, found.files), True, checksum, dry_run)
        with o.connect(state, url) as client:
            tally = syncing.sync(client, found, storing, patterns if delete else None)
    if as_json:
        done = {key: value for key, value in vars(tally).items() if key not in ("files", "staged")}
        reports.print_json(done | {"dry_run": dry_run})
    else:
        verbs = ("would store", "would delete") if dry_run else ("stored", "deleted")
        changes = zip(verbs, (tally.stored, tally.deleted), strict=True)
        reports.print_table([verb, file] for verb, files in changes for file in files)
    tally.raise_problems()


def ls(
    prefix: Annotated[str, Argument(metavar="[PREFIX]", help="How their names begin.")] = "",
    reads: Annotated[
        bool, Option("--reads", help="Show how often each is read lately, the most read first.")
    ] = False,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """List the files, each with its slot and size."""
    from codedcache_cli import reports

    with o.connect(state, url) as client:
        files = client.files(prefix.lstrip("/"))
    if prefix.lstrip("/") and not files:
        raise NotFoundError(f"No file's name begins with {prefix!r}.")
    files.sort(key=lambda file: -file.reads * reads)
    show = reports.print_reads if reads else reports.print_files
    (reports.print_json if as_json else show)(files)


def pin(
    name: Annotated[
        str | None,
        Argument(metavar="[NAME]", help="A file, or a folder with its slash. By default, list."),
    ] = None,
    remove: Annotated[bool, Option("--remove", help="Remove the pin.")] = False,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Have every site fetch a file or a folder before it is read, and keep it."""
    from codedcache_cli import reports

    if not (name or "").strip("/") and (remove or name is not None):
        raise UsageError("Name a file, or a folder with its slash, such as releases/.")
    with o.connect(state, url) as client:
        if name:
            (client.unpin if remove else client.pin)(name.lstrip("/"))
        pins = client.status().pins
    if as_json:
        reports.print_json(pins)
    else:
        print(*map(reports.describe_pin, pins) if pins else ["Nothing is pinned."], sep="\n")


def mv(
    old: Annotated[str, Argument(metavar="OLD", help="A file or a folder.")],
    new: Annotated[
        str, Argument(metavar="NEW", help="Its new name; or with a slash, the folder to put it in.")
    ],
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Rename a file or a folder. No bytes move, and the caches stay valid."""
    from codedcache_cli import reports

    if not (old := old.strip("/")):
        raise UsageError("Name the file or the folder to rename; the top folder has no name.")
    new = (new + old.rpartition("/")[2] * new.endswith("/")).lstrip("/")
    with o.connect(state, url) as client:
        count = client.move(old, new)
    if as_json:
        reports.print_json({"old": old, "new": new, "files": count})


def rm(
    name: Name,
    recursive: Annotated[
        bool, Option("--recursive", "-r", help="Delete a folder's files; / is the top folder.")
    ] = False,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Delete a file, or a folder."""
    from codedcache.names import folder_prefix
    from codedcache_cli import reports
    from codedcache_cli.library import Tally
    from codedcache_cli.syncing import delete

    if not name:
        raise UsageError("The name is empty; to delete every file, write `rm -r /`.")
    tally = Tally()
    with o.connect(state, url) as client:
        inner = [info.name for info in client.files(folder_prefix(name))]
        if inner and not recursive:
            raise UsageError(f"{name!r} is a folder of {len(inner):,} files; add -r to delete it.")
        if name.endswith("/") and not inner:
            raise NotFoundError(f"There is no folder {name!r}; `codedcache ls` lists the files.")
        if inner:
            delete(client, inner, tally)
        else:
            client.remove(name)
    if as_json:
        reports.print_json({"removed": name, **({"files": tally.deleted} if inner else {})})
    tally.raise_problems()


def get(
    name: Annotated[str, Argument(metavar="NAME", help="A file, or a folder with its slash.")],
    user: Annotated[int, Option(help="The user whose node and cache serve it.")] = 1,
    output: Annotated[
        str | None,
        Option(
            "--output",
            "-o",
            metavar="PATH",
            help="By default, its name's last part; - for standard output.",
        ),
    ] = None,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Fetch a file or a folder through a user's node."""
    from codedcache_cli import reports
    from codedcache_cli.fetching import fetch_file, fetch_folder
    from codedcache_cli.library import Tally

    if output == "-" and (as_json or name.endswith("/")):
        raise UsageError("Standard output takes one file and nothing else; name a path with -o.")
    tally = Tally()
    with o.connect(state, url) as client:
        if name.endswith("/"):
            fetched: object = fetch_folder(client, name, output, user, tally)
        else:
            fetched = fetch_file(client, name, output, user)
    if as_json:
        reports.print_json(fetched)
    tally.raise_problems()
